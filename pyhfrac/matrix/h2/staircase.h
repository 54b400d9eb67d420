/* y += S x for the couplings of nested.py and one extended vector. */
#include "../product.h"

INLINE void staircases(const int mode, const int64_t *table, int64_t count, const int32_t *heights,
                       const double *data, const double *x, double *y) {
  for (const int64_t *block = table; block < table + 6 * count; block += 6) {
    const int64_t row = block[0], col = block[2], n = block[3];
    const int32_t *height = heights + block[4];
    const double *S = data + block[5];
    for (int64_t j = 0; j < n; j += 4, height++) {
      const int64_t width = n - j < 4 ? n - j : 4;
      if (*height) matrix(mode, S, *height, width, x + col + j, y + row, x + row, y + col + j, S + AHEAD);
      S += *height * width;
    }
  }
}

INLINE void apply_staircases(const int64_t *table, int64_t count, const int32_t *heights, const double *data,
                             int modes, const double *x, double *y) {
  if (modes == DIRECT) staircases(DIRECT, table, count, heights, data, x, y);
  else if (modes == TRANSPOSED) staircases(TRANSPOSED, table, count, heights, data, x, y);
  else staircases(DIRECT | TRANSPOSED, table, count, heights, data, x, y);
}
BOTH_WAYS(apply_staircases, (const int64_t *table, int64_t count, const int32_t *heights, const double *data,
                             int modes, const double *x, double *y), (table, count, heights, data, modes, x, y))
