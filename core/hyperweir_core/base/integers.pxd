# Arithmetic that decisions need, without floating point.
from libc.stdint cimport uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy

from hyperweir_core.base.simd cimport bit_length


cdef enum:
    MAX_DIGITS = 20    # of a 64-bit number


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


cdef inline int ascending(const void* a, const void* b) noexcept nogil:
    """For `qsort` on 64-bit numbers."""
    cdef uint64_t left = (<const uint64_t*>a)[0], right = (<const uint64_t*>b)[0]
    return <int>(left > right) - <int>(left < right)


cdef inline uint8_t* put_decimal(uint8_t* at, uint64_t value) noexcept nogil:
    cdef uint8_t digits[MAX_DIGITS]
    cdef int first = MAX_DIGITS
    while value or first == MAX_DIGITS:
        first -= 1
        digits[first] = c'0' + value % 10
        value //= 10
    memcpy(at, digits + first, MAX_DIGITS - first)
    return at + MAX_DIGITS - first
