/* `vec`: LANES values of type `real`. LANES is 8 with AVX-512, 4 with AVX2, and 2 on any CPU. */
#include <float.h>
#include <math.h>
#include <stdint.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 32")
#define UNROLL_4 _Pragma("GCC unroll 4")
#define ROLLED _Pragma("GCC unroll 1")
/* For an outer loop whose index bounds the loops within. GCC unrolls from the inside, where it would not know those
 * bounds yet, and takes several times as long to discard the copies that it did not need. */
#define FROM_0_TO_16(STEP)                                                        \
  STEP(0) STEP(1) STEP(2) STEP(3) STEP(4) STEP(5) STEP(6) STEP(7) STEP(8) STEP(9) \
  STEP(10) STEP(11) STEP(12) STEP(13) STEP(14) STEP(15) STEP(16)

typedef double real;
typedef double vec __attribute__((vector_size(8 * LANES)));
typedef double stored_vec __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef int64_t ivec __attribute__((vector_size(8 * LANES)));
typedef uint64_t uvec __attribute__((vector_size(8 * LANES)));
#define DIGITS DBL_MANT_DIG

INLINE vec load(const real *p) { return *(const stored_vec *)p; }
INLINE void store(real *p, vec v) { *(stored_vec *)p = v; }
INLINE vec splat(real x) { return x - (vec){0}; }
INLINE real root(real x) { return sqrt(x); }

/* `lanes` is a mask of bits. `largest` is the integer part of the maximum of some positive lanes, if any. */
#if LANES == 8
INLINE vec vmin(vec a, vec b) { return _mm512_min_pd(a, b); }
INLINE vec vmax(vec a, vec b) { return _mm512_max_pd(a, b); }
INLINE unsigned lanes_below(vec a, vec b) { return _mm512_cmp_pd_mask(a, b, _CMP_LT_OQ); }
INLINE real vsum(vec a) { return _mm512_reduce_add_pd(a); }
INLINE int largest(vec a, unsigned lanes) { return _mm512_reduce_max_pd(_mm512_maskz_mov_pd(lanes, a)); }
#elif LANES == 4
INLINE vec vmin(vec a, vec b) { return _mm256_min_pd(a, b); }
INLINE vec vmax(vec a, vec b) { return _mm256_max_pd(a, b); }
INLINE unsigned lanes_below(vec a, vec b) { return _mm256_movemask_pd((__m256d)(a < b)); }
INLINE real vsum(vec a) { return (a[0] + a[2]) + (a[1] + a[3]); }
INLINE int largest(vec a, unsigned lanes) {
  a = (vec)((ivec)a & (((ivec){1, 2, 4, 8} & lanes) != 0));
  a = vmax(a, _mm256_permute2f128_pd(a, a, 1));
  return vmax(a, _mm256_permute_pd(a, 1))[0];
}
#else
INLINE vec vmin(vec a, vec b) { return (vec)(((a < b) & (ivec)a) | (~(a < b) & (ivec)b)); }
INLINE vec vmax(vec a, vec b) { return (vec)(((a > b) & (ivec)a) | (~(a > b) & (ivec)b)); }
INLINE unsigned lanes_below(vec a, vec b) { return (a[0] < b[0]) | (a[1] < b[1]) << 1; }
INLINE real vsum(vec a) { return a[0] + a[1]; }
INLINE int largest(vec a, unsigned lanes) { return lanes == 1 || (lanes == 3 && a[0] > a[1]) ? a[0] : a[1]; }
#endif

INLINE vec vsqrt(vec x) {
  UNROLL for (int i = 0; i < LANES; i++) x[i] = __builtin_sqrt(x[i]);
  return x;
}

/* `yes` where a < b, and otherwise `no`. */
INLINE vec select_below(vec a, vec b, vec yes, vec no) { return (vec)(((a < b) & (ivec)yes) | (~(a < b) & (ivec)no)); }

/* The leading bits become the mantissa of 2^52: there is no vector cast from integers before AVX-512. */
INLINE vec vlog2(vec x) { return ((vec)((uvec)x >> 32 | (uvec)splat(0x1p52)) - 0x1p52) * 0x1p-20 - 1023; }
/* An upper bound of √x within 7%. */
INLINE vec rough_sqrt(vec x) { return (vec)(((uvec)x + (uvec)splat(1)) >> 1); }
