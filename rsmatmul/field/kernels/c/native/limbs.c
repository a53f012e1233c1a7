/* Rounding wide integers to floats. It is scalar code, the same for every CPU. */
#include "kernels.h"

#include <math.h>
#include <string.h>

/* x 2^exponent, which the caller has made exact unless it overflows. */
static double scaled(double x, int exponent) {
    if (exponent < -1022 || exponent > 1023)
        return ldexp(x, exponent);
    uint64_t bits = (uint64_t)(exponent + 1023) << 52;
    double power;
    memcpy(&power, &bits, sizeof power);
    return x * power;
}

int round_limbs(const matrix *limbs, const int32_t *exponents, int digits, int least_exponent, double *out) {
    const int count = limbs->rows;
    uint32_t padded[2 + MAX_LIMBS] = {0}, *magnitude = padded + 2;
    for (ptrdiff_t i = 0; i < limbs->columns; i++) {
        int64_t sign = 0;
        for (int k = 0; k < count; k++) {
            sign += (int64_t)((const double *)(limbs->data + k * limbs->stride))[i];
            magnitude[k] = sign;
            sign >>= 32;
        }
        /* The last carry is 0 or -1. Negate without a branch, since signs are unpredictable. */
        uint64_t carry = sign & 1;
        int top = 0, bottom = count;
        for (int k = 0; k < count; k++) {
            carry += magnitude[k] ^ (uint32_t)sign;
            magnitude[k] = carry;
            carry >>= 32;
            top = magnitude[k] ? k : top;
            bottom = magnitude[k] && k < bottom ? k : bottom;
        }
        /* The leading 62 bits, the last of them set if anything is lost below. */
        int length = 32 - __builtin_clz(magnitude[top] | 1);
        uint64_t tail = (uint64_t)magnitude[top - 1] << 30 | magnitude[top - 2] >> 2;
        uint64_t leading = (uint64_t)magnitude[top] << (62 - length) | tail >> length;
        leading |= ((tail & (((uint64_t)1 << length) - 1)) | (magnitude[top - 2] & 3) | (bottom < top - 2)) != 0;
        int scale = exponents[i] + 32 * top + length - 62;
        int dropped = least_exponent - scale > 62 - digits ? least_exponent - scale : 62 - digits;
        int shift = dropped < 63 ? dropped : 63;
        int64_t kept = (leading + (((uint64_t)1 << (shift - 1)) - 1) + (leading >> shift & 1)) >> shift;
        out[i] = copysign(scaled(kept, scale + dropped), sign | 1);
    }
    return 0;
}
