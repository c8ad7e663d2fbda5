from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t

from hyperweir_core.algorithms.weir_rule cimport Trend
from hyperweir_core.algorithms.weir_slots cimport SLOT_BYTES, Layout, Tables
from hyperweir_core.base.buckets cimport Buckets, Resizes, slot_at
from hyperweir_core.base.hashing cimport LOOKAHEAD
from hyperweir_core.base.simd cimport prefetch, seldom
from hyperweir_core.engine.loop cimport Engine


cdef class WeirTable(Engine):
    cdef Buckets buckets
    cdef Resizes resizes
    cdef Layout layout
    cdef Tables* tables
    cdef Trend* trend

    cdef int take_table(self) except -1     # in all the memory that is left
    cdef uint8_t* find_or_enter(self, uint64_t net) noexcept nogil
    cdef const uint8_t* find(self, uint64_t net) noexcept nogil     # NULL if it is not there
    cdef void expect(self, uint64_t net) noexcept nogil


cdef inline uint8_t* look_up(WeirTable table, uint8_t* data, const uint64_t* net) noexcept nogil:
    """A net's slot; one not seen before gets a slot with no parts. Fetches a later net's.

    `data` is the table's, which a caller's loop keeps in a register.
    """
    cdef Buckets buckets = Buckets(data, SLOT_BYTES, 0)
    cdef uint8_t* slot = slot_at(buckets, (<const uint32_t*>net)[1])
    prefetch(slot_at(buckets, net[LOOKAHEAD] >> 32))
    if seldom((<uint16_t*>slot)[1] != (<const uint16_t*>net)[1]):   # the fingerprints
        return table.find_or_enter(net[0])
    return slot
