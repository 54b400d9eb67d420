"""Single entries in 80-digit arithmetic, from closed forms: no quadrature, expansion or care for cancellation."""

from functools import cache

import mpmath
import numpy as np

mp = mpmath.mp.clone()
mp.dps = 80


def entry(mesh, s, i, j):
    """A = c Jᵀ E J. The nudge to s avoids the poles of c; that to the points makes no two edges parallel."""
    s = mp.mpf(s) + mp.mpf(10) ** -25
    d, p = mesh.dim, 4 - mesh.dim - 2 * s
    c = mp.gamma(mp.mpf(d) / 2 - 2 + s) / (2 ** (4 - 2 * s) * mp.pi ** (mp.mpf(d) / 2) * mp.gamma(2 - s))
    nudges = np.random.default_rng(0).random(len(mesh.points)) * 1e-35
    x = [mp.mpc(*point) + (d == 2) * mp.mpc(e, e * e * 1e35) for point, e in zip(mesh.points, nudges, strict=True)]

    def jumps(vertex):
        result = {}
        for cell in mesh.cells[(mesh.cells == vertex).any(axis=1)].tolist():
            for opposite in cell:
                facet = tuple(sorted(set(cell) - {opposite}))
                normal = -gradient(cell, opposite) / abs(gradient(cell, opposite))
                result[facet] = result.get(facet, 0) - (gradient(cell, vertex) * normal.conjugate()).real
        return result

    def gradient(cell, vertex):
        others = [x[v] for v in cell if v != vertex]
        direction = 1 if d == 1 else 1j * (others[1] - others[0])
        return direction / ((x[vertex] - others[0]) / direction).real / abs(direction) ** 2

    @cache
    def point_to_edge(v, edge):
        a, b = (x[k] for k in edge)
        if v in edge:
            return abs(b - a) ** (p + 1) / (p + 1)
        ends = [(end - x[v]) / (b - a) * abs(b - a) for end in (a, b)]
        first, last = (z.real * abs(z.imag) ** p * mp.hyp2f1(-p / 2, 0.5, 1.5, -((z.real / z.imag) ** 2)) for z in ends)
        return last - first

    def ends_to_edge(F, G):
        """Homogeneity about the point where the two lines meet."""
        a, b, g = x[F[0]], x[F[1]], x[G[1]] - x[G[0]]
        t = ((x[G[0]] - a) / g).imag / ((b - a) / g).imag
        return abs(b - a) * ((1 - t) * point_to_edge(F[1], G) + t * point_to_edge(F[0], G))

    def integral(F, G):
        if d == 1:
            return abs(x[F[0]] - x[G[0]]) ** p
        if F == G:
            return 2 * abs(x[F[1]] - x[F[0]]) ** (p + 2) / ((p + 1) * (p + 2))
        return (ends_to_edge(F, G) + ends_to_edge(G, F)) / (p + 2)

    rows, cols = jumps(mesh.dofs[i]), jumps(mesh.dofs[j])
    return float(c * sum(a * b * integral(F, G) for F, a in rows.items() for G, b in cols.items()))
