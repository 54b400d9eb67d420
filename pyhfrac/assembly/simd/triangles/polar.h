/* The mean of L(|z|²) for z in a segment, a triangle or a parallelogram, however close to the origin.
 *
 * Let the plane of a polygon have the height h. In polar coordinates around the origin's foot, the radial integral has
 * a closed form, which leaves a line integral along each edge. With d the edge's signed distance from the foot, ρ a
 * point's distance from it, and x = h² + ρ²,
 *
 *     (1 + β) mean L = Σ d ∫ (x L(x) − h² L(h²)) / ρ² dt / (2 area) − 1.
 */

/* The end of a Gauss panel from a ≥ 0, for poles at ±i √`pole`. Each of its points gains three bits. */
INLINE real panel_end(real a, real pole, real end) {
  const real b = a + 2 * sqrt((double)(a * a + pole));
  return b < end ? b : end;
}

INLINE Rule panel_rule(const Integrand *g, double bits) {
  const int points = 2 + (bits > 0 ? (int)(bits * (1.0 / 3)) : 0);
  return rule_of(g, 1, 2 * points < MAX_DEGREE ? 2 * points - 1 : MAX_DEGREE);
}

enum {
  MOST_SHRINKING_NODES = 576, /* The panels for 64 bits have about 500. */
  ROUGH_TERMS = 3, /* of the series in power.h, which then gives 32 bits */
  ROUGH_BITS = 24, /* The others are kept for the cancellation among a polygon's edges. */
};

/* The kernel K(ρ²) = ∫ w(u) L(u² ρ² + h²) du over [0, 1], for a figure in a plane through the origin. reduction.h needs
 * it for parallel simplices. The radial integral of a polygon only changes its weight w, to the `fanned` one. */
struct Shrinking {
  real height; /* h² */
  int size, is_rough;
  real square[MOST_SHRINKING_NODES], plain[MOST_SHRINKING_NODES], fanned[MOST_SHRINKING_NODES];
};

INLINE vec shrunk_nodes(const Integrand *g, vec radius, const real *weight, const int terms, int i, const int count) {
  const Shrinking *K = g->shrinking;
  vec sum = splat(-0.0);
  EACH sum += weight[i + h] * evaluate_to(&g->L, K->square[i + h] * radius + K->height, terms);
  return sum;
}

static vec shrunk_sum(const Integrand *g, vec radius, int polar) {
  const real *weight = polar ? g->shrinking->fanned : g->shrinking->plain;
  if (g->shrinking->is_rough) return IN_CHAINS(g->shrinking->size, shrunk_nodes, g, radius, weight, ROUGH_TERMS);
  return IN_CHAINS(g->shrinking->size, shrunk_nodes, g, radius, weight, DEGREE);
}

/* A function of t: with ρ² = offset + t², either (constant + slope t) L(ρ²), or the polygon's integrand above. */
typedef struct { real offset, height, at_height, constant, slope; } Line;

INLINE real half_line(Integrand *g, const Line *line, const int polar, real sign, real a, real end, const Rule *rule) {
  const real offset = line->offset + LANE(g->L.floor, 0);
  const Shrinking *K = g->shrinking;
  vec sum = splat(0);
  for (real b; a < end; a = b) {
    b = panel_end(a, offset + (K ? K->height : line->height), end);
    for (int i = 0; i < rule->size; i += LANES) {
      const vec t = a + (b - a) * load(rule->t + i), radius = offset + t * t;
      vec f = K ? shrunk_sum(g, radius, polar) : evaluate(&g->L, radius + line->height);
      if (!polar) f = f * (line->constant + sign * line->slope * t);
      else if (!K) f += line->height * (f - line->at_height) / radius;
      sum += (b - a) * load(rule->weight + i) * f;
    }
  }
  return vsum(sum);
}

/* Panels grow from t = 0. That also keeps nodes away from ρ = 0, where the polygon's integrand cancels. */
INLINE real line_integral(Integrand *g, const Line *line, const int polar, real start, real end, double bits) {
  const Rule rule = panel_rule(g, bits);
  real sum = 0;
  if (end > 0) sum += half_line(g, line, polar, 1, start > 0 ? start : 0, end, &rule);
  if (start < 0) sum += half_line(g, line, polar, -1, end < 0 ? -end : 0, -start, &rule);
  return sum;
}

