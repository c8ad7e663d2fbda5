# The records that came lately, by a hash, to tell their copies. One that is forgotten early
# only lets a copy pass.
from libc.stdint cimport uint32_t, uint64_t

from hyperweir_core.base.hashing cimport mix, name_key, scale
from hyperweir_core.text.record cimport Record


cdef enum:
    COPY_WAYS = 4           # a set is then one cache line


cdef struct Seen:
    uint64_t hashed
    uint64_t until_ms


cdef struct Copies:
    Seen* slots
    uint32_t sets
    uint64_t now_ms
    uint64_t span_ms    # for the source that is being read; 0 if it keeps its copies


cdef inline uint64_t likeness_of(const Record* r) noexcept nogil:
    cdef uint64_t content = r.likeness or name_key(r.payload, r.payload_size)
    return mix(mix(r.key) + content)


cdef inline Seen* slot_for(const Copies* copies, uint64_t hashed) noexcept nogil:
    """The one that has this hash, or else the one that ends soonest."""
    cdef Seen* slots = copies.slots + <size_t>COPY_WAYS * scale(hashed, copies.sets)
    cdef Seen* soonest = slots
    cdef int way
    for way in range(COPY_WAYS):
        if slots[way].hashed == hashed:
            return slots + way
        if slots[way].until_ms < soonest.until_ms:
            soonest = slots + way
    return soonest
