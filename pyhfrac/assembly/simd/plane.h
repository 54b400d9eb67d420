/* Points in the plane, and the Gauss rules on the unit square. */
typedef struct { double x, y; } Point;

INLINE Point minus(Point a, Point b) { return (Point){a.x - b.x, a.y - b.y}; }
INLINE Point along(Point a, double t, Point b) { return (Point){a.x + t * b.x, a.y + t * b.y}; }
INLINE double dot(Point a, Point b) { return a.x * b.x + a.y * b.y; }
INLINE double cross(Point a, Point b) { return a.x * b.y - a.y * b.x; }

/* (b − a) × (d − c), to the last digit however much it cancels. */
INLINE double exact_cross(Point a, Point b, Point c, Point d) {
  return determinant(exact_sum(b.x, -a.x), exact_sum(b.y, -a.y), exact_sum(d.x, -c.x), exact_sum(d.y, -c.y));
}

typedef struct { const double *t, *u, *weight; } Rule;

/* The product of n points in t and k points in u. */
INLINE Rule tensor_rule(const TensorRules *rules, int n, int k) {
  const double *first = rules->values + rules->start[n * (MAX_GAUSS + 1) + k];
  const int padded = (n * k + 7) & -8;
  return (Rule){first, first + padded, first + 2 * padded};
}
