/* Chooses LANES and the instruction set for the rest of a file, which ends with END_TARGET. setup.py compiles that file
 * once for each WIDTH of 8, 4 and 2. Elsewhere than on x86 all three are the baseline, and only that one is chosen. */
#include <float.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define PRAGMA(...) _Pragma(#__VA_ARGS__)

#if WIDTH == 8
#define NAME(name) name##_avx512
#elif WIDTH == 4
#define NAME(name) name##_avx2
#else
#define NAME(name) name##_baseline
#endif

#if defined(__x86_64__) && WIDTH > 2
#include <immintrin.h>
#define LANES WIDTH
#define TARGET_HAS_FMA
#if defined(__clang__)
#define TARGET(set) PRAGMA(clang attribute push(__attribute__((target(set))), apply_to = function))
#define END_TARGET PRAGMA(clang attribute pop)
#else
#define TARGET(set) PRAGMA(GCC target(set))
#define END_TARGET
#endif
#if WIDTH == 8
TARGET("avx512f,avx512dq,fma")
#else
TARGET("avx2,fma")
#endif
#else
#define LANES 2
#define END_TARGET
#endif
