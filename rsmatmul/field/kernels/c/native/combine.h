/* Linear combinations of blocks, mod any p. */

/* Inputs and outputs in one pass. IN_HALVES has 64 terms, so its quotient is good to 2^-10. */
enum { INPUTS = 32, OUTPUTS = 24, STRIP_VECTORS = REGISTERS / 8, STRIP_BYTES = STRIP_VECTORS * VECTOR_BYTES };

typedef struct {
    double real;
    wide_factor low, high;
} weight;

static weight weight_of(int64_t value, int64_t p, arithmetic mode) {
    weight w = {.real = centred(value, p)};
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
    arithmetic mode;
    weight weights[OUTPUTS][INPUTS];
} mixing;

/* `height` outputs from `first`, for one strip of columns. */
INLINE void mix_strip(const mixing *job, char *const *ins, char *const *outs, ptrdiff_t column, int first,
                      int height, int width, arithmetic mode) {
    wide_sum sums[6][STRIP_VECTORS];
    UNROLL for (int j = 0; j < height; j++)
        UNROLL for (int v = 0; v < STRIP_VECTORS; v++) sums[j][v] = (wide_sum){0};
    for (int i = 0; i < job->inputs; i++) {
        const char *from = ins[i] + column * width;
        for (int line = 0; line < STRIP_VECTORS * SLOTS * width; line += 64)
            __builtin_prefetch((const char *)((uintptr_t)from + 512 + line));
        operand x[STRIP_VECTORS];
        UNROLL for (int v = 0; v < STRIP_VECTORS; v++) x[v] = load_operand(from + v * SLOTS * width, width, mode);
        UNROLL for (int j = 0; j < height; j++) {
            const weight *w = &job->weights[first + j][i];
            UNROLL for (int v = 0; v < STRIP_VECTORS; v++) {
                wide_sum *sum = &sums[j][v];
                if (mode == IN_DOUBLES)
                    sum->quotient = fused(x[v].real_low, all(w->real), sum->quotient);
                else
                    *sum = wide_add(*sum, x[v].low, x[v].real_low, w->low);
                if (mode == IN_HALVES && width == 8)
                    *sum = wide_add(*sum, x[v].high, x[v].real_high, w->high);
            }
        }
    }
    const int64_t p = job->p;
    const double reciprocal = 1.0 / p;
    const int out_width = job->out_width;
    const bool accumulate = job->accumulate;
    UNROLL for (int j = 0; j < height; j++) {
        UNROLL for (int v = 0; v < STRIP_VECTORS; v++) {
            char *to = outs[first + j] + (column + v * SLOTS) * out_width;
            longs x = mode == IN_DOUBLES ? lift(nearest_longs(shrink(sums[j][v].quotient, p, reciprocal)), p)
                                         : wide_residues(sums[j][v], p);
            store_longs(to, out_width, accumulate ? add_residues(x, load_longs(to, out_width, false), p) : x);
        }
    }
}

