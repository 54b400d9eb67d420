/* How many Gauss points a kernel needs, by what assembly/radial/roughness.py has measured of it.
 *
 * On a segment, its Chebyshev coefficient of the degree k is at most B ρ^(−k). Here ρ belongs to the Bernstein ellipse
 * through the singularity at r = 0, with the minor axis shortened by the factor θ. B depends on the distances that the
 * segment spans. Each table of log₂ B has, for each octave, the largest up to it, and then the largest from it on.
 */
enum { FOR_GAUSS, FOR_PRISMS, FOR_CONES }; /* the tables; that of the cone n is FOR_CONES + n */

typedef struct { double x, y, z; } Vector;

INLINE Vector plus(Vector a, double t, Vector b) { return (Vector){a.x + t * b.x, a.y + t * b.y, a.z + t * b.z}; }
INLINE double inner(Vector a, Vector b) { return a.x * b.x + a.y * b.y + a.z * b.z; }
INLINE Vector outer(Vector a, Vector b) {
  return (Vector){a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x};
}

/* log₂ B between two squared distances. */
INLINE vec roughness_between(const Radial *radial, int table, vec near, vec far) {
  const double *rising = radial->roughness + 2 * table * radial->octaves, *falling = rising + radial->octaves;
  const uvec first = place_in(&radial->kernel, near).piece >> radial->kernel.bits;
  const uvec last = place_in(&radial->kernel, far).piece >> radial->kernel.bits;
  vec up, down;
  UNROLL for (int i = 0; i < LANES; i++) up[i] = rising[last[i]], down[i] = falling[first[i]];
  return vmin(up, down);
}

/* log₂ ρ², from the square of the ellipse's minor axis over the segment's length. */
INLINE vec convergence(vec minor) {
  minor = vmin(minor, splat(1e30));
  const vec rho_square = 1 + 2 * (minor + vsqrt(minor * (minor + 1)));
  return vmax(vlog2(rho_square), splat(1e-4));
}

/* The points, before rounding down, if the kernel is multiplied by a polynomial of some degree. `share` is the part
 * that the segment spans of the range on which that is bounded by 1. */
INLINE vec points_for(vec bits, vec minor, int degree, vec share) {
  const vec rate = convergence(minor), growth = vlog2(1 + share * share * (1 + 2 * vmin(minor, splat(1e30))));
  const vec for_the_kernel = vmin(vmax(bits, splat(0)), splat(DIGITS)) / rate;
  return vmin(1 + for_the_kernel + 0.5 * degree * vmin(growth / rate, splat(1)), splat(1000));
}

INLINE const double *jacobi_rule(const Radial *radial, int power, int n) {
  return radial->jacobi + (power * MAX_GAUSS + n - 1) * 2 * MAX_GAUSS;
}
