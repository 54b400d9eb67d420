/* Times H2Lib's H-matrix inverse on the stiffness matrix of an n x n lattice of hats.
 *
 *   time_h2lib STENCIL n tol leaf_size
 *
 * STENCIL is as for time_hmat.c. A is compressed to 1e-6 a block, and inverted at `tol` a block.
 * Prints one JSON line; "error" is |x - B A x| / |x| for a random x.
 */
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include "aca.h"
#include "harith.h"
#include "hmatrix.h"

static double *stencil;
static int n;

static double now(void) {
  struct timespec t;
  clock_gettime(CLOCK_MONOTONIC, &t);
  return t.tv_sec + 1e-9 * t.tv_nsec;
}

static void entries(const uint *rows, const uint *cols, void *context, const bool transposed, pamatrix out) {
  for (uint b = 0; b < out->cols; b++)
    for (uint a = 0; a < out->rows; a++) {
      const int i = rows[transposed ? b : a], j = cols[transposed ? a : b];
      out->a[a + b * out->ld] = stencil[(i / n - j / n + n - 1) * (2 * n - 1) + i % n - j % n + n - 1];
    }
}

static void fill(phmatrix H, pctruncmode mode) {
  if (H->f) entries(H->rc->idx, H->cc->idx, NULL, false, H->f);
  if (H->r) {
    decomp_partialaca_rkmatrix(entries, NULL, H->rc->idx, H->rc->size, H->cc->idx, H->cc->size, 1e-7, NULL, NULL, H->r);
    trunc_rkmatrix(mode, 1e-6, H->r);
  }
  for (uint k = 0; H->son && k < H->rsons * H->csons; k++) fill(H->son[k], mode);
}

int main(int argc, char **argv) {
  FILE *file = argc == 5 ? fopen(argv[1], "rb") : NULL;
  if (!file) return fputs("usage: time_h2lib STENCIL n tol leaf_size\n", stderr), 2;
  n = atoi(argv[2]);
  const size_t count = (size_t)(2 * n - 1) * (2 * n - 1);
  stencil = malloc(count * sizeof(double));
  if (fread(stencil, sizeof(double), count, file) != count) return fputs("stencil too short\n", stderr), 2;

  init_h2lib(&argc, &argv);
  const uint size = n * n;
  uint *order = malloc(size * sizeof(uint));
  pclustergeometry geometry = new_clustergeometry(2, size);
  pavector x = new_avector(size), y = new_zero_avector(size);
  for (uint i = 0; i < size; i++) {
    order[i] = i, x->v[i] = 2 * drand48() - 1;
    for (int axis = 0; axis < 2; axis++)
      geometry->smin[i][axis] = geometry->smax[i][axis] = geometry->x[i][axis] = axis ? i % n : i / n;
  }
  real eta = 2;
  pcluster tree = build_adaptive_cluster(geometry, size, order, atoi(argv[4]));
  phmatrix A = build_from_block_hmatrix(build_nonstrict_block(tree, tree, &eta, admissible_2_cluster), 0);
  ptruncmode mode = new_releucl_truncmode();
  fill(A, mode);
  addeval_hmatrix_avector(1, A, x, y);

  phmatrix work = clonestructure_hmatrix(A);
  const double start = now();
  invert_hmatrix(A, work, mode, atof(argv[3]));
  const double seconds = now() - start, length = norm2_avector(x);

  addeval_hmatrix_avector(-1, A, y, x);
  printf("{\"inverse_s\": %g, \"inverse_bytes\": %zu, \"error\": %g}\n", seconds, getsize_hmatrix(A),
         norm2_avector(x) / length);
  return 0;
}
