/* Transposing small matrices. */

INLINE void transpose_as(matrix from, matrix to, int width) {
    for (ptrdiff_t row = 0; row < to.rows; row++)
        for (ptrdiff_t column = 0; column < to.columns; column++)
            memcpy(to.data + row * to.stride + column * width, from.data + column * from.stride + row * width, width);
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
