/* Outliers: entries that equal the one residue which a plan's digits cannot hold. Then p is below 2^27. */

typedef struct {
    ptrdiff_t row, column;
} place;

typedef struct {
    place *at;
    ptrdiff_t count, capacity;
} outliers;

/* Whether a row of at most a few hundred entries has the value. The compiler makes vector loops of these. */
INLINE bool has_value(const matrix *run, int64_t value) {
    int found = 0;
    if (run->width == 2)
        for (ptrdiff_t i = 0; i < run->columns; i++)
            found |= ((const uint16_t *)run->data)[i] == (int32_t)value;
    else if (run->width == 4)
        for (ptrdiff_t i = 0; i < run->columns; i++)
            found |= ((const int32_t *)run->data)[i] == (int32_t)value;
    else
        for (ptrdiff_t i = 0; i < run->columns; i++)
            found |= read_entry(run, 0, i) == value;
    return found;
}

/* False if there are too many. Correcting one costs a row or a column of the output, so it pays while they are rare. */
static bool find_outliers(const side *how, const matrix *m, outliers *found) {
    enum { RUN = 512 };
    const ptrdiff_t most = least(2 + (m->rows * m->columns >> 13), found->capacity);
    found->count = 0;
    for (ptrdiff_t row = 0; how->loss && row < m->rows; row++) {
        for (ptrdiff_t left = 0; left < m->columns; left += RUN) {
            const matrix run = part_of(m, row, 1, left, RUN);
            if (!has_value(&run, how->outlier))
                continue;
            for (ptrdiff_t i = 0; i < run.columns; i++) {
                if (read_entry(&run, 0, i) != how->outlier)
                    continue;
                if (found->count == most)
                    return false;
                found->at[found->count++] = (place){row, left + i};
            }
        }
    }
    return true;
}

INLINE void add_to_entry(const matrix *out, ptrdiff_t row, ptrdiff_t column, int64_t x, int64_t p) {
    write_entry(out, row, column, (read_entry(out, row, column) + x) % p);
}

/* With a = a' + e and b = b' + f, where a' and b' were packed, ab = a'b' + e b + a' f. This adds the last two. */
static void correct_outliers(int64_t p, const plan *how, const matrix *a, const outliers *in_a, const matrix *b,
                             const outliers *in_b, const matrix *out) {
    for (ptrdiff_t k = 0; k < in_a->count; k++) {
        const ptrdiff_t row = in_a->at[k].row, term = in_a->at[k].column;
        for (ptrdiff_t column = 0; column < out->columns; column++)
            add_to_entry(out, row, column, how->a.loss * read_entry(b, term, column), p);
    }
    for (ptrdiff_t k = 0; k < in_b->count; k++) {
        const ptrdiff_t term = in_b->at[k].row, column = in_b->at[k].column;
        for (ptrdiff_t row = 0; row < out->rows; row++) {
            int64_t packed = read_entry(a, row, term);
            if (packed == how->a.outlier)
                packed += p - how->a.loss;
            add_to_entry(out, row, column, how->b.loss * packed, p);
        }
    }
}
