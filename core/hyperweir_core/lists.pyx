"""`minmax-l`: each net remembers at most `ell` of its parts; a new one replaces a random one."""
from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t

from hyperweir_core.buckets cimport (
    COUNT_MASK,
    OVERREAD_BYTES,
    TAG_BYTES,
    WAYS,
    Buckets,
    bucket_at,
    bucket_of,
    fingerprint,
    free_way,
)
from hyperweir_core.engine cimport LOOKAHEAD, Engine, Vertex, cost_of
from hyperweir_core.hashing cimport mix, scale
from hyperweir_core.simd cimport find_word, has_u16, prefetch
from hyperweir_core.tally cimport Tally, vote, winner


cdef uint32_t FINGERPRINT_MASK = 0xFFFFFF00U


cdef inline uint16_t* list_of(uint32_t* tag, uint32_t ell) noexcept nogil:
    cdef size_t way = (<size_t>tag >> 2) % WAYS    # buckets are aligned to 16 bytes
    return <uint16_t*>(tag - way + WAYS) + way * ell


cdef inline bint listed(const uint16_t* parts, uint32_t count, uint32_t part) noexcept nogil:
    while count > 8:
        if has_u16(parts, 8, part):
            return True
        parts += 8
        count -= 8
    return has_u16(parts, count, part)


cdef class Lists(Engine):
    cdef Buckets buckets
    cdef uint32_t ell

    def __init__(self, options):
        super().__init__(options)
        self.take_tally()
        self.ell = options.ell
        cdef uint32_t size = TAG_BYTES + 2 * WAYS * self.ell
        size = (size + 31) // 32 * 32    # up to ell = 6, a bucket lies in one cache line
        self.buckets.bucket_bytes = size
        self.buckets.count = self.arena.fit(size, 16, 1)
        self.buckets.data = <uint8_t*>self.arena.state(
            <uint64_t>size * self.buckets.count + OVERREAD_BYTES
        )
        self.capacity = <uint64_t>WAYS * self.buckets.count

    cdef uint32_t choose(self, const Vertex* v) noexcept nogil:
        cdef Buckets buckets = self.buckets
        cdef Tally tally = self.tally
        cdef uint32_t voted = 0, ell = self.ell, pin, way, wanted, i
        cdef uint32_t* tags
        cdef const uint16_t* parts
        cdef uint64_t cost
        for pin in range(v.degree):
            prefetch(bucket_of(buckets, v.nets[pin + LOOKAHEAD]))
            tags = bucket_of(buckets, v.nets[pin])
            wanted = fingerprint(v.nets[pin], FINGERPRINT_MASK)
            way = find_word(tags, FINGERPRINT_MASK, wanted)
            cost = cost_of(v, pin)
            if way == WAYS:
                way = free_way(tags, v.nets[pin], self.counters)
                tags[way] = wanted
            elif cost:
                parts = <uint16_t*>(tags + WAYS) + way * ell
                for i in range(tags[way] & COUNT_MASK):
                    voted = vote(tally, voted, parts[i], cost)
            self.notes[pin] = tags + way
        return winner(tally, voted, &self.balance)

    cdef void learn(self, const Vertex* v, uint32_t part) noexcept nogil:
        cdef uint32_t ell = self.ell, pin, count
        cdef uint32_t* tag
        cdef uint16_t* parts
        for pin in range(v.degree):
            tag = <uint32_t*>self.notes[pin]
            parts = list_of(tag, ell)
            count = tag[0] & COUNT_MASK
            if listed(parts, count, part):
                continue
            if count < ell:
                parts[count] = part
                tag[0] += 1
            else:
                parts[scale(mix(v.nets[pin] + self.counters.steps), ell)] = part

    cdef bint intact(self) noexcept nogil:
        cdef uint32_t index, way, i
        cdef uint32_t* tag
        for index in range(self.buckets.count):
            for way in range(WAYS):
                tag = bucket_at(self.buckets, index) + way
                if tag[0] & COUNT_MASK > self.ell:
                    return False
                for i in range(self.ell):
                    if list_of(tag, self.ell)[i] >= self.balance.parts:
                        return False
        return True
