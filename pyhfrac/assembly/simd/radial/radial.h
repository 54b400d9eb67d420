/* What the code for any radial kernel K knows. assembly/radial/ fills these tables. For two simplices it computes
 *
 *     m_ab = mean of Bₐ(x) B_b(y) K(|x − y|),
 *
 * where the B are products of barycentric coordinates. The two sides may differ in their dimension and their degree. K
 * is smooth but at r = 0 and at the horizon δ. Accuracies are given in bits: an error of 2^(−bits) is allowed.
 */
#ifndef PYHFRAC_RADIAL_H
#define PYHFRAC_RADIAL_H

#include "../cell_pairs/pairs.h"

enum {
  MOST_CORNERS = 8,     /* of two simplices together */
  MOST_DEGREE = 10,     /* of the moments of a prism */
  MOST_PRODUCTS = 1716, /* of the coordinates of two simplices, of one degree */
  MOST_FUNCTIONS = 20,  /* on a cell */
  MOST_MONOMIALS = 120, /* of the first side; the second has at most MEANS_WIDTH */
  MOST_MEANS = 256,     /* of one pair */
  RADIX_SIZE = 100000,  /* of an array that has an axis for each corner of a prism */
  SHELF_SLOTS = 1 << 16,
  SHELF_VALUES = 1 << 22,
};

/* Direction k runs from corner k to the later ones, and the directions get ever shorter. */
typedef struct {
  double corner[4][3];
  double frame[3][3]; /* its principal axes */
  double length[3];   /* of each direction */
  double bits;        /* log₂ of how much it amplifies an error, over the tolerance. Those of a pair add up. */
  int32_t vertex[4];
} Simplex;

/* For the products of some number of coordinates, in the order of `product_rank`. */
typedef struct {
  int64_t count;
  const uint8_t *exponents; /* MOST_CORNERS for each */
  const double *scales;     /* 1 / γ! */
  const uint16_t *sources;  /* for each γ of the next degree, and each k: where U(γ − eₖ) of reduction.h stands */
  const uint16_t *sweeps;   /* for each corner: those products that have it, from its highest power */
} Products;

/* The simplices on one side, and their monomials of the degree q. */
typedef struct {
  int corners, q, monomials;
  const int32_t *factors;  /* the corner of factor e of monomial a, at a q + e */
  const double *symmetric; /* rules that have the degree of n points in each direction, as in gauss.h */
  const int64_t *symmetric_places; /* the start and the size of each, by n */
  const Simplex *simplex;
  const double *vertex_bits; /* the most of any simplex at each vertex */
} Side;

typedef struct {
  int dim;
  Side side[2];
  Pieces kernel; /* K, and after it ∫₀¹ tⁿ K(t r) dt for n = 0, 1, ... */
  int64_t octaves;
  const double *roughness; /* see roughness.h */
  double sharpness;        /* θ² */
  double horizon;          /* δ² */
  int vanishes;            /* whether K is zero beyond δ */
  int is_mild;             /* whether the means feel the nearest points of a pair less than others do */
  int kink_order;          /* the derivative of K that jumps at δ */
  double jump_bits;        /* log₂ of that jump */
  double kink_bits;        /* the same, times the constant of a Gauss rule's error there */
  double prism_bits;       /* more for a prism, since the errors of many add up */
  double most_pairs;       /* of Gauss points; beyond so many, prisms are faster */
  const double *jacobi;    /* nodes and then weights for (1 − t)ᵃ, by a and by their number */
  Products products[MOST_CORNERS + 1]; /* by the number of corners */
} Radial;

/* Two faces, by their increasing vertices. Unused places hold −1. */
typedef struct { int32_t vertex[2][4]; } FacePair;

/* What one thread has computed lately, and its room to work in. It starts as zeros. */
typedef struct {
  struct { FacePair key; int64_t end; } slots[SHELF_SLOTS];
  int64_t used;
  double values[SHELF_VALUES];
  double levels[MOST_CORNERS + 1][(MOST_CORNERS + 1) * MOST_PRODUCTS];
  double radix[2][RADIX_SIZE];
  int64_t rule_places[2][MAX_GAUSS][MAX_GAUSS][MAX_GAUSS], rules_used;
  double rules[SHELF_VALUES], points[MAX_GAUSS * MAX_GAUSS * MAX_GAUSS][3];
} Shelf;

/* The `CellRow` of cell_pairs/pairs.h for `count` increasing simplices. Those of cells[k] go to out[offsets[k]:]. */
typedef int RadialRows(const CellPairs *, const Radial *, const int64_t *cells, const int64_t *offsets, int count,
                       int32_t *slot, uint8_t *seen, Shelf *, double *out);

/* Some points, which have three coordinates, and one or two potentials at each. */
typedef struct {
  const double *points;
  double *values;
  int64_t count;
  int columns;
} Targets;

/* Adds Σ charges[k] K(|x − points[k]|). */
typedef void AddPointPotentials(const Pieces *, const double *points, const double *charges, int64_t count,
                                const Targets *);

/* Polynomials on the simplices of the second side. */
typedef struct {
  const double *densities;        /* the coefficients times the measure, by simplex, monomial and column */
  const double *points, *charges; /* If there are any, they stand for a simplex that lies wholly within the horizon. */
  int points_each;
} Polynomials;

/* Adds the potentials of those on some of the simplices. */
typedef void AddSimplexPotentials(const Radial *, const Polynomials *, const int64_t *numbers, int64_t count,
                                  const Targets *, Shelf *);

/* Any simplices of the kind of the first side, and some of those of the second. */
typedef struct {
  const Simplex *firsts;
  const int64_t *seconds;
  int64_t height, width; /* their numbers */
  const double *normals; /* If there are any, the second side has facets, and these are outward and times the area. */
} Block;

/* Without normals, out[second][first][b][a] ← m_ab. With them, out[first][k][a] += Σ n · (y − corner k) m_a0. */
typedef void BlockMeans(const Radial *, const Block *, Shelf *, double *out);

BlockMeans block_means_baseline, block_means_avx2, block_means_avx512;
RadialRows radial_rows_baseline, radial_rows_avx2, radial_rows_avx512;
AddPointPotentials add_point_potentials_baseline, add_point_potentials_avx2, add_point_potentials_avx512;
AddSimplexPotentials add_simplex_potentials_baseline, add_simplex_potentials_avx2, add_simplex_potentials_avx512;

#endif
