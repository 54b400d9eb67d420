/* What the kernels know of a tetrahedral mesh. assembly/near/faces.py fills these tables, and has their formulas.
 *
 * The kernel on faces is L(|x − y|²), where L(x) = (x^β − 1) / β and β = ½ − s. The constant drops out over a cell's
 * faces, and keeps s = ½ regular. Accuracies are given in bits, relative to x^β.
 */
#ifndef PYHFRAC_FACES_H
#define PYHFRAC_FACES_H

#include "../tables.h"

enum {
  MAX_DEGREE = 47,   /* of a rule */
  MOST_POINTS = 632, /* of a rule, with its padding */
  TIERS = 4,         /* of accuracy, for `relative` in gauss.h */
};

/* The terms of the series that each tier takes with AVX-512. */
#define REGISTER_TERMS(tier) ((tier) < TIERS - 1 ? 6 + 3 * (tier) : 16)

typedef struct {
  double corner[3][3];
  double normal[3];   /* out of its first cell, times the area */
  double half_square; /* (diameter / 2)² */
  double bits;        /* log₂ of how much its cells amplify an error, over the tolerance */
  uint64_t vertices;  /* a bit for each corner, by its number: faces with no bit in common share none */
} Face;

typedef struct {
  const Face *face;
  const int32_t *cells;       /* the two at each face; one past the last cell for none */
  const int32_t *sides;       /* the four of each cell: 2 · face, plus 1 for the face's second cell */
  const int64_t *close_start; /* cell i is close to close[close_start[i] : close_start[i + 1]] */
  const int32_t *close;
  Power logarithm;
  const double *rules;     /* all t, all u, all weights, each padded to eights */
  const int64_t *index;    /* the start and the size of each rule, by dimension and degree */
  const double *registers; /* L, for `relative` in gauss.h */
  double rate_offset;      /* These two are the fit of `degree` in gauss.h, from assembly/budget.py. */
  double rate_slope;
  double most_bits;        /* A pair of faces that needs more would be rounded too much. */
  volatile int cancelled;  /* Another thread sets this when the results are no longer wanted. */
} Faces;

/* For each of F's cells and each cell close to it: Σ N_F · N_G mean(F, G) over that cell's faces G ≥ F, with half of
 * G = F. It is NaN if two of those faces are too close for Gauss's rules, or cancel too much. `slot` has a zero for
 * each face, before and after. Returns −1 when out of memory. */
typedef int FaceRow(const Faces *, int64_t F, int32_t *slot, double *out);

FaceRow face_row_baseline, face_row_avx2, face_row_avx512;

#endif
