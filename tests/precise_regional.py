"""The regional form, from its double integral over all pairs of cells. This shares no code with the library.

    a(u, v) = ½ ∬ (u(x) − u(y)) (v(x) − v(y)) γ(|x − y|)

Two cells with a common vertex form two cones with that tip. So their pair is cut into joins of the common vertices
with two faces that are apart. On each, x − y = t (x′ − y′), and a Gauss-Jacobi rule in t takes the singularity.
"""

import itertools
import math

import numpy as np
from scipy.special import roots_jacobi


def on_interval(n, alpha, beta):
    """The rule for (1 − t)^α t^β on (0, 1)."""
    nodes, weights = roots_jacobi(n, alpha, beta)
    return (nodes + 1) / 2, weights / 2 ** (alpha + beta + 1)


def on_face(corners, size, n):
    """Barycentric points of a cell on one of its faces, and weights that sum to 1 / (dimension of the face)!."""
    points = np.eye(size)[list(corners[:1])]
    weights = np.ones(1)
    for dim, corner in enumerate(corners[1:]):
        t, shares = on_interval(n, dim, 0)
        points = ((1 - t)[:, None, None] * points + t[:, None, None] * np.eye(size)[corner]).reshape(-1, size)
        weights = np.outer(shares, weights).ravel()
    return points, weights


def pair_rule(first, second, power, n, n_along):
    """Barycentric points on two cells, and weights, for an integrand that is t^(2 − power) times a smooth function."""
    size = len(first)
    common = [(a, b) for a in range(size) for b in range(size) if first[a] == second[b]]
    for sides in itertools.product((0, 1), repeat=len(common)):
        faces = [
            [
                k
                for k in range(size)
                if k not in [pair[side] for pair, own in zip(common, sides, strict=True) if own == side]
            ]
            for side in (0, 1)
        ]
        if not all(faces):
            continue
        (x, u), (y, v) = (on_face(face, size, n) for face in faces)
        x, y = np.repeat(x, len(y), axis=0), np.tile(y, (len(x), 1))
        weights = np.outer(u, v).ravel()
        if not common:
            yield x, y, weights
            continue
        bases = [on_face([pair[side] for pair in common], size, n_along) for side in (0, 1)]
        exponent = len(faces[0]) + len(faces[1]) - power
        for t, share in zip(*on_interval(max(n // 2, n_along + 1), len(common) - 1, exponent), strict=True):
            points = [
                ((1 - t) * base[:, None] + t * far).reshape(-1, size)
                for (base, _), far in zip(bases, (x, y), strict=True)
            ]
            yield *points, share * t ** (power - 2) * np.outer(bases[0][1], weights).ravel()


def gram(mesh, values, profile, power, n, degree=1):
    """a(uᵢ, uⱼ). values(cell, barycentric) gives a column for each function, which has some degree on each cell."""
    total = 0.0
    for first, second in itertools.combinations_with_replacement(range(len(mesh.cells)), 2):
        cells = mesh.cells[[first, second]]
        factor = math.factorial(mesh.dim) ** 2 * mesh.volumes[first] * mesh.volumes[second] / (1 + (first == second))
        for x, y, weights in pair_rule(*cells, power, n, degree):
            r = np.linalg.norm(x @ mesh.points[cells[0]] - y @ mesh.points[cells[1]], axis=1)
            differences = values(first, x) - values(second, y)
            total = total + (differences.T * (factor * weights * profile(r) * r**-power)) @ differences
    return total
