/* What a group of simplices T adds to the wanted entries, with the simplices T′ ≥ T. It is `cell_row` of
 * cell_pairs/rows.h for a radial kernel, with one T in each lane. Neighbours share most of their partners.
 */

/* The columns that a group wants, and the simplices of those. Each has a mask of the lanes that want it. */
typedef struct {
  int32_t *columns, *partners;
  uint8_t *masks; /* by the place in `columns`, from 1 */
  int width, count;
} Lists;

/* Lists the distinct unknowns of a group with their masks, and returns their number. */
static int list_rows(const CellPairs *pairs, const int64_t *cells, int size, int32_t *rows, uint8_t *masks) {
  int count = 0;
  for (int i = 0; i < size; i++)
    for (int k = 0; k < pairs->functions; k++) {
      int place = 0;
      rows[count] = pairs->unknowns[cells[i] * pairs->functions + k], masks[count] = 0;
      while (rows[place] != rows[count]) place++;
      masks[place] |= 1 << i, count += place == count;
    }
  return count;
}

/* Each column's place goes to `slot`, and each partner's mask to `seen`. Returns whether there was memory. */
static int make_lists(const CellPairs *pairs, const int64_t *cells, int size, int32_t *slot, uint8_t *seen, Lists *L) {
  int32_t rows[LANES * MOST_FUNCTIONS + 1];
  uint8_t masks[LANES * MOST_FUNCTIONS + 1];
  const int height = list_rows(pairs, cells, size, rows, masks);
  int64_t room = 2;
  for (int k = 0; k < height; k++) room += pairs->close_start[rows[k] + 1] - pairs->close_start[rows[k]];
  L->columns = malloc(room * sizeof *L->columns), L->masks = calloc(room, 1);
  if (!L->columns || !L->masks) return 0;
  int width = 0, count = 0;
  for (int k = 0; k < height; k++)
    for (int64_t e = pairs->close_start[rows[k]], end = pairs->close_start[rows[k] + 1]; e < end; e++) {
      const int32_t j = pairs->close[e], fresh = !slot[j];
      L->columns[width] = j, width += fresh, slot[j] += fresh * width, L->masks[slot[j]] |= masks[k];
    }
  L->width = width, room = 1;
  for (int k = 0; k < width; k++) room += pairs->star_start[L->columns[k] + 1] - pairs->star_start[L->columns[k]];
  int32_t *partners = L->partners = malloc(room * sizeof *L->partners);
  if (!partners) return 0;
  for (int k = 0; k < width; k++) {
    const uint8_t mask = L->masks[k + 1];
    /* A star increases, and so do the cells of the group. */
    const int64_t first = pairs->star_start[L->columns[k]];
    for (int64_t e = pairs->star_start[L->columns[k] + 1] - 1; e >= first; e--) {
      const int32_t U = pairs->star[e];
      if (U < cells[0]) break;
      partners[count] = U, count += !seen[U], seen[U] |= mask;
    }
  }
  L->count = count;
  return 1;
}

/* sums[slot of j][component][a] += Σ_b W_Uj m_ab, for each wanted unknown j of each partner U. */
INLINE void add_partners(const CellPairs *pairs, const Radial *radial, const Group *group, const int64_t *cells,
                         int size, const Lists *L, const int32_t *slot, const uint8_t *seen, Shelf *shelf, vec *sums,
                         const int dim, const int corners, const int monomials, const int components) {
  LaneMeans means;
  for (int k = 0; k < L->count && !pairs->cancelled; k++) {
    const int64_t U = L->partners[k];
    unsigned wanted = seen[U], own = 0;
    for (int i = size - 1; i >= 0 && cells[i] >= U; i--) cells[i] == U ? (own = 1 << i) : (wanted &= ~(1u << i));
    const Pairing plan = all_means(radial, group, radial->side[1].simplex + U, wanted, shelf, means, dim,
                                   (int[]){corners, corners}, (int[]){monomials, monomials});
    if (!plan.wanted) continue;
    const vec shares = ones_in(plan.wanted) * (1 - 0.5 * ones_in(own));
    for (int64_t f = U * pairs->functions; f < (U + 1) * pairs->functions; f++) {
      const int64_t place = slot[pairs->unknowns[f]];
      for (int c = 0; c < components && (place || monomials == 1); c++)
        for (int b = 0; b < monomials; b++) {
          const double W = pairs->weights[(f * components + c) * monomials + b];
          for (int a = 0; a < monomials && (W || monomials == 1); a++)
            sums[(place * components + c) * monomials + a] += W * shares * means[b * monomials + a];
        }
    }
  }
}

