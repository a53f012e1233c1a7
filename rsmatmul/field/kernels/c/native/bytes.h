/* Products and combinations of byte residues, which the 8-bit dot product takes as they are.
 *
 * They need no planes. Packing only interleaves the rows of b and makes a signed, and the sums are folded straight
 * from the registers. That is cheap enough for thin and small shapes too.
 */
#include "../modular.h"
#include "byte_residues.h"
#include "microkernel.h"

/* A panel is as wide as one vector of bytes, which is four vectors of sums. A last one may be half or a quarter. */
enum { PANEL_COLUMNS = VECTOR_BYTES, TALLEST = HAS_BYTE_PRODUCTS ? TILE_ROWS : 2 };

/* The packed block of b should stay in the second-level cache. */
enum { BLOCK_BYTES = 512 << 10, MOST_TERMS = 2048 };

_Static_assert(MOST_VECTORS == 4, "a vector of bytes folds from four of sums");
_Static_assert((int)MOST_TERMS <= LONG_SUM && (int)MAX_BYTE_INPUTS <= LONG_SUM, "the fold must take every sum");
_Static_assert(BLOCK_BYTES + TALLEST * (MOST_TERMS + CACHE_LINE) <= SCRATCH_BYTES, "both operands must fit");

INLINE int vectors_for(ptrdiff_t columns) { return columns > 2 * INT_SLOTS ? 4 : columns > INT_SLOTS ? 2 : 1; }

/* ---- Packing ---- */

/* Panel after panel. Past the last row, a word repeats that row; a is zero there. */
static void pack_panels(matrix b, ints *panels) {
    const ptrdiff_t depth = (b.rows + 3) / 4;
    const ptrdiff_t ahead = b.stride * (b.columns > 256 ? 8 : 32);
    for (ptrdiff_t word = 0; word < depth; word++) {
        const char *from[4];
        UNROLL for (int i = 0; i < 4; i++) from[i] = b.data + least(4 * word + i, b.rows - 1) * b.stride;
        ints *panel = panels;
        for (ptrdiff_t left = 0; left < b.columns; left += PANEL_COLUMNS, panel += 4 * depth) {
            bytes rows[4];
            UNROLL for (int i = 0; i < 4; i++) {
                prefetch(from[i], left + ahead);
                rows[i] = load_some_bytes(from[i] + left, b.columns - left);
            }
            ints columns[4];
            interleave(rows, columns);
            const int vectors = vectors_for(b.columns - left);
            UNROLL for (int v = 0; v < 4; v++)
                if (v < vectors)
                    panel[word * vectors + v] = columns[v];
        }
    }
}

/* The rows of a, signed, and padded with zeros to whole vectors. */
INLINE void pack_rows(matrix a, int32_t p, char *packed, ptrdiff_t stride) {
    for (ptrdiff_t row = 0; row < a.rows; row++) {
        const char *from = a.data + row * a.stride;
        for (ptrdiff_t k = 0; k < a.columns; k += VECTOR_BYTES) {
            prefetch(from, k + 2 * TALLEST * a.stride);
            *(bytes *)(packed + row * stride + k) = to_signed(load_some_bytes(from + k, a.columns - k), p);
        }
    }
}

/* ---- The product ---- */

/* What the tiles of one packed block share. */
typedef struct {
    byte_modulus modulus;
    const ints *panels;
    char *packed_rows;
    ptrdiff_t stride, depth;
    bool accumulate;
} packed_block;

INLINE void tile(const packed_block *block, const matrix *out, ptrdiff_t left, int rows, int vectors) {
    ints sums[TALLEST][MOST_VECTORS];
    const ints *panel = block->panels + left / INT_SLOTS * block->depth;
    microkernel(sums, block->packed_rows, block->stride, panel, block->depth, rows, vectors, UNSIGNED_BYTES_IN_B);
    bytes residues[TALLEST];
    UNROLL for (int row = 0; row < rows; row++) residues[row] = fold_to_bytes(sums[row], vectors, block->modulus, true);
    UNROLL for (int row = 0; row < rows; row++)
        put_residues(entry(out, row, left), out->width, residues[row], out->columns - left, block->modulus.p,
                     block->accumulate);
}

