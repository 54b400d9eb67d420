/* The kernel in single precision, for CPUs with AVX2 or AVX-512. Its tables of pieces and rules hold floats. */
#include "facets.h"

#define WIDTH 4
#define NAME(name) name##_single

#include "../target.h"
#ifdef TARGET_HAS_FMA
#include "single.h"
#else
#include "double.h" /* Elsewhere than on x86 this kernel is never chosen. */
#endif
#include "rows.h"

END_TARGET
