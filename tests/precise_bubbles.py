"""Entries of any degree in 200-digit arithmetic, from closed forms of a(u, v) = c ∬ Δu(x) Δv(y) |x − y|^p.

The library uses neither this form for higher degrees, nor any closed form in 2D. Δφ is a polynomial on each cell plus a
density on each edge. Green's formula moves the former to the edges too, where the integrand is then a polynomial times
|x − y|^p. Homogeneity about the point where two edges' lines meet leaves integrals from a point to an edge.
"""

import math
from collections import defaultdict
from functools import cache
from itertools import combinations, product

import mpmath
import numpy as np

mp = mpmath.mp.clone()
mp.dps = 200
HIGHEST = 4  # total degree of the polynomials on a pair of edges


def dot(a, b):
    return a.real * b.real + a.imag * b.imag


def times(*polynomials):
    """The product of polynomials in t and u, each a dictionary from the two exponents to the coefficient."""
    result = {(0, 0): 1}
    for polynomial in polynomials:
        terms = defaultdict(int)
        for ((i, j), a), ((k, m), b) in product(result.items(), polynomial.items()):
            terms[i + k, j + m] += a * b
        result = terms
    return result


class Reference:
    """A function is given by its `factors`: the vertices whose barycentric coordinates it is the product of."""

    def __init__(self, mesh, s):
        # The nudge to s avoids the poles of c, and that to the points makes no two edges parallel.
        s = mp.mpf(s) + mp.mpf(10) ** -25
        d = mesh.dim
        self.mesh = mesh
        self.p = 4 - d - 2 * s
        self.c = mp.gamma(mp.mpf(d) / 2 - 2 + s) / (2 ** (4 - 2 * s) * mp.pi ** (mp.mpf(d) / 2) * mp.gamma(2 - s))
        nudges = np.random.default_rng(0).random((len(mesh.points), 2)) * 1e-28 * (d == 2)
        self.x = [mp.mpc(*point) + mp.mpc(*nudge) for point, nudge in zip(mesh.points, nudges, strict=True)]
        for name in "densities", "point_moments", "edge_form":
            setattr(self, name, cache(getattr(self, name)))

    def entry(self, first, second):
        rows = self.densities(tuple(first))
        cols = self.densities(tuple(second))
        form = self.point_form if self.mesh.dim == 1 else self.edge_form
        total = 0
        for (F, left), (G, right) in product(rows.items(), cols.items()):
            total += mp.fdot((a * b, form(F, G, k, m)) for (k, a), (m, b) in product(left.items(), right.items()))
        return float(self.c * total)

    def derivative(self, cell, factors, x, directions):
        """The derivative of the function on a cell, at x, in some directions."""
        if not directions:
            return mp.fprod(1 + dot(self.gradient(cell, v), x - self.x[v]) for v in factors)
        return mp.fsum(
            dot(self.gradient(cell, v), directions[0])
            * self.derivative(cell, factors[:k] + factors[k + 1 :], x, directions[1:])
            for k, v in enumerate(factors)
        )

    def gradient(self, cell, vertex):
        others = [self.x[v] for v in cell if v != vertex]
        direction = mp.mpc(1) if self.mesh.dim == 1 else 1j * (others[1] - others[0])
        return direction / dot(self.x[vertex] - others[0], direction)

    def normal(self, F):
        step = self.x[F[-1]] - self.x[F[0]]
        return 1j * step / abs(step) if len(F) == 2 else mp.mpc(1)

    def densities(self, factors):
        """For each facet, the jumps across it. In 1D they are those of each derivative.

        In 2D they are the coefficients of tⁱ in the jumps of −∂ₙφ, Δφ and −∂ₙΔφ, under the keys (kind, i).
        """
        peak = math.prod(factors.count(v) / len(factors) for v in factors)
        result = defaultdict(lambda: defaultdict(int))
        for cell in self.mesh.cells[np.isin(self.mesh.cells, factors).sum(axis=1) == len(set(factors))].tolist():
            for F in combinations(sorted(cell), self.mesh.dim):
                (opposite,) = set(cell) - set(F)
                outward = -mp.sign(dot(self.normal(F), self.gradient(cell, opposite)))
                for key, value in self.traces(cell, factors, F).items():
                    result[F][key] += outward * value / peak
        return result

    def traces(self, cell, factors, F):
        start = self.x[F[0]]
        step = self.x[F[-1]] - start
        n = self.normal(F)
        degree = len(factors)
        if self.mesh.dim == 1:
            return {k: -self.derivative(cell, factors, start, [n] * k) for k in range(1, degree + 1)}

        def laplacian(*further):
            return sum(self.derivative(cell, factors, start, [e, e, *further]) for e in (n, 1j * n))

        slopes = [-self.derivative(cell, factors, start, [n] + [step] * i) / math.factorial(i) for i in range(degree)]
        values = [laplacian(*[step] * i) for i in range(degree - 1)]
        kinds = [slopes, values, [-laplacian(n)] * (degree == 3)]
        return {(kind, i): value for kind, row in enumerate(kinds) for i, value in enumerate(row)}

    def point_form(self, F, G, k, m):
        z = (self.x[F[0]] - self.x[G[0]]).real
        n = k + m - 2
        return (-1) ** (k - 1) * z**n * abs(z) ** self.p / mp.rf(self.p + 1, n)

    def edge_form(self, F, G, own, other):
        """∬ tⁱ uʲ K, where the kind 1 applies ∂ₙΔ⁻¹ to the kernel K = |z|^p, and the kind 2 applies Δ⁻¹."""
        if F > G:
            return self.edge_form(G, F, other, own)
        moments, kernels = self.edge_pair(F, G)
        kernel = kernels[own[0], other[0]]
        return mp.fdot((value, moments[i + own[1], j + other[1]]) for (i, j), value in kernel.items())

    @cache  # noqa: B019
    def edge_pair(self, F, G):
        """The moments of |z|^p, and the polynomial factor of the kernel for each pair of kinds."""
        p = self.p
        z = {(0, 0): self.x[F[0]] - self.x[G[0]], (1, 0): self.x[F[1]] - self.x[F[0]]}
        z[0, 1] = self.x[G[0]] - self.x[G[1]]
        square = {key: value.real for key, value in times(z, {key: v.conjugate() for key, v in z.items()}).items()}
        h = {key: dot(value, self.normal(F)) for key, value in z.items()}
        g = {key: -dot(value, self.normal(G)) for key, value in z.items()}
        cosine = dot(self.normal(F), self.normal(G))
        both = {key: (p + 2) * value - cosine * square[key] for key, value in times(h, g).items()}
        once = 1 / (p + 2) ** 2
        twice = once / (p + 4)
        factors = {
            (0, 0): [1],
            (1, 0): [once * (p + 2), h],
            (0, 1): [once * (p + 2), g],
            (2, 0): [once, square],
            (0, 2): [once, square],
            (1, 1): [twice, both],
            (1, 2): [twice, h, square],
            (2, 1): [twice, g, square],
            (2, 2): [twice / (p + 4), square, square],
        }
        lengths = abs(z[1, 0] * z[0, 1])
        return self.moments(F, G), {key: times({(0, 0): c * lengths}, *rest) for key, (c, *rest) in factors.items()}

    def moments(self, F, G):
        """∬ tⁱ uʲ |z|^p over the unit square."""
        p = self.p
        pairs = [(i, j) for i in range(HIGHEST + 1) for j in range(HIGHEST + 1 - i)]
        a, b, c, d = (self.x[v] for v in F + G)
        if F == G:
            sides = [mp.beta(i + 1, p + 1) for i in range(HIGHEST + 1)]
            return {(i, j): abs(b - a) ** p * (sides[i] + sides[j]) / (i + j + p + 2) for i, j in pairs}
        t = ((c - a) / (d - c)).imag / ((b - a) / (d - c)).imag
        u = ((a - c) / (b - a)).imag / ((d - c) / (b - a)).imag
        # Euler's identity about (t, u) gives each moment from those on the four sides and from two lower ones.
        mu = defaultdict(int)
        for i, j in pairs:
            total = (1 - t) * self.point_moments(F[1], G)[j] + (i == 0) * t * self.point_moments(F[0], G)[j]
            total += (1 - u) * self.point_moments(G[1], F)[i] + (j == 0) * u * self.point_moments(G[0], F)[i]
            mu[i, j] = (total + i * t * mu[i - 1, j] + j * u * mu[i, j - 1]) / (i + j + p + 2)
        return mu

    def point_moments(self, v, G):
        """∫ uʲ |x_v − y(u)|^p du over an edge."""
        p = self.p
        step = self.x[G[1]] - self.x[G[0]]
        foot = (self.x[v] - self.x[G[0]]) / step
        height = 0 if v in G else foot.imag

        def antiderivatives(w):
            """Those of wᵏ (w² + height²)^(p/2)."""
            if height:
                first = w * abs(height) ** p * mp.hyp2f1(-p / 2, 0.5, 1.5, -((w / height) ** 2))
            else:
                first = w * abs(w) ** p / (p + 1)
            power = (w * w + height * height) ** (p / 2 + 1)
            values = [first, power / (p + 2)]
            for k in range(2, HIGHEST + 1):
                values.append((w ** (k - 1) * power - (k - 1) * height**2 * values[k - 2]) / (k + p + 1))
            return values

        central = [b - a for a, b in zip(antiderivatives(-foot.real), antiderivatives(1 - foot.real), strict=True)]
        return [
            abs(step) ** p * mp.fsum(math.comb(j, k) * foot.real ** (j - k) * central[k] for k in range(j + 1))
            for j in range(HIGHEST + 1)
        ]
