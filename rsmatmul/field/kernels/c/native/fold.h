/* The fold: from the sums of the planes' products back to residues. */

typedef struct {
    wide_factor weight;
    double real_weight, modulus, reciprocal;
} fold_term;

/* A plan's products, ready for use. */
typedef struct {
    int64_t p;
    fold_term terms[MAX_PRODUCTS];
    ptrdiff_t count;
    wide_factor range;
} folding;

static void prepare_folding(folding *fold, int64_t p, const plan *how) {
    fold->p = p;
    fold->count = how->count;
    fold->range = factor_of(-how->residue_range, p);
    for (ptrdiff_t t = 0; t < how->count; t++) {
        const int64_t weight = how->products[t].weight;
        const double m = how->products[t].modulus;
        fold->terms[t] = (fold_term){factor_of(weight, p), weight, m, m ? 1 / m : 0};
    }
}

/* One row of the output from its sums, which lie `spacing` apart for the products.
 *
 * Digits: the value is the sum of weight * sum. Residues: with y = sum mod m, it is the sum of
 * y * weight, less the whole range times the nearest integer to the sum of y / m. There are at
 * most 32 terms below 2^31, so the wide quotient is below 2^36 and good to 2^-11.
 */
INLINE void fold_row(const folding *fold, const int32_t *sums, ptrdiff_t spacing, char *out, int width,
                     ptrdiff_t count, bool accumulate, bool residues) {
    const int64_t p = fold->p;
    const fold_term *terms = fold->terms;
    const ptrdiff_t products = fold->count;
    const wide_factor range = fold->range;
    const bool in_doubles = !residues && p < (1 << 20) / products; /* then the whole sum is below 2^51 */
    const double reciprocal = 1.0 / p;
    for (ptrdiff_t i = 0; i < count; i += SLOTS) {
        wide_sum sum = {0};
        doubles laps = {0};
        for (ptrdiff_t t = 0; t < products; t++) {
            doubles y = load_sums(sums + t * spacing + i);
            if (residues) {
                y = shrink(y, terms[t].modulus, terms[t].reciprocal);
                laps = fused(y, all(terms[t].reciprocal), laps);
            }
            if (in_doubles)
                sum.quotient = fused(y, all(terms[t].real_weight), sum.quotient);
            else
                sum = wide_add(sum, nearest_longs(y), y, terms[t].weight);
        }
        if (residues) {
            longs whole_laps = nearest_longs(laps);
            sum = wide_add(sum, whole_laps, to_doubles(whole_laps), range);
        }
        longs x = in_doubles ? lift(nearest_longs(shrink(sum.quotient, p, reciprocal)), p) : wide_residues(sum, p);
        if (accumulate)
            x = add_residues(x, load_some(out + i * width, width, false, count - i), p);
        store_some(out + i * width, width, x, count - i);
    }
}

/* This folds a row where one digit holds a residue. The sums of its one product need no weight, and stay in 32 bits.
 *
 * Folding the top half of a sum leaves at most 2^15 (p / 2) + 2^16 in size. With the residue that is added to it, that
 * is below 2^15 p for p > 4, as `put_shorts` needs.
 */
INLINE void fold_single_row(int32_t p, int32_t *sums, char *out, int width, ptrdiff_t count, bool accumulate) {
    const int32_t high_weight = centred((1 << 16) % p, p);
    for (ints *x = (ints *)sums; x < (ints *)(sums + count); x++)
        *x = (*x >> 16) * high_weight + (*x & 0xFFFF);
    put_shorts(sums, count, p, out, width, accumulate);
}

/* Row i of `out` from the sums at i * stride, which it may overwrite. With `accumulate` they are added to the row. */
static void fold_block(const folding *fold, int32_t *sums, ptrdiff_t stride, ptrdiff_t spacing, matrix out,
                       bool accumulate) {
    const bool are_residues = fold->terms[0].modulus;
    const bool is_single = !are_residues && fold->count == 1 && fold->p > 4 && fold->p < 1 << 16;
    for (ptrdiff_t i = 0; i < out.rows; i++) {
        if (is_single)
            fold_single_row(fold->p, sums + i * stride, entry(&out, i, 0), out.width, out.columns, accumulate);
        else if (are_residues)
            fold_row(fold, sums + i * stride, spacing, entry(&out, i, 0), out.width, out.columns, accumulate, true);
        else
            fold_row(fold, sums + i * stride, spacing, entry(&out, i, 0), out.width, out.columns, accumulate, false);
    }
}
