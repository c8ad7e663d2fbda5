from libc.stdint cimport uint8_t, uint32_t, uint64_t

from hyperweir_core.algorithms.weir_rule cimport Trend
from hyperweir_core.algorithms.weir_slots cimport Layout, Tables
from hyperweir_core.base.buckets cimport Buckets, Resizes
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
