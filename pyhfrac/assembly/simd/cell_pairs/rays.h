/* What a pair of segments adds to the means over two triangles.
 *
 * A segment is either a slice of its triangle, as a node of a Gauss rule across it, or one of its edges. For the edges,
 * integrate along each ray from y, in closed form. With z = x − y, h = z · n for the outward normal n at x, and
 * f(x − σ z) = Σ fₖ σᵏ,
 *
 *     ∫_T f(x) |z|^p dx = Σ_F ∫_F h |z|^p Σₖ fₖ k! / (p + 2)ₖ₊₁ dx.
 *
 * On both triangles at once, the same step along whole lines gives the weight h h′ fₖ gₗ k! l! / (p + 2)ₖ₊ₗ₊₂. Between
 * thin layers h is as small as they are thick, and so the terms are no larger than their sum. That is what lets double
 * precision do for any aspect ratio.
 */

/* A point of one triangle, with its barycentric coordinates in that and in the other triangle. */
typedef struct {
  Point at;
  double own[3], other[3];
} Node;

typedef struct {
  Node start, end;
  int is_edge;
  double weight;    /* of a slice, which is weighted by its parameter too, since the slices fan out from their start */
  double height[3]; /* of an edge: h times its length over the triangle's area, in barycentric coordinates */
  double growth;    /* log₂ of the largest |fₖ| */
} Segment;

INLINE double dot3(const double *a, const double *b) { return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]; }
INLINE int coincide(Point a, Point b) { return a.x == b.x && a.y == b.y; }

/* Whether a product of so many coordinates has a term σᵏ tⁱ uʲ, where t is the parameter of its own segment. */
INLINE int has_term(int factors, int k, int i, int j) {
  return k >= 0 && i >= 0 && j >= 0 && k <= factors && i + j <= factors && j <= k;
}

#define FALLING(i, top) UNROLL for (int i = (top); i >= 0; i--)
#define EACH_TERM(top, k, i, j) FALLING(k, top) FALLING(i, top) FALLING(j, top) if (has_term(top, k, i, j))

typedef vec RayTerms[MAX_Q + 1][MAX_Q + 1][MAX_Q + 1];

/* f ← f · (its factor number e). The falling order lets the product replace f. */
INLINE void multiply_terms(const CellPairs *pairs, const Segment *F, const Segment *G, int first, RayTerms f,
                           const int e) {
  vec own, own_step, other, other_step;
  UNROLL for (int lane = 0; lane < LANES; lane++) {
    const int corner = pairs->factors[e * MEANS_WIDTH + first + lane];
    own[lane] = F->start.own[corner], own_step[lane] = F->end.own[corner];
    other[lane] = G->start.other[corner], other_step[lane] = G->end.other[corner];
  }
  own_step -= own, other_step -= other;
  EACH_TERM(e + 1, k, i, j) {
    vec sum = splat(-0.0);
    if (has_term(e, k, i, j)) sum += own * f[k][i][j];
    if (has_term(e, k, i - 1, j)) sum += own_step * f[k][i - 1][j];
    if (has_term(e, k - 1, i, j)) sum += (other - own) * f[k - 1][i][j];
    if (has_term(e, k - 1, i - 1, j)) sum -= own_step * f[k - 1][i - 1][j];
    if (has_term(e, k - 1, i, j - 1)) sum += other_step * f[k - 1][i][j - 1];
    f[k][i][j] = sum;
  }
}

/* The fₖ of F's triangle as polynomials in both parameters, for LANES monomials from the `first`. */
INLINE void ray_terms_of(const CellPairs *pairs, const Segment *F, const Segment *G, int first, RayTerms f,
                         const int q) {
  f[0][0][0] = splat(1);
  if (q > 0) multiply_terms(pairs, F, G, first, f, 0);
  if (q > 1) multiply_terms(pairs, F, G, first, f, 1);
  if (q > 2) multiply_terms(pairs, F, G, first, f, 2);
  if (q > 3) multiply_terms(pairs, F, G, first, f, 3);
}

