/* The vector operations of vectors.h, for AVX-512 with VNNI. */
#include <immintrin.h>
#include <stdlib.h>
#include <string.h>

#include "matrix.h"

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx512f,avx512dq,avx512bw,avx512vl,avx512vnni,fma"))), \
                             apply_to = function)
#else
#pragma GCC target("avx512f,avx512dq,avx512bw,avx512vl,avx512vnni,fma")
#endif

enum { VECTOR_BYTES = 64, REGISTERS = 32 };
enum { HAS_SHORT_PRODUCTS = true, HAS_BYTE_PRODUCTS = true, HAS_SIGNED_BYTES = true };

#define WORD_REGISTER ints
#define IN_THIS_SET(name) avx512_##name

#include "vectors.h"

#include "broadcast_words.h"

INLINE doubles fused(doubles a, doubles b, doubles c) { return _mm512_fmadd_pd(a, b, c); }
INLINE floats fused_floats(floats a, floats b, floats c) { return _mm512_fmadd_ps(a, b, c); }
INLINE doubles round_down(doubles x) { return _mm512_roundscale_pd(x, _MM_FROUND_TO_NEG_INF); }
INLINE floats round_floats(floats x) { return _mm512_roundscale_ps(x, _MM_FROUND_TO_NEAREST_INT); }
INLINE doubles to_doubles(longs x) { return _mm512_cvtepi64_pd((__m512i)x); }
INLINE longs nearest_longs(doubles x) { return (longs)_mm512_cvtpd_epi64(x); }
INLINE doubles load_sums(const int32_t *at) { return _mm512_cvtepi32_pd(_mm256_loadu_si256((const void *)at)); }
INLINE double total(doubles x) { return _mm512_reduce_add_pd(x); }

INLINE ints join_as_ints(doubles a, doubles b) {
    return (ints)_mm512_inserti64x4(_mm512_castsi256_si512(_mm512_cvttpd_epi32(a)), _mm512_cvttpd_epi32(b), 1);
}

INLINE longs load_longs(const void *at, int width, bool is_signed) {
    if (width == 1)
        return (longs)(is_signed ? _mm512_cvtepi8_epi64(_mm_loadl_epi64(at))
                                 : _mm512_cvtepu8_epi64(_mm_loadl_epi64(at)));
    if (width == 2)
        return (longs)(is_signed ? _mm512_cvtepi16_epi64(_mm_loadu_si128(at))
                                 : _mm512_cvtepu16_epi64(_mm_loadu_si128(at)));
    if (width == 4)
        return (longs)(is_signed ? _mm512_cvtepi32_epi64(_mm256_loadu_si256(at))
                                 : _mm512_cvtepu32_epi64(_mm256_loadu_si256(at)));
    return (longs)_mm512_loadu_si512(at);
}

INLINE void store_longs(void *at, int width, longs x) {
    if (width == 1)
        _mm_storel_epi64(at, _mm512_cvtepi64_epi8((__m512i)x));
    else if (width == 2)
        _mm_storeu_si128(at, _mm512_cvtepi64_epi16((__m512i)x));
    else if (width == 4)
        _mm256_storeu_si256(at, _mm512_cvtepi64_epi32((__m512i)x));
    else
        _mm512_storeu_si512(at, (__m512i)x);
}

INLINE ints load_ints(const void *at, int width) {
    return (ints)(width == 1   ? _mm512_cvtepu8_epi32(_mm_loadu_si128(at))
                  : width == 2 ? _mm512_cvtepu16_epi32(_mm256_loadu_si256(at))
                               : _mm512_loadu_si512(at));
}

INLINE void store_ints(void *at, int width, ints x) {
    if (width == 1)
        _mm_storeu_si128(at, _mm512_cvtepi32_epi8((__m512i)x));
    else
        _mm256_storeu_si256(at, _mm512_cvtepi32_epi16((__m512i)x));
}

INLINE ints load_byte_pairs(const void *at) { return (ints)_mm512_cvtepu8_epi16(_mm256_loadu_si256(at)); }

