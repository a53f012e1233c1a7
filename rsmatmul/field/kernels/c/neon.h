/* The vector operations of vectors.h, for NEON with the dot-product instructions of Armv8.2. */
#include <arm_neon.h>
#include <stdlib.h>
#include <string.h>

#include "matrix.h"

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("dotprod"))), apply_to = function)
#elif !defined(__ARM_FEATURE_DOTPROD)
#pragma GCC target("arch=armv8.2-a+dotprod")
#endif

enum { VECTOR_BYTES = 16, REGISTERS = 32 };
/* Only later CPUs multiply unsigned bytes by signed ones. A 16-bit dot product takes four instructions. */
enum { HAS_SHORT_PRODUCTS = false, HAS_BYTE_PRODUCTS = true, HAS_SIGNED_BYTES = false };

/* A float is loaded into the first slot of a vector register, and an 8-bit product can take a factor from there. */
#define WORD_REGISTER float
#define IN_THIS_SET(name) neon_##name

#include "vectors.h"

#include "choices.h"
#include "partial_vectors.h"

INLINE doubles fused(doubles a, doubles b, doubles c) { return vfmaq_f64(c, a, b); }
INLINE floats fused_floats(floats a, floats b, floats c) { return vfmaq_f32(c, a, b); }
INLINE doubles round_down(doubles x) { return vrndmq_f64(x); }
INLINE floats round_floats(floats x) { return vrndnq_f32(x); }
INLINE doubles to_doubles(longs x) { return vcvtq_f64_s64((int64x2_t)x); }
INLINE longs nearest_longs(doubles x) { return (longs)vcvtnq_s64_f64(x); }
INLINE doubles load_sums(const int32_t *at) { return vcvtq_f64_s64(vmovl_s32(vld1_s32(at))); }
INLINE double total(doubles x) { return vaddvq_f64(x); }
INLINE ints join_as_ints(doubles a, doubles b) { return low_limbs(nearest_longs(a), nearest_longs(b)); }

/* The first `count` bytes, which are 2, 4 or 8, and then zeros. */
INLINE uint8x8_t load_half(const void *at, int count) {
    uint64_t bits = 0;
    if (count == 8)
        return vld1_u8(at);
    memcpy(&bits, at, count);
    return vcreate_u8(bits);
}

INLINE longs load_longs(const void *at, int width, bool is_signed) {
    if (width == 8)
        return (longs)vld1q_u8(at);
    uint8x8_t x = width == 1 ? load_half(at, 2) : width == 2 ? load_half(at, 4) : load_half(at, 8);
    if (width == 1)
        x = is_signed ? (uint8x8_t)vget_low_s16(vmovl_s8((int8x8_t)x)) : (uint8x8_t)vget_low_u16(vmovl_u8(x));
    if (width <= 2)
        x = is_signed ? (uint8x8_t)vget_low_s32(vmovl_s16((int16x4_t)x))
                      : (uint8x8_t)vget_low_u32(vmovl_u16((uint16x4_t)x));
    return is_signed ? (longs)vmovl_s32((int32x2_t)x) : (longs)vmovl_u32((uint32x2_t)x);
}

/* Narrowing keeps the even halves, here twice over. */
INLINE bytes even_shorts(bytes x) { return (bytes)vuzp1q_u16((uint16x8_t)x, (uint16x8_t)x); }
INLINE bytes even_bytes(bytes x) { return vuzp1q_u8(x, x); }

INLINE void store_longs(void *at, int width, longs x) {
    const bytes as_ints = (bytes)low_limbs(x, x), as_shorts = even_shorts(as_ints);
    if (width == 8)
        vst1q_u8(at, (uint8x16_t)x);
    else if (width == 4)
        vst1_u8(at, vget_low_u8(as_ints));
    else if (width == 2)
        memcpy(at, &(uint32_t){((int_bits)as_shorts)[0]}, 4);
    else
        memcpy(at, &(uint16_t){((int_bits)even_bytes(as_shorts))[0]}, 2);
}