/* So many rows of a, from `top`, times the whole block. */
INLINE void multiply_rows(const packed_block *block, const matrix *a, const matrix *out, ptrdiff_t top, int rows) {
    pack_rows(part_of(a, top, rows, 0, a->columns), block->modulus.p, block->packed_rows, block->stride);
    const matrix part = part_of(out, top, rows, 0, out->columns);
    for (ptrdiff_t left = 0; left < part.columns; left += PANEL_COLUMNS) {
        const int vectors = vectors_for(part.columns - left);
        if (vectors == 4)
            tile(block, &part, left, rows, 4);
        else if (vectors == 2)
            tile(block, &part, left, rows, 2);
        else
            tile(block, &part, left, rows, 1);
    }
}

static void multiply_block(packed_block block, matrix a, matrix out) {
    ptrdiff_t top = 0;
    for (; top + TALLEST <= a.rows; top += TALLEST)
        multiply_rows(&block, &a, &out, top, TALLEST);
    for (; TALLEST > 3 && top + 3 <= a.rows; top += 3)
        multiply_rows(&block, &a, &out, top, least(3, TALLEST));
    for (; top < a.rows; top++)
        multiply_rows(&block, &a, &out, top, 1);
}

static void multiply_by_panels(byte_modulus modulus, const matrix *a, const matrix *b, const matrix *out,
                               char *scratch) {
    /* With few rows, reading b takes most of the time: so read long runs of it, and few enough to stay cached. */
    const bool is_flat = a->rows <= 32;
    const ptrdiff_t terms = even_part(a->columns, is_flat ? 256 : MOST_TERMS, VECTOR_BYTES);
    const ptrdiff_t panels = (is_flat ? BLOCK_BYTES / 2 : BLOCK_BYTES) / (terms * PANEL_COLUMNS);
    const ptrdiff_t columns = even_part(b->columns, panels * PANEL_COLUMNS, PANEL_COLUMNS);
    packed_block block = {.modulus = modulus,
                          .panels = (const ints *)scratch,
                          .packed_rows = scratch + BLOCK_BYTES,
                          .stride = stride_for(terms)};
    for (ptrdiff_t start = 0; start < a->columns; start += terms) {
        const matrix stretch = part_of(a, 0, a->rows, start, terms);
        block.depth = (stretch.columns + 3) / 4;
        block.accumulate = start > 0;
        for (ptrdiff_t left = 0; left < b->columns; left += columns) {
            pack_panels(part_of(b, start, terms, left, columns), (ints *)scratch);
            multiply_block(block, stretch, part_of(out, 0, out->rows, left, columns));
        }
    }
}

/* ---- Long rows times a column or two, which would leave a panel nearly empty ---- */

enum { DOT_ROWS = 4, DOT_COLUMNS = 3, DOT_TERMS = 1 << 16 }; /* so a sum is below 2^31 */

_Static_assert(DOT_COLUMNS * DOT_TERMS <= SCRATCH_BYTES, "the columns must fit");

/* One column of b as a row, signed, and padded with zeros to whole vectors. */
static void pack_column(matrix b, int32_t p, char *packed) {
    if (b.stride == 1) {
        memcpy(packed, b.data, b.rows);
    } else {
        for (ptrdiff_t k = 0; k < b.rows; k++)
            packed[k] = b.data[k * b.stride];
    }
    pack_rows((matrix){.data = packed, .rows = 1, .columns = b.rows, .width = 1}, p, packed, 0);
}

/* At most DOT_ROWS rows of a times a packed column. */
static void dot_rows(int32_t p, matrix a, const char *column, matrix out, bool accumulate) {
    const char *rows[DOT_ROWS];
    UNROLL for (int r = 0; r < DOT_ROWS; r++) rows[r] = entry(&a, least(r, a.rows - 1), 0);
    ints sums[DOT_ROWS] = {0};
    for (ptrdiff_t k = 0; k < a.columns; k += VECTOR_BYTES) {
        const ints factors = *(const ints *)(column + k);
        UNROLL for (int r = 0; r < DOT_ROWS; r++) {
            prefetch(rows[r], k + DOT_ROWS * a.stride);
            sums[r] = dot_accumulate(sums[r], (ints)load_some_bytes(rows[r] + k, a.columns - k), factors, 1);
        }
    }
    int32_t slots[DOT_ROWS][INT_SLOTS];
    UNROLL for (int r = 0; r < DOT_ROWS; r++) *(ints *)slots[r] = sums[r];
    for (int r = 0; r < a.rows; r++) {
        int32_t sum = accumulate ? read_entry(&out, r, 0) : 0;
        for (int slot = 0; slot < INT_SLOTS; slot++)
            sum += slots[r][slot];
        sum %= p;
        write_entry(&out, r, 0, sum < 0 ? sum + p : sum);
    }
}

