/* The number-theoretic transform in doubles, for p < 2^49. field/transform.py describes its order.
 *
 * It runs down the rows of a matrix, so every butterfly is a whole vector with one twiddle. For
 * interpolation the columns are separate words. For a long convolution a row is LEAF coefficients,
 * and the rows of the two transforms are multiplied as polynomials.
 *
 * Values stay within 2p of zero, so the sum or difference of two is below 2^51.
 */

_Static_assert(LEAF % SLOTS == 0, "a leaf must be whole vectors");

typedef struct {
    double p, reciprocal;
    const double *roots, *inverse_roots;
    ptrdiff_t row_vectors;
} transform;

INLINE doubles tidy(const transform *t, doubles x) { return shrink(x, t->p, t->reciprocal); }

/* x w mod p for |x| <= 4p and |w| <= p/2 + 1. The product is exactly `high + low`. Its quotient is below
 * 2^50 and off by 1/4 at most, so the result is within 3p/4 of zero. */
INLINE doubles times(const transform *t, doubles x, doubles w) {
    doubles high = x * w, low = fused(x, w, -high);
    doubles quotient = fused(high, all(t->reciprocal), all(ROUNDER)) - ROUNDER;
    return fused(quotient, all(-t->p), high) + low;
}

INLINE longs to_residues(const transform *t, doubles x) { return lift(nearest_longs(tidy(t, x)), t->p); }

/* Transform `rows` rows, which are block `node` of their level. Two levels are done at a time. */
static void forward(const transform *shared, doubles *x, ptrdiff_t rows, ptrdiff_t node) {
    const transform local = *shared, *t = &local;
    if (rows == 1)
        return;
    doubles w = all(t->roots[2 * node]);
    if (__builtin_ctzll(rows) % 2) {
        ptrdiff_t half = rows / 2 * t->row_vectors;
        for (ptrdiff_t i = 0; i < half; i++) {
            doubles low = tidy(t, x[i]), high = times(t, x[half + i], w);
            x[i] = low + high;
            x[half + i] = low - high;
        }
        forward(shared, x, rows / 2, 2 * node);
        forward(shared, x + half, rows / 2, 2 * node + 1);
        return;
    }
    ptrdiff_t quarter = rows / 4 * t->row_vectors;
    doubles w0 = all(t->roots[4 * node]), w1 = all(t->roots[4 * node + 2]);
    for (doubles *at = x; at < x + quarter; at++) { /* p/2 + 3p/4 + 3p/4 is within the bound */
        doubles a = tidy(t, at[0]), b = at[quarter];
        doubles c = times(t, at[2 * quarter], w), d = times(t, at[3 * quarter], w);
        doubles left = times(t, b + d, w0), right = times(t, b - d, w1);
        at[0] = a + c + left;
        at[quarter] = a + c - left;
        at[2 * quarter] = a - c + right;
        at[3 * quarter] = a - c - right;
    }
    for (int part = 0; part < 4 && rows > 4; part++)
        forward(shared, x + part * quarter, rows / 4, 4 * node + part);
}

/* Undo `forward`, but for a factor of `rows`. Inputs and outputs are within p of zero. */
static void backward(const transform *shared, doubles *x, ptrdiff_t rows, ptrdiff_t node) {
    const transform local = *shared, *t = &local;
    if (rows == 1)
        return;
    doubles w = all(t->inverse_roots[2 * node]);
    if (__builtin_ctzll(rows) % 2) {
        ptrdiff_t half = rows / 2 * t->row_vectors;
        backward(shared, x, rows / 2, 2 * node);
        backward(shared, x + half, rows / 2, 2 * node + 1);
        for (ptrdiff_t i = 0; i < half; i++) {
            doubles left = x[i], right = x[half + i];
            x[i] = tidy(t, left + right);
            x[half + i] = times(t, left - right, w);
        }
        return;
    }
    ptrdiff_t quarter = rows / 4 * t->row_vectors;
    for (int part = 0; part < 4 && rows > 4; part++)
        backward(shared, x + part * quarter, rows / 4, 4 * node + part);
    doubles w0 = all(t->inverse_roots[4 * node]), w1 = all(t->inverse_roots[4 * node + 2]);
    for (doubles *at = x; at < x + quarter; at++) {
        doubles a = at[0] + at[quarter], b = times(t, at[0] - at[quarter], w0);
        doubles c = at[2 * quarter] + at[3 * quarter], d = times(t, at[2 * quarter] - at[3 * quarter], w1);
        at[0] = tidy(t, a + c);
        at[quarter] = tidy(t, b + d);
        at[2 * quarter] = times(t, a - c, w);
        at[3 * quarter] = times(t, b - d, w);
    }
}

