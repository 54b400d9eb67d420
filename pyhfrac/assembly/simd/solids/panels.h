/* Rules on [0, 1] for an integral over two simplices, of which one knot X(t) moves along a segment.
 *
 * Let the other knots of X's simplex be P, and those of the other simplex Q. The two meet if X lies in the *shadow*
 * conv Q + cone (Q − P). So the integral is singular at the complex t for which X(t) has the distance zero from a
 * vertex, an edge or the plane of that shadow. Panels end at those singularities, and are graded toward them.
 */
enum {
  MOST_SINGULARITIES = 7,
  DEEPEST_PANEL = 24,
  MOST_NODES = 1024,                         /* Panels are no longer cut once a rule may reach so many. */
  NODE_ROOM = MOST_NODES + 3 * PANEL_POINTS, /* for the last two panels and their padding too */
};

#define STEEP 1.7       /* A singularity is beside an end of a panel if it is seen from there at this slope. */
#define BEYOND 1.6      /* So many lengths from its graded end, a singularity does a panel no harm. */
#define SHORTEST 0x1p-50 /* of all lengths, since rounding hides shorter ones */

INLINE vec chosen(ivec mask, vec yes, vec no) { return (vec)((mask & (ivec)yes) | (~mask & (ivec)no)); }

INLINE vec inverse_root(vec x) {
#if LANES == 8
  const vec guess = _mm512_rsqrt14_pd(x), rest = 1 - x * guess * guess;
  return guess + guess * rest * (0.5 + rest * (0.375 + rest * 0.3125));
#else
  return 1 / vsqrt(x);
#endif
}

/* Those of one integral in each lane. */
typedef struct {
  vec x[MOST_SINGULARITIES], y[MOST_SINGULARITIES];
  int count;
} Singularities;

/* A list of nodes that is being filled. It has NODE_ROOM places. */
typedef struct {
  double *t, *weight;
  int count;
  int spare; /* the points that Gauss's rule needs for a Jacobian */
} Nodes;

/* Adds the t at which |z + t · step|² + `softening` vanishes. */
INLINE void add_zero(Points z, Points step, vec softening, Singularities *found) {
  const vec inverse = 1 / (vdot(step, step) + 0x1p-200), x = -vdot(z, step) * inverse;
  const Points gap = valong(z, x, step);
  const vec square = (vdot(gap, gap) + softening) * inverse;
  found->x[found->count] = x, found->y[found->count++] = square * inverse_root(square);
}

/* Moves the last singularity out of the way, in the lanes that do not have it. */
INLINE void keep_last(ivec mask, Singularities *found) {
  found->x[found->count - 1] = chosen(mask, found->x[found->count - 1], splat(1 / SHORTEST));
}

/* The singularities for X(t) = start + t · step, and the other knots of its `own` simplex and of the `other` one. */
INLINE void find_singularities(Points start, Points step, const Points *own, int own_count, const Points *other,
                               int other_count, double softening, Singularities *found) {
  found->count = 0;
  for (int j = 0; j < other_count; j++) {
    const Points z = vminus(start, other[j]);
    add_zero(z, step, splat(softening), found);
    for (int k = 0; k < own_count + j; k++) {
      const int is_ray = k < own_count;
      const Points edge = is_ray ? vminus(other[j], own[k]) : vminus(other[k - own_count], other[j]);
      const vec length = vdot(edge, edge) + 0x1p-200;
      add_zero(vcross(z, edge), vcross(step, edge), softening * length, found);
      const vec foot = vdot(valong(z, found->x[found->count - 1], step), edge);
      keep_last(is_ray ? foot > 0 : (foot > 0) & (foot < length), found);
    }
  }
  if (own_count + other_count == 3) {
    const Points first = other_count > 1 ? vminus(other[1], other[0]) : vminus(other[0], own[1]);
    const Points second = other_count > 2 ? vminus(other[2], other[0]) : vminus(other[0], own[0]);
    const Points z = vminus(start, other[0]), normal = vcross(first, second);
    const vec t = -vdot(z, normal) / vdot(step, normal);
    const Points turned = vcross(normal, valong(z, t, step));
    const vec a = vdot(turned, second), b = -vdot(turned, first);
    const vec excess = (other_count > 1 ? a : -a) + (other_count > 2 ? b : -b);
    found->x[found->count] = t, found->y[found->count++] = splat(SHORTEST);
    keep_last((a > 0) & (b > 0) & (excess < vdot(normal, normal)) & (t * t < 1 / SHORTEST), found);
  }
}

/* How the singularities lie around a panel, in units of its length. */
typedef struct {
  vec major;   /* the axis of the largest ellipse, with the ends as foci, that is free of them */
  vec end;     /* 0 or 1, whichever is closer to the one on that ellipse */
  vec nearest; /* the distance of the nearest from that end */
  vec cut;     /* where one of them rules out a graded rule, or −1 if all lie beside that end or far from it */
} Survey;

