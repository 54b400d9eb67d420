/* The `FacetMeans` of facets.h. Pairs are collected in batches, which are sorted by their rules to fill the lanes.
 *
 * Let simplices P and Q of dimensions m and n share a vertex, and let P′ and Q′ be their facets opposite to it. P × Q is
 * a cone over P′ × Q and P × Q′. So for any radial kernel, with the mean Mₘ₊ₙ along rays of splitting.py,
 *
 *     (m + n) mean(k; P, Q) = m mean(Mₘ₊ₙ k; P′, Q) + n mean(Mₘ₊ₙ k; P, Q′).
 *
 * That removes each shared vertex. The kernel that is left depends only on the sum of the dimensions.
 */
#include "orders.h"

enum {
  BATCH = 2048,
  DEEPEST = 40,         /* halvings of one pair */
  MOST_CUTS = 2,        /* for each pair of facets, in the mean over a call */
  SPARE_CUTS = 1 << 16, /* beyond those */
};

/* A half may err by this many bits more than its share, so that the many small pieces around a point cost less. */
#define HALVING_SLACK 0.25f

typedef struct {
  const Facets *facets;
  int64_t cuts_left;
  int status;
} Job;

typedef struct {
  Job *job;
  int count, depth;
  Pair pairs[BATCH];
} Batch;

static void flush(Batch *batch);

/* An empty batch, or NULL. */
static Batch *new_batch(Job *job, int depth) {
  Batch *batch = malloc(sizeof *batch);
  if (batch) batch->job = job, batch->count = 0, batch->depth = depth;
  else job->status = NO_MEMORY;
  return batch;
}

/* Does what is left of a batch, and frees it. */
static void finish(Batch *batch) {
  if (batch) flush(batch);
  free(batch);
}

INLINE Pair *new_pair(Batch *batch) {
  if (batch->count == BATCH) flush(batch);
  return batch->pairs + batch->count++;
}

/* Adds the two pairs that result from halving the longest edge of either simplex. */
static void add_halves(const int dim, Batch *batch, Pair pair) {
  double corners[2][3][3] = {{{0}}}, longest = -1;
  int cut = 0, ends[2] = {0, 1};
  for (int simplex = 0; simplex < 2; simplex++)
    for (int i = 1; i <= pair.dims[simplex]; i++) {
      AXES(a) corners[simplex][i][a] = pair.sides[simplex][i - 1][a];
      for (int j = 0; j < i; j++) {
        double square = 0;
        AXES(a) square += pow(corners[simplex][i][a] - corners[simplex][j][a], 2);
        if (square > longest) longest = square, cut = simplex, ends[0] = i, ends[1] = j;
      }
    }
  pair.weight /= 2;
  pair.bits -= HALVING_SLACK;
  for (int half = 0; half < 2; half++) {
    double own[3][3];
    Pair *piece = new_pair(batch);
    *piece = pair;
    memcpy(own, corners[cut], sizeof own);
    AXES(a) {
      own[ends[half]][a] = (own[ends[0]][a] + own[ends[1]][a]) / 2;
      piece->origin[a] += cut ? -own[0][a] : own[0][a];
      for (int k = 0; k < pair.dims[cut]; k++) piece->sides[cut][k][a] = own[k + 1][a] - own[0][a];
    }
  }
}

INLINE void flush_in(const int dim, Batch *batch) {
  Job *job = batch->job;
  const Facets *facets = job->facets;
  const int count = batch->count;
  word which[LANES];
  uint16_t keys[BATCH], order[BATCH], start[KEYS + 2] = {0};
  for (int first = 0; first < count; first += LANES) {
    EACH_LANE(i) which[i] = first + i < count ? first + i : first;
    choose_rules(dim, facets, batch->pairs, which, keys + first);
  }

  for (int k = 0; k < count; k++) start[keys[k] + 2]++;
  for (int key = 0; key < KEYS; key++) start[key + 2] += start[key + 1];
  for (int k = 0; k < count; k++) order[start[keys[k] + 1]++] = k;

  for (int first = 0; first < start[NEGLIGIBLE];) {
    const int key = keys[order[first]], left = start[key + 1] - first, used = left < LANES ? left : LANES;
    EACH_LANE(i) which[i] = order[first + (i < used ? i : 0)];
    const vec means = gauss_means(dim, facets, batch->pairs, which, key / MOST_RULES, key % MOST_RULES);
    for (int i = 0; i < used; i++) *batch->pairs[which[i]].target += batch->pairs[which[i]].weight * means[i];
    first += used;
  }

  if (start[TOO_CLOSE] == count) return;
  job->cuts_left -= count - start[TOO_CLOSE];
  if (job->cuts_left < 0 || batch->depth == DEEPEST) job->status = GAVE_UP;
  Batch *halves = new_batch(job, batch->depth + 1);
  for (int k = start[TOO_CLOSE]; halves && k < count; k++) add_halves(dim, halves, batch->pairs[order[k]]);
  finish(halves);
}

