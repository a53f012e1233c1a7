/* Thin products: encoding, interpolation, verification and matrix times vector.
 *
 * One operand is small, and the other is read once, straight from memory, without packing. The
 * small one is centred, so a term is below p/2 times the largest entry of the large one.
 */

typedef enum {
    IN_FLOATS,  /* bytes: a term is below 2^15, so 256 of them are below 2^23 */
    IN_DOUBLES, /* while the sums stay below 2^52 */
    IN_HALVES,  /* wide sums of 32-bit pieces: a term adds below 2^31 to the quotient */
} arithmetic;

static arithmetic arithmetic_for(int64_t p, int in_width, int out_width, ptrdiff_t terms) {
    if (p <= 256 && in_width == 1 && out_width == 1)
        return IN_FLOATS;
    double largest = in_width < 8 ? least(p, (int64_t)1 << 8 * in_width) : p;
    return terms * largest * (p / 2) + p < 0x1p51 ? IN_DOUBLES : IN_HALVES;
}

/* Entries of the large operand, and sums of them. Each arithmetic uses its own members. */
typedef struct {
    floats narrow;
    longs low, high;
    doubles real_low, real_high;
} operand;

typedef struct {
    floats narrow;
    wide_sum wide; /* IN_DOUBLES keeps its sum in the quotient */
} running_sum;

INLINE int lanes_of(arithmetic mode) { return mode == IN_FLOATS ? INT_SLOTS : SLOTS; }

INLINE operand load_operand(const char *at, int width, arithmetic mode) {
    operand x = {0};
    if (mode == IN_FLOATS) {
        x.narrow = load_bytes(at);
        return x;
    }
    x.low = load_longs(at, width, false);
    if (mode == IN_HALVES && width == 8) {
        x.high = (longs)((words)x.low >> 32);
        x.low &= 0xFFFFFFFF;
        x.real_high = to_doubles(x.high);
    }
    x.real_low = to_doubles(x.low);
    return x;
}

/* ---- Linear combinations of blocks ---- */

/* Inputs and outputs in one pass. IN_HALVES has 64 terms, so its quotient is good to 2^-10. */
enum { INPUTS = 32, OUTPUTS = 24, STRIP_VECTORS = REGISTERS / 8, STRIP_BYTES = STRIP_VECTORS * VECTOR_BYTES };

typedef struct {
    float narrow;
    double real;
    wide_factor low, high;
} weight;

static weight weight_of(int64_t value, int64_t p, arithmetic mode) {
    weight w = {.narrow = centred(value, p), .real = centred(value, p)};
    if (mode == IN_HALVES) {
        w.low = factor_of(centred(value, p), p);
        w.high = factor_of(shifted(value, p), p);
    }
    return w;
}

typedef struct {
    int64_t p;
    int inputs, outputs, out_width;
    bool accumulate;
    weight weights[OUTPUTS][INPUTS];
} mixing;

