#include "kernels.h"

#if HAS_AVX_VNNI
#include "../avx_vnni.h"

#include "loops.h"
#endif
