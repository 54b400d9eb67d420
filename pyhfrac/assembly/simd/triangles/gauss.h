/* The mean of L(|x − y|²) over two separated simplices, by a Gauss rule on each.
 *
 * With x₀ just under the squared distance of the pair,
 *
 *     mean L(x) = L(x₀) + (1 + β L(x₀)) mean L(x / x₀),
 *
 * and x / x₀ stays between 1 and 2⁸. Over that range, L's tables fit into AVX-512's registers.
 */
typedef struct {
  Function L;
  const Faces *faces;
  real beta;
} Integrand;

INLINE Integrand integrand(const Faces *faces) {
  const Function L = unpack(&faces->logarithm);
  return (Integrand){L, faces, L.beta[0]};
}

typedef struct {
  const real *t, *u, *weight;
  int size;
} Rule;

INLINE Rule rule_of(const Integrand *g, int dim, int degree) {
  const int64_t *entry = g->faces->index + 2 * (dim * (MAX_DEGREE + 1) + degree);
  const real *first = g->faces->rules + entry[0];
  const int size = entry[1], padded = (size + 7) & -8;
  return (Rule){first, first + padded, first + 2 * padded, size};
}

/* Some points go through each step together, and hide each other's latency. */
enum { CHAINS = 4 };
#define EACH UNROLL for (int h = 0; h < count; h++)

/* The sum of function(..., first, count) over a range. */
#define IN_CHAINS(size, function, ...) ({                                               \
  vec sum = splat(0);                                                                   \
  int at = 0;                                                                           \
  for (; at + CHAINS <= (size); at += CHAINS) sum += function(__VA_ARGS__, at, CHAINS); \
  if (at + 2 <= (size)) sum += function(__VA_ARGS__, at, 2), at += 2;                   \
  at < (size) ? sum + function(__VA_ARGS__, at, 1) : sum; })

/* function(..., tier), where a tier is a number of terms in `relative`. */
#define BY_TIER(bits, function, ...)                                               \
  ((bits) < 20 ? function(__VA_ARGS__, 0) : (bits) < 29 ? function(__VA_ARGS__, 1) \
   : (bits) < 39 ? function(__VA_ARGS__, 2) : function(__VA_ARGS__, 3))

#if LANES == 8
typedef struct { vec inverse[2], value[2], beta, series[16]; } Relative;

INLINE Relative relative_tables(const Integrand *g, const int tier) {
  const double *table = g->faces->registers;
  Relative f = {{load(table), load(table + 8)}, {load(table + 16), load(table + 24)}, g->L.beta, {splat(0)}};
  const int terms = REGISTER_TERMS(tier);
  UNROLL for (int k = 0; k < terms; k++) f.series[k] = splat(table[16 * (2 + tier) + k]);
  return f;
}

/* x ← L(x), from x = c (1 + δ), where c is the centre of one of 16 half octaves. */
INLINE void relative(const Relative *f, vec *x, const int count, const int tier) {
  vec value[CHAINS], delta[CHAINS];
  EACH {
    const __m512i index = (__m512i)((uvec)x[h] >> 51);
    delta[h] = x[h] * (vec)_mm512_permutex2var_pd(f->inverse[0], index, f->inverse[1]) - 1;
    value[h] = _mm512_permutex2var_pd(f->value[0], index, f->value[1]);
  }
  EACH x[h] = f->series[REGISTER_TERMS(tier) - 1];
  UNROLL for (int k = REGISTER_TERMS(tier) - 2; k >= 0; k--) EACH x[h] = x[h] * delta[h] + f->series[k];
  EACH x[h] = value[h] + (1 + f->beta * value[h]) * delta[h] * x[h];
}
#else
typedef Function Relative;

INLINE Relative relative_tables(const Integrand *g, const int tier) { return g->L; }

INLINE void relative(const Relative *f, vec *x, const int count, const int tier) {
  EACH x[h] = evaluate_to(f, x[h], tier < 3 ? 2 + tier : DEGREE);
}
#endif

/* Below this δ² / a² the fit fails, and x / x₀ leaves its range. Such a pair gets no rule. */
#define CLOSEST 0.12

/* The degree, before rounding down, for a simplex of diameter 2a at a distance δ from the other.
 *
 * A rule of degree n errs by about ρ^(−n−1), and ρ² ≈ offset + slope · δ D / a² is a fit to measured errors. The mean
 * over the other simplex softens its nearest point, so D is the distance of the centres, but at most δ + `slack` · a.
 */
