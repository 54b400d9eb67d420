/* Chooses between a Gauss rule on each of two tetrahedra, and the recurrences.
 *
 * A rule has a degree in each of three directions, and so takes few points across a flat or a long cell.
 */
enum {
  SINGLE_BITS = 19,      /* the most that a sum in floats is asked for */
  SINGLES_WORTH = 60000, /* So many pairs of points in floats take about as long as the recurrences. */
  DOUBLES_WORTH = 15000,
};

#define CLOSE_ENOUGH 0.6 /* of the least squared distance of two corners, for a lower bound of the squared gap */

INLINE void gather_corners(const CellPairs *pairs, const int32_t *cells, Points *corners) {
  UNROLL for (int k = 0; k < 4; k++)
    UNROLL for (int i = 0; i < LANES; i++) {
      const double *x = pairs->cell[cells[i]].corner[k];
      corners[k].x[i] = x[0], corners[k].y[i] = x[1], corners[k].z[i] = x[2];
    }
}

INLINE Points centroid(const Points *p) {
  return vtimes(splat(0.25), valong(valong(p[0], splat(1), p[1]), splat(1), valong(p[2], splat(1), p[3])));
}

/* The squared distance between tetrahedra that do not overlap. */
static vec solids_gap(const Points *p, const Points *q) {
  vec least = splat(DBL_MAX);
  ROLLED for (int k = 0; k < 4; k++) {
    const Points own[3] = {p[(k + 1) % 4], p[(k + 2) % 4], p[(k + 3) % 4]};
    const Points other[3] = {q[(k + 1) % 4], q[(k + 2) % 4], q[(k + 3) % 4]};
    least = vmin(least, vmin(least_height(p, 3, other), least_height(q, 3, own)));
  }
  ROLLED for (int i = 1; i < 4; i++)
    ROLLED for (int j = 0; j < i; j++)
      UNROLL for (int k = 1; k < 4; k++)
        UNROLL for (int l = 0; l < k; l++)
          least = vmin(least, segments_gap(vminus(p[i], q[k]), vminus(p[j], p[i]), vminus(q[l], q[k])));
  return least;
}

/* The least and the largest squared distance between corners. */
INLINE void corner_distances(const Points *p, const Points *q, vec *least, vec *largest) {
  *least = splat(DBL_MAX), *largest = splat(0);
  UNROLL for (int i = 0; i < 4; i++)
    UNROLL for (int j = 0; j < 4; j++) {
      const Points z = vminus(p[i], q[j]);
      *least = vmin(*least, vdot(z, z)), *largest = vmax(*largest, vdot(z, z));
    }
}

/* The gap between the cells' shadows on the line of z, times |z|. */
INLINE vec shadow_gap(const Points *p, const Points *q, Points z) {
  vec low = splat(DBL_MAX), high = splat(-DBL_MAX);
  UNROLL for (int k = 0; k < 4; k++) {
    low = vmin(low, vdot(vminus(p[k], p[0]), z));
    high = vmax(high, vdot(vminus(q[k], p[0]), z));
  }
  return vmax(low - high, splat(0));
}

/* The degree, before rounding down, along a span of the length 2a. This is the fit of triangles/gauss.h. */
INLINE vec degree(const CellPairs *pairs, vec bits, vec gap_square, vec gap_distance, vec half_square) {
  const Solids *solids = pairs->solids;
  const vec inverse = 1 / half_square, t = gap_square * inverse;
  const vec ratio = solids->rate_offset + solids->rate_slope * vmin(gap_distance * inverse, t + 2 * rough_sqrt(t));
  return vmin(2 * bits / vlog2(ratio) + (double)pairs->q, splat(MAX_RULE_DEGREE + 1));
}

/* What is planned for LANES pairs. */
typedef struct {
  CellRule rules[LANES][2];
  vec gap_square;
  unsigned are_single;
} Plan;

