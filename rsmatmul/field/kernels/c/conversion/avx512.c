/* The conversions, compiled for AVX-512 with VNNI. */
#include "conversion.h"

#if HAS_X86
#include "../avx512.h"
#include "../modular.h"
#include "reading.h"

#include "operations.h"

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

INLINE ints low_bytes(const ints x[4]) {
    __m512i first = _mm512_packus_epi32((__m512i)(x[0] & 0xFF), (__m512i)(x[1] & 0xFF));
    __m512i second = _mm512_packus_epi32((__m512i)(x[2] & 0xFF), (__m512i)(x[3] & 0xFF));
    __m512i order = _mm512_setr_epi32(0, 4, 8, 12, 1, 5, 9, 13, 2, 6, 10, 14, 3, 7, 11, 15);
    return (ints)_mm512_permutexvar_epi32(order, _mm512_packus_epi16(first, second));
}

#include "patches.h"
#include "rounding.h"

#include "estimating.h"
#include "joining.h"
#include "measuring.h"
#include "splitting.h"

const conversion_table avx512_conversions = {"avx512-vnni", measure, residues, join, estimate_products};

END_OF_INSTRUCTION_SET
#endif
