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

/* `count` matrices of one shape that lie `step` bytes apart: one for each lane. */
typedef struct {
    matrix first;
    ptrdiff_t count, step;
} stack;

static inline matrix lane_of(const stack *s, ptrdiff_t lane) {
    matrix m = s->first;
    m.data += lane * s->step;
    return m;
}

/* At most `rows` rows and `columns` columns of m, from the entry (top, left). */
static inline matrix part_of(const matrix *m, ptrdiff_t top, ptrdiff_t rows, ptrdiff_t left, ptrdiff_t columns) {
    matrix part = *m;
    part.data += top * m->stride + left * m->width;
    part.rows = rows < m->rows - top ? rows : m->rows - top;
    part.columns = columns < m->columns - left ? columns : m->columns - left;
    return part;
}

#endif
