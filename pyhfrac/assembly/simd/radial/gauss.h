/* The means over separated simplices, by a conical Gauss rule on each, with one partner in each lane.
 *
 * A rule may straddle the horizon. If the derivative k of K jumps there by J, then n points on a length a err by at most
 * c J aᵏ / (2n + 1)ᵏ⁺¹, where only the part of a along x − y counts. Pairs that need too many points go to reduction.h.
 */
enum { CLASSES = 20 }; /* of the number of points on one simplex, in half octaves */

/* The corners of one simplex in each lane, from the first corner of T. */
typedef struct { vec corner[4][3], frame[3][3], length[3], bits; } Simplices;

INLINE void gather(const Simplex *const *U, const Simplex *T, Simplices *S, const int dim, const int corners) {
  UNROLL for (int i = 0; i < LANES; i++) {
    S->bits[i] = U[i]->bits;
    for (int k = 0; k + 1 < corners; k++) S->length[k][i] = U[i]->length[k];
    for (int x = 0; x < dim; x++) {
      for (int k = 0; k < corners; k++) S->corner[k][x][i] = U[i]->corner[k][x];
      for (int k = 0; k < dim; k++) S->frame[k][x][i] = U[i]->frame[k][x];
    }
  }
  for (int k = 0; k < corners; k++)
    for (int x = 0; x < dim; x++) S->corner[k][x] -= T->corner[0][x];
}

/* The squared gap between both sides along a unit vector. shadows[side][k] gets the place of each corner on it. */
INLINE vec gap_along(const vec *unit, const Simplices *S, vec shadows[2][4], const int dim, const int *corners) {
  vec low[2], high[2];
  UNROLL for (int side = 0; side < 2; side++)
    for (int k = 0; k < corners[side]; k++) {
      vec shadow = splat(0);
      for (int x = 0; x < dim; x++) shadow += unit[x] * S[side].corner[k][x];
      shadows[side][k] = shadow;
      low[side] = k ? vmin(low[side], shadow) : shadow, high[side] = k ? vmax(high[side], shadow) : shadow;
    }
  const vec gap = vmax(vmax(low[0] - high[1], low[1] - high[0]), splat(0));
  return gap * gap;
}

/* 2ˣ within 7%, from above. */
INLINE vec rough_exp2(vec x) { return (vec)((uvec)((x + 1023) * 0x1p20 + 0x1p52) << 32); }

/* Plans the pairs of S[0] with the simplices S[1]. Returns the lanes that are not zero. */
INLINE unsigned plan_lanes(const Radial *radial, const Simplices *S, Pairing *plans, const int dim, const int *corners) {
  vec shadows[2][4], unit[3], near = splat(0), far = splat(0), nearest_corners = splat(INFINITY), square = splat(DBL_MIN);
  for (int a = 0; a < corners[0]; a++)
    for (int b = 0; b < corners[1]; b++) {
      vec between = splat(0);
      for (int x = 0; x < dim; x++) between += (S[0].corner[a][x] - S[1].corner[b][x]) * (S[0].corner[a][x] - S[1].corner[b][x]);
      far = vmax(far, between), nearest_corners = vmin(nearest_corners, between);
    }
  UNROLL for (int side = 0; side < 2; side++) {
    vec box = splat(0);
    for (int k = 0; k < dim; k++) box += gap_along(S[side].frame[k], S, shadows, dim, corners);
    near = vmax(near, box);
  }
  for (int x = 0; x < dim; x++) {
    unit[x] = splat(0);
    UNROLL for (int side = 0; side < 2; side++)
      for (int k = 0; k < corners[side]; k++) unit[x] += S[side].corner[k][x] * ((side ? -1.0 : 1.0) / corners[side]);
    square += unit[x] * unit[x];
  }
  for (int x = 0; x < dim; x++) unit[x] /= vsqrt(square);
  near = vmin(vmax(near, gap_along(unit, S, shadows, dim, corners)), nearest_corners);

  const vec horizon = splat(radial->horizon), bits = S[0].bits + S[1].bits;
  const vec smooth = vmin(vmax(bits + roughness_between(radial, FOR_GAUSS, near, far), splat(0)), splat(DIGITS));
  const unsigned within = lanes_below(near, horizon), straddling = within & lanes_below(horizon, far);
  /* The direction of x − y turns by up to this angle across the pair. */
  const vec turn = ((corners[0] > 1 ? S[0].length[0] : splat(0)) + S[1].length[0]) / vsqrt(4 * square);
  vec points[2][3], totals[2] = {splat(1), splat(1)}, most = splat(0);
  UNROLL for (int side = 0; side < 2; side++)
    for (int k = 0; k + 1 < corners[side]; k++) {
      const vec length = S[side].length[k], minor = radial->sharpness * 4 * near / (length * length);
      vec n = smooth / convergence(minor) + 0.5 * radial->q;
      if (straddling) {
        vec extent = splat(0);
        for (int j = k + 1; j < corners[side]; j++)
          extent = vmax(extent, vmax(shadows[side][j] - shadows[side][k], shadows[side][k] - shadows[side][j]));
        extent = vmin(extent + turn * length, length);
        const vec kink = (bits + radial->kink_bits + radial->kink_order * vlog2(extent)) / (radial->kink_order + 1.0);
        const vec needed = 0.5 * (rough_exp2(vmin(vmax(kink, splat(-10)), splat(10))) - 1 + radial->q);
        n = vmax(n, select_below(near, horizon, select_below(horizon, far, needed, n), n));
      }
      points[side][k] = (vmin(n, splat(MAX_GAUSS)) + 0.500001 + 0x1p52) - 0x1p52;
      totals[side] *= points[side][k], most = vmax(most, points[side][k]);
    }
  const unsigned by_gauss = lanes_below(splat(0), nearest_corners) & lanes_below(most, splat(MAX_GAUSS + 1)) &
                            lanes_below(vmax(totals[0], totals[1]), splat(MOST_SIDE_POINTS + 1)) &
                            lanes_below(totals[0] * totals[1], splat(radial->most_pairs));
  const vec classes[2] = {2 * vlog2(totals[0]), 2 * vlog2(totals[1])};
  for (int i = 0; i < LANES; i++) {
    plans[i] = (Pairing){0};
    if (!(by_gauss >> i & 1)) continue;
    plans[i].class = 1 + CLASSES * (int)classes[0][i] + (int)classes[1][i];
    UNROLL for (int side = 0; side < 2; side++)
      for (int k = 0; k + 1 < corners[side]; k++) plans[i].points[side][k] = points[side][k][i];
  }
  return radial->vanishes ? within : ALL_LANES;
}

