/* Rows times a few columns, mod any p. */

/* Terms in one pass. IN_HALVES puts at most 256 pieces in a slot, whose quotient stays below 2^39 and gains
 * 2^-14 of error a step: below 1/8 over all slots. */
enum { TERMS_IN_HALVES = SLOTS < 4 ? 256 : 512, TERMS_IN_DOUBLES = 2048, DOT_ROWS = REGISTERS / 8, DOT_COLUMNS = 32 };

_Static_assert(2 * TERMS_IN_HALVES / SLOTS <= 256 && SLOTS <= 8, "the quotient's error must stay below 1/8");

/* One vector of a column, ready to multiply by. */
typedef struct {
    doubles low_ratio, high_ratio;
    words low, high;
} wide_column;

INLINE ptrdiff_t column_bytes(arithmetic mode) { return mode == IN_HALVES ? sizeof(wide_column) : VECTOR_BYTES; }

/* Vector v of column j of b goes to place v * b->columns + j. */
static void prepare_columns(int64_t p, const matrix *b, char *prepared, arithmetic mode) {
    const int64_t shift = shifted(1, p);
    const wide_factor times_2_32 = factor_of(shift, p);
    const wide_factor times_2_64 = factor_of(shifted(shift < 0 ? shift + p : shift, p), p);
    int64_t one_column[TERMS_IN_DOUBLES];
    const matrix row = {.data = (char *)one_column, .rows = 1, .columns = b->rows, .width = b->width};
    for (ptrdiff_t j = 0; j < b->columns; j++) {
        transpose(part_of(b, 0, b->rows, j, 1), row);
        for (ptrdiff_t k = 0; k < row.columns; k += SLOTS) {
            char *place = prepared + (k / SLOTS * b->columns + j) * column_bytes(mode);
            longs x = load_some(entry(&row, 0, k), row.width, false, row.columns - k);
            longs small = x - ((x > p / 2) & p);
            if (mode == IN_DOUBLES) {
                *(doubles *)place = to_doubles(small);
                continue;
            }
            longs low = x & 0xFFFFFFFF, high = x >> 32;
            wide_sum sum = wide_add((wide_sum){0}, low, to_doubles(low), times_2_32);
            longs raised = wide_residues(wide_add(sum, high, to_doubles(high), times_2_64), p);
            raised -= (raised > p / 2) & p;
            *(wide_column *)place = (wide_column){__builtin_convertvector(small, doubles) / (double)p,
                                                  __builtin_convertvector(raised, doubles) / (double)p,
                                                  (words)small, (words)raised};
        }
    }
}

typedef struct {
    int64_t p;
    const char *prepared;
    ptrdiff_t columns, start, count;
    const matrix *a, *out;
} dotting;

INLINE void dot_step(wide_sum sums[][5], const char *const *rows, ptrdiff_t offset, const char *columns, int breadth,
                     int width, arithmetic mode) {
    operand x[DOT_ROWS];
    UNROLL for (int r = 0; r < DOT_ROWS; r++) x[r] = load_operand(rows[r] + offset, width, mode);
    UNROLL for (int j = 0; j < breadth; j++) {
        const void *column = columns + j * column_bytes(mode);
        const wide_column *wide = column;
        UNROLL for (int r = 0; r < DOT_ROWS; r++) {
            wide_sum *sum = &sums[r][j];
            if (mode == IN_DOUBLES)
                sum->quotient = fused(x[r].real_low, *(const doubles *)column, sum->quotient);
            else
                *sum = (wide_sum){sum->wrapped + (words)x[r].low * wide->low,
                                  fused(x[r].real_low, wide->low_ratio, sum->quotient)};
            if (mode == IN_HALVES && width == 8)
                *sum = (wide_sum){sum->wrapped + (words)x[r].high * wide->high,
                                  fused(x[r].real_high, wide->high_ratio, sum->quotient)};
        }
    }
}

