/* The hottest kernels of small.h for AVX-512, where masks take the ends of columns. It follows that file. */
#if defined(__x86_64__)
#include <immintrin.h>

#define AVX512 __attribute__((target("avx512f,avx512dq,fma")))
#define FIRST(count) ((__mmask8)((1u << (count)) - 1))
#define LOAD(mask, p) _mm512_maskz_loadu_pd(mask, p)

AVX512 INLINE lanes halved(__m512d a) { return _mm512_castpd512_pd256(a) + _mm512_extractf64x4_pd(a, 1); }

AVX512 INLINE lanes wide_totals(const __m512d *sum) {
  const lanes a = halved(sum[0]), b = halved(sum[1]), c = halved(sum[2]), d = halved(sum[3]);
  return TOTALS(a, b, c, d);
}

AVX512 INLINE void wide_outer_tile(const int vectors, const int width, __mmask8 last, int64_t k, double alpha,
                                   const double *A, int64_t lda, const double *B, int64_t sl, int64_t sj, int keep,
                                   double *C, int64_t ldc) {
#define MASK(v) ((v) == vectors - 1 ? last : FIRST(8))
  __m512d sum[4][6], a[4];
  EACH(j, width) EACH(v, vectors) sum[v][j] = _mm512_setzero_pd();
  EACH(j, width) EACH(v, vectors) __builtin_prefetch(C + j * ldc + 8 * v, 1);
  for (int64_t l = 0; l < k; l++, A += lda, B += sl) {
    EACH(v, vectors) a[v] = LOAD(MASK(v), A + 8 * v);
    EACH(j, width) EACH(v, vectors) sum[v][j] += a[v] * B[j * sj];
  }
  EACH(j, width) {
    EACH(v, vectors) a[v] = alpha * sum[v][j];
    if (keep) EACH(v, vectors) a[v] += LOAD(MASK(v), C + j * ldc + 8 * v);
    EACH(v, vectors) _mm512_mask_storeu_pd(C + j * ldc + 8 * v, MASK(v), a[v]);
  }
#undef MASK
}

AVX512 static void gemm_outer_avx512(int64_t m, int64_t n, int64_t k, double alpha, const double *A, int64_t lda,
                                     const double *B, int64_t sl, int64_t sj, int keep, double *C, int64_t ldc) {
  for (int64_t i = 0, rows; i < m; i += rows) {
    rows = m - i <= 32 ? m - i : m - i <= 48 ? 24 : 32;
    const __mmask8 last = FIRST((rows - 1) % 8 + 1);
#define TILE(vectors, width) \
  wide_outer_tile(vectors, width, last, k, alpha, A + i, lda, B + j * sj, sl, sj, keep, C + i + j * ldc, ldc)
    if (rows > 24) STRIPS(4, 6);
    else if (rows > 16) STRIPS(3, 6);
    else if (rows > 8) STRIPS(2, 6);
    else STRIPS(1, 6);
#undef TILE
  }
}

AVX512 INLINE void wide_inner_tile(const int height, const int width, int64_t k, double alpha, const double *A,
                                   int64_t lda, const double *B, int64_t ldb, int keep, double *C, int64_t ldc) {
  __m512d sum[5][4], b[5];
  EACH(j, width) EACH(i, 4) sum[j][i] = _mm512_setzero_pd();
#define STEP(mask)                                     \
  do {                                                 \
    EACH(j, width) b[j] = LOAD(mask, B + j * ldb + l); \
    EACH(i, height) {                                  \
      __m512d a = LOAD(mask, A + i * lda + l);         \
      __asm__("" : "+v"(a)); /* load it only once */   \
      EACH(j, width) sum[j][i] += a * b[j];            \
    }                                                  \
  } while (0)
  int64_t l = 0;
  for (; l + 8 < k; l += 8) STEP(FIRST(8));
  STEP(FIRST(k - l));
#undef STEP
  EACH(j, width) {
    const lanes totals = alpha * wide_totals(sum[j]);
    put_column(height, &totals, keep, C + j * ldc);
  }
}

AVX512 static void gemm_inner_avx512(int64_t m, int64_t n, int64_t k, double alpha, const double *A, int64_t lda,
                                     const double *B, int64_t ldb, int keep, double *C, int64_t ldc) {
#define TILE(height, width) \
  wide_inner_tile(height, width, depth, alpha, A + l + i * lda, lda, B + l + j * ldb, ldb, keep, C + i + j * ldc, ldc)
  INNER_TILES(5)
#undef TILE
}

AVX512 static void deflate_avx512(double *A, int64_t m, int64_t n, const double *q, double *b, double *squares) {
#define ROWS(...)                                    \
  do {                                               \
    int64_t i = 0;                                   \
    __mmask8 mask = FIRST(8);                        \
    for (; i + 8 <= m; i += 8) { __VA_ARGS__; }      \
    if (mask = FIRST(4), i < m) { __VA_ARGS__; }     \
  } while (0)
  for (int64_t j = 0; j < n; j += 4, A += 4 * m) {
    __m512d sum[4] = {{0}}, square[4] = {{0}};
    ROWS(EACH(c, 4) sum[c] += LOAD(mask, q + i) * LOAD(mask, A + c * m + i));
    const lanes along = wide_totals(sum);
    ROWS(const __m512d direction = LOAD(mask, q + i); EACH(c, 4) {
      const __m512d rest = LOAD(mask, A + c * m + i) - direction * along[c];
      _mm512_mask_storeu_pd(A + c * m + i, mask, rest);
      square[c] += rest * rest;
    });
    AT(b + j) = along, AT(squares + j) = wide_totals(square);
  }
#undef ROWS
}

#undef LOAD
#undef FIRST
#else
#define gemm_outer_avx512 gemm_outer
#define gemm_inner_avx512 gemm_inner
#define deflate_avx512 deflate_avx2
#endif
