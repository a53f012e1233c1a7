/* The packed product: the microkernel, the fold back to residues, and the loop nest. */

/* sums = TILE_ROWS rows of a times one panel of b, over `depth` words, all in registers. */
INLINE void microkernel(const char *a, ptrdiff_t a_stride, const ints *b, ptrdiff_t depth, int32_t *sums,
                        ptrdiff_t sums_stride, int lane_bytes) {
    ints tile[TILE_ROWS][TILE_VECTORS] = {0};
#pragma GCC unroll 2
    for (ptrdiff_t word = 0; word < depth; word++, b += TILE_VECTORS) {
        ints panel[TILE_VECTORS];
        UNROLL for (int v = 0; v < TILE_VECTORS; v++) panel[v] = b[v];
        UNROLL for (int row = 0; row < TILE_ROWS; row++) {
            int32_t lanes;
            memcpy(&lanes, a + row * a_stride + 4 * word, 4);
            ints everywhere = lanes + (ints){0};
            UNROLL for (int v = 0; v < TILE_VECTORS; v++)
                tile[row][v] = dot_accumulate(tile[row][v], everywhere, panel[v], lane_bytes);
        }
    }
    UNROLL for (int row = 0; row < TILE_ROWS; row++)
        UNROLL for (int v = 0; v < TILE_VECTORS; v++) ((ints *)(sums + row * sums_stride))[v] = tile[row][v];
}

static __attribute__((noinline)) void tile_product(const char *a, ptrdiff_t a_stride, const ints *b, ptrdiff_t depth,
                                                   int32_t *sums, ptrdiff_t sums_stride, int lane_bytes) {
    if (lane_bytes == 1)
        microkernel(a, a_stride, b, depth, sums, sums_stride, 1);
    else
        microkernel(a, a_stride, b, depth, sums, sums_stride, 2);
}

typedef struct {
    wide_factor weight;
    double real_weight, modulus, reciprocal;
} fold_term;

/* One row of the output from its sums, which lie `spacing` apart for the products.
 *
 * Digits: the value is the sum of weight * sum. Residues: with y = sum mod m, it is the sum of
 * y * weight, less the whole range times the nearest integer to the sum of y / m. There are at
 * most 32 terms below 2^31, so the wide quotient is below 2^36 and good to 2^-11.
 */
INLINE void fold_row(int64_t p, const folding *fold, const fold_term *terms, const int32_t *sums, ptrdiff_t spacing,
                     char *out, int width, ptrdiff_t count, bool residues) {
    const wide_factor range = factor_of(-fold->residue_range, p);
    const bool in_doubles = !residues && p < (1 << 20) / fold->count; /* then the whole sum is below 2^51 */
    const double reciprocal = 1.0 / p;
    for (ptrdiff_t i = 0; i < count; i += SLOTS) {
        wide_sum sum = {0};
        doubles laps = {0};
        for (ptrdiff_t t = 0; t < fold->count; t++) {
            doubles y = load_sums(sums + t * spacing + i);
            if (residues) {
                y = shrink(y, terms[t].modulus, terms[t].reciprocal);
                laps = fused(y, all(terms[t].reciprocal), laps);
            }
            if (in_doubles)
                sum.quotient = fused(y, all(terms[t].real_weight), sum.quotient);
            else
                sum = wide_add(sum, nearest_longs(y), y, terms[t].weight);
        }
        if (residues) {
            longs whole_laps = nearest_longs(laps);
            sum = wide_add(sum, whole_laps, to_doubles(whole_laps), range);
        }
        longs x = in_doubles ? lift(nearest_longs(shrink(sum.quotient, p, reciprocal)), p) : wide_residues(sum, p);
        if (fold->accumulate)
            x = add_residues(x, load_some(out + i * width, width, false, count - i), p);
        store_some(out + i * width, width, x, count - i);
    }
}

/* One plane of a block of b should fill at most this much of the second-level cache. */
enum { BLOCK_BYTES = 256 << 10, BLOCK_ROWS = 96, BLOCK_COLUMNS = 256 };

static int multiply(int64_t p, const packing *how, const matrix *a, const matrix *panels, const folding *fold,
                    const matrix *out) {
    ptrdiff_t depth = (a->columns * how->lane_bytes + 3) / 4, rows = round_up(a->rows, TILE_ROWS);
    /* An odd number of cache lines, so that the rows of a tile fall in different sets. */
    ptrdiff_t stride = round_up(a->columns * how->lane_bytes, 64) | 64;
    ptrdiff_t block_columns = round_up(least(BLOCK_BYTES / (4 * depth), BLOCK_COLUMNS), TILE_COLUMNS);
    ptrdiff_t spacing = least(rows, BLOCK_ROWS) * block_columns + 16;
    char *packed = allocate(how->count * rows * stride);
    int32_t *sums = allocate(fold->count * spacing * sizeof(int32_t));
    if (!packed || !sums) {
        free(packed);
        free(sums);
        return -1;
    }
    fold_term terms[MAX_PRODUCTS];
    for (ptrdiff_t t = 0; t < fold->count; t++) {
        double m = fold->products[t].modulus;
        terms[t] = (fold_term){factor_of(fold->products[t].weight, p), fold->products[t].weight, m, m ? 1 / m : 0};
    }
    pack_a(p, how, a, packed, rows, stride);

    for (ptrdiff_t left = 0; left < out->columns; left += block_columns) {
        ptrdiff_t width = least(block_columns, out->columns - left);
        for (ptrdiff_t top = 0; top < out->rows; top += BLOCK_ROWS) {
            ptrdiff_t height = least(BLOCK_ROWS, out->rows - top);
            for (ptrdiff_t t = 0; t < fold->count; t++) {
                const char *a_plane = packed + (fold->products[t].a_plane * rows + top) * stride;
                ptrdiff_t b_plane = fold->products[t].b_plane * depth * TILE_COLUMNS;
                for (ptrdiff_t i = 0; i < height; i += TILE_ROWS)
                    for (ptrdiff_t j = 0; j < width; j += TILE_COLUMNS)
                        tile_product(a_plane + i * stride, stride,
                                     (const ints *)entry(panels, (left + j) / TILE_COLUMNS, b_plane), depth,
                                     sums + t * spacing + i * block_columns + j, block_columns, how->lane_bytes);
            }
            for (ptrdiff_t i = 0; i < height; i++) {
                const int32_t *row = sums + i * block_columns;
                if (terms[0].modulus)
                    fold_row(p, fold, terms, row, spacing, entry(out, top + i, left), out->width, width, true);
                else
                    fold_row(p, fold, terms, row, spacing, entry(out, top + i, left), out->width, width, false);
            }
        }
    }
    free(packed);
    free(sums);
    return 0;
}
