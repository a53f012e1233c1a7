/* Rows of 16-bit residues times a few columns, mod p < 2^16: for a check, and for a matrix times a vector.
 *
 * As in short_combine.h, an entry of a row is its two bytes, and an entry w of a column is the pair (w, 256 w) mod p.
 * A slot gains one term of at most 255 p in each step, and the slots of a sum are added up only at the end.
 */

enum { SHORT_DOT_COLUMNS = 6, SHORT_DOT_ROWS = 2, SHORT_DOT_BATCH = 32, SHORT_TERMS = SHORT_INPUTS * INT_SLOTS };

/* Vector v of column j is at [v][j]. Zeros fill the last vector. */
typedef ints short_columns[SHORT_INPUTS][SHORT_DOT_COLUMNS];

_Static_assert(SHORT_DOT_BATCH % SLOTS == 0 && SHORT_DOT_BATCH % SHORT_DOT_ROWS == 0, "a batch must have whole steps");
_Static_assert(sizeof(short_columns) <= LEAST_ROOM, "the columns must fit");

static void prepare_short_columns(int32_t p, matrix b, short_columns columns) {
    const float reciprocal = 1.0f / p;
    for (ptrdiff_t j = 0; j < b.columns; j++) {
        int32_t column[SHORT_TERMS + INT_SLOTS];
        read_residues(entry(&b, 0, j), b.width, b.stride, b.rows, column);
        for (ptrdiff_t k = 0; k < b.rows; k += INT_SLOTS)
            columns[k / INT_SLOTS][j] = short_weights(*(ints *)(column + k), p, reciprocal);
    }
}

/* The sum of a vector's slots is below 2^19 p, so it is exact in a double, and `shrink` can take it. */
INLINE double total_of_slots(ints sums) {
    const int32_t *slots = (const int32_t *)&sums;
    return total(load_sums(slots) + load_sums(slots + SLOTS));
}

/* Row i of a times column j goes to totals[i * count + j]. */
INLINE void sum_short_dots(matrix a, short_columns columns, int count, double *totals) {
    const ptrdiff_t whole = a.columns / INT_SLOTS, tail = a.columns % INT_SLOTS, ahead = SHORT_DOT_ROWS * a.stride;
    for (ptrdiff_t top = 0; top < a.rows; top += SHORT_DOT_ROWS) {
        const char *rows[SHORT_DOT_ROWS];
        ints sums[SHORT_DOT_ROWS][SHORT_DOT_COLUMNS] = {0};
        UNROLL for (int r = 0; r < SHORT_DOT_ROWS; r++) rows[r] = entry(&a, least(top + r, a.rows - 1), 0);
        for (ptrdiff_t v = 0; v < whole; v++) {
            UNROLL for (int r = 0; r < SHORT_DOT_ROWS; r++) {
                prefetch(rows[r], 2 * v * INT_SLOTS + ahead);
                const ints x = load_byte_pairs(rows[r] + 2 * v * INT_SLOTS);
                UNROLL for (int j = 0; j < count; j++) sums[r][j] = dot_accumulate(sums[r][j], x, columns[v][j], 2);
            }
        }
        ints kept[SHORT_DOT_ROWS][SHORT_DOT_COLUMNS];
        UNROLL for (int r = 0; r < SHORT_DOT_ROWS; r++)
            UNROLL for (int j = 0; j < count; j++) kept[r][j] = sums[r][j];
        for (int r = 0; r < SHORT_DOT_ROWS; r++) {
            if (tail) {
                char padded[2 * INT_SLOTS] = {0};
                const ints x = load_byte_pairs(memcpy(padded, rows[r] + 2 * whole * INT_SLOTS, 2 * tail));
                UNROLL for (int j = 0; j < count; j++) kept[r][j] = dot_accumulate(kept[r][j], x, columns[whole][j], 2);
            }
            UNROLL for (int j = 0; j < count; j++) totals[(top + r) * count + j] = total_of_slots(kept[r][j]);
        }
    }
}

/* A batch of rows is reduced at once, since reducing each short row by itself would take longer than multiplying it. */
INLINE void short_dots(int32_t p, matrix a, short_columns columns, int count, matrix out, bool accumulate) {
    double totals[SHORT_DOT_BATCH * SHORT_DOT_COLUMNS] = {0};
    int64_t residues[SHORT_DOT_BATCH * SHORT_DOT_COLUMNS];
    const double reciprocal = 1.0 / p;
    for (ptrdiff_t top = 0; top < a.rows; top += SHORT_DOT_BATCH) {
        const matrix batch = part_of(&a, top, SHORT_DOT_BATCH, 0, a.columns);
        sum_short_dots(batch, columns, count, totals);
        for (ptrdiff_t i = 0; accumulate && i < batch.rows; i++)
            UNROLL for (int j = 0; j < count; j++) totals[i * count + j] += read_entry(&out, top + i, j);
        for (ptrdiff_t k = 0; k < batch.rows * count; k += SLOTS)
            *(longs *)(residues + k) = lift(nearest_longs(shrink(*(doubles *)(totals + k), p, reciprocal)), p);
        for (ptrdiff_t i = 0; i < batch.rows; i++)
            UNROLL for (int j = 0; j < count; j++) write_entry(&out, top + i, j, residues[i * count + j]);
    }
}

/* Whether these loops can take a, and whether they have enough rows to repay preparing the columns. */
INLINE bool suits_short_dots(int64_t p, const matrix *a) { return suits_shorts(p, a) && a->rows >= 4; }

static void multiply_by_short_columns(int32_t p, const matrix *a, const matrix *b, const matrix *out, void *room) {
    for (ptrdiff_t start = 0; start < a->columns; start += SHORT_TERMS) {
        const matrix stretch = part_of(a, 0, a->rows, start, SHORT_TERMS);
        for (ptrdiff_t left = 0; left < b->columns;) {
            const ptrdiff_t rest = b->columns - left, count = rest < 5 ? 1 : least(rest, SHORT_DOT_COLUMNS);
            const matrix part = part_of(out, 0, out->rows, left, count);
            prepare_short_columns(p, part_of(b, start, SHORT_TERMS, left, count), room);
            if (count == 1)
                short_dots(p, stretch, room, 1, part, start > 0);
            else if (count == 5) /* a check has five or six rounds */
                short_dots(p, stretch, room, 5, part, start > 0);
            else
                short_dots(p, stretch, room, SHORT_DOT_COLUMNS, part, start > 0);
            left += count;
        }
    }
}
