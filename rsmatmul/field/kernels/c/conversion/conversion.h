/* What the binding and the loops share. `conversion/converter.py` says what each loop does. */
#ifndef RSMATMUL_CONVERSION_H
#define RSMATMUL_CONVERSION_H

#include "../instruction_sets.h"
#include "../matrix.h"

enum {
    MOST_BITS = 2100,   /* of an integer made from a float */
    MOST_DIGITS = 4096, /* as in basis.py */
    SUM_LIMBS = 135,    /* as in converter.py */
    TABLE_STEP = 3,     /* a table's columns are padded to a multiple of this */
};

enum { LARGEST, UNIT, SQUARES };

typedef enum { BOOLEAN, UNSIGNED, SIGNED, REAL } number_type;

/* (stack, height, width) numbers in any layout. Strides are in bytes, and `data` is null if there is no array. */
typedef struct {
    char *data;
    ptrdiff_t shape[3], strides[3];
    int width; /* bytes in an entry */
    number_type type;
} box;

/* A box with contiguous rows for each prime. */
typedef struct {
    box first;
    ptrdiff_t count, stride;
} box_list;

/* Some rows and columns of one matrix of a box. The loops keep it row after row in a buffer. */
typedef struct {
    ptrdiff_t matrix, row, column, height, width;
} patch;

/* See `Basis.table`. */
typedef struct {
    const double *entries;
    ptrdiff_t digits, pitch, limbs;
} remainder_table;

typedef struct {
    box row_exponents, column_exponents; /* int32, as (1, stack, lines) */
    int digits, least_exponent;          /* the bits of a float, and the exponent of the smallest one */
    box row_errors, column_errors, flags; /* see `RoundingTest` */
} rounding_rule;

typedef enum { AS_FLOATS, AS_WORDS, AS_RESIDUES, AS_LIMBS } joined_form;

typedef struct {
    joined_form form;
    box out; /* AS_LIMBS: uint32, as (1, entries, limbs) */
    rounding_rule rounding;
    uint64_t modulus; /* 0 stands for 2^64 */
    double largest;   /* found for AS_FLOATS */
    bool fits;        /* found for AS_WORDS */
} joining;

/* Each gives 0, or -1 if memory ran out. Facts are (3, stack, lines), and exponents (1, stack, lines). */
typedef struct {
    int (*measure)(const box *values, int axis, const box *facts);
    int (*residues)(const box *values, int axis, const box *exponents, int bits, const int64_t *primes,
                    const box_list *out, const box *facts);
    int (*join)(const box_list *residues, const remainder_table *table, joining *how);
    int (*estimate_products)(const box *a, const box *b, const box *flags, int sign, double *estimates);
} conversion_table;

#define DECLARE_CONVERSIONS(set, name) extern const conversion_table set##_conversions;
FOR_EACH_INSTRUCTION_SET(DECLARE_CONVERSIONS)

int add_products(const box *a, const box *b, const int64_t *places, ptrdiff_t count, int sign, int64_t *sums);

static inline char *place(const box *b, ptrdiff_t matrix, ptrdiff_t row, ptrdiff_t column) {
    return b->data + matrix * b->strides[0] + row * b->strides[1] + column * b->strides[2];
}

#endif
