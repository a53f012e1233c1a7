/* Integers to residues. */
#include "../modular.h"

/* `factors`, if given, has one for each entry and is padded to a whole vector. */
INLINE void reduce_run(int64_t p, const char *values, int width, bool is_signed, char *out, int out_width,
                       ptrdiff_t count, const double *factors) {
    const double reciprocal = 1.0 / p;
    const wide_factor one = factor_of(1, p), high_one = factor_of(shifted(1, p), p);
    const bool small = p < 1 << 19; /* then 2^32 p is below 2^51, and doubles do all */
    for (ptrdiff_t i = 0; i < count; i += SLOTS) {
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

/* Bytes to bytes, at twice the lanes. Gives how many it did. */
static ptrdiff_t reduce_bytes(int64_t p, const char *values, bool is_signed, char *out, ptrdiff_t count) {
    const int sign_bit = is_signed ? 0x80 : 0;
    const float reciprocal = 1.0 / p;
    ptrdiff_t i = 0;
    for (; i + INT_SLOTS <= count; i += INT_SLOTS) {
        ints x = (load_ints(values + i, 1) ^ sign_bit) - sign_bit;
        store_bytes(out + i, float_residues(__builtin_convertvector(x, floats), p, reciprocal));
    }
    return i;
}

int IN_THIS_SET(reduce)(int64_t p, const matrix *values, const matrix *out, const matrix *picks,
                        const matrix *factors) {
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
