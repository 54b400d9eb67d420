/* Pairs of cells. Each header builds on those before it. Those of tetrahedra are in solids/. */
#include "../solids/solids.h"

#include "../target.h"
#include "../doubled.h"
#include "../simd.h"
#include "../power.h"
#include "../plane.h"
#include "sums.h"
#include "distances.h"
#include "gauss.h"
#include "segments.h"
#include "rays.h"
#include "pieces.h"
#include "intervals.h"
#include "rows.h"

END_TARGET
