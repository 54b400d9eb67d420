/* What the kernels for pairs of tetrahedra need beyond cell_pairs/pairs.h. assembly/near/solids/ fills these tables.
 *
 * The corners of two simplices P and Q are their *knots*, those of P first. With the barycentric coordinates λ of x in
 * P and of y in Q, their *moments* of degree n are
 *
 *     U(α) = ∬ λ^α / α! · |x − y|^p dλ,    |α| = n,    p = −1 − 2s,
 *
 * in the order of `recurrences.exponents`. Accuracies are given in bits.
 */
#ifndef PYHFRAC_SOLIDS_H
#define PYHFRAC_SOLIDS_H

#include "../cell_pairs/pairs.h"

enum {
  MOST_MOMENTS = 462,  /* of one degree, for q = 2 */
  POWERS = 8,          /* of each outer variable of a prism, for q = 2 */
  LINE_POWERS = 10,    /* of its inner variable */
  MOST_STEPS = 1700,   /* of a program that takes those monomials to moments */
  LINE_TERMS = 21,     /* of each series of lines.h */
  PANEL_POINTS = 32,   /* of the largest rule on a panel */
  PANEL_GRADES = 24,   /* half octaves by which a singularity may approach the end of a panel */
  PANEL_ELLIPSES = 64, /* half octaves of the excess of an ellipse's major axis over a panel */
  PANEL_BITS = 53,
  MEMO_PLACES = 1 << 16,
  MEMO_VALUES = 1 << 22,
};

/* A tetrahedron, beyond its `Cell`. */
typedef struct {
  double spans[3];   /* (length / 2)² in each direction of its rules */
  int32_t vertex[4]; /* increasing */
  int8_t corner[4];  /* of each of those */
  int32_t is_paired; /* whether its rules join two opposite edges, or else a corner and a face */
} Solid;

/* The fields of the tuples of the same names in assembly/near/solids/, which have their layouts. */
typedef struct {
  const uint16_t *sources, *exponents;
  const uint32_t *sweeps;
  const int64_t *starts, *sweep_starts;
} Recurrences;

typedef struct {
  const uint32_t *steps;
  const uint16_t *results, *places;
  const double *scales;
  const int64_t *counts;
} Programs;

typedef struct {
  const double *nodes;
  const uint8_t *plain, *graded;
} Panels;

typedef struct {
  Power first, second, kernel;
  const double *series;
  double whole;
} Lines;

typedef struct Solids {
  const Solid *solid;
  const double *vertex_bits; /* relative; those of two simplices add up */
  double s;
  double softening;          /* Its square is added to all squared distances. */
  double rate_offset;        /* These two are the fit of `degree` in gauss.h, from assembly/budget.py. */
  double rate_slope;
  Recurrences recurrences;
  Programs programs;
  Panels panels;
  Lines lines;
} Solids;

typedef struct {
  int32_t vertex[8]; /* of a pair of simplices, each plus 1 */
  int64_t end;       /* of its moments, among all that have been written */
} Place;

/* The moments that one thread has computed last. It starts as zeros. */
typedef struct Memo {
  Place places[MEMO_PLACES];
  int64_t written;
  double values[MEMO_VALUES + MOST_MOMENTS]; /* a ring */
} Memo;

/* means[k][b][a] ← m_ab, with a on T and b on partner k. The list is filled up to a whole vector. */
typedef void SolidMeans(const CellPairs *, int64_t T, const int32_t *partners, int count, Memo *, Means *means);

SolidMeans solid_means_baseline, solid_means_avx2, solid_means_avx512;

#endif
