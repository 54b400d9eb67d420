/* The expansion of multipole.h for any radial kernel K(z) = f(x), x = |z|², in the plane or in space.
 *
 * A table has the Taylor coefficients of f at the centre x₀ of each piece, which are shifted to x. The derivatives of
 * Sʲ = (2 x₀)ʲ f⁽ʲ⁾ then follow from the recurrence of McMurchie and Davidson (1978), and S⁰ is K:
 *
 *     x₀ ∂^(α+eᵢ) Sʲ = zᵢ ∂^α Sʲ⁺¹ + αᵢ ∂^(α−eᵢ) Sʲ⁺¹.
 *
 * They are listed as the moments are, and meet those in the code of the power's expansions.
 */
enum { MOST_DERIVATIVES = (MAX_ORDER + 1) * (MAX_ORDER + 2) * (MAX_ORDER + 3) / 6 };

INLINE int below_degree(int degree, const int axes) { return axes == 3 ? row(degree) * (degree + 2) / 3 : row(degree); }

/* The size that the error estimate takes for K. */
INLINE vec radial_bound(const Pieces *taylor, vec square) {
  const uvec piece = place_in(taylor, square).piece;
  vec bound;
  UNROLL for (int i = 0; i < LANES; i++) bound[i] = taylor->rows[piece[i] * TAYLOR_WIDTH + TAYLOR_WIDTH - 1];
  return bound;
}

/* The derivatives of the degree n for Sʲ, from the lower ones for Sʲ⁺¹. `at` holds z / x₀ and 1 / x₀. */
INLINE void raise_degree(vec *D, const int n, const Step *at, const int axes) {
  vec *own = D + below_degree(n, axes);
  const vec *below = D + below_degree(n - 1, axes), *lowest = D + below_degree(n > 1 ? n - 2 : 0, axes);
  /* Each step is along the first axis that has a power. */
  UNROLL for (int m = 0; m < n; m++) {
    const vec factor = (n - m - 1.0) * at->second;
    const int first = axes == 3 ? row(m) : m, stop = axes == 3 ? row(m + 1) : m + 1;
    UNROLL for (int k = first; k < stop; k++)
      own[k] = m < n - 1 ? at->x * below[k] + factor * lowest[k] : at->x * below[k];
  }
  if (axes == 3) own += row(n), below += row(n - 1), lowest += n > 1 ? row(n - 2) : 0;
  UNROLL for (int c = 0; c < n && axes == 3; c++)
    own[c] = c < n - 1 ? at->y * below[c] + (n - c - 1.0) * at->second * lowest[c] : at->y * below[c];
  own[n] = (axes == 3 ? at->z : at->y) * below[n - 1];
  if (n > 1) own[n] += (n - 1.0) * at->second * lowest[n - 2];
}

/* D ← the derivatives of K up to an order. */
INLINE void radial_derivatives(const Pieces *taylor, const int order, const Step *z, vec *D, const int axes) {
  const vec square = z->x * z->x + z->y * z->y + z->z * z->z;
  const Place place = place_in(taylor, square);
  const int shift = 52 - taylor->bits, terms = order <= 4 ? PIECE_TERMS : order + 4;
  const uvec centre = (place.piece + (uint64_t)taylor->first) << shift | (uint64_t)1 << (shift - 1);
  const vec inverse = taylor->scale / (vec)centre, t = square * inverse - 1;
  const Step at = {z->x * inverse, z->y * inverse, z->z * inverse, inverse};
  vec f[TAYLOR_WIDTH];
  for (int k = 0; k < terms; k += PIECE_TERMS) fetch_rows(taylor->rows + k, place.piece * TAYLOR_WIDTH, f + k);
  for (int j = 0; j <= order; j++)
    for (int k = terms - 2; k >= j; k--) f[k] += t * f[k + 1];
  for (int j = order; j >= 0; j--) {
#define RAISE(k) if (k < MAX_ORDER && MAX_ORDER - k <= order - j) raise_degree(D, MAX_ORDER - k, &at, axes);
    FROM_0_TO_16(RAISE)
    D[0] = FACTORIAL[j] * (1 << j) * f[j];
  }
}

INLINE vec low_radial_terms(const vec *D, int order, const stored_vec *U, const double *V) {
  vec sum = D[0];
#define ADD_LOW_TERMS(n) if (2 <= n && n <= STRAIGHT && n <= order) sum += terms(D + triangular(n), n, U, V);
  FROM_0_TO_16(ADD_LOW_TERMS)
  return sum;
}

/* The expansion in the plane, to an even order. The lowest orders are compiled on their own, and stay in registers. */
INLINE vec expand_radial_2d(const Pieces *taylor, int order, const Step *z, const stored_vec *U, const double *V) {
#define STRAIGHT_ORDER(p)                     \
  if (order == p) {                           \
    vec D[(p + 1) * (p + 2) / 2];             \
    radial_derivatives(taylor, p, z, D, 2);   \
    return low_radial_terms(D, p, U, V);      \
  }
  STRAIGHT_ORDER(2) STRAIGHT_ORDER(4)
  Factors f;
  radial_derivatives(taylor, order, z, f.D, 2);
  return low_radial_terms(f.D, order, U, V) + (order > STRAIGHT ? beyond_straight(&f, order, U, V) : splat(0));
}

/* Row m of the terms of the degree n in space. `V` holds the moments of −v. */
#define DEFINE_RADIAL_ROW(m)                                                                                     \
  __attribute__((noinline)) static vec radial_row_##m(const vec *D, int n, const stored_vec *U, const double *V) { \
    vec W[m + 1], sum = splat(-0.0);                                                                             \
    const int straight = 0;                                                                                      \
    moments_row(W, n, m, U, V, straight);                                                                        \
    UNROLL for (int c = 0; c <= m; c++) sum += D[row(m) + c] * W[c];                                             \
    return sum;                                                                                                  \
  }
FROM_0_TO_16(DEFINE_RADIAL_ROW)

INLINE vec expand_radial_3d(const Pieces *taylor, int order, const Step *z, const stored_vec *U, const double *V) {
  vec D[MOST_DERIVATIVES];
  double reflected[START(MAX_ORDER + 1)];
  radial_derivatives(taylor, order, z, D, 3);
  vec sum = D[0];
  for (int n = 2; n <= order; n++) {
    for (int k = moment_3d(n); k < moment_3d(n + 1); k++) reflected[k] = n % 2 ? -V[k] : V[k];
#define ADD_RADIAL_ROW(m) if (m <= n) sum += radial_row_##m(D + below_degree(n, 3), n, U, reflected);
    FROM_0_TO_16(ADD_RADIAL_ROW)
  }
  return sum;
}
