/* The potential of point charges. */
#include "charges.h"

#include "../target.h"
#include "sums.h"

END_TARGET
