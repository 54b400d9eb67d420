/* The moments  U(γ) = ∬ λ^γ K(|x − y|) dλ / γ!  of any two simplices, in the barycentric coordinates λ of both.
 *
 * K does not change if x and y are shifted by one vector. If that has the coordinates c, Stokes's theorem gives
 *
 *     Σₖ cₖ U(γ − eₖ) = 0,
 *
 * where a term with γₖ = 0 is a moment of the pair without the corner k (Micchelli, 1980). This is solved for the
 * term of the largest cₖ. It removes corners until x − y fills a prism, and at most one vertex is shared. Around a
 * shared vertex the prism is a cone, whose rays are integrated by the tables.
 */

/* The corners of two simplices, those of the first side first. */
typedef struct {
  int count, split; /* The second side starts at `split`. */
  const double *point[MOST_CORNERS];
  int32_t vertex[MOST_CORNERS];
} Corners;

/* The place of a product among those of its degree. */
INLINE int product_rank(const int *exponents, int count) {
  int rank = 0, total = 0;
  for (int k = 1; k < count; k++) {
    int choices = 1;
    total += exponents[k - 1];
    for (int i = 1; i <= k; i++) choices = choices * (total + i - 1) / i;
    rank += choices;
  }
  return rank;
}

INLINE Corners without(const Corners *C, int k) {
  Corners rest = *C;
  rest.count--, rest.split -= k < C->split;
  for (; k < rest.count; k++) rest.point[k] = C->point[k + 1], rest.vertex[k] = C->vertex[k + 1];
  return rest;
}

INLINE Vector difference(const double *a, const double *b) { return (Vector){a[0] - b[0], a[1] - b[1], a[2] - b[2]}; }
INLINE double square_between(const double *a, const double *b) { return inner(difference(a, b), difference(a, b)); }

/* In the plane, the first axis follows the longest edge, so that the thickness of a layer keeps all its digits. */
static Point first_axis(const Corners *C) {
  Vector longest = {0, 0, 0};
  for (int i = 0; i < C->count; i++)
    for (int j = i + 1; j < (i < C->split ? C->split : C->count); j++)
      if (square_between(C->point[i], C->point[j]) > inner(longest, longest))
        longest = difference(C->point[i], C->point[j]);
  const double length = sqrt(inner(longest, longest));
  return length > 0 ? (Point){longest.x / length, longest.y / length} : (Point){1, 0};
}

/* Corner i less corner j. */
INLINE Vector offset_of(const Radial *radial, const Corners *C, Point axis, int i, int j) {
  if (radial->dim != 2) return difference(C->point[i], C->point[j]);
  const Point a = {C->point[i][0], C->point[i][1]}, b = {C->point[j][0], C->point[j][1]};
  return (Vector){dot(axis, minus(a, b)), exact_cross((Point){0, 0}, axis, b, a), 0};
}

/* Lists the pairs of corners that are one vertex, and returns their number. */
static int shared_corners(const Corners *C, int pairs[][2]) {
  int count = 0;
  for (int i = 0; i < C->split; i++)
    for (int j = C->split; j < C->count; j++)
      if (C->vertex[i] == C->vertex[j]) pairs[count][0] = i, pairs[count++][1] = j;
  return count;
}

/* Sets up the prism x − y from its nearest two corners. `order` gets the corners of its edges, and then those two. */
static void lay_out(const Radial *radial, const Corners *C, Prism *P, int *order) {
  const Point axis = first_axis(C);
  int base[2] = {0, C->split};
  for (int i = 0; i < C->split; i++)
    for (int j = C->split; j < C->count; j++)
      if (square_between(C->point[i], C->point[j]) < square_between(C->point[base[0]], C->point[base[1]]))
        base[0] = i, base[1] = j;
  P->base = offset_of(radial, C, axis, base[0], base[1]);
  P->count = 0;
  for (int i = 0; i < C->count; i++) {
    const int side = i >= C->split;
    if (i == base[side]) continue;
    const Vector edge = side ? offset_of(radial, C, axis, base[1], i) : offset_of(radial, C, axis, i, base[0]);
    int k = P->count++;
    for (; k && inner(P->edge[k - 1], P->edge[k - 1]) > inner(edge, edge); k--)
      P->edge[k] = P->edge[k - 1], P->side[k] = P->side[k - 1], order[k] = order[k - 1];
    P->edge[k] = edge, P->side[k] = side, order[k] = i;
  }
  order[P->count] = base[0], order[P->count + 1] = base[1];
  P->length = P->count ? sqrt(inner(P->edge[P->count - 1], P->edge[P->count - 1])) : 0;
  P->size = fmin(P->length, sqrt(radial->horizon));
}