INLINE int plan_pairs_of(const Radial *radial, const Simplex *T, const int32_t *partners, int count, Pairing *plans,
                         const int dim, const int own, const int other) {
  const int corners[2] = {own, other};
  const Simplex *U[LANES];
  Simplices S[2];
  Pairing *unsorted = plans + count, some[LANES];
  int kept = 0, starts[CLASSES * CLASSES + 2] = {0};
  for (int i = 0; i < LANES; i++) U[i] = T;
  gather(U, T, S, dim, own);
  for (int first = 0; first < count; first += LANES) {
    UNROLL for (int i = 0; i < LANES; i++) U[i] = radial->simplex + partners[first + i];
    gather(U, T, S + 1, dim, other);
    const unsigned wanted = plan_lanes(radial, S, some, dim, corners);
    for (int i = 0; i < LANES && first + i < count; i++)
      if (wanted >> i & 1) some[i].partner = partners[first + i], unsorted[kept++] = some[i], starts[some[i].class + 1]++;
  }
  /* The lanes share the largest of their rules, so like rules are put together. */
  for (int k = 1; k <= CLASSES * CLASSES; k++) starts[k] += starts[k - 1];
  for (int k = 0; k < kept; k++) plans[starts[unsorted[k].class]++] = unsorted[k];
  return kept;
}

int NAME(plan_pairs)(const Radial *radial, const Simplex *T, int corners, const int32_t *partners, int count,
                     Pairing *plans) {
#define PLAN_FOR(d, c) \
  if (radial->dim == d && corners == c) return plan_pairs_of(radial, T, partners, count, plans, d, c, c)
  if (corners == radial->corners) {
    PLAN_FOR(2, 2);
    PLAN_FOR(2, 3);
    PLAN_FOR(3, 3);
  }
  return plan_pairs_of(radial, T, partners, count, plans, radial->dim, corners, radial->corners);
}

typedef struct {
  int size;
  double coordinates[MOST_SIDE_POINTS][4];
  double weights[MEANS_WIDTH][MOST_SIDE_POINTS]; /* times each monomial */
} ConicalRule;