/* `height` outputs from `first`, for one strip of columns. */
INLINE void mix_strip(const mixing *job, char *const *ins, char *const *outs, ptrdiff_t column, int first,
                      int height, int width, arithmetic mode) {
    const int lanes = lanes_of(mode);
    running_sum sums[6][STRIP_VECTORS];
    UNROLL for (int j = 0; j < height; j++)
        UNROLL for (int v = 0; v < STRIP_VECTORS; v++) sums[j][v] = (running_sum){0};
    for (int i = 0; i < job->inputs; i++) {
        const char *from = ins[i] + column * width;
        UNROLL for (int line = 0; line < STRIP_VECTORS * lanes * width; line += 64)
            __builtin_prefetch((const char *)((uintptr_t)from + 512 + line));
        operand x[STRIP_VECTORS];
        UNROLL for (int v = 0; v < STRIP_VECTORS; v++) x[v] = load_operand(from + v * lanes * width, width, mode);
        UNROLL for (int j = 0; j < height; j++) {
            const weight *w = &job->weights[first + j][i];
            UNROLL for (int v = 0; v < STRIP_VECTORS; v++) {
                running_sum *sum = &sums[j][v];
                if (mode == IN_FLOATS)
                    sum->narrow = fused_floats(x[v].narrow, w->narrow - (floats){0}, sum->narrow);
                else if (mode == IN_DOUBLES)
                    sum->wide.quotient = fused(x[v].real_low, all(w->real), sum->wide.quotient);
                else
                    sum->wide = wide_add(sum->wide, x[v].low, x[v].real_low, w->low);
                if (mode == IN_HALVES && width == 8)
                    sum->wide = wide_add(sum->wide, x[v].high, x[v].real_high, w->high);
            }
        }
    }
    const int64_t p = job->p;
    const double reciprocal = 1.0 / p;
    const int out_width = mode == IN_FLOATS ? 1 : job->out_width;
    const bool accumulate = job->accumulate;
    UNROLL for (int j = 0; j < height; j++) {
        UNROLL for (int v = 0; v < STRIP_VECTORS; v++) {
            char *to = outs[first + j] + (column + v * lanes) * out_width;
            if (mode == IN_FLOATS) { /* 32 terms are below 2^20 */
                floats sum = accumulate ? sums[j][v].narrow + load_bytes(to) : sums[j][v].narrow;
                store_bytes(to, float_residues(sum, p, reciprocal));
                continue;
            }
            longs x = mode == IN_DOUBLES ? lift(nearest_longs(shrink(sums[j][v].wide.quotient, p, reciprocal)), p)
                                         : wide_residues(sums[j][v].wide, p);
            store_longs(to, out_width, accumulate ? add_residues(x, load_longs(to, out_width, false), p) : x);
        }
    }
}

INLINE void mix_strips(const mixing *job, char *const *ins, char *const *outs, ptrdiff_t count, int width,
                       arithmetic mode) {
    const int tallest = mode == IN_HALVES ? 2 : 5; /* as many sums as the registers hold */
    for (ptrdiff_t column = 0; column < count; column += STRIP_VECTORS * lanes_of(mode)) {
        int j = 0;
        for (; j + tallest <= job->outputs; j += tallest)
            mix_strip(job, ins, outs, column, j, tallest, width, mode);
        if (tallest > 4 && j + 4 <= job->outputs) {
            mix_strip(job, ins, outs, column, j, 4, width, mode);
            j += 4;
        }
        for (; j < job->outputs; j++)
            mix_strip(job, ins, outs, column, j, 1, width, mode);
    }
}

/* `count` is a whole number of strips. */
static void mix(const mixing *job, char *const *ins, char *const *outs, ptrdiff_t count, int width, arithmetic mode) {
    if (mode == IN_FLOATS)
        mix_strips(job, ins, outs, count, 1, IN_FLOATS);
    else if (mode == IN_HALVES && width == 8)
        mix_strips(job, ins, outs, count, 8, IN_HALVES);
    else if (mode == IN_HALVES)
        mix_strips(job, ins, outs, count, width & 7, IN_HALVES);
    else if (width == 4)
        mix_strips(job, ins, outs, count, 4, IN_DOUBLES);
    else if (width == 2)
        mix_strips(job, ins, outs, count, 2, IN_DOUBLES);
    else
        mix_strips(job, ins, outs, count, width, IN_DOUBLES);
}

