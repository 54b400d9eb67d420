/* The short range of Ewald's method. Each header builds on those before it. */
#include "facets.h"

#include "../target.h"
#include "double.h"
#include "rows.h"

END_TARGET
