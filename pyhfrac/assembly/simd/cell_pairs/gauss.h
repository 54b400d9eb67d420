/* The means over two separated triangles, by a Gauss rule on each.
 *
 * A rule has one degree along the triangle, from its first corner to its shortest edge, and another across it. So a
 * thin triangle takes hardly more points than a segment does.
 */
enum { MOST_PAIRS_OF_POINTS = 3000 }; /* Beyond so many, the segments of pieces.h are faster. */

typedef struct {
  const double *values;
  int size, padded;
} TriangleRule;

/* The degrees along and across a triangle, before rounding down. Above MAX_RULE_DEGREE there is no rule. */
typedef struct { vec along, across; } Degrees;

INLINE vec degree_for(vec bits, vec minor_square, const int q) {
  const vec rho = vsqrt(minor_square) + vsqrt(minor_square + 1);
  return vmin(bits / vlog2(vmax(rho, splat(1.001))) + (double)q, splat(MAX_RULE_DEGREE + 1));
}

INLINE Degrees degrees_for(const Triangles *P, const vec *gaps, vec gap, vec bits, const int q) {
  const vec inverse = 1 / vmax(P->edge_square[1], P->edge_square[2]);
  const vec ends = vsqrt(gaps[0]) + vsqrt(vmin(gaps[1], gaps[2]));
  const vec along = degree_for(bits, vmax(4 * gap * inverse, ends * ends * inverse - 1), q);
  return (Degrees){along, vmin(along, degree_for(bits, 4 * gap / P->edge_square[0], q))};
}

INLINE TriangleRule triangle_rule(const CellPairs *pairs, int along, int across) {
  if (along > MAX_RULE_DEGREE) return (TriangleRule){NULL, MOST_PAIRS_OF_POINTS + 1, 0};
  const int64_t *entry = pairs->rule_index + 2 * (along * (MAX_RULE_DEGREE + 1) + across);
  return (TriangleRule){pairs->rules + entry[0], entry[1], (entry[1] + 7) & -8};
}

/* Chooses the rules of the cell T and of its partner, for LANES partners. */
static void choose_rules(const CellPairs *pairs, const Cell *T, const int32_t *partners, TriangleRule rules[][2]) {
  Triangles P, Q;
  vec bits, own_gaps[3], other_gaps[3];
  UNROLL for (int k = 0; k < 3; k++) {
    P.x[k] = splat(T->corner[k][0]), P.y[k] = splat(T->corner[k][1]);
    UNROLL for (int i = 0; i < LANES; i++)
      Q.x[k][i] = pairs->cell[partners[i]].corner[k][0], Q.y[k][i] = pairs->cell[partners[i]].corner[k][1];
  }
  UNROLL for (int i = 0; i < LANES; i++) bits[i] = T->bits + pairs->cell[partners[i]].bits;
  measure_edges(&P), measure_edges(&Q);
  const vec gap = vmin(corner_gaps(&P, &Q, own_gaps), corner_gaps(&Q, &P, other_gaps));
  bits = vmin(vmax(bits + pairs->p / 2 * vlog2(gap + DBL_MIN), splat(1)), splat(DIGITS));
  const Degrees own = degrees_for(&P, own_gaps, gap, bits, pairs->q);
  const Degrees other = degrees_for(&Q, other_gaps, gap, bits, pairs->q);
  for (int i = 0; i < LANES; i++) {
    rules[i][0] = triangle_rule(pairs, own.along[i], own.across[i]);
    rules[i][1] = triangle_rule(pairs, other.along[i], other.across[i]);
  }
}

INLINE Point corner_of(const Cell *T, int k) { return (Point){T->corner[k][0], T->corner[k][1]}; }

/* Some of a rule's points, from the i-th, as seen from `origin`. */
INLINE void place_points(const Cell *T, const TriangleRule *rule, int i, Point origin, vec *x, vec *y) {
  const Point z = minus(corner_of(T, 0), origin);
  const Point a = minus(corner_of(T, 1), corner_of(T, 0)), b = minus(corner_of(T, 2), corner_of(T, 0));
  const vec t = load(rule->values + i), u = load(rule->values + rule->padded + i);
  *x = z.x + t * a.x + u * b.x;
  *y = z.y + t * a.y + u * b.y;
}

/* means[b][a] ← m_ab, with a on T and b on U. Lanes run over the points of T. */
INLINE void gauss_means_of(const CellPairs *pairs, const Cell *T, const Cell *U, const TriangleRule *rules, Means means,
                           const int q) {
  const Function kernel = unpack(&pairs->kernel);
  const TriangleRule own = rules[0], other = rules[1];
  const int count = monomial_count(q);
  double other_x[MOST_RULE_POINTS], other_y[MOST_RULE_POINTS];
  vec totals[MEANS_WIDTH][MEANS_WIDTH], x, y;
  for (int j = 0; j < other.size; j += LANES) {
    place_points(U, &other, j, corner_of(T, 0), &x, &y);
    store(other_x + j, x), store(other_y + j, y);
  }
  for (int b = 0; b < count; b++)
    UNROLL for (int a = 0; a < count; a++) totals[b][a] = splat(0);
  for (int i = 0; i < own.size; i += LANES) {
    vec sums[MEANS_WIDTH];
    place_points(T, &own, i, corner_of(T, 0), &x, &y);
    UNROLL for (int b = 0; b < count; b++) sums[b] = splat(0);
    for (int j = 0; j < other.size; j++) {
      const vec value = evaluate(&kernel, squared_length(&kernel, x - other_x[j], y - other_y[j]));
      UNROLL for (int b = 0; b < count; b++) sums[b] += other.values[(2 + b) * other.padded + j] * value;
    }
    for (int a = 0; a < count; a++)
      UNROLL for (int b = 0; b < count; b++) totals[b][a] += load(own.values + (2 + a) * own.padded + i) * sums[b];
  }
  for (int b = 0; b < count; b++)
    UNROLL for (int a = 0; a < count; a++) means[b][a] = vsum(totals[b][a]);
}

static void gauss_means(const CellPairs *pairs, const Cell *T, const Cell *U, const TriangleRule *rules, Means means) {
  BY_DEGREE(pairs->q, gauss_means_of, pairs, T, U, rules, means);
}
