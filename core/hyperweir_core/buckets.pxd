# A cache of nets in 4-way buckets. A bucket is four tag words, then four lists of parts.
# A tag has a fingerprint in its high bits and a count of parts in its low byte; 0 is free.
from libc.stdint cimport uint8_t, uint32_t, uint64_t

from hyperweir_core.engine cimport Counters
from hyperweir_core.hashing cimport mix, scale
from hyperweir_core.simd cimport find_word


cdef enum:
    WAYS = 4
    TAG_BYTES = 16
    COUNT_MASK = 0xFF
    OVERREAD_BYTES = 16   # after the last bucket, for the vector search of a list


cdef struct Buckets:
    uint8_t* data
    uint32_t count
    uint32_t bucket_bytes


cdef inline uint32_t* bucket_at(Buckets b, uint32_t index) noexcept nogil:
    return <uint32_t*>(b.data + <size_t>index * b.bucket_bytes)


cdef inline uint32_t* bucket_of(Buckets b, uint64_t hashed) noexcept nogil:
    return bucket_at(b, scale(hashed, b.count))


cdef inline uint32_t fingerprint(uint64_t hashed, uint32_t mask) noexcept nogil:
    cdef uint32_t bits = <uint32_t>hashed & mask
    return bits if bits else mask


cdef inline uint32_t free_way(uint32_t* tags, uint64_t hashed, Counters* c) noexcept nogil:
    """The way for a new net: a free one, else that of the net on the fewest parts.

    One eviction in eight is blind, or nets that were once busy would hold the table for ever.
    """
    cdef uint32_t way = find_word(tags, 0xFFFFFFFFU, 0), first, other, i
    cdef uint64_t draw
    if way < WAYS:
        c.entries += 1
        return way
    c.evictions += 1
    draw = mix(hashed + c.steps)
    way = first = draw % WAYS
    if draw >> 61:
        for i in range(1, WAYS):
            other = (first + i) % WAYS
            # A count of 0 marks a net of the vertex in hand: as 255, it is kept.
            if <uint8_t>(tags[other] - 1) < <uint8_t>(tags[way] - 1):
                way = other
    return way
