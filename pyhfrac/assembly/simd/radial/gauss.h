/* The means between a group of simplices, one in each lane, and one partner, by a conical Gauss rule on each side.
 *
 * A rule may straddle the horizon. If the derivative k of K jumps there by J, then n points on a length a err by at
 * most c J aᵏ / (2n + 1)ᵏ⁺¹, where only the part of a along x − y counts. Pairs that need too many points are left.
 */

/* The fields of a Simplex in each lane. */
typedef struct { vec corner[4][3], frame[3][3], length[3], bits; } Simplices;

typedef struct {
  const Simplex *simplex[LANES];
  Simplices lanes; /* from the origin */
  const double *origin;
} Group;

typedef vec LaneMeans[MOST_MEANS]; /* as PairMeans */

/* The first simplex fills the lanes that are left. */
static void form_group(Group *group, int count) {
  Simplices *S = &group->lanes;
  group->origin = group->simplex[0]->corner[0];
  for (int i = 0; i < LANES; i++) {
    const Simplex *T = group->simplex[i] = group->simplex[i < count ? i : 0];
    S->bits[i] = T->bits;
    for (int x = 0; x < 3; x++) {
      S->length[x][i] = T->length[x];
      for (int k = 0; k < 4; k++) S->corner[k][x][i] = T->corner[k][x] - group->origin[x];
      for (int k = 0; k < 3; k++) S->frame[k][x][i] = T->frame[k][x];
    }
  }
}

/* The squared gap between both sides along a unit vector. shadows[side][k] gets the place of each corner on it. */
INLINE vec gap_along(const vec *unit, const Simplices *const *S, vec shadows[2][4], const int dim, const int *corners) {
  vec low[2], high[2];
  UNROLL for (int side = 0; side < 2; side++)
    UNROLL for (int k = 0; k < corners[side]; k++) {
      vec shadow = splat(-0.0);
      UNROLL for (int x = 0; x < dim; x++) shadow += unit[x] * S[side]->corner[k][x];
      shadows[side][k] = shadow;
      low[side] = k ? vmin(low[side], shadow) : shadow, high[side] = k ? vmax(high[side], shadow) : shadow;
    }
  const vec gap = vmax(vmax(low[0] - high[1], low[1] - high[0]), splat(0));
  return gap * gap;
}

/* 2ˣ within 7%, from above. */
INLINE vec rough_exp2(vec x) { return (vec)((uvec)((x + 1023) * 0x1p20 + 0x1p52) << 32); }

/* The lanes that are not zero, those of them that Gauss's rules serve, and the points in each direction of those. */
typedef struct {
  unsigned wanted, served;
  int points[2][3];
} Pairing;