#define EACH_MONOMIAL(P, degree, i, j, l)                      \
  for (int i = 0; i <= ((P)->count > 2 ? (degree) : 0); i++)    \
    for (int j = 0; j <= ((P)->count > 1 ? (degree) - i : 0); j++) \
      for (int l = 0; l <= ((P)->count > 0 ? (degree) - i - j : 0); l++)

/* Extends the moments in the t to the powers of the two other coordinates, each of which is 1 − Σ t over its side. */
static void add_base_powers(const Prism *P, const int *stride, double *M) {
  const int *of_edges = stride + 3 - P->count;
  for (int a = 0; a <= P->degree; a++)
    for (int b = !a; a + b <= P->degree; b++) {
      const int side = b > 0, own = a * stride[3] + b * stride[4];
      int steps[3], count = 0;
      for (int k = 0; k < P->count; k++)
        if (P->side[k] == side) steps[count++] = of_edges[k];
      EACH_MONOMIAL(P, P->degree - a - b, i, j, l) {
        double *target = M + own + i * stride[0] + j * stride[1] + l * stride[2];
        const double *lower = target - stride[3 + side];
        double value = *lower;
        for (int k = 0; k < count; k++) value -= lower[steps[k]];
        *target = value;
      }
    }
}

/* M[Σ γₖ strides[k]] ← ∬ λ^γ K dλ for all |γ| ≤ degree, for the corners of a prism. Returns M, which is on the shelf.
 * With `cone` ≥ 0, K is ∫₀¹ t^cone K(t r) dt instead. */
static double *prism_table(const Radial *radial, const Corners *C, int degree, double bits, int cone, Shelf *shelf,
                           int *strides) {
  Prism P = {radial, radial->kernel, FOR_CONES + cone, radial->vanishes && cone < 0, degree, 0, bits};
  int order[5], stride[5] = {0}, shared[4][2];
  double *M = shelf->radix[cone >= 0];
  P.kernel.rows += (cone + 1) * (radial->octaves << P.kernel.bits) * PIECE_TERMS;
  lay_out(radial, C, &P, order);
  for (int k = C->count - 1, step = 1; k >= 0; k--, step *= degree + 1)
    strides[order[k]] = stride[k + 3 - P.count] = step;
  if (!shared_corners(C, shared)) {
    prism_moments(&P, stride, M);
  } else {
    /* The cone has a base on each side, which is the prism without that side's copy of the vertex. */
    EACH_MONOMIAL(&P, degree, i, j, l) M[i * stride[0] + j * stride[1] + l * stride[2]] = 0;
    for (int side = 0; side < 2; side++) {
      const int apex = shared[0][side];
      const Corners base = without(C, apex);
      for (int n = 0; n <= degree && base.split > 0 && base.split < base.count; n++) {
        int of_base[MOST_CORNERS], step[3] = {0};
        const double *B = prism_table(radial, &base, n, bits, n + P.count - 1, shelf, of_base);
        for (int k = 0; k < P.count; k++) step[k + 3 - P.count] = of_base[order[k] - (order[k] > apex)];
        EACH_MONOMIAL(&P, n, i, j, l)
          if (i + j + l == n)
            M[i * stride[0] + j * stride[1] + l * stride[2]] += B[i * step[0] + j * step[1] + l * step[2]];
      }
    }
  }
  add_base_powers(&P, stride, M);
  return M;
}

