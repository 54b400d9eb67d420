/* The means over two intervals.
 *
 * Separated pieces take a Gauss rule, and close ones of like length the formula of rays.h, whose edges are now points.
 * Of any other pair the longer piece is cut. Monomial a is λ₀^(q−a) λ₁^a.
 */

/* A part of a cell. The values of λ₁ at its ends stand apart from their places, which round on a distant, tiny cell. */
typedef struct {
  double low, high;
  double first, last, slope; /* of λ₁ */
} Span;

/* weight · B for each monomial B, at the share t of the way through P. */
INLINE void weighted_monomials(const Span *P, vec t, vec weight, int q, vec *values) {
  const vec right = P->first + t * (P->last - P->first);
  values[0] = weight;
  for (int e = 0; e < q; e++) {
    values[e + 1] = values[e] * right;
    for (int a = 0; a <= e; a++) values[a] *= 1 - right;
  }
}

static void add_separated_spans(const CellPairs *pairs, const Span *P, int n, const Span *Q, int k, Means means) {
  const Function kernel = unpack(&pairs->kernel);
  const Rule rule = tensor_rule(&pairs->tensor_rules, n, k);
  const double measure = fabs((P->last - P->first) * (Q->last - Q->first));
  const int q = pairs->q;
  vec sums[MAX_Q + 1][MAX_Q + 1] = {{{0}}}, f[MAX_Q + 1], g[MAX_Q + 1];
  for (int i = 0; i < n * k; i += LANES) {
    const vec t = load(rule.t + i), u = load(rule.u + i);
    const vec z = P->low - Q->low + t * (P->high - P->low) - u * (Q->high - Q->low);
    weighted_monomials(P, t, load(rule.weight + i), q, f);
    weighted_monomials(Q, u, evaluate(&kernel, squared_length(&kernel, z, splat(0))), q, g);
    for (int b = 0; b <= q; b++)
      for (int a = 0; a <= q; a++) sums[b][a] += f[a] * g[b];
  }
  for (int b = 0; b <= q; b++)
    for (int a = 0; a <= q; a++) means[b][a] += measure * vsum(sums[b][a]);
}

/* f[a][k] ← the coefficient of σᵏ in monomial a where λ₁ = `right` + σ `step`. */
static void span_ray_terms(double right, double step, int q, double f[][MAX_Q + 1]) {
  for (int a = 0; a <= q; a++) {
    for (int k = 0; k <= q; k++) f[a][k] = k == 0;
    for (int e = 0; e < q; e++)
      for (int k = e + 1; k >= 0; k--)
        f[a][k] = f[a][k] * (e < a ? right : 1 - right) + (k ? f[a][k - 1] * (e < a ? step : -step) : 0);
  }
}

static void add_ends(const CellPairs *pairs, const Span *P, const Span *Q, Means means) {
  const Function kernel = unpack(&pairs->kernel);
  const int q = pairs->q;
  double f[MAX_Q + 1][MAX_Q + 1], g[MAX_Q + 1][MAX_Q + 1];
  for (int i = 0; i < 2; i++)
    for (int j = 0; j < 2; j++) {
      const double x = i ? P->high : P->low, y = j ? Q->high : Q->low, square = (x - y) * (x - y);
      if (x == y) continue;
      const double heights = (i == j ? -square : square) * fabs(P->slope * Q->slope);
      const double value = evaluate(&kernel, splat(square))[0];
      span_ray_terms(i ? P->last : P->first, (y - x) * P->slope, q, f);
      span_ray_terms(j ? Q->last : Q->first, (x - y) * Q->slope, q, g);
      for (int k = 0; k <= q; k++)
        for (int l = 0; l <= q; l++) {
          const double term = heights * (pairs->rays[3][k][l] * value + pairs->rays[4][k][l]);
          for (int b = 0; b <= q; b++)
            for (int a = 0; a <= q; a++) means[b][a] += term * f[a][k] * g[b][l];
        }
    }
}

static void add_spans(const CellPairs *pairs, const Span *spans, double bits, Means means) {
  const Span *P = spans, *Q = spans + 1;
  const double lengths[2] = {P->high - P->low, Q->high - Q->low}, gap = larger(P->low - Q->high, Q->low - P->high);
  const int longer = lengths[1] > lengths[0];
  if (2 * gap >= lengths[longer]) {
    int points[2];
    for (int k = 0; k < 2; k++) {
      const double rho_square = ellipse(lengths[k] * lengths[k], gap, 2 * gap + lengths[k]);
      points[k] = gauss_points(rho_square, bits + pairs->p * rough_log2(gap), pairs->q, 1);
      points[k] = points[k] < MAX_GAUSS ? points[k] : MAX_GAUSS;
    }
    return add_separated_spans(pairs, P, points[0], Q, points[1], means);
  }
  if (lengths[longer] <= 2 * lengths[!longer]) return add_ends(pairs, P, Q, means);
  Span left[2] = {*P, *Q}, right[2] = {*P, *Q};
  left[longer].high = right[longer].low = (spans[longer].low + spans[longer].high) / 2;
  left[longer].last = right[longer].first = (spans[longer].first + spans[longer].last) / 2;
  add_spans(pairs, left, bits, means);
  add_spans(pairs, right, bits, means);
}

INLINE Span whole_span(const Cell *T, double origin) {
  const double a = T->corner[0][0], b = T->corner[1][0];
  return (Span){smaller(a, b) - origin, larger(a, b) - origin, a > b, a < b, 1 / (b - a)};
}

/* means[b][a] += m_ab, with a on T and b on U. The origin lies at the shorter cell, which so keeps all its digits. */
static void interval_means(const CellPairs *pairs, const Cell *T, const Cell *U, Means means) {
  const int is_shorter = fabs(T->corner[1][0] - T->corner[0][0]) < fabs(U->corner[1][0] - U->corner[0][0]);
  const double origin = (is_shorter ? T : U)->corner[0][0];
  const Span spans[2] = {whole_span(T, origin), whole_span(U, origin)};
  add_spans(pairs, spans, T->bits + U->bits, means);
}
