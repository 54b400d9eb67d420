/* The expansions, and the close entries of hats in 2D. Each header builds on those before it. */
#include "hats.h"

#include "target.h"
#include "doubled.h"
#include "simd.h"
#include "power.h"
#include "expansion_2d.h"
#include "expansion_3d.h"
#include "pieces.h"
#include "expansion_radial.h"
#include "multipole.h"
#include "plane.h"
#include "edges.h"
#include "jumps.h"

END_TARGET
