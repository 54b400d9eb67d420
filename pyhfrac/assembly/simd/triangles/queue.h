/* Pairs of simplices that do not touch, collected so that each lane has one to choose rules for, and then to sum. */
enum {
  KINDS = 5,         /* point and segment or triangle, two segments, segment and triangle, two triangles */
  ROOM = 256,        /* of a queue */
  TOGETHER = 17,     /* the highest degree that lanes share */
  SHARED_NODES = 64, /* of such a rule, at most */
  LONE_COST = 150,   /* of a pair on its own, beyond its points, in points */
  POINTS_WORTH = 40000, /* So many take about as long as the pairs of cells that a failure leaves to solids/. */
};

typedef struct {
  double corner[ROOM][2][3][3]; /* of P and of Q */
  double bits[ROOM], weight[ROOM];
  double *target[ROOM];
  int count;
} Queue;

/* What `choose_degrees` found for a queue. */
typedef struct {
  double x0[ROOM], L[ROOM], points[ROOM];
  int n[ROOM], m[ROOM];
} Plan;

INLINE Simplex queued(const Queue *queue, int i, int which, int dim) {
  const double(*v)[3] = queue->corner[i][which];
  return (Simplex){dim, {{v[0][0], v[0][1], v[0][2]}, {v[1][0], v[1][1], v[1][2]}, {v[2][0], v[2][1], v[2][2]}}};
}

INLINE vec gather(const double *values, int stride, const int *pairs) {
  vec lanes;
  UNROLL for (int i = 0; i < LANES; i++) lanes[i] = values[stride * pairs[i]];
  return lanes;
}

INLINE void gather_simplices(const Queue *queue, const int *pairs, int which, const int dim, Points *p) {
  UNROLL for (int k = 0; k < 3; k++) {
    const double *v = queue->corner[0][which][k <= dim ? k : 0];
    p[k] = (Points){gather(v, 18, pairs), gather(v + 1, 18, pairs), gather(v + 2, 18, pairs)};
  }
}

/* Σ w L(length + |p|² + 2p · y) over some nodes p, from the i-th, with a pair in each lane. */
INLINE vec own_points(const Relative *f, vec length, Points y, const Points *twice, const vec *squares,
                      const double *weight, const int tier, int i, const int count) {
  vec x[CHAINS];
  EACH x[h] = length + squares[i + h] + twice[i + h].x * y.x + twice[i + h].y * y.y + twice[i + h].z * y.z;
  return weighted_sum(f, x, weight + i, count, tier);
}

/* As `gauss_sum`, with a pair in each lane. The inner loop runs over the nodes of q. */
INLINE vec shared_sum(const Integrand *g, const Points *p, const Rule *outer, const Points *q, const Rule *inner,
                      vec scale, const int tier) {
  const Relative f = relative_tables(g, tier);
  const Points a = vminus(q[1], q[0]), b = vminus(q[2], q[0]), c = vminus(p[0], p[1]), d = vminus(p[0], p[2]);
  const Points start = valong(vtimes(splat(-1.0 / 3), a), splat(-1.0 / 3), b), z = vminus(vminus(q[0], p[0]), start);
  Points twice[SHARED_NODES];
  vec squares[SHARED_NODES], total = splat(0);
  for (int i = 0; i < inner->size; i++) {
    const Points node = valong(valong(start, splat(inner->t[i]), a), splat(inner->u[i]), b);
    twice[i] = vtimes(2 * scale, node), squares[i] = scale * vdot(node, node);
  }
  for (int j = 0; j < outer->size; j++) {
    const Points y = valong(valong(z, splat(outer->t[j]), c), splat(outer->u[j]), d);
    const vec length = scale * vdot(y, y);
    total += outer->weight[j] * IN_CHAINS(inner->size, own_points, &f, length, y, twice, squares, inner->weight, tier);
  }
  return total;
}

__attribute__((noinline)) static vec shared_means(const Integrand *g, const Points *p, const Rule *outer,
                                                  const Points *q, const Rule *inner, vec x0, double bits) {
  return BY_TIER(bits, shared_sum, g, p, outer, q, inner, 1 / x0);
}

INLINE void make_plan(const Integrand *g, const Queue *queue, const int dim, const int other, Plan *plan) {
  for (int first = 0; first < queue->count; first += LANES) {
    int pairs[LANES];
    Points p[3], q[3];
    UNROLL for (int i = 0; i < LANES; i++) pairs[i] = first + i < queue->count ? first + i : first;
    gather_simplices(queue, pairs, 0, dim, p), gather_simplices(queue, pairs, 1, other, q);
    const Degrees degrees = choose_degrees(g->faces, p, dim, q, other, gather(queue->bits, 1, pairs));
    store(plan->x0 + first, degrees.x0), store(plan->L + first, evaluate(&g->L, degrees.x0 + g->L.floor));
    UNROLL for (int i = 0; i < LANES; i++) plan->n[first + i] = degrees.n[i], plan->m[first + i] = degrees.m[i];
  }
  for (int i = 0; i < queue->count; i++)
    plan->points[i] = points_of(g, dim, plan->n[i]) * points_of(g, other, plan->m[i]);
}

