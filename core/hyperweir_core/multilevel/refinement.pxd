from libc.stdint cimport int64_t, uint16_t, uint32_t, uint64_t

from hyperweir_core.multilevel.gains cimport Goal, Search
from hyperweir_core.multilevel.level cimport Level, Pool


cdef void begin_search(Search* s, const Level* level, const Goal* goal, Pool* pool,
                       uint16_t* parts, bint placed) noexcept nogil
cdef void place_all(Search* s) noexcept nogil
cdef void improve(Search* s, uint32_t rounds, uint32_t heat, uint32_t grace) noexcept nogil
