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
  for (int k = 0; k < LANES; k++) partners[count + k] = T;
  return count;
}

/* sums[slot of j][component] += share · Σ_b W_Uj means[b], for each unknown j of the cell U. */
INLINE void add_partner(const CellPairs *pairs, int64_t U, double share, Means means, const int32_t *slot, int padded,
                        double *sums) {
  const double *W = pairs->weights + U * pairs->functions * pairs->components * pairs->monomials;
  for (int k = 0; k < pairs->functions; k++) {
    double *target = sums + (int64_t)slot[pairs->unknowns[U * pairs->functions + k]] * pairs->components * padded;
    for (int c = 0; c < pairs->components; c++, W += pairs->monomials, target += padded)
      for (int a = 0; a < padded; a += LANES) {
        vec sum = splat(0);
        for (int b = 0; b < pairs->monomials; b++) sum += W[b] * load(means[b] + a);
        store(target + a, load(target + a) + share * sum);
      }
  }
}

static void add_partners(const CellPairs *pairs, int64_t T, const int32_t *partners, int count, const int32_t *slot,
                         int padded, double *sums) {
  const Cell *own = pairs->cell + T;
  TriangleRule rules[LANES][2];
  Means means = {{0}};
  for (int k = 0; k < count && !pairs->cancelled; k++) {
    const Cell *other = pairs->cell + partners[k];
    const TriangleRule *chosen = rules[k % LANES];
    if (pairs->dim == 2 && k % LANES == 0) choose_rules(pairs, own, partners + k, rules);
    if (pairs->dim == 2 && chosen[0].size * chosen[1].size <= MOST_PAIRS_OF_POINTS) {
      gauss_means(pairs, own, other, chosen, means);
    } else {
      memset(means, 0, pairs->monomials * sizeof *means);
      (pairs->dim == 2 ? close_means : interval_means)(pairs, own, other, means);
    }
    add_partner(pairs, partners[k], partners[k] == T ? 0.5 : 1, means, slot, padded, sums);
  }
}

/* Multiplies the sums by W_Ti. */
static void write_terms(const CellPairs *pairs, int64_t T, const int32_t *slot, int padded, const double *sums,
                        double *out) {
  const int components = pairs->components, monomials = pairs->monomials;
  for (int k = 0; k < pairs->functions; k++) {
    const double *W = pairs->weights + (T * pairs->functions + k) * components * monomials;
    double row[2 * MEANS_WIDTH] = {0};
    for (int c = 0; c < components; c++) memcpy(row + c * padded, W + c * monomials, monomials * sizeof *W);
    WANTED(e, pairs->unknowns[T * pairs->functions + k]) {
      const double *column = sums + (int64_t)slot[pairs->close[e]] * components * padded;
      vec sum = splat(0);
      for (int a = 0; a < components * padded; a += LANES) sum += load(row + a) * load(column + a);
      *out++ = vsum(sum);
    }
  }
}

int NAME(cell_row)(const CellPairs *pairs, int64_t T, int32_t *slot, uint8_t *seen, double *out) {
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
  /* Slot 0 takes the terms of the columns that are not wanted. */
  double *sums = calloc((int64_t)(width + 1) * pairs->components * padded, sizeof *sums);
  const int ready = partners && sums;
  if (ready) {
    add_partners(pairs, T, partners, list_partners(pairs, T, columns, width, seen, partners), slot, padded, sums);
    write_terms(pairs, T, slot, padded, sums, out);
  }
  for (int k = 0; k < width; k++) slot[columns[k]] = 0;
  free(columns), free(partners), free(sums);
  return ready ? 0 : -1;
}