INLINE Pairing plan_pairs(const Radial *radial, const Simplices *const *S, unsigned wanted, const int dim,
                          const int *corners) {
  vec shadows[2][4], unit[3], far = splat(0), nearest = splat(INFINITY), square = splat(DBL_MIN);
  UNROLL for (int x = 0; x < dim; x++) {
    unit[x] = splat(-0.0);
    UNROLL for (int side = 0; side < 2; side++)
      UNROLL for (int k = 0; k < corners[side]; k++)
        unit[x] += S[side]->corner[k][x] * ((1.0 - 2 * side) / corners[side]);
    square += unit[x] * unit[x];
  }
  const vec inverse = 1 / vsqrt(square), horizon = splat(radial->horizon);
  UNROLL for (int x = 0; x < dim; x++) unit[x] *= inverse;
  vec near = gap_along(unit, S, shadows, dim, corners);
  Pairing plan = {radial->vanishes ? wanted & lanes_below(near, horizon) : wanted, 0, {{1, 1, 1}, {1, 1, 1}}};
  if (!plan.wanted) return plan;
  UNROLL for (int a = 0; a < corners[0]; a++)
    UNROLL for (int b = 0; b < corners[1]; b++) {
      vec between = splat(-0.0);
      UNROLL for (int x = 0; x < dim; x++) {
        const vec step = S[0]->corner[a][x] - S[1]->corner[b][x];
        between += step * step;
      }
      far = vmax(far, between), nearest = vmin(nearest, between);
    }
  /* Thin simplices may be far closer along the line of their centres than across their thickness. */
  for (int side = 0; side < 2 && plan.wanted & lanes_below(near, 0.25 * square); side++) {
    vec box = splat(0), unused[2][4];
    for (int k = 0; k < dim; k++) box += gap_along(S[side]->frame[k], S, unused, dim, corners);
    near = vmax(near, box);
  }
  near = vmin(near, nearest);

  const vec bits = S[0]->bits + S[1]->bits;
  /* B bounds the change of K while the distance doubles, and across a thin pair it doubles many times. */
  const vec doublings = vmax(0.5 * vlog2(far / (near + DBL_EPSILON * far) + DBL_MIN), splat(1));
  const vec change = roughness_between(radial, FOR_GAUSS, near, far) + vlog2(doublings);
  const vec smooth = vmin(vmax(bits + change, splat(0)), splat(DIGITS));
  const unsigned straddling = plan.wanted & lanes_below(near, horizon) & lanes_below(horizon, far);
  /* The direction of x − y turns by up to this angle across the pair. */
  const vec turn = 0.5 * (S[0]->length[0] + S[1]->length[0]) * inverse;
  const vec felt = radial->is_mild ? vmin(vsqrt(near * square), 3 * near) : near;
  vec points[2][3], totals[2] = {splat(1), splat(1)}, most = splat(0);
  UNROLL for (int side = 0; side < 2; side++)
    UNROLL for (int k = 0; k + 1 < corners[side]; k++) {
      const vec length = S[side]->length[k];
      vec n = smooth / convergence(radial->sharpness * 4 * felt / (length * length));
      if (straddling) {
        const double order = radial->kink_order;
        vec extent = splat(0);
        UNROLL for (int j = k + 1; j < corners[side]; j++)
          extent = vmax(extent, vmax(shadows[side][j] - shadows[side][k], shadows[side][k] - shadows[side][j]));
        extent = vmin(extent + turn * length, length);
        const vec kink = (bits + radial->kink_bits + order * vlog2(extent)) * (1 / (order + 1));
        const vec needed = 0.5 * (rough_exp2(vmin(vmax(kink, splat(-10)), splat(10))) - 1);
        n = vmax(n, select_below(near, horizon, select_below(horizon, far, needed, n), n));
      }
      /* This rounds up, to at least one point. */
      points[side][k] = (vmin(n + 0.5 * radial->side[side].q, splat(MAX_GAUSS)) + 0.500001 + 0x1p52) - 0x1p52;
      totals[side] *= points[side][k], most = vmax(most, points[side][k]);
    }
  plan.served = plan.wanted & lanes_below(splat(0), nearest) & lanes_below(most, splat(MAX_GAUSS + 1)) &
                lanes_below(totals[0] * totals[1], splat(radial->most_pairs));
  UNROLL for (int side = 0; side < 2; side++)
    UNROLL for (int k = 0; k + 1 < corners[side]; k++) plan.points[side][k] = largest(points[side][k], plan.served);
  return plan;
}

/* Each point has its four barycentric coordinates, and then its weight times each monomial. Rules are made when they
 * are first needed, and are kept on the shelf. */
static const double *conical_rule(const Radial *radial, int side, const int *points, Shelf *shelf) {
  const Side *own = radial->side + side;
  int64_t *place = &shelf->rule_places[side][points[0] - 1][points[1] - 1][points[2] - 1];
  const int width = 4 + own->monomials, size = points[0] * points[1] * points[2];
  if (*place) return shelf->rules + *place - 1;
  double *rule = shelf->rules + shelf->rules_used, *point = rule;
  *place = 1 + shelf->rules_used, shelf->rules_used += size * width;
  for (int number = 0; number < size; number++, point += width) {
    double left = 1, weight = 1;
    /* Each direction takes a share of what the ones before it have left. */
    for (int k = 0, digits = number; k + 1 < own->corners; digits /= points[k++]) {
      const double *node = jacobi_rule(radial, own->corners - 2 - k, points[k]) + digits % points[k];
      point[k] = left * node[0], left *= 1 - node[0], weight *= node[MAX_GAUSS];
    }
    point[own->corners - 1] = left;
    for (int a = 0; a < own->monomials; a++) {
      point[4 + a] = weight;
      for (int e = 0; e < own->q; e++) point[4 + a] *= point[own->factors[a * own->q + e]];
    }
  }
  return rule;
}

