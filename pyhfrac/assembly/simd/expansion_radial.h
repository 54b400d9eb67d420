/* The expansion of multipole.h for any radial kernel K(z) = f(x), x = |z|², in the plane or in space.
 *
 * A table has the Taylor coefficients of f at the centre x₀ of each piece, which are shifted to x. The derivatives of
 * Sʲ = (2 x₀)ʲ f⁽ʲ⁾ then follow from the recurrence of McMurchie and Davidson (1978), and those of S⁰ are the ones wanted:
 *
 *     x₀ ∂^(α+eᵢ) Sʲ = zᵢ ∂^α Sʲ⁺¹ + αᵢ ∂^(α−eᵢ) Sʲ⁺¹.
 */
enum { MOST_DERIVATIVES = (MAX_ORDER + 1) * (MAX_ORDER + 2) * (MAX_ORDER + 3) / 6 };

INLINE int below_degree(int degree, const int axes) {
  return degree * (degree + 1) / 2 * (axes == 3 ? degree + 2 : 3) / 3;
}

/* The place of a multi-index of the degree n, whose powers after the first add up to m, and whose last power is c. */
INLINE int place_of(int n, int m, int c, const int axes) { return below_degree(n, axes) + (axes == 3 ? row(m) : 0) + c; }

/* The size that the error estimate takes for K. */
INLINE vec radial_bound(const Pieces *taylor, vec square) {
  const uvec piece = place_in(taylor, square).piece;
  vec bound;
  UNROLL for (int i = 0; i < LANES; i++) bound[i] = taylor->rows[piece[i] * TAYLOR_WIDTH + TAYLOR_WIDTH - 1];
  return bound;
}

/* Row m of the multi-indices of a degree has the last powers from LEAST(m) to m. In the plane, that is m alone. */
#define EACH_INDEX(n, m, c) for (int m = 0; m <= (n); m++) for (int c = axes == 3 ? 0 : m; c <= m; c++)

/* D ← the derivatives of K up to an order. */
INLINE void radial_derivatives(const Pieces *taylor, const int order, vec zx, vec zy, vec zz, vec *D, const int axes) {
  const vec square = zx * zx + zy * zy + zz * zz;
  const Place at = place_in(taylor, square);
  const int shift = 52 - taylor->bits, terms = order <= 4 ? PIECE_TERMS : order + 4;
  const vec inverse = taylor->scale / (vec)(((at.piece + (uint64_t)taylor->first) << shift) | (uint64_t)1 << (shift - 1));
  const vec t = square * inverse - 1, x = zx * inverse, y = zy * inverse, z = zz * inverse;
  vec f[TAYLOR_WIDTH];
  for (int k = 0; k < terms; k += PIECE_TERMS) fetch_rows(taylor->rows + k, at.piece * TAYLOR_WIDTH, f + k);
  for (int j = 0; j <= order; j++)
    for (int k = terms - 2; k >= j; k--) f[k] += t * f[k + 1];
  for (int j = order; j >= 0; j--) {
    for (int n = order - j; n > 0; n--)
      EACH_INDEX(n, m, c) {
        /* The step is along the first axis that has a power. */
        const int axis = m < n ? 0 : axes == 2 || c < m ? 1 : 2, power = axis == 0 ? n - m : axis == 1 && axes == 3 ? m - c : c;
        const int dm = axis > 0, dc = axis == axes - 1;
        vec value = (axis == 0 ? x : axis == 1 ? y : z) * D[place_of(n - 1, m - dm, c - dc, axes)];
        if (power > 1) value += (power - 1.0) * inverse * D[place_of(n - 2, m - 2 * dm, c - 2 * dc, axes)];
        D[place_of(n, m, c, axes)] = value;
      }
    D[0] = FACTORIAL[j] * (1 << j) * f[j];
  }
}

INLINE vec expand_radial_to(const Pieces *taylor, const int order, vec zx, vec zy, vec zz, const stored_vec *U,
                            const double *V, const int axes) {
  vec D[MOST_DERIVATIVES], sum = splat(0);
  radial_derivatives(taylor, order, zx, zy, zz, D, axes);
  /* The moments of the degrees 0 and 1 are not stored. */
  const int first = (axes == 3 ? MOMENTS_3D : MOMENTS) - 1 - axes;
  for (int l = 0; l <= order; l += l ? 1 : 2)
    EACH_INDEX(l, p, q) {
      vec inner = D[place_of(l, p, q, axes)];
      for (int n = 2; n <= order - l; n++)
        EACH_INDEX(n, m, c) inner += D[place_of(n + l, m + p, c + q, axes)] * U[first + place_of(n, m, c, axes)];
      sum += (l == 0 ? 1 : (l % 2 ? -1 : 1) * V[first + place_of(l, p, q, axes)]) * inner;
    }
  return sum;
}

/* The expansion to an even order. */
INLINE vec expand_radial(const Pieces *taylor, int order, vec zx, vec zy, vec zz, const stored_vec *U, const double *V,
                         const int axes) {
#define AT_ORDER(p) expand_radial_to(taylor, p, zx, zy, zz, U, V, axes)
  return order == 2 ? AT_ORDER(2) : order == 4 ? AT_ORDER(4) : AT_ORDER(order);
}
