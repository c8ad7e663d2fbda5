/* 128-bit vectors and bit tricks on the baseline instruction sets (SSE2, NEON).
 * Every function has one exact result, so all CPUs decide alike. */
#ifndef HYPERWEIR_SIMD_H
#define HYPERWEIR_SIMD_H
#include <stdint.h>
#if defined(__SSE2__)
#include <emmintrin.h>
#elif defined(__ARM_NEON)
#include <arm_neon.h>
#endif

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "snapshots and scanners assume a little-endian CPU"
#endif

typedef uint64_t hw_vec __attribute__((vector_size(16), may_alias));
typedef uint16_t hw_u16x8 __attribute__((vector_size(16), may_alias));
typedef uint8_t hw_u8x16 __attribute__((vector_size(16), may_alias));

/* The empty statement has an effect, or gcc would drop a function that only prefetches. */
#define hw_prefetch(address) ({ __builtin_prefetch(address); __asm__ volatile(""); })
#define hw_seldom(condition) __builtin_expect(!!(condition), 0)
#define hw_lowest_bit(word) __builtin_ctzll(word)
#define hw_bits_set(word) __builtin_popcountll(word)
#define hw_bit_length(word) (64 - __builtin_clzll(word))

/* For a word with few bits set; the baseline of x86-64 has no instruction for it. */
static inline uint32_t hw_bit_count(uint32_t word) {
    uint32_t count = word != 0;
    for (word &= word - 1; word; word &= word - 1) count++;
    return count;
}

static inline hw_vec hw_pair(uint64_t low, uint64_t high) { return (hw_vec){low, high}; }
static inline uint64_t hw_half(hw_vec v, int which) { return v[which]; }
static inline int hw_any(hw_vec v) {
#if defined(__SSE2__)
    return _mm_movemask_epi8(_mm_cmpeq_epi8((__m128i)v, _mm_setzero_si128())) != 0xFFFF;
#else
    return (v[0] | v[1]) != 0;
#endif
}

/* The low 32 bits of each half, times `factor`. */
static inline hw_vec hw_multiply_wide(hw_vec v, uint32_t factor) {
#if defined(__SSE2__)
    return (hw_vec)_mm_mul_epu32((__m128i)v, _mm_set1_epi32(factor));
#elif defined(__ARM_NEON)
    return (hw_vec)vmull_n_u32(vmovn_u64((uint64x2_t)v), factor);
#else
    return (v & 0xFFFFFFFFu) * factor;
#endif
}

/* One bit for each byte; a byte is all ones or all zeros. */
static inline uint32_t hw_byte_bits(hw_vec bytes) {
#if defined(__SSE2__)
    return _mm_movemask_epi8((__m128i)bytes);
#else
    const uint64_t bits = 0x8040201008040201u, sum = 0x0101010101010101u;
    return (bytes[0] & bits) * sum >> 56 | (bytes[1] & bits) * sum >> 56 << 8;
#endif
}

/* Which of 16 aligned bytes equal `wanted`, taken singly or in pairs. */
static inline uint32_t hw_matching_bytes(const void *slot, uint8_t wanted) {
    return hw_byte_bits((hw_vec)(*(const hw_u8x16 *)slot == wanted));
}

static inline uint32_t hw_matching_pairs(const void *slot, uint16_t wanted) {
    return hw_byte_bits((hw_vec)(*(const hw_u16x8 *)slot == wanted));
}

/* One bit for each of 64 bytes that is not a decimal digit. */
static inline uint64_t hw_non_digits(const uint8_t *text) {
    uint64_t bits = 0;
    for (int i = 0; i < 4; i++) {
        hw_u8x16 bytes;
        __builtin_memcpy(&bytes, text + 16 * i, 16);
        bits |= (uint64_t)hw_byte_bits((hw_vec)((hw_u8x16)(bytes - '0') > 9)) << 16 * i;
    }
    return bits;
}

/* How many of 16 bytes come before the first that a JSON string does not hold as it is. */
static inline int hw_plain_bytes(const uint8_t *text) {
    typedef int8_t signed_bytes __attribute__((vector_size(16)));
    signed_bytes bytes;
    __builtin_memcpy(&bytes, text, 16);
    hw_vec special = (hw_vec)((bytes < 0x20) | (bytes == '"') | (bytes == '\\'));
    return __builtin_ctz(hw_byte_bits(special) | 1 << 16);
}

/* Eight 16-bit lanes. */
static inline hw_vec hw_splat(uint16_t x) { return (hw_vec)((hw_u16x8){0} + x); }
static inline hw_vec hw_add(hw_vec a, hw_vec b) { return (hw_vec)((hw_u16x8)a + (hw_u16x8)b); }
static inline hw_vec hw_equal(hw_vec a, hw_vec b) { return (hw_vec)((hw_u16x8)a == (hw_u16x8)b); }