/* The mean over the segment from a to b, with a weight that rises linearly from 1 − tilt to 1 + tilt. */
static real segment_mean(Integrand *g, Point a, Point b, real tilt, double bits) {
  const Point step = minus(b, a);
  const real length = root(square(step) + LANE(g->L.floor, 0)), start = dot(a, step) / length, end = start + length;
  if (!(start < end)) return g->shrinking ? LANE(shrunk_sum(g, splat(square(a)), 0), 0) : L_at(g, square(a));
  const real slope = 2 * tilt / (end - start);
  const Line line = {square(along(a, -start / length, step)), 0, 0, 1 - tilt - slope * start, slope};
  return line_integral(g, &line, 0, start, end, bits) / (end - start);
}

/* A plane figure on the sides a and b at z, in coordinates along b, across it, and out of the plane. */
typedef struct {
  Point unit, a_across, z_across;
  real b, a_along, z_along;
} Frame;

INLINE Frame frame(Point z, Point a, Point b) {
  const real length = root(square(b));
  const Point unit = times(1 / length, b);
  const real a_along = dot(a, unit), z_along = dot(z, unit);
  return (Frame){unit, along(a, -a_along, unit), along(z, -z_along, unit), length, a_along, z_along};
}

/* The mean over the triangle z, z + b, z + a, or with four corners over the parallelogram. */
static real polygon_mean(Integrand *g, const Frame *f, int corners, double bits) {
  const real width = root(square(f->a_across)), across = dot(f->z_across, f->a_across) / width;
  const real height = square(along(f->z_across, -across / width, f->a_across));
  const real top = corners == 4 ? f->b : 0, twice_area = (corners - 2) * f->b * width;
  const real step[4][2] = {{f->b, 0}, {f->a_along - (f->b - top), width}, {-f->a_along, -width}, {-top, 0}};
  const real from[4][2] = {{0, 0}, {f->b, 0}, {f->a_along, width}, {f->a_along + top, width}};
  Line line = {0, height, L_at(g, height), 0, 0};
  real sum = 0;
  for (int k = 0; k < corners; k++) {
    const real x = f->z_along + from[k][0], y = across + from[k][1], dx = step[k][0], dy = step[k][1];
    const real length = root(dx * dx + dy * dy), start = (x * dx + y * dy) / length, end = start + length;
    const real fan = x * dy - y * dx, share = fan / twice_area;
    line.offset = fan * fan / (dx * dx + dy * dy);
    if (share != 0 && start < end)
      sum += share / (end - start) * line_integral(g, &line, 1, start, end, bits + rough_log2(magnitude(share)));
  }
  return g->shrinking ? sum : (sum - 1) / (1 + g->beta);
}

/* The mean over a parallelogram that is thin beside its distance, where the polygon's terms would cancel. A short Gauss
 * rule runs across it. Each node gives a path from tip to tip: two ends that fan out, and a middle parallel to b. */
static real thin_mean(Integrand *g, Point z, Point a, Point b, const Frame *f, double bits) {
  const real width = square(f->a_across), ends = magnitude(f->a_along) / f->b;
  const double gain = width > 0 ? rough_log2(8 * square(f->z_across) / width) : DIGITS + 1;
  const Rule rule = rule_of(g, 1, 2 * (int)(bits / gain) + 1);
  const int forward = f->a_along > 0;
  const Point first = along(z, !forward, a), last = along(along(z, forward, a), 1, b);
  real sum = 0;
  for (int i = 0; i < rule.size; i++) {
    const Point base = along(z, rule.t[i], f->a_across);
    const Point left = along(base, forward * ends, b), right = along(base, 1 - !forward * ends, b);
    const real tips = segment_mean(g, first, left, 1, bits) + segment_mean(g, last, right, 1, bits);
    sum += rule.weight[i] * (ends / 2 * tips + (1 - ends) * segment_mean(g, left, right, 0, bits));
  }
  return sum;
}