INLINE vec degree(const Faces *faces, vec bits, vec gap_square, vec gap_distance, vec half_square, double slack) {
  const vec inverse = 1 / half_square, t = gap_square * inverse;
  const vec ratio = faces->rate_offset + faces->rate_slope * vmin(gap_distance * inverse, t + slack * rough_sqrt(t));
  const vec too_close = 1e9 * vmax(CLOSEST - t, splat(0));
  return vmin(2 * bits / vlog2(ratio) + too_close, splat(MAX_DEGREE + 1));
}

/* The degrees of the rules on two simplices, and their x₀. Above MAX_DEGREE there is no rule. */
typedef struct { vec n, m, x0; } Degrees;

INLINE Degrees choose_degrees(const Faces *faces, const Points *p, const int dim, const Points *q, const int other,
                              vec bits) {
  const Points z = vminus(vcentre(p, dim), vcentre(q, other));
  /* The factor 0.97 makes up for the rough root's excess, and 0.99 keeps x₀ below the least squared distance. */
  const vec gap = squared_gap(p, dim, q, other), both = 0.97 * rough_sqrt(gap * vdot(z, z));
  const double slack = dim == 2 ? 2 : dim + other == 3 ? 0.5 : 0;
  const vec n = dim ? degree(faces, bits, gap, both, vhalf_square(p, dim), slack) : splat(0);
  return (Degrees){n, degree(faces, bits, gap, both, vhalf_square(q, other), slack), 0.99 * gap};
}

INLINE double points_of(const Integrand *g, int dim, int degree) {
  return degree > MAX_DEGREE ? INFINITY : rule_of(g, dim, degree).size;
}

/* Some of a rule's points, from the i-th, on a simplex with its vertex 0 at z. */
INLINE Points nodes(Point z, const Simplex *P, const Rule *rule, int i) {
  return valong(valong(everywhere(z), load(rule->t + i), everywhere(side(P, 1))), load(rule->u + i),
                everywhere(side(P, 2)));
}

/* Σ w L(x), which overwrites x. */
INLINE vec weighted_sum(const Relative *f, vec *x, const real *weight, const int count, const int tier) {
  vec sum = splat(-0.0);
  relative(f, x, count, tier);
  EACH sum += weight[h] * x[h];
  return sum;
}

/* Σ w L(length + |y|² + twice · y) over some points y, from the j-th. */
INLINE vec other_points(const Relative *f, vec length, Points twice, real y[4][MOST_POINTS], const real *weight,
                        const int tier, int j, const int count) {
  vec x[CHAINS];
  EACH x[h] = length + y[3][j + h] + twice.x * y[0][j + h] + twice.y * y[1][j + h] + twice.z * y[2][j + h];
  return weighted_sum(f, x, weight + j, count, tier);
}

/* The mean of L(scale · |x − y|²) by two rules. Lanes run over the points of P. */
INLINE real gauss_sum(const Integrand *g, const Simplex *P, const Rule *own, const Simplex *Q, const Rule *other,
                      real scale, const int tier) {
  const Relative f = relative_tables(g, tier);
  const Point origin = centre(P);
  real y[4][MOST_POINTS] __attribute__((aligned(64)));
  for (int j = 0; j < other->size; j += LANES) {
    const Points q = nodes(minus(Q->v[0], origin), Q, other, j);
    store(y[0] + j, q.x), store(y[1] + j, q.y), store(y[2] + j, q.z), store(y[3] + j, scale * vdot(q, q));
  }
  vec total = splat(0);
  for (int i = 0; i < own->size; i += LANES) {
    const Points p = nodes(minus(P->v[0], origin), P, own, i), twice = vtimes(splat(-2 * scale), p);
    const vec length = scale * vdot(p, p);
    total += load(own->weight + i) * IN_CHAINS(other->size, other_points, &f, length, twice, y, other->weight, tier);
  }
  return vsum(total);
}

/* The mean of L(x / x₀), by rules of the degrees n and m. */
__attribute__((noinline)) static real relative_mean(Integrand *g, const Simplex *P, int n, const Simplex *Q, int m,
                                                    real x0, double bits) {
  const Rule rules[2] = {rule_of(g, P->dim, n), rule_of(g, Q->dim, m)};
  const int own = rules[0].size, other = rules[1].size;
  const int swap = ((other + LANES - 1) & -LANES) * (own + 1) < ((own + LANES - 1) & -LANES) * (other + 1);
  const Simplex *across = swap ? Q : P, *in_turn = swap ? P : Q;
  return BY_TIER(bits, gauss_sum, g, across, rules + swap, in_turn, rules + !swap, 1 / x0);
}
