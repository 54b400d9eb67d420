/* The moments of two close simplices, from those of their facets (Micchelli, 1980).
 *
 * Let the coordinates c name one point, or one vector, in both simplices, so that they sum to κ = 1 or 0 over each.
 * Stokes's theorem for the field that scales both simplices around that point, or shifts both by that vector, gives
 *
 *     Σₖ cₖ U(α − eₖ) = κ (|α| + knots − 2 + p) U(α).
 *
 * Where αₖ = 0, U(α − eₖ) is the moment of the pair without knot k. A shared vertex is such a point. Other points may
 * lie far away, as between parallel layers, and then the terms cancel. But six knots always have such a vector. The
 * equation is then solved for the term of its largest cₖ, and so nothing cancels, however thin the cells are. The price
 * is one more degree on the facets. Three such steps lead from two tetrahedra to the five knots of prisms.h.
 *
 * A pair of simplices is a mask of the eight knots of two cells. Neighbouring cells have many such pairs in common,
 * which a memo keeps. A moment depends on its knots alone, and so the results do not depend on what the memo holds.
 */

#define NEGLIGIBLE 0x1p-48 /* of the largest cₖ; such a coordinate is the rounding of a zero */

typedef struct {
  const CellPairs *pairs;
  Memo *memo;
  Point at[8];
  int32_t vertex[8];
  uint64_t hashes[2][16]; /* of each simplex of each cell */
} Knots;

INLINE Place *place_of(const Knots *knots, unsigned mask) {
  return knots->memo->places + ((knots->hashes[0][mask & 15] + knots->hashes[1][mask >> 4]) >> 40) % MEMO_PLACES;
}

/* The knots of a mask in turn. Returns their number. */
INLINE int list_knots(unsigned mask, int *list) {
  int count = 0;
  for (; mask; mask &= mask - 1) list[count++] = __builtin_ctz(mask);
  return count;
}

INLINE int own_count(unsigned mask) { return __builtin_popcount(mask & 15); }

/* The degree at which the moments of so many knots are computed. */
INLINE int degree_of(const CellPairs *pairs, int count) { return 2 * pairs->q + 8 - (count < 5 ? 5 : count); }

/* Where the rows of the equations for a degree start in the tables. */
INLINE int64_t equations(const Solids *solids, int count, int degree) {
  return solids->recurrences.starts[2 * (count * (POWERS + 1) + degree)];
}

/* c ← the coordinates of a vector that lies in both simplices of six knots, by Gauss's elimination with complete
 * pivoting. */
static void common_vector(const Point *at, int own, double *c) {
  double edges[3][4], weights[4] = {0};
  UNROLL for (int k = 0; k < 4; k++) {
    const Point edge = k < own - 1 ? minus(at[k + 1], at[0]) : minus(at[own], at[k + 2]);
    edges[0][k] = edge.x, edges[1][k] = edge.y, edges[2][k] = edge.z;
  }
  double multiples[3][4];
  int pivots[3], rank = 0, unused = 15;
  for (; rank < 3; rank++) {
    double largest = 0;
    int place = 0;
    UNROLL for (int i = 0; i < 12; i++) {
      const double size = fabs(edges[i / 4][i % 4]);
      place = size > largest ? i : place, largest = larger(size, largest);
    }
    if (largest == 0) break;
    const int row = place / 4, column = place % 4;
    const double inverse = 1 / edges[row][column];
    pivots[rank] = column, unused ^= 1 << column;
    UNROLL for (int k = 0; k < 4; k++) multiples[rank][k] = inverse * edges[row][k];
    UNROLL for (int i = 0; i < 3; i++) {
      const double leading = edges[i][column];
      UNROLL for (int k = 0; k < 4; k++)
        edges[i][k] = i == row || k == column ? 0 : edges[i][k] - leading * multiples[rank][k];
    }
  }
  weights[__builtin_ctz(unused)] = 1;
  while (rank--) {
    double sum = 0;
    UNROLL for (int k = 0; k < 4; k++) sum += weights[k] * multiples[rank][k];
    weights[pivots[rank]] = -sum;
  }
  c[0] = c[own] = 0;
  UNROLL for (int k = 0; k < 4; k++) {
    c[k < own - 1 ? k + 1 : k + 2] = weights[k];
    c[k < own - 1 ? 0 : own] -= weights[k];
  }
}

static void apart_moments(const Knots *knots, unsigned mask, double *out);

