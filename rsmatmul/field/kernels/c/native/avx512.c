/* The loops, compiled for AVX-512 with VNNI. */
#include "kernels.h"

#if HAS_X86
#include "../avx512.h"
#include "../modular.h"

enum { TILE_ROWS = 6, TILE_VECTORS = 4, TILE_COLUMNS = TILE_VECTORS * INT_SLOTS };

#include "reduce.h"

#include "packing.h"
#include "product.h"
#include "thin.h"
#include "transform.h"

const kernel_table avx512_kernels = {
    "avx512-vnni", TILE_ROWS, TILE_COLUMNS, true, reduce, combine, dots, pack, multiply, convolve, interpolate,
};

END_OF_INSTRUCTION_SET
#endif