/* ---- Convolution ---- */

static void load_padded(const matrix *from, doubles *to, ptrdiff_t length) {
    for (ptrdiff_t i = 0; i < length; i += SLOTS)
        to[i / SLOTS] = i < from->columns
                            ? to_doubles(load_some(entry(from, 0, i), from->width, false, from->columns - i))
                            : all(0);
}

/* Row i of x times row i of y, mod z^LEAF - roots[i]. Eight terms of 3p/4 are below 2^52. */
static void multiply_leaves(const transform *shared, double *x, const double *y, ptrdiff_t rows) {
    const transform local = *shared, *t = &local;
    enum { BATCH = 16 };
    for (ptrdiff_t top = 0; top < rows; top += BATCH) {
        /* y times the root, then y: a window on this is y times a power of z. Filling a batch first
         * keeps the unaligned loads from waiting on the stores. */
        double windows[BATCH][2 * LEAF];
        int height = least(BATCH, rows - top);
        for (int i = 0; i < height; i++) {
            for (int k = 0; k < LEAF; k += SLOTS) {
                doubles values = *(const doubles *)(y + (top + i) * LEAF + k);
                *(doubles *)(windows[i] + k) = tidy(t, times(t, values, all(t->roots[top + i])));
                *(doubles *)(windows[i] + LEAF + k) = tidy(t, values);
            }
        }
        for (int i = 0; i < height; i++) {
            double *row = x + (top + i) * LEAF;
            doubles sums[LEAF / SLOTS] = {0};
            UNROLL for (int power = 0; power < LEAF; power++)
                UNROLL for (int k = 0; k < LEAF; k += SLOTS)
                    sums[k / SLOTS] += times(t, all(row[power]), *(const doubles *)(windows[i] + LEAF - power + k));
            UNROLL for (int k = 0; k < LEAF; k += SLOTS) *(doubles *)(row + k) = tidy(t, sums[k / SLOTS]);
        }
    }
}

static int convolve(int64_t p, const root_table *roots, int64_t scale, const matrix *a, const matrix *b,
                    double *spectra, const matrix *out) {
    const transform t = {p, 1.0 / p, roots->forward, roots->inverse, LEAF / SLOTS};
    ptrdiff_t rows = roots->count;
    double *x = spectra, *y = spectra + rows * LEAF;
    load_padded(a, (doubles *)x, rows * LEAF);
    forward(&t, (doubles *)x, rows, 0);
    load_padded(b, (doubles *)y, rows * LEAF);
    forward(&t, (doubles *)y, rows, 0);
    multiply_leaves(&t, x, y, rows);
    backward(&t, (doubles *)x, rows, 0);
    for (ptrdiff_t i = 0; i < out->columns; i += SLOTS) {
        doubles scaled = times(&t, *(doubles *)(x + i), all(centred(scale, p)));
        store_some(entry(out, 0, i), out->width, to_residues(&t, scaled), out->columns - i);
    }
    return 0;
}

/* ---- Interpolation ---- */

/* to = from + w * other, for rows `first` to `last`. */
static void add_multiple(const transform *t, doubles *to, const doubles *from, const doubles *other, double w,
                         ptrdiff_t first, ptrdiff_t last) {
    for (ptrdiff_t i = first * t->row_vectors; i < last * t->row_vectors; i++)
        to[i] = tidy(t, from[i] + times(t, other[i], all(w)));
}

/* The inverse of a truncated transform (van der Hoeven). The first `known` rows hold values and
 * the rest coefficients; afterwards the first `known` hold coefficients too. */
static void backward_truncated(const transform *shared, doubles *x, ptrdiff_t rows, ptrdiff_t known, ptrdiff_t node) {
    const transform local = *shared, *t = &local;
    if (known == 0)
        return;
    if (known == rows) { /* rows divides p - 1, so its inverse is -(p - 1) / rows */
        backward(t, x, rows, node);
        for (ptrdiff_t i = 0; i < rows * t->row_vectors && rows > 1; i++)
            x[i] = times(t, x[i], all(-(t->p - 1) / rows));
        return;
    }
    /* The halves of the polynomial are low and high; its remainders are low + w high and low - w high. */
    ptrdiff_t half = rows / 2;
    doubles *upper = x + half * t->row_vectors;
    double w = t->roots[2 * node];
    if (known < half) {
        add_multiple(t, x, x, upper, w, known, half);
        backward_truncated(t, x, half, known, 2 * node);
        add_multiple(t, x, x, upper, -w, 0, known);
        return;
    }
    backward_truncated(t, x, half, half, 2 * node);
    add_multiple(t, x, x, upper, -w, known - half, half);
    add_multiple(t, upper, x, upper, -w, known - half, half);
    backward_truncated(t, upper, half, known - half, 2 * node + 1);
    doubles one_half = all(-(t->p - 1) / 2), over_w = all(t->inverse_roots[2 * node]);
    for (ptrdiff_t i = 0; i < (known - half) * t->row_vectors; i++) {
        doubles left = x[i], right = upper[i];
        x[i] = times(t, left + right, one_half);
        upper[i] = times(t, times(t, left - right, over_w), one_half);
    }
}

