/* The kernel for any CPU. */
#include "charges.h"

#define LANES 2
#define NAME(name) name##_baseline

#include "sums.h"
