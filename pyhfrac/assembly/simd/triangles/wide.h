/* The names of simd.h and power.h for a single number of doubled.h, with C++ operators. So the kernels for faces are
 * written once for both precisions. Nothing of the C++ library is used. */
#include <float.h>
#include <math.h>

#include "../doubled.h"

#define LANES 1
#define DIGITS 64 /* The numbers have more, but the rules and the series below end here. */
#define LANE(v, i) (v)
#define INLINE static inline
#define UNROLL

struct real : Doubled {
  real() = default;
  real(double x) : Doubled{x, 0} {}
  real(Doubled x) : Doubled(x) {}
  explicit operator double() const { return high; }
  explicit operator int() const { return (int)high; }
};
typedef real vec;

INLINE real operator-(real a) { return doubled_negative(a); }
INLINE real operator+(real a, real b) { return doubled_sum(a, b); }
INLINE real operator-(real a, real b) { return a + -b; }
INLINE real operator*(real a, real b) { return doubled_product(a, b); }
INLINE real operator/(real a, real b) {
  const double quotient = a.high / b.high;
  return normalized(quotient, (a - b * quotient).high / b.high);
}
INLINE void operator+=(real &a, real b) { a = a + b; }
INLINE bool operator==(real a, real b) { return a.high == b.high && a.low == b.low; }
INLINE bool operator!=(real a, real b) { return !(a == b); }
INLINE bool operator<(real a, real b) { return a.high < b.high || (a.high == b.high && a.low < b.low); }
INLINE bool operator>(real a, real b) { return b < a; }
INLINE bool operator<=(real a, real b) { return a < b || a == b; }
INLINE bool operator>=(real a, real b) { return b <= a; }

INLINE real magnitude(real x) { return x.high < 0 ? -x : x; }
INLINE real root(real x) {
  const double guess = sqrt(x.high);
  return guess > 0 ? normalized(guess, (x - exact_product(guess, guess)).high / (2 * guess)) : Doubled{guess, 0};
}
INLINE double rough_log2(real x) { return rough_log2(x.high); }

INLINE vec load(const real *p) { return *p; }
INLINE void store(real *p, vec v) { *p = v; }
INLINE vec splat(real x) { return x; }
INLINE vec vmin(vec a, vec b) { return a < b ? a : b; }
INLINE vec vmax(vec a, vec b) { return a > b ? a : b; }
INLINE real vsum(vec a) { return a; }
INLINE vec vlog2(vec x) { return rough_log2(x); }
INLINE vec rough_sqrt(vec x) { return sqrt(x.high); }

enum { DEGREE = 8, SHIFT = 52 - TABLE_BITS };

typedef struct {
  const Power *table;
  vec floor, beta;
} Function;

INLINE Function unpack(const Power *power) { return Function{power, power->floor, power->series[1]}; }

/* As in power.h. The series beyond its first term is so small that doubles do for it. */
INLINE vec evaluate_to(const Function *f, vec x, int terms) {
  const double *taylor = f->table->series + 2;
  uint64_t bits;
  double centre, rest = 0;
  memcpy(&bits, &x.high, sizeof bits);
  const int64_t index = (bits >> SHIFT) - f->table->first;
  bits = bits >> SHIFT << SHIFT | (uint64_t)1 << (SHIFT - 1);
  memcpy(&centre, &bits, sizeof bits);
  const real value = Doubled{f->table->values[index], f->table->rests[index]}, delta = (x - centre) / x;
  for (int k = terms - 1; k > 0; k--) rest = (rest + taylor[k]) * delta.high;
  return value + (f->table->series[0] + f->beta * value) * normalized(delta.high, delta.low + delta.high * rest);
}

INLINE vec evaluate(const Function *f, vec x) { return evaluate_to(f, x, DEGREE); }
