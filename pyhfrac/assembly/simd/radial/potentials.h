/* The potentials  ∫ ρ(y) K(|x − y|) dy  at a point x in each lane, of point charges and of polynomials on simplices. */

#define TOUCHING 1e-13 /* of a simplex's size; a closer point lies on it */
#define WIDEST_CONE 1e5 /* over a tetrahedron's volume; cones of both signs lose so much to rounding */

/* Makes a group of the targets from the `first` on, and returns its size. */
static int group_targets(const Targets *targets, int64_t first, Simplex *points, Group *group) {
  const int size = targets->count - first < LANES ? targets->count - first : LANES;
  for (int i = 0; i < size; i++) {
    points[i] = (Simplex){.vertex = {-1}};
    memcpy(points[i].corner, targets->points + 3 * (first + i), sizeof *points->corner);
    group->simplex[i] = points + i;
  }
  form_group(group, size);
  return size;
}

INLINE vec square_from(const Group *group, const double *y) {
  vec square = splat(-0.0);
  UNROLL for (int x = 0; x < 3; x++) {
    const vec step = group->lanes.corner[0][x] - (y[x] - group->origin[x]);
    square += step * step;
  }
  return square;
}

INLINE void add_charges(const Pieces *kernel, const Group *group, const double *points, const double *charges,
                        int64_t count, int columns, vec shares, vec *sums) {
  for (int64_t k = 0; k < count; k++) {
    const vec values = shares * piece_value(kernel, square_from(group, points + 3 * k));
    sums[0] += charges[k * columns] * values, sums[1] += charges[(k + 1) * columns - 1] * values;
  }
}

INLINE void add_to_targets(const Targets *targets, int64_t first, int size, const vec *sums) {
  for (int i = 0; i < size; i++)
    for (int c = 0; c < targets->columns; c++) targets->values[(first + i) * targets->columns + c] += sums[c][i];
}

void NAME(add_point_potentials)(const Pieces *kernel, const double *points, const double *charges, int64_t count,
                                const Targets *targets) {
  for (int64_t first = 0; first < targets->count; first += LANES) {
    Simplex own[LANES];
    Group group;
    vec sums[2] = {splat(0), splat(0)};
    const int size = group_targets(targets, first, own, &group);
    add_charges(kernel, &group, points, charges, count, targets->columns, splat(1), sums);
    add_to_targets(targets, first, size, sums);
  }
}

/* Whether cones from x serve a simplex: if x lies on it, or for a constant on a tetrahedron, whose prism would have a
 * further dimension. x gets its barycentric coordinates, by Gram and Schmidt on the edges. */
static int takes_cones(const Side *side, const Simplex *U, const double *x, double *coordinates) {
  const int corners = side->corners, is_signed = corners == 4 && side->q == 0;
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
  int is_on = is_signed || sqrt(inner(edges[last], edges[last])) <= TOUCHING * U->length[0];
  coordinates[last] = 1;
  for (int j = last - 1; j >= 0; j--) {
    coordinates[j] = shares[last][j];
    for (int k = j + 1; k < last; k++) coordinates[j] -= shares[k][j] * coordinates[k];
    coordinates[last] -= coordinates[j];
  }
  for (int k = 0; k < corners; k++) is_on &= coordinates[k] > (is_signed ? -WIDEST_CONE : -TOUCHING);
  return is_on && side->q <= 2;
}

/* The monomial of a degree up to 2 that has two corners as its factors. */
INLINE int monomial_of(const Side *side, const int *corner) {
  int b = 0;
  const int low = corner[0] < corner[1] ? corner[0] : corner[1], high = corner[0] + corner[1] - low;
  while (side->q > 0 && side->factors[b * side->q] != (side->q > 1 ? low : corner[0])) b++;
  return side->q > 1 ? b + high - low : b;
}

