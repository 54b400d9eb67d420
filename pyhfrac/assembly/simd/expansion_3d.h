/* The expansion of multipole.h in space.
 *
 * The Taylor coefficients T_α = ∂^α K / α! of K(z) = |z|^(−ν), of degree n = |α|, follow from
 *
 *     n |z|² T_α = −(2n + ν − 2) Σᵢ zᵢ T_(α−eᵢ) − (n + ν − 2) Σᵢ T_(α−2eᵢ).
 *
 * Within a degree, α = (n − m, m − c, c) is stored in rows: by m, and then by c. The moments of u − v are the product
 * of two such polynomials. Its row m sums products of rows whose numbers add up to m, and stays in registers.
 *
 * The omitted terms have one sign in nearly every direction, and would add up along a row. So the mean over directions
 * of the next two even ones is added: ((τₖ + τₖ′) / |z|²)^k for the degree 2k, where assembly/far/expansion.py sets τ.
 */
static const double FACTORIAL[] = {1, 1, 2, 6, 24, 120, 720, 5040, 40320, 362880, 3628800, 39916800, 479001600,
                                   6227020800, 87178291200, 1307674368000, 20922789888000};

/* Where each degree starts in a record. */
#define START(n) (MOMENTS_3D + (n) * ((n) + 1) * ((n) + 2) / 6 - 4)
static const int MOMENT_3D[] = {START(0),  START(1),  START(2),  START(3),  START(4),  START(5),
                                START(6),  START(7),  START(8),  START(9),  START(10), START(11),
                                START(12), START(13), START(14), START(15), START(16), START(17)};

INLINE int moment_3d(int degree) { return MOMENT_3D[degree]; }
INLINE int row(int m) { return m * (m + 1) / 2; }

typedef vec Level[(MAX_ORDER + 1) * (MAX_ORDER + 2) / 2];

/* The factors of the recurrence at one degree. */
typedef struct { vec x, y, z, second; } Step;

/* `at` holds z / |z|² and 1 / |z|². */
INLINE Step step_to(int n, double decay, const Step *at) {
  const double first = -2 - (decay - 2) * (1.0 / n);
  return (Step){first * at->x, first * at->y, first * at->z, (first + 1) * at->second};
}

/* W += sign · (row m − p of u) (row p of v) */
INLINE void multiply_rows(vec *W, const int m, const int p, const stored_vec *u, const double *v, const int sign) {
  UNROLL for (int c = 0; c <= m - p; c++) {
    const vec factor = u[row(m - p) + c];
    UNROLL for (int q = 0; q <= p; q++)
      W[c + q] = sign > 0 ? W[c + q] + factor * v[row(p) + q] : W[c + q] - factor * v[row(p) + q];
  }
}

/* W += (row m − p of u's moments) (row p of those of −v), over all pairs of degrees that add up to n. */
INLINE void add_row_products(vec *W, int n, const int m, const int p, const stored_vec *U, const double *V,
                             const int straight) {
  const int first = p > 2 ? p : 2, last = n - (m - p > 2 ? m - p : 2);
  if (straight) {
    UNROLL for (int l = first; l <= last; l++)
      multiply_rows(W, m, p, U + moment_3d(n - l), V + moment_3d(l), l % 2 ? -1 : 1);
    if (n > 4) __asm__ volatile("" ::: "memory"); /* The compiler would hoist every load, only to spill it. */
  } else {
    ROLLED for (int l = first; l <= last; l++) multiply_rows(W, m, p, U + moment_3d(n - l), V + moment_3d(l), 1);
  }
}

/* W ← row m of E[(u − v)^α] / α!, of degree n. Unless the code is `straight`, `V` holds the moments of −v. */
INLINE void moments_row(vec *W, int n, const int m, const stored_vec *U, const double *V, const int straight) {
  UNROLL for (int c = 0; c <= m; c++) {
    const int k = moment_3d(n) + row(m) + c;
    W[c] = straight && n % 2 ? U[k] - V[k] : U[k] + V[k];
  }
#define ROW_PRODUCTS(p) if (p <= m) add_row_products(W, n, m, p, U, V, straight);
  FROM_0_TO_16(ROW_PRODUCTS)
}

