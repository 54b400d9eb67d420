/* Entries between close hats in 2D, by the facet-jump formula A = c Jᵀ E J.
 *
 * Δφᵢ = Σ_F J_Fi δ_F. The weight J_Fi |F| is a sum of cotangents, and E_FG / (|F| |G|) is the mean of
 * edges.h. Each mean is computed once for a tile, and serves the four hats at F and the four at G. On the diagonal of A
 * the row edges are column edges too, and a mean between two of them serves both orders.
 */
#include <stdlib.h>

enum {
  FEWEST_BITS = 8,
  TOUCHING_BITS = 2, /* more for edges that touch, whose mean is a sum of two */
  PANEL_BITS = 5,    /* more for edges that nearly touch, since the errors of their many panels add up */
  SERIES_LEAD = 3,   /* The series converges more slowly than a Gauss rule, but starts so many bits ahead. */
};

typedef struct {
  int64_t id;
  uint64_t rows;  /* of the tile: those that a row edge serves, or that a column edge must meet */
  int hat[4];     /* place of each vertex among the rows or columns; one past the end for none */
  double weight[4];
  Point start, step;
  double inverse_square; /* of its length */
} Edge;

/* LANES row edges, transposed. */
typedef struct {
  vec start_x, start_y, step_x, step_y, inverse_square, bits;
  uint64_t rows;
} Lanes;

INLINE Point vertex(const Hats *hats, int64_t v) { return (Point){hats->points[2 * v], hats->points[2 * v + 1]}; }

/* Sets the geometry of an edge, and the weights J_Fi |F| of the four hats at it. */
static void describe_edge(const Hats *hats, Edge *edge) {
  const int64_t *v = hats->edges + 4 * edge->id;
  const Point a = vertex(hats, v[0]), b = vertex(hats, v[1]);
  edge->start = a;
  edge->step = minus(b, a);
  edge->inverse_square = 1 / dot(edge->step, edge->step);
  for (int side = 2; side < 4 && v[side] >= 0; side++) {
    const Point c = vertex(hats, v[side]);
    const double twice_area = fabs(exact_cross(a, b, a, c));
    const double at_start = dot(edge->step, minus(c, a)) / twice_area;
    const double at_end = dot(edge->step, minus(b, c)) / twice_area;
    edge->weight[side] = at_start + at_end;
    edge->weight[0] -= at_end;
    edge->weight[1] -= at_start;
  }
}

/* The slot of an edge in a hash table of places in `edges`, from 1. That of a new edge holds 0. */
INLINE int *slot_of(int64_t id, const Edge *edges, int *table, int64_t slots) {
  int64_t slot = ((uint64_t)id * SCRAMBLE >> 32) & (slots - 1);
  while (table[slot] && edges[table[slot] - 1].id != id) slot = (slot + 1) & (slots - 1);
  return table + slot;
}

/* Lists the distinct edges of some hats, or gives NULL when out of memory. Without `masks`, hat k stands for bit k.
 * The list starts with the *count edges of `known`, whether or not the hats have them. */
static Edge *collect_edges(const Hats *hats, const int64_t *index, const uint64_t *masks, int64_t n, const Edge *known,
                           int *count) {
  int64_t most = *count, slots = 16;
  for (int64_t k = 0; k < n; k++) most += hats->star_start[index[k] + 1] - hats->star_start[index[k]];
  while (slots < 2 * most) slots *= 2;
  Edge *edges = malloc((most + LANES) * sizeof *edges);
  int *table = calloc(slots, sizeof *table);
  if (!edges || !table) return free(edges), free(table), NULL;
  for (int k = 0; k < *count; k++) {
    edges[k] = known[k], edges[k].rows = 0, *slot_of(known[k].id, edges, table, slots) = k + 1;
    for (int v = 0; v < 4; v++) edges[k].hat[v] = n;
  }
  for (int64_t k = 0; k < n; k++)
    for (int64_t e = hats->star_start[index[k]]; e < hats->star_start[index[k] + 1]; e++) {
      const int64_t id = hats->star[e] / 4;
      int *slot = slot_of(id, edges, table, slots);
      if (!*slot) {
        edges[*count] = (Edge){.id = id, .hat = {n, n, n, n}};
        describe_edge(hats, edges + *count);
        *slot = ++*count;
      }
      Edge *edge = edges + *slot - 1;
      edge->hat[hats->star[e] % 4] = k;
      edge->rows |= masks ? masks[k] : (uint64_t)1 << k;
    }
  free(table);
  for (int k = 0; k < LANES; k++)
    edges[*count + k] = (Edge){edges->id, 0, {n, n, n, n}, {0}, edges->start, edges->step, edges->inverse_square};
  return edges;
}

/* The mean over two edges that are too close for one Gauss rule: the same edge, two that touch, or two that nearly do.
 * */
