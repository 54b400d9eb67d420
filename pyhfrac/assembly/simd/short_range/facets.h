/* The means of a kernel of short range over pairs of facets. assembly/ewald/short_range.py fills these tables.
 * All points have three coordinates, of which the first is zero in 2D. */
#ifndef PYHFRAC_FACETS_H
#define PYHFRAC_FACETS_H

#include "../tables.h"

enum {
  PIECE_BITS = 5,    /* of the mantissa of r², that pick a cubic piece of the kernel */
  HIGHEST_RULE = 15, /* by degree. A pair that needs more is halved. */
  MOST_POINTS = 48,  /* of a rule */
  MOST_RULES = 24,
};

/* The fitted constants of the error estimate in orders.h. */
typedef struct { float gap_share, centre_share, most_excess, offset, slope, width, dropped_bits; } ErrorModel;

typedef struct {
  int dim;
  const double *points;
  const int32_t *vertices; /* `dim` for each facet */
  const double *bits;      /* of each facet. A pair's mean may err by 2 to the minus sum of its two. */
  double least_bits, most_bits; /* Only the pairs whose sum lies above the one and up to the other are computed. */

  /* The kernel for simplices whose dimensions sum to n has `piece_count` pieces from n · piece_count on. */
  const void *pieces; /* the coefficients of 1, r², r⁴ and r⁶ */
  int64_t piece_count;
  int64_t first_piece; /* its leading bits */
  double floor;        /* added to r², to keep 0 inside the table */

  const void *rules;         /* rows (t, u, weight) */
  const int32_t *rule_start; /* the first row of each rule */
  const int32_t *rule_of;    /* by the dimension of a simplex, and the degree */
  ErrorModel model;
} Facets;

enum { DONE, NO_MEMORY, GAVE_UP };

/* means[e] += the mean over the facets rows[k] and cols[e], for start[k] ≤ e < start[k + 1]. That of a facet with
 * itself is halved. It gives up on facets that lie so close along each other that they would have to be cut too often. */
typedef int FacetMeans(const Facets *, const int32_t *rows, int64_t count, const int32_t *start, const int32_t *cols,
                       double *means);

FacetMeans facet_means_baseline, facet_means_avx2, facet_means_single;

#endif
