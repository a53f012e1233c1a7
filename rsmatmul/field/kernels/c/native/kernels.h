/* The contract between the Python binding and the loops.
 *
 * The loops are written once, on the vector operations that avx512.c and avx2.c each define, and
 * are compiled once for each. They hold no lock and touch no Python object. Unless a comment says
 * otherwise, entries are residues in [0, p) with 2 <= p < 2^63, and outputs overlap no input.
 * Each returns 0, or -1 if it ran out of memory. blas.py is the portable reference.
 */
#ifndef RSMATMUL_KERNELS_H
#define RSMATMUL_KERNELS_H

#include "../instruction_sets.h"
#include "../matrix.h"

/* These three mirror Side and Plan in planes.py, which derives their bounds. */
typedef struct {
    double low_weight, high_weight, bias, modulus, low;
} plane;

typedef struct {
    int lane_bytes;
    int64_t top;
    const plane *planes;
    ptrdiff_t count;
} packing;

typedef struct {
    int64_t a_plane, b_plane, modulus, weight;
} plane_product;

enum { MAX_PRODUCTS = 32, MAX_LIMBS = 256, LEAF = 8 };

typedef struct {
    const plane_product *products;
    ptrdiff_t count, b_planes;
    int64_t residue_range;
    bool accumulate;
} folding;

/* Roots of unity by bit-reversed exponent, and their inverses, in [-p/2, p/2]. */
typedef struct {
    const double *forward, *inverse;
    ptrdiff_t count;
} root_table;

typedef struct {
    const char *name;
    int tile_rows, tile_columns;
    bool has_byte_lanes;

    /* out = values mod p, for any integers. With picks, times factors[pick], and p < 2^50. */
    int (*reduce)(int64_t p, const matrix *values, const matrix *out, const matrix *picks,
                  const matrix *factors);
    /* outs[j] = sum over i of weights[j][i] * ins[i]. */
    int (*combine)(int64_t p, const matrix *weights, blocks ins, blocks outs);
    /* out = a times the transpose of `columns`. */
    int (*dots)(int64_t p, const matrix *a, const matrix *columns, const matrix *out);
    /* Row t of `panels` gets the planes of columns t * tile_columns onward. */
    int (*pack)(int64_t p, const packing *how, const matrix *b, const matrix *panels);
    /* out = a times the packed b, or out plus that. */
    int (*multiply)(int64_t p, const packing *how, const matrix *a, const matrix *panels,
                    const folding *fold, const matrix *out);
    /* out = the convolution of the rows a and b. `scratch` has 2 * LEAF * roots->count entries,
     * `scale` is the inverse of roots->count, and p < 2^49. */
    int (*convolve)(int64_t p, const root_table *roots, int64_t scale, const matrix *a, const matrix *b,
                    double *scratch, const matrix *out);
    /* See Kernel.interpolate in contract.py; p < 2^49. */
    int (*interpolate)(int64_t p, const root_table *roots, const matrix *fill, const int64_t *places,
                       blocks ins, blocks outs);
} kernel_table;

#define DECLARE_KERNELS(name) extern const kernel_table name##_kernels;
FOR_EACH_INSTRUCTION_SET(DECLARE_KERNELS)

/* See Kernel.round_limbs in contract.py. The format has `digits` bits, and steps of at least 2^least_exponent. */
int round_limbs(const matrix *limbs, const int32_t *exponents, int digits, int least_exponent, double *out);

#endif
