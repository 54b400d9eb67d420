/* The expansion of multipole.h in the plane. A line is treated as a degenerate plane.
 *
 * Up to the degree STRAIGHT, the code has no loops. Beyond it, such code would not fit into the CPU's cache of decoded
 * instructions, nor would its sums into the registers. So those terms are products with Hankel matrices, in loops.
 */
enum { STRAIGHT = 8 };

/* Moments and derivatives are listed by degree, and within a degree by the power of y. */
INLINE int triangular(int degree) { return degree * (degree + 1) / 2; }
INLINE int moment_2d(int degree) { return MOMENTS + triangular(degree) - 3; }

/* D[b] = ∂ₓ^(n−b) ∂ᵧ^b K, from degree n to n + 1, by Euler's identity and invariance under rotation.
 * (x, y) = z / |z|². */
INLINE void differentiate(vec *D, const int n, double decay, vec x, vec y) {
  vec next[MAX_ORDER + 2];
  UNROLL for (int pair = 0; pair <= (n + 1) / 2; pair++) {
    const int b = 2 * pair > n ? n : 2 * pair;
    vec radial = -(decay + n) * D[b], angular = splat(0);
    if (b < n) angular = (double)(n - b) * D[b + 1];
    if (b > 0) angular -= (double)b * D[b - 1];
    if (b == 2 * pair) next[b] = x * radial + y * angular;
    next[b + 1] = y * radial - x * angular;
  }
  UNROLL for (int b = 0; b <= n + 1; b++) D[b] = next[b];
}

/* W += (the moments of u of degree n − l) (those of −v of degree l) */
INLINE void add_products(vec *W, const int n, const int l, const stored_vec *U, const double *V) {
  UNROLL for (int b = 0; b <= l; b++) {
    vec v = splat(V[moment_2d(l) + b]);
    UNROLL for (int a = 0; a <= n - l; a++)
      W[a + b] = l % 2 ? W[a + b] - v * U[moment_2d(n - l) + a] : W[a + b] + v * U[moment_2d(n - l) + a];
    /* Without this barrier the compiler would hoist every load, only to spill it. */
    __asm__ volatile("" ::: "memory");
  }
}

/* The terms with |α| + |β| = n. */
INLINE vec terms(const vec *D, const int n, const stored_vec *U, const double *V) {
  vec W[STRAIGHT + 1], sum[2] = {splat(0), splat(0)};
  UNROLL for (int b = 0; b <= n; b++)
    W[b] = n % 2 ? U[moment_2d(n) + b] - V[moment_2d(n) + b] : U[moment_2d(n) + b] + V[moment_2d(n) + b];
#define PRODUCTS(l) if (2 <= l && l <= n - 2) add_products(W, n, l, U, V);
  FROM_0_TO_16(PRODUCTS)
  UNROLL for (int b = 0; b <= n; b++) sum[b % 2] += D[b] * W[b];
  return sum[0] + sum[1];
}

/* The degree at each place of a list of moments, as far as the lower of two degrees reaches. */
static const int64_t DEGREE_AT[] = {0, 1, 1, 2, 2, 2, 3, 3, 3, 3, 4, 4, 4, 4, 4, 5, 5, 5, 5, 5, 5, 6, 6,
                                    6, 6, 6, 6, 6, 7, 7, 7, 7, 7, 7, 7, 7, 8, 8, 8, 8, 8, 8, 8, 8, 8};
enum { LOW_PLACES = sizeof DEGREE_AT / sizeof *DEGREE_AT };
_Static_assert(MAX_ORDER == 16, "DEGREE_AT must reach MAX_ORDER / 2");

typedef enum { ROWS_ARE_HIGH, COLUMN_IS_HIGH } Side;

/* What the terms beyond the degree STRAIGHT are made of. */
typedef struct {
  int order;
  const stored_vec *U;
  const double *V;
  double reflected[LOW_PLACES];                 /* the low moments of −v */
  vec D[(MAX_ORDER + 1) * (MAX_ORDER + 2) / 2]; /* the derivatives, which are set beyond the degree STRAIGHT */
} Factors;

/* Those of the terms in which one side has the degree `high`, and the other a lower one. Equal degrees count for the
 * rows. With X for the other side's moments, L_α = Σ_β D_(α+β) X_β is summed in registers, for |α| = high. */
