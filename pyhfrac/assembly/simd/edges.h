/* The mean of g(|x − y|²) over a pair of edges, where g(x) = x^m L(x) = (x^q / ℓ^(2ε) − x^m) / ε,
 * q = m + ε = 1 − s. The even power x^m drops out of Jᵀ E J, and cancels the pole of its constant.
 *
 * An n-point Gauss rule errs by about ρ^(−2n), where ρ is the sum of the semi-axes of the largest
 * ellipse, with the edge's ends as foci, that is free of singularities (Trefethen, 2008). Accuracies are given in bits.
 */
typedef struct {
  Function logarithm;
  TensorRules rules;
  const double *series;
  int m;
  double q;
} Integrand;

INLINE vec g_of(const Integrand *g, vec x, vec y) {
  vec square = squared_length(&g->logarithm, x, y), value = evaluate(&g->logarithm, square);
  return g->m ? square * value : value;
}

/* The mean of g(|z + t a − u b|²) over t, u in [0, 1], by the n × k rule. Lanes run over its points. */
INLINE double gauss_mean(const Integrand *g, Point z, Point a, Point b, int n, int k) {
  const Rule rule = tensor_rule(&g->rules, n, k);
  vec sum = splat(0);
  for (int64_t i = 0; i < n * k; i += LANES) {
    vec t = load(rule.t + i), u = load(rule.u + i);
    sum += load(rule.weight + i) * g_of(g, z.x + t * a.x - u * b.x, z.y + t * a.y - u * b.y);
  }
  return vsum(sum);
}

#define POINTS UNROLL for (int h = 0; h < count; h++)

/* Σ Q^k pₖ(y) for k = 1, ..., terms. The coefficients of p₁, p₂, ... follow each other. */
INLINE void sum_series(const double *series, int terms, const int count, const vec *Q, const vec *y, vec *sum) {
  vec p[3];
  POINTS sum[h] = splat(0);
#define TERM(k)                                                               \
  case k: {                                                                   \
    const double *c = series + k * (k + 1) / 2 - 1;                           \
    POINTS p[h] = splat(c[k]);                                                \
    UNROLL for (int j = k - 1; j >= 0; j--) POINTS p[h] = p[h] * y[h] + c[j]; \
    POINTS sum[h] = (sum[h] + p[h]) * Q[h];                                   \
  }
  _Static_assert(MAX_TERMS == 12, "the cases must start at MAX_TERMS");
  switch (terms) {
    TERM(12) TERM(11) TERM(10) TERM(9) TERM(8) TERM(7) TERM(6) TERM(5) TERM(4) TERM(3) TERM(2) TERM(1)
  }
}

/* The points z + t a − u b, for t in [0, 1] and u in [−½, ½], with a z and an a in each lane. */
typedef struct {
  vec zx, zy, ax, ay;
  Point b;
  double square, inverse_square; /* of b */
} Pairs;

/* The share of two or three values of t, which hide each other's latency, in `series_means`. */
INLINE vec series_points(const Integrand *g, const Pairs *e, const double *t, const double *weight, const int count,
                         int terms) {
  vec x[3], L[3], Q[3], y[3], sum[3], total = splat(0);
  POINTS {
    const vec px = e->zx + t[h] * e->ax, py = e->zy + t[h] * e->ay, projection = px * e->b.x + py * e->b.y;
    x[h] = squared_length(&g->logarithm, px, py), L[h] = evaluate(&g->logarithm, x[h]);
    Q[h] = e->square * (1 / x[h]), y[h] = projection * projection * (e->inverse_square * (1 / x[h]));
  }
  sum_series(g->series, terms, count, Q, y, sum);
  POINTS {
    const vec mean = L[h] + (1 + g->logarithm.beta * L[h]) * sum[h];
    total += weight[h] * (g->m ? x[h] * mean + e->square * (1.0 / 12) * L[h] : mean);
  }
  return total;
}

/* The means of g over the pairs. Only t takes a Gauss rule, of n ≥ 2 points. The mean over u is a Taylor series, which
 * costs less than more powers would: with p = z + t a, x = |p|², Q = |b|² / x and y = cos² ∠(p, b), it is
 *
 *     x^m (L(x) (1 + m Q / 12) + (1 + ε L(x)) Σ Q^k pₖ(y)).
 */
INLINE vec series_means(const Integrand *g, const Pairs *e, int n, int terms) {
  const Rule rule = tensor_rule(&g->rules, n, 1);
  vec total = n & 1 ? series_points(g, e, rule.t, rule.weight, 3, terms) : splat(0);
  for (int i = 3 * (n & 1); i < n; i += 2) total += series_points(g, e, rule.t + i, rule.weight + i, 2, terms);
  return total;
}

