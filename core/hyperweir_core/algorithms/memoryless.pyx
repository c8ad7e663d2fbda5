"""`random` and `minmax-mh`: the algorithms that remember no nets."""
from libc.stdint cimport UINT64_MAX, uint32_t, uint64_t

from hyperweir_core.base.hashing cimport mix, scale
from hyperweir_core.engine.balance cimport is_open, lightest, next_open
from hyperweir_core.engine.loop cimport Engine, Vertex


cdef enum:
    DRAWS = 16          # then the next open part, so that few open parts cost no more
    PRIME = 2147483647  # the q of the paper's a x + b mod q
    MAX_HASHES = 64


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


cdef class MinHash(Engine):
    """`minmax-mh`: chooses the part by a hash of the vertex's nets, and remembers nothing."""

    cdef uint64_t factors[MAX_HASHES]
    cdef uint64_t offsets[MAX_HASHES]
    cdef uint32_t hash_count
    cdef bint product

    def __init__(self, options):
        super().__init__(options)
        self.hash_count = min(options.hashes, MAX_HASHES)
        self.product = options.combine == "product"
        for i in range(self.hash_count):
            self.factors[i] = mix(self.salt + 2 * i + 1) | 1
            self.offsets[i] = mix(self.salt + 2 * i + 2)
            if self.product:
                self.factors[i] = 1 + self.factors[i] % (PRIME - 1)
                self.offsets[i] %= PRIME

    cdef uint32_t choose(self, const Vertex* v) noexcept nogil:
        cdef uint64_t combined = 1, least, factor, offset
        cdef uint32_t parts = self.balance.parts, i, pin
        if not v.degree:
            return lightest(&self.balance)
        for i in range(self.hash_count):
            least = UINT64_MAX
            factor = self.factors[i]
            offset = self.offsets[i]
            if self.product:
                for pin in range(v.degree):
                    least = min(least, (factor * (v.nets[pin] >> 33) + offset) % PRIME)
                combined = combined * least % parts
            else:
                for pin in range(v.degree):
                    least = min(least, factor * v.nets[pin] + offset)
                combined = mix(combined ^ least)
        return next_open(&self.balance, combined if self.product else scale(combined, parts))
