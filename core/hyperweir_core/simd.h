/* 128-bit vectors and bit tricks on the baseline instruction sets (SSE2, NEON).
 * Every function has one exact result, so all CPUs decide alike. */
#ifndef HYPERWEIR_SIMD_H
#define HYPERWEIR_SIMD_H
#include <stdint.h>
#if defined(__SSE2__)
#include <emmintrin.h>
#endif

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "snapshots and scanners assume a little-endian CPU"
#endif

typedef uint64_t hw_vec __attribute__((vector_size(16), may_alias));
typedef uint32_t hw_u32x4 __attribute__((vector_size(16), may_alias));
typedef uint16_t hw_u16x8 __attribute__((vector_size(16), may_alias));
typedef uint8_t hw_u8x16 __attribute__((vector_size(16), may_alias));

#define hw_prefetch(address) __builtin_prefetch(address)
#define hw_lowest_bit(word) __builtin_ctzll(word)
#define hw_bit_length(word) (64 - __builtin_clzll(word))

static inline hw_vec hw_pair(uint64_t low, uint64_t high) { return (hw_vec){low, high}; }
static inline uint64_t hw_half(hw_vec v, int which) { return v[which]; }
static inline int hw_any(hw_vec v) { return (v[0] | v[1]) != 0; }

static inline hw_vec hw_load(const void *address) {
    hw_vec v;
    __builtin_memcpy(&v, address, sizeof v);
    return v;
}

/* The first of four aligned words whose bits under `mask` equal `wanted`; 4 if none does. */
static inline unsigned hw_find_word(const uint32_t *words, uint32_t mask, uint32_t wanted) {
    hw_vec same = (hw_vec)((*(const hw_u32x4 *)words & mask) == wanted);
#if defined(__SSE2__)
    return __builtin_ctz(_mm_movemask_ps((__m128)same) | 16);
#else
    return same[0] ? !(uint32_t)same[0] : same[1] ? 2 + !(uint32_t)same[1] : 4;
#endif
}

/* Whether one of the first `count` (at most 16) lanes of `lanes` is set. */
static inline int hw_any_of_first(hw_vec lanes, unsigned count) {
#if defined(__SSE2__)
    return (_mm_movemask_epi8((__m128i)lanes) & ((1u << count) - 1)) != 0;
#else
    const hw_u8x16 index = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    return hw_any(lanes & (hw_vec)(index < (uint8_t)count));
#endif
}

/* Membership in a short list. Both read 16 bytes, whatever `count` is. */
static inline int hw_has_u8(const void *list, unsigned count, uint8_t wanted) {
    return hw_any_of_first((hw_vec)((hw_u8x16)hw_load(list) == wanted), count);
}

static inline int hw_has_u16(const void *list, unsigned count, uint16_t wanted) {
    return hw_any_of_first((hw_vec)((hw_u16x8)hw_load(list) == wanted), 2 * count);
}
#endif
