/* All loops of kernels.h, for the instruction set whose header was included before this one. */
#include "../modular.h"
#include "byte_residues.h"
#include "microkernel.h"
#include "short_residues.h"

#include "thin.h"

#include "bytes.h"
#include "packed.h"
#include "reduce.h"
#include "transform.h"

const kernel_table IN_THIS_SET(kernels) = {
    .has_short_products = HAS_SHORT_PRODUCTS,
    .has_byte_products = HAS_BYTE_PRODUCTS,
    .reduce = reduce,
    .thin_product = thin_product,
    .byte_product = byte_product,
    .packed_product = packed_product,
    .combine = combine,
    .byte_combine = byte_combine,
    .convolve = convolve,
    .interpolate = interpolate,
};

END_OF_INSTRUCTION_SET
