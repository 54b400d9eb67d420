/* Entries between separated hats, from their moments.
 *
 * With K(z) = |z|^(−d−2s), z the difference of the centroids, and u, v distributed like the two hats,
 *
 *     Aᵢⱼ = −C mᵢ mⱼ Σ ∂^(α+β) K(z) · E[u^α] / α! · E[(−v)^β] / β!,    |α| + |β| ≤ p.
 *
 * Moments of degree 1 vanish. A line is treated as a degenerate plane. Lanes run over rows: a panel
 * holds the records of LANES rows, transposed, after one slot that counts the fields copied so far.
 */

/* Beyond this ratio of radii to distance, the first omitted terms say too little about the tail. */
#define SEPARATION 0.7

INLINE int moment(int degree) { return MOMENTS + degree * (degree + 1) / 2 - 3; }

static void pack_fields(const Hats *hats, const int64_t *rows, int m, double *panel, int stop) {
  const double *record[LANES];
  for (int i = 0; i < LANES; i++) record[i] = hats->records + rows[i < m ? i : 0] * hats->width;
  for (int field = (int)panel[0]; field < stop; field++)
    UNROLL for (int i = 0; i < LANES; i++) panel[LANES * (1 + field) + i] = record[i][field];
  panel[0] = stop;
}

void NAME(pack_rows)(const Hats *hats, const int64_t *rows, int m, double *panels) {
  for (int i = 0; i < m; i += LANES) {
    double *panel = panels + i * (hats->width + 1);
    panel[0] = 0;
    pack_fields(hats, rows + i, m - i, panel, moment(3));
  }
}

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

/* The terms with |α| + |β| = n. */
INLINE vec terms(const vec *D, const int n, const stored_vec *U, const double *V) {
  vec W[MAX_ORDER + 1], sum[2] = {splat(0), splat(0)};
  UNROLL for (int b = 0; b <= n; b++)
    W[b] = n % 2 ? U[moment(n) + b] - V[moment(n) + b] : U[moment(n) + b] + V[moment(n) + b];
  UNROLL for (int l = 2; l <= n - 2; l++)
    UNROLL for (int b = 0; b <= l; b++) {
      vec v = splat(V[moment(l) + b]);
      UNROLL for (int a = 0; a <= n - l; a++)
        W[a + b] = l % 2 ? W[a + b] - v * U[moment(n - l) + a] : W[a + b] + v * U[moment(n - l) + a];
      /* Keeps the compiler from hoisting every load, only to spill it. */
      __asm__ volatile("" ::: "memory");
    }
  UNROLL for (int b = 0; b <= n; b++) sum[b % 2] += D[b] * W[b];
  return sum[0] + sum[1];
}

/* The expansion to an even order, over K(z). */
INLINE vec expand(int order, double decay, vec x, vec y, const stored_vec *U, const double *V) {
  vec D[MAX_ORDER + 1] = {-decay * x, -decay * y}, sum = splat(0);
#define DEGREE_OF(n) differentiate(D, n - 1, decay, x, y), sum += terms(D, n, U, V)
#define UP_TO(n) if (order < n) return 1 + sum; DEGREE_OF(n - 1); DEGREE_OF(n)
  DEGREE_OF(2);
  UP_TO(4); UP_TO(6); UP_TO(8); UP_TO(10); UP_TO(12); UP_TO(14); UP_TO(16);
  return 1 + sum;
}

uint64_t NAME(far_column)(const Hats *hats, const int64_t *rows, int m, double *panels, int64_t j, double *out) {
  const double *V = hats->records + j * hats->width;
  const Function kernel = unpack(&hats->kernel);
  const int64_t stride = hats->width + 1;
  vec x[TILE / LANES], y[TILE / LANES], leading[TILE / LANES];
  vec size[TILE / LANES], spread[TILE / LANES], skew[TILE / LANES];
  unsigned separated[TILE / LANES];
  int orders[TILE / LANES];
  uint64_t close = 0;

  /* Three short loops rather than one, so that the CPU overlaps the latencies of several panels. */
  for (int i = 0, k = 0; i < m; i += LANES, k++) {
    const stored_vec *U = (const stored_vec *)(panels + i * stride) + 1;
    vec zx = (U[VERTEX_X] - V[VERTEX_X]) + (U[CENTRE_X] - V[CENTRE_X]);
    vec zy = (U[VERTEX_Y] - V[VERTEX_Y]) + (U[CENTRE_Y] - V[CENTRE_Y]);
    vec square = squared_length(&kernel, zx, zy), reach = (U[RADIUS] + V[RADIUS]) * (1 / SEPARATION);
    separated[k] = lanes_below(reach * reach, square);
    vec inverse = 1 / square, K = evaluate(&kernel, square);
    x[k] = zx * inverse, y[k] = zy * inverse;
    leading[k] = K * U[MASS] * (V[MASS] * hats->far_factor);
    size[k] = K * U[AMPLITUDE] * V[AMPLITUDE];
    spread[k] = (U[VARIANCE] + V[VARIANCE]) * inverse;
    skew[k] = vmax(U[SKEW], splat(V[SKEW])) * rough_sqrt(inverse);
  }
  for (int i = 0, k = 0; i < m; i += LANES, k++) {
    unsigned pending = separated[k];
    vec scale = size[k];
    orders[k] = 0;
    for (int p = 2; pending && p <= hats->order; p += 2, scale *= spread[k]) {
      vec error = scale * (hats->odd_error[p / 2] * skew[k] + hats->even_error[p / 2] * spread[k]);
      unsigned served = lanes_below(error, splat(1)) & pending;
      orders[k] = served ? p : orders[k];
      pending ^= served;
    }
    close |= (uint64_t)((pending | ~separated[k]) & ((1u << LANES) - 1)) << i;
  }
  for (int i = 0, k = 0; i < m; i += LANES, k++) {
    if (!orders[k]) continue;
    double *panel = panels + i * stride;
    if (panel[0] < moment(orders[k] + 1)) pack_fields(hats, rows + i, m - i, panel, moment(orders[k] + 1));
    vec value = leading[k] * expand(orders[k], hats->dim + 2 * hats->s, x[k], y[k], (const stored_vec *)panel + 1, V);
    if (i + LANES <= m) store(out + i, value);
    else for (int lane = 0; i + lane < m; lane++) out[i + lane] = value[lane];
  }
  return m < TILE ? close & (((uint64_t)1 << m) - 1) : close;
}