/* means[b][a] += Σ cₖₗ ∬ fₖ gₗ against the kernel, whose moments are μ. */
INLINE void contract(const CellPairs *pairs, const Segment *F, const Segment *G, double mu[][2 * MAX_Q + 1],
                     Means means, const int q) {
  const double(*c)[MAX_Q + 1] = pairs->rays[2 * F->is_edge + G->is_edge];
  const int count = monomial_count(2, q);
  RayTerms f, g[MEANS_WIDTH / LANES];
  ROLLED for (int b = 0; b < count; b += LANES) ray_terms_of(pairs, G, F, b, g[b / LANES], q);
  ROLLED for (int a = 0; a < count; a += LANES) {
    RayTerms tested; /* Σₖ cₖₗ ∬ fₖ uⁱ tʲ, by l, i and j */
    ray_terms_of(pairs, F, G, a, f, q);
    for (int u = 0; u <= q; u++)
      for (int t = 0; t <= q - u; t++) {
        vec sums[MAX_Q + 1];
        FALLING(k, q) sums[k] = splat(0);
        EACH_TERM(q, k, i, j) sums[k] += mu[t + i][u + j] * f[k][i][j];
        FALLING(l, q) {
          tested[l][u][t] = splat(0);
          FALLING(k, q) tested[l][u][t] += c[k][l] * sums[k];
        }
      }
    ROLLED for (int b = 0; b < count; b++) {
      vec sum = load(means[b] + a);
      EACH_TERM(q, l, i, j) sum += g[b / LANES][l][i][j][b % LANES] * tested[l][i][j];
      store(means[b] + a, sum);
    }
  }
}

INLINE void reverse(Segment *F) {
  const Node start = F->start;
  F->start = F->end, F->end = start;
}

/* Turns two edges so that they start at their common end, and tells whether they have one. */
INLINE int join(Segment *F, Segment *G) {
  if (coincide(F->end.at, G->start.at) || coincide(F->end.at, G->end.at)) reverse(F);
  if (coincide(F->start.at, G->end.at)) reverse(G);
  return coincide(F->start.at, G->start.at);
}

/* The weight of F, in its own parameter and in that of G. */
INLINE Affine weight_of(const Segment *F, const Segment *G, int touch) {
  if (!F->is_edge) return (Affine){0, F->weight, 0};
  const double first = touch ? 0 : dot3(F->height, G->start.other);
  return (Affine){first, 0, dot3(F->height, G->end.other) - first};
}

INLINE double largest_value(Affine w) { return larger(fabs(w.c), fabs(w.c + w.first + w.second)); }

INLINE Line line_of(const Segment *F, const Segment *G, int q) {
  return (Line){F->start.at, F->end.at, 0, 1, 1, q + !F->is_edge + (q + 1) * G->is_edge};
}

INLINE void add_segments_of(const CellPairs *pairs, Segment *F, Segment *G, double bits, Means means, const int q) {
  const int touch = F->is_edge && G->is_edge && join(F, G);
  const Affine own = weight_of(F, G, touch), other = weight_of(G, F, touch);
  const double size = largest_value(own) * largest_value(other) * fabs(pairs->rays[2 * F->is_edge + G->is_edge][0][0]);
  /* An edge and itself, or two on one line, have h = 0. */
  if (size == 0 || (touch && coincide(F->end.at, G->end.at))) return;
  Moments moments;
  moments.pairs = pairs;
  moments.weight[0] = own;
  moments.weight[1] = (Affine){other.c, other.second, other.first};
  moments.bits = bits + pairs->segment_bits + rough_log2(size) + F->growth + G->growth;
  const Line lines[2] = {line_of(F, G, q), line_of(G, F, q)};
  double mu[2 * MAX_Q + 1][2 * MAX_Q + 1];
  segment_moments(&moments, lines, lines + 1, touch, mu, q);
  contract(pairs, F, G, mu, means, q);
}

/* Adds the share of F and G to means[b][a], with a on F's triangle. It may reverse edges. */
static void add_segments(const CellPairs *pairs, Segment *F, Segment *G, double bits, Means means) {
  BY_DEGREE(pairs->q, add_segments_of, pairs, F, G, bits, means);
}
