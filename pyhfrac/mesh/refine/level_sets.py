"""Cuts any mesh into layers along the level sets of the distance from its boundary, and from its corners before that.

As in `spacing.py`, m = μ δ / h layers fill the depth δ, and end at the distances δ (j / m)^μ. Each vertex counts as
lying on the level that is nearest to it, so no cut passes close by a vertex, and each edge is cut at the levels between
those of its ends. No point moves, and each new cell lies within an old one.

Between two levels, a simplex leaves a slab. That is the product of its lower vertices, its upper vertices and an
interval, with some edges collapsed. The staircase triangulation of that product depends only on the order of the
vertices, so neighbours agree on it (De Loera, Rambau and Santos, 2010).
"""

import math
from collections.abc import Callable, Generator, Iterator
from functools import cache
from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np

from ..cells import simplices, topology
from . import features
from .refinement import Refinement

WHOLE = 1e-9  # a count of cells that is so close above a whole number is that number, and was only rounded
THINNEST = 1e-13  # of the coordinates, whose rounding would collapse thinner layers
TOO_THIN = "gives cells too thin for double precision; use a lower one"

_DEPTH_SHARE = 0.5  # δ, over the largest distance from the boundary

Finder = Callable[[np.ndarray, np.ndarray], np.ndarray]  # a function of `features.py`


class _Scales(NamedTuple):
    size: float  # h
    depth: float  # δ


def refinements(
    points: np.ndarray, cells: np.ndarray, grading: float, require_room: Callable[[float], None]
) -> Iterator[Refinement]:
    """The steps that lead to the graded mesh, each from the result of the one before."""
    # This gives every cell a vertex that is off the boundary, and so a depth.
    boundary = features.boundary(points, cells)
    points, cells = yield from separations(points, cells, boundary)
    scales = _scales(points, cells, boundary)
    for find, exponent in _stages(points.shape[1], grading):
        feature = find(points, cells)
        if len(feature) == 0:
            continue
        points, cells = yield from separations(points, cells, feature)
        count = max(2, math.ceil(exponent * scales.depth / scales.size - WHOLE))
        if scales.depth * count**-exponent < THINNEST * np.abs(points[feature]).max():
            raise ValueError(f"grading = {grading:g} on this mesh {TOO_THIN}")
        distances = features.distances(points, feature, scales.depth)
        distances[feature] = 0
        levels = np.clip(np.rint(count * (distances / scales.depth) ** (1 / exponent)), 1, count).astype(np.int64)
        levels[feature] = 0
        require_room(most_cells(cells, levels))
        step = cut(cells, levels, distances, scales.depth * (np.arange(count + 1) / count) ** exponent)
        points = step.with_new_points(points)
        cells = step.cells
        yield step


def _stages(dim: int, grading: float) -> list[tuple[Finder, float]]:
    """Each feature, with its exponent.

    Within the distance r of a convex feature of codimension k lies a share of at most r^k of the energy, so that it
    needs only 1 / k of the grading. At a reentrant one the share may be r, as at the boundary itself.
    """
    tips: list[tuple[Finder, float]] = [(features.tips, 1 + (grading - 1) / 3)]
    ridges = [(features.convex_ridges, 1 + (grading - 1) / 2), (features.reentrant_ridges, grading)]
    return [*(tips if dim == 3 else []), *(ridges if dim > 1 else []), (features.boundary, grading)]


def _scales(points: np.ndarray, cells: np.ndarray, boundary: np.ndarray) -> _Scales:
    """h is the mean over the volume within the depth δ. On a coarse mesh, δ is the depth of one cell instead."""
    distances = features.distances(points, boundary, limit=0.0)[cells]
    distances[np.isin(cells, boundary)] = 0
    depth = _DEPTH_SHARE * distances.max()
    outer = cells[distances.min(axis=1) < depth]
    edges = points[outer[:, :, None]] - points[outer[:, None]]
    # A cube of the side h has this diagonal.
    sizes = np.hypot.reduce(edges, axis=3, initial=0).max(axis=(1, 2)) / math.sqrt(points.shape[1])
    size = min(float(np.average(sizes, weights=simplices.volumes(points, outer))), distances.max())
    return _Scales(size, max(depth, size))


def separations(
    points: np.ndarray, cells: np.ndarray, feature: np.ndarray
) -> Generator[Refinement, None, tuple[np.ndarray, np.ndarray]]:
    """Yields the step `_separated` for the edges and then for each larger face, and returns the points and cells."""
    for size in range(2, cells.shape[1] + 1):
        step = _separated(len(points), cells, feature, size)
        points = step.with_new_points(points)
        cells = step.cells
        yield step
    return points, cells


