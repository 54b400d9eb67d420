"""Cells that shrink toward the boundary, where solutions behave like dist^s.

With the exponent μ, a cell at a distance r < δ from the boundary has the thickness h (r / δ)^(1 − 1/μ). So m = μ δ / h
layers fill the depth δ, and end at the distances δ (j / m)^μ. For μ = 2 the thinnest is h². Acosta and Borthagaray
(2017) show that such a grading doubles the rate of convergence.
"""

import math

import numpy as np
from scipy.spatial import KDTree

from ..._support import checks
from .. import measures
from ..mesh import Mesh, conforming
from ..refine.level_sets import THINNEST, TOO_THIN, WHOLE

DEPTH = 0.25  # δ, for a domain of width 2


def exponent(grading: float, h: float) -> float:
    """The exponent μ, checked against the mesh size h, for a domain of width 2."""
    value = checks.at_least("grading", grading, 1)
    if value > 1 and DEPTH * min(0.5, h / (value * DEPTH)) ** value < THINNEST:
        raise ValueError(f"grading = {value:g} at this h {TOO_THIN}")
    return value


def distances(h: float, grading: float) -> np.ndarray:
    """The distances from the boundary to the ends of the layers: 0, ..., δ."""
    count = max(2, math.ceil(grading * DEPTH / h - WHOLE))
    return DEPTH * (np.arange(count + 1) / count) ** grading


def ticks(start: float, stop: float, h: float, grading: float) -> np.ndarray:
    """Points on a segment, at most h apart, with layers at both ends."""
    layers = distances(h, grading)[:-1]
    count = math.ceil((stop - start - 2 * DEPTH) / h - WHOLE)
    middle = np.linspace(start + DEPTH, stop - DEPTH, max(count, 1) + 1)
    return np.concatenate([start + layers, middle, stop - layers[::-1]])


def wrapped(ball: Mesh, h: float, grading: float) -> Mesh:
    """A mesh of the unit ball, shrunk, in layers of prisms over its boundary facets.

    Bending the outer cells flat would turn them inside out. Each prism is cut along the order of its vertices'
    numbers, and so neighbours agree on the side between them.
    """
    if grading == 1:
        return ball
    dim = ball.dim
    radii = 1 - distances(h, grading)[::-1]
    facets = ball.facets.boundary()
    rim = np.unique(facets)
    points = np.vstack([radii[0] * ball.points, *(radius * ball.points[rim] for radius in radii[1:])])
    shells = np.append(rim, np.arange(len(ball.points), len(points))).reshape(len(radii), -1)
    tops = shells[:, np.searchsorted(rim, facets)]
    prisms = np.concatenate([tops[:-1], tops[1:]], axis=2).reshape(-1, 2 * dim)
    layers = [prisms[:, k : k + dim + 1] for k in range(dim)]
    return conforming(points, np.vstack([ball.cells, *layers]))


def refined(mesh: Mesh, h: float, grading: float) -> Mesh:
    """Any triangle mesh, refined until it has that thickness in both directions."""
    depth = DEPTH * np.ptp(mesh.points, axis=0).max() / 2
    while grading > 1:
        distance, _ = KDTree(mesh.points[measures.rim(mesh)]).query(mesh.points[mesh.cells].mean(axis=1))
        wanted = h * (distance / depth) ** (1 - 1 / grading)
        marked = (distance < depth) & (np.sqrt(2 * mesh.volumes) > wanted)
        if not marked.any():
            break
        mesh = mesh.refine(marked)
    return mesh
