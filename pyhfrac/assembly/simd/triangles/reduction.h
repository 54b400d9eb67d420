/* The mean of L(|x − y|²) over any two simplices P and Q, of dimensions a ≤ b ≤ 2, that do not cross.
 *
 * Let a point O lie in the spans of both, with barycentric coordinates λ in P and μ in Q, and let Pₖ be the facet
 * opposite to vertex k. Since |x − y|^(2β) is homogeneous around (O, O), Euler's identity lowers the dimension, as in
 * Lasserre (1998):
 *
 *     (a + b + 2β) mean(P, Q) = a Σ λₖ mean(Pₖ, Q) + b Σ μₖ mean(P, Qₖ) − 2.
 *
 * O is a shared vertex if there is one. Pairs that nearly touch, as on a sliver, take a point where their spans meet,
 * so that the cost hardly depends on the gap. At a + b = 2, x − y fills a polygon, and polar.h takes over.
 */
static real mean(Integrand *g, const Simplex *P, const Simplex *Q, double bits);

/* Coordinates in P and in Q. They name one point, or else two that lie above each other. */
typedef struct { real own[3], other[3]; } Apex;

INLINE Apex above_vertex(const Simplex *P, int k, const Simplex *Q) {
  Apex apex = {{k == 0, k == 1, k == 2}, {0}};
  barycentric(Q, P->v[k], apex.other);
  return apex;
}

/* The largest coordinate that an apex may have. It multiplies rounding errors, at up to three levels. */
INLINE real allowance(double bits) {
  const int spare = (DIGITS - 4 - (int)bits) / 2;
  return 1 << (spare < 3 ? 3 : spare > 10 ? 10 : spare);
}

/* The two sums of Euler's identity. With `twice`, each term is replaced by the sums for its own pair. */
static real facet_sums(Integrand *g, const Simplex *P, const Simplex *Q, const Apex *apex, int twice, double bits) {
  real sum = 0;
  for (int k = 0; k < P->dim + Q->dim + 2; k++) {
    const int own = k <= P->dim, vertex = own ? k : k - P->dim - 1;
    const Simplex *cut = own ? P : Q, *whole = own ? Q : P;
    const real weight = cut->dim * (own ? apex->own : apex->other)[vertex];
    if (weight == 0) continue;
    const Simplex part = facet(cut, vertex);
    const double its_bits = bits + rough_log2(magnitude(weight)) - 1;
    if (twice) {
      const Apex next = above_vertex(&part, 0, whole);
      sum += weight * facet_sums(g, &part, whole, &next, 0, its_bits);
    } else {
      sum += weight * mean(g, &part, whole, its_bits);
    }
  }
  return sum;
}

INLINE real euler_mean(Integrand *g, const Simplex *P, const Simplex *Q, const Apex *apex, double bits) {
  return (facet_sums(g, P, Q, apex, 0, bits) - 2) / (P->dim + Q->dim + 2 * g->beta);
}

/* Where the integrand of a cone has its poles, as the square of the share t by which it is shrunk. The tip up to t
 * holds at most t^`growth` of the integral. */
INLINE real cone_pole(const Simplex *P, const Simplex *Q, int k, Point offset, double bits, double growth) {
  const Point foot = minus(P->v[k], offset);
  const real reach = 2 * root(half_square(P)) + root(square(minus(centre(Q), foot))) + 1.4 * root(half_square(Q));
  return square(offset) / (reach * reach) + exp2(-2 * bits / growth); /* The rest of the tip is negligible. */
}

/* The mean for P nearly parallel to the triangle Q, with its vertex k at `offset` from Q's plane. The pair is a cone
 * over its facets, with that vertex and its foot as the apex: shrink both simplices toward the apex by t, and then
 *
 *     mean(P, Q) = ∫ t^(a+b−1) facet_sums dt   over [0, 1].
 */
static real cone_mean(Integrand *g, const Simplex *P, const Simplex *Q, int k, Point offset, double bits) {
  const Apex apex = above_vertex(P, k, Q);
  const Point foot = minus(P->v[k], offset);
  const double growth = 2;
  const real pole = cone_pole(P, Q, k, offset, bits, growth);
  real sum = 0;
  for (real a = 0, b; a < 1 && !g->faces->cancelled; a = b) {
    b = panel_end(a, pole, 1);
    const double its_bits = bits + growth * rough_log2(b);
    const Rule rule = panel_rule(g, its_bits);
    for (int i = 0; i < rule.size; i++) {
      const real t = a + (b - a) * rule.t[i], weight = t * t * (P->dim == 2 ? t : 1);
      Simplex small = *P, other = *Q;
      for (int v = 0; v < 3; v++)
        small.v[v] = along(offset, t, minus(P->v[v], P->v[k])), other.v[v] = times(t, minus(Q->v[v], foot));
      sum += (b - a) * rule.weight[i] * weight * facet_sums(g, &small, &other, &apex, 0, its_bits);
    }
  }
  return sum;
}