/* The terms of row m at degree n, over K. T keeps T_α / K for three degrees in turn. */
INLINE vec row_terms(Level *T, const Step *step, int n, const int m, const stored_vec *U, const double *V,
                     const int straight) {
  const vec *below = T[(n + 2) % 3], *lowest = T[(n + 1) % 3];
  vec W[MAX_ORDER + 1], sum = splat(-0.0); /* Adding to −0 is no operation. */
  if (n > 1) moments_row(W, n, m, U, V, straight);
  UNROLL for (int c = 0; c <= m; c++) {
    const int a = n - m, b = m - c;
    vec value = splat(-0.0), second = value;
    if (a > 1) second += lowest[row(m) + c];
    if (b > 1) second += lowest[row(m - 2) + c];
    if (c > 1) second += lowest[row(m - 2) + c - 2];
    if (a > 1 || b > 1 || c > 1) value = step->second * second;
    if (a > 0) value += step->x * below[row(m) + c];
    if (b > 0) value += step->y * below[row(m - 1) + c];
    if (c > 0) value += step->z * below[row(m - 1) + c - 1];
    T[n % 3][row(m) + c] = value;
    if (n > 1) sum += value * (FACTORIAL[b] * FACTORIAL[c]) * W[c];
  }
  return sum * FACTORIAL[n - m];
}

/* The terms with |α| + |β| = n, for a constant n ≤ 8. */
INLINE vec low_terms(Level *T, const int n, double decay, const Step *at, const stored_vec *U, const double *V) {
  const Step step = step_to(n, decay, at);
  const int straight = 1;
  vec sum = splat(-0.0);
#define ADD_LOW_ROW(m) if (m <= 8 && m <= n) sum += row_terms(T, &step, n, m, U, V, straight);
  FROM_0_TO_16(ADD_LOW_ROW)
  return sum;
}

/* Row m of any degree n > 8. Each is a function of its own, since one long function compiles far more slowly. */
#define DEFINE_HIGH_ROW(m)                                                                                 \
  __attribute__((noinline)) static vec high_row_##m(Level *T, const Step *given, int n, const stored_vec *U, \
                                                    const double *V) {                                     \
    if (n <= 8 || n < m) __builtin_unreachable();                                                          \
    const Step step = *given;                                                                              \
    const int straight = 0;                                                                                \
    return row_terms(T, &step, n, m, U, V, straight);                                                      \
  }
FROM_0_TO_16(DEFINE_HIGH_ROW)

static vec high_terms(Level *T, int n, double decay, const Step *at, const stored_vec *U, const double *V) {
  const Step step = step_to(n, decay, at);
  vec sum = splat(-0.0);
#define ADD_HIGH_ROW(m) if (m <= n) sum += high_row_##m(T, &step, n, U, V);
  FROM_0_TO_16(ADD_HIGH_ROW)
  return sum;
}

/* The mean over directions of the omitted terms of degree 2k, over K. */
INLINE vec tail(const int k, const Step *at, const stored_vec *U, const double *V) {
  const vec base = (U[TAILS + k - 2] + V[TAILS + k - 2]) * at->second;
  vec power = base;
  for (int i = 1; i < k; i++) power *= base;
  return power;
}

/* The expansion to an even order, over K(z). */
INLINE vec expand_3d(int order, double decay, const Step *at, const stored_vec *U, const double *V) {
  Level T[3];
#define TERMS(n) low_terms(T, n, decay, at, U, V)
#define TAIL(p) (tail((p) / 2 + 1, at, U, V) + tail((p) / 2 + 2, at, U, V))
#define TWO_MORE(n) if (order < n) return 1 + sum + TAIL(n - 2); sum += TERMS(n - 1); sum += TERMS(n)
  T[0][0] = splat(1), TERMS(1);
  vec sum = TERMS(2);
  TWO_MORE(4); TWO_MORE(6); TWO_MORE(8);
  if (order == 8) return 1 + sum + TAIL(8);
  double reflected[START(MAX_ORDER + 1)];
  for (int n = 2; n <= order; n++)
    for (int k = moment_3d(n); k < moment_3d(n + 1); k++) reflected[k] = n % 2 ? -V[k] : V[k];
  for (int n = 9; n <= order; n++) sum += high_terms(T, n, decay, at, U, reflected);
  return 1 + sum + TAIL(order);
}