static double singular_mean(const Hats *hats, const Integrand *g, const Edge *F, const Edge *G, double bits) {
  if (F->id == G->id) return self_mean(g, F->step);
  const int64_t *f = hats->edges + 4 * F->id, *h = hats->edges + 4 * G->id;
  for (int i = 0; i < 2; i++)
    for (int j = 0; j < 2; j++)
      if (f[i] == h[j]) {
        Point corner = vertex(hats, f[i]);
        return touching_mean(g, minus(vertex(hats, f[1 - i]), corner), minus(vertex(hats, h[1 - j]), corner),
                             bits + TOUCHING_BITS);
      }
  return close_mean(g, minus(F->start, G->start), F->step, G->step, bits + PANEL_BITS);
}

/* The squared distance, in its own lengths, from the edge b to an edge whose midpoint is z from the start of b. */
INLINE vec separation(vec inverse_square, vec zx, vec zy, vec bx, vec by, vec other_inverse_square) {
  vec t = vmin(vmax((zx * bx + zy * by) * other_inverse_square, splat(0)), splat(1));
  vec dx = zx - t * bx, dy = zy - t * by;
  return (dx * dx + dy * dy) * inverse_square;
}

/* How many points or terms give `bits`, before rounding up, if each divides the error by `ratio`. */
INLINE vec steps(vec bits, vec ratio) { return vmax(bits / vlog2(vmax(ratio, splat(1.01))), splat(1)); }

INLINE double lone_mean(const Hats *hats, const Integrand *g, const Edge *F, const Edge *G, int n, int k, double bits) {
  return n > MAX_GAUSS || k > MAX_GAUSS ? singular_mean(hats, g, F, G, bits)
                                        : gauss_mean(g, minus(F->start, G->start), F->step, G->step, n, k);
}

/* How the edge G meets LANES row edges: some lanes by the series, and the others that are wanted one by one. */
typedef struct {
  vec bits, n, its_separation;
  const Edge *G;
  unsigned together, alone;
  int points, terms;
} Plan;

INLINE void make_plan(const Hats *hats, const Integrand *g, const Lanes *row, const Edge *G, unsigned wanted,
                      Plan *plan) {
  const vec bx = splat(G->step.x), by = splat(G->step.y), other = splat(G->inverse_square);
  const vec zx = row->start_x - G->start.x, zy = row->start_y - G->start.y, ax = row->step_x, ay = row->step_y;
  const vec mx = zx + 0.5 * (ax - bx), my = zy + 0.5 * (ay - by);
  const vec size = mx * mx + my * my + 0.125 * (ax * ax + ay * ay + bx * bx + by * by);
  const vec needed = row->bits + hats->edge_bits[G->id] + g->q * vlog2(size);
  const vec bits = vmin(vmax(needed, splat(FEWEST_BITS)), splat(DIGITS));
  const vec own = separation(row->inverse_square, zx + 0.5 * ax, zy + 0.5 * ay, bx, by, other);
  const vec its = separation(other, 0.5 * bx - zx, 0.5 * by - zy, ax, ay, row->inverse_square);
  /* The nearest singularity lies on an ellipse whose ρ² is at least 16 times the separation, less 3. */
  const vec n = steps(bits, 16 * own - 3), terms = steps(bits - SERIES_LEAD, 4 * its);
  const unsigned together = wanted & lanes_below(vmax(n, terms), splat(MAX_TERMS + 1));
  *plan = (Plan){bits, n, its, G, together, wanted ^ together, 1 + largest(n, together), largest(terms, together)};
}

/* The means of the planned pairs. Lanes that are not wanted get any value, which reaches no entry that is. */
INLINE vec edge_means(const Hats *hats, const Integrand *g, const Edge *F, const Lanes *row, const Plan *plan) {
  const Edge *G = plan->G;
  const Pairs pairs = {row->start_x - G->start.x - 0.5 * G->step.x, row->start_y - G->start.y - 0.5 * G->step.y,
                       row->step_x, row->step_y, G->step, dot(G->step, G->step), G->inverse_square};
  vec means = plan->together ? series_means(g, &pairs, plan->points, plan->terms) : splat(0);
  if (!plan->alone) return means;
  const vec its_n = steps(plan->bits, 16 * plan->its_separation - 3);
  for (unsigned alone = plan->alone; alone; alone &= alone - 1) {
    const int i = __builtin_ctz(alone);
    means[i] = lone_mean(hats, g, F + i, G, 1 + plan->n[i], 1 + its_n[i], plan->bits[i]);
  }
  return means;
}

/* The edges of a tile. The first `shared` are the same in both lists, and `means` is the square table of theirs. */
typedef struct {
  Edge *rows, *cols;
  int row_count, col_count, shared, stride;
  double *means;
} Edges;

enum { MOST_SHARED = 512 }; /* The 64 hats of a usual mesh have half as many edges. */