static void mix_row(const mixing *job, const matrix *ins, const matrix *outs, ptrdiff_t row, arithmetic mode) {
    char *from[INPUTS], *to[OUTPUTS];
    ptrdiff_t tail = ins->columns % (STRIP_VECTORS * lanes_of(mode)), whole = ins->columns - tail;
    for (int i = 0; i < job->inputs; i++)
        from[i] = entry(&ins[i], row, 0);
    for (int j = 0; j < job->outputs; j++)
        to[j] = entry(&outs[j], row, 0);
    mix(job, from, to, whole, ins->width, mode);
    if (!tail)
        return;
    /* The ragged end goes through full strips on the stack. */
    char in_tails[INPUTS][STRIP_BYTES], out_tails[OUTPUTS][STRIP_BYTES];
    for (int i = 0; i < job->inputs; i++) {
        from[i] = memset(in_tails[i], 0, STRIP_BYTES);
        memcpy(from[i], entry(&ins[i], row, whole), tail * ins->width);
    }
    for (int j = 0; j < job->outputs; j++) {
        to[j] = out_tails[j];
        if (job->accumulate)
            memcpy(memset(to[j], 0, STRIP_BYTES), entry(&outs[j], row, whole), tail * outs->width);
    }
    mix(job, from, to, 1, ins->width, mode);
    for (int j = 0; j < job->outputs; j++)
        memcpy(entry(&outs[j], row, whole), to[j], tail * outs->width);
}

static int combine(int64_t p, const matrix *weights, blocks ins, blocks outs) {
    mixing *job = allocate(sizeof(mixing));
    if (!job)
        return -1;
    arithmetic mode = arithmetic_for(p, ins.at->width, outs.at->width, least(ins.count, INPUTS));
    job->p = p;
    job->out_width = outs.at->width;
    for (ptrdiff_t j0 = 0; j0 < outs.count; j0 += OUTPUTS) {
        for (ptrdiff_t i0 = 0; i0 < ins.count; i0 += INPUTS) {
            job->inputs = least(INPUTS, ins.count - i0);
            job->outputs = least(OUTPUTS, outs.count - j0);
            job->accumulate = i0 > 0;
            for (int j = 0; j < job->outputs; j++)
                for (int i = 0; i < job->inputs; i++)
                    job->weights[j][i] = weight_of(read_entry(weights, j0 + j, i0 + i), p, mode);
            for (ptrdiff_t row = 0; row < ins.at->rows; row++)
                mix_row(job, ins.at + i0, outs.at + j0, row, mode);
        }
    }
    free(job);
    return 0;
}

/* ---- Rows times a few columns ---- */

/* Terms in one pass. IN_FLOATS puts at most 256 in a lane. IN_HALVES puts at most 256 pieces in a
 * lane, whose quotient stays below 2^39 and gains 2^-14 of error a step: below 1/8 over all lanes. */
INLINE ptrdiff_t dot_depth(arithmetic mode) { return mode == IN_HALVES ? 512 : 2048; }

enum { DOT_ROWS = REGISTERS / 8 };

/* One vector of a column, ready to multiply by. */
typedef struct {
    doubles low_ratio, high_ratio;
    words low, high;
} wide_column;

INLINE ptrdiff_t column_bytes(arithmetic mode) { return mode == IN_HALVES ? sizeof(wide_column) : VECTOR_BYTES; }

/* Vector v of column j goes to slot v * columns->rows + j. */
static void prepare_columns(int64_t p, const matrix *columns, ptrdiff_t start, ptrdiff_t count, char *prepared,
                            arithmetic mode) {
    const int lanes = lanes_of(mode);
    wide_factor shift = factor_of(shifted(1, p), p), twice = factor_of(shifted(shift.value + (shift.value < 0) * p, p), p);
    for (ptrdiff_t j = 0; j < columns->rows; j++) {
        for (ptrdiff_t k = 0; k < round_up(count, lanes); k += SLOTS) {
            char *slot = prepared + (k / lanes * columns->rows + j) * column_bytes(mode);
            longs x = k < count ? load_some(entry(columns, j, start + k), columns->width, false, count - k) : (longs){0};
            longs small = x - ((x > p / 2) & p);
            if (mode == IN_FLOATS) {
                for (int lane = 0; lane < SLOTS; lane++)
                    ((float *)slot)[k % lanes + lane] = small[lane];
            } else if (mode == IN_DOUBLES) {
                *(doubles *)slot = to_doubles(small);
            } else {
                longs low = x & 0xFFFFFFFF, high = x >> 32;
                wide_sum sum = wide_add((wide_sum){0}, low, to_doubles(low), shift);
                longs raised = wide_residues(wide_add(sum, high, to_doubles(high), twice), p);
                raised -= (raised > p / 2) & p;
                *(wide_column *)slot = (wide_column){__builtin_convertvector(small, doubles) / (double)p,
                                                     __builtin_convertvector(raised, doubles) / (double)p,
                                                     (words)small, (words)raised};
            }
        }
    }
}

