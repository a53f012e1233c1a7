/* From 32-bit sums back to residues that fit 16 bits, mod p < 2^16. */

/* x mod p, for |x| < 2^15 p. Three roundings move the quotient by less than 2^-7, so the remainder is below 0.51 p in
 * size before it is lifted. */
INLINE ints short_residues(ints x, int32_t p, float reciprocal) {
    const floats rounder = 0x1.8p23f - (floats){0};
    const floats rounded = fused_floats(__builtin_convertvector(x, floats), reciprocal - (floats){0}, rounder);
    x = (ints)((int_bits)x - ((int_bits)rounded - (int_bits)rounder) * (uint32_t)p);
    return x + ((x >> 31) & p);
}

/* Writes the residues of some sums as entries of that width, or adds them to those that are there. */
static void put_shorts(int32_t *sums, ptrdiff_t count, int32_t p, char *to, int width, bool accumulate) {
    const float reciprocal = 1.0f / p;
    ptrdiff_t at = 0;
    for (; width == 2 && at + 4 * INT_SLOTS <= count; at += 4 * INT_SLOTS) {
        ints x[4];
        UNROLL for (int v = 0; v < 4; v++) x[v] = ((ints *)(sums + at))[v];
        if (accumulate)
            UNROLL for (int v = 0; v < 4; v++) x[v] += load_ints(to + 2 * (at + v * INT_SLOTS), 2);
        UNROLL for (int v = 0; v < 4; v++) x[v] = short_residues(x[v], p, reciprocal);
        UNROLL for (int v = 0; v < 4; v += 2) *(bytes *)(to + 2 * (at + v * INT_SLOTS)) = join_as_shorts(x[v], x[v + 1]);
    }
    for (; width == 2 && at < count; at += 2 * INT_SLOTS) {
        const ints *x = (ints *)(sums + at), second = at + INT_SLOTS < count ? x[1] : x[0];
        short_bits y = (short_bits)join_as_shorts(short_residues(x[0], p, reciprocal),
                                                  short_residues(second, p, reciprocal));
        if (accumulate) { /* A sum might pass 2^16, so p less the other residue is taken away instead. */
            const short_bits rest = (uint16_t)p - (short_bits)load_some_bytes(to + 2 * at, 2 * (count - at));
            y = y - rest + ((short_bits)(y < rest) & (uint16_t)p);
        }
        store_some_bytes(to + 2 * at, (bytes)y, 2 * (count - at));
    }
    for (ptrdiff_t k = at; k < count; k += INT_SLOTS)
        *(ints *)(sums + k) = short_residues(*(ints *)(sums + k), p, reciprocal);
    for (; at < count; at += SLOTS) {
        longs wide = load_longs(sums + at, 4, false);
        if (accumulate)
            wide = add_residues(wide, load_some(to + at * width, width, false, count - at), p);
        store_some(to + at * width, width, wide, count - at);
    }
}
