/* What one face F adds to the means over close pairs of cells, with the faces G ≥ F.
 *
 * Each pair of faces is computed once, and serves the two cells at F and the two at G. Shared vertices are reduced
 * away at once. What is left waits in a queue of its kind, until each lane has a pair to choose rules for.
 */
enum { KINDS = 4 }; /* point and triangle, two segments, segment and triangle, two triangles */

typedef struct {
  Points p[3], q[3];
  vec bits;
  double weight[LANES];
  long double *target[LANES];
  int count;
} Queue;

INLINE void set_lane(Points *p, int i, Point a) { p->x[i] = a.x, p->y[i] = a.y, p->z[i] = a.z; }
INLINE Point lane(const Points *p, int i) { return (Point){p->x[i], p->y[i], p->z[i]}; }

INLINE Simplex simplex_in(const Points *p, int dim, int i) {
  return (Simplex){dim, {lane(p, i), lane(p + 1, i), lane(p + 2, i)}};
}

/* Lanes beyond the count always hold some pair that is safe to look at. */
INLINE Queue empty_queue(void) {
  const vec zero = splat(0), half = splat(0.5);
  const Points origin = {zero, zero, zero}, x = {half, zero, zero}, y = {zero, half, zero};
  return (Queue){{origin, x, y}, {origin, x, y}};
}

INLINE void flush(Integrand *g, Queue *queue, const int dim, const int other) {
  const Degrees degrees = choose_degrees(queue->p, dim, queue->q, other, queue->bits);
  const vec L = evaluate(&g->L, degrees.x0 + g->L.floor);
  for (int i = 0; i < queue->count; i++) {
    const Simplex P = simplex_in(queue->p, dim, i), Q = simplex_in(queue->q, other, i);
    const int n = degrees.n[i], m = degrees.m[i];
    const double bits = queue->bits[i];
    const double value = points_of(g, dim, n) * points_of(g, other, m) <= points_worth(dim + other)
                             ? L[i] + (1 + g->beta * L[i]) * relative_mean(g, &P, n, &Q, m, degrees.x0[i], bits)
                             : mean(g, &P, &Q, bits);
    *queue->target[i] += queue->weight[i] * value;
  }
  queue->count = 0;
}

static void flush_kind(Integrand *g, Queue *queues, int kind) {
  if (kind == 0) flush(g, queues + kind, 0, 2);
  if (kind == 1) flush(g, queues + kind, 1, 1);
  if (kind == 2) flush(g, queues + kind, 1, 2);
  if (kind == 3) flush(g, queues + kind, 2, 2);
}

/* *target += weight · mean(P, Q), now or when the queues are flushed. */
static void enqueue(Integrand *g, Queue *queues, const Simplex *P, const Simplex *Q, double weight, double bits,
                    long double *target) {
  int i, j;
  if (P->dim + Q->dim > 2 && shared_vertex(P, Q, &i, &j)) {
    const Simplex own = facet(P, i), other = facet(Q, j);
    weight /= P->dim + Q->dim + 2 * g->beta, *target -= 2 * weight;
    enqueue(g, queues, &own, Q, P->dim * weight, bits, target);
    enqueue(g, queues, P->dim < Q->dim ? P : &other, P->dim < Q->dim ? &other : P, Q->dim * weight, bits, target);
    return;
  }
  const int kind = P->dim ? P->dim + Q->dim - 1 : 0;
  Queue *queue = queues + kind;
  i = queue->count++;
  UNROLL for (int k = 0; k < 3; k++) set_lane(queue->p + k, i, P->v[k]), set_lane(queue->q + k, i, Q->v[k]);
  queue->weight[i] = weight, queue->bits[i] = bits, queue->target[i] = target;
  if (queue->count == LANES) flush_kind(g, queues, kind);
}

