/* What the kernels know of a mesh. The far field treats a bubble as it does a hat, and both are called hats here.
 * The modules in assembly/far and assembly/near fill these tables, and state their formulas. */
#ifndef PYHFRAC_HATS_H
#define PYHFRAC_HATS_H

#include "tables.h"

enum {
  TILE = 64,      /* rows handled together: one bit each in a mask */
  MAX_ORDER = 16, /* of the moment expansion */
  MAX_TERMS = 12, /* of the series along an edge */
  TAYLOR_WIDTH = 24, /* of a row of `taylor`, whose last number is the kernel's size for the error estimate */
};

/* The fields of a hat's record. Its moments E[u^α] / α! follow by degree, from degree 2. */
enum {
  VERTEX_X, VERTEX_Y, VERTEX_Z,
  /* The centroid is kept apart from the vertex, since their sum would round on a tiny hat. */
  CENTRE_X, CENTRE_Y, CENTRE_Z,
  MASS,
  AMPLITUDE,                    /* mass / √diagonal */
  VARIANCE, SKEW,               /* of a Gaussian that dominates the moments */
  RADIUS,                       /* of the support, around the centroid */
  MOMENTS,
  TAILS = MOMENTS, /* in 3D these come first: τₖ for k = 2, ..., MAX_ORDER / 2 + 2; see expansion_3d.h */
  MOMENTS_3D = TAILS + MAX_ORDER / 2 + 1,
};

typedef struct {
  int dim;
  double s;

  /* Separated hats */
  int order;
  int64_t width; /* of a record */
  const double *records;
  double decay;      /* ν = d + 2s */
  Power kernel;      /* x^(−ν/2) */
  double far_factor; /* −C */
  double separation; /* the largest ratio of two radii to their distance */
  const double *odd_error, *even_error;
  Pieces taylor;  /* If it has rows, this kernel takes the place of the power; see expansion_radial.h. */
  double horizon; /* of that kernel */

  /* The table of close hats: row i has the columns close[close_start[i] : close_start[i + 1]], increasing */
  const int64_t *close_start;
  const int32_t *close;
  const double *close_values;

  /* Close hats of degree 1 in 2D that are not in the table */
  double near_factor;
  const double *points;
  const int64_t *edges;      /* two ends, and the vertices opposite; −1 for none */
  const int64_t *star_start; /* hat i owns star[star_start[i] : star_start[i + 1]] */
  const int64_t *star;       /* 4 · edge + the hat's place among that edge's vertices */
  const double *edge_bits;   /* log₂ of how much an edge's error is amplified, over the tolerance */
  int even_power;            /* m: the kernel on edges is g(x) = x^m L(x), x = |x − y|² */
  Power logarithm;           /* L(x) = ((x / ℓ²)^ε − 1) / ε */
  const double *series;      /* of the mean along an edge: see edges.h */
  TensorRules rules;
  volatile int cancelled; /* Another thread sets this when the results are no longer wanted. */
} Hats;

/* Computes the entries of up to TILE rows with column j, by moments, and returns the rows that are too close for that.
 * `panels` caches the rows' records: panels_size() doubles, prepared by pack_rows(). */
typedef uint64_t FarColumn(const Hats *, const int64_t *rows, int m, double *panels, int64_t j, double *out);

/* out[k][i] = A(rows[i], cols[k]) for each bit i of masks[k]. Returns −1 when out of memory. */
typedef int NearTile(const Hats *, const int64_t *rows, int m, const int64_t *cols, const uint64_t *masks,
                     int64_t n, double **out);

typedef void PackRows(const Hats *, const int64_t *rows, int m, double *panels);

static inline int64_t panels_size(const Hats *hats) { return TILE * (hats->width + 1); }

enum { USUAL_FIELDS_2D = 32, USUAL_FIELDS_3D = 96 }; /* of a record, that most expansions read */

/* Fetches those fields into the cache. */
static inline void prefetch_record(const Hats *hats, int64_t j) {
  const int usual_fields = hats->dim == 3 ? USUAL_FIELDS_3D : USUAL_FIELDS_2D;
  for (int field = 0; field < usual_fields; field += 8) __builtin_prefetch(hats->records + j * hats->width + field);
}

PackRows pack_rows_baseline, pack_rows_avx2, pack_rows_avx512;
FarColumn far_column_baseline, far_column_avx2, far_column_avx512;
NearTile near_tile_baseline, near_tile_avx2, near_tile_avx512;

/* out[i] = A(rows[i], j) from the table, for each bit i of `mask`. Returns the rows that it lacks, which get NaN. */
static inline uint64_t look_up(const Hats *hats, const int64_t *rows, int64_t j, uint64_t mask, double *out) {
  const int64_t start = hats->close_start[j], length = hats->close_start[j + 1] - start;
  const int32_t *list = hats->close + start;
  int lanes[TILE], count = 0;
  int32_t wanted[TILE], low[TILE];
  for (; mask; mask &= mask - 1, count++) {
    lanes[count] = __builtin_ctzll(mask);
    wanted[count] = rows[lanes[count]], low[count] = 0;
  }
  /* The bisections go in step, and hide each other's latency. */
  for (int64_t size = length; size > 1; size -= size / 2)
    for (int k = 0; k < count; k++) low[k] += -(list[low[k] + size / 2] <= wanted[k]) & size / 2;
  uint64_t missing = 0;
  for (int k = 0; k < count; k++) {
    const int is_found = length && list[low[k]] == wanted[k];
    out[lanes[k]] = is_found ? hats->close_values[start + low[k]] : __builtin_nan("");
    missing |= (uint64_t)!is_found << lanes[k];
  }
  return missing;
}

#endif
