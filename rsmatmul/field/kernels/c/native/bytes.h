/* Products and combinations of byte residues, which the 8-bit dot product takes as they are.
 *
 * They need no planes. Packing only interleaves the rows of b and makes a signed, and the sums are folded straight
 * from the registers. That is cheap enough for thin and small shapes too.
 */
#include "../modular.h"
#include "byte_residues.h"
#include "microkernel.h"

#include "byte_rows.h"

#include "byte_combine.h"
#include "byte_dots.h"
#include "byte_flat.h"
#include "byte_panels.h"

int IN_THIS_SET(byte_product)(int64_t p, const matrix *a, const matrix *b, const matrix *out, char *scratch) {
    if (b->rows <= 8 && b->columns <= 8 && a->rows > 256) /* rows this short would leave the vectors empty */
        return IN_THIS_SET(thin_product)(p, a, b, out, scratch);
    if (b->columns <= DOT_COLUMNS && a->columns >= 128 * b->columns)
        multiply_by_columns(p, a, b, out, scratch);
    else if (a->rows <= FLAT_ROWS && b->rows >= 32 && b->columns > 2 * PANEL_COLUMNS)
        multiply_flat(byte_modulus_of(p), a, b, out, (flat_scratch *)scratch);
    else
        multiply_by_panels(byte_modulus_of(p), a, b, out, scratch);
    return 0;
}
