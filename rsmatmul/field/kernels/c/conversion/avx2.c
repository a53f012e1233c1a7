#include "conversion.h"

#if HAS_X86
#include "../avx2.h"

#include "loops.h"
#endif
