from libc.stdint cimport uint32_t, uint64_t

from hyperweir_core.base.arena cimport Arena
from hyperweir_core.engine.balance cimport Balance


cdef struct RuleState:
    uint64_t horizon    # that the loads were kept under
    uint64_t repeats    # counted since the loads last faded


cdef class Rules:
    cdef readonly Arena arena   # None until there are strides
    cdef Balance* balance
    cdef RuleState* state
    cdef object options

    cdef int attach(self, Balance* balance, options) except -1
    cdef void count_repeat(self, uint64_t memory) noexcept nogil
    cdef void replay_all(self) noexcept nogil
