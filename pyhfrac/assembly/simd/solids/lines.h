/* The moments Jⱼ = ∫ uʲ |A + u D|^p du over [0, 1], for one line in each lane.
 *
 * Let x = |A + u D|² = t² + δ², where δ is the line's distance from the origin, and σ = δ² / x. Then |D| J₀ is a
 * difference of the odd function
 *
 *     ∫₀ᵗ x^(p/2) dt  =  t x^(p/2) F(1 − σ)  =  (L(x) − L(δ²)) / 2 + c δ^(−2s) − x^(−s) σ G(σ),    t ≥ 0,
 *
 * for L(x) = (x^(−s) − 1) / (−s), and the series F and G of assembly/near/solids/lines.py. Of the two, the one whose
 * argument is at most ½ is taken. The derivative of uʲ x^(p/2 + 1) gives, with u₀ = −A·D / |D|²,
 *
 *     (j + p + 2) Jⱼ₊₁ = [uʲ x^(p/2 + 1)] / |D|² + (2j + p + 2) u₀ Jⱼ − j |A|² / |D|² · Jⱼ₋₁.
 *
 * That amplifies rounding errors if the line is far from the origin, and there a Gauss rule does.
 */

/* What all lines of a prism have in common. */
typedef struct {
  const Solids *solids;
  double softening;
  double reach; /* the major axis of the ellipse around a line beyond which the recurrence loses too much */
  int bits;
} Integrand;

/* The end of a line. */
typedef struct { vec t, x, inverse_root; } End;

/* What is known of a line before its moments are. */
typedef struct {
  End end[2];
  vec gap_square, inverse_length, major;
} Line;

INLINE Line measure_line(Points A, Points D, double softening) {
  const Points normal = vcross(A, D);
  Line line;
  line.inverse_length = inverse_root(vdot(D, D) + softening * softening);
  line.gap_square = vdot(normal, normal) * line.inverse_length * line.inverse_length + softening;
  line.major = splat(0);
  UNROLL for (int k = 0; k < 2; k++) {
    const Points z = k ? valong(A, splat(1), D) : A;
    const vec x = vdot(z, z) + softening;
    line.end[k] = (End){vdot(z, D) * line.inverse_length, x, inverse_root(x)};
    line.major += x * line.end[k].inverse_root * line.inverse_length;
  }
  return line;
}

INLINE void closed_moments(const Integrand *g, const Line *line, vec weight, vec *J, const int top) {
  const Lines *tables = &g->solids->lines;
  const Function first = unpack(&tables->first), second = unpack(&tables->second);
  const vec inverse = line->inverse_length * line->inverse_length;
  vec difference = splat(0), wholes = splat(0), powers[2];
  UNROLL for (int k = 0; k < 2; k++) {
    const End *end = line->end + k;
    const vec L = evaluate(&first, end->x), power = 1 + first.beta * L;
    const vec cosine = end->t * end->inverse_root, sigma = line->gap_square * end->inverse_root * end->inverse_root;
    const ivec is_tail = sigma < 0.5;
    const vec y = 4 * vmin(sigma, cosine * cosine) - 1, square = y * y;
    vec sums[2] = {splat(0), splat(0)};
    UNROLL for (int n = LINE_TERMS - 1; n >= 0; n--) {
      const vec coefficient = chosen(is_tail, splat(tables->series[LINE_TERMS + n]), splat(tables->series[n]));
      sums[n % 2] = n < LINE_TERMS - 2 ? sums[n % 2] * square + coefficient : coefficient;
    }
    const vec series = power * (sums[0] + y * sums[1]), sign = chosen(end->t < 0, splat(-1), splat(1));
    difference += (2.0 * k - 1) * chosen(is_tail, sign * (L / 2 - sigma * series), cosine * series);
    wholes += (2.0 * k - 1) * chosen(is_tail, sign, splat(0));
    powers[k] = weight * inverse * power * end->x * end->inverse_root;
  }
  /* The terms in δ may be huge, and so they are left out where they would cancel. */
  const vec L = evaluate(&first, line->gap_square);
  J[0] = weight * line->inverse_length * (difference + wholes * (tables->whole * (1 + first.beta * L) - L / 2));

  const vec foot = -line->end[0].t * line->inverse_length, start = line->end[0].x * inverse;
  const vec ratio = line->end[1].x * line->end[0].inverse_root * line->end[0].inverse_root;
  J[1] = foot * J[0] + powers[0] * evaluate(&second, ratio) / 2;
  UNROLL for (int j = 1; j < top; j++) {
    const double *factors = tables->series + 2 * LINE_TERMS + 3 * (j - 1);
    J[j + 1] = factors[0] * powers[1] - factors[2] * start * J[j - 1] + factors[1] * foot * J[j];
  }
}

/* The same by Gauss's rule, for the lanes of a mask. */
INLINE void gauss_moments(const Integrand *g, Points A, Points D, vec major, ivec mask, vec weight, vec *J,
                          const int top) {
  const Function kernel = unpack(&g->solids->lines.kernel);
  const Panels *panels = &g->solids->panels;
  double least = INFINITY;
  UNROLL for (int i = 0; i < LANES; i++) least = mask[i] ? smaller(least, major[i]) : least;
  /* One more point makes up for the Jacobian. */
  const int n = smaller(plain_points(panels, least, g->bits) + 1, PANEL_POINTS);
  const double *rule = panels->nodes + 2 * PANEL_POINTS * (n - 1);
  vec sums[LINE_POWERS];
  UNROLL for (int j = 0; j <= top; j++) sums[j] = splat(0);
  for (int i = 0; i < n; i++) {
    const Points z = valong(A, splat(rule[i]), D);
    vec value = weight * rule[PANEL_POINTS + i] * evaluate(&kernel, vdot(z, z) + g->softening);
    UNROLL for (int j = 0; j <= top; j++, value *= rule[i]) sums[j] += value;
  }
  UNROLL for (int j = 0; j <= top; j++) J[j] = chosen(mask, sums[j], J[j]);
}

/* J[j] ← weight · Jⱼ, for j ≤ top. */
INLINE void line_moments(const Integrand *g, Points A, Points D, vec weight, vec *J, const int top) {
  const Line line = measure_line(A, D, g->softening);
  const unsigned far = lanes_below(splat(g->reach), line.major);
  UNROLL for (int j = 0; j <= top; j++) J[j] = splat(0);
  if (far != (1u << LANES) - 1) closed_moments(g, &line, weight, J, top);
  if (far) gauss_moments(g, A, D, line.major, line.major > g->reach, weight, J, top);
}
