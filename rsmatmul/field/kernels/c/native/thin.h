/* Thin and small products mod any p, for which packing would not pay: checks, and a matrix times a vector. */
#include "thin_arithmetic.h"
#include "transpose.h"

#include "short_combine.h"
#include "short_dots.h"

#include "combine.h"
#include "dots.h"

/* Each row of the output is a combination of the rows of b. */
static void multiply_by_rows(int64_t p, const matrix *a, const matrix *b, const matrix *out, mixing *job) {
    matrix ins[INPUTS], outs[OUTPUTS];
    for (ptrdiff_t top = 0; top < a->rows; top += OUTPUTS) {
        for (ptrdiff_t start = 0; start < a->columns; start += INPUTS) {
            prepare_mixing(job, p, a, top, start, b->width, out->width);
            for (int i = 0; i < job->inputs; i++)
                ins[i] = part_of(b, start + i, 1, 0, b->columns);
            for (int j = 0; j < job->outputs; j++)
                outs[j] = part_of(out, top + j, 1, 0, out->columns);
            mix_row(job, ins, outs, 0);
        }
    }
}

/* Many short rows would leave the vectors empty, so this finds the transpose of the output. b is small. */
static void multiply_turned(int64_t p, const matrix *a, const matrix *b, const matrix *out, scratch spare) {
    const mixing_scratch room = mixing_scratch_in(spare);
    const ptrdiff_t stride = room.entries * sizeof(int64_t);
    int64_t weights[OUTPUTS][INPUTS];
    const matrix turned_b = {(char *)weights, b->columns, b->rows, sizeof *weights, b->width, false};
    transpose(*b, turned_b);
    for (ptrdiff_t top = 0; top < a->rows; top += room.entries) {
        const matrix rows = part_of(a, top, room.entries, 0, a->columns);
        const matrix turned_a = {(char *)room.ins, a->columns, rows.rows, stride, a->width, false};
        const matrix turned = {(char *)room.outs, b->columns, rows.rows, stride, out->width, false};
        transpose(rows, turned_a);
        multiply_by_rows(p, &turned_b, &turned_a, &turned, room.job);
        transpose(turned, part_of(out, top, room.entries, 0, out->columns));
    }
}

static int thin_product(int64_t p, const matrix *a, const matrix *b, const matrix *out, scratch spare) {
    _Static_assert(OUTPUTS <= INPUTS, "b must fit the weights either way");
    const bool is_narrow = b->columns < DOT_COLUMNS && b->rows >= b->columns;
    if (b->rows < OUTPUTS && b->columns < OUTPUTS && a->rows > 256)
        multiply_turned(p, a, b, out, spare);
    else if (suits_shorts(p, b) && (!is_narrow || a->rows <= 32)) /* More rows repay preparing the columns. */
        multiply_by_short_rows(p, a, b, out, (short_mixing *)spare.start);
    else if (is_narrow && suits_short_dots(p, a) && (b->columns == 1 || b->columns >= 5))
        multiply_by_short_columns(p, a, b, out, spare.start);
    else if (is_narrow)
        multiply_by_columns(p, a, b, out, spare);
    else
        multiply_by_rows(p, a, b, out, (mixing *)spare.start);
    return 0;
}
