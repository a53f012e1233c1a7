#include "kernels.h"

#if HAS_X86
#include "../avx512.h"

#include "packed.h"
END_OF_INSTRUCTION_SET
#endif
