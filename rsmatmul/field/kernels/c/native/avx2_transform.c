#include "kernels.h"

#if HAS_X86
#include "../avx2.h"

#include "transform.h"
END_OF_INSTRUCTION_SET
#endif
