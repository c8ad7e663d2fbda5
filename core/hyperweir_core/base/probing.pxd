# Linear probing over entries of `stride` 64-bit words. The first word is a hash, 0 when free.
# A table must always keep one free entry.
from libc.stdint cimport uint32_t, uint64_t

from hyperweir_core.base.hashing cimport scale


cdef struct Table:
    uint64_t* words
    uint32_t slots
    uint32_t stride


cdef inline uint64_t* entry_at(Table t, uint32_t slot) noexcept nogil:
    return t.words + <size_t>slot * t.stride


cdef inline uint32_t after(Table t, uint32_t slot) noexcept nogil:
    return slot + 1 if slot + 1 < t.slots else 0


cdef inline uint32_t probe(Table t, uint64_t hashed) noexcept nogil:
    """The slot that holds `hashed`, or the free one where it belongs."""
    cdef uint32_t slot = scale(hashed, t.slots)
    while entry_at(t, slot)[0] != hashed and entry_at(t, slot)[0]:
        slot = after(t, slot)
    return slot


cdef inline void vacate(Table t, uint32_t hole) noexcept nogil:
    """Free a slot, moving later entries back so that no probe ends early."""
    cdef uint32_t slot = after(t, hole), home, i
    while entry_at(t, slot)[0]:
        home = scale(entry_at(t, slot)[0], t.slots)
        if (home <= hole or home > slot) if hole < slot else (slot < home <= hole):
            for i in range(t.stride):
                entry_at(t, hole)[i] = entry_at(t, slot)[i]
            hole = slot
        slot = after(t, slot)
    for i in range(t.stride):
        entry_at(t, hole)[i] = 0


cdef inline uint32_t occupied(Table t) noexcept nogil:
    cdef uint32_t count = 0, slot
    for slot in range(t.slots):
        count += entry_at(t, slot)[0] != 0
    return count