/* The means over a simplex from the point T, for q ≤ 2. It is a sum of cones, in each of which T replaces a
 * corner k. Their coordinates μ give λⱼ = μⱼ + λⱼ(T) μₖ for j ≠ k, and λₖ = λₖ(T) μₖ. */
static void means_around(const Radial *radial, const Simplex *T, const Simplex *U, const double *coordinates,
                         Shelf *shelf, PairMeans means) {
  const Side *side = radial->side + 1;
  for (int b = 0; b < side->monomials; b++) means[b] = 0;
  for (int k = 0; k < side->corners; k++) {
    if (fabs(coordinates[k]) <= TOUCHING) continue;
    Simplex cone = *U;
    PairMeans own;
    cone.bits += fmax(log2(fabs(coordinates[k])), 0);
    memcpy(cone.corner[k], T->corner[0], sizeof *T->corner), cone.vertex[k] = T->vertex[0];
    reduced_means(radial, T, &cone, shelf, own);
    for (int b = 0; b < side->monomials; b++)
      for (int replaced = 0; replaced < 1 << side->q; replaced++) {
        int corner[2] = {0};
        double share = coordinates[k];
        for (int e = 0; e < side->q; e++) {
          const int j = side->factors[b * side->q + e];
          corner[e] = replaced >> e & 1 ? k : j, share *= replaced >> e & 1 ? coordinates[j] : j != k;
        }
        means[b] += share * own[monomial_of(side, corner)];
      }
  }
}

INLINE void add_polynomial(const Radial *radial, const Polynomials *sources, int64_t number, const Group *group,
                           unsigned wanted, int columns, Shelf *shelf, vec *sums, const int dim, const int corners) {
  const Side *side = radial->side + 1;
  const Simplex *U = side->simplex + number;
  if (sources->points) {
    const int64_t first = number * sources->points_each;
    unsigned within = wanted;
    for (int k = 0; k < corners; k++) within &= lanes_below(square_from(group, U->corner[k]), splat(radial->horizon));
    if (within)
      add_charges(&radial->kernel, group, sources->points + 3 * first, sources->charges + first * columns,
                  sources->points_each, columns, ones_in(within), sums);
    wanted ^= within;
  }
  LaneMeans means;
  const Pairing plan = separated_means(radial, group, U, wanted, shelf, means, dim, (int[]){1, corners},
                                       (int[]){1, side->monomials});
  for (unsigned left = plan.wanted & ~plan.served; left; left &= left - 1) {
    const int i = __builtin_ctz(left);
    const Simplex *T = group->simplex[i];
    double coordinates[4];
    PairMeans one;
    if (takes_cones(side, U, T->corner[0], coordinates)) means_around(radial, T, U, coordinates, shelf, one);
    else reduced_means(radial, T, U, shelf, one);
    for (int b = 0; b < side->monomials; b++) means[b][i] = one[b];
  }
  const double *densities = sources->densities + number * side->monomials * columns;
  for (int b = 0; b < side->monomials && plan.wanted; b++)
    for (int c = 0; c < columns; c++) sums[c] += densities[b * columns + c] * ones_in(plan.wanted) * means[b];
}

void NAME(add_simplex_potentials)(const Radial *radial, const Polynomials *sources, const int64_t *numbers,
                                  int64_t count, const Targets *targets, Shelf *shelf) {
  for (int64_t first = 0; first < targets->count; first += LANES) {
    Simplex own[LANES];
    Group group;
    vec sums[2] = {splat(0), splat(0)};
    const int size = group_targets(targets, first, own, &group);
    /* A line and a plane are treated as parts of space. */
#define ADD_WITH(corners) \
  add_polynomial(radial, sources, numbers[k], &group, (1 << size) - 1, targets->columns, shelf, sums, 3, corners)
    const int corners = radial->side[1].corners;
    for (int64_t k = 0; k < count; k++) corners == 2 ? ADD_WITH(2) : corners == 3 ? ADD_WITH(3) : ADD_WITH(4);
    add_to_targets(targets, first, size, sums);
  }
}
