/* Linear combinations of 16-bit residues, mod p < 2^16: for encoding and decoding, and for a check's few rows.
 *
 * An entry x is its two bytes, and a weight w is the pair (w, 256 w) mod p, centred. So one 16-bit dot product gives a
 * term that is x w mod p, and at most 255 p in size. A few inputs stay in registers, and the sums stay in cache.
 */

enum { SHORT_INPUTS = 120, SHORT_OUTPUTS = 8, SHORT_STEP = 4, SHORT_COLUMNS = 1024 };
enum { SHORT_STRIP = 2 * INT_SLOTS, SHORT_PITCH = SHORT_COLUMNS + 4 * INT_SLOTS };

_Static_assert(SHORT_INPUTS * 255 + 1 < 1 << 15, "a residue and the terms of one pass must sum to less than 2^15 p");
_Static_assert(SHORT_INPUTS % SHORT_STEP == 0 && SHORT_COLUMNS % SHORT_STRIP == 0, "a pass must have whole steps");

typedef struct {
    int32_t sums[SHORT_OUTPUTS][SHORT_PITCH];
    int32_t weights[SHORT_OUTPUTS][SHORT_INPUTS + INT_SLOTS];
    int32_t p;
    int inputs, outputs;
    bool accumulate;
} short_mixing;

_Static_assert(sizeof(short_mixing) <= LEAST_ROOM, "the sums and the weights must fit");

INLINE int_bits centred_shorts(ints residues, int32_t p) { return (int_bits)(residues - ((residues > p / 2) & p)); }

/* Each slot's residue w becomes its pair (w, 256 w). */
INLINE ints short_weights(ints w, int32_t p, float reciprocal) {
    return (ints)((centred_shorts(w, p) & 0xFFFF) | centred_shorts(short_residues(w << 8, p, reciprocal), p) << 16);
}

/* Copies residues that are `stride` bytes apart, and then a vector of zeros. */
static void read_residues(char *from, int width, ptrdiff_t stride, ptrdiff_t count, int32_t *to) {
    const matrix line = {.data = from, .stride = stride, .width = width};
    ptrdiff_t k = 0;
    for (; stride == 2 && width == 2 && k + INT_SLOTS <= count; k += INT_SLOTS)
        *(ints *)(to + k) = load_ints(from + 2 * k, 2);
    for (; k < count; k++)
        to[k] = read_entry(&line, k, 0);
    *(ints *)(to + count) = (ints){0};
}

/* For the weights from (first_output, first_input) on, as many as one pass takes. Zeros fill the last step. */
static void prepare_shorts(short_mixing *job, int32_t p, const matrix *weights, ptrdiff_t first_output,
                           ptrdiff_t first_input) {
    const matrix part = part_of(weights, first_output, SHORT_OUTPUTS, first_input, SHORT_INPUTS);
    const float reciprocal = 1.0f / p;
    job->p = p;
    job->inputs = part.columns;
    job->outputs = part.rows;
    job->accumulate = first_input > 0;
    for (int j = 0; j < part.rows; j++) {
        int32_t *row = job->weights[j];
        read_residues(entry(&part, j, 0), part.width, part.width, part.columns, row);
        for (int i = 0; i < part.columns; i += INT_SLOTS)
            *(ints *)(row + i) = short_weights(*(ints *)(row + i), p, reciprocal);
    }
}

/* The sums of whole strips, from `left` to `right`, gain `count` inputs. The next `count` pointers are prefetched. */
INLINE void short_step(short_mixing *job, const char *const *from, ptrdiff_t left, ptrdiff_t right, int first, int count,
                       bool is_first) {
    const int outputs = job->outputs;
    const char *rows[SHORT_STEP];
    UNROLL for (int i = 0; i < count; i++) rows[i] = from[i];
    for (ptrdiff_t at = 0; at < right - left; at += SHORT_STRIP) {
        ints x[SHORT_STEP][2];
        UNROLL for (int i = 0; i < count; i++) {
            prefetch(from[SHORT_STEP + i], 2 * at);
            UNROLL for (int v = 0; v < 2; v++) x[i][v] = load_byte_pairs(rows[i] + 2 * (at + v * INT_SLOTS));
        }
        for (int j = 0; j < outputs; j++) {
            ints *kept = (ints *)(job->sums[j] + left + at), sums[2];
            UNROLL for (int v = 0; v < 2; v++) sums[v] = is_first ? (ints){0} : kept[v];
            UNROLL for (int i = 0; i < count; i++) {
                const ints weight = job->weights[j][first + i] + (ints){0};
                UNROLL for (int v = 0; v < 2; v++) sums[v] = dot_accumulate(sums[v], x[i][v], weight, 2);
            }
            UNROLL for (int v = 0; v < 2; v++) kept[v] = sums[v];
        }
    }
}

