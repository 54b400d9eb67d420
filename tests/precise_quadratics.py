"""A slow stiffness matrix of degree 2 on tetrahedra in general position, that shares no code with the library.

It works in long double, on the means D(m, n) of |x − y|^p for x and y in two simplices with repeated vertices m and n.
Any five vertices have a point in both spans, with the coordinates a and b, and Euler's identity around that gives

    (|m| + |n| − 2 + p) D(m, n) = (|m| − 1) Σ aₖ D(m − k, n) + (|n| − 1) Σ bₖ D(m, n − k).

The library does so only at shared vertices. Four vertices are left to a quadrature that halves its intervals until two
rules agree. Run this file to write `data/quadratics_3d.npz` again.
"""

import math
from fractions import Fraction
from functools import cache
from itertools import combinations, permutations, product
from pathlib import Path

import mpmath
import numpy as np
from scipy.spatial.transform import Rotation

REAL = np.longdouble
ORDERS = [0.02, 0.5, 0.500001, 0.98]
POWERS = -1 - 2 * np.array(ORDERS, REAL)
STRETCHES = {"round": [1, 1, 1], "flat": [1, 1, 1e-4], "long": [1, 1e-4, 1e-4], "ribbons": [1, 1e-2, 1e-4]}
# Three points lie within a rough octahedron. No edge is nearly parallel to a face, so the identity loses few digits.
POINTS = np.transpose(
    [
        [0.18, -0.26, 0.18, 1.05, -0.01, 0.23, -1.14, -0.15, 0.2],
        [0.14, -0.01, -0.2, 0.05, 1.02, -0.2, -0.22, -0.95, -0.18],
        [0.27, 0.01, 0.22, 0.15, -0.14, 1.15, 0.03, -0.05, -0.95],
    ]
)
CELLS = [
    [int(digit) for digit in cell]
    for cell in [
        "1468",
        "1678",
        "0348",
        "0148",
        "0345",
        "1456",
        "0145",
        "0125",
        "1278",
        "0128",
        "1267",
        "1256",
        "2567",
        "2357",
        "0235",
        "2378",
        "0238",
    ]
]


@cache
def gauss_legendre(level):
    """3 · 2^(level − 1) points on [0, 1]."""
    with mpmath.workprec(100):
        rule = mpmath.calculus.quadrature.GaussLegendre(mpmath.mp).calc_nodes(level, 100)
        x, w = np.array([[REAL(str(value)) for value in node] for node in rule]).T
    return (1 + x) / 2, w / 2


def rounded(fraction):
    high = float(fraction)
    return REAL(high) + REAL(float(fraction - Fraction(high)))


def determinant(rows):
    signs = ((-1) ** sum(a > b for a, b in combinations(order, 2)) for order in permutations(range(len(rows))))
    terms = (math.prod(row[k] for row, k in zip(rows, order, strict=True)) for order in permutations(range(len(rows))))
    return sum(sign * term for sign, term in zip(signs, terms, strict=True))


def along_lines(starts, steps):
    """∫ uᶜ |start + u · step|^p du over [0, 1], by line, p and c ≤ 3, in the variable v of u = foot + δ sinh v."""
    squares = (steps * steps).sum(axis=1)
    feet = -(starts * steps).sum(axis=1) / squares
    deltas = np.sqrt((np.cross(starts, steps) ** 2).sum(axis=1)) / squares
    low, high = np.arcsinh(-feet / deltas), np.arcsinh((1 - feet) / deltas)
    nodes, weights = gauss_legendre(5)
    total = 0
    for a, b in (low, np.clip(0, low, high)), (np.clip(0, low, high), high):
        half = (b - a)[:, None] * nodes / 2
        # The difference of two sines is a product, so that u keeps its digits far from the foot.
        u = np.clip(feet + deltas * np.sinh(a), 0, 1)[:, None] * (a > low)[:, None]
        u = u + 2 * deltas[:, None] * np.cosh(a[:, None] + half) * np.sinh(half)
        speeds = deltas[:, None] * np.cosh(a[:, None] + 2 * half)
        kernel = np.exp(np.log(speeds * np.sqrt(squares)[:, None])[..., None] * POWERS)
        factors = ((b - a)[:, None] * weights * speeds)[..., None] * u[..., None] ** np.arange(4)
        total = total + np.einsum("lnp,lnc->lpc", kernel, factors)
    return total


def over_fan(start, start_rate, step, step_rate):
    """∬ tᵇ uᶜ |start + t · start_rate + u (step + t · step_rate)|^p, by p, b and c."""
    nodes, weights = gauss_legendre(3)

    def rule(a, b):
        t = a + (b - a) * nodes[:, None]
        lines = along_lines(start + t * start_rate, step + t * step_rate)
        return np.einsum("lpc,lb->pbc", lines, (b - a) * weights[:, None] * t ** np.arange(3))

    def refined(a, b, whole, size):
        middle = (a + b) / 2
        left, right = rule(a, middle), rule(middle, b)
        size = np.maximum(size, (left + right)[:, :1, :1])
        if (np.abs(left + right - whole) <= 1e-15 * size).all():
            return left + right
        return refined(a, middle, left, size) + refined(middle, b, right, size)

    return refined(REAL(0), REAL(1), rule(REAL(0), REAL(1)), 0)


def bernstein(moments, axis, rest, own):
    """The integral of (1 − t)^rest t^own, from those of the powers of t."""
    return sum((-1) ** k * math.comb(rest, k) * moments.take(own + k, axis) for k in range(rest + 1))