/* A point, as a complex value of the parameter of the edge from 0 to b. */
typedef struct { double re, im; } Singularity;

INLINE Singularity seen_from(Point b, Point z) {
  double scale = 1 / dot(b, b);
  return (Singularity){dot(z, b) * scale, cross(z, b) * scale};
}

/* The Gauss points that [start, start + length] needs. More than MAX_GAUSS means that it must be halved. */
INLINE int points_needed(Singularity z, double start, double length, double bits) {
  if (bits <= 0) return 2;
  double left = z.re - start, right = left - length, height = z.im * z.im;
  double axis = (sqrt(left * left + height) + sqrt(right * right + height)) / length;
  double rho2 = 4 * axis * axis - 3; /* at most ρ² */
  if (!(rho2 > 1.1)) return MAX_GAUSS + 1;
  int n = 1 + (int)(bits / rough_log2(rho2));
  return n < 2 ? 2 : n;
}

/* ∫ g(|z − t b|²) dt over [start, start + length]. Each half may have one bit less. */
static double point_panel(const Integrand *g, Point z, Point b, Singularity pole, double start, double length,
                          double bits) {
  int n = points_needed(pole, start, length, bits);
  if (n <= MAX_GAUSS)
    return length * gauss_mean(g, along(z, -start, b), (Point){-length * b.x, -length * b.y}, (Point){0, 0}, n, 1);
  return point_panel(g, z, b, pole, start, length / 2, bits - 1) +
         point_panel(g, z, b, pole, start + length / 2, length / 2, bits - 1);
}

/* The mean of g(|z − t b|²) over t in [0, 1]. */
INLINE double point_mean(const Integrand *g, Point z, Point b, double bits) {
  return point_panel(g, z, b, seen_from(b, z), 0, 1, bits);
}

/* ∫ point_mean(z + t a, b) dt over [start, start + length]. */
static double edge_panel(const Integrand *g, Point z, Point a, Point b, const Singularity *poles, int count,
                       double start, double length, double bits) {
  int n = 0;
  for (int k = 0; k < count; k++) {
    int needed = points_needed(poles[k], start, length, bits);
    n = needed > n ? needed : n;
  }
  if (n > MAX_GAUSS)
    return edge_panel(g, z, a, b, poles, count, start, length / 2, bits - 1) +
           edge_panel(g, z, a, b, poles, count, start + length / 2, length / 2, bits - 1);
  const Rule rule = tensor_rule(&g->rules, n, 1);
  double sum = 0;
  for (int i = 0; i < n; i++) sum += rule.weight[i] * point_mean(g, along(z, start + length * rule.t[i], a), b, bits);
  return length * sum;
}

/* The mean over edges that nearly touch. The inner mean is singular only at the ends of the second edge, and where the
 * first one's line crosses it. So the panels are graded toward three points, however thin the gap is. */
static double close_mean(const Integrand *g, Point z, Point a, Point b, double bits) {
  if (dot(a, a) > dot(b, b)) return close_mean(g, (Point){-z.x, -z.y}, b, a, bits);
  Singularity poles[3] = {seen_from(a, (Point){-z.x, -z.y}), seen_from(a, minus(b, z))};
  int count = 2;
  if (poles[0].im * poles[1].im < 0) {
    double t = poles[0].im / (poles[0].im - poles[1].im);
    poles[count++] = (Singularity){poles[0].re + t * (poles[1].re - poles[0].re), 0};
  }
  return edge_panel(g, z, a, b, poles, count, 0, 1, bits);
}

/* The mean over the edges from 0 to a and from 0 to b. Homogeneity leaves that from each far end to the other edge. */
static double touching_mean(const Integrand *g, Point a, Point b, double bits) {
  double even = g->m ? (dot(a, a) + dot(b, b)) / 3 - dot(a, b) / 2 : 1;
  return (point_mean(g, a, b, bits) + point_mean(g, b, a, bits) - 2 * even) / (2 * g->q + 2);
}

/* The mean over an edge and itself, in closed form. */
static double self_mean(const Integrand *g, Point a) {
  double square = dot(a, a), value = g_of(g, splat(a.x), splat(a.y))[0];
  double from_end = (value - 2 * (g->m ? square / 3 : 1)) / (2 * g->q + 1);
  return (from_end - (g->m ? square / 6 : 1)) / (g->q + 1);
}
