/* What the kernels for pairs of cells know of a mesh. assembly/near/cell_pairs.py fills these tables, and has their
 * formulas. For two cells T and T′ the kernels compute the means
 *
 *     m_ab = mean of Bₐ(x) B_b(y) |x − y|^p over T × T′,
 *
 * where the B are the products of q barycentric coordinates. Where that diverges, it is continued analytically in p.
 * Accuracies are given in bits: an error of 2^(−bits) is allowed.
 */
#ifndef PYHFRAC_CELL_PAIRS_H
#define PYHFRAC_CELL_PAIRS_H

#include "../tables.h"

enum {
  MAX_Q = 4,
  MEANS_WIDTH = 16,       /* the monomials of that degree on a triangle, padded to whole vectors */
  MAX_RULE_DEGREE = 23,   /* on a whole cell */
  MOST_RULE_POINTS = 400, /* of such a rule */
  RULE_PADDING = 16,      /* points */
  SINGLE_OCTAVES = 8,     /* the range of squared distances that a Gauss sum in floats may have */
  SINGLE_TERMS = 8,       /* of its polynomial for the kernel within an octave */
};

typedef struct {
  double corner[4][3]; /* in the order that the rules expect; those that the dimension lacks are unused */
  double bits;         /* log₂ of how much it amplifies an error, over the tolerance. Those of a pair add up. */
} Cell;

/* Gauss rules on cells. Each has its barycentric coordinates from the second on, one after the other and padded, and
 * then for each point the weight times each B. */
typedef struct {
  const double *values;
  const float *singles;  /* the same, rounded */
  const int64_t *places; /* the start and the size of each rule */
} CellRules;

typedef double Means[MEANS_WIDTH][MEANS_WIDTH];

/* The constants of the formula along rays, by the powers k and l; see rays.h. */
typedef double RayConstants[MAX_Q + 1][MAX_Q + 1];

typedef struct {
  int dim, q, monomials;
  double p;
  Power kernel;              /* x ↦ x^(p/2). In 1D it may be a logarithm, which stands for that power. */
  const int32_t *factors;    /* the corner of factor e of monomial a, at e MEANS_WIDTH + a */
  const RayConstants *rays;  /* at 2 (F is on a boundary) + (G is), and then the further constants of a logarithm */
  double spare_bits;         /* how much finer than the tolerance a double is */
  double segment_bits;       /* more for a panel of segments.h, since the errors of many add up */
  TensorRules tensor_rules;
  CellRules rules;
  const float *single_kernel; /* the kernel at each power of two, and then its polynomial from 1 to 2, around 1.5 */
  const struct Solids *solids; /* the further tables of 3D */

  const Cell *cell;
  int functions, components;
  const int32_t *unknowns; /* of each cell's functions; one past the last unknown for none */
  const double *weights;   /* W, by cell, function, component and monomial */
  const uint16_t *used;    /* a bit for each monomial that has a weight, by cell and function */
  const int64_t *star_start;
  const int32_t *star;        /* Unknown i has the cells star[star_start[i] : star_start[i + 1]]. */
  const int64_t *close_start; /* Its wanted entries are in the columns close[close_start[i] : close_start[i + 1]]. */
  const int32_t *close;
  volatile int cancelled; /* Another thread sets this when the results are no longer wanted. */
} CellPairs;

/* For each unknown i of the cell T and each of its wanted columns j: Σ W_Ti m(T, T′) W_T′j over T′ ≥ T, with half of
 * T′ = T. `slot` has a zero for each unknown and `seen` for each cell, before and after. In 3D, each thread has a
 * `memo` of its own. Returns −1 when out of memory. */
struct Memo;
typedef int CellRow(const CellPairs *, int64_t T, int32_t *slot, uint8_t *seen, struct Memo *memo, double *out);

CellRow cell_row_baseline, cell_row_avx2, cell_row_avx512;

#endif
