/* The moments  ∫ t^α K(|z|) dt  of a prism, for |α| up to its degree, by nested Gauss rules.
 *
 * Each outer variable is cut at the breaks of sections.h, and into panels that shrink toward the poles. A branch point
 * at the end of a panel is removed by a square root. The lanes run over the last outer variable.
 */
enum {
  PLANE_MOMENTS = (MOST_DEGREE + 1) * (MOST_DEGREE + 2) / 2,
  SOLID_MOMENTS = 220, /* A prism in 3D has at most the degree 9. */
  DEEPEST_PANEL = 60,
};

#define SAME_BRANCH 1e-9 /* of a panel; closer branch points are one */
#define NEAR_CUT 0.2     /* of a panel, at which it is cut toward a singularity at its end */

/* One of the outer integrals. Its sums are listed by the first exponent, then by the second, and so on. */
typedef struct {
  const Prism *P;
  int level;
  Vector z;
  double room[2], bits;
  Section section;
  Between between;
  vec *sums;
} Outer;

static void integrate_level(const Prism *P, int level, Vector z, const double *room, vec *sums);

/* The points that a panel needs. `worst` gets the place of the singularity that asks for them. */
static int panel_points(const Outer *O, double start, double end, const double *removed, double *worst) {
  const Prism *P = O->P;
  const Radial *radial = P->radial;
  const double length = end - start, bits = O->bits + rough_log2(length);
  const double kink = bits + radial->jump_bits + radial->kink_order * rough_log2(P->size);
  double places[3 * MOST_FACES + LANES] = {0}, heights[3 * MOST_FACES + LANES] = {0};
  double speeds[3 * MOST_FACES + LANES] = {0};
  int count = 0;
  for (const Face *F = O->section.faces; F < O->section.faces + O->section.count; F++)
    if (has_pole(F, start, end))
      places[count] = F->centre, heights[count] = F->least / F->speed, speeds[count++] = F->speed;
  for (int k = 0; k < O->between.count; k++)
    if (!removed || fabs(O->between.branches[k] - *removed) > SAME_BRANCH * length)
      places[count++] = O->between.branches[k];

  /* Where the horizon cuts, the inner variables may run through all their range between two breaks. */
  const double share = O->between.count ? sqrt(length / O->between.span) : length;
  const int degree = (removed ? 2 : 1) * (P->degree + P->count - O->level) - 1;
  double most = 0;
  for (int first = 0; first < count; first += LANES) {
    const vec left = load(places + first) - start, right = left - length, height = load(heights + first);
    const vec speed = load(speeds + first), gap = vmax(vmax(-left, right), splat(0));
    const vec ends[2] = {left * left + height, right * right + height}, far = speed * vmax(ends[0], ends[1]);
    const vec sum = (vsqrt(ends[0]) + vsqrt(ends[1])) / length;
    const vec minor = vmax(sum * sum - 1, splat(0)) / (removed ? 4.0 : 1.0);
    /* A pole concerns only the part of the inner line that is as near as itself. */
    const vec part = vmin(vlog2(16 * far / (P->length * P->length) + DBL_MIN) / 2, splat(0));
    const vec at_pole = bits + part + roughness_between(radial, P->table, speed * (gap * gap + height), far);
    /* Branch points have no speed. */
    const vec own_bits = select_below(splat(0), speed, at_pole, splat(kink));
    const vec own_minor = select_below(splat(0), speed, radial->sharpness * minor, minor);
    const vec needed = points_for(own_bits, own_minor, degree, splat(share));
    for (int i = 0; i < LANES && first + i < count; i++)
      if (needed[i] > most) most = needed[i], *worst = places[first + i];
  }
  return fmax(most, fmin(1 + degree / 2, 2 + O->bits / 8));
}

/* Adds the sections at some nodes t. Their lists are filled up to whole vectors. */
static void add_sections(const Outer *O, const double *nodes, const double *weights, int n) {
  const Prism *P = O->P;
  const int degree = P->degree, moving = P->side[O->level], last = P->side[P->count - 1];
  for (int first = 0; O->level + 2 == P->count && first < n; first += LANES) {
    Lines lines;
    const vec t = load(nodes + first);
    vec factor = load(weights + first), *sum = O->sums;
    integrate_lines(P, O->z, t, P->edge[O->level], O->room[last] - (last == moving ? t : splat(0)), &lines);
    for (int j = 0; j <= degree; j++, factor *= t)
      for (int l = 0; l <= degree - j; l++) *sum++ += factor * lines.sums[l];
  }
  for (int k = 0; O->level + 3 == P->count && k < n; k++) {
    vec plane[PLANE_MOMENTS], *sum = O->sums;
    double room[2] = {O->room[0], O->room[1]}, factor = weights[k];
    room[moving] -= nodes[k];
    integrate_level(P, O->level + 1, plus(O->z, nodes[k], P->edge[O->level]), room, plane);
    for (int i = 0; i <= degree; i++, factor *= nodes[k])
      for (int j = 0, row = 0; j <= degree - i; row += degree + 1 - j++)
        for (int l = 0; l <= degree - i - j; l++) *sum++ += factor * plane[row + l];
  }
}