INLINE ints load_ints(const void *at, int width) {
    return width == 1   ? (ints)vmovl_u16(vget_low_u16(vmovl_u8(load_half(at, 4))))
           : width == 2 ? (ints)vmovl_u16((uint16x4_t)load_half(at, 8))
                        : (ints)vld1q_u8(at);
}

INLINE void store_ints(void *at, int width, ints x) {
    const bytes as_shorts = even_shorts((bytes)x);
    if (width == 2)
        vst1_u8(at, vget_low_u8(as_shorts));
    else
        memcpy(at, &(uint32_t){((int_bits)even_bytes(as_shorts))[0]}, 4);
}

INLINE ints load_byte_pairs(const void *at) { return (ints)vmovl_u8(vld1_u8(at)); }

/* The 8-bit products are assembly, since older compilers offer their intrinsics only to a whole program. */
INLINE ints dot_accumulate(ints sums, ints a, ints b, int element_bytes) {
    if (element_bytes == 1) {
        __asm__("udot %0.4s, %1.16b, %2.16b" : "+w"(sums) : "w"(a), "w"(b));
        return sums;
    }
    const int32x4_t low = vmull_s16(vget_low_s16((int16x8_t)a), vget_low_s16((int16x8_t)b));
    const int32x4_t high = vmull_high_s16((int16x8_t)a, (int16x8_t)b);
    return vaddq_s32(sums, vpaddq_s32(low, high));
}

INLINE float load_word(const void *at) {
    float word;
    memcpy(&word, at, 4);
    return word;
}

INLINE ints dot_with_word(ints sums, ints vector, float word, int element_bytes, bool word_is_first) {
    if (element_bytes == 2)
        return dot_accumulate(sums, vector, (ints)vdupq_n_f32(word), 2);
    /* Without `volatile`, GCC would move so many loads ahead of these that it ran out of registers. */
    __asm__ volatile("udot %0.4s, %1.16b, %2.4b[0]" : "+w"(sums) : "w"(vector), "w"(word));
    return sums;
}

INLINE void interleave(const bytes rows[4], ints columns[4]) {
    const uint16x8_t low01 = (uint16x8_t)vzip1q_u8(rows[0], rows[1]), high01 = (uint16x8_t)vzip2q_u8(rows[0], rows[1]);
    const uint16x8_t low23 = (uint16x8_t)vzip1q_u8(rows[2], rows[3]), high23 = (uint16x8_t)vzip2q_u8(rows[2], rows[3]);
    columns[0] = (ints)vzip1q_u16(low01, low23);
    columns[1] = (ints)vzip2q_u16(low01, low23);
    columns[2] = (ints)vzip1q_u16(high01, high23);
    columns[3] = (ints)vzip2q_u16(high01, high23);
}

INLINE bytes join_as_shorts(ints a, ints b) { return (bytes)vuzp1q_u16((uint16x8_t)a, (uint16x8_t)b); }

INLINE bytes join_as_bytes(const ints x[4]) {
    return vuzp1q_u8(join_as_shorts(x[0], x[1]), join_as_shorts(x[2], x[3]));
}

INLINE longs choose(longs mask, longs x, longs otherwise) {
    return (longs)vbslq_s64((uint64x2_t)mask, (int64x2_t)x, (int64x2_t)otherwise);
}

/* The instruction reads only the low byte of a count, and shifts down for a negative one. So a mask clears the rest. */
INLINE longs shift_by(longs x, longs count, longs up) {
    return (longs)vshlq_u64((uint64x2_t)x, (int64x2_t)up) & ((words)count < 64);
}

INLINE longs shift_up(longs x, longs count) { return shift_by(x, count, count); }
INLINE longs shift_down(longs x, longs count) { return shift_by(x, count, -count); }

INLINE longs multiply_limbs(longs a, longs b) {
    return (longs)vmull_u32(vmovn_u64((uint64x2_t)a), vmovn_u64((uint64x2_t)b));
}

INLINE ints low_limbs(longs a, longs b) { return vuzp1q_s32((int32x4_t)a, (int32x4_t)b); }
INLINE doubles unsigned_to_doubles(longs x) { return vcvtq_f64_u64((uint64x2_t)x); }
