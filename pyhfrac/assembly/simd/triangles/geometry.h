/* Points, segments and triangles as simplices, and the distances between them. */
typedef struct {
  int dim;
  Point v[3];
} Simplex;

INLINE Point corner(const Face *F, int k) { return (Point){F->corner[k][0], F->corner[k][1], F->corner[k][2]}; }

INLINE Simplex triangle(const Face *F, Point origin) {
  return (Simplex){2, {minus(corner(F, 0), origin), minus(corner(F, 1), origin), minus(corner(F, 2), origin)}};
}

/* The vector from vertex 0 to vertex k, or zero if there is none. */
INLINE Point side(const Simplex *P, int k) { return minus(P->v[k <= P->dim ? k : 0], P->v[0]); }

INLINE Point centre(const Simplex *P) {
  const real share = P->dim == 2 ? 1 / (real)3 : 0.5;
  return along(along(P->v[0], share, side(P, 1)), share, side(P, 2));
}

/* The facet opposite to vertex k. */
INLINE Simplex facet(const Simplex *P, int k) {
  Simplex facet = *P;
  facet.v[k] = P->v[facet.dim--];
  return facet;
}

/* Finds vertices i of P and j of Q that coincide. */
INLINE int shared_vertex(const Simplex *P, const Simplex *Q, int *i, int *j) {
  for (*i = 0; *i <= P->dim; ++*i)
    for (*j = 0; *j <= Q->dim; ++*j)
      if ((P->v[*i].x == Q->v[*j].x) & (P->v[*i].y == Q->v[*j].y) & (P->v[*i].z == Q->v[*j].z)) return 1;
  return 0;
}

INLINE Points vcentre(const Points *p, const int dim) {
  Points sum = p[0];
  UNROLL for (int k = 1; k <= dim; k++) sum = valong(sum, splat(1), p[k]);
  return vtimes(splat(1 / (real)(dim + 1)), sum);
}

INLINE vec vhalf_square(const Points *p, const int dim) {
  const Points a = vminus(p[1], p[0]), b = vminus(p[2], p[0]), c = vminus(a, b);
  return (dim == 2 ? vmax(vdot(a, a), vmax(vdot(b, b), vdot(c, c))) : vdot(a, a)) / 4;
}

/* The squared distance between simplices that do not cross, of dimensions dim ≤ other. */
INLINE vec squared_gap(const Points *p, const int dim, const Points *q, const int other) {
  vec least = other == 2 ? least_height(p, dim, q) : splat(DBL_MAX);
  if (dim == 2) least = vmin(least, least_height(q, 2, p));
  UNROLL for (int j = 0; j < 2 * other - 1; j++) {
    const Points b = vminus(q[(j + 1) % 3], q[j]);
    if (dim == 0) least = vmin(least, segment_gap(vminus(p[0], q[j]), b));
    UNROLL for (int i = 0; i < 2 * dim - 1; i++)
      least = vmin(least, segments_gap(vminus(p[i], q[j]), vminus(p[(i + 1) % 3], p[i]), b));
  }
  return least;
}