INLINE void mix_strips(const mixing *job, char *const *ins, char *const *outs, ptrdiff_t count, int width,
                       arithmetic mode) {
    const int tallest = mode == IN_HALVES ? 2 : 5; /* as many sums as the registers hold */
    for (ptrdiff_t column = 0; column < count; column += STRIP_VECTORS * SLOTS) {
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
    if (mode == IN_HALVES && width == 8)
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

static void mix_row(const mixing *job, const matrix *ins, const matrix *outs, ptrdiff_t row) {
    const arithmetic mode = job->mode;
    char *from[INPUTS], *to[OUTPUTS];
    ptrdiff_t tail = ins->columns % (STRIP_VECTORS * SLOTS), whole = ins->columns - tail;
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

/* For the weights from (first_output, first_input) on, as many as one pass takes. */
static void prepare_mixing(mixing *job, int64_t p, const matrix *weights, ptrdiff_t first_output, ptrdiff_t first_input,
                           int in_width, int out_width) {
    const matrix part = part_of(weights, first_output, OUTPUTS, first_input, INPUTS);
    job->p = p;
    job->inputs = part.columns;
    job->outputs = part.rows;
    job->out_width = out_width;
    job->accumulate = first_input > 0;
    job->mode = arithmetic_for(p, in_width, part.columns);
    for (int j = 0; j < job->outputs; j++)
        for (int i = 0; i < job->inputs; i++)
            job->weights[j][i] = weight_of(read_entry(&part, j, i), p, job->mode);
}

/* Short rows would leave the vectors mostly empty, so many of them are copied into one long row. */
enum { SHORT_ROW = 64, MOST_STAGED = 1024 };

/* The weights, and a row of `entries` for each input and output. */
typedef struct {
    mixing *job;
    int64_t *ins, *outs;
    ptrdiff_t entries;
} mixing_scratch;

enum { STAGED_COLUMN_BYTES = (INPUTS + OUTPUTS) * sizeof(int64_t) };

_Static_assert(sizeof(mixing) + SHORT_ROW * STAGED_COLUMN_BYTES <= LEAST_ROOM, "the weights and short rows must fit");

INLINE mixing_scratch mixing_scratch_in(scratch spare) {
    const ptrdiff_t fitting = (spare.room - sizeof(mixing)) / STAGED_COLUMN_BYTES;
    const ptrdiff_t entries = least(fitting / SHORT_ROW * SHORT_ROW, MOST_STAGED);
    int64_t *ins = (int64_t *)spare.start, *outs = ins + INPUTS * entries;
    return (mixing_scratch){(mixing *)(outs + OUTPUTS * entries), ins, outs, entries};
}

INLINE matrix staged_row(int64_t *room, ptrdiff_t entries, int width) {
    return (matrix){.data = (char *)room, .rows = 1, .columns = entries, .width = width};
}

/* A row with the entries of `part`, row after row. */
static matrix stage(matrix part, int64_t *room) {
    const ptrdiff_t row_bytes = part.columns * part.width;
    for (ptrdiff_t row = 0; row < part.rows; row++)
        memcpy((char *)room + row * row_bytes, entry(&part, row, 0), row_bytes);
    return staged_row(room, part.rows * part.columns, part.width);
}

static void unstage(const int64_t *room, matrix part) {
    const ptrdiff_t row_bytes = part.columns * part.width;
    for (ptrdiff_t row = 0; row < part.rows; row++)
        memcpy(entry(&part, row, 0), (const char *)room + row * row_bytes, row_bytes);
}

static void mix_short_rows(const mixing_scratch *room, const matrix *ins, const matrix *outs) {
    const mixing *job = room->job;
    const ptrdiff_t columns = ins->columns, rows = room->entries / columns;
    for (ptrdiff_t top = 0; top < ins->rows; top += rows) {
        matrix from[INPUTS], to[OUTPUTS];
        for (int i = 0; i < job->inputs; i++)
            from[i] = stage(part_of(&ins[i], top, rows, 0, columns), room->ins + i * room->entries);
        for (int j = 0; j < job->outputs; j++) {
            const matrix part = part_of(&outs[j], top, rows, 0, columns);
            int64_t *row = room->outs + j * room->entries;
            to[j] = job->accumulate ? stage(part, row) : staged_row(row, part.rows * columns, part.width);
        }
        mix_row(job, from, to, 0);
        for (int j = 0; j < job->outputs; j++)
            unstage(room->outs + j * room->entries, part_of(&outs[j], top, rows, 0, columns));
    }
}

static int combine(int64_t p, const matrix *weights, blocks ins, blocks outs, scratch spare) {
    if (suits_shorts(p, ins.at)) {
        combine_shorts(p, weights, ins, outs, (short_mixing *)spare.start);
        return 0;
    }
    const mixing_scratch room = mixing_scratch_in(spare);
    for (ptrdiff_t j = 0; j < outs.count; j += OUTPUTS) {
        for (ptrdiff_t i = 0; i < ins.count; i += INPUTS) {
            prepare_mixing(room.job, p, weights, j, i, ins.at->width, outs.at->width);
            if (ins.at->rows > 1 && ins.at->columns < SHORT_ROW) {
                mix_short_rows(&room, ins.at + i, outs.at + j);
                continue;
            }
            for (ptrdiff_t row = 0; row < ins.at->rows; row++)
                mix_row(room.job, ins.at + i, outs.at + j, row);
        }
    }
    return 0;
}
