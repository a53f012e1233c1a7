/* Reduction mod p, and loads and stores at the ragged end of a row. */

INLINE longs load_some(const void *at, int width, bool is_signed, ptrdiff_t count) {
    if (__builtin_expect(count >= SLOTS, 1))
        return load_longs(at, width, is_signed);
    int64_t padded[SLOTS] = {0};
    memcpy(padded, at, count * width);
    return load_longs(padded, width, is_signed);
}

INLINE void store_some(void *at, int width, longs x, ptrdiff_t count) {
    if (__builtin_expect(count >= SLOTS, 1)) {
        store_longs(at, width, x);
        return;
    }
    int64_t padded[SLOTS];
    store_longs(padded, width, x);
    memcpy(at, padded, count * width);
}

INLINE floats load_bytes(const void *at) { return __builtin_convertvector(load_ints(at, 1), floats); }
INLINE void store_bytes(void *at, floats x) { store_ints(at, 1, __builtin_convertvector(x, ints)); }

INLINE int64_t read_entry(const matrix *m, ptrdiff_t row, ptrdiff_t column) {
    const void *at = entry(m, row, column);
    return m->width == 1   ? *(const uint8_t *)at
           : m->width == 2 ? *(const uint16_t *)at
           : m->width == 4 ? *(const uint32_t *)at
                           : *(const int64_t *)at;
}

INLINE void write_entry(const matrix *m, ptrdiff_t row, ptrdiff_t column, int64_t value) {
    void *at = entry(m, row, column);
    if (m->width == 1)
        *(uint8_t *)at = value;
    else if (m->width == 2)
        *(uint16_t *)at = value;
    else if (m->width == 4)
        *(uint32_t *)at = value;
    else
        *(int64_t *)at = value;
}

INLINE int64_t centred(int64_t x, int64_t p) { return x > p / 2 ? x - p : x; }

/* A residue mod p <= 256, as the second factor of an 8-bit product holds it. A signed one is from -128 on. */
INLINE uint8_t byte_factor(int32_t x, int32_t p) { return HAS_SIGNED_BYTES && x >= 128 ? x - p : x; }

INLINE bytes byte_factors(bytes x, int32_t p) {
    return HAS_SIGNED_BYTES ? x - ((bytes)((signed_bytes)x < 0) & (uint8_t)p) : x;
}

/* x less the nearest multiple of m, for whole |x| <= 2^52 with |x / m| < 2^51. The quotient is off by
 * |x / m| 2^-53 at most, so the result is within m/2 + 1/2 of zero, and the last step is exact. */
INLINE doubles shrink(doubles x, double m, double reciprocal) {
    doubles quotient = fused(x, all(reciprocal), all(ROUNDER)) - ROUNDER;
    return fused(quotient, all(-m), x);
}

/* From (-p, p) to [0, p). */
INLINE longs lift(longs x, int64_t p) { return x + ((x < 0) & p); }

INLINE longs add_residues(longs x, longs y, int64_t p) { return lift(x - p + y, p); }

/* A sum of products too wide for any slot, kept twice: exactly mod 2^64, and roughly over p.
 * If `quotient` is below 2^51 and within 0.49 of the truth, taking that many p from the sum leaves
 * a value in (-p, p), and arithmetic that wraps finds it. */
typedef struct {
    words wrapped;
    doubles quotient;
} wide_sum;

/* A factor in (-p, p), with its ratio to p (three roundings). */
typedef struct {
    int64_t value;
    double ratio;
} wide_factor;

INLINE wide_factor factor_of(int64_t value, int64_t p) { return (wide_factor){value, (double)value / (double)p}; }

/* `x` and `real_x` are the same integers. */
INLINE wide_sum wide_add(wide_sum sum, longs x, doubles real_x, wide_factor factor) {
    return (wide_sum){sum.wrapped + (words)x * (uint64_t)factor.value, fused(real_x, all(factor.ratio), sum.quotient)};
}

INLINE longs wide_residues(wide_sum sum, int64_t p) {
    return lift((longs)(sum.wrapped - (words)nearest_longs(sum.quotient) * (uint64_t)p), p);
}

/* x 2^32 mod p, centred, for x in [0, p). */
INLINE int64_t shifted(int64_t x, int64_t p) { return centred(((unsigned __int128)x << 32) % (uint64_t)p, p); }

/* x mod p for whole floats below 2^21 in size, whose quotient is then off by less than 1 / (4p). */
INLINE floats float_residues(floats x, float p, float reciprocal) {
    floats modulus = p - (floats){0};
    x = fused_floats(round_floats(x * reciprocal), -modulus, x);
    return x + (floats)((x < 0) & (ints)modulus);
}
