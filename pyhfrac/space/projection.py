"""The projection of a field on the polynomials of each cell, which gives its load, and what that projection misses.

With Πₗ for the projection in L² on the polynomials of the pieces of level l of `subdivision.py`, the *details*
Πₗ₊₁ f − Πₗ f are orthogonal, as in a wavelet expansion. They tell how much of f varies on each scale below that of the
mesh.
"""

from typing import NamedTuple

import numpy as np

from . import fields
from .fields import Field
from .pointwise.dirac import Dirac
from .space import Space
from .subdivision import USUAL_TOL, Subdivision, measured, rule_of, subdivide, unit_of

Source = Field | Dirac


class Projection(NamedTuple):
    """Π₀ f, and the rest of f, in a `unit` that keeps their squares in range."""

    means: np.ndarray  # of f times each basis function, by cell
    details: np.ndarray  # the mean of (Πₗ₊₁ f − Πₗ f)², by level and cell
    unit: float

    def over(self, unit: float) -> "Projection":
        """The same in another unit."""
        factor = self.unit / unit
        return Projection(factor * self.means, factor**2 * self.details, unit)

    def load(self, space: Space, part: Space | None = None) -> np.ndarray:
        """bᵢ = ∫ f φᵢ, for f on all cells of a space, or on those of its subspace `part`."""
        return self.unit * space.from_means(self.means, (part or space).cells_in_whole)

    def integral(self, space: Space, part: Space | None, nodal: np.ndarray) -> float:
        """∫ f G over the same cells, for the function G that has these values at all nodes."""
        cells = (part or space).cells_in_whole
        coefficients = nodal[space.nodes.of_cell[cells]] @ space.element.from_nodal.T
        return self.unit * (space.mesh.volumes[cells] @ (self.means * coefficients).sum(axis=1)).item()


def real_load(space: Space, f: Source, tol: float | None = None, name: str = "f") -> np.ndarray:
    """bᵢ = ∫ f φᵢ, for a field that must be real."""
    b = project(space, f, tol, name).load(space)
    if np.iscomplexobj(b):
        raise TypeError(f"{name} must hold real numbers, not {b.dtype}")
    return b


def project(space: Space, f: Source, tol: float | None = None, name: str = "f") -> Projection:
    """The errors of its integrals add up to about `tol` times ∫ |f|. Values at the mesh points are interpolated."""
    mesh = space.mesh
    if isinstance(f, Dirac):
        means = f.means(space)
        unit = unit_of(means)
        return Projection(means / unit, np.zeros((1, len(means))), unit)
    f = fields.simplified(f, mesh)
    if not callable(f):
        corners = fields.at_vertices(name, f, mesh, mesh.cells, or_complex=True)
        unit = unit_of(corners)
        return Projection(corners @ (space.element.mass[: mesh.dim + 1] / unit), np.zeros((1, len(corners))), unit)
    if not fields.is_on(f, mesh):
        return _gathered(subdivide(space, name, f, tol or USUAL_TOL[mesh.dim]))
    rule = rule_of(mesh.dim, space.degree)
    values = fields.on_cells(f, mesh, rule.points).T
    unit = unit_of(values)
    return _gathered(Subdivision(rule, [measured(rule, np.arange(len(mesh.cells)), values / unit)], [], unit))


def _gathered(subdivision: Subdivision) -> Projection:
    """Passes the moments up from the finest level, and notes what each step loses."""
    rule, levels, cuts, unit, _ = subdivision
    count, size, _ = rule.restrictions.shape
    for level, finer, cut in reversed(list(zip(levels, levels[1:], cuts, strict=False))):
        level.moments[cut] = rule.joined(finer.moments)
        lost = finer.moments.reshape(-1, count * size) - level.moments[cut] @ rule.restrictions.reshape(-1, size).T
        level.rests[cut] = (np.abs(lost) ** 2).sum(axis=1) / count
    cells = len(levels[0].cells)
    details = [
        np.bincount(level.cells, level.rests, cells) / float(count) ** depth for depth, level in enumerate(levels)
    ]
    return Projection(levels[0].moments @ rule.to_means, np.array(details), unit)
