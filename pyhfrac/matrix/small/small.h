/* Kernels for the small dense blocks of H-arithmetic, stored by columns.
 *
 * At 32 × 32 × 8, a BLAS spends most of its time packing operands and taking a lock; these work in place.
 * A dimension that is no multiple of four ends in a vector that overlaps the one before it.
 */
#include "lanes.h"

/* TILE(size, width) for each strip of C's columns, from j on. Each width is a constant, and at most `most` ≤ 6. */
#define LAST_STRIP(size, most, width) if (width < most && n - j == width) TILE(size, width)
#define STRIPS(size, most)                                                              \
  do {                                                                                  \
    int64_t j = 0;                                                                      \
    for (; j + most <= n; j += most) TILE(size, most);                                  \
    LAST_STRIP(size, most, 5); LAST_STRIP(size, most, 4); LAST_STRIP(size, most, 3);    \
    LAST_STRIP(size, most, 2); LAST_STRIP(size, most, 1);                               \
  } while (0)

/* The tiles of Aᵀ B: up to four rows from i, by a part of the depth from l, so that B stays in the first cache. */
#define INNER_TILES(most)                                   \
  for (int64_t l = 0, depth; l < k; l += depth, keep = 1) { \
    depth = k - l < 384 ? k - l : 256;                      \
    for (int64_t i = 0; i < m; i += 4) {                    \
      if (m - i >= 4) STRIPS(4, most);                      \
      else if (m - i == 3) STRIPS(3, most);                 \
      else if (m - i == 2) STRIPS(2, most);                 \
      else STRIPS(1, most);                                 \
    }                                                       \
  }

/* C += α A B for `vectors` vectors of rows, the last at row `last`, and `width` columns. B(l, j) = B[l sl + j sj]. */
INLINE void outer_tile(const int vectors, const int width, int64_t last, int64_t k, double alpha, const double *A,
                       int64_t lda, const double *B, int64_t sl, int64_t sj, int keep, double *C, int64_t ldc) {
  lanes sum[3][4], a[3];
  EACH(j, width) EACH(v, vectors) sum[v][j] = (lanes){0};
  EACH(j, width) __builtin_prefetch(C + j * ldc + last, 1);
  for (int64_t l = 0; l < k; l++, A += lda, B += sl) {
    EACH(v, vectors) a[v] = AT(A + (v == vectors - 1 ? last : 4 * v));
    EACH(j, width) EACH(v, vectors) sum[v][j] += a[v] * B[j * sj];
  }
  EACH(j, width) {
    EACH(v, vectors) a[v] = alpha * sum[v][j];
    if (keep) EACH(v, vectors) a[v] += AT(C + j * ldc + (v == vectors - 1 ? last : 4 * v));
    EACH(v, vectors) AT(C + j * ldc + (v == vectors - 1 ? last : 4 * v)) = a[v];
  }
}

/* C ← α A op(B), plus C if `keep`, for m ≥ 4. */
AVX2 static void gemm_outer(int64_t m, int64_t n, int64_t k, double alpha, const double *A, int64_t lda,
                            const double *B, int64_t sl, int64_t sj, int keep, double *C, int64_t ldc) {
  for (int64_t i = 0, rows; i < m; i += rows) {
    rows = m - i <= 12 ? m - i : m - i <= 16 ? 8 : 12;
#define TILE(vectors, width) \
  outer_tile(vectors, width, rows - 4, k, alpha, A + i, lda, B + j * sj, sl, sj, keep, C + i + j * ldc, ldc)
    if (rows > 8) STRIPS(3, 4);
    else if (rows > 4) STRIPS(2, 4);
    else STRIPS(1, 4);
#undef TILE
  }
}

INLINE void put_column(const int height, const lanes *values, int keep, double *C) {
  if (height == 4 && keep) AT(C) += *values;
  else if (height == 4) AT(C) = *values;
  else EACH(i, height) C[i] = keep ? C[i] + (*values)[i] : (*values)[i];
}

/* C += α Aᵀ B for a tile of `height` rows and `width` columns. The first vector of a column takes its odd values. */
INLINE void inner_tile(const int height, const int width, int64_t k, double alpha, const double *A, int64_t lda,
                       const double *B, int64_t ldb, int keep, double *C, int64_t ldc) {
  lanes sum[4][3], b[3];
  const int64_t head = (k - 1) % 4 + 1;
  EACH(j, width) {
    b[j] = (lanes)(FIRST_LANES(head) & (lane_mask)AT(B + j * ldb));
    EACH(i, 4) sum[i][j] = (lanes){0};
    EACH(i, height) sum[i][j] = b[j] * AT(A + i * lda);
  }
  for (int64_t l = head; l < k; l += 4) {
    EACH(j, width) b[j] = AT(B + j * ldb + l);
    EACH(i, height) {
      const lanes a = AT(A + i * lda + l);
      EACH(j, width) sum[i][j] += a * b[j];
    }
  }
  EACH(j, width) {
    const lanes totals = alpha * TOTALS(sum[0][j], sum[1][j], sum[2][j], sum[3][j]);
    put_column(height, &totals, keep, C + j * ldc);
  }
}