def _separated(count: int, cells: np.ndarray, feature: np.ndarray, size: int) -> Refinement:
    """Adds a centre to each face of `size` vertices that all lie on a feature, though the face does not.

    Each cell takes those faces in one order, and so neighbours agree. `count` is the number of points so far.
    """
    corners = np.array(list(combinations(range(cells.shape[1]), size)))
    is_on = np.zeros(count + 1, bool)  # The last place stands for all new points.
    is_on[feature] = True
    feature_corners = np.array(list(combinations(range(feature.shape[1]), size)), np.int64)
    within = np.sort(feature[:, feature_corners].reshape(-1, size))
    parents = np.arange(len(cells))
    chords = None
    while True:
        owners, places = np.nonzero(is_on[np.minimum(cells, count)][:, corners].all(axis=2))
        faces = np.sort(cells[owners[:, None], corners[places]])
        if chords is None:
            chords = np.unique(faces[_places_among(faces, within) < 0], axis=0)
        numbers = np.full((len(cells), len(corners)), -1)
        numbers[owners, places] = _places_among(faces, chords)
        split = np.flatnonzero(numbers.max(axis=1) >= 0)
        if len(split) == 0:
            return Refinement(chords, cells, parents)
        children = np.repeat(cells[split], size, axis=0)
        replaced = corners[numbers[split].argmax(axis=1)].ravel()
        children[np.arange(len(children)), replaced] = np.repeat(count + numbers[split].max(axis=1), size)
        cells = np.vstack([np.delete(cells, split, axis=0), children])
        parents = np.append(np.delete(parents, split), np.repeat(parents[split], size))


def _places_among(rows: np.ndarray, table: np.ndarray) -> np.ndarray:
    """A place of each row in a table of rows, or −1."""
    distinct, numbers = np.unique(np.vstack([table, rows]), axis=0, return_inverse=True)
    places = np.full(len(distinct), -1)
    places[numbers.ravel()[: len(table)]] = np.arange(len(table))
    return places[numbers.ravel()[len(table) :]]


def most_cells(cells: np.ndarray, levels: np.ndarray) -> int:
    """A bound of the number of cells that `cut` gives."""
    return len(cells) + math.factorial(cells.shape[1] - 1) * int(np.ptp(levels[cells], axis=1).sum())


def cut(cells: np.ndarray, levels: np.ndarray, distances: np.ndarray, heights: np.ndarray) -> Refinement:
    """Cuts the cells at each level between those of their vertices. Level j has the distance heights[j]."""
    dim = cells.shape[1] - 1
    is_cut = np.ptp(levels[cells], axis=1) > 1
    if not is_cut.any():
        return Refinement(np.empty((0, 2), np.int64), cells, np.arange(len(cells)))
    crossed = np.sort(cells[is_cut])
    crossed = np.take_along_axis(crossed, levels[crossed].argsort(axis=1, kind="stable"), axis=1)

    edges = topology.faces(crossed, 2)
    ends = np.take_along_axis(edges.vertices, levels[edges.vertices].argsort(axis=1), axis=1)
    cut_edges, cut_levels, first_cut = topology.between(levels[ends[:, 0]] + 1, levels[ends[:, 1]])
    low, high = distances[ends[cut_edges]].T
    shares = (heights[cut_levels] - low) / (high - low)

    owners, floors, _ = topology.between(levels[crossed[:, 0]], levels[crossed[:, -1]])
    lower_counts = np.count_nonzero(levels[crossed[owners]] <= floors[:, None], axis=1)
    pairs = list(combinations(range(dim + 1), 2))
    parts = [cells[~is_cut]]
    parents = [np.flatnonzero(~is_cut)]
    for lower_count in range(1, dim + 1):
        slabs = owners[lower_counts == lower_count]
        floor = floors[lower_counts == lower_count]
        for path in _staircases(dim, lower_count):
            columns = []
            for below, above, rise in path:
                edge = edges.of_cell[slabs, pairs.index((below, above))]
                steps = floor + rise - levels[ends[edge, 0]]
                at_ends = [steps == 0, floor + rise == levels[ends[edge, 1]]]
                columns.append(np.select(at_ends, list(ends[edge].T), len(levels) + first_cut[edge] + steps - 1))
            children = np.column_stack(columns)
            is_whole = (np.diff(np.sort(children)) > 0).all(axis=1)
            parts.append(children[is_whole])
            parents.append(np.flatnonzero(is_cut)[slabs[is_whole]])
    order = np.argsort(np.concatenate(parents), kind="stable")
    return Refinement(ends[cut_edges], np.vstack(parts)[order], np.concatenate(parents)[order], shares)


@cache
def _staircases(dim: int, lower_count: int) -> list[list[list[int]]]:
    """The simplices of a slab, as the monotone paths through (lower corner, upper corner, 0 or 1 for the level)."""
    axes = [0] * (lower_count - 1) + [1] * (dim - lower_count) + [2]
    steps = np.eye(3, dtype=int)
    orders = sorted(set(permutations(axes)))
    return [np.cumsum([[0, lower_count, 0], *steps[list(order)]], axis=0).tolist() for order in orders]
