"""Cuts the cells that the boundary of a predicate runs through."""

import numpy as np

from .cells import simplices, topology
from .cells.quadrature import simplex_rule
from .refine import refinement
from .selection import Predicate, holds, marked

_HALVINGS = 50  # of the part of an edge in which a predicate changes
_PROBES_PER_AXIS = 4
_MISSED_SHARE = 0.05  # of a cell, that may lie on the wrong side of a cut
_MOST_REFINEMENTS = 4
_INSET = 0.02  # of the way from a corner to the centre; far more than the rounding of coordinates in any file


def is_cut(name: str, predicate: Predicate, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Whether the predicate gives something else next to a corner of each cell than at its centre.

    A mesh whose vertices lie on a curve does not cut it: seen from a corner, the curve runs close to the edge, and the
    probe lies on the way to the centre.
    """
    centres = points[cells].mean(axis=1)
    chosen = holds(name, predicate, centres)
    cut = np.zeros(len(cells), bool)
    for corners in cells.T:
        cut |= holds(name, predicate, points[corners] + _INSET * (centres - points[corners])) != chosen
    return cut


def cut_along(
    name: str, predicate: Predicate, points: np.ndarray, cells: np.ndarray
) -> tuple[list[refinement.Refinement], np.ndarray]:
    """The steps to cells that follow the boundary of a predicate, and whether that holds on each of them.

    A straight cut misses a corner within a cell, and so such cells are first halved a few times.
    """
    barycentric, weights = simplex_rule(points.shape[1], _PROBES_PER_AXIS)
    steps: list[refinement.Refinement] = []
    while True:
        step = _cut_at_changes(name, predicate, points, cells)
        finer = step.with_new_points(points)
        chosen = marked(name, predicate, finer, step.cells)
        near = np.flatnonzero(is_cut(name, predicate, points, cells)[step.parents])
        is_missed = np.zeros(len(cells), bool)
        if len(near):
            probes = (barycentric @ finer[step.cells[near]]).reshape(-1, points.shape[1])
            shares = (holds(name, predicate, probes).reshape(len(near), -1) != chosen[near, None]) @ weights
            missed = np.bincount(step.parents[near], shares * simplices.volumes(finer, step.cells[near]), len(cells))
            is_missed = missed > _MISSED_SHARE * simplices.volumes(points, cells)
        if not is_missed.any() or len(steps) == _MOST_REFINEMENTS:
            return [*steps, step], chosen
        steps.append(refinement.where_marked(points, cells, is_missed))
        points = steps[-1].with_new_points(points)
        cells = steps[-1].cells


def _cut_at_changes(name: str, predicate: Predicate, points: np.ndarray, cells: np.ndarray) -> refinement.Refinement:
    """Cuts each edge where the predicate changes. A change close to a vertex lies there, so that no slivers arise."""
    edges = topology.faces(cells, 2)
    starts, stops = points[edges.vertices.T]
    first, last = (holds(name, predicate, starts + share * (stops - starts)) for share in (_INSET, 1 - _INSET))
    cut = np.flatnonzero(first != last)
    shares = np.full(len(starts), np.nan)
    shares[cut] = _INSET
    width = 1 - 2 * _INSET
    for _ in range(_HALVINGS if len(cut) else 0):
        width /= 2
        middles = starts[cut] + (shares[cut, None] + width) * (stops[cut] - starts[cut])
        shares[cut] += width * (holds(name, predicate, middles) == first[cut])
    return refinement.at_shares(points, cells, edges, shares)
