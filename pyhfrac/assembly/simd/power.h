/* Powers and logarithms with a fixed exponent, to full precision.
 *
 * Write xₖ = x (1 − δ), where xₖ keeps the leading bits of x, so that |δ| ≤ 2⁻⁸. Then
 *
 *     f(x) = f(xₖ) + (α + β f(xₖ)) P(δ),    P(δ) = ((1 − δ)^(−β) − 1) / β,
 *
 * is x^β for α = 0, and (x^β − 1) / β, which stays finite at β = 0, for α = 1. Most callers need 1 / x too,
 * and share the division. The idea is that of the table-driven functions of Tang (1990).
 */
enum { DEGREE = 6, SHIFT = 52 - TABLE_BITS };

/* A Power, unpacked so that a loop keeps it in registers. */
typedef struct {
  const double *values;
  int64_t first;
  vec floor, alpha, beta, taylor[DEGREE];
} Function;

INLINE Function unpack(const Power *power) {
  const double *series = power->series;
  Function f = {power->values, power->first, splat(power->floor), splat(series[0]), splat(series[1]), {splat(0)}};
  for (int k = 0; k < DEGREE; k++) f.taylor[k] = splat(series[2 + k]);
  return f;
}

INLINE vec squared_length(const Function *f, vec x, vec y) { return x * x + (y * y + f->floor); }

/* f(x), by so many terms of P. Each gives eight bits. */
INLINE vec evaluate_to(const Function *f, vec x, const int terms) {
  const uint64_t half = (uint64_t)1 << (SHIFT - 1);
  uvec index = ((uvec)x >> SHIFT) - (uint64_t)f->first;
  vec centre = (vec)(((uvec)x & -(2 * half)) | half), value;
  /* These are scalar loads, since a gather instruction is slow on many CPUs. */
  UNROLL for (int i = 0; i < LANES; i++) value[i] = f->values[index[i]];
  vec delta = (x - centre) * (1 / x), sum = f->taylor[terms - 1];
  UNROLL for (int k = terms - 2; k >= 0; k--) sum = sum * delta + f->taylor[k];
  return value + (f->alpha + f->beta * value) * delta * sum;
}

INLINE vec evaluate(const Function *f, vec x) { return evaluate_to(f, x, DEGREE); }