static void face_means(const Faces *faces, const Face *F, const int32_t *list, int count, long double *means,
                       Tally *tally) {
  Integrand g = integrand(faces);
  const double most = 1 / fabs(g.beta);
  Queue queues[KINDS];
  for (int kind = 0; kind < KINDS; kind++) queues[kind] = empty_queue();
  for (int k = 0; k < count && !faces->cancelled; k++) {
    const Face *G = faces->face + list[k], *small = F->half_square < G->half_square ? F : G;
    const Face *ahead = faces->face + list[k + 4 < count ? k + 4 : k];
    __builtin_prefetch(ahead), __builtin_prefetch(&ahead->thinness);
    /* Squared distances are about 8 times the larger half square. |L(x)| is at most x^β min(|log x|, 1 / |β|). */
    const double octaves = rough_log2(F->half_square + G->half_square - small->half_square) + 3;
    const double product = F->normal[0] * G->normal[0] + F->normal[1] * G->normal[1] + F->normal[2] * G->normal[2];
    const double bits = F->bits + G->bits + g.beta * octaves + rough_log2(fabs(product));
    const double size = 0.7 * fabs(octaves);
    const double rounding = bits + F->thinness + G->thinness + rough_log2(1 + (size < most ? size : most));
    if (rounding < faces->plain_bits) {
      const Simplex P = triangle(F, corner(small, 0)), Q = triangle(G, corner(small, 0));
      enqueue(&g, queues, &P, &Q, 1, within_reach(bits), means + k);
    } else {
      means[k] = face_mean_extended(faces, F, G, bits, &g.evaluations);
      tally->bits = fmax(tally->bits, rounding);
    }
  }
  for (int kind = 0; kind < KINDS; kind++)
    if (queues[kind].count) flush_kind(&g, queues, kind);
  tally->evaluations += g.evaluations;
}

#define CLOSE_CELLS(e, cell) for (int64_t e = faces->close_start[cell]; e < faces->close_start[(cell) + 1]; e++)

/* The faces G ≥ F of the cells that are close to F's. Each one's place in the list, from 1, goes to `slot`. */
static int list_faces(const Faces *faces, int64_t F, int32_t *slot, int32_t *list) {
  int count = 0;
  for (int side = 0; side < 2; side++)
    CLOSE_CELLS(e, faces->cells[2 * F + side])
      for (int k = 0; k < 4; k++) {
        const int32_t G = faces->sides[4 * (int64_t)faces->close[e] + k] >> 1, fresh = (G >= F) & !slot[G];
        list[count] = G, count += fresh, slot[G] += fresh * count;
      }
  return count;
}

int NAME(face_row)(const Faces *faces, int64_t F, int32_t *slot, long double *out, Tally *tally) {
  int64_t most = 1;
  for (const int32_t *cell = faces->cells + 2 * F; cell < faces->cells + 2 * F + 2; cell++)
    most += 4 * (faces->close_start[*cell + 1] - faces->close_start[*cell]);
  int32_t *list = malloc(most * sizeof *list);
  if (!list) return -1;
  const int count = list_faces(faces, F, slot, list);
  long double *means = calloc(count + 1, sizeof *means); /* by slot */
  if (means) {
    face_means(faces, faces->face + F, list, count, means + 1, tally);
    for (int k = 0; k < count; k++) {
      const double *a = faces->face[F].normal, *b = faces->face[list[k]].normal;
      const long double product = (long double)a[0] * b[0] + (long double)a[1] * b[1] + (long double)a[2] * b[2];
      means[k + 1] *= list[k] == F ? product / 2 : product;
    }
    for (int side = 0; side < 2; side++)
      CLOSE_CELLS(e, faces->cells[2 * F + side]) {
        const int32_t *sides = faces->sides + 4 * (int64_t)faces->close[e];
        long double sum = 0;
        UNROLL for (int k = 0; k < 4; k++) sum += (1 - 2 * (side ^ (sides[k] & 1))) * means[slot[sides[k] >> 1]];
        *out++ = sum;
      }
  }
  for (int k = 0; k < count; k++) slot[list[k]] = 0;
  const int status = means ? 0 : -1;
  free(list), free(means);
  return status;
}