/* Written as assembly because GCC copies the accumulator around each of these intrinsics. */
INLINE ints dot_accumulate(ints sums, ints a, ints b, int element_bytes) {
    if (element_bytes == 1)
        __asm__("vpdpbusd %2, %1, %0" : "+v"(sums) : "v"(a), "v"(b));
    else
        __asm__("vpdpwssd %2, %1, %0" : "+v"(sums) : "v"(a), "v"(b));
    return sums;
}

INLINE bytes load_some_bytes(const void *at, ptrdiff_t count) {
    if (count >= VECTOR_BYTES)
        return *(const bytes *)at;
    return (bytes)_mm512_maskz_loadu_epi8(((uint64_t)1 << count) - 1, at);
}

INLINE void store_some_bytes(void *at, bytes x, ptrdiff_t count) {
    if (count >= VECTOR_BYTES)
        *(bytes *)at = x;
    else
        _mm512_mask_storeu_epi8(at, ((uint64_t)1 << count) - 1, (__m512i)x);
}

/* Unpacking and packing stay within each 128 bits. Transposing the slots as a 4 x 4 matrix makes up for that. */
INLINE __m512i transpose_slots(__m512i x) {
    return _mm512_permutexvar_epi32(_mm512_setr_epi32(0, 4, 8, 12, 1, 5, 9, 13, 2, 6, 10, 14, 3, 7, 11, 15), x);
}

INLINE void interleave(const bytes rows[4], ints columns[4]) {
    __m512i x[4];
    UNROLL for (int i = 0; i < 4; i++) x[i] = transpose_slots((__m512i)rows[i]);
    __m512i low01 = _mm512_unpacklo_epi8(x[0], x[1]), high01 = _mm512_unpackhi_epi8(x[0], x[1]);
    __m512i low23 = _mm512_unpacklo_epi8(x[2], x[3]), high23 = _mm512_unpackhi_epi8(x[2], x[3]);
    columns[0] = (ints)_mm512_unpacklo_epi16(low01, low23);
    columns[1] = (ints)_mm512_unpackhi_epi16(low01, low23);
    columns[2] = (ints)_mm512_unpacklo_epi16(high01, high23);
    columns[3] = (ints)_mm512_unpackhi_epi16(high01, high23);
}

INLINE bytes join_as_shorts(ints a, ints b) {
    const __m512i order = _mm512_setr_epi64(0, 2, 4, 6, 1, 3, 5, 7);
    return (bytes)_mm512_permutexvar_epi64(order, _mm512_packus_epi32((__m512i)a, (__m512i)b));
}

INLINE bytes join_as_bytes(const ints x[4]) {
    __m512i first = _mm512_packus_epi32((__m512i)x[0], (__m512i)x[1]);
    __m512i second = _mm512_packus_epi32((__m512i)x[2], (__m512i)x[3]);
    return (bytes)transpose_slots(_mm512_packus_epi16(first, second));
}

INLINE longs larger(longs a, longs b) { return (longs)_mm512_max_epi64((__m512i)a, (__m512i)b); }
INLINE longs smaller(longs a, longs b) { return (longs)_mm512_min_epi64((__m512i)a, (__m512i)b); }
INLINE longs shift_up(longs x, longs count) { return (longs)_mm512_sllv_epi64((__m512i)x, (__m512i)count); }
INLINE longs shift_down(longs x, longs count) { return (longs)_mm512_srlv_epi64((__m512i)x, (__m512i)count); }
INLINE longs multiply_limbs(longs a, longs b) { return (longs)_mm512_mul_epu32((__m512i)a, (__m512i)b); }
INLINE doubles unsigned_to_doubles(longs x) { return _mm512_cvtepu64_pd((__m512i)x); }

INLINE longs unless_zero(longs test, longs x, longs otherwise) {
    __mmask8 nonzero = _mm512_test_epi64_mask((__m512i)test, (__m512i)test);
    return (longs)_mm512_mask_mov_epi64((__m512i)otherwise, nonzero, (__m512i)x);
}

INLINE ints low_limbs(longs a, longs b) {
    __m512i even = _mm512_setr_epi32(0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30);
    return (ints)_mm512_permutex2var_epi32((__m512i)a, even, (__m512i)b);
}
