/* The mean over two faces in two doubles, for slivers, whose large weights cancel. */
extern "C" {
#include "faces.h"
}

#include "wide.h"
#include "../space.h"
#include "geometry.h"
#include "gauss.h"
#include "polar.h"
#include "reduction.h"

Doubled face_mean_extended(const Faces *faces, const Face *F, const Face *G, double bits) {
  Integrand g = integrand(faces);
  const Point origin = corner(F->half_square < G->half_square ? F : G, 0);
  const Simplex P = triangle(F, origin), Q = triangle(G, origin);
  return mean(&g, &P, &Q, bits);
}