/* Multiplies the sums of one lane by W_Ti. */
INLINE void write_terms(const CellPairs *pairs, int64_t T, const int32_t *slot, const double *sums, double *out,
                        const int terms) {
  for (int64_t f = T * pairs->functions; f < (T + 1) * pairs->functions; f++) {
    const double *W = pairs->weights + f * terms;
    const int32_t row = pairs->unknowns[f];
    for (int64_t e = pairs->close_start[row], end = pairs->close_start[row + 1]; e < end; e++) {
      const double *column = sums + (int64_t)slot[pairs->close[e]] * terms * LANES;
      double sum = -0.0;
      for (int a = 0; a < terms; a++) sum += W[a] * column[a * LANES];
      *out++ = sum;
    }
  }
}

/* Each shape is a function of its own, so that its loops have known lengths. */
#define DEFINE_SHAPE(name, dim, corners, monomials, components)                                                     \
  __attribute__((noinline)) static void name(const CellPairs *pairs, const Radial *radial, const Group *group,      \
                                             const int64_t *cells, int size, const Lists *L, const int32_t *slot,   \
                                             const uint8_t *seen, Shelf *shelf, vec *sums) {                        \
    add_partners(pairs, radial, group, cells, size, L, slot, seen, shelf, sums, dim, corners, monomials, components); \
  }
DEFINE_SHAPE(add_intervals, 1, 2, pairs->monomials, 1)
DEFINE_SHAPE(add_edges, 2, 2, 1, 1)
DEFINE_SHAPE(add_triangles, 2, 3, pairs->monomials, pairs->components)
DEFINE_SHAPE(add_faces, 3, 3, 1, 1)
DEFINE_SHAPE(add_tetrahedra, 3, 4, pairs->monomials, 3)

static int group_rows(const CellPairs *pairs, const Radial *radial, const int64_t *cells, const int64_t *offsets,
                      int size, int32_t *slot, uint8_t *seen, Shelf *shelf, double *out) {
  const int terms = pairs->components * pairs->monomials, on_cells = radial->side[0].corners > radial->dim;
  Lists L = {0};
  Group group;
  for (int i = 0; i < size; i++) group.simplex[i] = radial->side[0].simplex + cells[i];
  form_group(&group, size);
  vec *sums = make_lists(pairs, cells, size, slot, seen, &L) ? aligned((L.width + 1) * terms * sizeof *sums) : NULL;
  const int ready = sums != NULL;
  if (ready) {
    memset(sums, 0, (L.width + 1) * terms * sizeof *sums);
    __typeof__(&add_edges) add = radial->dim == 1   ? add_intervals
                                 : radial->dim == 2 ? on_cells ? add_triangles : add_edges
                                                    : on_cells ? add_tetrahedra : add_faces;
    add(pairs, radial, &group, cells, size, &L, slot, seen, shelf, sums);
    for (int i = 0; i < size; i++)
      terms == 1 ? write_terms(pairs, cells[i], slot, (double *)sums + i, out + offsets[i], 1)
                 : write_terms(pairs, cells[i], slot, (double *)sums + i, out + offsets[i], terms);
  }
  for (int k = 0; k < L.width; k++) slot[L.columns[k]] = 0;
  for (int k = 0; k < L.count; k++) seen[L.partners[k]] = 0;
  free(L.columns), free(L.masks), free(L.partners), free(sums);
  return ready;
}

int NAME(radial_rows)(const CellPairs *pairs, const Radial *radial, const int64_t *cells, const int64_t *offsets,
                      int count, int32_t *slot, uint8_t *seen, Shelf *shelf, double *out) {
  for (int first = 0; first < count; first += LANES) {
    const int size = count - first < LANES ? count - first : LANES;
    if (!group_rows(pairs, radial, cells + first, offsets + first, size, slot, seen, shelf, out)) return -1;
  }
  return 0;
}
