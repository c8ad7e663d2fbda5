from libc.stdint cimport uint16_t, uint32_t, uint64_t

from hyperweir_core.base.arena cimport Arena
from hyperweir_core.base.probing cimport Table


cdef struct Pair:
    uint64_t hashed      # of the net, in the net's first entry; of net and part in the others
    uint32_t net_pins    # not 0 in the net's first entry; in the others, 0
    uint16_t part
    uint16_t pins        # of the net in this part; sticks at 65,535


cdef struct SampleState:
    uint64_t skipped     # the share of nets left out, in units of 2**-32
    uint64_t entries


cdef class CutSample:
    cdef readonly Arena arena
    cdef Table table
    cdef SampleState* state
    cdef uint32_t capacity

    cdef void add(self, const uint64_t* nets, uint32_t degree, uint32_t part) noexcept nogil
    cdef void move(self, const uint64_t* nets, uint32_t degree, uint32_t old,
                   uint32_t new) noexcept nogil
    cdef void count(self, uint64_t net, uint32_t part, int change, bint arrived) noexcept nogil
    cdef uint64_t cut(self) noexcept nogil
    cdef uint64_t cut_between(self, const uint16_t* group_of, uint64_t* work) noexcept nogil
    cdef uint64_t scaled_up(self, uint64_t count) noexcept nogil
    cdef bint is_telling(self) noexcept nogil
    cdef void clear(self) noexcept nogil
    cdef void thin(self) noexcept nogil
