"""The paper's MinMax-MH, `minmax-mh`, which has no number there: it remembers nothing.

For each hash function h(x) = a x + b mod q, take the least hash of the vertex's nets.
The product of those, mod K, names the part. If that is closed, the next open one is taken.

The product piles up on part 0 when K is a power of two. So by default we mix the least hashes,
and `combine = "product"` gives the paper's form.
The plain version is `MinHash` in tests/support/models.py.
"""
from libc.stdint cimport UINT64_MAX, uint32_t, uint64_t

from hyperweir_core.base.hashing cimport mix, scale
from hyperweir_core.engine.balance cimport lightest, next_open
from hyperweir_core.engine.loop cimport Engine, Vertex


cdef enum:
    PRIME = 2147483647  # the q of the paper's a x + b mod q
    MAX_HASHES = 64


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
