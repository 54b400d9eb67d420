/* y += S x for the couplings and the bases of nested.py, and one extended vector. */
#include "../h/product.h"

INLINE void staircases(const int mode, const int64_t *table, int64_t count, const int32_t *heights, const void *data,
                       const double *x, double *y) {
  for (const int64_t *block = table; block < table + 6 * count; block += 6) {
    const int64_t row = block[0], col = block[2], n = block[3];
    const int32_t *height = heights + block[4];
    const char *S = (const char *)data + VALUE_SIZE(mode) * block[5];
    for (int64_t j = 0; j < n; j += 4, height++) {
      const int64_t width = n - j < 4 ? n - j : 4;
#define STRIP(width) columns(mode, width, S, *height, x + col + j, y + row, x + row, y + col + j, S)
      if (!*height) continue;
      if (width == 4) STRIP(4);
      else if (width == 3) STRIP(3);
      else if (width == 2) STRIP(2);
      else STRIP(1);
      S += VALUE_SIZE(mode) * *height * width;
    }
  }
}

INLINE void apply_staircases(const int64_t *table, int64_t count, const int32_t *heights, const void *data, int modes,
                             const double *x, double *y) {
#define CASE(mode) if (modes == (mode)) staircases(mode, table, count, heights, data, x, y)
  CASE(DIRECT); CASE(TRANSPOSED); CASE(DIRECT | TRANSPOSED);
  CASE(SINGLE | DIRECT); CASE(SINGLE | TRANSPOSED); CASE(SINGLE | DIRECT | TRANSPOSED);
}
BOTH_WAYS(apply_staircases, (const int64_t *table, int64_t count, const int32_t *heights, const void *data, int modes,
                             const double *x, double *y), (table, count, heights, data, modes, x, y))

enum { TALLEST = 256 };

/* own += Eᵀ below on the way up, else below += E own, for 1 ≤ m ≤ TALLEST. It reads up to three values past E, but
 * writes none past `below`, where another thread may be. */
INLINE void apply_transfer(const double *E, int64_t m, int64_t rank, int up, double *below, double *own) {
  double sum[TALLEST + 4];
  if (up) matrix(TRANSPOSED, E, m, rank, own, sum, below, own, E);
  else {
    for (int64_t i = 0; i < m; i += 4) AT(sum + i) = (lanes){0};
    matrix(DIRECT, E, m, rank, own, sum, below, own, E);
    for (int64_t i = 0; i < m; i++) below[i] += sum[i];
  }
}
BOTH_WAYS(apply_transfer, (const double *E, int64_t m, int64_t rank, int up, double *below, double *own),
          (E, m, rank, up, below, own))