static void flush(Batch *batch) {
  const Job *job = batch->job;
  if (job->status == DONE && job->facets->dim == 3) flush_in(3, batch);
  if (job->status == DONE && job->facets->dim == 2) flush_in(2, batch);
  batch->count = 0;
}

typedef struct {
  int dim;
  int32_t vertices[3];
} Simplex;

INLINE void add_pair(const int dim, Batch *batch, Simplex P, Simplex Q, double weight, double bits, double *target) {
  const double *points = batch->job->facets->points;
  const double *p = points + 3 * (int64_t)P.vertices[0], *q = points + 3 * (int64_t)Q.vertices[0];
  Pair *pair = new_pair(batch);
  AXES(a) pair->origin[a] = p[a] - q[a];
  SIDES(k) {
    const double *next_p = k < P.dim ? points + 3 * (int64_t)P.vertices[k + 1] : p;
    const double *next_q = k < Q.dim ? points + 3 * (int64_t)Q.vertices[k + 1] : q;
    AXES(a) pair->sides[0][k][a] = next_p[a] - p[a];
    AXES(a) pair->sides[1][k][a] = next_q[a] - q[a];
  }
  pair->weight = weight;
  pair->target = target;
  pair->bits = bits + rough_log2(weight);
  pair->dims[0] = P.dim;
  pair->dims[1] = Q.dim;
}

INLINE Simplex opposite(const Simplex *P, int corner) {
  Simplex rest = *P;
  rest.vertices[corner] = P->vertices[P->dim];
  rest.dim--;
  return rest;
}

/* `add_pair` for simplices that may share vertices. They go by address: GCC 12 overwrites one with the other when it
 * turns a call that swaps two structs into a loop. */
static void add_reduced(Batch *batch, const Simplex *P, const Simplex *Q, double weight, double bits, double *target) {
  for (int i = 0; i <= P->dim; i++)
    for (int j = 0; j <= Q->dim; j++)
      if (P->vertices[i] == Q->vertices[j]) {
        const Simplex rest_of_p = opposite(P, i), rest_of_q = opposite(Q, j);
        weight /= P->dim + Q->dim;
        if (P->dim) add_reduced(batch, &rest_of_p, Q, P->dim * weight, bits, target);
        if (Q->dim) add_reduced(batch, &rest_of_q, P, Q->dim * weight, bits, target);
        return;
      }
  add_pair(3, batch, *P, *Q, weight, bits, target);
}

INLINE Simplex facet(const int dim, const Facets *facets, int64_t number) {
  Simplex P = {dim - 1, {0}};
  UNROLL for (int i = 0; i < dim; i++) P.vertices[i] = facets->vertices[dim * number + i];
  return P;
}

INLINE void add_row(const int dim, Batch *batch, int32_t F, const int32_t *cols, int count, double *means) {
  const Facets *facets = batch->job->facets;
  const Simplex P = facet(dim, facets, F);
  for (int e = 0; e < count; e++) {
    const Simplex Q = facet(dim, facets, cols[e]);
    const double bits = facets->bits[F] + facets->bits[cols[e]];
    if (bits <= facets->least_bits || bits > facets->most_bits) continue;
    int touch = 0;
    UNROLL for (int i = 0; i < dim; i++) UNROLL for (int j = 0; j < dim; j++) touch |= P.vertices[i] == Q.vertices[j];
    if (touch) add_reduced(batch, &P, &Q, cols[e] == F ? 0.5 : 1, bits, means + e);
    else add_pair(dim, batch, P, Q, 1, bits, means + e);
  }
}

int NAME(facet_means)(const Facets *facets, const int32_t *rows, int64_t count, const int32_t *start,
                      const int32_t *cols, double *means) {
  Job job = {facets, MOST_CUTS * (int64_t)start[count] + SPARE_CUTS, DONE};
  Batch *batch = new_batch(&job, 0);
  for (int64_t k = 0; job.status == DONE && k < count; k++) {
    if (facets->dim == 3) add_row(3, batch, rows[k], cols + start[k], start[k + 1] - start[k], means + start[k]);
    else add_row(2, batch, rows[k], cols + start[k], start[k + 1] - start[k], means + start[k]);
  }
  finish(batch);
  return job.status;
}
