/* All loops of conversion.h, for the instruction set whose header was included before this one. */
#include "../modular.h"
#include "reading.h"

#include "operations.h"

#include "patches.h"
#include "rounding.h"

#include "estimating.h"
#include "joining.h"
#include "measuring.h"
#include "splitting.h"

const conversion_table IN_THIS_SET(conversions) = {measure, residues, join, estimate_products};

END_OF_INSTRUCTION_SET
