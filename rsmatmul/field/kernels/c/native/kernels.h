/* The contract between the Python binding and the loops.
 *
 * The loops are written once, on the operations of ../vectors.h, and SET.c compiles them for one
 * instruction set. Each works on one lane, holds no lock and touches no Python object. Unless a comment says
 * otherwise, matrices are not empty, their entries are residues in [0, p) with 2 <= p < 2^63, and outputs overlap
 * no input. Each returns 0, or -1 if it ran out of memory. ../../blas.py is the portable reference.
 */
#ifndef RSMATMUL_KERNELS_H
#define RSMATMUL_KERNELS_H

#include "../instruction_sets.h"
#include "../matrix.h"

/* Products and combinations allocate nothing. They fit their blocks to the scratch that they are given, which starts
 * on a cache line and has at least LEAST_ROOM bytes. */
typedef struct {
    char *start;
    ptrdiff_t room;
} scratch;

enum { LEAST_ROOM = 64 << 10 };

enum { MAX_PRODUCTS = 32, MAX_DEPTH_BYTES = 4096, MAX_BYTE_INPUTS = 256, LEAF = 8 };

/* These four mirror Packing and PackedProduct in planes.py, which derives their bounds. */
typedef struct {
    double low_weight, high_weight, bias, modulus, low;
} plane;

typedef struct {
    int64_t top, outlier, loss; /* the loss is 0 where every residue fits */
    const plane *planes;
    ptrdiff_t count;
} side;

typedef struct {
    int64_t a_plane, b_plane, modulus, weight;
} plane_product;

typedef struct {
    int element_bytes;
    ptrdiff_t depth;
    side a, b;
    const plane_product *products;
    ptrdiff_t count;
    int64_t residue_range;
} plan;

/* Roots of unity by bit-reversed exponent, and their inverses, in [-p/2, p/2]. */
typedef struct {
    const double *forward, *inverse;
    ptrdiff_t count;
} root_table;

/* out = values mod p, for any integers. */
typedef int reduce_loop(int64_t p, const matrix *values, const matrix *out);

/* out = a b. The thin loop takes any operands. The byte loop needs p <= 256, and a and b of width 1. */
typedef int product_loop(int64_t p, const matrix *a, const matrix *b, const matrix *out, scratch spare);

/* The same by plans[0], or by plans[1], which has no outliers, if a or b has many. */
typedef int packed_loop(int64_t p, const plan plans[2], const matrix *a, const matrix *b, const matrix *out,
                        scratch spare);

/* outs[j] = the sum over i of weights[j][i] * ins[i]. If there is one output and there are two inputs, it may be
 * one of them. The byte loop needs p <= 256, and at most MAX_BYTE_INPUTS inputs of width 1. */
typedef int combine_loop(int64_t p, const matrix *weights, blocks ins, blocks outs, scratch spare);

/* out = the convolution of the rows a and b. `spectra` has 2 * LEAF * roots->count entries, `scale` is the inverse
 * of roots->count, and p < 2^49. */
typedef int convolve_loop(int64_t p, const root_table *roots, int64_t scale, const matrix *a, const matrix *b,
                          double *spectra, const matrix *out);

/* See Kernel.interpolate in contract.py; p < 2^49. */
typedef int interpolate_loop(int64_t p, const root_table *roots, const matrix *fill, const int64_t *places, blocks ins,
                             blocks outs);

/* The loops of one instruction set, and what ../vectors.h says of its dot products. */
typedef struct {
    bool has_short_products, has_byte_products;
    reduce_loop *reduce;
    product_loop *thin_product, *byte_product;
    packed_loop *packed_product;
    combine_loop *combine, *byte_combine;
    convolve_loop *convolve;
    interpolate_loop *interpolate;
} kernel_table;

#define DECLARE_LOOPS(set, name) extern const kernel_table set##_kernels;
FOR_EACH_INSTRUCTION_SET(DECLARE_LOOPS)

#endif
