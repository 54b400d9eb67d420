/* The means of any radial kernel over pairs of simplices. Each header builds on those before it. */
#include "radial.h"

#include "../target.h"
#include "../doubled.h"
#include "../simd.h"
#include "../plane.h"
#include "../pieces.h"
#include "roughness.h"
#include "lines.h"
#include "sections.h"
#include "prisms.h"
#include "reduction.h"
#include "gauss.h"
#include "rows.h"
#include "potentials.h"
#include "blocks.h"

END_TARGET
