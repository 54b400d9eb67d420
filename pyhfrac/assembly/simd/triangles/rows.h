/* What one face F adds to the means over close pairs of cells, with the faces G ≥ F.
 *
 * Each pair of faces is computed once, and serves the two cells at F and the two at G. Shared vertices are reduced
 * away at once, and what is left goes to the queues.
 */
enum { FEWEST_BITS = 4 }; /* The rules for fewer would have too few points for their error estimate. */

/* Does as `push`, for a pair that may touch. |x − y|^(2β) is homogeneous around a shared vertex, so Euler's identity
 * leaves the facets P′ and Q′ opposite to that (Lasserre, 1998). For the dimensions a and b,
 *
 *     (a + b + 2β) mean(P, Q) = a mean(P′, Q) + b mean(P, Q′) − 2.
 */
static void enqueue(Integrand *g, Queue *queues, const Simplex *P, const Simplex *Q, double weight, double bits,
                    double *target) {
  int i, j;
  if (!shared_vertex(P, Q, &i, &j)) return push(g, queues, P, Q, weight, bits, target);
  const Simplex own = facet(P, i), other = facet(Q, j);
  weight /= P->dim + Q->dim + 2 * g->beta;
  *target -= 2 * weight;
  if (P->dim) enqueue(g, queues, &own, Q, P->dim * weight, bits, target);
  enqueue(g, queues, P->dim < Q->dim ? P : &other, P->dim < Q->dim ? &other : P, Q->dim * weight, bits, target);
}

/* N_F · N_G mean(F, G), for each face G of a list. `means` starts as zeros. */
static void face_means(const Faces *faces, const Face *F, const int32_t *list, int count, double *means,
                       Queue *queues) {
  Integrand g = integrand(faces);
  const double most = 1 / fabs(g.beta);
  for (int kind = 0; kind < KINDS; kind++) queues[kind].count = 0;
  for (int k = 0; k < count && !faces->cancelled; k++) {
    const Face *G = faces->face + list[k], *small = F->half_square < G->half_square ? F : G;
    const Face *ahead = faces->face + list[k + 4 < count ? k + 4 : k];
    __builtin_prefetch(ahead), __builtin_prefetch(&ahead->vertices);
    /* Squared distances are about 8 times the larger half square. |L(x)| is at most x^β min(|log x|, 1 / |β|). */
    const double octaves = rough_log2(F->half_square + G->half_square - small->half_square) + 3;
    const double product = F->normal[0] * G->normal[0] + F->normal[1] * G->normal[1] + F->normal[2] * G->normal[2];
    const double bits = F->bits + G->bits + g.beta * octaves + rough_log2(fabs(product));
    const double size = 0.7 * fabs(octaves), weight = F == G ? product / 2 : product;
    if (bits + rough_log2(1 + (size < most ? size : most)) > faces->most_bits) {
      means[k] = NAN;
    } else if (product != 0) {
      const Simplex P = triangle(F, corner(small, 0)), Q = triangle(G, corner(small, 0));
      const double least_bits = bits < FEWEST_BITS ? FEWEST_BITS : bits;
      if (F->vertices & G->vertices) enqueue(&g, queues, &P, &Q, weight, least_bits, means + k);
      else push(&g, queues, &P, &Q, weight, least_bits, means + k);
    }
  }
  for (int kind = 0; kind < KINDS; kind++)
    if (queues[kind].count) flush_kind(&g, queues, kind);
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

int NAME(face_row)(const Faces *faces, int64_t F, int32_t *slot, double *out) {
  int64_t most = 1;
  for (const int32_t *cell = faces->cells + 2 * F; cell < faces->cells + 2 * F + 2; cell++)
    most += 4 * (faces->close_start[*cell + 1] - faces->close_start[*cell]);
  int32_t *list = malloc(most * sizeof *list);
  if (!list) return -1;
  const int count = list_faces(faces, F, slot, list);
  double *means = calloc(count + 1, sizeof *means); /* by slot */
  Queue *queues = malloc(KINDS * sizeof *queues);
  const int ready = means && queues;
  if (ready) {
    face_means(faces, faces->face + F, list, count, means + 1, queues);
    for (int side = 0; side < 2; side++)
      CLOSE_CELLS(e, faces->cells[2 * F + side]) {
        const int32_t *sides = faces->sides + 4 * (int64_t)faces->close[e];
        double sum = 0;
        UNROLL for (int k = 0; k < 4; k++) sum += (1 - 2 * (side ^ (sides[k] & 1))) * means[slot[sides[k] >> 1]];
        *out++ = sum;
      }
  }
  for (int k = 0; k < count; k++) slot[list[k]] = 0;
  free(list), free(means), free(queues);
  return ready ? 0 : -1;
}
