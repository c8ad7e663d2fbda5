# Arithmetic that decisions need, without floating point.
from libc.stdint cimport uint64_t

from hyperweir_core.base.simd cimport bit_length


cdef inline uint64_t square_root(uint64_t x) noexcept nogil:
    """Rounded down."""
    cdef uint64_t root = 0, bit = <uint64_t>1 << ((bit_length(x | 1) - 1) & ~1)
    while bit:
        if x >= root + bit:
            x -= root + bit
            root += 2 * bit
        root >>= 1
        bit >>= 2
    return root
