"""The error of solving on a polygon that stands for a curved domain, and the polygon that leaves little of it.

`mesh/curves/misfit.py` has its formula. That needs the rate G at which the energy grows as the boundary moves out,
which is measured on the solution. All errors here are squared, and relative to the energy of the solution.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ...mesh.curves.boundary import Boundary, Polygon
from ...mesh.curves.misfit import balanced, misfit
from ...mesh.mesh import Mesh, Shift, polygon_of
from ...space.pointwise.slopes import Profile
from .base import Base
from .data import Data


class Rates(NamedTuple):
    """G over the energy, at some points of the boundary. The nearest one holds elsewhere."""

    points: np.ndarray
    values: np.ndarray
    order: float  # s

    def errors(self, boundary: Boundary) -> np.ndarray:
        """By side."""
        _, nearest = KDTree(self.points).query(boundary.vertices[boundary.sides].mean(axis=1))
        first, second = misfit(boundary)
        return self.values[nearest] * (first + self.order * second)


class Geometry(NamedTuple):
    """What a mesh's polygon costs its solutions."""

    errors: np.ndarray  # by solution and cell
    rates: Rates | None  # the largest of all solutions, if the boundary is curved


def usual_rates(mesh: Mesh, inside: np.ndarray, order: float) -> Rates:
    """The mean for f = 1, by Pohozaev's identity ∮ G x·n = (d + 2s) E. A collar's own boundary hardly counts."""
    polygon = polygon_of(mesh)
    rate = (mesh.dim + 2 * order) / (mesh.dim * mesh.volumes[inside].sum())
    return Rates(mesh.points[polygon.rim[polygon.sides]].mean(axis=1), rate * inside[polygon.cells], order)


def measured_geometry(mesh: Mesh, data: Data) -> Geometry:
    """`data` has solutions on a mesh with layers, whose polygon is that of `mesh`."""
    boundary = mesh.provenance.boundary
    errors = np.zeros((len(data.solutions), len(mesh.cells)))
    if boundary is None:
        return Geometry(errors, None)
    rates = []
    for u, norm in zip(data.solutions, data.norms, strict=True):
        profile = Profile(u.space, u.nodal / (norm or 1), u.mesh)
        wall, weights = profile.on_sides(boundary)
        at_points = data.kernel.release_rates(profile.rises(wall, wall.thicknesses), wall.thicknesses, mesh.dim)
        rates.append(at_points.reshape(-1, len(weights)) @ weights)

    # Later cuts may have split a side among several cells.
    polygon = polygon_of(mesh)
    sides, _, _ = boundary.nearest(mesh.points[polygon.rim[polygon.sides]].mean(axis=1))
    areas = np.hypot.reduce(polygon.normals(mesh.points[polygon.rim]), axis=1)
    shares = areas / np.hypot.reduce(boundary.normals[sides], axis=1)
    first, second = misfit(boundary)
    for row, each in zip(errors, rates, strict=True):
        row += np.bincount(polygon.cells, (each * (first + data.kernel.order * second))[sides] * shares, len(row))
    centres = boundary.vertices[boundary.sides].mean(axis=1)
    return Geometry(errors, Rates(centres, np.max(rates, axis=0), data.kernel.order))


def fitted(base: Base, rates: Rates, allowed: float) -> tuple[Base, float]:
    """A base whose polygon is balanced, and has enough sides to err by no more than is allowed; and that error."""

    def errors(mesh: Mesh, inside: np.ndarray) -> np.ndarray:
        polygon, boundary = _balanced(mesh)
        return np.bincount(polygon.cells, rates.errors(boundary), len(inside))

    base = base.resolving(errors, allowed)
    polygon, goal = _balanced(base.mesh)
    mesh = Shift(base.mesh, polygon, goal.vertices, goal.references).result()
    assert mesh.provenance.boundary is not None
    return base._replace(mesh=mesh), float(rates.errors(mesh.provenance.boundary).sum())


def _balanced(mesh: Mesh) -> tuple[Polygon, Boundary]:
    old = mesh.provenance.boundary
    assert old is not None
    polygon = polygon_of(mesh)
    return polygon, balanced(old.patches, polygon, old.references_of(mesh.points[polygon.rim]))
