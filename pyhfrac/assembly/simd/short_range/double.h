/* What this kernel needs of its precision, beyond simd.h. single.h has the same for floats. */
#include "../simd.h"

#define TINY DBL_MIN

typedef uint64_t word;

/* Lane i of c[k] becomes values[place[i] + k], for four k. A gather instruction would be slower on many CPUs. */
INLINE void load_fours(const real *values, const word *place, vec *c) {
#if LANES == 4
  UNROLL for (int k = 0; k < 4; k += 2) {
    const vec even = _mm256_loadu2_m128d(values + place[2] + k, values + place[0] + k);
    const vec odd = _mm256_loadu2_m128d(values + place[3] + k, values + place[1] + k);
    c[k] = _mm256_unpacklo_pd(even, odd);
    c[k + 1] = _mm256_unpackhi_pd(even, odd);
  }
#else
  UNROLL for (int k = 0; k < 4; k++) c[k] = (vec){values[place[0] + k], values[place[1] + k]};
#endif
}
