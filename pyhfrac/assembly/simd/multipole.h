/* Entries between separated hats, from their moments.
 *
 * With K(z) = |z|^(−d−2s), z the difference of the centroids, and u, v distributed like the two hats,
 *
 *     Aᵢⱼ = −C mᵢ mⱼ Σ ∂^(α+β) K(z) · E[u^α] / α! · E[(−v)^β] / β!,    |α| + |β| ≤ p.
 *
 * Moments of degree 1 vanish. In 3D the same serves pairs of cells, with another power. Any other radial kernel has
 * a table in the place of the power, and serves only the pairs that lie wholly on one side of its horizon.
 *
 * Lanes run over rows: a panel holds the records of LANES rows, transposed, after one slot that counts the fields
 * copied so far.
 */

INLINE int moment(int axes, int degree) { return axes == 3 ? moment_3d(degree) : moment_2d(degree); }

/* Extends a panel to the fields before `stop`. Most pairs need only a low order, so the rest is copied on demand. */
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
    pack_fields(hats, rows + i, m - i, panel, moment(hats->dim, 3));
  }
}

/* The `FarColumn` of hats.h: it finds the geometry, then the lowest order that will do, and then the values. */
INLINE uint64_t expand_column(const Hats *hats, const int64_t *rows, int m, double *panels, int64_t j, double *out,
                              const int axes, const int is_power) {
  const double *V = hats->records + j * hats->width;
  const Function kernel = is_power ? unpack(&hats->kernel) : (Function){0};
  const int64_t stride = hats->width + 1;
  const double decay = hats->decay, widening = 1 / hats->separation;
  Step at[TILE / LANES];
  vec leading[TILE / LANES], size[TILE / LANES], spread[TILE / LANES], skew[TILE / LANES];
  unsigned separated[TILE / LANES], beyond[TILE / LANES];
  int orders[TILE / LANES];
  uint64_t close = 0;

  /* There are three short loops rather than one, so that the CPU overlaps the latencies of several panels. */
  for (int i = 0, k = 0; i < m; i += LANES, k++) {
    const stored_vec *U = (const stored_vec *)(panels + i * stride) + 1;
    vec zx = (U[VERTEX_X] - V[VERTEX_X]) + (U[CENTRE_X] - V[CENTRE_X]);
    vec zy = (U[VERTEX_Y] - V[VERTEX_Y]) + (U[CENTRE_Y] - V[CENTRE_Y]);
    vec zz = (U[VERTEX_Z] - V[VERTEX_Z]) + (U[CENTRE_Z] - V[CENTRE_Z]);
    vec square = squared_length(&kernel, zx, zy), reach = (U[RADIUS] + V[RADIUS]) * widening;
    if (axes == 3) square += zz * zz;
    separated[k] = lanes_below(reach * reach, square);
    vec inverse = 1 / square, K = is_power ? evaluate(&kernel, square) : radial_bound(&hats->taylor, square);
    leading[k] = U[MASS] * (V[MASS] * hats->far_factor);
    if (is_power) {
      at[k].x = zx * inverse, at[k].y = zy * inverse, leading[k] *= K;
      if (axes == 3) at[k].z = zz * inverse, at[k].second = inverse;
    } else {
      const vec distance = vsqrt(square), radii = U[RADIUS] + V[RADIUS], horizon = splat(hats->horizon);
      at[k] = (Step){zx, zy, axes == 3 ? zz : splat(0)};
      beyond[k] = lanes_below(horizon, distance - radii);
      separated[k] &= lanes_below(distance + radii, horizon);
      leading[k] = select_below(horizon, distance - radii, splat(0), leading[k]);
    }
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
    close |= (uint64_t)((pending | ~separated[k]) & ~(is_power ? 0 : beyond[k]) & ((1u << LANES) - 1)) << i;
  }
  for (int i = 0, k = 0; i < m; i += LANES, k++) {
    if (!orders[k] && !is_power) memset(out + i, 0, (m - i < LANES ? m - i : LANES) * sizeof *out);
    if (!orders[k]) continue;
    double *panel = panels + i * stride;
    const int fields = moment(axes, orders[k] + 1);
    if (panel[0] < fields) pack_fields(hats, rows + i, m - i, panel, fields);
    const stored_vec *U = (const stored_vec *)panel + 1;
    vec value = is_power ? axes == 3 ? expand_3d(orders[k], decay, at + k, U, V)
                                     : expand_2d(orders[k], decay, at[k].x, at[k].y, U, V)
                         : axes == 3 ? expand_radial_3d(&hats->taylor, orders[k], at + k, U, V)
                                     : expand_radial_2d(&hats->taylor, orders[k], at + k, U, V);
    value *= leading[k];
    if (i + LANES <= m) store(out + i, value);
    else for (int lane = 0; i + lane < m; lane++) out[i + lane] = value[lane];
  }
  return m < TILE ? close & (((uint64_t)1 << m) - 1) : close;
}

/* Each case is a function of its own, since one long function compiles far more slowly. */
#define DEFINE_COLUMN(name, axes, is_power)                                                                    \
  __attribute__((noinline)) static uint64_t name(const Hats *hats, const int64_t *rows, int m, double *panels, \
                                                 int64_t j, double *out) {                                     \
    return expand_column(hats, rows, m, panels, j, out, axes, is_power);                                       \
  }
DEFINE_COLUMN(column_3d, 3, 1)
DEFINE_COLUMN(radial_column_2d, 2, 0)
DEFINE_COLUMN(radial_column_3d, 3, 0)

uint64_t NAME(far_column)(const Hats *hats, const int64_t *rows, int m, double *panels, int64_t j, double *out) {
  if (hats->taylor.rows) return (hats->dim == 3 ? radial_column_3d : radial_column_2d)(hats, rows, m, panels, j, out);
  return hats->dim == 3 ? column_3d(hats, rows, m, panels, j, out) : expand_column(hats, rows, m, panels, j, out, 2, 1);
}