typedef struct {
    int64_t p;
    const char *prepared;
    ptrdiff_t columns, start, count;
    const matrix *a, *out;
} dotting;

INLINE void dot_step(running_sum sums[][5], const char *const *rows, ptrdiff_t offset, const char *slots, int breadth,
                     int width, arithmetic mode) {
    operand x[DOT_ROWS];
    UNROLL for (int r = 0; r < DOT_ROWS; r++) x[r] = load_operand(rows[r] + offset, width, mode);
    UNROLL for (int j = 0; j < breadth; j++) {
        const void *slot = slots + j * column_bytes(mode);
        const wide_column *wide = slot;
        UNROLL for (int r = 0; r < DOT_ROWS; r++) {
            wide_sum *sum = &sums[r][j].wide;
            if (mode == IN_FLOATS)
                sums[r][j].narrow = fused_floats(x[r].narrow, *(const floats *)slot, sums[r][j].narrow);
            else if (mode == IN_DOUBLES)
                sum->quotient = fused(x[r].real_low, *(const doubles *)slot, sum->quotient);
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
    const int lanes = lanes_of(mode);
    const int64_t p = job->p;
    running_sum sums[DOT_ROWS][5];
    UNROLL for (int r = 0; r < DOT_ROWS; r++)
        UNROLL for (int j = 0; j < breadth; j++) sums[r][j] = (running_sum){0};
    const char *slots = job->prepared + first * column_bytes(mode);
    const ptrdiff_t ahead = DOT_ROWS * job->a->stride, step = job->columns * column_bytes(mode);
    for (ptrdiff_t k = 0; k + lanes <= job->count; k += lanes, slots += step) {
        UNROLL for (int r = 0; r < DOT_ROWS; r++)
            __builtin_prefetch((const char *)((uintptr_t)rows[r] + k * width + ahead), 0, 2);
        dot_step(sums, rows, k * width, slots, breadth, width, mode);
    }
    if (job->count % lanes)
        dot_step(sums, tails, 0, slots, breadth, width, mode);
    const double reciprocal = 1.0 / p;
    UNROLL for (int r = 0; r < DOT_ROWS; r++) {
        UNROLL for (int j = 0; j < breadth; j++) {
            double real = total(mode == IN_FLOATS ? add_halves(sums[r][j].narrow) : sums[r][j].wide.quotient);
            uint64_t wrapped = mode == IN_HALVES ? 0 : (int64_t)real;
            if (mode == IN_HALVES)
                UNROLL for (int lane = 0; lane < SLOTS; lane++) wrapped += sums[r][j].wide.wrapped[lane];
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
    ptrdiff_t tail = job->count % lanes_of(mode);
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

static int dots(int64_t p, const matrix *a, const matrix *columns, const matrix *out) {
    arithmetic mode = arithmetic_for(p, a->width, 1, least(a->columns, dot_depth(IN_DOUBLES)));
    ptrdiff_t depth = least(dot_depth(mode), round_up(a->columns, lanes_of(mode)));
    char *prepared = allocate(depth / lanes_of(mode) * columns->rows * column_bytes(mode));
    if (!prepared)
        return -1;
    for (ptrdiff_t start = 0; start < a->columns; start += depth) {
        dotting job = {p, prepared, columns->rows, start, least(depth, a->columns - start), a, out};
        prepare_columns(p, columns, start, job.count, prepared, mode);
        if (mode == IN_FLOATS)
            dot_rows(&job, 1, IN_FLOATS);
        else if (mode == IN_HALVES && a->width == 8)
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
    free(prepared);
    return 0;
}
