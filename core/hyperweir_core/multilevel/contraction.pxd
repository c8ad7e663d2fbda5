from libc.stdint cimport uint32_t

from hyperweir_core.multilevel.level cimport Level, Pool


cdef bint contract(const Level* fine, Pool* pool, const uint32_t* clusters, uint32_t count,
                   Level* coarse) noexcept nogil
