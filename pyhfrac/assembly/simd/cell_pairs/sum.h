/* The body of a Gauss sum, which sums.h includes once for each precision.
 *
 * means[b][a] ← factor · m_ab, with a on T and b on U, for the cells enlarged by `scale`. Lanes run first over the
 * points of T, and then over a.
 */
INLINE void GAUSS_SUM(const CellPairs *pairs, const Cell *T, const Cell *U, const CellRule *rules, double scale,
                      double factor, Means means, const int dim, const int q) {
  enum { WIDE = sizeof(NUMBERS) / sizeof(NUMBER) };
  __attribute__((unused)) const Function kernel = unpack(&pairs->kernel);
  const int count = monomial_count(dim, q);
  NUMBER points[2][3][MOST_RULE_POINTS] __attribute__((aligned(64)));
  const NUMBER *weights[2];
  UNROLL for (int side = 0; side < 2; side++) {
    const Cell *cell = side ? U : T;
    const NUMBER *rule = pairs->rules.RULES + rules[side].start;
    const int padded = (rules[side].size + RULE_PADDING - 1) & -RULE_PADDING;
    weights[side] = rule + dim * padded;
    UNROLL for (int axis = 0; axis < dim; axis++) {
      NUMBER steps[4] = {scale * (cell->corner[0][axis] - T->corner[0][axis])};
      UNROLL for (int k = 1; k <= dim; k++) steps[k] = scale * (cell->corner[k][axis] - cell->corner[0][axis]);
      for (int i = 0; i < rules[side].size; i += WIDE) {
        NUMBERS x = steps[0] - (NUMBERS){0};
        UNROLL for (int k = 0; k < dim; k++) x += steps[k + 1] * *(const STORED *)(rule + k * padded + i);
        *(STORED *)(points[side][axis] + i) = x;
      }
    }
  }

  NUMBER potentials[MEANS_WIDTH][MOST_RULE_POINTS] __attribute__((aligned(64)));
  for (int i = 0; i < rules[0].size; i += WIDE) {
    NUMBERS sums[MEANS_WIDTH];
    UNROLL for (int b = 0; b < count; b++) sums[b] = (NUMBERS){0};
    for (int j = 0; j < rules[1].size; j++) {
      NUMBERS square = -(NUMBERS){0};
      UNROLL for (int axis = 0; axis < dim; axis++) {
        const NUMBERS z = *(const STORED *)(points[0][axis] + i) - points[1][axis][j];
        square += z * z;
      }
      const NUMBERS value = KERNEL(square);
      UNROLL for (int b = 0; b < count; b++) sums[b] += weights[1][j * count + b] * value;
    }
    UNROLL for (int b = 0; b < count; b++) *(STORED *)(potentials[b] + i) = sums[b];
  }

  ROLLED for (int a = 0; a < count; a += WIDE) {
    NUMBERS sums[MEANS_WIDTH];
    UNROLL for (int b = 0; b < count; b++) sums[b] = (NUMBERS){0};
    for (int i = 0; i < rules[0].size; i++)
      UNROLL for (int b = 0; b < count; b++)
        sums[b] += potentials[b][i] * *(const STORED *)(weights[0] + i * count + a);
    UNROLL for (int b = 0; b < count; b++)
      for (int lane = 0; lane < WIDE; lane++) means[b][a + lane] = factor * sums[b][lane];
  }
}

#undef GAUSS_SUM
#undef NUMBER
#undef NUMBERS
#undef STORED
#undef RULES
#undef KERNEL
