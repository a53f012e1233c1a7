/* The vector operations of vectors.h, for AVX2 with FMA. */
#include "avx2_operations.h"

enum { HAS_SHORT_PRODUCTS = true, HAS_BYTE_PRODUCTS = false, HAS_SIGNED_BYTES = true };

#define IN_THIS_SET(name) avx2_##name

#include "avx2_dots.h"
