/* Points in space, and the distances between segments and triangles. */
typedef struct { real x, y, z; } Point;
typedef struct { vec x, y, z; } Points; /* one in each lane */

INLINE Point minus(Point a, Point b) { return (Point){a.x - b.x, a.y - b.y, a.z - b.z}; }
INLINE Point times(real t, Point a) { return (Point){t * a.x, t * a.y, t * a.z}; }
INLINE Point along(Point a, real t, Point b) { return (Point){a.x + t * b.x, a.y + t * b.y, a.z + t * b.z}; }
INLINE real dot(Point a, Point b) { return a.x * b.x + a.y * b.y + a.z * b.z; }
INLINE real square(Point a) { return dot(a, a); }
INLINE Point cross(Point a, Point b) {
  return (Point){a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x};
}

INLINE Points everywhere(Point a) { return (Points){splat(a.x), splat(a.y), splat(a.z)}; }
INLINE Points vminus(Points a, Points b) { return (Points){a.x - b.x, a.y - b.y, a.z - b.z}; }
INLINE Points vtimes(vec t, Points a) { return (Points){t * a.x, t * a.y, t * a.z}; }
INLINE Points valong(Points a, vec t, Points b) { return (Points){a.x + t * b.x, a.y + t * b.y, a.z + t * b.z}; }
INLINE vec vdot(Points a, Points b) { return a.x * b.x + a.y * b.y + a.z * b.z; }
INLINE Points vcross(Points a, Points b) {
  return (Points){a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x};
}

INLINE vec clamp(vec t) { return vmin(vmax(t, splat(0)), splat(1)); }

/* The least |z − u b|² for u in [0, 1]. */
INLINE vec segment_gap(Points z, Points b) {
  const Points gap = valong(z, -clamp(vdot(b, z) / vdot(b, b)), b);
  return vdot(gap, gap);
}

/* The least |z + t a − u b|² for t, u in [0, 1]. */
INLINE vec segments_gap(Points z, Points a, Points b) {
  const vec aa = vdot(a, a), bb = vdot(b, b), ab = vdot(a, b), az = vdot(a, z), bz = vdot(b, z);
  const vec guess = clamp((ab * bz - az * bb) / vmax(aa * bb - ab * ab, DBL_EPSILON * aa * bb));
  const vec u = clamp((ab * guess + bz) * (1 / bb)), t = clamp((ab * u - az) * (1 / aa));
  const Points gap = valong(valong(z, t, a), -u, b);
  return vdot(gap, gap);
}

/* The least squared height of those of p₀, ..., p_dim that lie above the triangle q; or a huge number. */
INLINE vec least_height(const Points *p, const int dim, const Points *q) {
  const Points a = vminus(q[1], q[0]), b = vminus(q[2], q[0]), n = vcross(a, b);
  const vec inverse = 1 / vdot(n, n);
  const Points first = vtimes(inverse, vcross(b, n)), second = vtimes(inverse, vcross(n, a));
  vec least = splat(DBL_MAX);
  UNROLL for (int k = 0; k <= dim; k++) {
    const Points z = vminus(p[k], q[0]);
    const vec t = vdot(z, first), u = vdot(z, second), height = vdot(z, n);
    least = vmin(least, height * height * inverse - 1e200 * vmin(vmin(t, u), vmin(1 - t - u, splat(0))));
  }
  return least;
}
