# Declarations for simd.h.
from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t


cdef extern from "simd.h" nogil:
    # Declared as an integer so that Cython passes &, |, ^ and ~ through to the compiler.
    ctypedef unsigned long long vec "hw_vec"

    void prefetch "hw_prefetch"(const void* address)
    bint seldom "hw_seldom"(bint condition)
    int lowest_bit "hw_lowest_bit"(uint64_t word)
    int bit_length "hw_bit_length"(uint64_t word)
    int bits_set "hw_bits_set"(uint64_t word)
    uint32_t bit_count "hw_bit_count"(uint32_t word)
    vec pair "hw_pair"(uint64_t low, uint64_t high)
    uint64_t half "hw_half"(vec v, int which)
    bint any_bit "hw_any"(vec v)
    vec multiply_wide "hw_multiply_wide"(vec v, uint32_t factor)
    uint64_t non_digits "hw_non_digits"(const uint8_t* text)
    uint32_t matching_bytes "hw_matching_bytes"(const void* slot, uint8_t wanted)
    uint32_t matching_pairs "hw_matching_pairs"(const void* slot, uint16_t wanted)

    int plain_bytes "hw_plain_bytes"(const uint8_t* text)

    vec splat "hw_splat"(uint16_t x)
    vec add "hw_add"(vec a, vec b)
    void add_presence "hw_add_presence"(vec* sums, const uint8_t* bytes, uint8_t most, vec factor)
    vec equal "hw_equal"(vec a, vec b)
    vec multiply_high "hw_multiply_high"(vec a, vec b)
    vec subtract_to_zero "hw_subtract_to_zero"(vec a, vec b)
    vec larger "hw_larger"(vec a, vec b)
    uint16_t largest "hw_largest"(vec v)
    uint32_t lane_bits "hw_lane_bits"(vec low, vec high)
    bint any_lane "hw_any_lane"(vec lanes)
    void clear "hw_clear"(vec* v)
