"""The potential of many sources at many points, in near-linear time.

Sources and targets each get a tree of boxes. Within a box that is far from its partner, the kernel is replaced by its
interpolant on a grid of Chebyshev nodes. So a box of sources acts by charges at its nodes, and a box of targets takes
the potential at its nodes, and interpolates it (Wilson, Vaughn and Krasny, 2021). Leaves act as they are.
"""

from collections.abc import Callable
from functools import cache, reduce
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from ..._support import runtime
from ._layers import POINTS, Layers

Charges = tuple[np.ndarray, np.ndarray]  # points, and a row of charges for each

_SEPARATION = 1.25  # A box is far if its diameter is at most this many times its distance.


class Sources(NamedTuple):
    """Simplices of one of the kinds of `_layers.pyx`."""

    kind: int
    corners: np.ndarray  # by simplex, corner and axis
    densities: np.ndarray  # Only points may have several charges each, and give as many potentials.
    cost: int  # the evaluations of the kernel for a distant simplex
    charges: Callable[[np.ndarray], Charges]  # a quadrature of some of the simplices


def point_sources(points: np.ndarray, charges: np.ndarray) -> Sources:
    return Sources(POINTS, points[:, None], charges, 1, lambda some: (points[some], charges[some]))


def potentials(layers: Layers, sources: Sources, targets: np.ndarray, order: int) -> np.ndarray:
    """A row for each target. The error falls by a factor of about five for each further node on an axis."""
    width = sources.densities.shape[1] if sources.kind == POINTS else 1
    result = np.zeros((len(targets), width))
    if len(targets) == 0 or len(sources.corners) == 0:
        return result
    grid_size = order ** targets.shape[1]
    senders = _Tree(sources.corners, max(grid_size // sources.cost, 1), order)
    receivers = _Tree(targets[:, None], grid_size, order)
    corners = _in_space(sources.corners[senders.order])
    densities = np.ascontiguousarray(sources.densities[senders.order], float)
    with runtime.workers() as pool:
        nodes, charges = senders.gather(sources.charges, width)
        partners = _partners(receivers, senders)

        def receive(t: int) -> np.ndarray:
            points = _in_space(receivers.nodes(t) if receivers.first_child[t] else targets[receivers.members(t)])
            values = np.zeros((len(points), width))
            is_leaf = senders.first_child[partners[t]] == 0
            layers.add(sources.kind, corners, densities, senders.ranges[partners[t][is_leaf]], points, values)
            grids = senders.first_child[partners[t][~is_leaf], None] // 2 + np.arange(2)
            layers.add(POINTS, nodes, charges, grid_size * grids, points, values)
            return values

        # Parents come before their children, and pass their values on to them.
        inherited = {0: np.zeros(1)}
        for t, values in enumerate(pool.map(receive, range(len(partners)))):
            values += inherited.pop(t)
            child = receivers.first_child[t]
            if not child:
                result[receivers.members(t)] = values
                continue
            for c in child, child + 1:
                points = receivers.nodes(c) if receivers.first_child[c] else targets[receivers.members(c)]
                inherited[c] = receivers.interpolation(t, points) @ values
    return result


class _Tree:
    """Halves a box across its longest side. Boxes are numbered by levels, and a leaf has 0 as its first child."""

    def __init__(self, corners: np.ndarray, leaf_size: int, order: int) -> None:
        self.order = np.arange(len(corners))
        self._nodes_per_axis = order
        centres = corners.mean(axis=1).T.copy()
        lowest = corners.min(axis=1).T.copy()
        highest = corners.max(axis=1).T.copy()
        ranges = [(0, len(corners))]
        boxes = []
        children = []
        # The list of ranges grows as boxes are split.
        for start, stop in ranges:
            members = self.order[start:stop]
            boxes.append((lowest.take(members, axis=1).min(axis=1), highest.take(members, axis=1).max(axis=1)))
            children.append(len(ranges) if stop - start > leaf_size else 0)
            if not children[-1]:
                continue
            own = centres.take(members, axis=1)
            along = own[np.ptp(own, axis=1).argmax()]
            is_upper = along > (along.min() + along.max()) / 2
            # Points that coincide are split by their number.
            middle = stop - (int(is_upper.sum()) or (stop - start) // 2)
            self.order[start:stop] = np.append(members[~is_upper], members[is_upper])
            ranges += [(start, middle), (middle, stop)]
        self.ranges = np.array(ranges, np.int64)
        self.first_child = np.array(children, np.int64)
        self.lower, self.upper = np.array(boxes).swapaxes(0, 1)
        self.diameters = np.hypot.reduce(self.upper - self.lower, axis=1, initial=0)

    def members(self, box: int) -> np.ndarray:
        return self.order[slice(*self.ranges[box])]

    def nodes(self, box: int) -> np.ndarray:
        grid, _ = _chebyshev(self._nodes_per_axis, self.lower.shape[1])
        return self.lower[box] + (grid + 1) / 2 * (self.upper[box] - self.lower[box])

    def interpolation(self, box: int, points: np.ndarray) -> np.ndarray:
        """The Lagrange polynomial of each node of a box, with a row for each point."""
        _, to_lagrange = _chebyshev(self._nodes_per_axis, points.shape[1])
        sides = self.upper[box] - self.lower[box]
        places = np.clip(2 * (points - self.lower[box]) / np.where(sides > 0, sides, 1) - 1, -1, 1)
        by_axis = chebvander(places.T, self._nodes_per_axis - 1) @ to_lagrange
        return reduce(lambda left, right: (left[:, :, None] * right[:, None]).reshape(len(points), -1), by_axis)

    def gather(self, quadrature: Callable[[np.ndarray], Charges], width: int) -> tuple[np.ndarray, np.ndarray]:
        """The nodes and their charges for all boxes but the leaves. Those with the first child c are run c // 2."""
        split = np.flatnonzero(self.first_child).tolist()
        dim = self.lower.shape[1]
        nodes = np.array([self.nodes(box) for box in split]).reshape(len(split), self._nodes_per_axis**dim, dim)
        charges = np.zeros((*nodes.shape[:2], width))
        for run, box in reversed(list(enumerate(split))):
            for child in self.first_child[box] + np.arange(2):
                own = self.first_child[child] // 2
                points, values = (
                    (nodes[own], charges[own]) if self.first_child[child] else quadrature(self.members(child))
                )
                charges[run] += self.interpolation(box, points).T @ values
        return _in_space(nodes.reshape(-1, 1, dim)), charges.reshape(-1, width)


def _partners(receivers: _Tree, senders: _Tree) -> list[np.ndarray]:
    """The boxes of sources that act on each box of targets. In each pair, both are far or are leaves."""
    found = []
    t = np.zeros(1, np.int64)
    s = np.zeros(1, np.int64)
    while len(t):
        gaps = np.maximum(receivers.lower[t] - senders.upper[s], senders.lower[s] - receivers.upper[t])
        reach = _SEPARATION * np.hypot.reduce(np.maximum(gaps, 0), axis=1, initial=0)
        t_is_wide = (receivers.first_child[t] > 0) & (receivers.diameters[t] >= reach)
        s_is_wide = (senders.first_child[s] > 0) & (senders.diameters[s] >= reach)
        found.append(np.array([t, s])[:, ~(t_is_wide | s_is_wide)])
        splits_t = t_is_wide & (~s_is_wide | (receivers.diameters[t] > senders.diameters[s]))
        splits_s = s_is_wide & ~splits_t
        t_children = (receivers.first_child[t[splits_t], None] + np.arange(2)).ravel()
        s_children = (senders.first_child[s[splits_s], None] + np.arange(2)).ravel()
        t = np.append(t_children, t[splits_s].repeat(2))
        s = np.append(s[splits_t].repeat(2), s_children)
    t, s = np.hstack(found)
    return np.split(s[t.argsort(kind="stable")], np.cumsum(np.bincount(t, minlength=len(receivers.ranges)))[:-1])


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
