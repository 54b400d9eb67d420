/* The facet-jump formula in long double, for thin cells and for a tiny hat beside a large one. */
#include "hats.h"

#define LANES 1
#define NAME(name) name##_extended

#include "simd.h"
#include "power.h"
#include "edges.h"
#include "jumps.h"
