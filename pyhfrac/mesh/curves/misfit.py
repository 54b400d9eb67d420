"""How far a polygon is from its true boundary, by the height z of that over each side.

Let the energy E of a solution change by ∮ G z when the boundary moves out by z (Hadamard's formula). If that vanishes,
a wave of the frequency k in z still lowers E by s k ∮ G z², as on a half-space. So the squared error of the polygon is

    Σ_v G |∮ z φ_v|  +  Σ_sides s G ‖z‖ ‖∇z‖,

with the hats φ_v of its vertices. With all vertices on the curve, the first sum is of the order h². It vanishes where
they lie slightly off it, so that the sides cut off as much as they add. The second sum is of the order h³.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import spsolve

from ..cells.quadrature import simplex_rule
from .boundary import Boundary, Polygon, joined, vertex_normals
from .patches import Patches, lagrange, lattice

_DEGREE = 4  # of the polynomial that stands for z on a side
_SLIDES = 3  # steps toward the true point that lies straight over a node
_BALANCING_STEPS = 2  # The sides turn and stretch a little in the first.
_LEAST_ALIGNMENT = 0.3  # of the direction of a vertex with the normals of its sides; a sharper one stays in place
_DIFFERENCE_STEP = 1e-5


class _Rule(NamedTuple):
    """The polynomials of the lattice, at the points of a quadrature on a side."""

    weights: np.ndarray
    hats: np.ndarray
    values: np.ndarray
    slopes: np.ndarray  # along each edge from the first corner


def misfit(boundary: Boundary, order: float) -> np.ndarray:
    """The squared error of each side, for G = 1 and s = `order`."""
    sides = boundary.sides
    rule = _rule(sides.shape[1])
    areas = np.hypot.reduce(boundary.normals, axis=1)
    z = _heights(boundary)
    shares = areas[:, None] / np.bincount(sides.ravel(), areas.repeat(sides.shape[1]))[sides]
    first = (np.abs(_moments(boundary, z))[sides] * shares).sum(axis=1)
    edges = boundary.vertices[sides[:, 1:]] - boundary.vertices[sides[:, :1]]
    gradients = np.einsum("sxe,eqn,sn->sqx", np.linalg.pinv(edges), rule.slopes, z, optimize=True)
    squares = ((z @ rule.values.T) ** 2 @ rule.weights) * ((gradients**2).sum(axis=2) @ rule.weights)
    return first + order * (areas * np.sqrt(squares))


def balanced(patches: Patches, polygon: Polygon, references: np.ndarray) -> Boundary:
    """The boundary whose vertices have left the curve along their normals, so that ∮ z φ_v = 0.

    The vertices of straight sides stay, so that those remain exact.
    """
    sides = polygon.sides
    dim = sides.shape[1]
    boundary = joined(patches, polygon, patches.true_points(references), references)
    areas = np.hypot.reduce(boundary.normals, axis=1)
    units = boundary.normals / areas[:, None]
    directions = vertex_normals(sides, units)
    alignments = np.einsum("sax,sx->sa", directions[sides], units)
    is_free = np.ones(len(references), bool)
    is_free[sides[(alignments < _LEAST_ALIGNMENT) | ~boundary.is_curved[:, None]]] = False
    if not is_free.any():
        return boundary

    masses = areas[:, None, None] * (1 + np.eye(dim)) / (dim * (dim + 1)) * alignments[:, None]
    rows, cols = np.broadcast_arrays(sides[:, :, None].astype(np.intc), sides[:, None].astype(np.intc))
    free = np.flatnonzero(is_free)
    M = csc_array((masses.ravel(), (rows.ravel(), cols.ravel())))[free][:, free]
    for _ in range(_BALANCING_STEPS):
        vertices = boundary.vertices.copy()
        vertices[free] += spsolve(M, _moments(boundary, _heights(boundary))[free])[:, None] * directions[free]
        boundary = joined(patches, polygon, vertices, references)
    return boundary


def _heights(boundary: Boundary) -> np.ndarray:
    """z, by side and node of the lattice."""
    count, dim = boundary.sides.shape
    nodes = lattice(dim, _DEGREE) / _DEGREE
    sides = np.flatnonzero(boundary.is_curved).repeat(len(nodes))
    wanted = np.tile(nodes, (boundary.is_curved.sum(), 1))
    corners = boundary.vertices[boundary.sides]
    inverses = np.linalg.pinv(corners[:, 1:] - corners[:, :1])[sides]
    barycentric = wanted
    gaps = boundary.gaps(sides, barycentric)
    for _ in range(_SLIDES):
        along = np.einsum("px,pxe->pe", gaps, inverses)
        barycentric = np.maximum(wanted - np.column_stack([-along.sum(axis=1), along]), 0)
        barycentric /= barycentric.sum(axis=1, keepdims=True)
        gaps = boundary.gaps(sides, barycentric)
    normals = boundary.normals[sides]
    z = np.zeros((count, len(nodes)))
    z[boundary.is_curved] = ((gaps * normals).sum(axis=1) / np.hypot.reduce(normals, axis=1)).reshape(-1, len(nodes))
    return z


def _moments(boundary: Boundary, z: np.ndarray) -> np.ndarray:
    """∮ z φ_v."""
    rule = _rule(boundary.sides.shape[1])
    local = np.hypot.reduce(boundary.normals, axis=1, keepdims=True) * (z @ rule.values.T * rule.weights) @ rule.hats
    return np.bincount(boundary.sides.ravel(), local.ravel())


@cache
def _rule(corners: int) -> _Rule:
    points, weights = simplex_rule(corners - 1, _DEGREE + 1)
    steps = _DIFFERENCE_STEP * (np.eye(corners)[1:, None] - np.eye(corners)[0])
    slopes = (lagrange(_DEGREE, points + steps) - lagrange(_DEGREE, points - steps)) / (2 * _DIFFERENCE_STEP)
    return _Rule(weights, points, lagrange(_DEGREE, points), slopes)
