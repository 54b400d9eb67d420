/* y += H x for one vector. Memory bandwidth is the limit, so a block of a symmetric matrix is read once,
 * and serves its transpose as well. */
#include "lanes.h"

enum { DIRECT = 1, TRANSPOSED = 2, SINGLE = 4 /* the matrix holds floats */ };
enum { STREAMS = 4, STREAM_BYTES = 16384, RUN_BYTES = 128 };

/* What to prefetch while `place` is read. One core reads memory a third faster in several streams at once than in one.
 * So the next window of memory is cut into STREAMS parts, and fetched in short runs, from each part in turn. */
INLINE const char *ahead_of(const void *place) {
  const uintptr_t window = STREAMS * STREAM_BYTES, offset = (uintptr_t)place % window, run = offset / RUN_BYTES;
  const uintptr_t next_window = (uintptr_t)place - offset + window;
  return (const char *)(next_window + run % STREAMS * STREAM_BYTES + run / STREAMS * RUN_BYTES + offset % RUN_BYTES);
}

#define VALUE_SIZE(mode) ((mode) & SINGLE ? 4 : 8)
#define WIDENED(p) ((lanes){(p)[0], (p)[1], (p)[2], (p)[3]})
#define ENTRIES(mode, A, k) ((mode) & SINGLE ? WIDENED((const float *)A + k) : AT((const double *)A + k))

/* For `width` columns of A: y += A x if DIRECT, and yt += Aᵀ xt if TRANSPOSED. Reads, and adds zero to,
 * up to three values past the end of a column or vector. */
INLINE void columns(const int mode, const int width, const void *A, int64_t m, const double *x, double *y,
                    const double *xt, double *yt, const void *ahead) {
  lanes sum[4] = {{0}};
  double scale[4] = {0};
  for (int j = 0; j < width && mode & DIRECT; j++) scale[j] = x[j];
#define STEP(i, entries)                                                   \
  do {                                                                     \
    lanes update = mode & DIRECT ? AT(y + i) : (lanes){0};                 \
    const char *next = (const char *)ahead + VALUE_SIZE(mode) * width * i; \
    __builtin_prefetch(ahead_of(next));                                    \
    if (VALUE_SIZE(mode) * width > 16)                                     \
      __builtin_prefetch((void *)((uintptr_t)ahead_of(next) ^ 64));        \
    EACH(j, width) {                                                       \
      lanes a = entries;                                                   \
      if (mode & DIRECT) update += a * scale[j];                           \
      if (mode & TRANSPOSED) sum[j] += a * AT(xt + i);                     \
    }                                                                      \
    if (mode & DIRECT) AT(y + i) = update;                                 \
  } while (0)
  int64_t i = 0;
  for (; i + 4 < m; i += 4) STEP(i, ENTRIES(mode, A, j * m + i));
  const lane_mask last = FIRST_LANES(m - i);
  STEP(i, (lanes)(last & (lane_mask)ENTRIES(mode, A, j * m + i)));
#undef STEP
  if (width == 4 && mode & TRANSPOSED) AT(yt) += TOTALS(sum[0], sum[1], sum[2], sum[3]);
  else for (int j = 0; j < width && mode & TRANSPOSED; j++) yt[j] += TOTAL(sum[j]);
}

/* Does as `columns`, for all n columns of A. */
INLINE void matrix(const int mode, const double *A, int64_t m, int64_t n, const double *x, double *y,
                   const double *xt, double *yt, const double *ahead) {
  int64_t j = 0;
#define COLUMNS(width) columns(mode, width, A + j * m, m, x + j, y, xt, yt + j, ahead + j * m)
  for (; j + 4 <= n; j += 4) COLUMNS(4);
  if (n - j == 3) COLUMNS(3);
  if (n - j == 2) COLUMNS(2);
  if (n - j == 1) COLUMNS(1);
#undef COLUMNS
}

/* Applies the blocks of a table of blocks.py. `work` holds twice the largest rank. */
INLINE void apply_blocks(const int64_t *table, int64_t count, const double *data, int modes, const double *x,
                         double *y, double *work) {
  for (const int64_t *block = table; block < table + 6 * count; block += 6) {
    const int64_t row = block[0], m = block[1], col = block[2], n = block[3], rank = block[4];
    const int mode = row == col && modes == (DIRECT | TRANSPOSED) ? DIRECT : modes;
    const double *U = data + block[5];
#define APPLY(mode, A, m, n, from, to, from_t, to_t) matrix(mode, A, m, n, from, to, from_t, to_t, A)
    if (rank < 0) {
      if (mode == DIRECT) APPLY(DIRECT, U, m, n, x + col, y + row, x, y);
      else if (mode == TRANSPOSED) APPLY(TRANSPOSED, U, m, n, x, y, x + row, y + col);
      else APPLY(DIRECT | TRANSPOSED, U, m, n, x + col, y + row, x + row, y + col);
      continue;
    }
    const double *V = U + m * rank;
    double *from_rows = work, *from_cols = work + rank;
    for (int64_t k = 0; k < 2 * rank; k++) work[k] = 0;
    if (mode & TRANSPOSED) APPLY(TRANSPOSED, U, m, rank, x, y, x + row, from_rows);
    if (mode == DIRECT) APPLY(TRANSPOSED, V, n, rank, x, y, x + col, from_cols);
    else APPLY(DIRECT | TRANSPOSED, V, n, rank, from_rows, y + col, x + col, from_cols);
    /* U is in cache by now, so fetch the blocks that follow. */
    if (mode & DIRECT) matrix(DIRECT, U, m, rank, from_cols, y + row, x, y, V + n * rank);
#undef APPLY
  }
}
BOTH_WAYS(apply_blocks, (const int64_t *table, int64_t count, const double *data, int modes, const double *x,
                         double *y, double *work), (table, count, data, modes, x, y, work))