/* Sorts the pairs by falling degrees, so that neighbours need like rules. */
static void sort_pairs(const Plan *plan, int count, int *order) {
  enum { TOP = TOGETHER + 1, KEYS = TOP * TOP + 1 };
  int key[ROOM], start[KEYS + 1] = {0};
  for (int i = 0; i < count; i++) {
    const int n = plan->n[i], m = plan->m[i];
    key[i] = n > TOGETHER || m > TOGETHER ? 0 : KEYS - 1 - (m * TOP + n);
    start[key[i] + 1]++;
  }
  for (int k = 1; k < KEYS; k++) start[k] += start[k - 1];
  for (int i = 0; i < count; i++) order[start[key[i]]++] = i;
}

/* Adds a pair's mean to its target, given the mean of L(x / x₀). */
INLINE void add_gauss(const Integrand *g, const Queue *queue, const Plan *plan, int i, double scaled) {
  *queue->target[i] += queue->weight[i] * (plan->L[i] + (1 + g->beta * plan->L[i]) * scaled);
}

/* Sums up to LANES pairs with common rules, and returns how many; or none, if that would take longer. */
INLINE int add_together(Integrand *g, const Queue *queue, const Plan *plan, const int *order, int left, const int dim,
                        const int other) {
  const int count = left < LANES ? left : LANES;
  int pairs[LANES], n = 0, m = 0;
  double bits = 0, alone = 0;
  UNROLL for (int i = 0; i < LANES; i++) {
    const int k = pairs[i] = order[i < count ? i : 0];
    n = plan->n[k] > n ? plan->n[k] : n, m = plan->m[k] > m ? plan->m[k] : m;
    bits = queue->bits[k] > bits ? queue->bits[k] : bits, alone += i < count ? plan->points[k] + LONE_COST : 0;
  }
  if (n > TOGETHER || m > TOGETHER) return 0;
  const Rule outer = rule_of(g, dim, n), inner = rule_of(g, other, m);
  if (LANES * outer.size * inner.size > alone) return 0;
  Points p[3], q[3];
  gather_simplices(queue, pairs, 0, dim, p), gather_simplices(queue, pairs, 1, other, q);
  const vec means = shared_means(g, p, &outer, q, &inner, gather(plan->x0, 1, pairs), bits);
  for (int i = 0; i < count; i++) add_gauss(g, queue, plan, pairs[i], means[i]);
  return count;
}

/* Sums one pair by itself: if its Gauss rules are cheap enough. */
static void add_alone(Integrand *g, const Queue *queue, const Plan *plan, int i, int dim, int other) {
  const Simplex P = queued(queue, i, 0, dim), Q = queued(queue, i, 1, other);
  if (plan->points[i] <= POINTS_WORTH)
    add_gauss(g, queue, plan, i, relative_mean(g, &P, plan->n[i], &Q, plan->m[i], plan->x0[i], queue->bits[i]));
  else
    *queue->target[i] = NAN;
}

INLINE void flush(Integrand *g, Queue *queue, const int dim, const int other) {
  Plan plan;
  int order[ROOM];
  make_plan(g, queue, dim, other, &plan);
  sort_pairs(&plan, queue->count, order);
  for (int k = 0; k < queue->count && !g->faces->cancelled;) {
    const int done = add_together(g, queue, &plan, order + k, queue->count - k, dim, other);
    if (!done) add_alone(g, queue, &plan, order[k++], dim, other);
    k += done;
  }
  queue->count = 0;
}

static void flush_kind(Integrand *g, Queue *queues, int kind) {
  if (kind == 0) flush(g, queues + kind, 0, 1);
  if (kind == 1) flush(g, queues + kind, 0, 2);
  if (kind == 2) flush(g, queues + kind, 1, 1);
  if (kind == 3) flush(g, queues + kind, 1, 2);
  if (kind == 4) flush(g, queues + kind, 2, 2);
}

/* *target += weight · mean(P, Q), by the time that the queues are flushed. P has no more dimensions than Q. */
INLINE void push(Integrand *g, Queue *queues, const Simplex *P, const Simplex *Q, double weight, double bits,
                 double *target) {
  const int kind = P->dim + Q->dim - !P->dim, i = queues[kind].count++;
  Queue *queue = queues + kind;
  UNROLL for (int k = 0; k < 6; k++) {
    const Point v = (k < 3 ? P : Q)->v[k % 3];
    double *out = queue->corner[i][k / 3][k % 3];
    out[0] = v.x, out[1] = v.y, out[2] = v.z;
  }
  queue->weight[i] = weight, queue->bits[i] = bits, queue->target[i] = target;
  if (queue->count == ROOM) flush_kind(g, queues, kind);
}
