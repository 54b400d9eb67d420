/* Pairs of cells in 1D and 2D. Each header builds on those before it. */
#include "pairs.h"

#include "../target.h"
#include "../doubled.h"
#include "../simd.h"
#include "../power.h"
#include "../plane.h"
#include "distances.h"
#include "gauss.h"
#include "segments.h"
#include "rays.h"
#include "pieces.h"
#include "intervals.h"
#include "rows.h"

END_TARGET
