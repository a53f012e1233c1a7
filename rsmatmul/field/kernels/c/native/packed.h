/* The loop nest of the packed product, which carries out a plan of planes.py.
 *
 * From the outside in: a stretch of the inner dimension; as many columns of b as the scratch holds, which are
 * packed; a few rows of a, which are packed; a block of columns whose sums are folded together; the tiles.
 */
#include "fold.h"
#include "outliers.h"
#include "packing.h"

INLINE void tile_product_of(const char *a, ptrdiff_t stride, const ints *panel, ptrdiff_t depth, int32_t *out,
                            ptrdiff_t out_stride, int element_bytes, int vectors) {
    ints sums[TILE_ROWS][MOST_VECTORS];
    if (!HAS_SHORT_PRODUCTS || (HAS_BYTE_PRODUCTS && element_bytes == 1))
        microkernel(sums, 0, a, stride, panel, depth, TILE_ROWS, vectors, TILE_VECTORS, BYTES_A_FIRST);
    else
        microkernel(sums, 0, a, stride, panel, depth, TILE_ROWS, vectors, TILE_VECTORS, SHORTS);
    UNROLL for (int row = 0; row < TILE_ROWS; row++)
        UNROLL for (int v = 0; v < vectors; v++) ((ints *)(out + row * out_stride))[v] = sums[row][v];
}

static __attribute__((noinline)) void tile_product(const char *a, ptrdiff_t stride, const int32_t *panel,
                                                   ptrdiff_t depth, int32_t *out, ptrdiff_t out_stride,
                                                   int element_bytes) {
    tile_product_of(a, stride, (const ints *)panel, depth, out, out_stride, element_bytes, TILE_VECTORS);
}

/* This is for the last columns, if they fill at most half a tile. */
static __attribute__((noinline)) void half_tile_product(const char *a, ptrdiff_t stride, const int32_t *panel,
                                                        ptrdiff_t depth, int32_t *out, ptrdiff_t out_stride,
                                                        int element_bytes) {
    tile_product_of(a, stride, (const ints *)panel, depth, out, out_stride, element_bytes, TILE_VECTORS / 2);
}

/* One plane of a block of b should fill at most PLANE_BYTES of the second-level cache. */
enum { PLANE_BYTES = 256 << 10, BLOCK_ROWS = 96, BLOCK_COLUMNS = 256 };
/* With so few columns, waiting for a would take as long as its product. So a few rows are fetched during the last few. */
enum { FEW_COLUMNS = 64 };

_Static_assert(BLOCK_ROWS % TILE_ROWS == 0 && BLOCK_COLUMNS % TILE_COLUMNS == 0, "a block must be whole tiles");

/* How much is packed at one time, and where it lies in the scratch. */
typedef struct {
    ptrdiff_t terms, rows, columns, block_columns;
    ptrdiff_t stride;  /* bytes between the packed rows of a */
    ptrdiff_t spacing; /* entries between the sums of two products */
    char *packed_a;
    int32_t *sums, *panels;
} blocking;

/* For stretches of at most `longest` terms. It has no columns if the scratch is too small for that. */
static blocking blocking_for(const plan *how, const matrix *a, const matrix *b, ptrdiff_t longest, scratch spare) {
    const ptrdiff_t rows = b->columns <= FEW_COLUMNS ? 2 * TILE_ROWS : BLOCK_ROWS;
    blocking cut = {.terms = even_part(a->columns, longest, 1), .rows = even_part(a->rows, rows, TILE_ROWS)};
    const ptrdiff_t row_bytes = round_up(cut.terms * how->element_bytes, 4);
    const ptrdiff_t cached_columns = least(PLANE_BYTES / row_bytes, BLOCK_COLUMNS);
    cut.block_columns = round_up(least(cached_columns, b->columns), TILE_COLUMNS);
    cut.stride = stride_for(row_bytes);
    cut.spacing = cut.rows * cut.block_columns + CACHE_LINE / sizeof(int32_t);
    const ptrdiff_t a_bytes = how->a.count * cut.rows * cut.stride;
    const ptrdiff_t sums_bytes = how->count * cut.spacing * sizeof(int32_t);
    const ptrdiff_t panels = (spare.room - a_bytes - sums_bytes) / (how->b.count * row_bytes * TILE_COLUMNS);
    if (panels > 0) {
        cut.columns = even_part(b->columns, panels * TILE_COLUMNS, TILE_COLUMNS);
        cut.packed_a = spare.start;
        cut.sums = (int32_t *)(spare.start + a_bytes);
        cut.panels = (int32_t *)(spare.start + a_bytes + sums_bytes);
    }
    return cut;
}

