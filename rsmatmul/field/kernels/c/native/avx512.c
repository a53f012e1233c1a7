#include "kernels.h"

#if HAS_X86
#include "../avx512.h"

#include "loops.h"
#endif
