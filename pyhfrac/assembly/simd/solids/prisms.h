/* The moments of two simplices that do not touch, and have five or four knots: x − y fills a prism, or a polygon.
 *
 * The two closest knots of one simplex are *merged* into a knot X(τ) that runs between them, and then the closest two
 * of what is left into Y(w). That leaves a point and a long segment, whose integral lines.h has in closed form. The
 * rules in τ and w are those of panels.h. They sum the monomials τᵃ wᵇ uᶜ, and a program takes those to the moments.
 */
enum { LINES_AT_ONCE = 256, LINE_ROOM = LINES_AT_ONCE + NODE_ROOM };

#define LINE_DIGITS 46 /* of the closed form, before its recurrence */

/* A value for each power of w. */
typedef double powers __attribute__((vector_size(8 * POWERS)));

/* Four knots: Y runs from the first to the second. If `is_point`, the segment joins the other two. Otherwise it runs
 * from the third to Y, and the fourth is the point. */
typedef struct {
  int is_point;
  int moving;     /* the one that is X, or 0 if there are only four knots */
  int knot[4];    /* where each is at τ = 0, among the given knots */
  int last;       /* where X is at τ = 1 */
  int is_own[4];  /* whether each lies in the first simplex */
} Merging;

/* The shortest edge among some knots, whose squared distances are infinite between the two simplices. */
INLINE void shortest_edge(double lengths[5][5], int count, int *first, int *second) {
  double least = INFINITY;
  *first = *second = 0;
  for (int i = 0; i < count; i++)
    for (int j = 0; j < i; j++)
      if (lengths[i][j] < least) least = lengths[i][j], *first = j, *second = i;
}

INLINE Merging plan_merging(const Point *knots, int own, int count) {
  double lengths[5][5];
  for (int i = 0; i < count; i++)
    for (int j = 0; j < count; j++)
      lengths[i][j] = (i < own) == (j < own) ? square(minus(knots[i], knots[j])) : INFINITY;
  int X = -1, last = -1;
  if (count == 5) {
    shortest_edge(lengths, count, &X, &last);
    for (int k = 0; k < count; k++) {
      lengths[X][k] = lengths[k][X] = larger(lengths[X][k], lengths[last][k]);
      lengths[last][k] = lengths[k][last] = INFINITY;
    }
  }
  Merging plan = {.last = last};
  int first, second, filled = 2;
  shortest_edge(lengths, count, &first, &second);
  plan.knot[0] = first == X ? second : first, plan.knot[1] = first == X ? first : second;
  for (int is_beside = 1; is_beside >= 0; is_beside--)
    for (int k = 0; k < count; k++)
      if (k != first && k != second && k != last && ((k < own) == (first < own)) == is_beside) plan.knot[filled++] = k;
  for (int k = 0; k < 4; k++) {
    plan.is_own[k] = plan.knot[k] < own;
    if (plan.knot[k] == X) plan.moving = k;
  }
  plan.is_point = plan.is_own[2] != plan.is_own[0];
  return plan;
}

/* The start A and the step D of the line, and their derivatives by w, for four knots. */
typedef struct { Point A, A_step, D, D_step; } Fan;

INLINE Fan fan_of(const Point *at, int is_point) {
  const Point zero = {0, 0, 0}, step = minus(at[1], at[0]);
  if (is_point) return (Fan){minus(at[0], at[2]), step, minus(at[2], at[3]), zero};
  return (Fan){minus(at[2], at[3]), zero, minus(at[0], at[2]), step};
}

INLINE Points bilinear(Point value, Point by_w, Point by_tau, Point by_both, vec tau, vec w) {
  const Points start = valong(everywhere(value), tau, everywhere(by_tau));
  return valong(start, w, valong(everywhere(by_w), tau, everywhere(by_both)));
}

/* Lines that wait to be summed. They come in runs, each at one node in τ. */
typedef struct {
  double tau[LINE_ROOM], w[LINE_ROOM], weight[LINE_ROOM];
  int run_ends[LINES_AT_ONCE];
  double run_weights[LINES_AT_ONCE];
  int count, runs;
} Queue;

