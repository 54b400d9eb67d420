/* The targets fill the lanes. At a distance of zero, a positive power takes its limit rather than the table's floor. */
#include "../simd.h"
#include "../power.h"

void NAME(add_charges)(const Power *k, const double *sources, const double *charges, int64_t count, int columns,
                       const double *targets, int64_t target_count, double *out) {
  const Function f = unpack(k);
  const vec at_zero = k->series[1] > 0 ? -f.alpha / f.beta : evaluate(&f, f.floor);
  for (int64_t first = 0; first < target_count; first += LANES) {
    const int used = target_count - first < LANES ? target_count - first : LANES;
    vec x[3], sums[MOST_COLUMNS] = {splat(0), splat(0)};
    for (int axis = 0; axis < 3; axis++)
      for (int lane = 0; lane < LANES; lane++) x[axis][lane] = targets[3 * (first + (lane < used ? lane : 0)) + axis];
    for (int64_t j = 0; j < count; j++) {
      const vec dx = x[0] - sources[3 * j], dy = x[1] - sources[3 * j + 1], dz = x[2] - sources[3 * j + 2];
      const vec square = dx * dx + dy * dy + dz * dz;
      const ivec is_zero = square == splat(0);
      const vec value = (vec)((is_zero & (ivec)at_zero) | (~is_zero & (ivec)evaluate(&f, square + f.floor)));
      sums[0] += value * charges[columns * j];
      sums[1] += value * charges[columns * j + columns - 1];
    }
    for (int lane = 0; lane < used; lane++)
      for (int c = 0; c < columns; c++) out[columns * (first + lane) + c] += sums[c][lane];
  }
}
