"""Checks that cells tile their domain, and meet only in whole faces.

If the two cells at each inner facet lie on opposite sides of it, the number of cells that cover a point changes only
across the boundary. So wherever cells overlap, one at the boundary does, and only those need a search. A hanging node
makes its facets look like boundary, so it is found there too. The lips of a slit may touch, if their vertices match.
"""

from collections.abc import Iterator
from functools import cache
from itertools import combinations, product

import numpy as np

from ..._support import checks, runtime
from . import boxes
from ._overlaps import overlaps
from .topology import Faces

# Both are relative to the cells at hand, so that scale, grading and stretching do not matter.
_TOUCHING = 1e-6  # a vertex so close to a facet lies on it
_CLOSE = 1e-3  # allows for coordinates that were saved with few digits

_FEWEST_CELLS_FOR_THREADS = 50_000


class Overlap(ValueError):
    """Cells cover some place twice."""


def check(points: np.ndarray, cells: np.ndarray, facets: Faces, is_positive: np.ndarray) -> None:
    """Raises a `ValueError` that names the first fault. `is_positive` has the signs of `simplices.signed_volumes`."""
    _check_sharing(cells, facets)
    owners, places = np.nonzero((facets.sharing == 1)[facets.of_cell])
    boundary = facets.vertices[facets.of_cell[owners, places]]
    outline = boxes.around(points, boundary)
    bodies = boxes.around(points, cells)

    def check_facets() -> None:
        _check_folds(cells, facets, is_positive)
        if points.shape[1] > 1:
            margin = _CLOSE * (bodies.upper[:, owners] - bodies.lower[:, owners])
            wider = boxes.Boxes(outline.lower - margin, outline.upper + margin)
            _check_hanging(points, boundary, owners, cells[owners, -1 - places], boxes.meeting(wider, outline))

    def check_bodies() -> None:
        for facet, cell in boxes.meeting(outline, bodies):
            _check_overlaps(points, cells, np.array([owners[facet], cell])[:, owners[facet] != cell])

    if len(cells) < _FEWEST_CELLS_FOR_THREADS:
        check_facets()
        check_bodies()
        return
    with runtime.workers() as pool:
        for task in [pool.submit(check_facets), pool.submit(check_bodies)]:
            task.result()


def _cells_at(facet: int, cells: np.ndarray, facets: Faces) -> list[int]:
    """The cells at a faulty facet, unless the fault is that two of them are the same."""
    found = np.flatnonzero((facets.of_cell == facet).any(axis=1))[:10].tolist()
    for first, second in combinations(found, 2):
        if set(cells[first]) == set(cells[second]):
            raise Overlap(f"cells {first} and {second} are duplicates: both have vertices {cells[first].tolist()}")
    return found


def _check_sharing(cells: np.ndarray, facets: Faces) -> None:
    """Checks that no facet lies in more than two cells."""
    facet = int(facets.sharing.argmax())
    if facets.sharing[facet] > 2:
        vertices = facets.vertices[facet].tolist()
        found = _cells_at(facet, cells, facets)
        what = f"the lines branch: vertex {vertices[0]}" if len(vertices) == 1 else f"the facet {vertices}"
        raise Overlap(f"{what} lies in {facets.sharing[facet]} cells, {found}, where a mesh has at most two")


def _check_folds(cells: np.ndarray, facets: Faces, is_positive: np.ndarray) -> None:
    """Checks that the two cells at a facet lie on opposite sides of it.

    A cell's side is the sign of its determinant, with the facet's vertices in increasing order and its own one last.
    So it changes with each swap that would sort the cell's vertices, and then bring its own to the end.
    """
    vertices = cells.T.copy()
    for first, second in combinations(vertices, 2):
        is_positive = is_positive ^ (first > second)
    balance = np.zeros(len(facets.sharing))
    for own, facet in zip(vertices, facets.of_cell.T[::-1], strict=True):
        side = is_positive ^ np.logical_xor.reduce(vertices > own)
        balance += np.bincount(facet, 2.0 * side - 1, len(balance))
    if np.abs(balance).max() > 1:
        first, second = _cells_at(int(np.abs(balance).argmax()), cells, facets)
        raise Overlap(f"cells {first} and {second} overlap: they lie on the same side of their common facet")


def _check_hanging(
    points: np.ndarray, boundary: np.ndarray, owners: np.ndarray, apexes: np.ndarray, pairs: Iterator[np.ndarray]
) -> None:
    """Checks that no vertex of a boundary facet G lies within a nearby boundary facet F.

    G is taken in the barycentric coordinates of the cell at F, whose opposite vertex is its apex.
    """
    inverses = np.linalg.inv(points[boundary] - points[apexes, None])
    flanked = np.zeros(boundary.shape, bool)
    for F, G in pairs:
        # The index of the weights comes first, since NumPy reduces a short last axis slowly.
        weights = np.moveaxis((points[boundary[G]] - points[apexes[F], None]) @ inverses[F], 2, 0).copy()
        between = weights.max(axis=0) < 1 - _CLOSE
        hanging = between & _on_facet(weights, _TOUCHING)
        if boundary.shape[1] == 2:
            # If edges lead along F from both its ends, a wider gap too is rounding.
            close = between & _on_facet(weights, _CLOSE)
            pair, _, end = np.nonzero(close[..., None] & (boundary[G][:, ::-1, None] == boundary[F][:, None]))
            flanked[F[pair], end] = True
            hanging |= close & flanked[F].all(axis=1, keepdims=True)
        if hanging.any():
            pair, corner = np.argwhere(hanging)[0]
            vertex = boundary[G[pair], corner]
            raise ValueError(
                f"vertex {vertex} at {checks.point_text(points[vertex], 9)} is a hanging node: it lies on the facet "
                f"{boundary[F[pair]].tolist()} of cell {owners[F[pair]]}, but is none of its corners"
            )
        matching = (~between & _on_facet(weights, _CLOSE)).all(axis=1)
        crossed = _on_facet(weights.mean(axis=2), _TOUCHING) & ~matching
        if crossed.any():
            first, second = owners[[F[crossed][0], G[crossed][0]]]
            raise ValueError(f"cells {first} and {second} are not conforming: they meet in part of a facet only")


def _on_facet(weights: np.ndarray, slack: float) -> np.ndarray:
    return (np.abs(weights.sum(axis=0) - 1) <= slack) & (weights.min(axis=0) >= -slack)


@cache
def _spans(dim: int) -> np.ndarray:
    """The sets of d − 1 edges of two simplices along which a plane may part them, as the ends of up to two edges.

    The corners of the second simplex are numbered after those of the first.
    """
    first = range(dim + 1)
    second = range(dim + 1, 2 * dim + 2)
    facets = [*combinations(first, dim), *combinations(second, dim)]
    spans = [(facet[0], facet[-1], facet[0], facet[dim // 2]) for facet in facets]
    if dim == 3:
        spans += [one + other for one, other in product(combinations(first, 2), combinations(second, 2))]
    return np.array(spans)


def _check_overlaps(points: np.ndarray, cells: np.ndarray, pairs: np.ndarray) -> None:
    """Checks that some plane parts each pair of cells."""
    for first, second in np.sort(overlapping(points, cells, pairs).T[:1]):
        centre = checks.point_text(points[cells[first]].mean(axis=0), 9)
        raise Overlap(f"cells {first} and {second} overlap, near {centre}")


def overlapping(points: np.ndarray, cells: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Those of some pairs of cells, of shape (2, pairs), that no plane parts."""
    return pairs[:, overlaps(points, cells, pairs, _spans(points.shape[1]), runtime.threads())]
