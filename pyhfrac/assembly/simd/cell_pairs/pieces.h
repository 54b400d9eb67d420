/* The means over any two triangles, as sums over the pairs of segments of rays.h.
 *
 * Each triangle is represented by slices or by its edges. Slices converge fast if the other triangle is a few
 * thicknesses away. The edges' terms stay small if the other triangle lies within a few thicknesses, that is, has
 * moderate barycentric coordinates. Where neither holds, as for a thin triangle on top of a thick one, the other
 * triangle is cut into pieces, for each of which one of the two does.
 */
enum {
  CUT = 1,          /* A cut runs where a barycentric coordinate is minus this. */
  MOST_SLICES = 32, /* They give all the digits of a double at the distance of a cut. */
  EDGES_WORTH = 4,  /* So many slices take about as long as the three edges. */
  DEEPEST = 12,     /* Three cuts on each side always do, unless a thickness is lost in rounding. */
  MOST_LOSS = 14,   /* in bits; edges that lose more need so many points that slices or a cut are faster */
};

#define CUT_SLACK 0.125 /* A cut would leave a sliver of a piece that reaches so little beyond it. */

/* A part of a triangle, oriented like it. */
typedef struct { Node v[3]; } Piece;

/* The point at a share of the way from a to b. */
INLINE Node between(const Node *a, double share, const Node *b) {
  Node node = {along(a->at, share, minus(b->at, a->at)), {0}, {0}};
  UNROLL for (int k = 0; k < 3; k++) {
    node.own[k] = a->own[k] + share * (b->own[k] - a->own[k]);
    node.other[k] = a->other[k] + share * (b->other[k] - a->other[k]);
  }
  return node;
}

INLINE void cross3(const double *a, const double *b, double *out) {
  UNROLL for (int k = 0; k < 3; k++) out[k] = a[(k + 1) % 3] * b[(k + 2) % 3] - a[(k + 2) % 3] * b[(k + 1) % 3];
}

/* The area of the piece a, b, c over that of its triangle. */
INLINE double area_share(const Node *a, const Node *b, const Node *c) {
  double normal[3];
  cross3(a->own, b->own, normal);
  return dot3(normal, c->own);
}

typedef struct {
  Triangles corners; /* in every lane */
  int shortest, longest;
  double length, thickness;
} Shape;

INLINE void find_shape(const Piece *P, Shape *shape) {
  Triangles *corners = &shape->corners;
  UNROLL for (int k = 0; k < 3; k++) corners->x[k] = splat(P->v[k].at.x), corners->y[k] = splat(P->v[k].at.y);
  measure_edges(corners);
  shape->shortest = shape->longest = 0;
  for (int k = 1; k < 3; k++) {
    if (corners->edge_square[k][0] < corners->edge_square[shape->shortest][0]) shape->shortest = k;
    if (corners->edge_square[k][0] > corners->edge_square[shape->longest][0]) shape->longest = k;
  }
  shape->length = sqrt(corners->edge_square[shape->longest][0]);
  shape->thickness = fabs(cross(minus(P->v[1].at, P->v[0].at), minus(P->v[2].at, P->v[0].at))) / shape->length;
}

/* The n slices from the apex to the base of a piece, whose corners are given in its orientation. */
static void fan_slices(const CellPairs *pairs, const Node *apex, const Node *left, const Node *right, int n,
                       Segment *slices) {
  const Rule rule = tensor_rule(&pairs->tensor_rules, n, 1);
  const double share = area_share(apex, left, right);
  for (int i = 0; i < n; i++)
    slices[i] = (Segment){*apex, between(left, rule.t[i], right), 0, 2 * share * rule.weight[i], {0}, 0};
}

/* A piece has `count` slices. They end on its shortest edge, unless it is `halved` along its least height. */
typedef struct { int count, halved; } Slicing;

INLINE Slicing plan_slices(const CellPairs *pairs, const Shape *shape, double gap, double bits) {
  const int whole = gauss_points(ellipse(shape->corners.edge_square[shape->shortest][0], gap, 0), bits, pairs->q, 1);
  const int halves = 2 * gauss_points(ellipse(shape->thickness * shape->thickness, gap, 0), bits, pairs->q, 1);
  return halves < whole || whole > MAX_GAUSS ? (Slicing){halves, 1} : (Slicing){whole, 0};
}

