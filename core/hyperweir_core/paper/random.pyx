"""Algorithm 1 of the paper, `random`: the baseline, which ignores the nets.

Draw a part at random until it is open.

We give up after 16 draws and take the next open part, so that few open parts cost no more.
The plain version is `Random` in tests/support/models.py.
"""
from libc.stdint cimport uint32_t, uint64_t

from hyperweir_core.base.hashing cimport mix, scale
from hyperweir_core.engine.balance cimport is_open, next_open
from hyperweir_core.engine.loop cimport Engine, Vertex


cdef enum:
    DRAWS = 16


cdef class Random(Engine):
    """`random`: a baseline that ignores the nets."""

    cdef void hash_keys(self, uint64_t* keys, uint32_t count) noexcept nogil:
        pass

    cdef uint32_t choose(self, const Vertex* v) noexcept nogil:
        cdef uint64_t draw = mix(self.salt + self.counters.steps)
        cdef uint32_t part = 0
        cdef int _attempt
        for _attempt in range(DRAWS):
            draw = mix(draw + 1)
            part = scale(draw, self.balance.parts)
            if is_open(&self.balance, part):
                return part
        return next_open(&self.balance, part)
