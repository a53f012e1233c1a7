/* Transposing small matrices. */

INLINE void copy_strided(char *to, ptrdiff_t to_step, const char *from, ptrdiff_t step, ptrdiff_t count, int width) {
#pragma GCC unroll 8
    for (ptrdiff_t i = 0; i < count; i++)
        memcpy(to + i * to_step, from + i * step, width);
}

/* The inner loop runs along the longer side. */
INLINE void transpose_as(matrix from, matrix to, int width) {
    if (to.columns >= to.rows) {
        for (ptrdiff_t row = 0; row < to.rows; row++)
            copy_strided(entry(&to, row, 0), width, entry(&from, 0, row), from.stride, to.columns, width);
    } else {
        for (ptrdiff_t row = 0; row < from.rows; row++)
            copy_strided(entry(&to, 0, row), to.stride, entry(&from, row, 0), width, from.columns, width);
    }
}

/* Both have one width. */
static void transpose(matrix from, matrix to) {
    if (from.columns == 1 && from.stride == from.width)
        memcpy(to.data, from.data, from.rows * from.width);
    else if (from.width == 1)
        transpose_as(from, to, 1);
    else if (from.width == 2)
        transpose_as(from, to, 2);
    else if (from.width == 4)
        transpose_as(from, to, 4);
    else
        transpose_as(from, to, 8);
}
