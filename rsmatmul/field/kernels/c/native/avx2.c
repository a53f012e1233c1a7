/* The loops, compiled for AVX2 with FMA. */
#include "kernels.h"

#if HAS_X86
#include "../avx2.h"
#include "../modular.h"

enum { TILE_ROWS = 6, TILE_VECTORS = 2, TILE_COLUMNS = TILE_VECTORS * INT_SLOTS };

#include "reduce.h"

#include "packing.h"
#include "product.h"
#include "thin.h"
#include "transform.h"

const kernel_table avx2_kernels = {
    "avx2", TILE_ROWS, TILE_COLUMNS, false, reduce, combine, dots, pack, multiply, convolve, interpolate,
};

END_OF_INSTRUCTION_SET
#endif
