# Arithmetic that decisions need, without floating point.
from libc.stdint cimport uint32_t, uint64_t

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


cdef inline uint64_t ratio(uint64_t part, uint64_t whole) noexcept nogil:
    """In 65,536ths. A `whole` of 0 counts as 1."""
    cdef int shift = max(bit_length(part | 1) - 47, 0)
    return (part >> shift << 16) // max(whole >> shift, 1)


cdef inline uint64_t share_of(uint64_t whole, uint32_t share) noexcept nogil:
    """`share` is in units of 2**-31."""
    return (whole >> 31) * share + ((whole & 0x7FFFFFFFU) * share >> 31)
