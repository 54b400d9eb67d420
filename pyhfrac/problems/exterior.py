"""Non-zero exterior data: (−Δ)^s u = f in Ω, u = g in a collar around Ω, and u = 0 beyond the mesh.

The unknowns of the whole mesh split into those within Ω and the rest, where u is the interpolant of g. So

    A_II u_I = b_I − A_IE g_E.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from .._support import checks
from ..mesh import measures, selection
from ..mesh.mesh import Mesh, provenance_of
from ..space import fields
from ..space.fields import Field
from ..space.space import Space

_NEGLIGIBLE = 1e-3  # of the largest |g|


class Domain(NamedTuple):
    """Where the equation holds, and what u is elsewhere."""

    part: Space | None  # the functions that vanish outside Ω; None if Ω is the whole mesh
    data: np.ndarray  # for each unknown of the whole space: g, or 0 within Ω


def cells_of(mesh: Mesh, domain: selection.Region | None, g: Field | None) -> np.ndarray:
    """Whether each cell lies in the `domain` of `solve`."""
    if domain is None:
        if g is not None:
            raise ValueError("exterior data need domain=, the part of the mesh where the equation holds")
        return np.ones(len(mesh.cells), bool)
    inside = selection.region("domain", domain, mesh.points, mesh.cells, provenance_of(mesh).groups)
    if not inside.any():
        raise ValueError("domain holds no cell of the mesh; a predicate is asked at the cells' centres")
    if callable(domain):
        _warn_of_cut_cells(mesh, domain, inside)
    return inside


def within(space: Space, inside: np.ndarray, g: Field | None) -> Domain:
    """The domain of some cells, with the data g in the others."""
    data = np.zeros(space.size)
    if inside.all() and g is None:
        return Domain(None, data)
    part = space.within(inside)
    if part.size == 0:
        raise ValueError("domain has no interior vertex, and so no unknown; refine the mesh")
    if g is not None:
        collar = _collar_of(space, part)
        if len(collar) == 0:
            raise ValueError("exterior data need a collar: interior vertices of the mesh that lie outside the domain")
        data[collar] = space.interpolate("exterior", g, collar)
    return Domain(part, data)


def _collar_of(space: Space, part: Space) -> np.ndarray:
    """The unknowns that are not those of a subspace."""
    return np.setdiff1d(np.arange(space.size), space.places(part), assume_unique=True)


def _warn_of_cut_cells(mesh: Mesh, domain: selection.Predicate, inside: np.ndarray) -> None:
    cut = selection.cut_cells("domain", domain, inside, mesh.points, mesh.cells)
    if cut.any():
        checks.warn(
            f"the boundary of the domain cuts through {cut.sum()} cells. Each counts whole, by its centre, which moves "
            "the boundary by up to half a cell, and u with it; use a mesh that follows the boundary"
        )


def warn_of_dropped_data(space: Space, inside: np.ndarray, g: Field) -> None:
    """Warns if g is far from zero on the boundary of the mesh.

    Data that fall to zero at that boundary, even like a small power of the distance, are far larger one cell inward.
    """
    mesh = space.mesh
    outer = _collar_of(space, space.within(inside))
    if len(outer) == 0:
        return
    sizes = np.zeros(space.node_count)
    sizes[space.nodes.interior[outer]] = np.abs(space.at_nodes("exterior", g, space.nodes.interior[outer]))
    rim = measures.rim(mesh)
    collar = mesh.cells[~inside]
    beside = collar[np.isin(collar, rim).any(axis=1)]
    rim = np.intersect1d(rim, beside)
    if len(rim) == 0:
        return
    # g need not be defined on the boundary.
    with np.errstate(all="ignore"), contextlib.suppress(ValueError):
        dropped = np.abs(fields.at_vertices("exterior", g, mesh, rim)).max()
        if dropped > max(sizes[beside].max() / 2, _NEGLIGIBLE * sizes.max()):
            checks.warn(
                f"exterior reaches {dropped:.3g} on the boundary of the mesh, but u is 0 there and beyond; "
                "a wider collar, with coarse cells, keeps more of it"
            )
