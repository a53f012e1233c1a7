/* The packed product: planes, the microkernel, the loop nest, and the fold back to residues.
 *
 * A word is 32 bits: four 8-bit or two 16-bit entries that follow each other along the inner
 * dimension. A plane of a is its rows of words. A panel of b is TILE_COLUMNS columns, plane after
 * plane, each a run of rows of words. Past the edges both hold planes of zero, which are zero.
 */

/* Signed halves of a residue: x or x - p is low + 2^32 high. Both are at most 2^31 in size. */
typedef struct {
    doubles low, high;
} halves;

INLINE halves split(longs x, int64_t top, int64_t p) {
    x -= (x > top) & p;
    longs low = (longs)(((words)x + 0x80000000u) & 0xFFFFFFFFu) - 0x80000000;
    return (halves){to_doubles(low), to_doubles((x - low) >> 32)};
}

/* The weights are below 2^13, so the sum is below 2^46 and exact. Adding a half before dividing
 * puts the quotient 1/(2m) from any integer, far more than its error of 2^-6 / m. */
INLINE half_ints plane_of(halves x, const plane *how, double reciprocal) {
    doubles sum = round_down(fused(x.low, all(how->low_weight), fused(x.high, all(how->high_weight), all(how->bias))));
    doubles quotient = round_down(fused(sum, all(reciprocal), all(0.5 * reciprocal)));
    return to_half_ints(fused(quotient, all(-how->modulus), sum + how->low));
}

enum { RUN = 64 }; /* entries of a row that are split once and then used for every plane */

INLINE void pack_b(int64_t p, const packing *how, const matrix *b, const matrix *panels, int lane_bytes) {
    const int group = 4 / lane_bytes;
    const uint32_t mask = lane_bytes == 1 ? 0xFF : 0xFFFF;
    ptrdiff_t depth = (b->rows + group - 1) / group;
    double reciprocals[MAX_PRODUCTS];
    for (ptrdiff_t t = 0; t < how->count; t++)
        reciprocals[t] = 1 / how->planes[t].modulus;
    for (ptrdiff_t word = 0; word < depth; word++) {
        for (ptrdiff_t panel = 0; panel < panels->rows; panel++) {
            halves x[TILE_COLUMNS / LANES][4];
            for (int g = 0; g < group; g++) {
                for (int v = 0; v < TILE_COLUMNS / LANES; v++) {
                    ptrdiff_t row = word * group + g, column = panel * TILE_COLUMNS + v * LANES;
                    longs values = {0};
                    if (row < b->rows && column < b->columns)
                        values = load_some(entry(b, row, column), b->width, false, b->columns - column);
                    x[v][g] = split(values, how->top, p);
                }
            }
            for (ptrdiff_t t = 0; t < how->count; t++) {
                plane spec = how->planes[t];
                half_ints *to = (half_ints *)entry(panels, panel, (t * depth + word) * TILE_COLUMNS);
                for (int v = 0; v < TILE_COLUMNS / LANES; v++) {
                    half_ints packed = {0};
                    UNROLL for (int g = 0; g < group; g++)
                        packed |= (plane_of(x[v][g], &spec, reciprocals[t]) & mask) << (8 * lane_bytes * g);
                    to[v] = packed;
                }
            }
        }
    }
}

static int pack(int64_t p, const packing *how, const matrix *b, const matrix *panels) {
    if (how->lane_bytes == 1)
        pack_b(p, how, b, panels, 1);
    else
        pack_b(p, how, b, panels, 2);
    return 0;
}

/* Plane t of row i goes to packed + (t * rows + i) * stride. */
static void pack_a(int64_t p, const packing *how, const matrix *a, char *packed, ptrdiff_t rows, ptrdiff_t stride) {
    double reciprocals[MAX_PRODUCTS];
    for (ptrdiff_t t = 0; t < how->count; t++) {
        reciprocals[t] = 1 / how->planes[t].modulus;
        memset(packed + (t * rows + a->rows) * stride, 0, (rows - a->rows) * stride);
    }
    for (ptrdiff_t row = 0; row < a->rows; row++) {
        for (ptrdiff_t start = 0; start < a->columns; start += RUN) {
            halves x[RUN / LANES];
            for (int v = 0; v < RUN / LANES; v++) {
                ptrdiff_t column = start + v * LANES;
                longs values = {0};
                if (column < a->columns)
                    values = load_some(entry(a, row, column), a->width, false, a->columns - column);
                x[v] = split(values, how->top, p);
            }
            for (ptrdiff_t t = 0; t < how->count; t++) {
                plane spec = how->planes[t];
                uint32_t run[RUN];
                for (int v = 0; v < RUN / LANES; v++) {
                    half_ints values = plane_of(x[v], &spec, reciprocals[t]);
                    memcpy(run + v * LANES, &values, sizeof values);
                }
                void *to = packed + (t * rows + row) * stride + start * how->lane_bytes;
                if (how->lane_bytes == 1)
                    for (int i = 0; i < RUN; i++)
                        ((uint8_t *)to)[i] = run[i];
                else
                    for (int i = 0; i < RUN; i++)
                        ((uint16_t *)to)[i] = run[i];
            }
        }
    }
}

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
    double modulus, reciprocal;
} fold_term;

/* One row of the output from its sums, which lie `spacing` apart for the products.
 *
 * Digits: the value is the sum of weight * sum. Residues: with y = sum mod m, it is the sum of
 * y * weight, less the whole range times the nearest integer to the sum of y / m. There are at
 * most 32 terms below 2^31, so the wide quotient is below 2^36 and good to 2^-11.
 */
INLINE void fold_row(int64_t p, const folding *fold, const fold_term *terms, const int32_t *sums, ptrdiff_t spacing,
                     char *out, int width, ptrdiff_t count, bool residues) {
    wide_factor range = factor_of(-fold->residue_range, p);
    for (ptrdiff_t i = 0; i < count; i += LANES) {
        wide_sum sum = {0};
        doubles laps = {0};
        for (ptrdiff_t t = 0; t < fold->count; t++) {
            doubles y = load_sums(sums + t * spacing + i);
            if (residues) {
                y = shrink(y, terms[t].modulus, terms[t].reciprocal);
                laps = fused(y, all(terms[t].reciprocal), laps);
            }
            sum = wide_add(sum, nearest_longs(y), y, terms[t].weight);
        }
        if (residues) {
            longs whole_laps = nearest_longs(laps);
            sum = wide_add(sum, whole_laps, to_doubles(whole_laps), range);
        }
        longs x = wide_residues(sum, p);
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
    ptrdiff_t stride = (round_up(a->columns, RUN) * how->lane_bytes) | 64;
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
        terms[t] = (fold_term){factor_of(fold->products[t].weight, p), m, m ? 1 / m : 0};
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