enum { WORD_VECTORS = 4 * 8 / SLOTS, WORDS = WORD_VECTORS * SLOTS }; /* words transformed together */

/* to = the sum over i of weights[i] * row places[i] of x. */
static void fill_row(const transform *shared, doubles *to, const double *weights, const doubles *x,
                     const ptrdiff_t *places, ptrdiff_t count) {
    const transform local = *shared, *t = &local;
    doubles sums[WORD_VECTORS] = {0};
    bool exact = (double)count * t->p * t->p < 0x1p52; /* every term is below p^2 / 2 */
    for (ptrdiff_t i = 0; i < count; i++) {
        const doubles *row = x + places[i] * WORD_VECTORS;
        const doubles weight = all(weights[i]);
        UNROLL for (int v = 0; v < WORD_VECTORS; v++)
            sums[v] = exact ? fused(row[v], weight, sums[v]) : tidy(t, sums[v] + times(t, row[v], weight));
    }
    UNROLL for (int v = 0; v < WORD_VECTORS; v++) to[v] = tidy(t, sums[v]);
}

static int interpolate(int64_t p, const root_table *roots, const matrix *fill, const int64_t *places,
                       blocks ins, blocks outs) {
    const transform t = {p, 1.0 / p, roots->forward, roots->inverse, WORD_VECTORS};
    ptrdiff_t count = ins.count, length = roots->count, gaps = 0, spares = 0;
    /* Rows below `length` are the transform's; the values that stand in for absent roots come after. */
    doubles *x = allocate((length + count) * WORDS * sizeof(double));
    double *weights = allocate(fill->rows * count * sizeof(double));
    ptrdiff_t *rows = allocate(2 * count * sizeof(ptrdiff_t));
    if (!x || !weights || !rows) {
        free(x);
        free(weights);
        free(rows);
        return -1;
    }
    ptrdiff_t *absent = memset(rows + count, 0, count * sizeof(ptrdiff_t));
    for (ptrdiff_t i = 0; i < count; i++) {
        rows[i] = places[i] < count ? places[i] : length + spares++;
        if (places[i] < count)
            absent[places[i]] = 1;
    }
    for (ptrdiff_t i = 0; i < count; i++)
        if (!absent[i] && gaps < fill->rows)
            absent[gaps++] = i;
    for (ptrdiff_t gap = 0; gap < gaps; gap++)
        for (ptrdiff_t i = 0; i < count; i++)
            weights[gap * count + i] = centred(read_entry(fill, gap, i), p);

    const int in_width = ins.at->width, out_width = outs.at->width;
    for (ptrdiff_t row = 0; row < ins.at->rows; row++) {
        for (ptrdiff_t left = 0; left < ins.at->columns; left += WORDS) {
            ptrdiff_t words_here = least(WORDS, ins.at->columns - left);
            for (ptrdiff_t i = 0; i < count; i++) {
                const char *from = entry(&ins.at[i], row, left);
                for (int line = 0; line < WORDS * in_width; line += 64)
                    __builtin_prefetch((const char *)((uintptr_t)from + WORDS * in_width + line), 0, 2);
                for (int k = 0; k < WORDS; k += SLOTS)
                    x[rows[i] * WORD_VECTORS + k / SLOTS] =
                        k < words_here ? to_doubles(load_some(from + k * in_width, in_width, false, words_here - k))
                                       : all(0);
            }
            for (ptrdiff_t gap = 0; gap < gaps; gap++)
                fill_row(&t, x + absent[gap] * WORD_VECTORS, weights + gap * count, x, rows, count);
            memset(x + count * WORD_VECTORS, 0, (length - count) * WORDS * sizeof(double));
            backward_truncated(&t, x, length, count, 0);
            for (ptrdiff_t j = 0; j < count; j++) {
                char *to = entry(&outs.at[j], row, left);
                for (int k = 0; k < words_here; k += SLOTS)
                    store_some(to + k * out_width, out_width, to_residues(&t, x[j * WORD_VECTORS + k / SLOTS]),
                               words_here - k);
            }
        }
    }
    free(x);
    free(weights);
    free(rows);
    return 0;
}
