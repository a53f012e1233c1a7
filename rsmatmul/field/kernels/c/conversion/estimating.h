/* Dot products of floats to about 85 bits below the sum of their terms' sizes, each with a bound on its error.
 *
 * Lines are packed a block at a time. They are scaled up by a power of two, and what is still tiny is dropped, since
 * some CPUs take a hundred times as long over a subnormal product.
 */

enum { ESTIMATED_TERMS = 512, ESTIMATED_ROWS = 64, ESTIMATED_COLUMNS = 16, ESTIMATE_VECTORS = 4 };
enum { ESTIMATE_STEP = ESTIMATE_VECTORS * SLOTS };

_Static_assert(ESTIMATED_TERMS % ESTIMATE_STEP == 0, "zeros must be able to fill a line's last step");

static const double TINY = 0x1p-511, HIGHEST_SCALE = 0x1p480;

typedef struct {
    _Alignas(CACHE_LINE) int64_t bits[ESTIMATED_TERMS]; /* of doubles */
    double largest, unscale; /* the values times `unscale` are the line's own */
} packed_line;

INLINE doubles magnitudes(doubles x) { return (doubles)((longs)x & INT64_MAX); }

/* The power of two that is above x >= 2^-1022, and at most twice x. It is infinite past 2^1023. */
INLINE double power_above(double x) { return 2 * ((doubles)((longs)all(x) & INFINITY_BITS))[0]; }

static void pack_line(const box *b, const char *from, ptrdiff_t stride, ptrdiff_t count, packed_line *line) {
    int64_t *bits = line->bits;
    for (ptrdiff_t k = 0; k < count; k++)
        bits[k] = b->width == 8 ? read_word(from + k * stride, 8, REAL) : read_word(from + k * stride, 4, REAL);
    const ptrdiff_t padded = round_up(count, ESTIMATE_STEP);
    memset(bits + count, 0, (padded - count) * sizeof *bits);
    longs sizes = (longs)all(1);
    for (ptrdiff_t k = 0; k < padded; k += SLOTS)
        sizes = larger(sizes, *(longs *)(bits + k) & INT64_MAX);
    const double top = ((doubles)all_longs(largest_slot(sizes)))[0];
    const double scale = top < HIGHEST_SCALE ? HIGHEST_SCALE / power_above(top) : 1;
    for (ptrdiff_t k = 0; k < padded; k += SLOTS) {
        const doubles x = (doubles)*(longs *)(bits + k) * scale;
        *(longs *)(bits + k) = (longs)x & ~(magnitudes(x) < TINY);
    }
    line->largest = top * scale;
    line->unscale = 1 / scale;
}

/* The dot product is high + low, to within error.
 *
 * Let S be a power of two of at least twice the sum of the terms' sizes. A sum that starts at 3 S stays within
 * [2 S, 4 S), where floats are u = 2^-51 S apart. So what it gains from a term is exact, and so is the sum of those
 * gains. What it drops is at most u / 2, and is found with one rounding. The sum of the drops is at most 2^8 u, so the
 * 2^10 roundings in finding and adding them move it by at most 2^-35 u = 2^-86 S. With S >= 2^-900, twice that also
 * covers underflow. A factor that was dropped as tiny has a term of less than TINY times the other line's largest. */
