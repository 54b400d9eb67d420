/* Entries between close hats in 2D, by the facet-jump formula A = c Jᵀ E J.
 *
 * Δφᵢ = Σ_F J_Fi δ_F. The weight J_Fi |F| is a sum of cotangents, and E_FG / (|F| |G|) is the mean of
 * edges.h. Each mean is computed once for a tile, and serves the four hats at F and the four at G.
 */
#include <stdlib.h>

typedef struct {
  int64_t id;
  uint64_t rows;  /* of the tile: those that a row edge serves, or that a column edge must meet */
  int hat[4];     /* place of each vertex among the rows or columns; one past the end for none */
  real weight[4];
  Point start, step;
} Edge;

/* What choosing a rule needs of the row edges, one array a field. */
enum { START_X, START_Y, STEP_X, STEP_Y, INVERSE_SQUARE, BITS, EDGE_FIELDS };

INLINE Point vertex(const Hats *hats, int64_t v) { return (Point){hats->points[2 * v], hats->points[2 * v + 1]}; }

/* The upper half of a mantissa; products of halves are exact. */
INLINE long double upper_half(long double x) {
  long double t = x * (1 + (long double)((uint64_t)1 << (LDBL_MANT_DIG + 1) / 2));
  return t - (t - x);
}

/* |a × b| without cancellation: an error in a thin cell's area would be amplified by its aspect ratio. */
INLINE long double twice_area(long double ax, long double ay, long double bx, long double by) {
  if (DIGITS < LDBL_MANT_DIG) return fabsl(ax * by - ay * bx);
  long double a = upper_half(ax), b = upper_half(by), c = upper_half(ay), d = upper_half(bx);
  return fabsl((a * b - c * d) + ((ax - a) * by + a * (by - b) - (ay - c) * bx - c * (bx - d)));
}

static void describe_edge(const Hats *hats, Edge *edge) {
  const int64_t *v = hats->edges + 4 * edge->id;
  const double *a = hats->points + 2 * v[0], *b = hats->points + 2 * v[1];
  long double ex = (long double)b[0] - a[0], ey = (long double)b[1] - a[1], weight[4] = {0};
  for (int side = 2; side < 4 && v[side] >= 0; side++) {
    const double *c = hats->points + 2 * v[side];
    long double cx = (long double)c[0] - a[0], cy = (long double)c[1] - a[1];
    long double scale = 1 / twice_area(ex, ey, cx, cy), cotangent = (ex * cx + ey * cy) * scale;
    weight[side] = (ex * ex + ey * ey) * scale;
    weight[0] -= weight[side] - cotangent;
    weight[1] -= cotangent;
  }
  for (int k = 0; k < 4; k++) edge->weight[k] = weight[k];
  edge->start = vertex(hats, v[0]);
  edge->step = (Point){ex, ey};
}

/* The distinct edges of some hats, or NULL. Without `masks`, hat k stands for bit k. */
static Edge *collect_edges(const Hats *hats, const int64_t *index, const uint64_t *masks, int64_t n, int *count) {
  int64_t most = 0, slots = 16;
  for (int64_t k = 0; k < n; k++) most += hats->star_start[index[k] + 1] - hats->star_start[index[k]];
  while (slots < 2 * most) slots *= 2;
  Edge *edges = malloc((most + LANES) * sizeof *edges);
  int *table = calloc(slots, sizeof *table);
  if (!edges || !table) return free(edges), free(table), NULL;
  *count = 0;
  for (int64_t k = 0; k < n; k++)
    for (int64_t e = hats->star_start[index[k]]; e < hats->star_start[index[k] + 1]; e++) {
      int64_t id = hats->star[e] / 4, slot = ((uint64_t)id * 0x9E3779B97F4A7C15u >> 32) & (slots - 1);
      while (table[slot] && edges[table[slot] - 1].id != id) slot = (slot + 1) & (slots - 1);
      if (!table[slot]) {
        edges[*count] = (Edge){.id = id, .hat = {n, n, n, n}};
        describe_edge(hats, edges + *count);
        table[slot] = ++*count;
      }
      Edge *edge = edges + table[slot] - 1;
      edge->hat[hats->star[e] % 4] = k;
      edge->rows |= masks ? masks[k] : (uint64_t)1 << k;
    }
  free(table);
  for (int k = 0; k < LANES; k++) edges[*count + k] = edges[0], edges[*count + k].rows = 0;
  return edges;
}

static real singular_mean(const Hats *hats, const Integrand *g, const Edge *F, const Edge *G, double bits) {
  if (F->id == G->id) return self_mean(g, F->step);
  const int64_t *f = hats->edges + 4 * F->id, *h = hats->edges + 4 * G->id;
  for (int i = 0; i < 2; i++)
    for (int j = 0; j < 2; j++)
      if (f[i] == h[j]) {
        Point corner = vertex(hats, f[i]);
        return touching_mean(g, minus(vertex(hats, f[1 - i]), corner), minus(vertex(hats, h[1 - j]), corner), bits + 2);
      }
  return close_mean(g, minus(F->start, G->start), F->step, G->step, bits + 5); /* its many panels' errors add up */
}

