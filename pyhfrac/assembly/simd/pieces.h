/* Functions of the distance that have no formula, from the tables of kernels/octaves.py. */

/* The piece of a squared distance in each lane, and the bits of x below those that tell the piece. */
typedef struct { uvec piece, rest; } Place;

INLINE Place place_in(const Pieces *f, vec square) {
  const uvec x = (uvec)vmin(vmax(square * f->scale, splat(f->low)), splat(f->high));
  const int shift = 52 - f->bits;
  return (Place){(x >> shift) - (uint64_t)f->first, x & (((uint64_t)1 << shift) - 1)};
}

/* c[k] ← rows[offset + k] for k < PIECE_TERMS, with an offset in each lane. Rows are loaded whole and transposed, since
 * a gather instruction is slow on many CPUs. */
INLINE void fetch_rows(const double *rows, uvec offset, vec *c) {
#if LANES == 8
  UNROLL for (int half = 0; half < PIECE_TERMS; half += 4) {
    vec two[4], pairs[4];
    UNROLL for (int k = 0; k < 4; k++) {
      const int lane = k + (k & 2);
      const __m512d lower = _mm512_castpd256_pd512(_mm256_loadu_pd(rows + offset[lane] + half));
      two[k] = _mm512_insertf64x4(lower, _mm256_loadu_pd(rows + offset[lane + 2] + half), 1);
    }
    UNROLL for (int k = 0; k < 4; k += 2)
      pairs[k] = _mm512_unpacklo_pd(two[k], two[k + 1]), pairs[k + 1] = _mm512_unpackhi_pd(two[k], two[k + 1]);
    UNROLL for (int k = 0; k < 2; k++) {
      c[half + k] = _mm512_shuffle_f64x2(pairs[k], pairs[k + 2], 0x88);
      c[half + k + 2] = _mm512_shuffle_f64x2(pairs[k], pairs[k + 2], 0xDD);
    }
  }
#elif LANES == 4
  UNROLL for (int k = 0; k < PIECE_TERMS; k += 2) {
    const vec even = _mm256_loadu2_m128d(rows + offset[2] + k, rows + offset[0] + k);
    const vec odd = _mm256_loadu2_m128d(rows + offset[3] + k, rows + offset[1] + k);
    c[k] = _mm256_unpacklo_pd(even, odd), c[k + 1] = _mm256_unpackhi_pd(even, odd);
  }
#else
  UNROLL for (int k = 0; k < PIECE_TERMS; k++) c[k] = (vec){rows[offset[0] + k], rows[offset[1] + k]};
#endif
}

/* The value, if each row is a polynomial in a variable that runs from −½ to ½ across its piece. */
INLINE vec piece_value(const Pieces *f, vec square) {
  const Place at = place_in(f, square);
  const vec t = (vec)(at.rest << f->bits | (uvec)splat(1)) - 1.5, t2 = t * t;
  vec c[PIECE_TERMS];
  fetch_rows(f->rows, at.piece * PIECE_TERMS, c);
  return (c[0] + t * c[1]) + t2 * ((c[2] + t * c[3]) + t2 * ((c[4] + t * c[5]) + t2 * (c[6] + t * c[7])));
}