/* The sums from `left` to `right` become those of all inputs. `from` has a step's pointers more than there are inputs. */
static void sum_shorts(short_mixing *job, const char *const *from, ptrdiff_t left, ptrdiff_t right) {
    if (job->inputs == 2)
        short_step(job, from, left, right, 0, 2, true);
    else if (job->inputs == 3)
        short_step(job, from, left, right, 0, 3, true);
    else
        short_step(job, from, left, right, 0, SHORT_STEP, true);
    for (int first = SHORT_STEP; first < job->inputs; first += SHORT_STEP)
        short_step(job, from + first, left, right, first, SHORT_STEP, false);
}

/* One row of the outputs, from that row of the inputs. */
static void mix_shorts(short_mixing *job, const matrix *ins, const matrix *outs, ptrdiff_t row) {
    const int padded_inputs = round_up(job->inputs, SHORT_STEP);
    const char *from[SHORT_INPUTS + SHORT_STEP];
    for (ptrdiff_t left = 0, columns; left < ins->columns; left += columns) {
        const ptrdiff_t rest = ins->columns - left; /* No run is shorter than a strip. */
        columns = rest <= SHORT_COLUMNS ? rest : least(SHORT_COLUMNS, rest - SHORT_STRIP);
        /* Past the last input, a step repeats it with a weight of zero. The next run's inputs follow, to be fetched. */
        for (int i = 0; i < padded_inputs; i++)
            from[i] = entry(&ins[least(i, job->inputs - 1)], row, left);
        for (int i = 0; i < SHORT_STEP; i++)
            from[padded_inputs + i] = from[i] + 2 * columns;
        sum_shorts(job, from, 0, columns - columns % SHORT_STRIP);
        if (columns % SHORT_STRIP) { /* The last strip overlaps the one before it. */
            for (int i = 0; i < padded_inputs; i++)
                from[i] += 2 * (columns - SHORT_STRIP);
            sum_shorts(job, from, columns - SHORT_STRIP, columns);
        }
        for (int j = 0; j < job->outputs; j++)
            put_shorts(job->sums[j], columns, job->p, entry(&outs[j], row, left), outs->width, job->accumulate);
    }
}

/* Whether these loops can take inputs like this one, and whether its rows fill their vectors. */
INLINE bool suits_shorts(int64_t p, const matrix *in) {
    return p < 1 << 16 && in->width == 2 && in->columns >= SHORT_STRIP;
}

static void combine_shorts(int32_t p, const matrix *weights, blocks ins, blocks outs, short_mixing *job) {
    for (ptrdiff_t j = 0; j < outs.count; j += SHORT_OUTPUTS) {
        for (ptrdiff_t i = 0; i < ins.count; i += SHORT_INPUTS) {
            prepare_shorts(job, p, weights, j, i);
            for (ptrdiff_t row = 0; row < ins.at->rows; row++)
                mix_shorts(job, ins.at + i, outs.at + j, row);
        }
    }
}

/* Each row of the output is a combination of the rows of b. */
static void multiply_by_short_rows(int32_t p, const matrix *a, const matrix *b, const matrix *out, short_mixing *job) {
    matrix ins[SHORT_INPUTS], outs[SHORT_OUTPUTS];
    for (ptrdiff_t start = 0; start < a->columns; start += SHORT_INPUTS) {
        for (ptrdiff_t i = 0; i < least(SHORT_INPUTS, a->columns - start); i++)
            ins[i] = part_of(b, start + i, 1, 0, b->columns);
        for (ptrdiff_t top = 0; top < a->rows; top += SHORT_OUTPUTS) {
            prepare_shorts(job, p, a, top, start);
            for (int j = 0; j < job->outputs; j++)
                outs[j] = part_of(out, top + j, 1, 0, out->columns);
            mix_shorts(job, ins, outs, 0);
        }
    }
}