INLINE void estimate_dot(const packed_line *x, const packed_line *y, ptrdiff_t count, double *high, double *low,
                         double *error) {
    const longs *a = (const longs *)x->bits, *b = (const longs *)y->bits;
    const ptrdiff_t vectors = round_up(count, ESTIMATE_STEP) / SLOTS;
    doubles sums[ESTIMATE_VECTORS] = {0}, drops[ESTIMATE_VECTORS] = {0};
    for (ptrdiff_t k = 0; k < vectors; k += ESTIMATE_VECTORS)
        UNROLL for (int v = 0; v < ESTIMATE_VECTORS; v++)
            sums[v] += magnitudes((doubles)a[k + v] * (doubles)b[k + v]);
    const double size = power_above(2.001 * total((sums[0] + sums[1]) + (sums[2] + sums[3])) + 0x1p-900);
    UNROLL for (int v = 0; v < ESTIMATE_VECTORS; v++) sums[v] = all(3 * size);
    for (ptrdiff_t k = 0; k < vectors; k += ESTIMATE_VECTORS) {
        UNROLL for (int v = 0; v < ESTIMATE_VECTORS; v++) {
            const doubles sum = fused((doubles)a[k + v], (doubles)b[k + v], sums[v]);
            drops[v] += fused((doubles)a[k + v], (doubles)b[k + v], sums[v] - sum);
            sums[v] = sum;
        }
    }
    UNROLL for (int v = 0; v < ESTIMATE_VECTORS; v++) sums[v] -= 3 * size;
    *high = total((sums[0] + sums[1]) + (sums[2] + sums[3]));
    *low = total((drops[0] + drops[1]) + (drops[2] + drops[3]));
    *error = 0x1p-85 * size + ESTIMATED_TERMS * TINY * (x->largest + y->largest);
}

/* An entry's estimate gains a dot product. Its high part loses nothing, by Knuth's two-sum. Its error gains the two
 * roundings of the low part, and 2^-1000 for what unscaling rounds away. */
static void add_estimate(const packed_line *x, const packed_line *y, ptrdiff_t count, int sign, double *estimate) {
    double high, low, error;
    estimate_dot(x, y, count, &high, &low, &error);
    const double unscale = x->unscale * y->unscale;
    high *= sign * unscale;
    low *= sign * unscale;
    const double sum = estimate[0] + high, taken = sum - estimate[0];
    const double lost = (estimate[0] - (sum - taken)) + (high - taken);
    const double sizes = __builtin_fabs(estimate[1]) + __builtin_fabs(low) + __builtin_fabs(lost);
    estimate[0] = sum;
    estimate[1] += low + lost;
    estimate[2] += error * unscale + 0x1p-51 * sizes + 0x1p-1000;
}

static void estimate_block(const box *b, const box *flags, patch at, ptrdiff_t term, ptrdiff_t count, int sign,
                           const packed_line *rows, packed_line *columns, double *estimates) {
    bool is_packed[ESTIMATED_COLUMNS] = {0};
    for (ptrdiff_t i = 0; i < at.height; i++) {
        for (ptrdiff_t j = 0; j < at.width; j++) {
            if (!*place(flags, at.matrix, at.row + i, at.column + j))
                continue;
            if (!is_packed[j])
                pack_line(b, place(b, at.matrix, term, at.column + j), b->strides[1], count, &columns[j]);
            is_packed[j] = true;
            const ptrdiff_t index = (at.matrix * flags->shape[1] + at.row + i) * flags->shape[2] + at.column + j;
            add_estimate(&rows[i], &columns[j], count, sign, estimates + 3 * index);
        }
    }
}

static int estimate_products(const box *a, const box *b, const box *flags, int sign, double *estimates) {
    packed_line *rows = allocate((ESTIMATED_ROWS + ESTIMATED_COLUMNS) * sizeof(packed_line));
    if (!rows)
        return -1;
    for (patch at = {0}; at.matrix < a->shape[0]; at.matrix++) {
        for (at.row = 0; at.row < a->shape[1]; at.row += ESTIMATED_ROWS) {
            at.height = least(ESTIMATED_ROWS, a->shape[1] - at.row);
            for (ptrdiff_t term = 0; term < a->shape[2]; term += ESTIMATED_TERMS) {
                const ptrdiff_t count = least(ESTIMATED_TERMS, a->shape[2] - term);
                for (ptrdiff_t i = 0; i < at.height; i++)
                    pack_line(a, place(a, at.matrix, at.row + i, term), a->strides[2], count, &rows[i]);
                for (at.column = 0; at.column < b->shape[2]; at.column += ESTIMATED_COLUMNS) {
                    at.width = least(ESTIMATED_COLUMNS, b->shape[2] - at.column);
                    estimate_block(b, flags, at, term, count, sign, rows, rows + ESTIMATED_ROWS, estimates);
                }
            }
        }
    }
    free(rows);
    return 0;
}
