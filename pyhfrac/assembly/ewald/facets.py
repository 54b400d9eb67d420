"""The Laplacians of the hats, as charges on the facets: Δφᵢ = Σ_F J_Fi δ_F / |F|, with

    J_Fi = d Σ_T |T| ∇φᵢ · ∇λ_F,

over the one or two cells T at F, where λ_F is the barycentric coordinate of the corner opposite to F.
"""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..._support import runtime
from ...kernels import Term
from ...mesh import measures
from ...mesh.cells import simplices, topology
from ...space.space import NONE, Space
from .. import budget

_FACETS_AT_ONCE = 1 << 14


class Facets(NamedTuple):
    """Those that have a charge. Lengths are in some unit, from the lower corner of the box around the domain."""

    points: np.ndarray  # of the mesh, with three coordinates, of which the first is zero in 2D
    vertices: np.ndarray
    centres: np.ndarray  # with three coordinates too
    squares: np.ndarray  # the mean square of each one's edges
    variances: np.ndarray  # of a point on each, in the direction in which it is largest
    amplitudes: np.ndarray  # how much an error on each counts: about the largest |J_Fi| / √Dᵢ, times `budget.crowding`
    hats: np.ndarray  # the d + 2 unknowns i at each; any where there is no charge
    charges: np.ndarray  # J_Fi for those
    diagonal: np.ndarray  # Dᵢ = Mᵢᵢ σ(√(Kᵢᵢ / Mᵢᵢ)) for the symbol σ, which is about Aᵢᵢ

    @property
    def dim(self) -> int:
        return self.vertices.shape[1]

    def jumps(self) -> csr_array:
        """J."""
        start = np.arange(0, self.hats.size + 1, self.dim + 2, dtype=np.int32)
        return csr_array((self.charges.ravel(), self.hats.ravel(), start), (len(self.hats), len(self.diagonal)))

    def reordered(self, order: np.ndarray) -> "Facets":
        of_facets = set(self._fields) - {"points", "diagonal"}
        return self._replace(**{name: getattr(self, name).take(order, axis=0) for name in of_facets})


def describe_facets(space: Space, term: Term, unit: float) -> Facets:
    mesh = space.mesh
    dim = mesh.dim
    rim = mesh.points[measures.rim(mesh)]
    # A point that no cell has may lie anywhere.
    points = (mesh.points.clip(rim.min(axis=0), rim.max(axis=0)) - rim.min(axis=0)) / unit
    diamonds = topology.diamonds(mesh.cells, mesh.facets)
    numbers = np.append(space.numbers(), NONE).astype(np.int32)

    def describe(run: slice) -> tuple[np.ndarray, ...]:
        corners = diamonds[run]
        hats = numbers[corners]
        is_charged = (hats != NONE).any(axis=1)
        corners = corners[is_charged]
        hats = hats[is_charged]
        charges = np.where(hats == NONE, 0, _charges(points, corners))
        # A hat of the same facet keeps the rows of the short-range matrix short.
        hats = np.where(hats == NONE, hats.max(axis=1, keepdims=True), hats)
        return corners[:, :dim].astype(np.int32), *_shapes(points, corners[:, :dim]), hats, charges

    parts = runtime.in_parts(describe, len(diamonds), _FACETS_AT_ONCE)
    with runtime.workers() as pool:
        integrals = pool.submit(space.integrals)
        vertices, centres, squares, variances, hats, charges = pool.map(np.concatenate, zip(*parts, strict=True))
        del parts
        # Kᵢᵢ = −∫ φᵢ Δφᵢ, and the mean of a hat over each of its facets is 1/d.
        stiffness = -sum(pool.map(lambda k: np.bincount(hats[:, k], charges[:, k], space.size), range(dim))) / dim
    masses = integrals.result() / unit**dim
    squares_of_hats = masses * 2 / (dim + 2)
    rates = term.smooth_symbol(np.sqrt(stiffness / squares_of_hats) / unit, dim)
    diagonal = squares_of_hats * rates / term.smooth_symbol(np.array(1 / unit), dim)
    sizes = masses ** (1 / dim)
    gains = budget.crowding(dim, sizes) / np.sqrt(diagonal)
    floors = budget.LEAST_CHARGE[dim] * stiffness * sizes * gains

    def amplitudes_of(run: slice) -> np.ndarray:
        own = hats[run].T
        largest = (np.abs(charges[run].T) * gains[own]).max(axis=0) * np.sqrt(squares[run])
        return np.maximum(largest, floors[own].max(axis=0))

    amplitudes = np.concatenate(runtime.in_parts(amplitudes_of, len(hats), _FACETS_AT_ONCE))
    points = np.pad(points, [(0, 0), (3 - dim, 0)])
    return Facets(points, vertices, centres, squares, variances, amplitudes, hats, charges, diagonal)


def _charges(points: np.ndarray, diamonds: np.ndarray) -> np.ndarray:
    """J_Fi for each vertex i of the cells at some facets."""
    dim = points.shape[1]
    charges = np.zeros(diamonds.T.shape)
    for side in dim, dim + 1:
        exists = diamonds[:, side] >= 0
        cells = np.column_stack([diamonds[:, :dim], np.where(exists, diamonds[:, side], diamonds[:, dim])])
        edges = simplices.sides(points, cells)
        normals = simplices.normals(edges)
        determinants = np.abs(simplices.determinants_from(edges, normals))
        products = (normals * normals[:, -1:]).sum(axis=0)
        charges[[*range(dim), side]] += products * (exists / determinants / math.factorial(dim - 1))
    return charges.T


def _shapes(points: np.ndarray, vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `centres`, `squares` and `variances` of some facets."""
    dim = points.shape[1]
    corners = simplices.corners_of(points, vertices)
    centres = np.zeros((len(vertices), 3))
    centres[:, 3 - dim :] = corners.mean(axis=1).T
    edges = np.array([np.square(corners[:, i] - corners[:, j]).sum(axis=0) for i, j in combinations(range(dim), 2)])
    squares = edges.mean(axis=0)
    if dim == 2:
        return centres, squares, squares / 12
    # These are the larger eigenvalues of the triangles' covariance matrices.
    return centres, squares, (squares + 2**0.5 * edges.std(axis=0)) / 24