/* The step along a common vector, for six or more knots. */
static void shifted_moments(const Knots *knots, unsigned mask, double *out) {
  const Solids *solids = knots->pairs->solids;
  int list[8], pivot = 0;
  const int count = list_knots(mask, list), degree = degree_of(knots->pairs, count);
  const int size = moment_count(solids, count, degree), facet_size = moment_count(solids, count - 1, degree + 1);
  /* Any six knots would do. */
  const int first = count - 6;
  Point at[6];
  double c[6], factors[6], work[9 * MOST_MOMENTS];
  UNROLL for (int k = 0; k < 6; k++) {
    at[k] = knots->at[list[first + k]];
    __builtin_prefetch(place_of(knots, mask ^ 1 << list[first + k]));
  }
  common_vector(at, own_count(mask) - first, c);
  UNROLL for (int k = 1; k < 6; k++) pivot = fabs(c[k]) > fabs(c[pivot]) ? k : pivot;
  for (int k = 1; k < 6; k++) {
    const int knot = first + (pivot + k) % 6;
    double *facet = work + size + knot * facet_size;
    factors[k] = -c[knot - first] / c[pivot];
    if (fabs(factors[k]) > NEGLIGIBLE) apart_moments(knots, mask ^ 1 << list[knot], facet);
    else memset(facet, 0, facet_size * sizeof *facet);
  }
  const uint32_t *row = solids->recurrences.sweeps + solids->recurrences.sweep_starts[count] + 3 * pivot * size;
  for (int i = 0; i < size; i++, row += 3) {
    double sum = -0.0;
    UNROLL for (int k = 1; k < 6; k++) sum += factors[k] * work[row[k / 2] >> 16 * (k % 2) & 0xFFFF];
    work[row[0] & 0xFFFF] = sum;
  }
  memcpy(out, work, size * sizeof *out);
}

/* The least bits of the vertices of each simplex. Each cell that has the simplex needs no more than those. */
INLINE double bits_of(const Knots *knots, const int *list, int count) {
  double bits[2] = {INFINITY, INFINITY};
  for (int k = 0; k < count; k++)
    bits[list[k] / 4] = smaller(bits[list[k] / 4], knots->pairs->solids->vertex_bits[knots->vertex[list[k]]]);
  return bits[0] + bits[1];
}

/* out ← the moments of two simplices that do not touch, of the degree `degree_of`. */
static void apart_moments(const Knots *knots, unsigned mask, double *out) {
  Memo *memo = knots->memo;
  int list[8];
  const int count = list_knots(mask, list), own = own_count(mask);
  if (count == 8) return shifted_moments(knots, mask, out);
  const int size = moment_count(knots->pairs->solids, count, degree_of(knots->pairs, count));
  int32_t key[8] = {0};
  for (int k = 0; k < count; k++) key[k < own ? k : 4 + k - own] = knots->vertex[list[k]] + 1;
  Place *place = place_of(knots, mask);
  if (!memcmp(place->vertex, key, sizeof key) && memo->written - place->end < MEMO_VALUES - 2 * MOST_MOMENTS) {
    memcpy(out, memo->values + (place->end - size) % MEMO_VALUES, size * sizeof *out);
    return;
  }
  if (count > 5) {
    shifted_moments(knots, mask, out);
  } else {
    Point at[5];
    for (int k = 0; k < count; k++) at[k] = knots->at[list[k]];
    prism_moments(knots->pairs, at, own, count, bits_of(knots, list, count), out);
  }
  memcpy(memo->values + memo->written % MEMO_VALUES, out, size * sizeof *out);
  memcpy(place->vertex, key, sizeof key);
  place->end = memo->written += size;
}

/* lower ← the moments of one degree less, since the coordinates of the knots from `first` to `stop` sum to 1. */
static void lower_moments(const Solids *solids, int count, int degree, int first, int stop, const double *moments,
                          double *lower) {
  const uint16_t *sources = solids->recurrences.sources + equations(solids, count, degree);
  const uint16_t *exponents = solids->recurrences.exponents + equations(solids, count, degree);
  const int size = moment_count(solids, count, degree), lower_size = moment_count(solids, count, degree - 1);
  memset(lower, 0, lower_size * sizeof *lower);
  for (int k = first; k < stop; k++)
    for (int i = 0; i < size; i++) {
      const int source = sources[i * count + k];
      if (source < lower_size) lower[source] += exponents[i * count + k] * moments[i];
    }
}

