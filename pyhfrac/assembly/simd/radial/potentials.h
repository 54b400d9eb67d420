/* The potentials  ∫ ρ(y) K(|x − y|) dy  at one point x, of charges at points, and of polynomials on simplices. */

#define TOUCHING 1e-13 /* of a simplex's size; a closer point lies on it */

void NAME(add_point_potentials)(const Pieces *kernel, const double *points, const double *charges, int64_t count,
                                int columns, const double *x, double *out) {
  vec sums[2] = {splat(0), splat(0)};
  for (int64_t first = 0; first < count; first += LANES) {
    vec square, own[2];
    UNROLL for (int i = 0; i < LANES; i++) {
      const int64_t k = first + i < count ? first + i : first;
      square[i] = square_between(points + 3 * k, x);
      UNROLL for (int c = 0; c < 2; c++) own[c][i] = first + i < count ? charges[k * columns + c % columns] : 0;
    }
    const vec values = piece_value(kernel, square);
    UNROLL for (int c = 0; c < 2; c++) sums[c] += own[c] * values;
  }
  for (int c = 0; c < columns; c++) out[c] += vsum(sums[c]);
}

/* Whether x lies on a simplex. If so, it gets its barycentric coordinates, by Gram and Schmidt on the edges. */
static int lies_on(const Simplex *U, int corners, const double *x, double *coordinates) {
  Vector edges[4];
  double shares[4][3];
  const int last = corners - 1;
  for (int k = 0; k < corners; k++) {
    edges[k] = difference(k < last ? U->corner[k] : x, U->corner[last]);
    for (int j = 0; j < k; j++) {
      shares[k][j] = inner(edges[k], edges[j]) / inner(edges[j], edges[j]);
      edges[k] = plus(edges[k], -shares[k][j], edges[j]);
    }
  }
  int is_on = sqrt(inner(edges[last], edges[last])) <= TOUCHING * U->length[0];
  coordinates[last] = 1;
  for (int j = last - 1; j >= 0; j--) {
    coordinates[j] = shares[last][j];
    for (int k = j + 1; k < last; k++) coordinates[j] -= shares[k][j] * coordinates[k];
    coordinates[last] -= coordinates[j];
  }
  for (int k = 0; k < corners; k++) is_on &= coordinates[k] > -TOUCHING;
  return is_on;
}

/* The monomial of a degree up to 2 that has two corners as its factors. */
INLINE int monomial_of(const Radial *radial, const int *corner) {
  int b = 0;
  const int low = corner[0] < corner[1] ? corner[0] : corner[1], high = corner[0] + corner[1] - low;
  while (radial->q > 0 && radial->factors[b] != (radial->q > 1 ? low : corner[0])) b++;
  return radial->q > 1 ? b + high - low : b;
}

/* The means over a simplex that the point T lies on, for q ≤ 2. It is cut into cones, in each of which T replaces a
 * corner k. Their coordinates μ give λⱼ = μⱼ + λⱼ(T) μₖ for j ≠ k, and λₖ = λₖ(T) μₖ. */
static void means_around(const Radial *radial, const Simplex *T, const Simplex *U, const double *coordinates,
                         Shelf *shelf, Means means) {
  for (int b = 0; b < radial->monomials; b++) means[b][0] = 0;
  for (int k = 0; k < radial->corners; k++) {
    if (coordinates[k] <= TOUCHING) continue;
    Simplex cone = *U;
    Means own;
    memcpy(cone.corner[k], T->corner[0], sizeof *T->corner), cone.vertex[k] = T->vertex[0];
    reduced_means(radial, T, 1, &cone, shelf, own);
    for (int b = 0; b < radial->monomials; b++)
      for (int replaced = 0; replaced < 1 << radial->q; replaced++) {
        int corner[2] = {0};
        double share = coordinates[k];
        for (int e = 0; e < radial->q; e++) {
          const int j = radial->factors[e * MEANS_WIDTH + b];
          corner[e] = replaced >> e & 1 ? k : j, share *= replaced >> e & 1 ? coordinates[j] : j != k;
        }
        means[b][0] += share * own[monomial_of(radial, corner)][0];
      }
  }
}

void NAME(add_simplex_potentials)(const Radial *radial, const int32_t *partners, const double *densities, int count,
                                  int columns, const double *x, Pairing *plans, Shelf *shelf, double *out) {
  const Simplex T = {.corner = {{x[0], x[1], x[2]}}, .frame = {{1, 0, 0}, {0, 1, 0}, {0, 0, 1}}, .vertex = {-1}};
  Means means[LANES];
  count = NAME(plan_pairs)(radial, &T, 1, partners, count, plans);
  for (const Pairing *plan = plans; plan < plans + count;) {
    const Simplex *U = radial->simplex + plan->partner;
    double coordinates[4];
    int size = 1;
    if (!plan->class && lies_on(U, radial->corners, x, coordinates)) means_around(radial, &T, U, coordinates, shelf, means[0]);
    else size = NAME(radial_means)(radial, &T, 1, plan, plans + count - plan, shelf, means);
    for (int k = 0; k < size; k++, plan++)
      for (int b = 0; b < radial->monomials; b++)
        for (int c = 0; c < columns; c++)
          out[c] += means[k][b][0] * densities[((int64_t)plan->partner * radial->monomials + b) * columns + c];
  }
}