static void conical_rule(const Radial *radial, const int *points, int corners, int monomials, ConicalRule *rule) {
  double *weights = rule->weights[0];
  rule->size = 1, rule->coordinates[0][0] = 1, weights[0] = 1;
  /* Each direction shares out what the ones before it have left. */
  for (int k = 0; k + 1 < corners; k++) {
    const int n = points[k];
    const double *line = jacobi_rule(radial, corners - 2 - k, n);
    for (int old = rule->size - 1; old >= 0; old--)
      for (int i = n - 1; i >= 0; i--) {
        double *point = rule->coordinates[old * n + i];
        memmove(point, rule->coordinates[old], sizeof *rule->coordinates);
        point[k + 1] = point[k] * (1 - line[i]), point[k] *= line[i];
        weights[old * n + i] = weights[old] * line[MAX_GAUSS + i];
      }
    rule->size *= n;
  }
  for (int a = monomials - 1; a >= 0 && monomials > 1; a--)
    for (int i = 0; i < rule->size; i++) {
      double weight = weights[i];
      for (int e = 0; e < radial->q; e++) weight *= rule->coordinates[i][radial->factors[e * MEANS_WIDTH + a]];
      rule->weights[a][i] = weight;
    }
}

INLINE void gauss_means(const Radial *radial, const Simplex *T, int corners, const Simplex *const *U, int points[2][3],
                        int count, Means *means, const int dim) {
  const Pieces kernel = radial->kernel;
  const int monomials[2] = {corners < radial->corners ? 1 : radial->monomials, radial->monomials};
  ConicalRule rules[2];
  vec y[MOST_SIDE_POINTS][3], values[MOST_SIDE_POINTS], sums[MEANS_WIDTH][MEANS_WIDTH];
  conical_rule(radial, points[0], corners, monomials[0], rules);
  conical_rule(radial, points[1], radial->corners, monomials[1], rules + 1);
  for (int k = 0; k < radial->corners; k++)
    UNROLL for (int x = 0; x < dim; x++) {
      vec corner;
      UNROLL for (int i = 0; i < LANES; i++) corner[i] = U[i]->corner[k][x];
      corner -= T->corner[0][x];
      for (int j = 0; j < rules[1].size; j++) y[j][x] = (k ? y[j][x] : splat(0)) + rules[1].coordinates[j][k] * corner;
    }
  for (int b = 0; b < monomials[1]; b++)
    for (int a = 0; a < monomials[0]; a++) sums[b][a] = splat(0);
  for (int i = 0; i < rules[0].size; i++) {
    double point[3] = {0};
    for (int k = 1; k < corners; k++)
      UNROLL for (int x = 0; x < dim; x++) point[x] += rules[0].coordinates[i][k] * (T->corner[k][x] - T->corner[0][x]);
    for (int j = 0; j < rules[1].size; j++) {
      vec square = splat(0);
      UNROLL for (int x = 0; x < dim; x++) square += (y[j][x] - point[x]) * (y[j][x] - point[x]);
      values[j] = piece_value(&kernel, square);
    }
    for (int b = 0; b < monomials[1]; b++) {
      vec potential = splat(0);
      for (int j = 0; j < rules[1].size; j++) potential += rules[1].weights[b][j] * values[j];
      for (int a = 0; a < monomials[0]; a++) sums[b][a] += rules[0].weights[a][i] * potential;
    }
  }
  for (int b = 0; b < monomials[1]; b++)
    for (int a = 0; a < monomials[0]; a++)
      for (int i = 0; i < count; i++) means[i][b][a] = sums[b][a][i];
}

int NAME(radial_means)(const Radial *radial, const Simplex *T, int corners, const Pairing *plans, int count, Shelf *shelf,
                       Means *means) {
  if (!plans->class) {
    reduced_means(radial, T, corners, radial->simplex + plans->partner, shelf, means[0]);
    return 1;
  }
  const Simplex *U[LANES];
  int points[2][3] = {{1, 1, 1}, {1, 1, 1}}, taken = 0;
  for (; taken < count && taken < LANES; taken++) {
    int wider[2][3], fits = 1;
    for (int side = 0; side < 2; side++) {
      for (int k = 0; k < 3; k++)
        wider[side][k] = plans[taken].points[side][k] > points[side][k] ? plans[taken].points[side][k] : points[side][k];
      fits &= wider[side][0] * wider[side][1] * wider[side][2] <= MOST_SIDE_POINTS;
    }
    if (!fits) break;
    memcpy(points, wider, sizeof points);
  }
  for (int i = 0; i < LANES; i++) U[i] = radial->simplex + plans[i < taken ? i : 0].partner;
  radial->dim == 3 ? gauss_means(radial, T, corners, U, points, taken, means, 3)
                   : gauss_means(radial, T, corners, U, points, taken, means, 2);
  return taken;
}