/* Add min(byte + 1, most) * factor to the lanes of `sums` (two vectors) whose byte is not 0. */
static inline void hw_add_presence(hw_vec *sums, const uint8_t *bytes, uint8_t most, hw_vec factor) {
    hw_u16x8 wide[2];
#if defined(__SSE2__)
    __m128i x = _mm_loadu_si128((const __m128i *)bytes);
    x = _mm_min_epu8(_mm_adds_epu8(x, _mm_min_epu8(x, _mm_set1_epi8(1))), _mm_set1_epi8(most));
    wide[0] = (hw_u16x8)_mm_unpacklo_epi8(x, _mm_setzero_si128());
    wide[1] = (hw_u16x8)_mm_unpackhi_epi8(x, _mm_setzero_si128());
#elif defined(__ARM_NEON)
    uint8x16_t x = vld1q_u8(bytes);
    x = vminq_u8(vqaddq_u8(x, vminq_u8(x, vdupq_n_u8(1))), vdupq_n_u8(most));
    wide[0] = (hw_u16x8)vmovl_u8(vget_low_u8(x));
    wide[1] = (hw_u16x8)vmovl_u8(vget_high_u8(x));
#else
    for (int i = 0; i < 16; i++) wide[i / 8][i % 8] = bytes[i] < most ? bytes[i] + !!bytes[i] : most;
#endif
    sums[0] = hw_add(sums[0], (hw_vec)(wide[0] * (hw_u16x8)factor));
    sums[1] = hw_add(sums[1], (hw_vec)(wide[1] * (hw_u16x8)factor));
}

/* The high half of each product. */
static inline hw_vec hw_multiply_high(hw_vec a, hw_vec b) {
#if defined(__SSE2__)
    return (hw_vec)_mm_mulhi_epu16((__m128i)a, (__m128i)b);
#elif defined(__ARM_NEON)
    uint16x8_t x = (uint16x8_t)a, y = (uint16x8_t)b;
    return (hw_vec)vcombine_u16(vshrn_n_u32(vmull_u16(vget_low_u16(x), vget_low_u16(y)), 16),
                                vshrn_n_u32(vmull_u16(vget_high_u16(x), vget_high_u16(y)), 16));
#else
    hw_u16x8 x = (hw_u16x8)a, y = (hw_u16x8)b;
    for (int i = 0; i < 8; i++) x[i] = (uint32_t)x[i] * y[i] >> 16;
    return (hw_vec)x;
#endif
}

/* a - b, or 0 where b is larger. */
static inline hw_vec hw_subtract_to_zero(hw_vec a, hw_vec b) {
#if defined(__SSE2__)
    return (hw_vec)_mm_subs_epu16((__m128i)a, (__m128i)b);
#elif defined(__ARM_NEON)
    return (hw_vec)vqsubq_u16((uint16x8_t)a, (uint16x8_t)b);
#else
    return (hw_vec)((hw_u16x8)a - (hw_u16x8)b) & (hw_vec)((hw_u16x8)a > (hw_u16x8)b);
#endif
}

/* For lanes below 2**15. */
static inline hw_vec hw_larger(hw_vec a, hw_vec b) {
#if defined(__SSE2__)
    return (hw_vec)_mm_max_epi16((__m128i)a, (__m128i)b);
#elif defined(__ARM_NEON)
    return (hw_vec)vmaxq_u16((uint16x8_t)a, (uint16x8_t)b);
#else
    return hw_add(hw_subtract_to_zero(a, b), b);
#endif
}

static inline uint16_t hw_largest(hw_vec v) {
    v = hw_larger(v, (hw_vec){v[1], v[0]});
    v = hw_larger(v, v >> 32);
    return (uint16_t)hw_larger(v, v >> 16)[0];
}

/* Whether a lane is set; each is all ones or all zeros. */
static inline int hw_any_lane(hw_vec lanes) {
#if defined(__SSE2__)
    return _mm_movemask_epi8((__m128i)lanes) != 0;
#else
    return hw_any(lanes);
#endif
}

/* Volatile, or the compiler turns a short run of these into a slower memset. */
static inline void hw_clear(hw_vec *v) { *(volatile hw_vec *)v = (hw_vec){0, 0}; }

/* One bit for each lane of `low` and then of `high`; a lane is all ones or all zeros. */
static inline uint32_t hw_lane_bits(hw_vec low, hw_vec high) {
#if defined(__SSE2__)
    return _mm_movemask_epi8(_mm_packs_epi16((__m128i)low, (__m128i)high));
#else
    const hw_u16x8 bit = {1, 2, 4, 8, 16, 32, 64, 128};
    hw_vec both = (low & (hw_vec)bit) | (high & (hw_vec)(bit << 8));
    uint64_t word = both[0] | both[1];
    word |= word >> 32;
    return (uint16_t)(word | word >> 16);
#endif
}
#endif
