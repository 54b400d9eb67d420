/* Between facets and a grid of B-splines. Lengths are in units of its spacing, and in 2D the first of three axes is
 * left out. A point with the coordinate i + t, for 0 ≤ t < 1, meets the splines i, ..., i + ORDER − 1 on that axis. */
#include "lanes.h"

enum { ORDER = 8, HALVES = ORDER / 4 };

typedef struct {
  int dim;
  int64_t strides[3];
  const double *polynomials; /* of those splines in t: a row for each power, from the highest */
  const double *points;
  const int32_t *vertices;   /* `dim` for each facet */
  const double *rules;       /* rows (t, u, weight) */
  const int32_t *rule_start; /* the first row of each rule */
  const int32_t *rule_of;    /* each facet */
} Grid;

/* The values of the splines at a point of a facet, by axis. Returns the place of the first one in the grid. */
INLINE int64_t splines_at(const int dim, const Grid *grid, const int32_t *vertices, const double *rule,
                          lanes values[3][HALVES]) {
  int64_t place = 0;
  EACH(k, dim) {
    const int axis = 3 - dim + k;
    const double origin = grid->points[3 * (int64_t)vertices[0] + axis];
    double x = origin;
    EACH(side, dim - 1) x += rule[side] * (grid->points[3 * (int64_t)vertices[side + 1] + axis] - origin);
    const int64_t i = x;
    const double t = x - i;
    place += i * grid->strides[axis];
    EACH(half, HALVES) {
      lanes sum = AT(grid->polynomials + 4 * half);
      EACH(power, ORDER - 1) sum = sum * t + AT(grid->polynomials + ORDER * (power + 1) + 4 * half);
      values[axis][half] = sum;
    }
  }
  return place;
}

/* With `spreading`, nodes += Σ values[F] · (the mean of each spline over F). Otherwise values[F] = the mean over F of
 * the sum of the splines, times `nodes`. */
INLINE void exchange_in(const int dim, const int spreading, const Grid *grid, const int32_t *facets, int64_t count,
                        double *values, double *nodes) {
  const int64_t planes = grid->strides[0], lines = grid->strides[1];
  for (const int32_t *F = facets; F < facets + count; F++) {
    const int32_t *start = grid->rule_start + grid->rule_of[*F];
    lanes total = {0};
    for (const double *rule = grid->rules + 3 * start[0]; rule < grid->rules + 3 * start[1]; rule += 3) {
      lanes B[3][HALVES];
      double *plane = nodes + splines_at(dim, grid, grid->vertices + dim * (int64_t)*F, rule, B);
      const double *across = (const double *)B[0], *along = (const double *)B[1];
      for (int i = 0; i < (dim == 3 ? ORDER : 1); i++, plane += planes) {
        const double weight = (dim == 3 ? across[i] : 1) * rule[2];
        EACH(half, HALVES) {
          lanes sum = {0};
          if (spreading) {
            const lanes charge = weight * values[*F] * B[2][half];
            EACH(j, ORDER) AT(plane + j * lines + 4 * half) += along[j] * charge;
          } else {
            EACH(j, ORDER) sum += along[j] * AT(plane + j * lines + 4 * half);
            total += weight * B[2][half] * sum;
          }
        }
      }
    }
    if (!spreading) values[*F] = TOTAL(total);
  }
}

INLINE void exchange(const Grid *grid, int spreading, const int32_t *facets, int64_t count, double *values,
                     double *nodes) {
#define CASE(d, way) if (grid->dim == d && spreading == way) exchange_in(d, way, grid, facets, count, values, nodes)
  CASE(2, 0); CASE(2, 1); CASE(3, 0); CASE(3, 1);
}
BOTH_WAYS(exchange, (const Grid *grid, int spreading, const int32_t *facets, int64_t count, double *values,
                     double *nodes), (grid, spreading, facets, count, values, nodes))
