/* The kernels for any CPU. */
#include "hats.h"

#define LANES 2
#define NAME(name) name##_baseline

#include "vectorized.h"
