/* The Gauss rules that a pair of simplices needs.
 *
 * Let D be the distance between their centroids, δ that between the simplices, and v the mean square of the edges of
 * one of them. A rule of degree n on that one errs by about k(r²) ρ^(−n−1), where
 *
 *     r² = gap_share · δ² + centre_share · min(D², δ² + most_excess),
 *     1 / (ρ² − 1) = v / (offset · v + slope · δ min(D, δ + √v)) + v / (width · bits).
 *
 * The first term of that sum is from the kernel's singularity. The second is from its Gaussian decay, for which rules
 * converge ever faster as more bits are asked for.
 */
#include "gauss.h"

#define WELL_APART 0.3f /* δ² / D² */
enum { GAP_STEPS = 3 };
enum { NEGLIGIBLE = MOST_RULES * MOST_RULES, TOO_CLOSE, KEYS }; /* Any lower key stands for two rules. */

INLINE vec dot(const int dim, const vec *u, const vec *v) {
  vec sum = splat(0);
  AXES(a) sum += u[a] * v[a];
  return sum;
}

INLINE vec where(ivec condition, vec yes, vec no) { return (vec)((condition & (ivec)yes) | (~condition & (ivec)no)); }

/* One step of Gilbert (1966), which moves z = x − y toward the shortest such difference. Returns δ², or less. */
INLINE vec approach(const int dim, const Pairs *lanes, vec *z) {
  vec step[3];
  AXES(a) step[a] = z[a] - lanes->origin[a];
  /* The step leads to the corners of P and Q that lie nearest to each other along z. */
  UNROLL for (int simplex = 0; simplex < 2; simplex++) {
    const real sign = simplex ? -1 : 1;
    vec lowest = splat(0), corner[3] = {splat(0), splat(0), splat(0)};
    SIDES(k) {
      const vec height = sign * dot(dim, z, lanes->sides[simplex][k]);
      AXES(a) corner[a] = where(height < lowest, lanes->sides[simplex][k][a], corner[a]);
      lowest = vmin(lowest, height);
    }
    AXES(a) step[a] -= sign * corner[a];
  }
  const vec square = dot(dim, z, z), along = dot(dim, z, step), gap = vmax(square - along, splat(0));
  const vec share = vmin(vmax(along / (dot(dim, step, step) + TINY), splat(0)), splat(1));
  AXES(a) z[a] -= share * step[a];
  return gap * gap / (square + TINY);
}

/* The key of each of LANES pairs. */
INLINE void choose_rules(const int dim, const Facets *facets, const Pair *pairs, const word *which, uint16_t *keys) {
  static const real inverse_corners[] = {1, 1.0 / 2, 1.0 / 3};
  const ErrorModel model = facets->model;
  const real floor = facets->floor;
  Pairs lanes;
  vec z[3], shares[2], gap = splat(0), degrees[2];
  uvec shift;
  transpose(pairs, which, &lanes);
  EACH_LANE(i) {
    shares[0][i] = inverse_corners[pairs[which[i]].dims[0]];
    shares[1][i] = inverse_corners[pairs[which[i]].dims[1]];
    shift[i] = table_shift(facets, pairs + which[i]);
  }
  AXES(a) {
    z[a] = lanes.origin[a];
    SIDES(k) z[a] += shares[0] * lanes.sides[0][k][a] - shares[1] * lanes.sides[1][k][a];
  }
  const vec centres = dot(dim, z, z);
  /* The first step does for simplices that are well apart. */
  ROLLED for (int step = 0; step < GAP_STEPS; step++) {
    gap = vmax(gap, approach(dim, &lanes, z));
    if (!lanes_below(gap, WELL_APART * centres)) break;
  }
  const vec square = model.gap_share * gap + model.centre_share * vmin(centres, gap + model.most_excess) + floor;
  const Places places = {4 * (leading_bits(square) + shift)};
  const vec bits = lanes.bits + vlog2(vmax(kernel(facets->pieces, places.each, square), splat(TINY)));

  const vec fall = 1 / (model.width * vmax(bits, splat(1)));
  const vec delta = vsqrt(gap), distance = vsqrt(centres);
  UNROLL for (int simplex = 0; simplex < 2; simplex++) {
    const vec *e = lanes.sides[simplex][0], *f = lanes.sides[simplex][1];
    vec v = dot(dim, e, e) + floor;
    if (dim == 3) v = 2 * shares[simplex] * (v + dot(dim, f, f) - dot(dim, e, f));
    const vec singular = model.offset * v + model.slope * delta * vmin(distance, delta + vsqrt(v));
    const vec rate = vlog2(1 + singular / (v + v * singular * fall));
    degrees[simplex] = vmin(vmax(2 * bits / rate, splat(0)), splat(HIGHEST_RULE + 1));
  }
  EACH_LANE(i) {
    const int p = facets->rule_of[pairs[which[i]].dims[0] * (HIGHEST_RULE + 2) + (int)degrees[0][i]];
    const int q = facets->rule_of[pairs[which[i]].dims[1] * (HIGHEST_RULE + 2) + (int)degrees[1][i]];
    const int key = (p | q) < 0 ? TOO_CLOSE : p * MOST_RULES + q;
    keys[i] = bits[i] < model.dropped_bits ? NEGLIGIBLE : key;
  }
}
