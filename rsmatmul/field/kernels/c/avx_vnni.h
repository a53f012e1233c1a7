/* The vector operations of vectors.h, for AVX2 with the 256-bit dot products of AVX-VNNI. */
#include "avx2_operations.h"

enum { HAS_SHORT_PRODUCTS = true, HAS_BYTE_PRODUCTS = true, HAS_SIGNED_BYTES = true };

#define IN_THIS_SET(name) avx_vnni_##name

/* Two macros let these loops be tested on a CPU without AVX-VNNI. AVX-512VL has the same instructions in another
 * encoding. Plain AVX2 gives the same sums, slowly. */
#ifdef RSMATMUL_VNNI_AS_AVX2
#include "avx2_dots.h"
#else
#ifdef RSMATMUL_VNNI_AS_AVX512VL
#define ENCODING "%{evex%} "
#else
#define ENCODING "%{vex%} "
#endif

/* As assembly, so that all sums stay in registers. */
INLINE ints dot_accumulate(ints sums, ints a, ints b, int element_bytes) {
    if (element_bytes == 1)
        __asm__(ENCODING "vpdpbusd %2, %1, %0" : "+x"(sums) : "x"(a), "x"(b));
    else
        __asm__(ENCODING "vpdpwssd %2, %1, %0" : "+x"(sums) : "x"(a), "x"(b));
    return sums;
}
#endif
