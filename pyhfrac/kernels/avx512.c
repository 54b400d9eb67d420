/* The kernels for CPUs with AVX-512. Elsewhere than on x86 this is a copy of the baseline, never chosen. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "hats.h"

#if defined(__x86_64__)
#include <immintrin.h>
#define LANES 8
#if defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx512f,avx512dq,fma"))), apply_to = function)
#else
#pragma GCC target("avx512f,avx512dq,fma")
#endif
#else
#define LANES 2
#endif
#define NAME(name) name##_avx512

#include "simd.h"
#include "power.h"
#include "multipole.h"
#include "edges.h"
#include "jumps.h"

#if defined(__x86_64__) && defined(__clang__)
#pragma clang attribute pop
#endif