/* C ← α Aᵀ B, plus C if `keep`, for k ≥ 4. */
AVX2 static void gemm_inner(int64_t m, int64_t n, int64_t k, double alpha, const double *A, int64_t lda,
                            const double *B, int64_t ldb, int keep, double *C, int64_t ldc) {
#define TILE(height, width) \
  inner_tile(height, width, depth, alpha, A + l + i * lda, lda, B + l + j * ldb, ldb, keep, C + i + j * ldc, ldc)
  INNER_TILES(3)
#undef TILE
}

/* One step of Gram-Schmidt: b = Aᵀ q, A −= q bᵀ, and the squared length of each column that remains.
 * Columns are padded with zeros to a length m that is a multiple of four, and so is their number n. */
INLINE void deflate(double *A, int64_t m, int64_t n, const double *q, double *b, double *squares) {
  for (int64_t j = 0; j < n; j += 4, A += 4 * m) {
    lanes sum[4] = {{0}}, square[4] = {{0}};
    for (int64_t i = 0; i < m; i += 4) EACH(c, 4) sum[c] += AT(q + i) * AT(A + c * m + i);
    const lanes along = TOTALS(sum[0], sum[1], sum[2], sum[3]);
    for (int64_t i = 0; i < m; i += 4) {
      const lanes direction = AT(q + i);
      EACH(c, 4) {
        const lanes rest = AT(A + c * m + i) - direction * along[c];
        AT(A + c * m + i) = rest;
        square[c] += rest * rest;
      }
    }
    AT(b + j) = along;
    AT(squares + j) = TOTALS(square[0], square[1], square[2], square[3]);
  }
}
BOTH_WAYS(deflate, (double *A, int64_t m, int64_t n, const double *q, double *b, double *squares),
          (A, m, n, q, b, squares))

INLINE void sum_squares(const double *x, int64_t m, double *result) {
  lanes sum[2] = {{0}};
  int64_t i = 0;
  for (; i + 8 <= m; i += 8) EACH(v, 2) sum[v] += AT(x + i + 4 * v) * AT(x + i + 4 * v);
  double total = TOTAL(sum[0] + sum[1]);
  for (; i < m; i++) total += x[i] * x[i];
  *result = total;
}
BOTH_WAYS(sum_squares, (const double *x, int64_t m, double *result), (x, m, result))

/* X ← T⁻¹ X or T⁻ᵀ X, where row rows[i] of the n × n matrix T is row i of a lower triangle. `work`: 8 n values. */
INLINE void substitute(const double *T, const int *rows, int64_t n, int transposed, double *X, int64_t ldx,
                       int64_t count, double *work) {
  for (int64_t first = 0; first < count; first += 8, X += 8 * ldx) {
    const int width = count - first < 8 ? count - first : 8;
    for (int64_t i = 0; i < n; i++)
      EACH(c, 8) work[8 * i + c] = X[(transposed ? i : rows[i]) + (c < width ? c : 0) * ldx];
    for (int64_t step = 0; step < n; step++) {
      const int64_t i = transposed ? n - 1 - step : step;
      const double scale = 1 / T[rows[i] + i * n];
      lanes x[2];
      EACH(v, 2) AT(work + 8 * i + 4 * v) = x[v] = AT(work + 8 * i + 4 * v) * scale;
      if (transposed)
        for (int64_t j = i - 1; j >= 0; j--) {
          const double t = T[rows[i] + j * n];
          EACH(v, 2) AT(work + 8 * j + 4 * v) -= t * x[v];
        }
      else
        for (int64_t j = i + 1; j < n; j++) {
          const double t = T[rows[j] + i * n];
          EACH(v, 2) AT(work + 8 * j + 4 * v) -= t * x[v];
        }
    }
    for (int c = 0; c < width; c++)
      for (int64_t i = 0; i < n; i++) X[(transposed ? rows[i] : i) + c * ldx] = work[8 * i + c];
  }
}
BOTH_WAYS(substitute, (const double *T, const int *rows, int64_t n, int transposed, double *X, int64_t ldx,
                       int64_t count, double *work), (T, rows, n, transposed, X, ldx, count, work))
