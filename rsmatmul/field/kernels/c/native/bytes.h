/* Products and combinations of byte residues, which the 8-bit dot product takes as they are.
 *
 * They need no planes. Packing only interleaves the rows of b and copies those of a, and the sums are folded
 * straight from the registers. That is cheap enough for thin and small shapes too.
 */
#include "byte_rows.h"

#include "byte_combine.h"
#include "byte_dots.h"
#include "byte_flat.h"
#include "byte_panels.h"

static int byte_product(int64_t p, const matrix *a, const matrix *b, const matrix *out, scratch spare) {
    if (b->rows <= 8 && b->columns <= 8 && a->rows > 256) /* rows this short would leave the vectors empty */
        return thin_product(p, a, b, out, spare);
    const bool is_narrow = b->columns <= BYTE_DOT_COLUMNS && a->columns >= 128 * b->columns;
    const bool is_flat = a->rows <= FLAT_ROWS && b->rows >= 32 && b->columns > 2 * PANEL_COLUMNS;
    if (is_narrow)
        multiply_by_byte_columns(p, a, b, out, spare.start);
    else if (is_flat && spare.room >= (ptrdiff_t)sizeof(flat_scratch))
        multiply_flat(byte_modulus_of(p), a, b, out, (flat_scratch *)spare.start);
    else
        multiply_by_panels(byte_modulus_of(p), a, b, out, spare);
    return 0;
}
