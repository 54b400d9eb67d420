/* What the code for any radial kernel K knows. assembly/radial/ fills these tables. For two simplices it computes
 *
 *     m_ab = mean of Bₐ(x) B_b(y) K(|x − y|),
 *
 * where the B are the products of q barycentric coordinates. K is smooth but at r = 0 and at the horizon δ. Accuracies
 * are given in bits: an error of 2^(−bits) is allowed.
 */
#ifndef PYHFRAC_RADIAL_H
#define PYHFRAC_RADIAL_H

#include "../cell_pairs/pairs.h"

enum {
  MOST_CORNERS = 8,     /* of two simplices together */
  MOST_DEGREE = 10,     /* of the moments of a prism */
  MOST_PRODUCTS = 1716, /* of the coordinates of two simplices, of one degree */
  MOST_SIDE_POINTS = 512,
  RADIX_SIZE = 32768, /* of an array that has an axis for each corner of a prism */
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
  const uint16_t *sources;  /* for each product of the next degree, and each corner: where U(γ − eₖ) stands; see reduction.h */
  const uint16_t *sweeps;   /* for each corner: those products that have it, from its highest power */
} Products;

typedef struct Radial {
  int dim, corners, q, monomials;
  const int32_t *factors; /* the corner of factor e of monomial a, at e MEANS_WIDTH + a */
  Pieces kernel;          /* K, and after it ∫₀¹ tⁿ K(t r) dt for n = 0, 1, ... */
  int64_t octaves;
  const double *roughness; /* see roughness.h */
  double sharpness;        /* θ² */
  double horizon;          /* δ² */
  int vanishes;            /* whether K is zero beyond δ */
  int kink_order;          /* the derivative of K that jumps at δ */
  double jump_bits;        /* log₂ of that jump */
  double kink_bits;        /* the same, times the constant of a Gauss rule's error there */
  double prism_bits;       /* more for a prism, since the errors of many add up */
  double most_pairs;       /* of Gauss points; beyond so many, prisms are faster */
  const double *jacobi;    /* nodes and then weights for (1 − t)ᵃ, by a and by their number */
  const Simplex *simplex;
  const double *vertex_bits; /* the most of any simplex at each vertex */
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
} Shelf;

/* The Gauss points in each direction of both simplices. There are none if the pair is reduced to prisms. */
typedef struct {
  int32_t partner;
  uint16_t class;
  uint8_t points[2][3];
} Pairing;

/* Plans the pairs of a simplex with `count` others, whose list is filled up to whole vectors. The first has so many
 * `corners`, and may be a point. Returns the number of pairs that are not zero. `plans` has room for 2 · count. */
typedef int PlanPairs(const Radial *, const Simplex *, int corners, const int32_t *partners, int count, Pairing *plans);

/* means[k][b][a] ← m_ab with the partner of plans[k]. Returns how many of the `count` it has done, at most 8. */
typedef int RadialMeans(const Radial *, const Simplex *, int corners, const Pairing *plans, int count, Shelf *, Means *);

/* out[c] += Σ charges[k][c] K(|x − points[k]|), for one or two columns. */
typedef void AddPointPotentials(const Pieces *, const double *points, const double *charges, int64_t count, int columns,
                                const double *x, double *out);

/* out[c] += Σ densities[U][b][c] · the mean of B_b(y) K(|x − y|) over U, for the `partners` U. */
typedef void AddSimplexPotentials(const Radial *, const int32_t *partners, const double *densities, int count,
                                  int columns, const double *x, Pairing *plans, Shelf *, double *out);

AddPointPotentials add_point_potentials_baseline, add_point_potentials_avx2, add_point_potentials_avx512;
AddSimplexPotentials add_simplex_potentials_baseline, add_simplex_potentials_avx2, add_simplex_potentials_avx512;
PlanPairs plan_pairs_baseline, plan_pairs_avx2, plan_pairs_avx512;
RadialMeans radial_means_baseline, radial_means_avx2, radial_means_avx512;

#endif
