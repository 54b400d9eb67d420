"""A curved boundary, as polynomial offsets from flat pieces: the point y of a piece stands for y + offset(y).

This one form holds a formula, a script's geometry and the cells of higher order of a file, and it can be saved. The
pieces are facets of the first mesh, or parts of them. Where there is none, the boundary is straight.
"""

import math
from collections.abc import Callable
from functools import cache, reduce
from itertools import combinations, count, product
from typing import NamedTuple

import numpy as np

from ..refine import features, refinement

DEGREE = 6  # of the pieces that are fitted to a function
TOLERANCE = {2: 1e-13, 3: 1e-7}  # of the domain's width, by dimension

_MOST_HALVINGS = {2: 12, 3: 2}
_ON_A_PIECE = 1e-7  # of its size
_ROUNDING = 8 * np.finfo(float).eps  # of the coordinates

Place = Callable[[np.ndarray, np.ndarray], np.ndarray]  # the true points, from points of facets and those facets


class Patches(NamedTuple):
    corners: np.ndarray  # of the flat pieces, by piece, corner and axis
    offsets: np.ndarray  # at the nodes of `lattice`, by piece, node and axis

    def true_points(self, points: np.ndarray) -> np.ndarray:
        """Those that some points of the first mesh's boundary stand for."""
        pieces, barycentric, distances = features.nearest(points, self.corners, limit=0.0)
        sizes = np.ptp(self.corners[pieces], axis=1).max(axis=1)
        is_on = distances <= _ON_A_PIECE * sizes + _ROUNDING * np.abs(self.corners).max()
        shapes = lagrange(degree_of(*self.offsets.shape[1:]), barycentric)
        return points + is_on[:, None] * np.einsum("pn,pnx->px", shapes, self.offsets[pieces])

    def bulges(self) -> np.ndarray:
        """How far each piece leaves its own line or plane, over its size."""
        sides = self.corners[:, 1:] - self.corners[:, :1]
        across = self.offsets - self.offsets @ np.linalg.pinv(sides) @ sides
        return np.hypot.reduce(across, axis=2).max(axis=1) / np.hypot.reduce(sides, axis=2).max(axis=1)


@cache
def lattice(corners: int, degree: int) -> np.ndarray:
    """The barycentric coordinates of the nodes of a simplex, times the degree."""
    return np.array([steps for steps in product(range(degree + 1), repeat=corners) if sum(steps) == degree])


def degree_of(nodes: int, corners: int) -> int:
    """The least one whose lattice has so many nodes."""
    return next(degree for degree in count(1) if math.comb(degree + corners - 1, degree) >= nodes)


def lagrange(degree: int, barycentric: np.ndarray) -> np.ndarray:
    """The polynomial of each node of the lattice, along a last axis, by the formula of Silvester (1969)."""
    corners = barycentric.shape[-1]
    steps = np.arange(degree)
    factors = np.cumprod((degree * barycentric[..., None] - steps) / (steps + 1), axis=-1)
    factors = np.concatenate([np.ones((*barycentric.shape, 1)), factors], axis=-1)
    return reduce(np.multiply, (factors[..., k, lattice(corners, degree)[:, k]] for k in range(corners)))


def through(corners: np.ndarray, nodes: np.ndarray) -> Patches:
    """The pieces with these corners that have some true points at the nodes of their lattices."""
    degree = degree_of(*nodes.shape[1:])
    return Patches(corners, nodes - lattice(corners.shape[1], degree) / degree @ corners)


def raised(patches: Patches, degree: int) -> Patches:
    """The same boundary, with the lattice of a degree that is at least its own."""
    corners = patches.corners.shape[1]
    shapes = lagrange(degree_of(*patches.offsets.shape[1:]), lattice(corners, degree) / degree)
    return Patches(patches.corners, shapes @ patches.offsets)


def joined(parts: list[Patches]) -> Patches:
    degree = max(degree_of(*part.offsets.shape[1:]) for part in parts)
    return Patches(*map(np.concatenate, zip(*(raised(part, degree) for part in parts), strict=True)))


def fitted(corners: np.ndarray, place: Place) -> Patches:
    """Pieces for some facets. They are halved until they meet the tolerance between their nodes too."""
    dim = corners.shape[2]
    tol = max(TOLERANCE[dim] * np.ptp(corners, axis=(0, 1)).max(), _ROUNDING * np.abs(corners).max())
    nodes = lattice(dim, DEGREE) / DEGREE
    # An interpolant on a lattice errs most beside the corners.
    probes = (np.eye(dim) * (2 * DEGREE - dim) + 1) / (2 * DEGREE)
    ends = np.eye(dim)
    children = np.vstack([ends, [(a + b) / 2 for a, b in combinations(ends, 2)]])[refinement.CHILDREN[dim - 1]]

    def offsets_at(barycentric: np.ndarray) -> np.ndarray:
        points = barycentric @ corners
        return place(points.reshape(-1, dim), facets.repeat(len(barycentric))).reshape(points.shape) - points

    parts = []
    facets = np.arange(len(corners))
    for halvings in range(_MOST_HALVINGS[dim] + 1):
        offsets = offsets_at(nodes)
        misfits = np.abs(lagrange(DEGREE, probes) @ offsets - offsets_at(probes)).max(axis=(1, 2))
        is_done = (misfits <= tol) | (halvings == _MOST_HALVINGS[dim])
        parts.append(Patches(corners[is_done], offsets[is_done]))
        if is_done.all():
            break
        corners = (children @ corners[~is_done, None]).reshape(-1, dim, dim)
        facets = facets[~is_done].repeat(len(children))
    return joined(parts)
