/* The moments of the kernel over two segments x(t) and y(u) that do not cross, however close and parallel they are:
 *
 *     μᵢⱼ = ∬ tⁱ uʲ w(t, u) w′(t, u) |x − y|^p dt du,    i + j ≤ 2q,    for two affine weights w and w′.
 *
 * The difference z = x − y fills a parallelogram, which is thin if the segments are nearly parallel. The outer variable
 * is the component of z along the longer segment, on panels that grow away from its zero. The inner variable runs
 * across the parallelogram, where few points do. So the cost grows only with the logarithm of the length over the gap.
 */
enum {
  MOST_TENSOR_POINTS = 160, /* Beyond so many, panels are faster than one rule on both segments. */
  PANEL_GROWTH = 4,         /* the length of a panel over its distance from the singularity; twice that end on */
};

/* c + first · α + second · β */
typedef struct { double c, first, second; } Affine;

/* A segment, or a part of it from the parameter `from` to `to`. `measure` is its share of the integral. */
typedef struct {
  Point start, end;
  double from, to, measure;
  int degree; /* of the polynomials in its parameter */
} Line;

typedef struct {
  const CellPairs *pairs;
  Affine weight[2]; /* in t and u */
  double bits;
  vec sums[2 * MAX_Q + 1][2 * MAX_Q + 1];
} Moments;

/* The integrand in two variables α and β. */
typedef struct {
  Affine x, y, t, u, weight[2];
  double measure;
} Chart;

/* β runs from `start` to `end`, and α from `low` to `low` + `width`, which are linear in β and given at both ends. */
typedef struct { double start, end, low[2], width[2]; } Trapezoid;

INLINE vec affine_at(Affine f, vec alpha, vec beta) { return f.c + f.first * alpha + f.second * beta; }

INLINE Affine composed(Affine f, Affine t, Affine u) {
  return (Affine){f.c + f.first * t.c + f.second * u.c, f.first * t.first + f.second * u.first,
                  f.first * t.second + f.second * u.second};
}

/* Completes a chart, given where on the lines F and G it is, from 0 to 1. With `swapped`, F is the line of u. */
INLINE Chart make_chart(const Moments *moments, Affine x, Affine y, const Line *F, Affine on_F, const Line *G,
                        Affine on_G, int swapped) {
  const Affine own = composed((Affine){F->from, F->to - F->from, 0}, on_F, on_G);
  const Affine other = composed((Affine){G->from, 0, G->to - G->from}, on_F, on_G);
  const Affine t = swapped ? other : own, u = swapped ? own : other;
  return (Chart){x, y, t, u, {composed(moments->weight[0], t, u), composed(moments->weight[1], t, u)},
                 F->measure * G->measure};
}

INLINE void add_trapezoid_of(Moments *moments, const Chart *chart, const Trapezoid *part, int n, int k, const int q) {
  const Function kernel = unpack(&moments->pairs->kernel);
  const Rule rule = tensor_rule(&moments->pairs->tensor_rules, n, k);
  const double length = part->end - part->start, measure = chart->measure * fabs(length);
  const double rise = part->low[1] - part->low[0], widening = part->width[1] - part->width[0];
  vec sums[2 * MAX_Q + 1][2 * MAX_Q + 1];
  UNROLL for (int i = 0; i <= 2 * q; i++)
    UNROLL for (int j = 0; j <= 2 * q - i; j++) sums[i][j] = moments->sums[i][j];
  for (int point = 0; point < n * k; point += LANES) {
    const vec outer = load(rule.t + point), width = part->width[0] + outer * widening;
    const vec alpha = part->low[0] + outer * rise + load(rule.u + point) * width, beta = part->start + outer * length;
    const vec square = squared_length(&kernel, affine_at(chart->x, alpha, beta), affine_at(chart->y, alpha, beta));
    const vec weight = affine_at(chart->weight[0], alpha, beta) * affine_at(chart->weight[1], alpha, beta);
    const vec t = affine_at(chart->t, alpha, beta), u = affine_at(chart->u, alpha, beta);
    vec value = load(rule.weight + point) * measure * width * weight * evaluate(&kernel, square);
    vec powers[2 * MAX_Q + 1] = {splat(1)};
    UNROLL for (int j = 1; j <= 2 * q; j++) powers[j] = powers[j - 1] * u;
    UNROLL for (int i = 0; i <= 2 * q; i++, value *= t)
      UNROLL for (int j = 0; j <= 2 * q - i; j++) sums[i][j] += value * powers[j];
  }
  UNROLL for (int i = 0; i <= 2 * q; i++)
    UNROLL for (int j = 0; j <= 2 * q - i; j++) moments->sums[i][j] = sums[i][j];
}