INLINE void gauss_means(const Radial *radial, const Simplices *const *S, const Pairing *plan, Shelf *shelf,
                        LaneMeans means, const int dim, const int *corners, const int *monomials) {
  static const double AT_A_POINT[] = {1, 0, 0, 0, 1};
  const Pieces kernel = radial->kernel;
  const int width = 4 + monomials[1];
  const double *rules[2];
  int sizes[2];
  if (shelf->rules_used > SHELF_VALUES - 2 * MAX_GAUSS * MAX_GAUSS * MAX_GAUSS * (4 + MOST_MONOMIALS))
    memset(shelf->rule_places, 0, sizeof shelf->rule_places), shelf->rules_used = 0;
  UNROLL for (int side = 0; side < 2; side++) {
    sizes[side] = plan->points[side][0] * plan->points[side][1] * plan->points[side][2];
    const int *n = plan->points[side];
    const int most = n[0] > n[1] ? n[0] : n[1];
    const int64_t *symmetric = radial->side[side].symmetric_places + 2 * (most > n[2] ? most : n[2]);
    if (corners[side] > 2 && symmetric[1] < sizes[side]) {
      rules[side] = radial->side[side].symmetric + symmetric[0];
      sizes[side] = symmetric[1];
    } else {
      rules[side] = corners[side] == 1 ? AT_A_POINT : conical_rule(radial, side, n, shelf);
    }
  }
  double(*y)[3] = shelf->points;
  for (int j = 0; j < sizes[1]; j++)
    UNROLL for (int x = 0; x < dim; x++) {
      y[j][x] = -0.0;
      UNROLL for (int k = 0; k < corners[1]; k++) y[j][x] += rules[1][j * width + k] * S[1]->corner[k][x][0];
    }
  for (int i = 0; i < sizes[0]; i++) {
    const double *own = rules[0] + i * (4 + monomials[0]);
    vec point[3], potentials[MEANS_WIDTH];
    UNROLL for (int x = 0; x < dim; x++) {
      point[x] = splat(-0.0);
      UNROLL for (int k = 0; k < corners[0]; k++) point[x] += own[k] * S[0]->corner[k][x];
    }
    for (int b = 0; b < monomials[1]; b++) potentials[b] = splat(0);
    for (int j = 0; j < sizes[1]; j++) {
      vec square = splat(-0.0);
      UNROLL for (int x = 0; x < dim; x++) square += (point[x] - y[j][x]) * (point[x] - y[j][x]);
      const vec value = piece_value(&kernel, square);
      for (int b = 0; b < monomials[1]; b++) potentials[b] += rules[1][j * width + 4 + b] * value;
    }
    for (int b = 0; b < monomials[1]; b++)
      for (int a = 0; a < monomials[0]; a++) means[b * monomials[0] + a] += own[4 + a] * potentials[b];
  }
}

/* The means in the lanes that are served, with a on the group and b on U. The others get any finite value. */
INLINE Pairing separated_means(const Radial *radial, const Group *group, const Simplex *U, unsigned wanted,
                               Shelf *shelf, LaneMeans means, const int dim, const int *corners, const int *monomials) {
  Simplices other;
  const Simplices *const S[2] = {&group->lanes, &other};
  other.bits = splat(U->bits);
  UNROLL for (int x = 0; x < dim; x++) {
    other.length[x] = splat(U->length[x]);
    UNROLL for (int k = 0; k < corners[1]; k++) other.corner[k][x] = splat(U->corner[k][x] - group->origin[x]);
    UNROLL for (int k = 0; k < dim; k++) other.frame[k][x] = splat(U->frame[k][x]);
  }
  const Pairing plan = plan_pairs(radial, S, wanted, dim, corners);
  for (int k = 0; k < monomials[0] * monomials[1] && plan.wanted; k++) means[k] = splat(0);
  if (plan.served) gauss_means(radial, S, &plan, shelf, means, dim, corners, monomials);
  return plan;
}

/* The same in all lanes that are wanted and not zero. */
INLINE Pairing all_means(const Radial *radial, const Group *group, const Simplex *U, unsigned wanted, Shelf *shelf,
                         LaneMeans means, const int dim, const int *corners, const int *monomials) {
  const Pairing plan = separated_means(radial, group, U, wanted, shelf, means, dim, corners, monomials);
  for (unsigned left = plan.wanted & ~plan.served; left; left &= left - 1) {
    const int i = __builtin_ctz(left);
    PairMeans one;
    reduced_means(radial, group->simplex[i], U, shelf, one);
    for (int k = 0; k < monomials[0] * monomials[1]; k++) means[k][i] = one[k];
  }
  return plan;
}

/* 1 in some lanes, and 0 in the others. */
INLINE vec ones_in(unsigned lanes) {
  ivec bits;
  UNROLL for (int i = 0; i < LANES; i++) bits[i] = 1 << i;
  return (vec)(((bits & lanes) != 0) & (ivec)splat(1));
}
