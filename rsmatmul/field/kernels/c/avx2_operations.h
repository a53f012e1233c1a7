/* The operations of vectors.h in AVX2 with FMA, but for the dot products. avx2.h and avx_vnni.h share them. */
#include <immintrin.h>
#include <stdlib.h>
#include <string.h>

#include "matrix.h"

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx2,fma")
#endif

enum { VECTOR_BYTES = 32, REGISTERS = 16 };

#define WORD_REGISTER ints

#include "vectors.h"

#include "broadcast_words.h"
#include "choices.h"
#include "partial_vectors.h"

INLINE doubles fused(doubles a, doubles b, doubles c) { return _mm256_fmadd_pd(a, b, c); }
INLINE floats fused_floats(floats a, floats b, floats c) { return _mm256_fmadd_ps(a, b, c); }
INLINE doubles round_down(doubles x) { return _mm256_floor_pd(x); }
INLINE floats round_floats(floats x) { return _mm256_round_ps(x, _MM_FROUND_TO_NEAREST_INT); }
/* AVX2 cannot convert 64-bit integers, but below 2^51 they can be read off the mantissa. */
INLINE doubles to_doubles(longs x) { return (doubles)(x + (longs)all(ROUNDER)) - ROUNDER; }
INLINE longs nearest_longs(doubles x) { return (longs)(x + ROUNDER) - (longs)all(ROUNDER); }
INLINE doubles load_sums(const int32_t *at) { return _mm256_cvtepi32_pd(_mm_loadu_si128((const void *)at)); }
INLINE double total(doubles x) { return (x[0] + x[2]) + (x[1] + x[3]); }

INLINE ints join_as_ints(doubles a, doubles b) {
    return (ints)_mm256_set_m128i(_mm256_cvttpd_epi32(b), _mm256_cvttpd_epi32(a));
}

INLINE longs load_longs(const void *at, int width, bool is_signed) {
    if (width == 8)
        return (longs)_mm256_loadu_si256(at);
    if (width == 4)
        return (longs)(is_signed ? _mm256_cvtepi32_epi64(_mm_loadu_si128(at))
                                 : _mm256_cvtepu32_epi64(_mm_loadu_si128(at)));
    if (width == 2)
        return (longs)(is_signed ? _mm256_cvtepi16_epi64(_mm_loadl_epi64(at))
                                 : _mm256_cvtepu16_epi64(_mm_loadl_epi64(at)));
    int32_t four;
    memcpy(&four, at, 4);
    return (longs)(is_signed ? _mm256_cvtepi8_epi64(_mm_cvtsi32_si128(four))
                             : _mm256_cvtepu8_epi64(_mm_cvtsi32_si128(four)));
}

INLINE void store_longs(void *at, int width, longs x) {
    if (width == 8) {
        _mm256_storeu_si256(at, (__m256i)x);
        return;
    }
    __m256i even = _mm256_setr_epi32(0, 2, 4, 6, 0, 2, 4, 6);
    __m128i narrow = _mm256_castsi256_si128(_mm256_permutevar8x32_epi32((__m256i)x, even));
    if (width <= 2)
        narrow = _mm_packus_epi32(narrow, narrow);
    if (width == 1)
        narrow = _mm_packus_epi16(narrow, narrow);
    memcpy(at, &narrow, 4 * width);
}

INLINE ints load_ints(const void *at, int width) {
    return (ints)(width == 1   ? _mm256_cvtepu8_epi32(_mm_loadl_epi64(at))
                  : width == 2 ? _mm256_cvtepu16_epi32(_mm_loadu_si128(at))
                               : _mm256_loadu_si256(at));
}

INLINE void store_ints(void *at, int width, ints x) {
    __m256i low = (__m256i)(x & (width == 1 ? 0xFF : 0xFFFF));
    __m128i shorts = _mm_packus_epi32(_mm256_castsi256_si128(low), _mm256_extracti128_si256(low, 1));
    if (width == 1)
        _mm_storel_epi64(at, _mm_packus_epi16(shorts, shorts));
    else
        _mm_storeu_si128(at, shorts);
}

INLINE ints load_byte_pairs(const void *at) { return (ints)_mm256_cvtepu8_epi16(_mm_loadu_si128(at)); }

/* Unpacking and packing stay within each 128 bits, which the permutations make up for. */
INLINE void interleave(const bytes rows[4], ints columns[4]) {
    __m256i x[4];
    UNROLL for (int i = 0; i < 4; i++)
        x[i] = _mm256_permutevar8x32_epi32((__m256i)rows[i], _mm256_setr_epi32(0, 2, 4, 6, 1, 3, 5, 7));
    __m256i low01 = _mm256_unpacklo_epi8(x[0], x[1]), high01 = _mm256_unpackhi_epi8(x[0], x[1]);
    __m256i low23 = _mm256_unpacklo_epi8(x[2], x[3]), high23 = _mm256_unpackhi_epi8(x[2], x[3]);
    columns[0] = (ints)_mm256_unpacklo_epi16(low01, low23);
    columns[1] = (ints)_mm256_unpackhi_epi16(low01, low23);
    columns[2] = (ints)_mm256_unpacklo_epi16(high01, high23);
    columns[3] = (ints)_mm256_unpackhi_epi16(high01, high23);
}

INLINE bytes join_as_shorts(ints a, ints b) {
    return (bytes)_mm256_permute4x64_epi64(_mm256_packus_epi32((__m256i)a, (__m256i)b), _MM_SHUFFLE(3, 1, 2, 0));
}

INLINE bytes join_as_bytes(const ints x[4]) {
    __m256i first = _mm256_packus_epi32((__m256i)x[0], (__m256i)x[1]);
    __m256i second = _mm256_packus_epi32((__m256i)x[2], (__m256i)x[3]);
    __m256i order = _mm256_setr_epi32(0, 4, 1, 5, 2, 6, 3, 7);
    return (bytes)_mm256_permutevar8x32_epi32(_mm256_packus_epi16(first, second), order);
}

INLINE longs choose(longs mask, longs x, longs otherwise) {
    return (longs)_mm256_blendv_pd((__m256d)otherwise, (__m256d)x, (__m256d)mask);
}

INLINE longs shift_up(longs x, longs count) { return (longs)_mm256_sllv_epi64((__m256i)x, (__m256i)count); }
INLINE longs shift_down(longs x, longs count) { return (longs)_mm256_srlv_epi64((__m256i)x, (__m256i)count); }
INLINE longs multiply_limbs(longs a, longs b) { return (longs)_mm256_mul_epu32((__m256i)a, (__m256i)b); }

INLINE doubles unsigned_to_doubles(longs x) {
    return fused(to_doubles((longs)((words)x >> 32)), all(0x1p32), to_doubles(x & 0xFFFFFFFF));
}

INLINE ints low_limbs(longs a, longs b) {
    __m256 interleaved = _mm256_shuffle_ps((__m256)a, (__m256)b, _MM_SHUFFLE(2, 0, 2, 0));
    return (ints)_mm256_permute4x64_epi64((__m256i)interleaved, _MM_SHUFFLE(3, 1, 2, 0));
}