/* The same for P parallel to Q, as the layers over a flat boundary are. Shrinking then changes only the distances
 * within the plane, so the integral over t moves into the kernel, and the geometry is done once. For two triangles the
 * facets are cones with the same offset, and both integrals merge into ∫ t² (1 − t). */
static real parallel_mean(Integrand *g, const Simplex *P, const Simplex *Q, int k, Point offset, double bits) {
  /* The fanned weight vanishes only like t, and for a tiny offset the kernel grows like t^(2β). */
  const double growth = 2 + 2 * fmin((double)g->beta, 0);
  const real pole = cone_pole(P, Q, k, offset, bits, growth);
  Shrinking K;
  K.height = square(offset), K.size = 0, K.is_rough = bits < ROUGH_BITS;
  for (real a = 0, b; a < 1; a = b) {
    b = panel_end(a, pole, 1);
    const Rule rule = panel_rule(g, bits + growth * rough_log2(b));
    for (int i = 0; i < rule.size; i++, K.size++) {
      const real t = a + (b - a) * rule.t[i], weight = (b - a) * rule.weight[i] * t * (P->dim == 2 ? 1 - t : 1);
      K.square[K.size] = t * t, K.plain[K.size] = weight * t, K.fanned[K.size] = weight * (1 - t) * (3 - P->dim);
    }
  }
  Simplex flat = *P;
  for (int v = 0; v < 3; v++) flat.v[v] = minus(P->v[v], offset);
  const Apex apex = above_vertex(P, k, Q);
  g->shrinking = &K;
  const real sum = facet_sums(g, &flat, Q, &apex, P->dim == 2, bits);
  g->shrinking = NULL;
  return sum;
}

/* The Gauss points that take as long as the other ways, for a pair with so many dimensions in all. */
INLINE double points_worth(int dims) { return dims == 4 ? 10000 : dims == 3 ? 2500 : 500; }

/* The Gauss rules that would do for one pair. */
typedef struct {
  int n, m;
  double own_points, points;
  real x0;
} Rules;

static Rules rules_for(const Integrand *g, const Simplex *P, const Simplex *Q, double bits) {
  Points p[3], q[3];
  for (int k = 0; k < 3; k++) p[k] = everywhere(P->v[k]), q[k] = everywhere(Q->v[k]);
#define CHOOSE(dim, other) choose_degrees(g->faces, p, dim, q, other, splat(bits))
  const Degrees d = Q->dim == 1 ? CHOOSE(1, 1) : P->dim == 2 ? CHOOSE(2, 2) : P->dim ? CHOOSE(1, 2) : CHOOSE(0, 2);
  const int n = (int)LANE(d.n, 0), m = (int)LANE(d.m, 0);
  return (Rules){n, m, points_of(g, P->dim, n), points_of(g, P->dim, n) * points_of(g, Q->dim, m), LANE(d.x0, 0)};
}

/* The mean over a pair so far apart that a polygon's terms would cancel. */
static real distant_mean(Integrand *g, const Simplex *P, const Simplex *Q, double bits) {
  const Rules rules = rules_for(g, P, Q, bits);
  return gauss_mean(g, P, rules.n, Q, rules.m, rules.x0, bits);
}

static real point_mean(Integrand *g, Point z, const Simplex *Q, double bits) {
  if (Q->dim == 1) return segment_mean(g, minus(Q->v[0], z), minus(Q->v[1], z), 0, bits);
  const Simplex point = {0, {z}};
  if (!g->shrinking && square(minus(centre(Q), z)) > 16 * half_square(Q)) return distant_mean(g, &point, Q, bits);
  const int longer = square(side(Q, 1)) > square(side(Q, 2)) ? 1 : 2;
  const Frame f = frame(minus(Q->v[0], z), side(Q, 3 - longer), side(Q, longer));
  return polygon_mean(g, &f, 3, bits);
}

