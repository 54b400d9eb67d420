/* The tables and small helpers that all kernels share. */
#ifndef PYHFRAC_TABLES_H
#define PYHFRAC_TABLES_H

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

enum {
  TABLE_BITS = 7, /* of the mantissa, that index a Power table */
  MAX_GAUSS = 16, /* points on a segment */
  PIECE_TERMS = 8, /* numbers that are fetched together from a row of Pieces */
};

#define SCRAMBLE 0x9E3779B97F4A7C15u /* 2⁶⁴ over the golden ratio, for hashing */

/* A function with f(x r) = f(x) + (α + β f(x)) (r^β − 1) / β. */
typedef struct {
  const double *values; /* f at the centre of each interval that shares TABLE_BITS bits */
  const double *series; /* α, β, then the Taylor coefficients of δ, δ², ... */
  int64_t first;        /* leading bits of the first interval */
  double floor;         /* added to every argument, to keep 0 inside the table */
} Power;

/* A function of x = scale · r², by a row of numbers for each of the 2^bits equal pieces of each octave. */
typedef struct {
  const double *rows;
  int64_t first; /* leading bits of the first piece */
  int bits;
  double scale, low, high; /* x is kept between the last two. */
} Pieces;

/* Gauss rules on [0, 1]². Each has all t, all u and all weights, padded to eights. */
typedef struct {
  const double *values;
  const int64_t *start; /* of the n × k rule, at n (MAX_GAUSS + 1) + k */
} TensorRules;

/* Memory for `free` that starts on a cache line, so that no vector straddles two; or NULL. */
static inline void *aligned(size_t size) {
  void *memory;
  return posix_memalign(&memory, 64, size) ? NULL : memory;
}

/* A lower bound of log₂ x within 0.09, read off the bits. */
static inline double rough_log2(double x) {
  int64_t bits;
  memcpy(&bits, &x, sizeof bits);
  return bits * 0x1p-52 - 1023;
}

#endif
