/* The steps before and after cuBLAS's products. `integer_plan.py` has their constants.
 *
 * No thread needs another, and there is no header, so the tests can run this file through the host's compiler too.
 * A block's y index is its lane. Strides count entries. Every argument has 64 bits, as `card.py` passes them. */

typedef long long i64;
typedef unsigned long long u64;
typedef unsigned u32;

enum { TERMS_PER_THREAD = 16, SUMS_PER_THREAD = 4 };

template <typename T, int N> struct alignas(sizeof(T) * N) Vector {
    T at[N];
};

/* A weight is below p, and its quotient is floor(2^32 weight / p). */
struct Weight {
    u64 value, quotient;
};

/* A lane's row of the table is one `Lane`, and then a `Product` for each product of planes. */
struct Lane {
    u64 p, start;
    Weight wrap;
};

/* m is 0 for digits. The reciprocal is floor(2^32 / m). */
struct Product {
    Weight weight;
    u64 m, reciprocal;
};

/* Write one plane of a block of residues, with zeros from its last term to the next multiple of 16. */
template <typename Entry>
__device__ void pack(const Entry *block, i64 lines, i64 terms, i64 line_stride, i64 term_stride, const Lane *table,
                     i64 products, i64 top, i64 w0, i64 w1, i64 bias, i64 m, i64 low, signed char *plane,
                     i64 plane_lane_stride, i64 pitch) {
    const u32 groups = (terms + TERMS_PER_THREAD - 1) / TERMS_PER_THREAD, index = blockIdx.x * blockDim.x + threadIdx.x;
    if (index >= lines * groups)
        return;
    /* Neighbouring threads read neighbouring memory. */
    const u32 line = term_stride == 1 ? index / groups : index % (u32)lines;
    const i64 first = TERMS_PER_THREAD * (i64)(term_stride == 1 ? index % groups : index / (u32)lines);
    const i64 lane = blockIdx.y, p = table[lane * (1 + products)].p;
    block += lane * lines * terms + line * line_stride + first * term_stride;

    Vector<signed char, TERMS_PER_THREAD> packed = {};
#pragma unroll
    for (int k = 0; k < TERMS_PER_THREAD; k++) {
        if (first + k < terms) {
            const i64 residue = block[k * term_stride], x = residue > top ? residue - p : residue;
            /* |x| <= 2^62, so |x0| <= 2^31 and |x1| <= 2^30. The constants are below 2^16, so the sum is below 2^49. */
            const i64 x0 = (int)x, x1 = (x - x0) >> 32, whole = (w0 * x0 + w1 * x1 + bias) >> 8;
            const int rest = m == 256 ? whole & 255 : whole % m;
            packed.at[k] = low + (rest < 0 ? rest + m : rest);
        }
    }
    *(Vector<signed char, TERMS_PER_THREAD> *)(plane + lane * plane_lane_stride + line * pitch + first) = packed;
}

/* Return (total + x weight) mod p, by Shoup's method, for a total below p. A word must hold 2 p.
 *
 * x weight / p exceeds x quotient / 2^32 by less than x / 2^32 < 1, and rounding that down loses less than 1 more. So
 * the remainder is in [0, 2 p), and a word has it rightly although the products wrap. */
template <typename Word> __device__ Word add_multiple(Word total, u32 x, Weight weight, Word p) {
    Word rest = (Word)x * (Word)weight.value - (Word)__umulhi(x, (u32)weight.quotient) * p;
    total += rest >= p ? rest - p : rest;
    return total >= p ? total - p : total;
}

/* Turn the sums (lane, row, product, column) into the residues (lane, row, column), or add them to those. */
template <typename Entry, typename Word>
__device__ void fold(const int *sums, i64 lane_stride, i64 pitch, i64 product_stride, const Lane *table, i64 products,
                     i64 rows, i64 columns, i64 accumulates, Entry *out) {
    const u32 groups = (columns + SUMS_PER_THREAD - 1) / SUMS_PER_THREAD, index = blockIdx.x * blockDim.x + threadIdx.x;
    if (index >= rows * groups)
        return;
    const i64 row = index / groups, first = SUMS_PER_THREAD * (i64)(index % groups), lane = blockIdx.y;
    const Lane *constants = table + lane * (1 + products);
    const Product *product = (const Product *)(constants + 1);
    const Word p = constants->p;
    sums += lane * lane_stride + row * pitch + first;
    out += (lane * rows + row) * columns + first;

    Word totals[SUMS_PER_THREAD];
    u64 fractions[SUMS_PER_THREAD] = {};
#pragma unroll
    for (int k = 0; k < SUMS_PER_THREAD; k++)
        totals[k] = constants->start;
    const bool are_digits = product->m == 0;
    for (int t = 0; t < products; t++, sums += product_stride) {
        const Vector<int, SUMS_PER_THREAD> some = *(const Vector<int, SUMS_PER_THREAD> *)sums;
#pragma unroll
        for (int k = 0; k < SUMS_PER_THREAD; k++) {
            u32 x = (u32)some.at[k] + (1u << 31); /* `start` takes the 2^31 away again. */
            if (!are_digits) {
                const int m = product[t].m, rest = some.at[k] % m;
                x = rest < 0 ? rest + m : rest;
                fractions[k] += x * product[t].reciprocal;
            }
            totals[k] = add_multiple(totals[k], x, product[t].weight, p);
        }
    }

    Vector<Entry, SUMS_PER_THREAD> residues;
#pragma unroll
    for (int k = 0; k < SUMS_PER_THREAD; k++) {
        /* The sum of all x / m is within 0.499 of the multiple of their range that is to go; see `planes.py`. Each of
         * under 2^5 reciprocals errs by less than 2^-32, times x < 2^8, so the estimate is good to 2^-19. */
        if (!are_digits)
            totals[k] = add_multiple(totals[k], (u32)((fractions[k] + (1u << 31)) >> 32), constants->wrap, p);
        if (accumulates && first + k < columns)
            totals[k] += out[k];
        residues.at[k] = totals[k] >= p ? totals[k] - p : totals[k];
    }
    if (columns % SUMS_PER_THREAD == 0) {
        *(Vector<Entry, SUMS_PER_THREAD> *)out = residues;
        return;
    }
#pragma unroll
    for (int k = 0; k < SUMS_PER_THREAD; k++)
        if (first + k < columns)
            out[k] = residues.at[k];
}

#define FOR_ENTRIES(BYTES, Entry, Word)                                                                                \
    extern "C" __global__ void pack_##BYTES(const Entry *block, i64 lines, i64 terms, i64 line_stride,                 \
                                            i64 term_stride, const Lane *table, i64 products, i64 top, i64 w0, i64 w1, \
                                            i64 bias, i64 m, i64 low, signed char *plane, i64 lane_stride, i64 pitch) { \
        pack(block, lines, terms, line_stride, term_stride, table, products, top, w0, w1, bias, m, low, plane,         \
             lane_stride, pitch);                                                                                      \
    }                                                                                                                  \
    extern "C" __global__ void fold_##BYTES(const int *sums, i64 lane_stride, i64 pitch, i64 product_stride,           \
                                            const Lane *table, i64 products, i64 rows, i64 columns, i64 accumulates,   \
                                            Entry *out) {                                                              \
        fold<Entry, Word>(sums, lane_stride, pitch, product_stride, table, products, rows, columns, accumulates, out); \
    }

FOR_ENTRIES(1, unsigned char, u32)
FOR_ENTRIES(2, unsigned short, u32)
FOR_ENTRIES(4, u32, u64)
FOR_ENTRIES(8, u64, u64)