/* Gauss points, before rounding up, for an edge whose midpoint is z from the start of the other edge b. */
INLINE vec gauss_points(vec bits, vec inverse_square, vec zx, vec zy, vec bx, vec by, vec other_inverse_square) {
  vec t = vmin(vmax((zx * bx + zy * by) * other_inverse_square, splat(0)), splat(1));
  vec dx = zx - t * bx, dy = zy - t * by;
  vec rho2 = 16 * (dx * dx + dy * dy) * inverse_square - 3;
  return vmin(vmax(bits / vlog2(vmax(rho2, splat(1.01))), splat(1)), splat(MAX_GAUSS));
}

/* sums[i] = Σ_F J_Fi E_FG / |G| for the rows that G must meet. `plan` has room for 3 · padded values. */
INLINE void meet_edge(const Hats *hats, const Integrand *g, const Edge *edges, const real *fields, int padded,
                      const Edge *G, real *plan, int *needed, real *sums) {
  const vec bx = splat(G->step.x), by = splat(G->step.y), inverse_square = splat(1 / dot(G->step, G->step));
  int count = 0;
  for (int f = 0; f < padded; f += LANES) {
    const int before = count;
    UNROLL for (int k = f; k < f + LANES; k++) needed[count] = k, count += (edges[k].rows & G->rows) != 0;
    if (count == before) continue;
    const real *field = fields + f;
    vec zx = load(field + START_X * padded) - G->start.x, zy = load(field + START_Y * padded) - G->start.y;
    vec ax = load(field + STEP_X * padded), ay = load(field + STEP_Y * padded);
    vec own = load(field + INVERSE_SQUARE * padded);
    vec mx = zx + 0.5 * (ax - bx), my = zy + 0.5 * (ay - by);
    vec size = mx * mx + my * my + 0.125 * (ax * ax + ay * ay + bx * bx + by * by);
    vec bits = load(field + BITS * padded) + hats->edge_bits[G->id] + g->q * vlog2(size);
    bits = vmin(vmax(bits, splat(8)), splat(DIGITS));
    store(plan + f, gauss_points(bits, own, zx + 0.5 * ax, zy + 0.5 * ay, bx, by, inverse_square));
    store(plan + padded + f, gauss_points(bits, inverse_square, 0.5 * bx - zx, 0.5 * by - zy, ax, ay, own));
    store(plan + 2 * padded + f, bits);
  }
  for (int k = 0; k < count; k++) {
    const int f = needed[k], n = 1 + (int)plan[f], n2 = 1 + (int)plan[padded + f];
    const Edge *F = edges + f;
    real mean = n > MAX_GAUSS || n2 > MAX_GAUSS ? singular_mean(hats, g, F, G, plan[2 * padded + f])
                                                : gauss_mean(g, minus(F->start, G->start), F->step, G->step, n, n2);
    UNROLL for (int v = 0; v < 4; v++) sums[F->hat[v]] += F->weight[v] * mean;
  }
}

int NAME(near_tile)(const Hats *hats, const int64_t *rows, int m, const int64_t *cols, const uint64_t *masks,
                    int64_t n, double **out) {
  const Precision *precision = LANES == 1 ? &hats->extended : &hats->plain;
  const Integrand g = {unpack(&precision->logarithm), precision->rules, hats->rule_start, hats->even_power,
                       1 - (real)hats->s};
  int row_count = 0, col_count = 0;
  Edge *row_edges = collect_edges(hats, rows, NULL, m, &row_count);
  Edge *col_edges = collect_edges(hats, cols, masks, n, &col_count);
  const int padded = (row_count + LANES - 1) / LANES * LANES;
  real *fields = malloc((EDGE_FIELDS + 3) * (padded + 1) * sizeof *fields);
  real *totals = calloc((n + 1) * TILE, sizeof *totals);
  int *needed = malloc((padded + 1) * sizeof *needed);
  const int ready = row_edges && col_edges && fields && totals && needed;

  for (int f = 0; ready && f < padded; f++) {
    const Edge *F = row_edges + f;
    const real values[EDGE_FIELDS] = {F->start.x, F->start.y, F->step.x, F->step.y, 1 / dot(F->step, F->step),
                                      hats->edge_bits[F->id]};
    for (int k = 0; k < EDGE_FIELDS; k++) fields[k * padded + f] = values[k];
  }
  for (int e = 0; ready && e < col_count; e++) {
    const Edge *G = col_edges + e;
    real sums[TILE + 1] = {0};
    meet_edge(hats, &g, row_edges, fields, padded, G, fields + EDGE_FIELDS * padded, needed, sums);
    for (int v = 0; v < 4; v++) {
      real *total = totals + (int64_t)G->hat[v] * TILE;
      for (int i = 0; i < m; i += LANES) store(total + i, load(total + i) + G->weight[v] * load(sums + i));
    }
  }
  for (int64_t k = 0; ready && k < n; k++)
    for (uint64_t mask = masks[k]; mask; mask &= mask - 1) {
      const int i = __builtin_ctzll(mask);
      out[k][i] = hats->near_factor * totals[k * TILE + i];
    }
  free(row_edges), free(col_edges), free(fields), free(totals), free(needed);
  return ready ? 0 : -1;
}
