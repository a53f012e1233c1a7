/* The arrays that the loops work on. */
#ifndef RSMATMUL_MATRIX_H
#define RSMATMUL_MATRIX_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* A matrix with contiguous rows that lie `stride` bytes apart. */
typedef struct {
    char *data;
    ptrdiff_t rows, columns, stride;
    int width; /* bytes in an entry */
    bool is_signed;
} matrix;

/* `count` matrices of one shape and width. */
typedef struct {
    matrix *at;
    ptrdiff_t count;
} blocks;

#endif
