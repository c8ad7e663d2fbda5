# The latest reading of each vertex on each channel, to tell its copies.
#
# Only the latest is kept, so a change passes, and so does a change back.
# A reading that is forgotten early only lets a copy pass.
from libc.stdint cimport int64_t, uint32_t, uint64_t

from hyperweir_core.base.hashing cimport mix, name_key, scale
from hyperweir_core.text.record cimport Record


cdef enum:
    COPY_WAYS = 4           # a set is then two cache lines


cdef struct Seen:
    uint64_t sender         # a hash of the vertex and the channel
    uint64_t content
    uint64_t until_ms
    int64_t measured_us


cdef struct Copies:
    Seen* slots
    uint32_t sets
    uint64_t now_ms
    uint64_t span_ms    # for the source that is being read; 0 if it keeps its copies


cdef inline Seen as_seen(const Copies* copies, const Record* r) noexcept nogil:
    cdef uint64_t content = r.likeness or name_key(r.payload, r.payload_size)
    return Seen(mix(mix(r.key) + r.channel), content, copies.now_ms + copies.span_ms, r.measured_us)


cdef inline bint is_copy(const Copies* copies, const Seen* latest, const Seen* new) noexcept nogil:
    """Equal readings that waited in a queue come together, but were measured far apart."""
    cdef int64_t apart_us = new.measured_us - latest.measured_us
    return (
        latest.sender == new.sender
        and latest.content == new.content
        and copies.now_ms < latest.until_ms
        and <uint64_t>max(apart_us, -apart_us) < 1000 * copies.span_ms
    )


cdef inline Seen* slot_for(const Copies* copies, uint64_t sender) noexcept nogil:
    """The one of this sender, or else the one that ends soonest."""
    cdef Seen* slots = copies.slots + <size_t>COPY_WAYS * scale(sender, copies.sets)
    cdef Seen* soonest = slots
    cdef int way
    for way in range(COPY_WAYS):
        if slots[way].sender == sender:
            return slots + way
        if slots[way].until_ms < soonest.until_ms:
            soonest = slots + way
    return soonest
