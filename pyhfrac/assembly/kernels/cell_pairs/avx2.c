/* The kernels for CPUs with AVX2. Those with AVX-512 use them too, since most rules here are too short for it. */
#include "pairs.h"

#define WIDTH 4
#define NAME(name) name##_avx2

#include "../target.h"
#include "vectorized.h"

END_TARGET
