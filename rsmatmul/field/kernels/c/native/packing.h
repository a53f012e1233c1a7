/* Packing: from residues to planes, in the layouts that microkernel.h reads. Past the edges they hold zeros. */

/* A plane, ready for use. If the modulus is a power of two and p is small, it is a digit:
 * low + ((x + bias) >> shift & mask). */
typedef struct {
    plane real;
    double reciprocal;
    int32_t bias, shift, mask, low;
} recipe;

/* Fills in the recipes, and says whether all are digits that 32-bit slots can make. */
static bool prepare_recipes(int64_t p, const side *how, int width, recipe *recipes) {
    bool digits = p < 1 << 30 && width < 8;
    for (ptrdiff_t t = 0; t < how->count; t++) {
        plane real = how->planes[t];
        recipes[t] = (recipe){.real = real, .reciprocal = 1 / real.modulus};
        int64_t modulus = real.modulus, divisor = 1 / real.low_weight;
        digits = digits && real.high_weight == 0 && __builtin_popcountll(modulus) == 1 && divisor > 0;
        if (digits) {
            recipes[t].bias = real.bias * divisor;
            recipes[t].shift = __builtin_ctzll(divisor);
            recipes[t].mask = modulus - 1;
            recipes[t].low = real.low;
        }
    }
    return digits;
}

/* INT_SLOTS entries, each x or x - p. For digits they are `whole`; otherwise low + 2^32 high, with both
 * at most 2^31 in size. */
typedef struct {
    ints whole;
    doubles low[2], high[2];
} entries;

INLINE entries load_entries(const matrix *m, ptrdiff_t row, ptrdiff_t column, int64_t top, int64_t p, bool digits) {
    int64_t padded[INT_SLOTS];
    const char *at = (const char *)padded;
    if (__builtin_expect(row < m->rows && column + INT_SLOTS <= m->columns, 1)) {
        at = entry(m, row, column);
    } else {
        memset(padded, 0, sizeof padded);
        if (row < m->rows && column < m->columns)
            memcpy(padded, entry(m, row, column), (m->columns - column) * m->width);
    }
    entries loaded = {0};
    if (digits) {
        ints x = load_ints(at, m->width);
        loaded.whole = x - ((x > (int32_t)top) & (int32_t)p);
        return loaded;
    }
    UNROLL for (int half = 0; half < 2; half++) {
        longs x = load_longs(at + half * SLOTS * m->width, m->width, false);
        x -= (x > top) & p;
        longs low = (longs)(((words)x + 0x80000000u) & 0xFFFFFFFFu) - 0x80000000;
        loaded.low[half] = to_doubles(low);
        loaded.high[half] = to_doubles((x - low) >> 32);
    }
    return loaded;
}

/* The weights are below 2^13, so the sum is below 2^46 and exact. Adding a half before dividing
 * puts the quotient 1/(2m) from any integer, far more than its error of 2^-6 / m. */
INLINE ints plane_of(const entries *x, const recipe *how, bool digits) {
    if (digits)
        return (((x->whole + how->bias) >> how->shift) & how->mask) + how->low;
    doubles values[2];
    UNROLL for (int half = 0; half < 2; half++) {
        doubles sum = fused(x->high[half], all(how->real.high_weight), all(how->real.bias));
        sum = round_down(fused(x->low[half], all(how->real.low_weight), sum));
        doubles quotient = round_down(fused(sum, all(how->reciprocal), all(0.5 * how->reciprocal)));
        values[half] = fused(quotient, all(-how->real.modulus), sum + how->real.low);
    }
    return join_as_ints(values[0], values[1]);
}

INLINE void pack_b_as(int64_t p, side how, const recipe *recipes, matrix b, int32_t *panels, int element_bytes,
                      bool digits) {
    const int group = 4 / element_bytes;
    const ptrdiff_t depth = (b.rows + group - 1) / group, columns = round_up(b.columns, TILE_COLUMNS);
    for (ptrdiff_t word = 0; word < depth; word++) {
        for (ptrdiff_t column = 0; column < columns; column += INT_SLOTS) {
            entries x[4];
            UNROLL for (int g = 0; g < group; g++) x[g] = load_entries(&b, word * group + g, column, how.top, p, digits);
            int32_t *panel = panels + column / TILE_COLUMNS * how.count * depth * TILE_COLUMNS;
            for (ptrdiff_t t = 0; t < how.count; t++) {
                int_bits packed = {0};
                UNROLL for (int g = 0; g < group; g++) {
                    ints values = plane_of(&x[g], &recipes[t], digits) & (element_bytes == 1 ? 0xFF : 0xFFFF);
                    packed |= (int_bits)values << (8 * element_bytes * g);
                }
                *(int_bits *)(panel + (t * depth + word) * TILE_COLUMNS + column % TILE_COLUMNS) = packed;
            }
        }
    }
}

/* Every TILE_COLUMNS columns of b become one panel for each plane, and these follow each other. */
static void pack_b(int64_t p, const side *how, int element_bytes, const matrix *b, int32_t *panels) {
    recipe recipes[MAX_PRODUCTS];
    bool digits = prepare_recipes(p, how, b->width, recipes);
    if (HAS_BYTE_PRODUCTS && element_bytes == 1 && digits)
        pack_b_as(p, *how, recipes, *b, panels, 1, true);
    else if (HAS_BYTE_PRODUCTS && element_bytes == 1)
        pack_b_as(p, *how, recipes, *b, panels, 1, false);
    else if (digits)
        pack_b_as(p, *how, recipes, *b, panels, 2, true);
    else
        pack_b_as(p, *how, recipes, *b, panels, 2, false);
}

INLINE void pack_a_as(int64_t p, side how, const recipe *recipes, matrix a, char *packed, ptrdiff_t stride,
                      int element_bytes, bool digits) {
    const ptrdiff_t rows = round_up(a.rows, TILE_ROWS);
    for (ptrdiff_t row = 0; row < rows; row++) {
        for (ptrdiff_t column = 0; column < a.columns; column += INT_SLOTS) {
            prefetch(a.data, (row + 1) * a.stride + column * a.width);
            entries x = load_entries(&a, row, column, how.top, p, digits);
            char *to = packed + row * stride + column * element_bytes;
            for (ptrdiff_t t = 0; t < how.count; t++)
                store_ints(to + t * rows * stride, element_bytes, plane_of(&x, &recipes[t], digits));
        }
    }
}

/* The planes of a follow each other. Each has whole tiles of rows, which lie `stride` bytes apart. */
static void pack_a(int64_t p, const side *how, int element_bytes, const matrix *a, char *packed, ptrdiff_t stride) {
    recipe recipes[MAX_PRODUCTS];
    if (prepare_recipes(p, how, a->width, recipes))
        pack_a_as(p, *how, recipes, *a, packed, stride, element_bytes, true);
    else
        pack_a_as(p, *how, recipes, *a, packed, stride, element_bytes, false);
}
