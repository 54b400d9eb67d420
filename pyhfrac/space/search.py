"""The search for narrow peaks, spots and jumps of a function, at a fineness that does not depend on the mesh.

The function is sampled at the points of a square lattice that lie in the domain. Where it is smooth on the scale of the
spacing δ, its fourth differences along the axes are of order δ⁴. Near anything narrower, they are as large as that is.
"""

import math
from functools import cached_property
from itertools import product
from weakref import WeakKeyDictionary

import numpy as np

from ..mesh.cells import topology
from ..mesh.mesh import Mesh

# Some point then lies within 3 σ of a Gaussian whose σ is 1/2,000 of the width, or 1/200 in 3D.
POINTS_ACROSS = {1: 2**16, 2: 2**9, 3: 2**6}
CLOSER_LOOK = {1: 64, 2: 4, 3: 2}  # times as many, for a function that vanishes at all of those

_ORDER = 4  # of the differences
_REACH = _ORDER // 2  # A difference tells of so many points on either side of its centre.
# In spacings. With irrational ones, no point meets a line of symmetry, where a function may well be singular.
OFFSETS = np.sqrt([2, 7, 11]) % 1

_latest: "WeakKeyDictionary[Mesh, Lattice]" = WeakKeyDictionary()


def lattice_of(mesh: Mesh) -> "Lattice":
    """The lattice of a mesh. It takes some megabytes, so only the latest is kept."""
    lattice = _latest.get(mesh)
    if lattice is None:
        lattice = Lattice(mesh)
        _latest.clear()
        _latest[mesh] = lattice
    return lattice


def spacing_of(mesh: Mesh) -> float:
    """δ."""
    return float(np.ptp(mesh.points[mesh.facets.boundary().ravel()], axis=0).max()) / POINTS_ACROSS[mesh.dim]


def fourth_differences(values: np.ndarray) -> np.ndarray:
    """The size of the largest one along any axis that is centred at each point of a lattice. NaN is no value."""
    largest = np.zeros(values.shape)
    for axis in range(values.ndim):
        centres = largest.swapaxes(0, axis)[_REACH:-_REACH]
        np.fmax(centres, np.abs(np.diff(values, _ORDER, axis)).swapaxes(0, axis), out=centres)
    return largest


class Lattice:
    """The points origin + δ k that lie in a mesh, for vectors k of whole numbers. δ may be so many times `closer`."""

    def __init__(self, mesh: Mesh, closer: int = 1) -> None:
        boundary = mesh.points[mesh.facets.boundary()]
        self.spacing = spacing_of(mesh) / closer
        self._share = self.spacing**mesh.dim / mesh.measure  # of the domain, that each point stands for
        self._origin = boundary.min(axis=(0, 1)) + self.spacing * OFFSETS[: mesh.dim]
        self._is_inside = _enclosed((boundary - self._origin) / self.spacing)
        self.indices = np.argwhere(self._is_inside)  # k
        self.points = self._origin + self.spacing * self.indices

    def roughness(self, values: np.ndarray, negligible: float = 0.0) -> np.ndarray:
        """The size of the largest fourth difference that is centred at each point, from the values at all points.

        It is 0 where a peak of that height would add no more than `negligible` to the mean over the domain.
        """
        everywhere = np.full(self._is_inside.shape, np.nan, values.dtype)
        everywhere[self._is_inside] = values
        largest = fourth_differences(everywhere)
        largest[self._share * largest <= negligible] = 0
        return largest[self._is_inside]

    def running_sums(self, values: np.ndarray) -> np.ndarray:
        """The table from which `around` takes its sums."""
        table = np.zeros(self._is_inside.shape)
        table[self._is_inside] = values
        table = np.pad(table, (1, 0))
        for axis in range(table.ndim):
            np.cumsum(table, axis, out=table)
        return table

    def around(self, table: np.ndarray, corners: np.ndarray) -> np.ndarray:
        """For each of some simplices, the sum of the values at the points whose differences reach into its box."""
        places = (corners - self._origin) / self.spacing
        ends = np.array([np.floor(places.min(axis=1)) - _REACH, np.ceil(places.max(axis=1)) + _REACH + 1])
        ends = np.clip(ends, 0, self._is_inside.shape).astype(int)
        sums = np.zeros(len(corners))
        for sides in product((0, 1), repeat=table.ndim):
            index = tuple(ends[side, :, axis] for axis, side in enumerate(sides))
            sums += (-1) ** sides.count(0) * table[index]
        return sums

    def misses(self, corners: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """Whether each of some simplices lies where the domain is too thin to hold differences all along it."""
        return self.around(self._centre_counts, corners) < lengths / self.spacing / 2

    @cached_property
    def _centre_counts(self) -> np.ndarray:
        """The running sums of the points at which some difference is centred. For alternating signs none vanishes."""
        return self.running_sums(self.roughness((-1.0) ** self.indices.sum(axis=1)) > 0)


def _enclosed(facets: np.ndarray) -> np.ndarray:
    """Whether each point with whole coordinates lies within a boundary, which is given by the corners of its facets.

    A line along the last axis has then crossed an odd number of facets on its way to the point.
    """
    dim = facets.shape[2]
    shape = tuple(max(math.floor(highest) + 1, 1) for highest in facets.max(axis=(0, 1)))
    lines = np.empty((len(facets), 0), int)
    for axis in range(dim - 1):
        first = np.ceil(facets[..., axis].min(axis=1)).astype(int)
        last = np.floor(facets[..., axis].max(axis=1)).astype(int)
        owners, places, _ = topology.between(first, last + 1)
        facets = facets[owners]
        lines = np.column_stack([lines[owners], places])
    # These are multiples of the barycentric coordinates of the point where a line meets the plane of a facet.
    offsets = facets[..., :-1] - lines[:, None]
    weights = np.column_stack([(-1) ** k * np.linalg.det(np.delete(offsets, k, axis=1)) for k in range(dim)])
    meets = (weights > 0).all(axis=1) | (weights < 0).all(axis=1)
    heights = (weights * facets[..., -1]).sum(axis=1)[meets] / weights.sum(axis=1)[meets]
    crossings = np.zeros((*shape[:-1], shape[-1] + 1), np.int32)
    np.add.at(crossings, (*lines[meets].T, np.ceil(heights).astype(int)), 1)
    return crossings.cumsum(axis=-1)[..., :-1] % 2 == 1
