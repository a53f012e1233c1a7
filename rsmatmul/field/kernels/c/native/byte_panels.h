/* The byte product for all shapes but the thinnest: the packing of b, and the loop nest round the microkernel. */

/* The packed block of b should stay in the second-level cache. */
enum { BLOCK_BYTES = 512 << 10, MOST_TERMS = 2048, ROWS_BYTES = TALLEST * (MOST_TERMS + CACHE_LINE) };

_Static_assert((int)MOST_TERMS <= LONG_SUM, "the fold must take every sum");
_Static_assert(ROWS_BYTES + MOST_TERMS / 4 * PANEL_COLUMNS <= LEAST_ROOM, "both operands must fit");

INLINE int vectors_for(ptrdiff_t columns) { return columns > 2 * INT_SLOTS ? 4 : columns > INT_SLOTS ? 2 : 1; }

/* The registers may not hold the sums of a whole panel. So it is stored and multiplied in slices of so many vectors. */
INLINE int slice_of(int vectors) { return HAS_BYTE_PRODUCTS ? least(vectors, TILE_VECTORS) : vectors; }

_Static_assert(2 * TILE_VECTORS >= MOST_VECTORS, "two slices must cover a panel");

/* Panel after panel. Past the last row, a word repeats that row; a is zero there. */
static void pack_panels(matrix b, ints *panels) {
    const ptrdiff_t depth = (b.rows + 3) / 4;
    const ptrdiff_t ahead = b.stride * (b.columns > 256 ? 8 : 32);
    for (ptrdiff_t word = 0; word < depth; word++) {
        /* Columns past the edge are never stored. So a load may run on into the rows below, which is faster. */
        const ptrdiff_t below = (b.rows - 1 - (4 * word + 3)) * b.stride;
        const ptrdiff_t readable = b.columns + (b.stride > 0 && below > 0 ? below : 0);
        const char *from[4];
        UNROLL for (int i = 0; i < 4; i++) from[i] = b.data + least(4 * word + i, b.rows - 1) * b.stride;
        ints *panel = panels;
        for (ptrdiff_t left = 0; left < b.columns; left += PANEL_COLUMNS, panel += 4 * depth) {
            bytes rows[4];
            UNROLL for (int i = 0; i < 4; i++) {
                prefetch(from[i], left + ahead);
                rows[i] = load_some_bytes(from[i] + left, readable - left);
            }
            ints columns[4];
            interleave(rows, columns);
            const int vectors = vectors_for(b.columns - left), slice = slice_of(vectors);
            UNROLL for (int v = 0; v < 4; v++) {
                const int first = v / slice_of(MOST_VECTORS) * slice_of(MOST_VECTORS);
                if (v < vectors)
                    panel[first * depth + word * slice + v - first] = columns[v];
            }
        }
    }
}

/* What the tiles of one packed block share. */
typedef struct {
    byte_modulus modulus;
    const ints *panels;
    char *packed_rows;
    ptrdiff_t stride, depth;
    bool accumulate;
} packed_block;

INLINE void tile(const packed_block *block, const matrix *out, ptrdiff_t left, int rows, int vectors) {
    if (block->depth >= 64) /* then there is time to fetch the output meanwhile */
        for (int row = 0; row < rows; row++)
            for (int line = 0; line < out->width * vectors * INT_SLOTS; line += CACHE_LINE)
                prefetch(entry(out, row, left), line);
    ints sums[TALLEST][MOST_VECTORS];
    const ints *panel = block->panels + left / INT_SLOTS * block->depth;
    const int slice = slice_of(vectors);
    microkernel(sums, 0, block->packed_rows, block->stride, panel, block->depth, rows, slice, slice,
                BYTES_B_FIRST);
    if (slice < vectors)
        microkernel(sums, slice, block->packed_rows, block->stride, panel + slice * block->depth, block->depth, rows,
                    slice, slice, BYTES_B_FIRST);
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
                               scratch spare) {
    const ptrdiff_t block_bytes = least(BLOCK_BYTES, spare.room - ROWS_BYTES);
    /* With few rows, much of the time goes to reading b, which is faster in longer runs of fewer rows. */
    const bool is_shallow = a->rows <= 64 || block_bytes < MOST_TERMS * PANEL_COLUMNS;
    const ptrdiff_t terms = even_part(a->columns, is_shallow ? MOST_TERMS / 4 : MOST_TERMS, VECTOR_BYTES);
    const ptrdiff_t panels = block_bytes / (terms * PANEL_COLUMNS);
    const ptrdiff_t columns = even_part(b->columns, panels * PANEL_COLUMNS, PANEL_COLUMNS);
    ints *packed = (ints *)(spare.start + ROWS_BYTES);
    packed_block block = {.modulus = modulus, .panels = packed, .packed_rows = spare.start};
    block.stride = stride_for(terms);
    for (ptrdiff_t start = 0; start < a->columns; start += terms) {
        const matrix stretch = part_of(a, 0, a->rows, start, terms);
        block.depth = (stretch.columns + 3) / 4;
        block.accumulate = start > 0;
        for (ptrdiff_t left = 0; left < b->columns; left += columns) {
            pack_panels(part_of(b, start, terms, left, columns), packed);
            multiply_block(block, stretch, part_of(out, 0, out->rows, left, columns));
        }
    }
}
