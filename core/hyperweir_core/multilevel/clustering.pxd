from libc.stdint cimport uint16_t, uint32_t, uint64_t

from hyperweir_core.multilevel.level cimport Level, Pool


cdef enum:
    CLUSTERING_WORDS = 5    # of scratch, for a vertex
    FULL_SAMPLE = 5         # the most for `thorough`, which multiplies the neighbours rated


cdef uint32_t cluster(const Level* level, Pool* pool, uint64_t max_weight, uint32_t thorough,
                      const uint16_t* parts, uint32_t* numbers) noexcept nogil
