/* The kernel in single precision, for CPUs with AVX2 or AVX-512. Its tables of pieces and rules hold floats. */
#include "facets.h"

#include "../target.h"
#undef NAME
#define NAME(name) name##_single
#ifdef TARGET_HAS_FMA
#include "single.h"
#else
#include "double.h" /* Elsewhere than on x86 this kernel is never chosen. */
#endif
#include "rows.h"

END_TARGET
