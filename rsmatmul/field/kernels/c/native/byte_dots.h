/* Long rows of bytes times a column or two, which would leave a panel nearly empty. */

enum { BYTE_DOT_ROWS = 4, BYTE_DOT_COLUMNS = 3, BYTE_DOT_TERMS = 1 << 14 }; /* so a sum is below 2^30 */

_Static_assert(BYTE_DOT_COLUMNS * BYTE_DOT_TERMS <= LEAST_ROOM, "the columns must fit");

/* One column of b as a row of second factors, padded with zeros to whole vectors. */
static void pack_column(matrix b, int32_t p, char *packed) {
    if (b.stride == 1) {
        memcpy(packed, b.data, b.rows);
    } else {
        for (ptrdiff_t k = 0; k < b.rows; k++)
            packed[k] = b.data[k * b.stride];
    }
    pack_rows((matrix){.data = packed, .rows = 1, .columns = b.rows, .width = 1}, p, packed, 0);
}

/* At most BYTE_DOT_ROWS rows of a times a packed column. */
static void byte_dots(int32_t p, matrix a, const char *column, matrix out, bool accumulate) {
    const char *rows[BYTE_DOT_ROWS];
    UNROLL for (int r = 0; r < BYTE_DOT_ROWS; r++) rows[r] = entry(&a, least(r, a.rows - 1), 0);
    ints sums[BYTE_DOT_ROWS] = {0};
    for (ptrdiff_t k = 0; k < a.columns; k += VECTOR_BYTES) {
        const ints factors = *(const ints *)(column + k);
        UNROLL for (int r = 0; r < BYTE_DOT_ROWS; r++) {
            prefetch(rows[r], k + BYTE_DOT_ROWS * a.stride);
            sums[r] = dot_accumulate(sums[r], (ints)load_some_bytes(rows[r] + k, a.columns - k), factors, 1);
        }
    }
    int32_t slots[BYTE_DOT_ROWS][INT_SLOTS];
    UNROLL for (int r = 0; r < BYTE_DOT_ROWS; r++) *(ints *)slots[r] = sums[r];
    for (int r = 0; r < a.rows; r++) {
        int32_t sum = accumulate ? read_entry(&out, r, 0) : 0;
        for (int slot = 0; slot < INT_SLOTS; slot++)
            sum += slots[r][slot];
        sum %= p;
        write_entry(&out, r, 0, sum < 0 ? sum + p : sum);
    }
}

static void multiply_by_byte_columns(int32_t p, const matrix *a, const matrix *b, const matrix *out, char *columns) {
    for (ptrdiff_t start = 0; start < a->columns; start += BYTE_DOT_TERMS) {
        for (ptrdiff_t j = 0; j < b->columns; j++)
            pack_column(part_of(b, start, BYTE_DOT_TERMS, j, 1), p, columns + j * BYTE_DOT_TERMS);
        for (ptrdiff_t top = 0; top < a->rows; top += BYTE_DOT_ROWS) {
            const matrix rows = part_of(a, top, BYTE_DOT_ROWS, start, BYTE_DOT_TERMS);
            for (ptrdiff_t j = 0; j < b->columns; j++)
                byte_dots(p, rows, columns + j * BYTE_DOT_TERMS, part_of(out, top, BYTE_DOT_ROWS, j, 1), start > 0);
        }
    }
}
