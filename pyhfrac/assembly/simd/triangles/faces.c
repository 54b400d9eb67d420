/* Close entries in 3D. Each header builds on those before it. */
#include "faces.h"

#include "../target.h"
#include "../doubled.h"
#include "../simd.h"
#include "../power.h"
#include "../space.h"
#include "geometry.h"
#include "gauss.h"
#include "polar.h"
#include "reduction.h"
#include "queue.h"
#include "rows.h"

END_TARGET
