/* Pairs of tetrahedra. Each header builds on those before it. */
#include "solids.h"

#include "../target.h"
#include "../simd.h"
#include "../power.h"
#include "../space.h"
#include "../cell_pairs/sums.h"
#include "panels.h"
#include "lines.h"
#include "prisms.h"
#include "recurrences.h"
#include "gauss.h"

END_TARGET
