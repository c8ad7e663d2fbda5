# A cache of nets in buckets of four slots. A slot begins with a 32-bit tag: a fingerprint in
# the high bits, a count of parts in the low byte, 0 when free. The rest is the algorithm's.
from libc.stdint cimport uint8_t, uint32_t, uint64_t

from hyperweir_core.base.counters cimport Counters
from hyperweir_core.base.hashing cimport LOOKAHEAD, mix
from hyperweir_core.base.simd cimport multiply_wide, prefetch, vec


cdef enum:
    WAYS = 4                # weir's bucket is then one cache line
    RUN = 64                # buckets that neighbouring ids share; see `hash_to_slots`
    MIN_BUCKETS = 4 * RUN
    TAG_BYTES = 4
    MAX_RESIZES = 16       # each adds a step to every lookup
    NO_CLOCK = -1           # in place of the time: the tags do not say how old their nets are


cdef struct Buckets:
    uint8_t* data
    size_t slot_bytes
    uint32_t count


cdef struct Resizes:
    uint32_t count
    uint32_t buckets[MAX_RESIZES]  # before each
    uint64_t factors[MAX_RESIZES]  # in units of 2**-32


cdef inline uint8_t* slot_at(Buckets b, uint32_t slot) noexcept nogil:
    return b.data + slot * b.slot_bytes


cdef inline uint32_t tag_of(const uint8_t* slot) noexcept nogil:
    return (<const uint32_t*>slot)[0]


cdef inline void hash_to_slots(Buckets b, uint64_t salt, uint64_t* keys,
                               uint32_t count) noexcept nogil:
    """Replace each key by the slot to try first (high half) and its fingerprint (low half).

    Keys that differ only in their low 7 bits lie two to a bucket in one run of buckets. That
    costs scattered ids nothing, and spares ids that come in ranges most cache and TLB misses.
    The next 14 bits space the runs evenly, so that a range never crowds itself. The rest are
    scrambled, or ids with a large step, such as timestamps, could pile up in a few buckets.
    Keys are taken in pairs, so `keys` is aligned and has a place to spare.
    """
    cdef uint32_t slots = WAYS * (b.count - RUN)
    cdef vec* pairs = <vec*>keys
    cdef vec key, far, run, mark
    cdef size_t i
    for i in range((count + 1) // 2):
        key = pairs[i]
        far = multiply_wide((key >> 21) ^ (key >> 53) ^ salt, 0x85EBCA6BU)
        far ^= far >> 32
        run = multiply_wide(key >> 7, 0x9E3779B1U) + far
        run = multiply_wide(run, slots) + ((key & 127) << 33)
        mark = multiply_wide(key ^ far, 0xD1342543U) | 0x10000
        pairs[i] = (run & 0xFFFFFFFF00000000ULL) | (mark & 0xFFFFFFFFULL)
    for i in range(min(count, <uint32_t>LOOKAHEAD)):    # the lookups prefetch the later ones
        prefetch(slot_at(b, keys[i] >> 32))


cdef inline uint8_t* search(Buckets b, uint64_t hashed, uint32_t mask, int now, Counters* c,
                            bint* entered) noexcept nogil:
    """The slot of a net that is not in the one tried first; if it has none, it gets one.

    In a full bucket the oldest net goes, if the second byte of a tag is the time of its last use.
    Of equally old ones, the net on the fewest parts goes. Where none is old, one eviction in
    eight is blind, or nets that were once busy would hold the table for ever.
    """
    cdef uint32_t first = hashed >> 32, wanted = <uint32_t>hashed & mask, way, tag, rank
    cdef uint32_t victim = 0, lowest = 0xFFFFFFFFU, age, oldest = 0
    cdef uint8_t* slot
    cdef uint64_t draw
    for way in range(WAYS):
        tag = tag_of(slot_at(b, first ^ way))
        if tag & mask == wanted:
            entered[0] = False
            return slot_at(b, first ^ way)
        age = 0 if now == NO_CLOCK else <uint8_t>(now - (tag >> 8))
        oldest = max(oldest, age)
        # A count of 0 marks a net of the vertex in hand: it ranks highest, and is kept.
        rank = 1 + 256 * (255 - age) + <uint8_t>(tag - 1) if tag else 0
        lowest = min(lowest, rank * WAYS + way)
    victim = lowest % WAYS
    if lowest < WAYS:
        c.entries += 1
    else:
        c.evictions += 1
        draw = mix(hashed + c.steps)
        if not (oldest or draw >> 61):
            victim = draw % WAYS
    slot = slot_at(b, first ^ victim)
    (<uint32_t*>slot)[0] = wanted | max(now, 0) << 8
    entered[0] = True
    return slot


cdef inline uint32_t carried(const Resizes* resizes, uint32_t step, uint32_t slot,
                             uint32_t tag) noexcept nogil:
    """Where a net goes at one resizing of its table.

    A slot does not keep its net's key, so the new place follows from the old one and the
    fingerprint, and every later lookup takes the same steps. The buckets are shuffled first,
    or a run of ids would be squeezed into too few.
    """
    cdef uint64_t bucket = <uint64_t>(slot // WAYS) * 0x9E3779B1U % resizes.buckets[step]
    cdef uint64_t within = ((tag >> 16) + step) * 0x9E3779B1U >> 16 & 0xFFFF
    cdef uint64_t factor = resizes.factors[step]
    return WAYS * ((bucket * factor + (within * factor >> 16)) >> 32) + slot % WAYS


cdef inline void find_slots(Buckets b, const Resizes* resizes, uint64_t salt, uint64_t* keys,
                            uint32_t count) noexcept nogil:
    """As `hash_to_slots`, for a table that may have been resized."""
    cdef uint32_t step, i
    if not resizes.count:
        hash_to_slots(b, salt, keys, count)
        return
    hash_to_slots(Buckets(b.data, 0, resizes.buckets[0]), salt, keys, count)
    for step in range(resizes.count):
        for i in range(count):
            keys[i] = <uint32_t>keys[i] | <uint64_t>carried(
                resizes, step, keys[i] >> 32, keys[i]
            ) << 32


cdef inline int set_resizes(Resizes* resizes, sizes, uint32_t buckets) except -1:
    """`sizes` are the numbers of buckets that the table had before."""
    if len(sizes) > MAX_RESIZES or min(sizes, default=MIN_BUCKETS) < MIN_BUCKETS:
        raise ValueError("its table has impossible earlier sizes")
    resizes.count = len(sizes)
    for step, size in enumerate(sizes):
        resizes.buckets[step] = size
        resizes.factors[step] = ([*sizes, buckets][step + 1] << 32) // size
    return 0


cdef inline uint8_t* carry_over(Buckets b, const Resizes* resizes, uint32_t old_slot, uint32_t tag,
                                uint32_t mask, Counters* c) noexcept nogil:
    """The slot for a net of the table as it was before its last resizing."""
    cdef bint entered = False
    cdef uint64_t slot = carried(resizes, resizes.count - 1, old_slot, tag)
    return search(b, slot << 32 | tag, mask, NO_CLOCK, c, &entered)