/* A shift c that both sides can make, by Gaussian elimination with complete pivoting on their edges. */
static void common_shift(const Radial *radial, const Corners *C, double *c) {
  const Point axis = first_axis(C);
  double edges[MOST_CORNERS][3];
  int free_ones[MOST_CORNERS], count = 0, pivots[3][2], rank = 0;
  for (int i = 1; i < C->count; i++) {
    if (i == C->split) continue;
    const Vector e = i < C->split ? offset_of(radial, C, axis, i, 0) : offset_of(radial, C, axis, C->split, i);
    edges[i][0] = e.x, edges[i][1] = e.y, edges[i][2] = e.z, free_ones[count++] = i;
  }
  for (unsigned rows = (1 << radial->dim) - 1; rows; rank++) {
    int best = 0, row = __builtin_ctz(rows);
    for (int k = 0; k < count; k++)
      for (int r = 0; r < 3; r++)
        if (rows >> r & 1 && fabs(edges[free_ones[k]][r]) > fabs(edges[free_ones[best]][row])) best = k, row = r;
    const int column = free_ones[best];
    if (edges[column][row] == 0) break;
    free_ones[best] = free_ones[--count], rows ^= 1 << row;
    pivots[rank][0] = column, pivots[rank][1] = row;
    for (int r = 0; r < 3; r++)
      for (int k = 0; rows >> r & 1 && k < count; k++)
        edges[free_ones[k]][r] -= edges[column][r] / edges[column][row] * edges[free_ones[k]][row];
  }
  c[free_ones[0]] = 1;
  for (int k = rank - 1; k >= 0; k--) {
    double sum = edges[free_ones[0]][pivots[k][1]];
    for (int later = k + 1; later < rank; later++) sum += c[pivots[later][0]] * edges[pivots[later][0]][pivots[k][1]];
    c[pivots[k][0]] = -sum / edges[pivots[k][0]][pivots[k][1]];
  }
  for (int i = 1; i < C->count; i++)
    if (i != C->split) c[i < C->split ? 0 : C->split] -= c[i];
}

static void remembered_moments(const Radial *radial, const Corners *C, Shelf *shelf, double *out);

/* All U of the degree that `products` has for so many corners. Returns them on the shelf. */
static const double *pair_moments(const Radial *radial, const Corners *C, Shelf *shelf) {
  const Products *products = radial->products + C->count;
  double *U = shelf->levels[C->count], c[MOST_CORNERS] = {0};
  int shared[4][2];
  if (shared_corners(C, shared) > 1) {
    c[shared[0][0]] = c[shared[0][1]] = 1, c[shared[1][0]] = c[shared[1][1]] = -1;
  } else if (C->count > radial->dim + 2) {
    common_shift(radial, C, c);
  } else {
    /* The tolerance must depend on the faces alone, or a result would depend on what the shelf holds. */
    double bits[2] = {INFINITY, INFINITY};
    for (int k = 0; k < C->count; k++)
      bits[k >= C->split] = fmin(bits[k >= C->split], radial->side[k >= C->split].vertex_bits[C->vertex[k]]);
    int strides[MOST_CORNERS] = {0};
    const Side *sides = radial->side;
    const int degree = sides[0].q + sides[0].corners + sides[1].q + sides[1].corners - C->count;
    const double *M = prism_table(radial, C, degree, bits[0] + bits[1] + radial->prism_bits, -1, shelf, strides);
    for (int e = 0; e < products->count; e++) {
      int place = 0;
      UNROLL for (int k = 0; k < MOST_CORNERS; k++) place += products->exponents[e * MOST_CORNERS + k] * strides[k];
      U[e] = products->scales[e] * M[place];
    }
    return U;
  }

  /* The moments of the pair without corner k stand behind its own, at (k + 1) MOST_PRODUCTS. */
  int pivot = 0, others[MOST_CORNERS], count = 0;
  double ratios[MOST_CORNERS];
  for (int k = 1; k < C->count; k++) pivot = fabs(c[k]) > fabs(c[pivot]) ? k : pivot;
  for (int k = 0; k < C->count; k++) {
    if (k == pivot || c[k] == 0) continue;
    const Corners rest = without(C, k);
    remembered_moments(radial, &rest, shelf, U + (k + 1) * MOST_PRODUCTS);
    others[count] = k, ratios[count++] = -c[k] / c[pivot];
  }
  for (int e = 0; e < products->count; e++) {
    const uint16_t *sources = products->sources + MOST_CORNERS * products->sweeps[pivot * products->count + e];
    double sum = 0;
    for (int k = 0; k < count; k++) sum += ratios[k] * U[sources[others[k]]];
    U[sources[pivot]] = sum;
  }
  return U;
}