static void add_panel(const Outer *O, double start, double end, int depth) {
  const double length = end - start, *removed = NULL;
  double nearest = length / 2, worst = start;
  for (const double *branch = O->between.branches; branch < O->between.branches + O->between.count; branch++) {
    const double gap = fmax(start - *branch, *branch - end);
    if (gap < nearest) nearest = gap, removed = branch;
  }
  int n = panel_points(O, start, end, removed, &worst);
  if (n > MAX_GAUSS && depth < DEEPEST_PANEL) {
    const double share = (worst - start) / length, outside = fmax(-share, share - 1);
    const double cut = start + length * (outside > NEAR_CUT ? 0.5 : fmin(fmax(share, NEAR_CUT), 1 - NEAR_CUT));
    if (start < cut && cut < end) return add_panel(O, start, cut, depth + 1), add_panel(O, cut, end, depth + 1);
  }
  if (O->level + 2 == O->P->count) n = (n + LANES - 1) & -LANES;
  n = n < 1 ? 1 : n < MAX_GAUSS ? n : MAX_GAUSS;
  const double *rule = jacobi_rule(O->P->radial, 0, n);
  double nodes[MAX_GAUSS], weights[MAX_GAUSS];
  for (int i = 0; i < n; i++) nodes[i] = start + length * rule[i], weights[i] = length * rule[MAX_GAUSS + i];
  if (removed) {
    /* The distance from the branch point is the square of a new variable. */
    const int is_before = *removed < start + length / 2;
    const double low = sqrt(fmax(nearest, 0)), width = length / (low + sqrt(low * low + length));
    for (int i = 0; i < n; i++) {
      const double rise = rule[i] * width, offset = rise * (2 * low + rise);
      nodes[i] = is_before ? start + offset : end - offset;
      weights[i] = 2 * (low + rise) * width * rule[MAX_GAUSS + i];
    }
  }
  add_sections(O, nodes, weights, n);
}

static void integrate_level(const Prism *P, int level, Vector z, const double *room, vec *sums) {
  Outer O;
  O.P = P, O.level = level, O.z = z, O.room[0] = room[0], O.room[1] = room[1], O.bits = P->bits, O.sums = sums;
  const int D = P->degree, size = (D + 1) * (D + 2) / 2 * (level + 3 == P->count ? D + 3 : 3) / 3;
  for (int k = 0; k < size; k++) sums[k] = splat(0);
  double breaks[2 * MOST_FACES + 2];
  find_faces(P, level, z, room, &O.section);
  const int count = find_breaks(&O.section, P->radial->horizon, room[P->side[level]], breaks);
  for (int k = 0; k + 1 < count; k++) {
    if (!(breaks[k] < breaks[k + 1])) continue;
    find_branches(&O.section, P->radial->horizon, breaks[k], breaks[k + 1], &O.between);
    if (O.between.reaches || !P->vanishes) add_panel(&O, breaks[k], breaks[k + 1], 0);
  }
}

/* out[Σ αₖ stride[k]] ← the moment α. The strides of edges that the prism lacks come first, and are not used. */
static void prism_moments(const Prism *P, const int *stride, double *out) {
  const int degree = P->degree;
  vec sums[SOLID_MOMENTS];
  if (P->count == 0) {
    out[0] = piece_value(&P->kernel, splat(inner(P->base, P->base)))[0];
    return;
  }
  if (P->count == 1) {
    Lines lines;
    integrate_lines(P, P->base, splat(0), P->base, splat(1), &lines);
    for (int l = 0; l <= degree; l++) out[l * stride[2]] = lines.sums[l][0];
    return;
  }
  integrate_level(P, 0, P->base, (double[]){1, 1}, sums);
  const vec *sum = sums;
  for (int i = 0; i <= (P->count == 3 ? degree : 0); i++)
    for (int j = 0; j <= degree - i; j++)
      for (int l = 0; l <= degree - i - j; l++) out[i * stride[0] + j * stride[1] + l * stride[2]] = vsum(*sum++);
}
