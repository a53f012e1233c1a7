/* What the byte loops share: reading the rows of a, and writing those of the output. */

/* A panel is as wide as one vector of bytes, which is four vectors of sums. A last one may be half or a quarter. */
enum { PANEL_COLUMNS = VECTOR_BYTES, TALLEST = HAS_BYTE_PRODUCTS ? TILE_ROWS : 2 };

_Static_assert(MOST_VECTORS == 4, "a vector of bytes folds from four of sums");

/* The rows of a as second factors, padded with zeros to whole vectors. */
INLINE void pack_rows(matrix a, int32_t p, char *packed, ptrdiff_t stride) {
    for (ptrdiff_t row = 0; row < a.rows; row++) {
        const char *from = a.data + row * a.stride;
        for (ptrdiff_t k = 0; k < a.columns; k += VECTOR_BYTES) {
            prefetch(from, k + 2 * TALLEST * a.stride);
            *(bytes *)(packed + row * stride + k) = byte_factors(load_some_bytes(from + k, a.columns - k), p);
        }
    }
}

static __attribute__((noinline)) void put_widened(char *to, int width, bytes x, ptrdiff_t count, int64_t p,
                                                  bool accumulate) {
    const char *from = (const char *)&x;
    count = least(count, VECTOR_BYTES);
    ptrdiff_t i = 0;
    if (width == 8 && !accumulate)
        for (; i + SLOTS <= count; i += SLOTS)
            store_longs(to + 8 * i, 8, load_longs(from + i, 1, false));
    for (; i + SLOTS <= count; i += SLOTS) {
        longs wide = load_longs(from + i, 1, false);
        if (accumulate)
            wide = add_residues(wide, load_longs(to + i * width, width, false), p);
        store_longs(to + i * width, width, wide);
    }
    const matrix row = {.data = to, .width = width};
    for (; i < count; i++) {
        const int64_t sum = x[i] + (accumulate ? read_entry(&row, 0, i) : 0);
        write_entry(&row, 0, i, sum < p ? sum : sum - p);
    }
}

/* Writes at most `count` residues as entries of that width, or adds them to those that are there. */
INLINE void put_residues(char *to, int width, bytes x, ptrdiff_t count, int32_t p, bool accumulate) {
    if (width > 1) {
        put_widened(to, width, x, count, p, accumulate);
        return;
    }
    if (accumulate) { /* x - (p - y) stays within a byte, and needs p back where it is negative */
        const bytes lacking = (uint8_t)p - load_some_bytes(to, count);
        x = x - lacking + ((bytes)(x < lacking) & (uint8_t)p);
    }
    store_some_bytes(to, x, count);
}
