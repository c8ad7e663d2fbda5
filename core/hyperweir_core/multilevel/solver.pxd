from libc.stdint cimport uint16_t, uint32_t, uint64_t

from hyperweir_core.multilevel.gains cimport Goal
from hyperweir_core.multilevel.level cimport Level, Pool


cdef struct Effort:
    uint64_t max_weight    # of a cluster
    uint32_t rounds         # of moves, on each level
    uint32_t cycles
    uint32_t heat
    uint32_t sample         # how many times the usual number of neighbours a vertex rates
    uint32_t pins_percent   # a level is refined if it has at most this of the finer one's pins


cdef void solve(const Level* level, const Goal* goal, Effort effort, Pool* pool,
                uint16_t* parts) noexcept nogil
