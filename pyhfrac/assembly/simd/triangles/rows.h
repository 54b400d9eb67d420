/* What one face F adds to the means over close pairs of cells, with the faces G ≥ F.
 *
 * Each pair of faces is computed once, and serves the two cells at F and the two at G. Shared vertices are reduced
 * away at once, and what is left goes to the queues.
 */

/* Does as `push`, for a pair that may touch: Euler's identity of reduction.h removes each shared vertex. */
static void enqueue(Integrand *g, Queue *queues, const Simplex *P, const Simplex *Q, double weight, double bits,
                    Doubled *target) {
  int i, j;
  if (P->dim + Q->dim > 2 && shared_vertex(P, Q, &i, &j)) {
    const Simplex own = facet(P, i), other = facet(Q, j);
    weight /= P->dim + Q->dim + 2 * g->beta;
    add_to(target, -2 * weight);
    enqueue(g, queues, &own, Q, P->dim * weight, bits, target);
    enqueue(g, queues, P->dim < Q->dim ? P : &other, P->dim < Q->dim ? &other : P, Q->dim * weight, bits, target);
    return;
  }
  push(g, queues, P, Q, weight, bits, target);
}

/* The mean over F and each face of a list, in double if its rounding allows that, or else in two. */
static void face_means(const Faces *faces, const Face *F, const int32_t *list, int count, Doubled *means,
                       Queue *queues, double *needed) {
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
    const double size = 0.7 * fabs(octaves);
    const double rounding = bits + F->thinness + G->thinness + rough_log2(1 + (size < most ? size : most));
    if (rounding < faces->plain_bits) {
      const Simplex P = triangle(F, corner(small, 0)), Q = triangle(G, corner(small, 0));
      if (F->vertices & G->vertices) enqueue(&g, queues, &P, &Q, 1, within_reach(bits), means + k);
      else push(&g, queues, &P, &Q, 1, within_reach(bits), means + k);
    } else {
      means[k] = face_mean_extended(faces, F, G, bits);
      *needed = fmax(*needed, rounding);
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

int NAME(face_row)(const Faces *faces, int64_t F, int32_t *slot, Doubled *out, double *needed) {
  int64_t most = 1;
  for (const int32_t *cell = faces->cells + 2 * F; cell < faces->cells + 2 * F + 2; cell++)
    most += 4 * (faces->close_start[*cell + 1] - faces->close_start[*cell]);
  int32_t *list = malloc(most * sizeof *list);
  if (!list) return -1;
  const int count = list_faces(faces, F, slot, list);
  Doubled *means = calloc(count + 1, sizeof *means); /* by slot */
  Queue *queues = malloc(KINDS * sizeof *queues);
  const int ready = means && queues;
  if (ready) {
    face_means(faces, faces->face + F, list, count, means + 1, queues, needed);
    /* The product of the normals is formed again, since on a sliver its double would not do as a weight. */
    for (int k = 0; k < count; k++) {
      const double *a = faces->face[F].normal, *b = faces->face[list[k]].normal;
      const double share = list[k] == F ? 0.5 : 1;
      Doubled product = exact_product(share * a[0], b[0]);
      UNROLL for (int axis = 1; axis < 3; axis++)
        product = doubled_sum(product, exact_product(share * a[axis], b[axis]));
      means[k + 1] = doubled_product(means[k + 1], product);
    }
    for (int side = 0; side < 2; side++)
      CLOSE_CELLS(e, faces->cells[2 * F + side]) {
        const int32_t *sides = faces->sides + 4 * (int64_t)faces->close[e];
        Doubled terms[4];
        UNROLL for (int k = 0; k < 4; k++) {
          const Doubled term = means[slot[sides[k] >> 1]];
          const double sign = 1 - 2 * (side ^ (sides[k] & 1));
          terms[k] = (Doubled){sign * term.high, sign * term.low};
        }
        *out++ = doubled_sum(doubled_sum(terms[0], terms[1]), doubled_sum(terms[2], terms[3]));
      }
  }
  for (int k = 0; k < count; k++) slot[list[k]] = 0;
  free(list), free(means), free(queues);
  return ready ? 0 : -1;
}
