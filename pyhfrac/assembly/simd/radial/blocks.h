/* The means between any points, facets or cells, one in each lane, and some facets of the boundary. */

/* n · (y − x) for any y on a facet. It is right to its last digits, also for a corner x of a thin cell on that facet. */
static double exact_height(const Simplex *F, const double *normal, const double *x, int dim) {
  const double *nearest = F->corner[0];
  if (dim == 2) {
    const Point a = {F->corner[0][0], F->corner[0][1]}, b = {F->corner[1][0], F->corner[1][1]};
    return copysign(1, cross(minus(b, a), (Point){normal[0], normal[1]})) * exact_cross(a, b, (Point){x[0], x[1]}, a);
  }
  for (int k = 1; k < dim; k++)
    if (square_between(F->corner[k], x) < square_between(nearest, x)) nearest = F->corner[k];
  return inner((Vector){normal[0], normal[1], normal[2]}, difference(nearest, x));
}

/* sums[k][a] += n · (y − corner k) m_a0, in the lanes that are not zero. */
INLINE void add_with_heights(const Group *group, const Simplex *F, const double *normal, const Pairing *plan,
                             const vec *means, vec *sums, const int dim, const int corners, int monomials) {
  for (int k = 0; k < corners; k++) {
    vec height = splat(-0.0);
    UNROLL for (int x = 0; x < dim; x++)
      height += normal[x] * (F->corner[0][x] - group->origin[x] - group->lanes.corner[k][x]);
    for (unsigned left = plan->wanted & ~plan->served; left; left &= left - 1) {
      const int i = __builtin_ctz(left);
      height[i] = exact_height(F, normal, group->simplex[i]->corner[k], dim);
    }
    height *= ones_in(plan->wanted);
    for (int a = 0; a < monomials; a++) sums[k * monomials + a] += height * means[a];
  }
}

INLINE void add_group(const Radial *radial, const Block *block, int64_t first, Shelf *shelf, double *out, const int dim,
                      const int corners) {
  const int size = block->height - first < LANES ? block->height - first : LANES;
  const int monomials[2] = {corners == 1 ? 1 : radial->side[0].monomials, radial->side[1].monomials};
  const int count = monomials[0] * (block->normals ? corners : monomials[1]);
  Group group;
  LaneMeans means;
  vec sums[4 * MOST_MONOMIALS];
  for (int i = 0; i < size; i++) group.simplex[i] = block->firsts + first + i;
  form_group(&group, size);
  memset(sums, 0, count * sizeof *sums);
  for (int64_t second = 0; second < block->width; second++) {
    const int64_t number = block->seconds[second];
    const Simplex *F = radial->side[1].simplex + number;
    const Pairing plan =
        all_means(radial, &group, F, (1 << size) - 1, shelf, means, dim, (int[]){corners, dim}, monomials);
    if (block->normals && plan.wanted)
      add_with_heights(&group, F, block->normals + 3 * number, &plan, means, sums, dim, corners, monomials[0]);
    for (int i = 0; i < size && !block->normals; i++)
      for (int k = 0; k < count; k++)
        out[(second * block->height + first + i) * count + k] = plan.wanted >> i & 1 ? means[k][i] : 0;
  }
  for (int i = 0; i < size && block->normals; i++)
    for (int k = 0; k < count; k++) out[(first + i) * count + k] += sums[k][i];
}

/* Each shape is a function of its own, so that its loops have known lengths. */
#define DEFINE_BLOCK(dim, corners)                                                                                 \
  __attribute__((noinline)) static void add_##dim##_##corners(const Radial *radial, const Block *block, Shelf *shelf, \
                                                              double *out) {                                       \
    for (int64_t first = 0; first < block->height; first += LANES)                                                 \
      add_group(radial, block, first, shelf, out, dim, corners);                                                   \
  }
DEFINE_BLOCK(1, 1)
DEFINE_BLOCK(1, 2)
DEFINE_BLOCK(2, 1)
DEFINE_BLOCK(2, 2)
DEFINE_BLOCK(2, 3)
DEFINE_BLOCK(3, 1)
DEFINE_BLOCK(3, 3)
DEFINE_BLOCK(3, 4)

void NAME(block_means)(const Radial *radial, const Block *block, Shelf *shelf, double *out) {
  static BlockMeans *const SHAPES[3][4] = {
      {add_1_1, add_1_2}, {add_2_1, add_2_2, add_2_3}, {add_3_1, NULL, add_3_3, add_3_4}};
  SHAPES[radial->dim - 1][radial->side[0].corners - 1](radial, block, shelf, out);
}
