/* The kernel for CPUs with AVX2 or AVX-512. */
#include "charges.h"

#define WIDTH 4
#define NAME(name) name##_avx2

#include "../target.h"
#include "sums.h"

END_TARGET