/* Adds the integral over a trapezoid, by n points in β and k in α. */
static void add_trapezoid(Moments *moments, const Chart *chart, const Trapezoid *part, int n, int k) {
  BY_DEGREE(moments->pairs->q, add_trapezoid_of, moments, chart, part, n, k);
}

/* The part of a trapezoid between two values of β. */
INLINE Trapezoid cut_trapezoid(const Trapezoid *whole, double start, double end) {
  const double inverse = 1 / (whole->end - whole->start);
  Trapezoid part = {start, end, {0}, {0}};
  UNROLL for (int k = 0; k < 2; k++) {
    const double share = ((k ? end : start) - whole->start) * inverse;
    part.low[k] = whole->low[0] + share * (whole->low[1] - whole->low[0]);
    part.width[k] = whole->width[0] + share * (whole->width[1] - whole->width[0]);
  }
  return part;
}

/* A chart with z = (β, y), in which α runs along the shorter line, with what the choice of its panels needs. */
typedef struct {
  Chart chart;
  double gap;         /* |z| is at least this. */
  double height;      /* |y| is at least this. */
  double alpha_share; /* the part of the polynomials' range that a unit step of α spans */
  double beta_share;
} Sheared;

/* Adds the part of a trapezoid between β = `start` and `end`, where |β| grows from the one to the other. */
static void add_panels(Moments *moments, const Sheared *sheared, const Trapezoid *whole, double start, double end) {
  const CellPairs *pairs = moments->pairs;
  const double slope = sheared->chart.y.first * sheared->chart.y.first, height = sheared->height * sheared->height;
  const double scale = moments->bits + rough_log2(fabs(sheared->chart.measure));
  const int degree = 2 * pairs->q + 2;
  double near = sqrt(start * start + height);
  while (start != end) {
    near = larger(near, sheared->gap);
    for (double step = copysign(PANEL_GROWTH * (near + fabs(start)), end - start);; step /= 2) {
      const Trapezoid part = cut_trapezoid(whole, start, fabs(step) < fabs(end - start) ? start + step : end);
      const double length = fabs(part.end - start), width = larger(part.width[0], part.width[1]);
      const double drift = fabs(part.width[1] - part.width[0]), far = sqrt(part.end * part.end + height);
      const double bits = scale + rough_log2(length * width + DBL_MIN) + pairs->p * rough_log2(near);
      const double rho_square = ellipse(length * length + drift * drift * slope, near, near + far);
      const int n = gauss_points(rho_square, bits, degree + 1, larger(length * sheared->beta_share, drift));
      if (n > MAX_GAUSS) {
        step = part.end - start;
        continue;
      }
      const int k = gauss_points(ellipse(width * width * slope, near, 0), bits, degree, width * sheared->alpha_share);
      add_trapezoid(moments, &sheared->chart, &part, n, k < MAX_GAUSS ? k : MAX_GAUSS);
      start = part.end, near = far;
      break;
    }
  }
}

static void add_graded(Moments *moments, const Sheared *sheared, Trapezoid whole) {
  const double low = smaller(whole.start, whole.end), high = larger(whole.start, whole.end);
  if (high > 0) add_panels(moments, sheared, &whole, larger(low, 0), high);
  if (low < 0) add_panels(moments, sheared, &whole, smaller(high, 0), low);
}

/* Adds the integral over a line F and a longer one G, given the unit vector along G. F must not rise from G by much
 * more than the gap between them. */
static void add_sheared(Moments *moments, Line F, const Line *G, Point unit, double gap, int swapped) {
  if (dot(minus(F.end, F.start), unit) < 0) F = (Line){F.end, F.start, F.to, F.from, F.measure, F.degree};
  const Point a = minus(F.end, F.start), from_start = minus(F.start, G->start), from_end = minus(F.start, G->end);
  const double inverse = 1 / dot(minus(G->end, G->start), unit), advance = dot(a, unit);
  /* Each corner of the parallelogram comes from its own two ends, so that one near the singularity is exact. */
  const double corner[4] = {dot(from_end, unit), dot(minus(F.end, G->end), unit), dot(from_start, unit),
                            dot(minus(F.end, G->start), unit)};
  const Affine y = {cross(unit, fabs(corner[0]) < fabs(corner[2]) ? from_end : from_start), cross(unit, a), 0};
  const Affine on_G = {corner[2] * inverse, advance * inverse, -inverse};
  const double last = y.c + y.first, span = fabs(G->to - G->from);
  Sheared sheared = {make_chart(moments, (Affine){0, 0, 1}, y, &F, (Affine){0, 1, 0}, G, on_G, swapped), gap,
                     y.c * last > 0 ? smaller(fabs(y.c), fabs(last)) : 0,
                     larger(fabs(F.to - F.from), advance * inverse * span), inverse * span};
  sheared.chart.measure *= inverse;
  add_graded(moments, &sheared, (Trapezoid){corner[0], corner[1], {0, 0}, {0, 1}});
  add_graded(moments, &sheared, (Trapezoid){corner[2], corner[3], {0, 1}, {1, 0}});
  /* For lines of one length, rounding may let the two triangles overlap. The middle part then takes that back. */
  if (corner[2] < corner[1]) sheared.chart.measure *= -1;
  add_graded(moments, &sheared, (Trapezoid){corner[1], corner[2], {0, 0}, {1, 1}});
}