class Reference:
    def __init__(self, points):
        self.exact = [[Fraction(x) for x in point] for point in points]
        self.points = points.astype(REAL)
        for name in "dependency", "apex", "fan", "mean", "gradients":
            setattr(self, name, cache(getattr(self, name)))

    def dependency(self, five):
        """The weights, of the sum zero, with which five vertices sum to zero."""
        rows = [[1, *self.exact[k]] for k in five]
        return {k: (-1) ** i * determinant(rows[:i] + rows[i + 1 :]) for i, k in enumerate(five)}

    def apex(self, P, Q):
        """The coordinates of a point in both spans. It is a shared vertex, or else as close as can be."""
        for shared in sorted(set(P) & set(Q)):
            return {shared: 1}, {shared: 1}
        choices = []
        for five in combinations(sorted(P + Q), 5):
            weights = self.dependency(five)
            own = sum(weight for k, weight in weights.items() if k in P)
            if own:
                choices.append({k: weight / own for k, weight in weights.items()})
        best = min(choices, key=lambda weights: sum(map(abs, weights.values())))
        return tuple({k: sign * rounded(best[k]) for k in best if k in side} for sign, side in [(1, P), (-1, Q)])

    def fan(self, P, Q):
        x, y = self.points[list(P)], self.points[list(Q)]
        if len(P) == 2:
            return over_fan(y[0] - x[0], x[0] - x[1], y[1] - y[0], 0 * x[0])
        return over_fan(y[0] - x[0], 0 * x[0], y[1] - y[0], y[2] - y[1])

    def mean(self, m, n):
        """D, for sorted tuples of vertices."""
        P, Q = tuple(sorted(set(m))), tuple(sorted(set(n)))
        if (len(P), m) > (len(Q), n):
            return self.mean(n, m)
        if len(P) + len(Q) == 4 and not set(P) & set(Q):
            i, j = [m.count(k) - 1 for k in P], [n.count(k) - 1 for k in Q]
            in_t, in_u = (i, j) if len(P) == 2 else (j[1:], [j[0], j[1] + j[2] + 1])
            integral = bernstein(bernstein(self.fan(P, Q), 2, *in_u), 1, *in_t)
            ways = math.factorial(len(m) - 1) * math.factorial(len(n) - 1)
            return integral * ways / math.prod(map(math.factorial, i + j))
        total = 0
        for own, other, weights in zip((m, n), (n, m), self.apex(P, Q), strict=True):
            for k, weight in weights.items() if len(own) > 1 else []:
                place = own.index(k)
                total = total + (len(own) - 1) * weight * self.mean(own[:place] + own[place + 1 :], other)
        return total / (len(m) + len(n) - 2 + POWERS)

    def gradients(self, cell):
        """For each function, as the vertices whose coordinates it is the product of: |T| ∇φ at each corner."""
        rows = [[1, *self.exact[k]] for k in cell]
        sign = 1 if determinant(rows) > 0 else -1
        hats = {}
        for i, k in enumerate(cell):
            minors = [[row[:axis] + row[axis + 1 :] for row in rows[:i] + rows[i + 1 :]] for axis in (1, 2, 3)]
            hats[k] = np.array(
                [rounded(-sign * (-1) ** (i + a) * determinant(each) / 6) for a, each in enumerate(minors)]
            )
        result = {(k,): dict.fromkeys(cell, hats[k]) for k in cell}
        return result | {(i, j): {i: 4 * hats[j], j: 4 * hats[i]} for i, j in combinations(cell, 2)}

    def entry(self, cells, first, second):
        total = 0
        for T, U in product(cells, repeat=2):
            pairs = product(self.gradients(T).get(first, {}).items(), self.gradients(U).get(second, {}).items())
            for (a, g), (b, h) in pairs:
                total = total + (g * h).sum() * self.mean(tuple(sorted((*T, a))), tuple(sorted((*U, b)))) / 16
        factors = [math.gamma(s + 0.5) / (2 ** (2 - 2 * s) * math.pi**1.5 * math.gamma(1 - s)) for s in ORDERS]
        return (total * factors).astype(float)


def stiffness_matrices(points, cells):
    """The interior hats and then the bubbles 4 λᵢ λⱼ, each as two vertices; and the matrix for each s."""
    cells = [tuple(cell) for cell in np.sort(cells).tolist()]
    faces = [face for cell in cells for face in combinations(cell, 3)]
    outer = [set(face) for face in faces if faces.count(face) == 1]
    every = sorted(
        {part for cell in cells for k in (1, 2) for part in combinations(cell, k)}, key=lambda f: (len(f), f)
    )
    functions = [part for part in every if not any(set(part) <= face for face in outer)]
    reference = Reference(points)
    matrix = [[reference.entry(cells, first, second) for second in functions] for first in functions]
    return np.array([(part[0], part[-1]) for part in functions]), np.moveaxis(matrix, 2, 0)


if __name__ == "__main__":
    arrays = {"s": ORDERS}
    for name, stretch in STRETCHES.items():
        points = Rotation.from_rotvec([0.3, 0.5, 0.8]).apply(POINTS * stretch)
        functions, matrices = stiffness_matrices(points, CELLS)
        arrays |= {"cells": CELLS, "functions": functions, f"{name}_points": points, f"{name}_A": matrices}
    np.savez_compressed(Path(__file__).parent / "data" / "quadratics_3d.npz", **arrays)