INLINE vec hankel_terms(const Factors *f, const int high, const Side side) {
  const int lowest = STRAIGHT + 1 - high > 2 ? STRAIGHT + 1 - high : 2;
  const int limit = side == ROWS_ARE_HIGH ? high : high - 1;
  const int highest = limit < f->order - high ? limit : f->order - high;
  const int64_t stop = high + lowest <= MAX_ORDER ? triangular(highest + 1) : 0;
  vec L[MAX_ORDER + 1], sum[2] = {splat(0), splat(0)};
  UNROLL for (int a = 0; a <= high; a++) L[a] = high > STRAIGHT ? f->D[triangular(high) + a] : splat(0);
  ROLLED for (int64_t k = triangular(lowest); k < stop; k++) {
    const vec X = side == ROWS_ARE_HIGH ? splat(f->reflected[k]) : (vec)f->U[moment_2d(0) + k];
    const vec *D = f->D + triangular(high) + k + high * DEGREE_AT[k];
    UNROLL for (int a = 0; a <= high; a++) L[a] += X * D[a];
  }
  UNROLL for (int a = 0; a <= high; a++)
    sum[a % 2] += L[a] * (side == ROWS_ARE_HIGH ? (vec)f->U[moment_2d(high) + a] : splat(f->V[moment_2d(high) + a]));
  return side == COLUMN_IS_HIGH && high % 2 ? -(sum[0] + sum[1]) : sum[0] + sum[1];
}

/* The terms from the degree STRAIGHT + 1 to `order`, given their derivatives in f. */
INLINE vec beyond_straight(Factors *f, int order, const stored_vec *U, const double *V) {
  f->order = order;
  f->U = U;
  f->V = V;
  UNROLL for (int low = 2; low <= MAX_ORDER / 2; low++) {
    const double sign = low % 2 ? -1 : 1;
    UNROLL for (int b = 0; b <= low; b++) f->reflected[triangular(low) + b] = sign * V[moment_2d(low) + b];
  }
  vec sum = splat(0);
#define ADD_BOTH_SIDES(high)                \
  if (2 * high > STRAIGHT && high <= order) \
    sum += hankel_terms(f, high, ROWS_ARE_HIGH) + hankel_terms(f, high, COLUMN_IS_HIGH);
  FROM_0_TO_16(ADD_BOTH_SIDES)
  return sum;
}

/* The same for a power. `given` holds the derivatives of the degree STRAIGHT. */
__attribute__((noinline)) static vec high_terms_2d(int order, double decay, vec x, vec y, const vec *given,
                                                   const stored_vec *U, const double *V) {
  Factors f; /* An initializer would clear all of it. */
  vec D[MAX_ORDER + 1];
  UNROLL for (int b = 0; b <= STRAIGHT; b++) D[b] = given[b];
#define KEEP_DERIVATIVES(n)                                            \
  if (STRAIGHT < n && n <= order) {                                    \
    differentiate(D, n - 1, decay, x, y);                              \
    UNROLL for (int b = 0; b <= n; b++) f.D[triangular(n) + b] = D[b]; \
  }
  FROM_0_TO_16(KEEP_DERIVATIVES)
  return beyond_straight(&f, order, U, V);
}

/* The expansion to an even order, over K(z). */
INLINE vec expand_2d(int order, double decay, vec x, vec y, const stored_vec *U, const double *V) {
  vec D[STRAIGHT + 1] = {-decay * x, -decay * y}, sum = splat(0);
#define DEGREE_OF(n) differentiate(D, n - 1, decay, x, y), sum += terms(D, n, U, V)
#define UP_TO(n) if (order < n) return 1 + sum; DEGREE_OF(n - 1); DEGREE_OF(n)
  DEGREE_OF(2);
  UP_TO(4); UP_TO(6); UP_TO(8);
  if (order == STRAIGHT) return 1 + sum;
  vec last[STRAIGHT + 1]; /* Passing D itself would keep it out of the registers. */
  UNROLL for (int b = 0; b <= STRAIGHT; b++) last[b] = D[b];
  return 1 + (sum + high_terms_2d(order, decay, x, y, last, U, V));
}