INLINE void sum_lines_of(const Integrand *g, const Fan *fans, int has_jacobian, Queue *queue,
                         powers monomials[][LINE_POWERS], const int degree) {
  const int top = degree + 2;
  double moments[LINE_POWERS][LINE_ROOM] __attribute__((aligned(64)));
  store(queue->tau + queue->count, splat(queue->tau[queue->count - 1]));
  store(queue->w + queue->count, splat(queue->w[queue->count - 1]));
  store(queue->weight + queue->count, splat(0));
  for (int i = 0; i < queue->count; i += LANES) {
    const vec tau = load(queue->tau + i), w = load(queue->w + i), weight = load(queue->weight + i);
    const Points A = bilinear(fans[0].A, fans[0].A_step, fans[1].A, fans[1].A_step, tau, w);
    const Points D = bilinear(fans[0].D, fans[0].D_step, fans[1].D, fans[1].D_step, tau, w);
    vec J[LINE_POWERS];
    line_moments(g, A, D, has_jacobian ? weight * w : weight, J, top);
    UNROLL for (int c = 0; c <= top; c++) store(moments[c] + i, J[c]);
  }

  const powers odd = {0, 1, 0, 1, 0, 1, 0, 1}, second = {0, 0, 1, 1, 0, 0, 1, 1}, fourth = {0, 0, 0, 0, 1, 1, 1, 1};
  for (int run = 0, i = 0; run < queue->runs; run++) {
    const double tau = queue->tau[i];
    powers sums[LINE_POWERS];
    UNROLL for (int c = 0; c <= top; c++) sums[c] = (powers){0};
    for (; i < queue->run_ends[run]; i++) {
      const double w = queue->w[i], w2 = w * w, w4 = w2 * w2;
      const powers of_w = (1 - odd + odd * w) * (1 - second + second * w2) * (1 - fourth + fourth * w4);
      UNROLL for (int c = 0; c <= top; c++) sums[c] += moments[c][i] * of_w;
    }
    double factor = queue->run_weights[run];
    for (int a = 0; a <= degree; a++, factor *= tau)
      UNROLL for (int c = 0; c <= top; c++) monomials[a][c] += factor * sums[c];
  }
  queue->count = queue->runs = 0;
}

/* Adds the lines of a queue to the monomials, and empties it. `fans` has the fan at τ = 0 and its derivative by τ. */
__attribute__((noinline)) static void sum_lines(const Integrand *g, const Fan *fans, int has_jacobian, Queue *queue,
                                                powers monomials[][LINE_POWERS], int q) {
  if (q == 0) sum_lines_of(g, fans, has_jacobian, queue, monomials, 3);
  else if (q == 1) sum_lines_of(g, fans, has_jacobian, queue, monomials, 5);
  else sum_lines_of(g, fans, has_jacobian, queue, monomials, 7);
}

/* The nodes in τ, for X moving by `step`. */
INLINE void outer_nodes(const Integrand *g, const Merging *plan, const Points *at, Points step, Nodes *nodes) {
  Points sides[2][3];
  int counts[2] = {0, 0};
  for (int k = 0; k < 4; k++) {
    const int is_other = plan->is_own[k] != plan->is_own[plan->moving];
    if (k != plan->moving) sides[is_other][counts[is_other]++] = at[k];
  }
  Singularities found;
  find_singularities(at[plan->moving], step, sides[0], counts[0], sides[1], counts[1], g->softening, &found);
  add_part(&g->solids->panels, &found, 0, 0, 1, g->bits, 0, nodes);
}

/* The singularities in w, with a node in τ in each lane. */
INLINE void middle_singularities(const Integrand *g, const Points *at, int is_point, Singularities *found) {
  if (is_point) find_singularities(at[0], vminus(at[1], at[0]), NULL, 0, at + 2, 2, g->softening, found);
  else find_singularities(at[0], vminus(at[1], at[0]), at + 2, 1, at + 3, 1, g->softening, found);
}

