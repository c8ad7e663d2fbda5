# Declarations for simd.h.
from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t


cdef extern from "simd.h" nogil:
    # Declared as an integer so that Cython passes &, |, ^ and ~ through to the compiler.
    ctypedef unsigned long long vec "hw_vec"

    void prefetch "hw_prefetch"(const void* address)
    int lowest_bit "hw_lowest_bit"(uint64_t word)
    int bit_length "hw_bit_length"(uint64_t word)
    vec pair "hw_pair"(uint64_t low, uint64_t high)
    uint64_t half "hw_half"(vec v, int which)
    bint any_bit "hw_any"(vec v)
    unsigned find_word "hw_find_word"(const uint32_t* words, uint32_t mask, uint32_t wanted)
    bint has_u8 "hw_has_u8"(const void* items, unsigned count, uint8_t wanted)
    bint has_u16 "hw_has_u16"(const void* items, unsigned count, uint16_t wanted)