/* The mean over two segments, of which Q is the longer. */
static real segments_mean(Integrand *g, const Simplex *P, const Simplex *Q, double bits) {
  const Point z = minus(P->v[0], Q->v[1]), a = side(P, 1), b = side(Q, 1);
  if (!g->shrinking && square(z) > 16 * square(b)) return distant_mean(g, P, Q, bits);
  const Frame f = frame(z, a, b);
  const real most = allowance(bits);
  if (square(f.z_across) >= most * most * square(f.a_across)) return thin_mean(g, z, a, b, &f, bits);
  return polygon_mean(g, &f, 4, bits);
}

/* A Gauss rule on P alone, which is small beside its distance from Q. */
static real pointwise_mean(Integrand *g, const Simplex *P, int degree, const Simplex *Q, double bits) {
  const Rule rule = rule_of(g, P->dim, degree);
  real sum = 0;
  for (int i = 0; i < rule.size; i++)
    sum += rule.weight[i] * point_mean(g, along(along(P->v[0], rule.t[i], side(P, 1)), rule.u[i], side(P, 2)), Q, bits);
  return sum;
}

/* The mean over a segment or a smaller triangle and the triangle Q, which are apart, by the cheapest stable way. */
static real apart_mean(Integrand *g, const Simplex *P, const Simplex *Q, double bits) {
  const double points = points_worth(P->dim + 2), polygons = points / points_worth(2);
  const Rules rules = rules_for(g, P, Q, bits);
  if (rules.points <= points) return gauss_mean(g, P, rules.n, Q, rules.m, rules.x0, bits);
  if (rules.own_points <= polygons) return pointwise_mean(g, P, rules.n, Q, bits);
  if (half_square(P) > 16 * half_square(Q)) { /* The apex of so long a segment could be far from Q. */
    const Simplex halves[2] = {{1, {P->v[0], centre(P)}}, {1, {P->v[1], centre(P)}}};
    return (mean(g, halves, Q, bits) + mean(g, halves + 1, Q, bits)) / 2;
  }

  const Point up = times(1 / root(square(normal(Q))), normal(Q));
  real height[3];
  int low = 0, high = 0;
  for (int k = 0; k <= P->dim; k++) height[k] = dot(minus(P->v[k], Q->v[0]), up);
  for (int k = 1; k <= P->dim; k++) low = magnitude(height[k]) < magnitude(height[low]) ? k : low;
  for (int k = 1; k <= P->dim; k++)
    high = magnitude(height[k] - height[low]) > magnitude(height[high] - height[low]) ? k : high;
  const real rise = height[high] - height[low], negligible = exp2(-fmin(bits + 2, DIGITS - 4)) * root(half_square(Q));
  const int level = magnitude(height[low]) <= negligible;
  if (level || magnitude(height[low]) < allowance(bits) * magnitude(rise)) {
    const real t = level ? 0 : -height[low] / rise;
    Apex apex = {{0}, {0}};
    apex.own[high] = t, apex.own[low] = 1 - t;
    barycentric(Q, along(P->v[low], t, minus(P->v[high], P->v[low])), apex.other);
    return euler_mean(g, P, Q, &apex, bits);
  }
  if (magnitude(rise) <= negligible) return parallel_mean(g, P, Q, low, times(height[low], up), bits);
  if (rules.points <= 16 * points) return gauss_mean(g, P, rules.n, Q, rules.m, rules.x0, bits);
  if (rules.own_points <= 16 * polygons) return pointwise_mean(g, P, rules.n, Q, bits);
  return cone_mean(g, P, Q, low, times(height[low], up), bits);
}

INLINE double within_reach(double bits) { return bits < 4 ? 4 : bits > DIGITS ? DIGITS : bits; }

static real mean(Integrand *g, const Simplex *P, const Simplex *Q, double bits) {
  int i, j;
  bits = within_reach(bits);
  if (P->dim > Q->dim || (P->dim == Q->dim && half_square(P) > half_square(Q))) {
    const Simplex *larger = P;
    P = Q, Q = larger;
  }
  if (P->dim == 0) return point_mean(g, P->v[0], Q, bits);
  if (!g->shrinking && shared_vertex(P, Q, &i, &j)) {
    const Apex apex = {{i == 0, i == 1, i == 2}, {j == 0, j == 1, j == 2}};
    return euler_mean(g, P, Q, &apex, bits);
  }
  return Q->dim == 1 ? segments_mean(g, P, Q, bits) : apart_mean(g, P, Q, bits);
}