/* Neighbouring pairs have most of their faces in common, so the latest are kept in a ring. */
static void remembered_moments(const Radial *radial, const Corners *C, Shelf *shelf, double *out) {
  const int64_t count = radial->products[C->count].count;
  FacePair key;
  uint64_t hash = 0;
  memset(&key, -1, sizeof key);
  for (int k = 0; k < C->count; k++) {
    key.vertex[k >= C->split][k < C->split ? k : k - C->split] = C->vertex[k];
    hash = (hash + C->vertex[k] + C->split) * SCRAMBLE;
  }
  __typeof__(&shelf->slots[0]) slot = shelf->slots + (hash >> 32) % SHELF_SLOTS;
  if (!slot->end || shelf->used - slot->end + count > SHELF_VALUES || memcmp(&slot->key, &key, sizeof key)) {
    const double *U = pair_moments(radial, C, shelf);
    if (shelf->used % SHELF_VALUES + count > SHELF_VALUES) shelf->used += SHELF_VALUES - shelf->used % SHELF_VALUES;
    memcpy(shelf->values + shelf->used % SHELF_VALUES, U, count * sizeof *U);
    shelf->used += count;
    slot->key = key, slot->end = shelf->used;
  }
  memcpy(out, shelf->values + (slot->end - count) % SHELF_VALUES, count * sizeof *out);
}

/* Adds the corners of a simplex by increasing vertex. place[k] gets where its corner k stands. */
static void add_corners(Corners *C, const Simplex *T, int corners, int *place) {
  for (int k = 0; k < corners; k++) {
    place[k] = C->count;
    for (int i = 0; i < corners; i++) place[k] += T->vertex[i] < T->vertex[k];
    C->point[place[k]] = T->corner[k], C->vertex[place[k]] = T->vertex[k];
  }
  C->split = C->count, C->count += corners;
}

/* The means of one pair. With n monomials on the first side, m_ab stands at b n + a. */
typedef double PairMeans[MOST_MEANS];

/* Those with a on T and b on U. */
static void reduced_means(const Radial *radial, const Simplex *T, const Simplex *U, Shelf *shelf, PairMeans means) {
  static const double FACTORIALS[] = {1, 1, 2, 6};
  const Side *first = radial->side, *second = first + 1;
  Corners C = {0};
  int place[2][4], strides[MOST_CORNERS];
  add_corners(&C, T, first->corners, place[0]);
  add_corners(&C, U, second->corners, place[1]);
  const int is_point = first->corners == 1;
  const double bits = T->bits + U->bits + radial->prism_bits;
  const double *moments = is_point ? prism_table(radial, &C, second->q, bits, -1, shelf, strides)
                                   : pair_moments(radial, &C, shelf);
  for (int b = 0; b < second->monomials; b++)
    for (int a = 0; a < first->monomials; a++) {
      int exponents[MOST_CORNERS] = {0}, at = 0;
      double factor = FACTORIALS[first->corners - 1] * FACTORIALS[second->corners - 1];
      for (int e = 0; e < second->q; e++) {
        const int own = place[1][second->factors[b * second->q + e]];
        if (is_point) at += strides[own];
        else factor *= ++exponents[own];
      }
      for (int e = 0; e < first->q && !is_point; e++) factor *= ++exponents[place[0][first->factors[a * first->q + e]]];
      *means++ = factor * moments[is_point ? at : product_rank(exponents, C.count)];
    }
}
