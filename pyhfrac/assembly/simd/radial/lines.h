/* The innermost integrals of a prism, along one line in each lane:  ∫ tˡ K(|z + t e|) dt  from 0 to some room.
 *
 * The variable is the distance τ from the foot of the origin. The line is cut where it meets the horizon, and its
 * panels grow away from the foot.
 */
enum {
  ALL_LANES = (1 << LANES) - 1,
  LINE_GROWTH = 6,       /* the length of a panel over its distance from the origin */
  MOST_FOR_A_WHOLE = 12, /* points; a line that needs more is cut into panels */
};

/* z = base + Σ tₖ edge[k], where the tₖ of each side fill a simplex. The last edge is the innermost. */
typedef struct {
  const Radial *radial;
  Pieces kernel;
  int table; /* of its roughness */
  int vanishes, degree, count;
  double bits, size;
  Vector base, edge[3];
  int side[3];
  double length; /* of the last edge */
} Prism;

typedef struct {
  vec height; /* the squared distance from the origin */
  vec start;  /* τ at t = 0 */
  vec sums[MOST_DEGREE + 1];
} Lines;

/* The points that the panel from τ = a to b needs. */
INLINE int line_points(const Prism *P, const Lines *lines, vec a, vec b) {
  const vec width = b - a, nearest = vmax(a, splat(0)), ends[2] = {lines->height + a * a, lines->height + b * b};
  const vec sum = vsqrt(ends[0]) + vsqrt(ends[1]), square = width * width + DBL_MIN, share = width * (1 / P->length);
  const vec near = lines->height + nearest * nearest;
  const vec roughness = roughness_between(P->radial, P->table, near, vmax(ends[0], ends[1]));
  const vec bits = P->bits + vlog2(share + DBL_MIN) + roughness;
  const vec minor = vmax(sum * sum - square, 4 * near) / square;
  return largest(points_for(bits, P->radial->sharpness * minor, P->degree, share), ALL_LANES);
}

/* Adds the part from sign · τ = a to b, where b ≥ |a| unless the part is empty. */
static void march(const Prism *P, Lines *lines, vec a, vec b, vec sign) {
  const Pieces kernel = P->kernel;
  const double inverse = 1 / P->length;
  while (lanes_below(a, b)) {
    vec end = b, step = LINE_GROWTH * vsqrt(lines->height + a * a);
    int n = line_points(P, lines, a, end);
    for (int most = MOST_FOR_A_WHOLE; n > most; most = MAX_GAUSS, step = (end - a) / 2) {
      end = vmin(a + step, b);
      n = line_points(P, lines, a, end);
    }
    const double *rule = jacobi_rule(P->radial, 0, n);
    const vec width = end - a, first = (sign * a - lines->start) * inverse, slope = sign * width * inverse;
    vec t[MAX_GAUSS], values[MAX_GAUSS];
    for (int i = 0; i < n; i++) {
      const vec tau = a + rule[i] * width;
      t[i] = first + rule[i] * slope;
      values[i] = rule[MAX_GAUSS + i] * inverse * width * piece_value(&kernel, lines->height + tau * tau);
    }
    for (int l = 0; l <= P->degree; l++) {
      vec sum = lines->sums[l];
      for (int i = 0; i < n; i++) sum += values[i], values[i] *= t[i];
      lines->sums[l] = sum;
    }
    a = end;
  }
}

/* Adds the part from τ = a to b, if any. Each lane is mirrored so that its longer side of the foot comes first. */
static void add_stretch(const Prism *P, Lines *lines, vec a, vec b) {
  if (!lanes_below(a, b)) return;
  b = vmax(a, b);
  const vec sign = select_below(a + b, splat(0), splat(-1), splat(1));
  const vec low = vmin(sign * a, sign * b), high = vmax(sign * a, sign * b);
  const vec middle = select_below((high - low) * (high - low), 9 * lines->height, low, vmax(low, splat(0)));
  march(P, lines, middle, high, sign);
  march(P, lines, -middle, -low, -sign);
}

/* Sets the sums of the lines through the points z + t · step. */
static void integrate_lines(const Prism *P, Vector z, vec t, Vector step, vec room, Lines *lines) {
  const Vector unit = plus((Vector){0, 0, 0}, 1 / P->length, P->edge[P->count - 1]);
  const Vector across = outer(z, unit), drift = outer(step, unit);
  const vec x = across.x + t * drift.x, y = across.y + t * drift.y, w = across.z + t * drift.z;
  lines->height = x * x + y * y + w * w + P->kernel.low / P->kernel.scale;
  lines->start = inner(z, unit) + t * inner(step, unit);
  for (int l = 0; l <= P->degree; l++) lines->sums[l] = splat(0);
  const vec a = lines->start, b = a + room * P->length;
  const vec chord = vsqrt(vmax(P->radial->horizon - lines->height, splat(0)));
  add_stretch(P, lines, vmax(a, -chord), vmin(b, chord));
  if (P->vanishes || isinf(P->radial->horizon)) return;
  add_stretch(P, lines, a, vmin(b, -chord));
  add_stretch(P, lines, vmin(vmax(a, chord), b), b);
}