INLINE double line_gap(Point z, const Line *G) {
  const Point b = minus(G->end, G->start), offset = minus(z, G->start);
  const Point rest = along(offset, -smaller(larger(dot(offset, b) / (dot(b, b) + DBL_MIN), 0), 1), b);
  return sqrt(dot(rest, rest));
}

/* Adds the integral over two lines that do not touch. With `swapped`, F is the line of u. */
static void add_lines(Moments *moments, const Line *F, const Line *G, int swapped) {
  const Point a = minus(F->end, F->start), b = minus(G->end, G->start);
  if (dot(a, a) > dot(b, b)) return add_lines(moments, G, F, !swapped);
  const double own[2] = {line_gap(F->start, G), line_gap(F->end, G)};
  const double other[2] = {line_gap(G->start, F), line_gap(G->end, F)};
  const double length = sqrt(dot(b, b));
  /* Lines that meet within rounding lie on the lips of a slit, where all basis functions vanish. */
  const double least = DBL_EPSILON * (length + fabs(F->start.x) + fabs(F->start.y)) + DBL_MIN;
  const double gap = larger(smaller(smaller(own[0], own[1]), smaller(other[0], other[1])), least);

  const double bits = moments->bits + rough_log2(F->measure * G->measure) + moments->pairs->p * rough_log2(gap);
  const int n = gauss_points(ellipse(dot(b, b), gap, other[0] + other[1]), bits, G->degree, fabs(G->to - G->from));
  const int k = gauss_points(ellipse(dot(a, a), gap, own[0] + own[1]), bits, F->degree, fabs(F->to - F->from));
  if ((n <= MAX_GAUSS && k <= MAX_GAUSS && n * k <= MOST_TENSOR_POINTS) || length <= gap) {
    const Point z = minus(F->start, G->start);
    const Chart chart = make_chart(moments, (Affine){z.x, a.x, -b.x}, (Affine){z.y, a.y, -b.y}, F, (Affine){0, 1, 0},
                                   G, (Affine){0, 0, 1}, swapped);
    return add_trapezoid(moments, &chart, &(Trapezoid){0, 1, {0, 0}, {1, 1}}, n < MAX_GAUSS ? n : MAX_GAUSS,
                         k < MAX_GAUSS ? k : MAX_GAUSS);
  }
  const Point unit = {b.x / length, b.y / length};
  if (fabs(cross(unit, a)) <= gap) return add_sheared(moments, *F, G, unit, gap, swapped);
  const Point centre = along(F->start, 0.5, a);
  const double middle = (F->from + F->to) / 2;
  add_lines(moments, &(Line){F->start, centre, F->from, middle, F->measure / 2, F->degree}, G, swapped);
  add_lines(moments, &(Line){centre, F->end, middle, F->to, F->measure / 2, F->degree}, G, swapped);
}

/* μ for two whole segments. If they `touch`, they start at one point, and each weight is a multiple of t or of u. The
 * integrand is then homogeneous, which leaves the integrals from each far end to the other segment. */
INLINE void segment_moments(Moments *moments, const Line *F, const Line *G, int touch, double mu[][2 * MAX_Q + 1],
                            const int q) {
  UNROLL for (int i = 0; i <= 2 * q; i++)
    UNROLL for (int j = 0; j <= 2 * q - i; j++) moments->sums[i][j] = splat(0);
  if (touch) {
    add_lines(moments, &(Line){F->end, F->end, 1, 1, 1, 0}, G, 0);
    add_lines(moments, F, &(Line){G->end, G->end, 1, 1, 1, 0}, 0);
  } else {
    add_lines(moments, F, G, 0);
  }
  UNROLL for (int i = 0; i <= 2 * q; i++)
    UNROLL for (int j = 0; j <= 2 * q - i; j++)
      mu[i][j] = touch ? vsum(moments->sums[i][j]) / (i + j + 4 + moments->pairs->p) : vsum(moments->sums[i][j]);
}
