/* Integers to residues. */

INLINE void reduce_run(int64_t p, const char *values, int width, bool is_signed, char *out, int out_width,
                       ptrdiff_t count) {
    const double reciprocal = 1.0 / p;
    const wide_factor one = factor_of(1, p), high_one = factor_of(shifted(1, p), p);
    const bool small = p < 1 << 19; /* then 2^32 p is below 2^51, and doubles do all */
    for (ptrdiff_t i = 0; i < count; i += SLOTS) {
        longs x = load_some(values + i * width, width, is_signed, count - i);
        longs low = width < 8 ? x : x & 0xFFFFFFFF, high = is_signed ? x >> 32 : (longs)((words)x >> 32);
        if (small) {
            doubles real = to_doubles(low);
            if (width == 8)
                real = fused(to_doubles(high), all(high_one.value), real);
            x = lift(nearest_longs(shrink(real, p, reciprocal)), p);
        } else { /* both halves are below 2^32, so the quotient is below 2^33 and good to 2^-17 */
            wide_sum sum = wide_add((wide_sum){0}, low, to_doubles(low), one);
            x = wide_residues(width < 8 ? sum : wide_add(sum, high, to_doubles(high), high_one), p);
        }
        store_some(out + i * out_width, out_width, x, count - i);
    }
}

/* Bytes to bytes, at twice the slots. Gives how many it did. */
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

static int reduce(int64_t p, const matrix *values, const matrix *out) {
    const ptrdiff_t count = values->columns;
    const bool is_signed = values->is_signed;
    for (ptrdiff_t row = 0; row < values->rows; row++) {
        const char *from = entry(values, row, 0);
        char *to = entry(out, row, 0);
        if (values->width == 1 && out->width == 1) {
            ptrdiff_t done = reduce_bytes(p, from, is_signed, to, count);
            reduce_run(p, from + done, 1, is_signed, to + done, 1, count - done);
        } else if (values->width == 8 && is_signed) {
            reduce_run(p, from, 8, true, to, out->width, count);
        } else if (values->width == 4 && is_signed) {
            reduce_run(p, from, 4, true, to, out->width, count);
        } else {
            reduce_run(p, from, values->width, is_signed, to, out->width, count);
        }
    }
    return 0;
}