/* Each run of columns packs a again, and each stretch folds again. This weighs one against the other. */
static blocking best_blocking(const plan *how, const matrix *a, const matrix *b, scratch spare) {
    blocking cut = blocking_for(how, a, b, how->depth, spare);
    while (cut.terms > 1 && cut.columns < least(b->columns, cut.terms / 8 + 1))
        cut = blocking_for(how, a, b, (cut.terms + 1) / 2, spare);
    return cut;
}

INLINE void prefetch_rows(const matrix *m, ptrdiff_t first, ptrdiff_t end) {
    for (ptrdiff_t row = first; row < least(end, m->rows); row++)
        for (ptrdiff_t at = 0; at < m->columns * m->width; at += CACHE_LINE)
            __builtin_prefetch(entry(m, row, 0) + at);
}

/* The packed rows times the packed columns, over the terms of `next`, which is the part of a to be packed next. */
static void multiply_packed(const plan *how, const blocking *cut, const folding *fold, const matrix *next,
                            const matrix *out, bool accumulate) {
    const ptrdiff_t depth = (next->columns * how->element_bytes + 3) / 4, rows = round_up(out->rows, TILE_ROWS);
    for (ptrdiff_t left = 0; left < out->columns; left += cut->block_columns) {
        const matrix block = part_of(out, 0, out->rows, left, cut->block_columns);
        const ptrdiff_t padded = round_up(block.columns, TILE_COLUMNS);
        for (ptrdiff_t t = 0; t < how->count; t++) {
            const char *a_plane = cut->packed_a + how->products[t].a_plane * rows * cut->stride;
            const int32_t *b_plane = cut->panels + how->products[t].b_plane * depth * TILE_COLUMNS;
            for (ptrdiff_t i = 0; i < block.rows; i += TILE_ROWS) {
                for (ptrdiff_t j = 0; j < block.columns; j += TILE_COLUMNS) {
                    const int32_t *panel = b_plane + (left + j) * how->b.count * depth;
                    int32_t *sums = cut->sums + t * cut->spacing + i * cut->block_columns + j;
                    if (t == 0 && out->columns <= FEW_COLUMNS) /* A CPU drops requests that come too many at once. */
                        prefetch_rows(next, i + TILE_ROWS * j / padded, i + TILE_ROWS * (j + TILE_COLUMNS) / padded);
                    (block.columns - j > TILE_COLUMNS / 2 ? tile_product : half_tile_product)(
                        a_plane + i * cut->stride, cut->stride, panel, depth, sums, cut->block_columns,
                        how->element_bytes);
                }
            }
        }
        fold_block(fold, cut->sums, cut->block_columns, cut->spacing, block, accumulate);
    }
}

static int packed_product(int64_t p, const plan plans[2], const matrix *a, const matrix *b, const matrix *out,
                          scratch spare) {
    const ptrdiff_t capacity = spare.room / 4096 * 4; /* the lists of outliers take 1/32 of the scratch */
    outliers in_a = {.at = (place *)spare.start, .capacity = capacity};
    outliers in_b = {.at = in_a.at + capacity, .capacity = capacity};
    const ptrdiff_t taken = 2 * capacity * sizeof(place);
    const scratch rest = {spare.start + taken, spare.room - taken};
    const bool are_few = find_outliers(&plans[0].a, a, &in_a) && find_outliers(&plans[0].b, b, &in_b);
    const plan *how = &plans[are_few ? 0 : 1];
    const blocking cut = best_blocking(how, a, b, rest);
    if (!cut.columns)
        return -1;
    folding fold;
    prepare_folding(&fold, p, how);
    for (ptrdiff_t start = 0; start < a->columns; start += cut.terms) {
        for (ptrdiff_t left = 0; left < b->columns; left += cut.columns) {
            const matrix columns = part_of(b, start, cut.terms, left, cut.columns);
            pack_b(p, &how->b, how->element_bytes, &columns, cut.panels);
            for (ptrdiff_t top = 0; top < a->rows; top += cut.rows) {
                const matrix rows = part_of(a, top, cut.rows, start, cut.terms);
                const matrix part = part_of(out, top, cut.rows, left, cut.columns);
                pack_a(p, &how->a, how->element_bytes, &rows, cut.packed_a, cut.stride);
                const matrix next = part_of(a, least(top + cut.rows, a->rows), cut.rows, start, cut.terms);
                multiply_packed(how, &cut, &fold, &next, &part, start > 0);
            }
        }
    }
    if (are_few)
        correct_outliers(p, how, a, &in_a, b, &in_b, out);
    return 0;
}
