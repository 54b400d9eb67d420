/* The means over two separated triangles, by a Gauss rule on each.
 *
 * A rule has one degree along the triangle, from its first corner to its shortest edge, and another across it. So a
 * thin triangle takes hardly more points than a segment does.
 */
enum { MOST_PAIRS_OF_POINTS = 3000 }; /* Beyond so many, the segments of pieces.h are faster. */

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

INLINE CellRule triangle_rule(const CellPairs *pairs, int along, int across) {
  if (along > MAX_RULE_DEGREE) return (CellRule){0, MOST_PAIRS_OF_POINTS + 1};
  return cell_rule(pairs, along * (MAX_RULE_DEGREE + 1) + across);
}

/* Chooses the rules of the cell T and of its partner, for LANES partners. */
static void choose_rules(const CellPairs *pairs, const Cell *T, const int32_t *partners, CellRule rules[][2]) {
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

static void gauss_means(const CellPairs *pairs, const Cell *T, const Cell *U, const CellRule *rules, Means means) {
  BY_DEGREE(pairs->q, double_sum, pairs, T, U, rules, 1, 1, means, 2);
}