INLINE Survey survey(const Singularities *found, double a, double b) {
  const double inverse = 1 / (b - a);
  vec x[MOST_SINGULARITIES], y[MOST_SINGULARITIES], from_end[2][MOST_SINGULARITIES];
  Survey seen = {splat(INFINITY), splat(0), splat(INFINITY), splat(-1)};
  for (int k = 0; k < found->count; k++) {
    x[k] = (found->x[k] - a) * inverse, y[k] = found->y[k] * inverse;
    UNROLL for (int end = 0; end < 2; end++) {
      const vec square = (x[k] - (double)end) * (x[k] - (double)end) + y[k] * y[k] + DBL_MIN;
      from_end[end][k] = square * inverse_root(square);
    }
    const vec sum = from_end[0][k] + from_end[1][k];
    seen.end = chosen(sum < seen.major, chosen(x[k] > 0.5, splat(1), splat(0)), seen.end);
    seen.major = vmin(seen.major, sum);
  }
  vec least = splat(INFINITY);
  for (int k = 0; k < found->count; k++) {
    const vec sum = from_end[0][k] + from_end[1][k], distance = chosen(seen.end > 0, from_end[1][k], from_end[0][k]);
    const vec inward = chosen(seen.end > 0, 1 - x[k], x[k]);
    const ivec is_in_the_way = (y[k] < STEEP * inward) & (distance < BEYOND) & (sum < least);
    seen.nearest = vmin(seen.nearest, distance);
    seen.cut = chosen(is_in_the_way, chosen(y[k] < STEEP * (1 - inward), x[k], splat(0.5)), seen.cut);
    least = chosen(is_in_the_way, sum, least);
  }
  return seen;
}

INLINE int clamped(double x, int count) { return x > 0 ? x < count - 1 ? (int)x : count - 1 : 0; }

/* Appends a rule of n points from `from` to `to`. The grade 0 is Gauss's own rule. */
INLINE void add_rule(const Panels *panels, int grade, int n, double from, double to, Nodes *nodes) {
  const double *rule = panels->nodes + 2 * PANEL_POINTS * (grade * PANEL_POINTS + n - 1);
  for (int i = 0; i < n; i += LANES) {
    store(nodes->t + nodes->count + i, from + (to - from) * load(rule + i));
    store(nodes->weight + nodes->count + i, fabs(to - from) * load(rule + PANEL_POINTS + i));
  }
  nodes->count += n;
}

/* The points of Gauss's rule, if the ellipse that is free of singularities has this major axis. */
INLINE int plain_points(const Panels *panels, double major, int bits) {
  const int ellipse = clamped(PANEL_ELLIPSES / 2 + 2 * rough_log2(larger(major - 1, SHORTEST)), PANEL_ELLIPSES);
  return panels->plain[bits * PANEL_ELLIPSES + ellipse];
}

/* The grade of a rule whose end is so far from a singularity. Beyond PANEL_GRADES there is none. */
INLINE int grade_for(double distance) { return 1 + clamped(1 - 2 * rough_log2(distance), PANEL_GRADES + 1); }

INLINE int graded_points(const Panels *panels, int grade, int bits) {
  return grade > PANEL_GRADES ? PANEL_POINTS + 1 : panels->graded[bits * PANEL_GRADES + grade - 1];
}

static void add_part(const Panels *, const Singularities *, int lane, double a, double b, int bits, int depth, Nodes *);

/* Appends the nodes of one lane for the interval from a to b, which `seen` is the survey of. */
INLINE void add_panels(const Panels *panels, const Singularities *found, const Survey *seen, int lane, double a,
                       double b, int bits, int depth, Nodes *nodes) {
  const int plain = plain_points(panels, seen->major[lane], bits) + nodes->spare;
  const int grade = grade_for(seen->nearest[lane]), graded = graded_points(panels, grade, bits);
  const int is_whole = seen->cut[lane] < 0 && graded <= PANEL_POINTS;
  const int is_plain = plain <= smaller(graded + (is_whole ? 0 : graded_points(panels, 1, bits)), PANEL_POINTS);
  const double end = seen->end[lane];
  if (is_plain | is_whole) {
    const double from = is_plain ? a : a + end * (b - a), to = is_plain ? b : b - end * (b - a);
    return add_rule(panels, is_plain ? 0 : grade, is_plain ? plain : graded, from, to, nodes);
  }
  if (depth == DEEPEST_PANEL || b - a < SHORTEST || nodes->count > MOST_NODES - depth * PANEL_POINTS)
    return add_rule(panels, 0, PANEL_POINTS, a, b, nodes);
  const double cut = seen->cut[lane] < 0 ? fabs(end - sqrt(smaller(seen->nearest[lane], 0.25))) : seen->cut[lane];
  add_part(panels, found, lane, a, a + cut * (b - a), bits, depth + 1, nodes);
  add_part(panels, found, lane, a + cut * (b - a), b, bits, depth + 1, nodes);
}

static void add_part(const Panels *panels, const Singularities *found, int lane, double a, double b, int bits,
                     int depth, Nodes *nodes) {
  if (!(a < b)) return;
  const Survey seen = survey(found, a, b);
  add_panels(panels, found, &seen, lane, a, b, bits, depth, nodes);
}
