/* Where the integral over a section of a prism fails to be smooth in the parameter t of that section.
 *
 * The faces of the section move parallel to themselves, so the squared distance of each one's hull from the origin is a
 * quadratic in t. Its complex roots are poles. Where it equals δ², the horizon starts or stops to cut the face. That
 * is a break, and for an edge that is cut also a branch point of a square root.
 */
enum { MOST_FACES = 9 };

typedef struct {
  int dim;
  double speed, centre, least; /* The squared distance is speed · (t − centre)² + least. */
  double foot[2][2];           /* each coordinate of the origin's foot in the face: at t = 0, and its slope */
  double room[2][2];           /* the same for the upper bound of each */
  int is_triangle;
  double square; /* of an edge's length */
} Face;

typedef struct {
  Face faces[MOST_FACES];
  int count;
} Section;

INLINE double at_time(const double *linear, double t) { return linear[0] + t * linear[1]; }
INLINE double hull_distance(const Face *F, double t) { return F->speed * (t - F->centre) * (t - F->centre) + F->least; }

static int has_foot(const Face *F, double t) {
  double taken = 0;
  for (int k = 0; k < F->dim; k++) {
    const double foot = at_time(F->foot[k], t);
    if (foot < 0 || foot + taken > at_time(F->room[k], t)) return 0;
    taken = F->is_triangle ? foot : 0;
  }
  return 1;
}

/* Adds the face at `start` + t · `velocity`, with `dim` edges from there. Each edge spans the room of its side. */
static void add_face(Section *S, Vector start, Vector velocity, int dim, const Vector *edges, const int *sides,
                     double rooms[2][2]) {
  Face *F = S->faces + S->count;
  Vector w[2] = {start, velocity};
  const Vector normal = dim == 2 ? outer(edges[0], edges[1]) : dim ? edges[0] : (Vector){1, 0, 0};
  const double square = inner(normal, normal);
  if (!(square > 0)) return;
  for (int k = 0; dim && k < 2; k++) {
    if (dim == 1) {
      F->foot[0][k] = -inner(w[k], normal) / square;
      w[k] = outer(w[k], normal);
    } else {
      F->foot[0][k] = -inner(outer(w[k], edges[1]), normal) / square;
      F->foot[1][k] = -inner(outer(edges[0], w[k]), normal) / square;
      w[k] = (Vector){inner(w[k], normal), 0, 0};
    }
  }
  for (int k = 0; k < dim; k++) memcpy(F->room[k], rooms[sides[k]], sizeof *rooms);
  /* A face that only slides along itself gets a speed that is too small to matter. */
  const double speed = inner(w[1], w[1]) + 0x1p-120 * inner(w[0], w[0]) + DBL_MIN;
  F->centre = -inner(w[0], w[1]) / speed;
  const Vector nearest = plus(w[0], F->centre, w[1]);
  F->dim = dim, F->is_triangle = dim == 2 && sides[0] == sides[1], F->square = square;
  F->speed = speed / square, F->least = inner(nearest, nearest) / square;
  S->count++;
}

/* The sections at z + t · edge[level], within the room that each side has left. */
static void find_faces(const Prism *P, int level, Vector z, const double *room, Section *S) {
  const int moving = P->side[level];
  double rooms[2][2] = {{room[0], 0}, {room[1], 0}};
  Vector corners[2][3] = {{{0, 0, 0}}, {{0, 0, 0}}};
  int counts[2] = {1, 1};
  rooms[moving][1] = -1;
  for (int k = level + 1; k < P->count; k++) corners[P->side[k]][counts[P->side[k]]++] = P->edge[k];
  S->count = 0;
  for (int a = 0; a < counts[0]; a++)
    for (int b = 0; b < counts[1]; b++) {
      const int own[2] = {a, b};
      const Vector start = plus(plus(z, room[0], corners[0][a]), room[1], corners[1][b]);
      const Vector velocity = plus(P->edge[level], -1, corners[moving][own[moving]]);
      add_face(S, start, velocity, 0, NULL, NULL, rooms);
      for (int side = 0; side < 2; side++)
        for (int k = own[side] + 1; k < counts[side]; k++) {
          const Vector edge = plus(corners[side][k], -1, corners[side][own[side]]);
          add_face(S, start, velocity, 1, &edge, &side, rooms);
        }
    }
  if (level + 3 == P->count) add_face(S, z, P->edge[level], 2, P->edge + 1, P->side + 1, rooms);
}

/* Whether the pole of a face concerns a panel. If the foot only passes through, the poles of its own faces do. */
static int has_pole(const Face *F, double start, double end) {
  return has_foot(F, start) || has_foot(F, end) || has_foot(F, fmin(fmax(F->centre, start), end));
}

/* The hull touches the horizon at `centre` ± this, if it is positive. */
INLINE double touching(const Face *F, double horizon) {
  return horizon > F->least ? sqrt((horizon - F->least) / F->speed) : 0;
}

/* The increasing breaks from 0 to `end`, both included. Returns their number. */
static int find_breaks(const Section *S, double horizon, double end, double *breaks) {
  int count = 1;
  breaks[0] = 0;
  for (const Face *F = S->faces; F < S->faces + S->count && !isinf(horizon); F++)
    for (int sign = -1; sign <= 1; sign += 2) {
      const double t = F->centre + sign * touching(F, horizon);
      if (!(horizon > F->least && t > 0 && t < end && has_foot(F, t))) continue;
      int k = count++;
      for (; breaks[k - 1] > t; k--) breaks[k] = breaks[k - 1];
      breaks[k] = t;
    }
  breaks[count] = end;
  return count + 1;
}

/* What holds between two breaks. */
typedef struct {
  double span;
  double branches[2 * MOST_FACES];
  int count, reaches; /* whether any of the section lies within the horizon */
} Between;

static void find_branches(const Section *S, double horizon, double start, double end, Between *between) {
  const double t = (start + end) / 2;
  between->span = end - start, between->count = 0, between->reaches = isinf(horizon);
  for (const Face *F = S->faces; F < S->faces + S->count && !isinf(horizon); F++) {
    const double depth = horizon - hull_distance(F, t);
    if (depth <= 0) continue;
    between->reaches |= has_foot(F, t);
    int is_cut = F->dim == 2 && between->count;
    if (F->dim == 1) {
      const double chord = sqrt(depth / F->square), half = at_time(F->room[0], t) / 2;
      const double foot = at_time(F->foot[0], t) - half;
      is_cut = fabs(foot - chord) < half || fabs(foot + chord) < half;
    }
    for (int sign = -1; is_cut && sign <= 1; sign += 2)
      between->branches[between->count++] = F->centre + sign * touching(F, horizon);
  }
}
