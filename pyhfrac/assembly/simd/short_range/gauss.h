/* The mean of the tabulated kernel over pairs of simplices P and Q, by a Gauss rule on each. Each lane has a pair. */

/* x − y = origin + Σ tₖ sides[0][k] − Σ uₖ sides[1][k], where the sides that a simplex lacks are zero. The weighted mean
 * may err by 2^(−bits). */
typedef struct {
  real origin[3], sides[2][2][3], bits;
  double *target;
  double weight; /* of the mean, in the sum at `target` */
  int32_t dims[2];
} Pair;

enum { GEOMETRY = 16 }; /* the reals at the start of a Pair */

typedef union {
  struct { vec origin[3], sides[2][2][3], bits; };
  vec fields[GEOMETRY];
} Pairs;

typedef union { uvec all; word each[LANES]; } Places;

#define AXES(a) UNROLL for (int a = 3 - dim; a < 3; a++)
#define SIDES(k) UNROLL for (int k = 0; k < dim - 1; k++)
#define EACH_LANE(i) UNROLL for (int i = 0; i < LANES; i++)

/* Lane i gets pairs[which[i]]. */
INLINE void transpose(const Pair *pairs, const word *which, Pairs *lanes) {
  word place[LANES];
  EACH_LANE(i) place[i] = which[i] * (sizeof(Pair) / sizeof(real));
  UNROLL for (int k = 0; k < GEOMETRY; k += 4) load_fours((const real *)pairs + k, place, lanes->fields + k);
}

/* The number of the piece at x = r², before the `table_shift`. */
INLINE uvec leading_bits(vec x) { return (uvec)x >> (DIGITS - 1 - PIECE_BITS); }

/* The kernel at x. The coefficients for lane i start at pieces + place[i]. */
INLINE vec kernel(const real *pieces, const word *place, vec x) {
  vec c[4];
  load_fours(pieces, place, c);
  return c[0] + x * (c[1] + x * (c[2] + x * c[3]));
}

INLINE word table_shift(const Facets *facets, const Pair *pair) {
  return (pair->dims[0] + pair->dims[1]) * facets->piece_count - facets->first_piece;
}

/* The means of LANES `pairs`, which have the same dimensions and the same two rules. */
INLINE vec gauss_means(const int dim, const Facets *facets, const Pair *pairs, const word *which, int rule_p,
                       int rule_q) {
  const real *p = (const real *)facets->rules + 3 * facets->rule_start[rule_p];
  const real *q = (const real *)facets->rules + 3 * facets->rule_start[rule_q];
  const int m = facets->rule_start[rule_p + 1] - facets->rule_start[rule_p];
  const int n = facets->rule_start[rule_q + 1] - facets->rule_start[rule_q];
  const word shift = table_shift(facets, pairs + which[0]);
  const vec floor = splat(facets->floor);
  Pairs lanes;
  vec y[MOST_POINTS][3], squares[m * n], total = splat(0);
  Places places[m * n];
  transpose(pairs, which, &lanes);
  for (int j = 0; j < n; j++)
    AXES(a) {
      y[j][a] = -lanes.origin[a];
      SIDES(k) y[j][a] += q[3 * j + k] * lanes.sides[1][k][a];
    }
  /* All distances come first. In one loop, the chain from a distance through the table would stall the CPU. */
  for (int i = 0; i < m; i++) {
    vec x[3];
    AXES(a) {
      x[a] = splat(0);
      SIDES(k) x[a] += p[3 * i + k] * lanes.sides[0][k][a];
    }
    for (int j = 0; j < n; j++) {
      vec square = floor;
      AXES(a) square += (x[a] - y[j][a]) * (x[a] - y[j][a]);
      squares[i * n + j] = square;
      places[i * n + j].all = 4 * (leading_bits(square) + shift);
    }
  }
  for (int i = 0; i < m; i++) {
    vec sum = splat(0);
    for (int j = 0; j < n; j++)
      sum += q[3 * j + 2] * kernel(facets->pieces, places[i * n + j].each, squares[i * n + j]);
    total += p[3 * i + 2] * sum;
  }
  return total;
}