/* Finds knots i and j of the two simplices, by their places in the list, that coincide. */
INLINE int shared_vertex(const Knots *knots, const int *list, int own, int count, int *i, int *j) {
  for (*i = 0; *i < own; ++*i)
    for (*j = own; *j < count; ++*j)
      if (square(minus(knots->at[list[*i]], knots->at[list[*j]])) == 0) return 1;
  return 0;
}

typedef double Degrees[POWERS][MOST_MOMENTS];

/* out[n] ← the moments of any two simplices, for each degree n from `lowest` to 2q. */
static void any_moments(const Knots *knots, unsigned mask, int lowest, Degrees out) {
  const CellPairs *pairs = knots->pairs;
  const Solids *solids = pairs->solids;
  int list[8], i, j;
  const int count = list_knots(mask, list), own = own_count(mask);
  if (own == 0 || own == count) {
    memset(out, 0, sizeof(Degrees)); /* A point has no facet. */
    return;
  }
  if (!shared_vertex(knots, list, own, count, &i, &j)) {
    const int is_own = 2 * own < count;
    apart_moments(knots, mask, out[degree_of(pairs, count)]);
    for (int n = degree_of(pairs, count); n > lowest; n--)
      lower_moments(solids, count, n, is_own ? 0 : own, is_own ? own : count, out[n], out[n - 1]);
    return;
  }
  Degrees facets[2];
  any_moments(knots, mask ^ 1 << list[i], 0, facets[0]);
  any_moments(knots, mask ^ 1 << list[j], 0, facets[1]);
  for (int n = 0; n <= 2 * pairs->q; n++) {
    const uint16_t *sources = solids->recurrences.sources + equations(solids, count, n);
    const int lower_size = n ? moment_count(solids, count, n - 1) : 0, facet_size = moment_count(solids, count - 1, n);
    const double inverse = 1 / (n + count - 3 - 2 * solids->s);
    for (int row = 0; row < moment_count(solids, count, n); row++) {
      double sum = 0;
      UNROLL for (int side = 0; side < 2; side++) {
        const int k = side ? j : i, source = sources[row * count + k];
        sum += source < lower_size ? out[n - 1][source] : facets[side][n][source - lower_size - k * facet_size];
      }
      out[n][row] = inverse * sum;
    }
  }
}

/* means[b][a] ← m_ab, with a on the cell T and b on U. */
static void close_means(const CellPairs *pairs, int64_t T, int64_t U, Memo *memo, Means means) {
  const int q = pairs->q;
  Knots knots = {.pairs = pairs, .memo = memo};
  int places[2][MEANS_WIDTH];
  double factors[2][MEANS_WIDTH];
  for (int side = 0; side < 2; side++) {
    const Cell *cell = pairs->cell + (side ? U : T);
    const Solid *solid = pairs->solids->solid + (side ? U : T);
    for (int k = 0; k < 4; k++) {
      const double *x = cell->corner[solid->corner[k]];
      knots.at[4 * side + k] = (Point){x[0], x[1], x[2]};
      knots.vertex[4 * side + k] = solid->vertex[k];
      const uint64_t hash = (2 * (uint64_t)solid->vertex[k] + side + 1) * SCRAMBLE;
      for (int mask = 0; mask < 1 << k; mask++)
        knots.hashes[side][mask + (1 << k)] = knots.hashes[side][mask] + (hash ^ hash >> 29) * SCRAMBLE;
    }
    /* The place of a moment is a sum of one part from each cell. Each cell has the measure 1 / 3!. */
    for (int a = 0; a < pairs->monomials; a++) {
      int later = side ? 0 : q;
      places[side][a] = 0, factors[side][a] = 6;
      for (int k = 3; k >= 0; k--) {
        for (int e = 0, power = 0; e < q; e++)
          if (pairs->factors[e * MEANS_WIDTH + a] == solid->corner[k]) later++, factors[side][a] *= ++power;
        if ((k || side) && later) places[side][a] += moment_count(pairs->solids, 9 - 4 * side - k, later - 1);
      }
    }
  }
  Degrees moments;
  any_moments(&knots, 255, 2 * q, moments);
  for (int b = 0; b < pairs->monomials; b++)
    for (int a = 0; a < pairs->monomials; a++)
      means[b][a] = factors[0][a] * factors[1][b] * moments[2 * q][places[0][a] + places[1][b]];
}