static int list_slices(const CellPairs *pairs, const Piece *P, const Shape *shape, Slicing slicing, Segment *slices) {
  const int k = slicing.halved ? shape->longest : shape->shortest;
  const Node *top = P->v + k, *left = P->v + (k + 1) % 3, *right = P->v + (k + 2) % 3;
  if (!slicing.halved) {
    fan_slices(pairs, top, left, right, slicing.count, slices);
    return slicing.count;
  }
  const Point base = minus(right->at, left->at);
  const Node foot = between(left, dot(minus(top->at, left->at), base) / dot(base, base), right);
  fan_slices(pairs, left, &foot, top, slicing.count / 2, slices);
  fan_slices(pairs, right, top, &foot, slicing.count / 2, slices + slicing.count / 2);
  return slicing.count;
}

static int list_edges(const Piece *P, double growth, Segment *edges) {
  for (int k = 0; k < 3; k++) {
    edges[k] = (Segment){P->v[k], P->v[(k + 1) % 3], 1, 0, {0}, growth};
    cross3(edges[k].start.own, edges[k].end.own, edges[k].height);
    UNROLL for (int i = 0; i < 3; i++) edges[k].height[i] *= 2;
  }
  return 3;
}

/* How far a piece reaches beyond the other triangle: minus its least coordinate there, which is that of `corner`. */
INLINE double reach_of(const Piece *P, int *corner) {
  double reach = 0;
  *corner = 0;
  for (int i = 0; i < 3; i++)
    for (int k = 0; k < 3; k++)
      if (-P->v[i].other[k] > reach) reach = -P->v[i].other[k], *corner = k;
  return reach;
}

/* The point between a and b at which a coordinate is −CUT. It is found from the nearer end, which keeps its digits. */
INLINE Node crossing(const Node *a, const Node *b, int corner) {
  const double from_a = a->other[corner] + CUT, from_b = b->other[corner] + CUT;
  return fabs(from_a) < fabs(from_b) ? between(a, from_a / (from_a - from_b), b)
                                     : between(b, from_b / (from_b - from_a), a);
}

/* Cuts a piece where a coordinate of the other triangle is −CUT, into three. Returns none if that misses the piece. */
static int cut_piece(const Piece *P, int corner, Piece *parts) {
  int beyond[3];
  for (int k = 0; k < 3; k++) beyond[k] = P->v[k].other[corner] < -CUT;
  if (beyond[0] == beyond[1] && beyond[1] == beyond[2]) return 0;
  const int k = beyond[1] == beyond[2] ? 0 : beyond[0] == beyond[2] ? 1 : 2;
  const Node *alone = P->v + k, *left = P->v + (k + 1) % 3, *right = P->v + (k + 2) % 3;
  const Node first = crossing(alone, left, corner), second = crossing(alone, right, corner);
  parts[0] = (Piece){{*alone, first, second}};
  parts[1] = (Piece){{first, *left, *right}};
  parts[2] = (Piece){{first, *right, second}};
  return 3;
}

