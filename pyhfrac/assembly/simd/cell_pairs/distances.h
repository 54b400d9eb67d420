/* Distances between triangles, and the Gauss rules that they call for.
 *
 * A rule that is exact to the degree n on a segment errs by about ρ^(−n−1), where ρ is the sum of the semi-axes of the
 * largest ellipse, with the segment's ends as foci, that is free of singularities (Trefethen, 2008). Its major axis,
 * in units of the segment's length, is the least sum of a singularity's distances from the two ends.
 */

/* The squared distance from the point (x, y) to the segment from 0 to (a, b), whose squared length is 1 / `inverse`. */
INLINE vec segment_gap(vec x, vec y, vec a, vec b, vec inverse) {
  const vec t = vmin(vmax((x * a + y * b) * inverse, splat(0)), splat(1));
  const vec dx = x - t * a, dy = y - t * b;
  return dx * dx + dy * dy;
}

/* One triangle in each lane. Edge k is opposite to corner k. */
typedef struct { vec x[3], y[3], edge_square[3]; } Triangles;

INLINE void measure_edges(Triangles *P) {
  UNROLL for (int k = 0; k < 3; k++) {
    const vec a = P->x[(k + 2) % 3] - P->x[(k + 1) % 3], b = P->y[(k + 2) % 3] - P->y[(k + 1) % 3];
    P->edge_square[k] = a * a + b * b + DBL_MIN;
  }
}

/* The squared distance of each corner of P from Q, which it does not lie within. Returns the least of them. */
INLINE vec corner_gaps(const Triangles *P, const Triangles *Q, vec *gaps) {
  UNROLL for (int k = 0; k < 3; k++) {
    const int from = (k + 1) % 3, to = (k + 2) % 3;
    const vec a = Q->x[to] - Q->x[from], b = Q->y[to] - Q->y[from], inverse = 1 / Q->edge_square[k];
    UNROLL for (int i = 0; i < 3; i++) {
      const vec gap = segment_gap(P->x[i] - Q->x[from], P->y[i] - Q->y[from], a, b, inverse);
      gaps[i] = k ? vmin(gaps[i], gap) : gap;
    }
  }
  return vmin(gaps[0], vmin(gaps[1], gaps[2]));
}

/* A lower bound of ρ² for a segment whose distance from all singularities is `gap`, and whose ends' distances add up
 * to `ends`. With the minor axis b, ρ² = 2 + 4b² − ρ⁻², and a rough bound of the last term spares a root. */
INLINE double ellipse(double length_square, double gap, double ends) {
  const double unit = length_square + 0x1p-200 * gap * gap + DBL_MIN; /* A point is a very short segment. */
  const double minor_square = larger(4 * gap * gap, ends * ends - length_square) / unit;
  return 2 + 4 * minor_square - 1 / (1 + 4 * minor_square + smaller(4 * minor_square, 0.5));
}

/* The Gauss points for `bits`, if the integrand has a polynomial factor of some degree. `share` is the part that this
 * segment spans of the range on which that factor is bounded by 1. */
INLINE int gauss_points(double rho_square, double bits, int degree, double share) {
  const double growth = rough_log2(1 + share * share * rho_square / 2) / 2;
  const double needed = smaller(larger(bits, 1), DIGITS) + degree * growth;
  return 1 + (int)smaller(needed / rough_log2(larger(rho_square, 1.001)), 1000);
}
