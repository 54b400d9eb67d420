"""Where the data jump. A mesh that is cut along a jump needs no small cells all along it, but only layers."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ...mesh import callbacks
from ...mesh.cells import topology
from ...mesh.curves.carrying import carried
from ...mesh.mesh import Mesh
from ...mesh.refine import refinement

_SAMPLES = 128  # steps along an edge
_HALVINGS = 40  # of the step that holds the jump
_SHARP_SHARE = 0.3  # of the variation along an edge; a jump has more, and keeps it however closely one looks
_LEAST_SHARE = 1e-6  # of an edge; a jump that is closer to a vertex lies there
_INSET = 1e-5  # of the way from a facet to the centre of a cell
_HUGE = 1e300
_CONTRAST = 100  # A jump is so many times larger than the change over the same distance beside it.


class DataJumps:
    """Those of some fields, in the cells `inside`. Only functions of the points can have any.

    With `is_carried`, the fields are those of a curved domain, and are carried to the polygon of each mesh.
    """

    def __init__(self, mesh: Mesh, inside: np.ndarray, data: Iterable[Any], *, is_carried: bool = False) -> None:
        self._is_carried = is_carried
        centres = mesh.points[mesh.cells[inside]].mean(axis=1)
        if is_carried and mesh.provenance.boundary is not None:
            centres = mesh.provenance.boundary.to_true(centres)
        functions = [f for f in data if callable(f) and not hasattr(f, "mesh")]
        self._functions: list[Callable] = [f for f in functions if not callbacks.is_random(f, centres)]

    def cut(self, mesh: Mesh, is_marked: np.ndarray) -> refinement.Refinement | None:
        """Cuts each edge of the marked cells at its largest jump, if any has one."""
        if not self._functions:
            return None
        edges = topology.faces(mesh.cells, 2)
        chosen = np.unique(edges.of_cell[is_marked])
        # The samples stay within a marked cell, where the data are sure to be defined.
        owners = np.empty(len(edges.vertices), np.int64)
        owners[edges.of_cell[is_marked]] = np.flatnonzero(is_marked)[:, None]
        centres = mesh.points[mesh.cells[owners[chosen]]].mean(axis=1, keepdims=True)
        ends = mesh.points[edges.vertices[chosen]]
        ends = ends + _LEAST_SHARE**2 * (centres - ends)
        shares = np.full(len(edges.vertices), np.nan)
        for f in self._on(mesh):
            shares[chosen] = np.fmax(shares[chosen], _largest_jumps(f, ends[:, 0], ends[:, 1] - ends[:, 0]))
        return None if np.isnan(shares).all() else refinement.at_shares(mesh.points, mesh.cells, edges, shares)

    def facets(self, mesh: Mesh, inside: np.ndarray) -> np.ndarray:
        """The facets within the domain that lie on a jump."""
        if not self._functions:
            return np.empty((0, mesh.dim), np.int64)
        cells = np.array(mesh.facets.sides()) // (mesh.dim + 1)
        inner = np.flatnonzero(inside[cells].all(axis=0) & (mesh.facets.sharing > 1))
        vertices = mesh.facets.vertices[inner]
        middles = mesh.points[vertices].mean(axis=1)
        steps = _INSET * (mesh.points[mesh.cells[cells[:, inner]]].mean(axis=2) - middles)
        is_jump = np.zeros(len(inner), bool)
        for f in self._on(mesh) if len(inner) else []:
            near, further = (_values(f, middles + k * steps) for k in (1, 2))
            noise = _INSET**2 * np.abs(near).max()
            is_jump |= np.abs(near[0] - near[1]) > _CONTRAST * (np.abs(further - near).max(axis=0) + noise)
        return vertices[is_jump]

    def _on(self, mesh: Mesh) -> list[Callable]:
        boundary = mesh.provenance.boundary if self._is_carried else None
        return [carried("the data", f, boundary) for f in self._functions]


def _largest_jumps(f: Callable, starts: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """How far along each segment its largest jump lies, or NaN."""
    ticks = np.linspace(_LEAST_SHARE, 1 - _LEAST_SHARE, _SAMPLES + 1)
    values = _values(f, starts[:, None] + ticks[:, None] * steps[:, None])
    changes = np.abs(np.diff(values))
    largest = changes.argmax(axis=1)[:, None] + np.arange(2)
    least = _SHARP_SHARE * changes.sum(axis=1)
    places = ticks[largest]
    values = np.take_along_axis(values, largest, axis=1)
    rows = np.arange(len(starts))
    for _ in range(_HALVINGS):
        rows = rows[np.abs(values[rows, 1] - values[rows, 0]) > least[rows]]
        if len(rows) == 0:
            break
        middles = places[rows].mean(axis=1)
        found = _values(f, starts[rows] + middles[:, None] * steps[rows])
        replaced = np.abs(values[rows] - found[:, None]).argmin(axis=1)
        places[rows, replaced] = middles
        values[rows, replaced] = found
    shares = np.full(len(starts), np.nan)
    shares[rows] = places[rows].mean(axis=1)
    return shares


def _values(f: Callable, points: np.ndarray) -> np.ndarray:
    """At a pole, which the search may well meet, the value is huge rather than infinite."""
    with np.errstate(all="ignore"):
        values = np.ma.filled(callbacks.evaluate("the data", f, points.reshape(-1, points.shape[-1])), 0) * 1.0
    values = np.broadcast_to(np.ravel(values), points[..., 0].size).reshape(points.shape[:-1])
    return np.nan_to_num(values, posinf=_HUGE, neginf=-_HUGE)
