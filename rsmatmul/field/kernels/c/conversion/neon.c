#include "conversion.h"

#if HAS_ARM
#include "../neon.h"

#include "loops.h"
#endif
