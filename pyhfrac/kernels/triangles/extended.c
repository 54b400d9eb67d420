/* The mean over two faces in long double, for slivers, whose large weights cancel. */
#include "faces.h"

#define LANES 1
#define NAME(name) name##_extended

#include "../simd.h"
#include "../power.h"
#include "geometry.h"
#include "gauss.h"
#include "polar.h"
#include "reduction.h"
