/* Reduction mod p, and loads and stores at the ragged end of a row. */

INLINE longs load_some(const void *at, int width, bool is_signed, ptrdiff_t count) {
    if (__builtin_expect(count >= LANES, 1))
        return load_longs(at, width, is_signed);
    int64_t padded[LANES] = {0};
    memcpy(padded, at, count * width);
    return load_longs(padded, width, is_signed);
}

INLINE void store_some(void *at, int width, longs x, ptrdiff_t count) {
    if (__builtin_expect(count >= LANES, 1)) {
        store_longs(at, width, x);
        return;
    }
    int64_t padded[LANES];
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

/* x less the nearest multiple of m, for whole |x| <= 2^52 with |x / m| < 2^51. The quotient is off by
 * |x / m| 2^-53 at most, so the result is within m/2 + 1/2 of zero, and the last step is exact. */
INLINE doubles shrink(doubles x, double m, double reciprocal) {
    doubles quotient = fused(x, all(reciprocal), all(ROUNDER)) - ROUNDER;
    return fused(quotient, all(-m), x);
}

/* From (-p, p) to [0, p). */
INLINE longs lift(longs x, int64_t p) { return x + ((x < 0) & p); }

INLINE longs add_residues(longs x, longs y, int64_t p) { return lift(x - p + y, p); }

/* A sum of products too wide for any lane, kept twice: exactly mod 2^64, and roughly over p.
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

/* `factors`, if given, has one for each entry and is padded to a whole vector. */
INLINE void reduce_run(int64_t p, const char *values, int width, bool is_signed, char *out, int out_width,
                       ptrdiff_t count, const double *factors) {
    const double reciprocal = 1.0 / p;
    const wide_factor one = factor_of(1, p), high_one = factor_of(shifted(1, p), p);
    const bool small = p < 1 << 19; /* then 2^32 p is below 2^51, and doubles do all */
    for (ptrdiff_t i = 0; i < count; i += LANES) {
        longs x = load_some(values + i * width, width, is_signed, count - i);
        longs low = width < 8 ? x : x & 0xFFFFFFFF, high = is_signed ? x >> 32 : (longs)((words)x >> 32);
        doubles factor = factors ? *(const doubles *)(factors + i) : all(1);
        if (small) {
            doubles real = to_doubles(low);
            if (width == 8)
                real = fused(to_doubles(high), all(high_one.value), real);
            if (factors)
                real = (width == 8 ? shrink(real, p, reciprocal) : real) * factor;
            x = lift(nearest_longs(shrink(real, p, reciprocal)), p);
        } else { /* both halves are below 2^32, so the quotient is below 2^33 and good to 2^-17 */
            wide_sum sum = wide_add((wide_sum){0}, low, to_doubles(low), one);
            x = wide_residues(width < 8 ? sum : wide_add(sum, high, to_doubles(high), high_one), p);
            if (factors) { /* x < 2^50 and |factor| <= p/2: the quotient is below 2^49 and good to 3/16 */
                wide_sum product = {(words)x * (words)nearest_longs(factor), to_doubles(x) * factor * reciprocal};
                x = wide_residues(product, p);
            }
        }
        store_some(out + i * out_width, out_width, x, count - i);
    }
}

/* x mod p for whole floats below 2^21 in size, whose quotient is then off by less than 1 / (4p). */
INLINE floats float_residues(floats x, float p, float reciprocal) {
    floats modulus = p - (floats){0};
    x = fused_floats(round_floats(x * reciprocal), -modulus, x);
    return x + (floats)((x < 0) & (ints)modulus);
}

/* Bytes to bytes, at twice the lanes. Gives how many it did. */
static ptrdiff_t reduce_bytes(int64_t p, const char *values, bool is_signed, char *out, ptrdiff_t count) {
    const int sign_bit = is_signed ? 0x80 : 0;
    const float reciprocal = 1.0 / p;
    ptrdiff_t i = 0;
    for (; i + 2 * LANES <= count; i += 2 * LANES) {
        ints x = (load_ints(values + i, 1) ^ sign_bit) - sign_bit;
        store_bytes(out + i, float_residues(__builtin_convertvector(x, floats), p, reciprocal));
    }
    return i;
}

static int reduce(int64_t p, const matrix *values, const matrix *out, const matrix *picks, const matrix *factors) {
    enum { STRETCH = 1024 };
    const ptrdiff_t factor_count = picks ? factors->columns : 0;
    double *table = allocate(factor_count * sizeof(double)), picked[STRETCH] = {0};
    if (!table)
        return -1;
    for (ptrdiff_t i = 0; i < factor_count; i++)
        table[i] = centred(read_entry(factors, 0, i), p);
    for (ptrdiff_t row = 0; row < values->rows; row++) {
        for (ptrdiff_t start = 0; start < values->columns; start += STRETCH) {
            const ptrdiff_t count = least(STRETCH, values->columns - start);
            const char *from = entry(values, row, start);
            char *to = entry(out, row, start);
            const bool is_signed = values->is_signed;
            if (picks) { /* plain loads: the gather instruction is several times slower on AMD */
                const uint16_t *at = (const uint16_t *)entry(picks, row, start);
                for (ptrdiff_t i = 0; i < count; i++)
                    picked[i] = table[least(at[i], factor_count - 1)];
            }
            if (values->width == 1 && out->width == 1 && !picks) {
                ptrdiff_t done = reduce_bytes(p, from, is_signed, to, count);
                reduce_run(p, from + done, 1, is_signed, to + done, 1, count - done, NULL);
            } else if (values->width == 8 && is_signed) {
                reduce_run(p, from, 8, true, to, out->width, count, picks ? picked : NULL);
            } else if (values->width == 4 && is_signed) {
                reduce_run(p, from, 4, true, to, out->width, count, picks ? picked : NULL);
            } else {
                reduce_run(p, from, values->width, is_signed, to, out->width, count, picks ? picked : NULL);
            }
        }
    }
    free(table);
    return 0;
}