/* Adds the integrals of the monomials. */
INLINE void integrate(const Integrand *g, const Merging *plan, const Point *knots, int q,
                      powers monomials[][LINE_POWERS]) {
  Point starts[4], steps[4] = {{0, 0, 0}};
  Points at[4];
  UNROLL for (int k = 0; k < 4; k++) starts[k] = knots[plan->knot[k]], at[k] = everywhere(starts[k]);
  double tau[NODE_ROOM], weights[NODE_ROOM];
  Nodes outer = {tau, weights, 0, 0};
  if (plan->moving) {
    steps[plan->moving] = minus(knots[plan->last], starts[plan->moving]);
    outer_nodes(g, plan, at, everywhere(steps[plan->moving]), &outer);
  } else {
    tau[0] = 0, weights[0] = 1, outer.count = 1;
  }
  store(tau + outer.count, splat(0));
  const Fan fans[2] = {fan_of(starts, plan->is_point), fan_of(steps, plan->is_point)};
  Queue queue;
  queue.count = queue.runs = 0;
  for (int first = 0; first < outer.count; first += LANES) {
    Singularities found;
    at[plan->moving] = valong(everywhere(starts[plan->moving]), load(tau + first), everywhere(steps[plan->moving]));
    middle_singularities(g, at, plan->is_point, &found);
    const Survey seen = survey(&found, 0, 1);
    for (int i = first; i < first + LANES && i < outer.count; i++) {
      Nodes middle = {queue.w + queue.count, queue.weight + queue.count, 0, plan->moving == 1};
      add_panels(&g->solids->panels, &found, &seen, i - first, 0, 1, g->bits, 0, &middle);
      for (int k = 0; k < middle.count; k += LANES) store(queue.tau + queue.count + k, splat(tau[i]));
      queue.count += middle.count;
      queue.run_ends[queue.runs] = queue.count, queue.run_weights[queue.runs++] = weights[i];
      if (queue.count >= LINES_AT_ONCE || i == outer.count - 1)
        sum_lines(g, fans, plan->moving == 1, &queue, monomials, q);
    }
  }
}

/* The number of moments of a degree, for so many knots. */
INLINE int moment_count(const Solids *solids, int knots, int degree) {
  return solids->recurrences.starts[2 * (knots * (POWERS + 1) + degree) + 1];
}

/* The place of a merging's order of the knots among all their permutations. Those of four come after those of five. */
INLINE int permutation_number(const Merging *plan) {
  int order[5], count = 0, number = 0;
  for (int k = 0; k < 4; k++) {
    order[count++] = plan->knot[k];
    if (k && k == plan->moving) order[count++] = plan->last;
  }
  for (int i = 0; i < count; i++) {
    number *= count - i;
    for (int j = i + 1; j < count; j++) number += order[j] < order[i];
  }
  return count == 5 ? number : 5 * 4 * 3 * 2 + number;
}

/* out ← the moments of the degree 2q + 3, of which each has so many `bits`. The first `own` knots are one simplex. */
static void prism_moments(const CellPairs *pairs, const Point *given, int own, int count, double bits, double *out) {
  const Solids *solids = pairs->solids;
  const int degree = 2 * pairs->q + 3;
  const Merging plan = plan_merging(given, own, count);

  /* The origin lies at the shortest edge, and the unit of length is the largest distance from there. */
  const Point origin = given[plan.knot[plan.moving]];
  double extent = 0;
  for (int k = 0; k < count; k++) extent = larger(extent, square(minus(given[k], origin)));
  const double scale = 1 / sqrt(extent), softening = larger(scale * solids->softening, SHORTEST);
  Point knots[5];
  for (int k = 0; k < count; k++) knots[k] = times(scale, minus(given[k], origin));
  const int whole_bits = clamped(bits + 0.5, PANEL_BITS);
  const double rho = larger(exp2((double)(LINE_DIGITS - whole_bits) / (degree + 2)), 2);
  const Integrand g = {solids, softening * softening, (rho + 1 / rho) / 2, whole_bits};

  union {
    powers monomials[POWERS][LINE_POWERS];
    double slots[POWERS * LINE_POWERS * POWERS + MOST_STEPS];
  } work;
  memset(work.monomials, 0, (degree + 1) * sizeof *work.monomials);
  integrate(&g, &plan, knots, pairs->q, work.monomials);

  const Programs *programs = &solids->programs;
  const int kind = 2 * plan.moving + plan.is_point;
  const uint32_t *steps = programs->steps + MOST_STEPS * kind;
  double *next = work.slots + POWERS * LINE_POWERS * POWERS;
  const int64_t length = programs->counts[kind];
  UNROLL_4 for (int64_t i = 0; i < length; i++) next[i] = work.slots[steps[i] & 0xFFFF] - work.slots[steps[i] >> 16];
  const Function kernel = unpack(&pairs->kernel);
  const double factor = evaluate(&kernel, splat(extent))[0];
  const uint16_t *results = programs->results + MOST_MOMENTS * kind;
  const uint16_t *places = programs->places + MOST_MOMENTS * permutation_number(&plan);
  const double *scales = programs->scales + MOST_MOMENTS * kind;
  const int size = moment_count(solids, count, degree);
  UNROLL_4 for (int i = 0; i < size; i++) out[places[i]] = factor * scales[i] * work.slots[results[i]];
}
