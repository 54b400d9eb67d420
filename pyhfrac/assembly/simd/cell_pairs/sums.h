/* The means over two separated cells, by a Gauss rule on each, in doubles or in floats. */

/* function(..., q), compiled for each q. */
#define BY_DEGREE(q, function, ...)                                           \
  ((q) == 0 ? function(__VA_ARGS__, 0) : (q) == 1 ? function(__VA_ARGS__, 1)  \
   : (q) == 2 ? function(__VA_ARGS__, 2) : (q) == 3 ? function(__VA_ARGS__, 3) \
   : function(__VA_ARGS__, 4))

INLINE int monomial_count(int dim, int q) { return (q + 1) * (q + 2) / 2 * (dim == 3 ? q + 3 : 3) / 3; }

INLINE double smaller(double a, double b) { return a < b ? a : b; }
INLINE double larger(double a, double b) { return a > b ? a : b; }

typedef struct { int64_t start, size; } CellRule;

INLINE CellRule cell_rule(const CellPairs *pairs, int number) {
  return (CellRule){pairs->rules.places[2 * number], pairs->rules.places[2 * number + 1]};
}

typedef float singles __attribute__((vector_size(8 * LANES)));
typedef float stored_singles __attribute__((vector_size(8 * LANES), aligned(4), may_alias));
typedef int32_t single_bits __attribute__((vector_size(8 * LANES)));

/* x^(p/2), for x from 1 to 2^SINGLE_OCTAVES. */
INLINE singles single_power(const float *table, singles x) {
  const single_bits octave = (single_bits)x >> 23;
  const singles rest = (singles)(((single_bits)x & 0x7FFFFF) | 0x3F800000) - 1.5f;
  singles scale, sum = table[2 * SINGLE_OCTAVES + SINGLE_TERMS - 1] - (singles){0};
#if LANES == 8
  scale = _mm512_permutexvar_ps((__m512i)octave, _mm512_loadu_ps(table));
#elif LANES == 4
  scale = _mm256_permutevar8x32_ps(_mm256_loadu_ps(table), (__m256i)octave);
#else
  UNROLL for (int i = 0; i < 2 * LANES; i++) scale[i] = table[octave[i] % SINGLE_OCTAVES];
#endif
  UNROLL for (int k = SINGLE_TERMS - 2; k >= 0; k--) sum = sum * rest + table[2 * SINGLE_OCTAVES + k];
  return scale * sum;
}

#define GAUSS_SUM double_sum
#define NUMBER double
#define NUMBERS vec
#define STORED stored_vec
#define RULES values
#define KERNEL(x) evaluate(&kernel, x + kernel.floor)
#include "sum.h"

#define GAUSS_SUM single_sum
#define NUMBER float
#define NUMBERS singles
#define STORED stored_singles
#define RULES singles
#define KERNEL(x) single_power(pairs->single_kernel, x)
#include "sum.h"
