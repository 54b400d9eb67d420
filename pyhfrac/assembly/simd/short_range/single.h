/* The names of simd.h and double.h, for eight floats. */
#undef LANES
#define LANES 8
#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 32")
#define ROLLED _Pragma("GCC unroll 1")
#define DIGITS FLT_MANT_DIG
#define TINY FLT_MIN

typedef float real;
typedef uint32_t word;
typedef float vec __attribute__((vector_size(32)));
typedef int32_t ivec __attribute__((vector_size(32)));
typedef uint32_t uvec __attribute__((vector_size(32)));

INLINE vec splat(real x) { return x - (vec){0}; }
INLINE real root(real x) { return sqrtf(x); }
INLINE vec vlog2(vec x) { return __builtin_convertvector((ivec)x, vec) * 0x1p-23f - 127; }
INLINE vec vmin(vec a, vec b) { return _mm256_min_ps(a, b); }
INLINE vec vmax(vec a, vec b) { return _mm256_max_ps(a, b); }
INLINE unsigned lanes_below(vec a, vec b) { return _mm256_movemask_ps((__m256)(a < b)); }

INLINE void load_fours(const real *values, const word *place, vec *c) {
  vec rows[4];
  UNROLL for (int i = 0; i < 4; i++) rows[i] = _mm256_loadu2_m128(values + place[i + 4], values + place[i]);
  const vec low[2] = {_mm256_unpacklo_ps(rows[0], rows[1]), _mm256_unpacklo_ps(rows[2], rows[3])};
  const vec high[2] = {_mm256_unpackhi_ps(rows[0], rows[1]), _mm256_unpackhi_ps(rows[2], rows[3])};
  c[0] = _mm256_shuffle_ps(low[0], low[1], 0x44);
  c[1] = _mm256_shuffle_ps(low[0], low[1], 0xEE);
  c[2] = _mm256_shuffle_ps(high[0], high[1], 0x44);
  c[3] = _mm256_shuffle_ps(high[0], high[1], 0xEE);
}

INLINE vec vsqrt(vec x) {
  UNROLL for (int i = 0; i < LANES; i++) x[i] = root(x[i]);
  return x;
}
