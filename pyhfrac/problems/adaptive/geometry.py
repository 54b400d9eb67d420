"""The error of solving on a polygon that stands for a curved domain, and the polygon that leaves little of it.

`mesh/curves/misfit.py` has its formula. That needs the rate G at which the energy grows as the boundary moves out,
which is measured on the solution. The map from the polygon also distorts whatever else lies in its strip. A smooth
slope there counts like a G, and the strip is kept clear of all that is much finer than a side. A regional
kernel has no law dist^s, and so all of its G is such a slope, along the boundary too.

All errors here are squared, and relative to the energy of the solution.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ...mesh.curves.boundary import Boundary, Polygon
from ...mesh.curves.misfit import balanced, misfit
from ...mesh.mesh import Mesh, Shift, polygon_of
from ...mesh.refine import features
from ...space.pointwise.slopes import Profile
from .base import STEP_SLACK, Base
from .data import Data

_STRIP_SHARE = 0.5  # of its depth, at which a smooth slope is read off
_FINE = 1 / 3  # of the length of a side
_MARKING_EXCESS = {2: 1.6, 3: 0.7}  # A halved triangle keeps little of its error, and its neighbours are halved too.
_CLEAR_DEPTH = 0.8  # of that length, which is somewhat more than its strip has


class Rates(NamedTuple):
    """G over the energy, at some points of the boundary. The nearest one holds elsewhere."""

    points: np.ndarray
    values: np.ndarray
    order: float  # s

    def errors(self, boundary: Boundary) -> np.ndarray:
        """By side."""
        _, nearest = KDTree(self.points).query(boundary.vertices[boundary.sides].mean(axis=1))
        return self.values[nearest] * misfit(boundary, self.order)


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
        within_strip = _STRIP_SHARE * boundary.depths[boundary.sides].mean(axis=1).repeat(len(weights))
        if data.kernel.is_regional:
            depths = within_strip[None]
            rises = np.maximum(np.abs(profile.rises(wall, depths)), depths * profile.steepness(wall, within_strip))
        else:
            depths = np.array([wall.thicknesses, within_strip] if u.is_mapped else [wall.thicknesses])
            rises = profile.rises(wall, depths)
        at_points = data.kernel.release_rates(rises, depths, mesh.dim)
        rates.append((at_points.reshape(len(depths), -1, len(weights)) @ weights).max(axis=0))

    # Later cuts may have split a side among several cells.
    polygon = polygon_of(mesh)
    sides, _, _ = boundary.nearest(mesh.points[polygon.rim[polygon.sides]].mean(axis=1))
    areas = np.hypot.reduce(polygon.normals(mesh.points[polygon.rim]), axis=1)
    shares = areas / np.hypot.reduce(boundary.normals[sides], axis=1)
    misfits = misfit(boundary, data.kernel.order)
    for row, each in zip(errors, rates, strict=True):
        row += np.bincount(polygon.cells, (each * misfits)[sides] * shares, len(row))
    centres = boundary.vertices[boundary.sides].mean(axis=1)
    return Geometry(errors, Rates(centres, np.max(rates, axis=0), data.kernel.order))


def fitted(base: Base, rates: Rates, allowed: float) -> tuple[Base, float]:
    """A base whose polygon is balanced, and has enough sides to err by no more than is allowed; and that error."""

    def errors(mesh: Mesh, inside: np.ndarray) -> np.ndarray:
        polygon, boundary = _balanced(mesh)
        return np.bincount(polygon.cells, rates.errors(boundary), len(inside))

    base = with_clear_strip(base.resolving(errors, allowed, excess=_MARKING_EXCESS[base.mesh.dim]))
    polygon, goal = _balanced(base.mesh)
    mesh = Shift(base.mesh, polygon, goal.vertices, goal.references).result()
    assert mesh.provenance.boundary is not None
    return base._replace(mesh=mesh), float(rates.errors(mesh.provenance.boundary).sum())


def with_clear_strip(base: Base) -> Base:
    """Curved sides are halved until no fine cell lies in their strips."""
    boundary = base.mesh.provenance.boundary
    while boundary is not None:
        mesh = base.mesh
        polygon = polygon_of(mesh)
        corners = mesh.points[polygon.rim[polygon.sides]]
        lengths = np.hypot.reduce(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
        lengths *= boundary.is_curved[boundary.nearest(corners.mean(axis=1))[0]]
        facets, _, distances = features.nearest(mesh.points[mesh.cells].mean(axis=1), corners, lengths.max())
        crowded = facets[(base.sizes() < _FINE * lengths[facets]) & (distances < _CLEAR_DEPTH * lengths[facets])]
        if len(crowded) == 0:
            break
        limits = np.full(len(mesh.cells), np.inf)
        np.minimum.at(limits, polygon.cells[crowded], STEP_SLACK * lengths[crowded] / 2)
        base = base.shortened(limits)
    return base


def has_split_sides(mesh: Mesh) -> bool:
    """Whether cuts have given a curved side further vertices, which are not yet on the curve."""
    boundary = mesh.provenance.boundary
    if boundary is None:
        return False
    sides, _, _ = boundary.nearest(mesh.points[mesh.facets.boundary()].mean(axis=1))
    return bool((np.bincount(sides, minlength=len(boundary.sides))[boundary.is_curved] > 1).any())


def _balanced(mesh: Mesh) -> tuple[Polygon, Boundary]:
    old = mesh.provenance.boundary
    assert old is not None
    polygon = polygon_of(mesh)
    return polygon, balanced(old.patches, polygon, old.references_of(mesh.points[polygon.rim]))