static void multiply_by_columns(int32_t p, const matrix *a, const matrix *b, const matrix *out, char *scratch) {
    for (ptrdiff_t start = 0; start < a->columns; start += DOT_TERMS) {
        for (ptrdiff_t j = 0; j < b->columns; j++)
            pack_column(part_of(b, start, DOT_TERMS, j, 1), p, scratch + j * DOT_TERMS);
        for (ptrdiff_t top = 0; top < a->rows; top += DOT_ROWS) {
            const matrix rows = part_of(a, top, DOT_ROWS, start, DOT_TERMS);
            for (ptrdiff_t j = 0; j < b->columns; j++)
                dot_rows(p, rows, scratch + j * DOT_TERMS, part_of(out, top, DOT_ROWS, j, 1), start > 0);
        }
    }
}

int IN_THIS_SET(byte_product)(int64_t p, const matrix *a, const matrix *b, const matrix *out, char *scratch) {
    if (b->columns <= DOT_COLUMNS && a->columns >= 128 * b->columns)
        multiply_by_columns(p, a, b, out, scratch);
    else
        multiply_by_panels(byte_modulus_of(p), a, b, out, scratch);
    return 0;
}

/* ---- Linear combinations of blocks: each strip of the inputs is one panel, and the weights are a ---- */

enum { MOST_OUTPUTS = 64 }; /* in one pass */

_Static_assert(MOST_OUTPUTS * MAX_BYTE_INPUTS <= SCRATCH_BYTES, "the weights must fit");

/* The inputs fill `depth` words. Past the last input, a word repeats it; the weights are zero there. */
INLINE void combine_row(byte_modulus modulus, const char *weights, blocks ins, blocks outs, ptrdiff_t row,
                        ptrdiff_t depth, bool is_long) {
    const char *from[MAX_BYTE_INPUTS];
    char *to[MOST_OUTPUTS];
    for (ptrdiff_t i = 0; i < 4 * depth; i++)
        from[i] = entry(&ins.at[least(i, ins.count - 1)], row, 0);
    for (ptrdiff_t j = 0; j < outs.count; j++)
        to[j] = entry(&outs.at[j], row, 0);
    const ptrdiff_t columns = ins.at->columns;
    const int out_width = outs.at->width;
    for (ptrdiff_t left = 0; left < columns; left += PANEL_COLUMNS) {
        ints panel[MAX_BYTE_INPUTS];
        for (ptrdiff_t word = 0; word < depth; word++) {
            bytes rows[4];
            UNROLL for (int i = 0; i < 4; i++) {
                prefetch(from[4 * word + i], left + 1024);
                rows[i] = load_some_bytes(from[4 * word + i] + left, columns - left);
            }
            interleave(rows, panel + 4 * word);
        }
        for (ptrdiff_t j = 0; j < outs.count; j++) {
            ints sums[1][MOST_VECTORS];
            microkernel(sums, weights + j * 4 * depth, 0, panel, depth, 1, 4, UNSIGNED_BYTES_IN_B);
            const bytes residues = fold_to_bytes(sums[0], 4, modulus, is_long);
            put_residues(to[j] + left * out_width, out_width, residues, columns - left, modulus.p, false);
        }
    }
}

int IN_THIS_SET(byte_combine)(int64_t p, const matrix *weights, blocks ins, blocks outs, char *scratch) {
    const byte_modulus modulus = byte_modulus_of(p);
    const ptrdiff_t depth = (ins.count + 3) / 4;
    for (ptrdiff_t first = 0; first < outs.count; first += MOST_OUTPUTS) {
        const blocks some = {outs.at + first, least(MOST_OUTPUTS, outs.count - first)};
        for (ptrdiff_t j = 0; j < some.count; j++) {
            for (ptrdiff_t i = 0; i < 4 * depth; i++) {
                const int64_t weight = i < ins.count ? read_entry(weights, first + j, i) : 0;
                ((int8_t *)scratch)[j * 4 * depth + i] = weight < 128 ? weight : weight - p;
            }
        }
        for (ptrdiff_t row = 0; row < ins.at->rows; row++) {
            if (depth == 1)
                combine_row(modulus, scratch, ins, some, row, 1, false);
            else
                combine_row(modulus, scratch, ins, some, row, depth, ins.count > SHORT_SUM);
        }
    }
    return 0;
}