/* Adds the integral over two pieces to means[b][a], with a on the first. */
static void add_pieces(const CellPairs *pairs, const Piece *pieces, double bits, int depth, Means means) {
  Shape shapes[2];
  vec gaps[3];
  double shares = 1;
  for (int side = 0; side < 2; side++) {
    find_shape(pieces + side, shapes + side);
    shares *= area_share(pieces[side].v, pieces[side].v + 1, pieces[side].v + 2);
  }
  if (!(shares > 0)) return;
  const double gap = sqrt(smaller(corner_gaps(&shapes[0].corners, &shapes[1].corners, gaps)[0],
                                  corner_gaps(&shapes[1].corners, &shapes[0].corners, gaps)[0]));
  /* The kernel peaks on a part near / length of the pair. */
  const double near = larger(gap, smaller(shapes[0].thickness, shapes[1].thickness)) + DBL_MIN;
  const double length = larger(near, larger(shapes[0].length, shapes[1].length));
  const double peak = rough_log2(near) * pairs->p + rough_log2(near / length), bulk = rough_log2(length) * pairs->p;
  const double relative_bits = bits + rough_log2(shares) + larger(peak, bulk);
  const double spare = (pairs->spare_bits - relative_bits - rough_log2(1 + fabs(pairs->rays[3][0][0]))) / 2;

  Segment segments[2][MOST_SLICES];
  int counts[2];
  for (int side = 0; side < 2; side++) {
    int corner;
    const double reach = reach_of(pieces + !side, &corner), growth = rough_log2(1 + 2 * reach);
    const Slicing slicing = plan_slices(pairs, shapes + side, gap, relative_bits);
    const int stable = reach <= CUT + CUT_SLACK || (pairs->q + 1) * growth <= smaller(spare, MOST_LOSS);
    if (slicing.count <= (stable ? EDGES_WORTH : MOST_SLICES)) {
      counts[side] = list_slices(pairs, pieces + side, shapes + side, slicing, segments[side]);
      continue;
    }
    Piece parts[3], pair[2];
    if (!stable && depth < DEEPEST && cut_piece(pieces + !side, corner, parts)) {
      pair[side] = pieces[side];
      for (int k = 0; k < 3; k++) {
        pair[!side] = parts[k];
        add_pieces(pairs, pair, bits, depth + 1, means);
      }
      return;
    }
    counts[side] = list_edges(pieces + side, pairs->q * growth, segments[side]);
  }
  bits += rough_log2(counts[0] * counts[1]); /* The errors of all pairs of segments have one sign. */
  for (int i = 0; i < counts[0]; i++)
    for (int j = 0; j < counts[1]; j++) add_segments(pairs, segments[0] + i, segments[1] + j, bits, means);
}

/* The cell T as a piece, in the coordinates along and across `unit` from `origin`. U is the other cell. */
static Piece whole_cell(const Cell *T, const Cell *U, Point origin, Point unit) {
  const Point u[3] = {corner_of(U, 0), corner_of(U, 1), corner_of(U, 2)};
  const double inverse = 1 / exact_cross(u[0], u[1], u[0], u[2]);
  Piece P;
  for (int i = 0; i < 3; i++) {
    const Point x = corner_of(T, i);
    P.v[i].at = (Point){dot(unit, minus(x, origin)), exact_cross((Point){0, 0}, unit, origin, x)};
    for (int k = 0; k < 3; k++) {
      P.v[i].own[k] = i == k;
      P.v[i].other[k] = exact_cross(x, u[(k + 1) % 3], x, u[(k + 2) % 3]) * inverse;
    }
  }
  return P;
}

/* means[b][a] += m_ab, with a on T and b on U. The axes follow the thinner cell, so that its thickness keeps all its
 * digits, and the origin lies at the shorter one. */
static void close_means(const CellPairs *pairs, const Cell *T, const Cell *U, Means means) {
  const Cell *cells[2] = {T, U};
  Point sides[2];
  double roundness[2];
  for (int k = 0; k < 2; k++) {
    sides[k] = minus(corner_of(cells[k], 1), corner_of(cells[k], 0));
    roundness[k] = fabs(cross(sides[k], minus(corner_of(cells[k], 2), corner_of(cells[k], 0))));
    roundness[k] /= dot(sides[k], sides[k]);
  }
  const Point origin = corner_of(cells[dot(sides[1], sides[1]) < dot(sides[0], sides[0])], 1);
  const Point axis = sides[roundness[1] < roundness[0]];
  const double length = sqrt(dot(axis, axis));
  const Point unit = {axis.x / length, axis.y / length};
  Piece pieces[2] = {whole_cell(T, U, origin, unit), whole_cell(U, T, origin, unit)};
  /* A shared vertex must be the very same point on both sides. */
  for (int i = 0; i < 3; i++)
    for (int j = 0; j < 3; j++)
      if (coincide(corner_of(T, i), corner_of(U, j))) {
        Node *own = pieces[0].v + i, *other = pieces[1].v + j;
        other->at = own->at;
        memcpy(own->other, other->own, sizeof own->other);
        memcpy(other->other, own->own, sizeof other->other);
      }
  add_pieces(pairs, pieces, T->bits + U->bits, 0, means);
}
