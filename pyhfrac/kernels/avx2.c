/* The kernels for CPUs with AVX2 and FMA. Elsewhere than on x86 this is a copy of the baseline, never chosen. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "hats.h"

#if defined(__x86_64__)
#include <immintrin.h>
#define LANES 4
#if defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx2,fma")
#endif
#else
#define LANES 2
#endif
#define NAME(name) name##_avx2

#include "simd.h"
#include "power.h"
#include "multipole.h"
#include "edges.h"
#include "jumps.h"

#if defined(__x86_64__) && defined(__clang__)
#pragma clang attribute pop
#endif
