/* What one cell T adds to the wanted entries, with the cells T′ ≥ T. Each pair of cells is computed once. */

#define WANTED(e, i) for (int64_t e = pairs->close_start[i]; e < pairs->close_start[(i) + 1]; e++)
#define STAR(e, j) for (int64_t e = pairs->star_start[j]; e < pairs->star_start[(j) + 1]; e++)

/* Lists the columns that the unknowns of T want. Each one's place in the list, from 1, goes to `slot`. */
static int list_columns(const CellPairs *pairs, const int32_t *unknowns, int32_t *slot, int32_t *columns) {
  int count = 0;
  for (int k = 0; k < pairs->functions; k++)
    WANTED(e, unknowns[k]) {
      const int32_t j = pairs->close[e], fresh = !slot[j];
      columns[count] = j, count += fresh, slot[j] += fresh * count;
    }
  return count;
}

static int by_number(const void *a, const void *b) { return *(const int32_t *)a - *(const int32_t *)b; }

/* Lists the cells of those columns from T on, and fills the list up to whole vectors. */
static int list_partners(const CellPairs *pairs, int64_t T, const int32_t *columns, int width, uint8_t *seen,
                         int32_t *partners) {
  int count = 0;
  for (int k = 0; k < width; k++)
    STAR(e, columns[k]) {
      const int32_t U = pairs->star[e], fresh = (U >= T) & !seen[U];
      partners[count] = U, count += fresh, seen[U] |= fresh;
    }
  for (int k = 0; k < count; k++) seen[partners[k]] = 0;
  /* Neighbouring tetrahedra have close numbers, and find each other's moments in the memo. */
  if (pairs->dim == 3) qsort(partners, count, sizeof *partners, by_number);
  for (int k = 0; k < LANES; k++) partners[count + k] = T;
  return count;
}

/* sums[slot of j][component] += share · Σ_b W_Uj means[b], for each wanted unknown j of the cell U. */
INLINE void add_partner_of(const CellPairs *pairs, int64_t U, double share, Means means, const int32_t *slot,
                           double *sums, const int padded, const int components) {
  const int monomials = pairs->monomials;
  for (int64_t k = U * pairs->functions; k < (U + 1) * pairs->functions; k++) {
    if (!slot[pairs->unknowns[k]]) continue;
    const double *W = pairs->weights + k * components * monomials;
    double *target = sums + (int64_t)slot[pairs->unknowns[k]] * components * padded;
    vec totals[3][MEANS_WIDTH / LANES] = {{{0}}};
    for (unsigned left = pairs->used[k]; left; left &= left - 1) {
      const int b = __builtin_ctz(left);
      UNROLL for (int c = 0; c < components; c++)
        UNROLL for (int a = 0; a < padded; a += LANES)
          totals[c][a / LANES] += W[c * monomials + b] * load(means[b] + a);
    }
    UNROLL for (int c = 0; c < components; c++)
      UNROLL for (int a = 0; a < padded; a += LANES)
        store(target + c * padded + a, load(target + c * padded + a) + share * totals[c][a / LANES]);
  }
}

INLINE void add_partner(const CellPairs *pairs, int64_t U, double share, Means means, const int32_t *slot, int padded,
                        double *sums) {
#define ADD(padded, components) add_partner_of(pairs, U, share, means, slot, sums, padded, components)
#define BY_COMPONENTS(padded) \
  (pairs->components == 1 ? ADD(padded, 1) : pairs->components == 2 ? ADD(padded, 2) : ADD(padded, 3))
  padded == LANES ? BY_COMPONENTS(LANES) : padded == 2 * LANES ? BY_COMPONENTS(2 * LANES) : BY_COMPONENTS(padded);
}

/* The means of T with up to LANES partners, in 1D or 2D. */
static void plane_means(const CellPairs *pairs, int64_t T, const int32_t *partners, int count, Means *means) {
  const Cell *own = pairs->cell + T;
  CellRule rules[LANES][2];
  if (pairs->dim == 2) choose_rules(pairs, own, partners, rules);
  for (int k = 0; k < count; k++) {
    const Cell *other = pairs->cell + partners[k];
    if (pairs->dim == 2 && rules[k][0].size * rules[k][1].size <= MOST_PAIRS_OF_POINTS) {
      gauss_means(pairs, own, other, rules[k], means[k]);
    } else {
      memset(means[k], 0, pairs->monomials * sizeof **means);
      (pairs->dim == 2 ? close_means : interval_means)(pairs, own, other, means[k]);
    }
  }
}

static void add_partners(const CellPairs *pairs, int64_t T, const int32_t *partners, int count, const int32_t *slot,
                         struct Memo *memo, int padded, double *sums) {
  Means means[LANES] __attribute__((aligned(64))) = {{{0}}};
  for (int first = 0; first < count && !pairs->cancelled; first += LANES) {
    const int32_t *some = partners + first;
    const int size = count - first < LANES ? count - first : LANES;
    if (pairs->dim == 3) NAME(solid_means)(pairs, T, some, size, memo, means);
    else plane_means(pairs, T, some, size, means);
    for (int k = 0; k < size; k++) add_partner(pairs, some[k], some[k] == T ? 0.5 : 1, means[k], slot, padded, sums);
  }
}

/* Multiplies the sums by W_Ti. */
static void write_terms(const CellPairs *pairs, int64_t T, const int32_t *slot, int padded, const double *sums,
                        double *out) {
  const int components = pairs->components, monomials = pairs->monomials;
  for (int k = 0; k < pairs->functions; k++) {
    const double *W = pairs->weights + (T * pairs->functions + k) * components * monomials;
    double row[3 * MEANS_WIDTH] = {0};
    for (int c = 0; c < components; c++) memcpy(row + c * padded, W + c * monomials, monomials * sizeof *W);
    WANTED(e, pairs->unknowns[T * pairs->functions + k]) {
      const double *column = sums + (int64_t)slot[pairs->close[e]] * components * padded;
      vec sum = splat(0);
      for (int a = 0; a < components * padded; a += LANES) sum += load(row + a) * load(column + a);
      *out++ = vsum(sum);
    }
  }
}

int NAME(cell_row)(const CellPairs *pairs, int64_t T, int32_t *slot, uint8_t *seen, struct Memo *memo, double *out) {
  const int32_t *unknowns = pairs->unknowns + T * pairs->functions;
  const int padded = (pairs->monomials + LANES - 1) & -LANES;
  int64_t most_columns = 1, most_partners = LANES;
  for (int k = 0; k < pairs->functions; k++)
    most_columns += pairs->close_start[unknowns[k] + 1] - pairs->close_start[unknowns[k]];
  int32_t *columns = malloc(most_columns * sizeof *columns);
  if (!columns) return -1;
  const int width = list_columns(pairs, unknowns, slot, columns);
  for (int k = 0; k < width; k++) most_partners += pairs->star_start[columns[k] + 1] - pairs->star_start[columns[k]];
  int32_t *partners = malloc(most_partners * sizeof *partners);
  double *sums = calloc((int64_t)(width + 1) * pairs->components * padded, sizeof *sums);
  const int ready = partners && sums;
  if (ready) {
    const int count = list_partners(pairs, T, columns, width, seen, partners);
    add_partners(pairs, T, partners, count, slot, memo, padded, sums);
    write_terms(pairs, T, slot, padded, sums, out);
  }
  for (int k = 0; k < width; k++) slot[columns[k]] = 0;
  free(columns), free(partners), free(sums);
  return ready ? 0 : -1;
}
