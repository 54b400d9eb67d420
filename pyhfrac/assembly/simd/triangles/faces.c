/* Pairs of round tetrahedra, for hats. Each header builds on those before it. */
#include "faces.h"

#include "../target.h"
#include "../simd.h"
#include "../power.h"
#include "../space.h"
#include "geometry.h"
#include "gauss.h"
#include "queue.h"
#include "rows.h"

END_TARGET