INLINE void make_plan(const CellPairs *pairs, int64_t T, const int32_t *partners, Plan *plan) {
  enum { SIZES = MAX_RULE_DEGREE / 2 + 1 };
  int32_t cells[2][LANES];
  Points p[4], q[4];
  vec bits, least, largest;
  UNROLL for (int i = 0; i < LANES; i++) {
    cells[0][i] = T, cells[1][i] = partners[i];
    bits[i] = pairs->cell[T].bits + pairs->cell[partners[i]].bits;
  }
  gather_corners(pairs, cells[0], p), gather_corners(pairs, cells[1], q);
  const Points z = vminus(centroid(p), centroid(q));
  const vec distance = vdot(z, z) + DBL_MIN, shadow = shadow_gap(p, q, z);
  corner_distances(p, q, &least, &largest);
  /* That cheap bound does where it is near the distance of two corners. */
  vec gap = shadow * shadow / distance;
  if (lanes_below(gap, CLOSE_ENOUGH * least)) gap = solids_gap(p, q);
  gap = vmax(gap, splat(pairs->kernel.floor));
  bits = vmin(vmax(bits + pairs->p / 2 * vlog2(gap), splat(2)), splat(DIGITS));
  /* These factors keep all squared distances within the range of `single_power`, in spite of rounding. */
  plan->gap_square = 0.99 * gap;
  const unsigned are_in_range = lanes_below(largest, (0.98 * (1 << SINGLE_OCTAVES)) * gap);
  plan->are_single = lanes_below(bits, splat(SINGLE_BITS));

  const vec both = gap * inverse_root(gap) * distance * inverse_root(distance);
  UNROLL for (int side = 0; side < 2; side++) {
    vec degrees[3];
    UNROLL for (int k = 0; k < 3; k++) {
      vec span;
      UNROLL for (int i = 0; i < LANES; i++) span[i] = pairs->solids->solid[cells[side][i]].spans[k];
      degrees[k] = degree(pairs, bits, gap, both, span);
    }
    for (int i = 0; i < LANES; i++) {
      const int along = degrees[0][i], second = smaller(degrees[1][i], along) / 2;
      const int third = smaller(degrees[2][i] / 2, second);
      const int shape = pairs->solids->solid[cells[side][i]].is_paired * (MAX_RULE_DEGREE + 1) + along;
      const int has_rule = along <= MAX_RULE_DEGREE && are_in_range >> i & 1;
      plan->rules[i][side] = has_rule ? cell_rule(pairs, (shape * SIZES + second) * SIZES + third) : (CellRule){0, 0};
    }
  }
}

#define BY_SOLID_DEGREE(q, function, ...) \
  ((q) == 0 ? function(__VA_ARGS__, 3, 0) : (q) == 1 ? function(__VA_ARGS__, 3, 1) : function(__VA_ARGS__, 3, 2))

__attribute__((noinline)) static void single_means(const CellPairs *pairs, const Cell *T, const Cell *U,
                                                   const CellRule *rules, double scale, double factor, Means means) {
  BY_SOLID_DEGREE(pairs->q, single_sum, pairs, T, U, rules, scale, factor, means);
}

__attribute__((noinline)) static void double_means(const CellPairs *pairs, const Cell *T, const Cell *U,
                                                   const CellRule *rules, Means means) {
  BY_SOLID_DEGREE(pairs->q, double_sum, pairs, T, U, rules, 1, 1, means);
}

void NAME(solid_means)(const CellPairs *pairs, int64_t T, const int32_t *partners, int count, Memo *memo,
                       Means *means) {
  const Function kernel = unpack(&pairs->kernel);
  Plan plan;
  make_plan(pairs, T, partners, &plan);
  const vec scales = inverse_root(plan.gap_square), factors = evaluate(&kernel, plan.gap_square + kernel.floor);
  for (int k = 0; k < count; k++) {
    const CellRule *rules = plan.rules[k];
    const Cell *own = pairs->cell + T, *other = pairs->cell + partners[k];
    const int is_single = plan.are_single >> k & 1;
    const int64_t points = rules[0].size * rules[1].size;
    const int is_close = !points || points > (is_single ? SINGLES_WORTH : DOUBLES_WORTH);
    if (is_close) close_means(pairs, T, partners[k], memo, means[k]);
    else if (is_single) single_means(pairs, own, other, rules, scales[k], factors[k], means[k]);
    else double_means(pairs, own, other, rules, means[k]);
  }
}