/* The lanes of the row edges F that serve a row which wants the column edge G. */
INLINE unsigned meeting(const Edge *F, const Edge *G) {
  unsigned lanes = 0;
  UNROLL for (int i = 0; i < LANES; i++) lanes |= (unsigned)((F[i].rows & G->rows) != 0) << i;
  return lanes;
}

INLINE void add_column(const Edge *G, vec means, vec *sums) {
  UNROLL for (int v = 0; v < 4; v++) sums[G->hat[v]] += G->weight[v] * means;
}

/* sums[k] = Σ_G E_FG J_Gk / |F| for each column k, with the row edges F from f on in the lanes. */
INLINE void meet_columns(const Hats *hats, const Integrand *g, const Edges *edges, int f, const Lanes *row, vec *sums) {
  const Edge *F = edges->rows + f, *cols = edges->cols;
  const int shared = edges->shared, stride = edges->stride;
  for (int k = shared ? f : 0; k < edges->col_count;) {
    Plan plans[16]; /* They are made ahead, or each would stall the branches that depend on it. */
    int count = 0;
    for (; k < edges->col_count && count < 16; k++) {
      unsigned wanted = row->rows & cols[k].rows ? meeting(F, cols + k) : 0;
      if (k < shared) wanted |= meeting(cols + f, edges->rows + k);
      if (k < shared && k < f + LANES) wanted &= (2u << (k - f)) - 1;
      if (wanted) make_plan(hats, g, row, cols + k, wanted, plans + count++);
    }
    for (const Plan *plan = plans; plan < plans + count; plan++) {
      const vec means = edge_means(hats, g, F, row, plan);
      const int64_t place = plan->G - cols;
      if (place >= shared) add_column(plan->G, means, sums);
      else { /* The lanes beyond `place` are overwritten by later columns, if they are wanted. */
        store(edges->means + place * stride + f, means);
        UNROLL for (int i = 0; i < LANES; i++) edges->means[(f + i) * stride + place] = means[i];
      }
    }
  }
  for (int k = 0; k < shared; k++)
    if (row->rows & cols[k].rows) add_column(cols + k, load(edges->means + k * stride + f), sums);
}

INLINE Lanes transpose(const Hats *hats, const Edge *F) {
  Lanes lanes = {.rows = 0};
  for (int i = 0; i < LANES; i++, F++) {
    lanes.start_x[i] = F->start.x, lanes.start_y[i] = F->start.y;
    lanes.step_x[i] = F->step.x, lanes.step_y[i] = F->step.y;
    lanes.inverse_square[i] = F->inverse_square, lanes.bits[i] = hats->edge_bits[F->id];
    lanes.rows |= F->rows;
  }
  return lanes;
}

/* The `NearTile` of hats.h. It forms E J for LANES row edges at a time, and adds Jᵀ times that to the totals. */
int NAME(near_tile)(const Hats *hats, const int64_t *rows, int m, const int64_t *cols, const uint64_t *masks,
                    int64_t n, double **out) {
  const Integrand g = {unpack(&hats->logarithm), hats->rules, hats->series, hats->even_power, 1 - hats->s};
  Edges edges = {NULL};
  edges.rows = collect_edges(hats, rows, NULL, m, NULL, &edges.row_count);
  for (int i = 0; i < m && edges.rows && 2 * n > m && edges.row_count <= MOST_SHARED; i++)
    if (rows[i] == cols[0]) edges.shared = edges.col_count = edges.row_count;
  edges.cols = collect_edges(hats, cols, masks, n, edges.rows, &edges.col_count);
  edges.stride = edges.shared + LANES;
  edges.means = calloc(edges.stride * edges.stride, sizeof(double));
  vec *sums = aligned((n + 1) * sizeof *sums);
  double *totals = calloc(n * (TILE + 1), sizeof *totals);
  const int ready = edges.rows && edges.cols && edges.means && sums && totals;

  for (int f = 0; ready && !hats->cancelled && f < edges.row_count; f += LANES) {
    const Edge *F = edges.rows + f;
    const Lanes row = transpose(hats, F);
    memset(sums, 0, (n + 1) * sizeof *sums);
    meet_columns(hats, &g, &edges, f, &row, sums);
    for (int64_t k = 0; k < n; k++)
      for (int i = 0; i < LANES && masks[k] & row.rows; i++)
        UNROLL for (int v = 0; v < 4; v++) totals[k * (TILE + 1) + F[i].hat[v]] += F[i].weight[v] * sums[k][i];
  }
  for (int64_t k = 0; ready && k < n; k++)
    for (uint64_t mask = masks[k]; mask; mask &= mask - 1) {
      const int i = __builtin_ctzll(mask);
      out[k][i] = hats->near_factor * totals[k * (TILE + 1) + i];
    }
  free(edges.rows), free(edges.cols), free(edges.means), free(sums), free(totals);
  return ready ? 0 : -1;
}
