"""The potential of many sources at many points, in near-linear time.

Sources and targets each get a tree of boxes. Within a box that is far from its partner, the kernel is replaced by its
interpolant on a grid of Chebyshev nodes. So a box of sources acts by charges at its nodes, and a box of targets takes
the potential at its nodes, and interpolates it (Wilson, Vaughn and Krasny, 2021). A box with few points keeps those
instead of a grid. Leaves of sources that are not far get the exact integrals of `radial/_potentials.pyx`. Boxes that
straddle a horizon are not far, and those beyond it are left out.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from ..._support import runtime
from ...matrix.trees._geometry import Geometry
from ...matrix.trees.clusters import cluster_tree
from ...mesh.cells import topology
from ..radial._potentials import RadialPotentials

Charges = tuple[np.ndarray, np.ndarray]  # points, and a row of charges for each

SEPARATION = 1.25  # A box is far if its diameter is at most this many times its distance.
_FEWEST_FOR_A_GRID = 400  # points; with fewer, a box costs more in Python than its grid saves
_LEAF_SIZE = 16  # of both trees, where close pairs need exact integrals


class Sources(NamedTuple):
    """Points, or the simplices whose polynomials a `RadialPotentials` has taken."""

    corners: np.ndarray  # by source, corner and axis
    points: np.ndarray  # of a quadrature that serves at a distance, by source, point and axis
    charges: np.ndarray  # by source, point and column. There are one or two columns, and as many potentials.


class Reach(NamedTuple):
    """Where a kernel is smooth."""

    horizon: float
    smoothness: float  # over that of a power


def potentials(native: RadialPotentials, sources: Sources, targets: np.ndarray, order: int, reach: Reach) -> np.ndarray:
    """A row for each target. The error falls by a factor of about five for each further node on an axis."""
    _, points_each, width = sources.charges.shape
    result = np.zeros((len(targets), width))
    if len(targets) == 0 or len(sources.corners) == 0:
        return result
    fewest = max(order ** targets.shape[1], _FEWEST_FOR_A_GRID)
    are_points = sources.corners.shape[1] == 1
    leaf_size = fewest if are_points else _LEAF_SIZE
    senders = GridTree(sources.corners, leaf_size, max(fewest // points_each, leaf_size), order)
    receivers = GridTree(targets[:, None], leaf_size, fewest, order)

    def points_of(t: int) -> np.ndarray:
        return receivers.nodes(t) if receivers.has_grid[t] else targets[receivers.members(t)]

    def receive(t: int) -> np.ndarray:
        points = _in_space(points_of(t))
        values = np.zeros((len(points), width))
        if are_points:
            native.add_points(nodes, charges, runs[close[t]], points, values)
        else:
            native.add_simplices(senders.members_of(close[t]), points, values)
        native.add_points(nodes, charges, runs[far[t]], points, values)
        return values

    with runtime.workers() as pool:
        nodes, charges, runs = senders.gather(sources.points, sources.charges)
        far, close = partners(receivers, senders, reach)
        # Parents come before their children, and pass the values on their grids on to them.
        inherited: dict[int, np.ndarray] = {}
        for t, values in enumerate(pool.map(receive, range(len(far)))):
            values += inherited.pop(t, 0.0)
            if not receivers.has_grid[t]:
                result[receivers.members(t)] += values
                continue
            for child in receivers.first_child[t] + np.arange(2):
                inherited[child] = receivers.interpolate(t, values, points_of(child))
    return result


class GridTree:
    """A cluster tree with grids. A box has one if it has more than `most_without_grid` members, which no leaf has."""

    def __init__(self, corners: np.ndarray, leaf_size: int, most_without_grid: int, order: int) -> None:
        self._nodes_per_axis = order
        corners = np.ascontiguousarray(corners)
        geometry = Geometry(corners.mean(axis=1), corners.min(axis=1), corners.max(axis=1), eta=SEPARATION)
        self.order, self.ranges, self.first_child, boxes = cluster_tree(geometry, leaf_size)
        self.has_grid = np.diff(self.ranges).ravel() > most_without_grid
        self.lower = np.array([box.lower for box in boxes])[:, : corners.shape[2]]
        self.upper = np.array([box.upper for box in boxes])[:, : corners.shape[2]]
        self.diameters = np.hypot.reduce(self.upper - self.lower, axis=1, initial=0)

    def members(self, box: int) -> np.ndarray:
        return self.order[slice(*self.ranges[box])]

    def members_of(self, boxes: np.ndarray) -> np.ndarray:
        return self.order[topology.between(*self.ranges[boxes].T)[1]]

    def nodes(self, box: int) -> np.ndarray:
        grid, _ = _chebyshev(self._nodes_per_axis, self.lower.shape[1])
        return self.lower[box] + (grid + 1) / 2 * (self.upper[box] - self.lower[box])

    def interpolate(self, box: int, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Values at some points of a box, from those at its nodes."""
        others, last = self._lagrange(box, points)
        along_last = (others @ values.reshape(others.shape[1], -1)).reshape(*last.shape, -1)
        return np.einsum("pn,pnc->pc", last, along_last)

    def anterpolate(self, box: int, charges: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The transpose of that: charges at the nodes, from those at some points."""
        others, last = self._lagrange(box, points)
        along_last = (last[:, :, None] * charges[:, None]).reshape(len(points), -1)
        return (others.T @ along_last).reshape(-1, charges.shape[1])

    def _lagrange(self, box: int, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Lagrange polynomials at each point: their products over all axes but the last, and those of the last."""
        _, to_lagrange = _chebyshev(self._nodes_per_axis, points.shape[1])
        sides = self.upper[box] - self.lower[box]
        places = np.clip(2 * (points - self.lower[box]) / np.where(sides > 0, sides, 1) - 1, -1, 1)
        *first, last = chebvander(places.T, self._nodes_per_axis - 1) @ to_lagrange
        others = np.ones((len(points), 1))
        for factor in first:
            others = (others[:, :, None] * factor[:, None]).reshape(len(points), -1)
        return others, last

    def gather(self, points: np.ndarray, charges: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The points of a quadrature, followed by the nodes of all grids; their charges; and the run of each box."""
        count, points_each, dim = points.shape
        grid_size = self._nodes_per_axis**dim
        gridded = np.flatnonzero(self.has_grid)
        runs = points_each * self.ranges
        runs[gridded] = count * points_each + grid_size * (np.arange(len(gridded))[:, None] + np.arange(2))
        points = np.vstack([points[self.order].reshape(-1, dim), *map(self.nodes, gridded.tolist())])
        charges = np.pad(charges[self.order].reshape(count * points_each, -1), [(0, grid_size * len(gridded)), (0, 0)])
        for box in gridded[::-1].tolist():
            for child in self.first_child[box] + np.arange(2):
                own = slice(*runs[child])
                charges[slice(*runs[box])] += self.anterpolate(box, charges[own], points[own])
        return _in_space(points), charges, runs


def partners(receivers: GridTree, senders: GridTree, reach: Reach) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """For each box of targets: the boxes of sources that act on it from afar, and the leaves that are close to it."""
    far = []
    close = []
    t = np.zeros(1, np.int64)
    s = np.zeros(1, np.int64)
    while len(t):
        gaps = np.maximum(receivers.lower[t] - senders.upper[s], senders.lower[s] - receivers.upper[t])
        distances = np.hypot.reduce(np.maximum(gaps, 0), axis=1, initial=0)
        spans = np.maximum(receivers.upper[t] - senders.lower[s], senders.upper[s] - receivers.lower[t])
        is_within = np.hypot.reduce(spans, axis=1, initial=0) < reach.horizon
        t, s, widest = (
            each[distances < reach.horizon] for each in (t, s, SEPARATION * reach.smoothness * distances * is_within)
        )
        s_is_far = senders.diameters[s] < widest
        t_is_larger = receivers.diameters[t] > senders.diameters[s]
        # A grid must be far. Other targets are split only if that may take some of them far from the sources.
        t_is_wide = np.where(receivers.has_grid[t], receivers.diameters[t] >= widest, ~s_is_far & t_is_larger)
        t_is_wide &= receivers.first_child[t] > 0
        s_is_wide = ~s_is_far & (senders.first_child[s] > 0)
        is_done = ~(t_is_wide | s_is_wide)
        far.append(np.array([t, s])[:, is_done & s_is_far])
        close.append(np.array([t, s])[:, is_done & ~s_is_far])
        splits_t = t_is_wide & (t_is_larger | ~s_is_wide)
        splits_s = s_is_wide & ~splits_t
        t_children = (receivers.first_child[t[splits_t], None] + np.arange(2)).ravel()
        s_children = (senders.first_child[s[splits_s], None] + np.arange(2)).ravel()
        t = np.append(t_children, t[splits_s].repeat(2))
        s = np.append(s[splits_t].repeat(2), s_children)
    return _by_target(far, len(receivers.ranges)), _by_target(close, len(receivers.ranges))


def _by_target(pairs: list[np.ndarray], count: int) -> list[np.ndarray]:
    t, s = np.hstack(pairs)
    return np.split(s[t.argsort(kind="stable")], np.cumsum(np.bincount(t, minlength=count))[:-1])


@cache
def _chebyshev(order: int, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """The grid on the cube from −1 to 1, and the matrix that takes Chebyshev's polynomials to Lagrange's."""
    nodes = chebpts1(order)
    grid = np.stack(np.meshgrid(*[nodes] * dim, indexing="ij"), axis=-1).reshape(-1, dim)
    return grid, np.linalg.inv(chebvander(nodes, order - 1))


def _in_space(points: np.ndarray) -> np.ndarray:
    """The same points with three coordinates."""
    result = np.zeros((*points.shape[:-1], 3))
    result[..., : points.shape[-1]] = points
    return result
