/* Sums and products of about 32 digits (Dekker, 1971). A file includes this after it has chosen its instruction set. */
#ifndef PYHFRAC_DOUBLED_H
#define PYHFRAC_DOUBLED_H

/* The unevaluated sum of two doubles. */
typedef struct { double high, low; } Doubled;

#define DOUBLED_INLINE static inline __attribute__((always_inline))

DOUBLED_INLINE Doubled exact_sum(double a, double b) {
  const double sum = a + b, share = sum - a;
  return (Doubled){sum, (a - (sum - share)) + (b - share)};
}

#if defined(__FP_FAST_FMA) || defined(__FMA__) || defined(__ARM_FEATURE_FMA) || defined(TARGET_HAS_FMA)
DOUBLED_INLINE Doubled exact_product(double a, double b) {
  /* The compiler would fuse a plain product with a later sum, which would then not see the rounded value. */
  const double product = __builtin_fma(a, b, 0.0);
  return (Doubled){product, __builtin_fma(a, b, -product)};
}
#else /* These steps must not be fused, and without the instruction they cannot be. */
DOUBLED_INLINE double upper_half(double x) {
  const double spread = (0x1p27 + 1) * x;
  return spread - (spread - x);
}

DOUBLED_INLINE Doubled exact_product(double a, double b) {
  const double product = a * b, A = upper_half(a), B = upper_half(b);
  return (Doubled){product, ((A * B - product) + A * (b - B) + (a - A) * B) + (a - A) * (b - B)};
}
#endif

DOUBLED_INLINE Doubled normalized(double large, double small) {
  const double high = large + small;
  return (Doubled){high, small - (high - large)};
}

DOUBLED_INLINE Doubled doubled_negative(Doubled a) { return (Doubled){-a.high, -a.low}; }

/* The error is relative to the larger term, as it is for any sum of rounded numbers. */
DOUBLED_INLINE Doubled doubled_sum(Doubled a, Doubled b) {
  const Doubled sum = exact_sum(a.high, b.high);
  return normalized(sum.high, sum.low + (a.low + b.low));
}

DOUBLED_INLINE Doubled doubled_product(Doubled a, Doubled b) {
  const Doubled product = exact_product(a.high, b.high);
  return normalized(product.high, product.low + (a.high * b.low + a.low * b.high));
}

/* a d − b c, rounded once */
DOUBLED_INLINE double determinant(Doubled a, Doubled b, Doubled c, Doubled d) {
  return doubled_sum(doubled_product(a, d), doubled_negative(doubled_product(b, c))).high;
}

#endif
