/* The conversions, compiled for AVX2 with FMA. */
#include "conversion.h"

#if HAS_X86
#include "../avx2.h"
#include "../modular.h"
#include "reading.h"

#include "operations.h"

INLINE longs choose(longs mask, longs x, longs otherwise) {
    return (longs)_mm256_blendv_pd((__m256d)otherwise, (__m256d)x, (__m256d)mask);
}

INLINE longs larger(longs a, longs b) { return choose(a > b, a, b); }
INLINE longs smaller(longs a, longs b) { return choose(a > b, b, a); }
INLINE longs unless_zero(longs test, longs x, longs otherwise) { return choose(test == 0, otherwise, x); }
INLINE longs shift_up(longs x, longs count) { return (longs)_mm256_sllv_epi64((__m256i)x, (__m256i)count); }
INLINE longs shift_down(longs x, longs count) { return (longs)_mm256_srlv_epi64((__m256i)x, (__m256i)count); }
INLINE longs multiply_limbs(longs a, longs b) { return (longs)_mm256_mul_epu32((__m256i)a, (__m256i)b); }

INLINE doubles unsigned_to_doubles(longs x) {
    return fused(to_doubles(high_limb(x)), all(0x1p32), to_doubles(x & LIMB_MASK));
}

INLINE ints low_limbs(longs a, longs b) {
    __m256 interleaved = _mm256_shuffle_ps((__m256)a, (__m256)b, _MM_SHUFFLE(2, 0, 2, 0));
    return (ints)_mm256_permute4x64_epi64((__m256i)interleaved, _MM_SHUFFLE(3, 1, 2, 0));
}

INLINE ints low_bytes(const ints x[4]) {
    __m256i first = _mm256_packus_epi32((__m256i)(x[0] & 0xFF), (__m256i)(x[1] & 0xFF));
    __m256i second = _mm256_packus_epi32((__m256i)(x[2] & 0xFF), (__m256i)(x[3] & 0xFF));
    __m256i order = _mm256_setr_epi32(0, 4, 1, 5, 2, 6, 3, 7);
    return (ints)_mm256_permutevar8x32_epi32(_mm256_packus_epi16(first, second), order);
}

#include "patches.h"
#include "rounding.h"

#include "estimating.h"
#include "joining.h"
#include "measuring.h"
#include "splitting.h"

const conversion_table avx2_conversions = {"avx2", measure, residues, join, estimate_products};

END_OF_INSTRUCTION_SET
#endif
