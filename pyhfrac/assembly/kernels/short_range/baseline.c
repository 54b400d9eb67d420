/* The kernel for any CPU. */
#include "facets.h"

#define LANES 2
#define NAME(name) name##_baseline

#include "double.h"
#include "rows.h"
