/* The kernel for CPUs with AVX2 or AVX-512. */
#include "facets.h"

#define WIDTH 4
#define NAME(name) name##_avx2

#include "../target.h"
#include "double.h"
#include "rows.h"

END_TARGET