/* DOT_ROWS rows times `breadth` columns from `first`. The rows' ragged ends are in `tails`. */
INLINE void dot_tile(const dotting *job, const char *const *rows, const char *const *tails, ptrdiff_t top,
                     ptrdiff_t first, int breadth, int width, arithmetic mode) {
    const int64_t p = job->p;
    wide_sum sums[DOT_ROWS][5];
    UNROLL for (int r = 0; r < DOT_ROWS; r++)
        UNROLL for (int j = 0; j < breadth; j++) sums[r][j] = (wide_sum){0};
    const char *columns = job->prepared + first * column_bytes(mode);
    const ptrdiff_t ahead = DOT_ROWS * job->a->stride, step = job->columns * column_bytes(mode);
    for (ptrdiff_t k = 0; k + SLOTS <= job->count; k += SLOTS, columns += step) {
        UNROLL for (int r = 0; r < DOT_ROWS; r++)
            prefetch(rows[r], k * width + ahead);
        dot_step(sums, rows, k * width, columns, breadth, width, mode);
    }
    if (job->count % SLOTS)
        dot_step(sums, tails, 0, columns, breadth, width, mode);
    const double reciprocal = 1.0 / p;
    UNROLL for (int r = 0; r < DOT_ROWS; r++) {
        UNROLL for (int j = 0; j < breadth; j++) {
            double real = total(sums[r][j].quotient);
            uint64_t wrapped = mode == IN_HALVES ? 0 : (int64_t)real;
            if (mode == IN_HALVES)
                UNROLL for (int slot = 0; slot < SLOTS; slot++) wrapped += sums[r][j].wrapped[slot];
            int64_t quotient = (mode == IN_HALVES ? real : real * reciprocal) + ROUNDER - ROUNDER;
            int64_t x = wrapped - (uint64_t)quotient * p;
            x += (x >> 63) & p;
            if (top + r >= job->a->rows)
                continue;
            if (job->start) {
                x += read_entry(job->out, top + r, first + j) - p;
                x += (x >> 63) & p;
            }
            write_entry(job->out, top + r, first + j, x);
        }
    }
}

INLINE void dot_rows(const dotting *job, int width, arithmetic mode) {
    const int widest = mode == IN_HALVES ? 2 : 5;
    ptrdiff_t tail = job->count % SLOTS;
    char padded[DOT_ROWS][VECTOR_BYTES] = {0};
    for (ptrdiff_t top = 0; top < job->a->rows; top += DOT_ROWS) {
        const char *rows[DOT_ROWS], *tails[DOT_ROWS];
        for (int r = 0; r < DOT_ROWS; r++) {
            rows[r] = entry(job->a, least(top + r, job->a->rows - 1), job->start);
            tails[r] = memcpy(padded[r], rows[r] + (job->count - tail) * width, tail * width);
        }
        ptrdiff_t j = 0;
        for (; j + widest <= job->columns; j += widest)
            dot_tile(job, rows, tails, top, j, widest, width, mode);
        if (widest > 4 && j + 4 <= job->columns) {
            dot_tile(job, rows, tails, top, j, 4, width, mode);
            j += 4;
        }
        for (; j < job->columns; j++)
            dot_tile(job, rows, tails, top, j, 1, width, mode);
    }
}

/* out = a b, where b has at most DOT_COLUMNS columns. */
static void multiply_by_columns(int64_t p, const matrix *a, const matrix *b, const matrix *out, scratch spare) {
    const arithmetic mode = arithmetic_for(p, a->width, least(a->columns, TERMS_IN_DOUBLES));
    _Static_assert(DOT_COLUMNS * sizeof(wide_column) <= LEAST_ROOM, "a vector of each column must fit");
    const ptrdiff_t fitting = spare.room / (b->columns * column_bytes(mode)) * SLOTS;
    const ptrdiff_t terms = least(fitting, mode == IN_HALVES ? TERMS_IN_HALVES : TERMS_IN_DOUBLES);
    for (ptrdiff_t start = 0; start < a->columns; start += terms) {
        const matrix stretch = part_of(b, start, terms, 0, b->columns);
        const dotting job = {p, spare.start, b->columns, start, stretch.rows, a, out};
        prepare_columns(p, &stretch, spare.start, mode);
        if (mode == IN_HALVES && a->width == 8)
            dot_rows(&job, 8, IN_HALVES);
        else if (mode == IN_HALVES)
            dot_rows(&job, a->width & 7, IN_HALVES);
        else if (a->width == 4)
            dot_rows(&job, 4, IN_DOUBLES);
        else if (a->width == 8)
            dot_rows(&job, 8, IN_DOUBLES);
        else
            dot_rows(&job, a->width, IN_DOUBLES);
    }
}
