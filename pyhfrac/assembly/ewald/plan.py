"""Whether Ewald's method is faster than an H²-matrix, and with which range ℓ.

A longer range has more pairs of facets within it, and a shorter one needs a finer grid. One range serves the whole
mesh, so the method suits round cells of about one size, on a domain that fills its box. The times below are fitted to
runs on one core, in microseconds. Only their ratios matter, and they affect no error.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._support import memory
from ...kernels.kernel import Tabulated
from ...kernels.power import Power
from ...mesh import measures
from ...mesh.cells import simplices
from ...mesh.mesh import Mesh
from ...space.space import Space
from .. import budget
from . import long_range
from .facets import Facets, describe_facets
from .mixture import Mixture
from .splitting import PowerSplitting, Splitting


class Times(NamedTuple):
    """For d! cells of the size h, which is about one unknown, at the tolerance `_FITTED_TOL`."""

    h2_assembly: float
    h2_product: float
    touching: float  # the part of the short range that does not depend on ℓ
    crowding: float  # the part that grows like (ℓ / h)^d
    growth: float  # of the short range, for each further digit
    point: float  # of the facets' rules, in a product
    node: float  # of the finest grid, in a product; this one is not for an unknown
    square: float  # the mean square of an edge, over h²
    bytes: float  # of the short-range matrix, over 1 + (ℓ / h)^d


_TIMES = {
    2: Times(150, 0.2, touching=11, crowding=7.5, growth=1.22, point=0.12, node=0.05, square=1.3, bytes=450),
    3: Times(3000, 2.0, touching=500, crowding=900, growth=1.75, point=1.3, node=0.04, square=1.7, bytes=2200),
}
_FITTED_TOL = 1e-4
_H2_GROWTH = {2: 1.2, 3: 1.5}  # for each further digit
_RADIAL_H2_COST = {2: 2.5, 3: 8.0}  # over that of a power
_SHORTEST_RANGE = 0.25  # of h. Below it, the pairs of a cell need ever more points.
_RANGES = np.geomspace(0.4, 2.5, 20)  # that are tried, in units of the mean h
_SIZE_CLASSES = 32
_SAMPLE = 4000  # cells, whose shapes are looked at
_MOST_STRETCH = 6  # the ratio of a cell's longest edge to its h, in the mean over the sample
_MOST_CELLS = 2**27  # The charges of their facets must be counted in 32 bits.
_TIME_PER_BYTE = 1e-4  # of the short range, in a product
_BYTES_GROWTH = 1.2  # of the short range, for each further digit
_BYTES_PER_NODE = 50  # of the padded grid, during a product


class EwaldPlan(NamedTuple):
    """What an `EwaldMatrix` is made from."""

    facets: Facets  # in units of the range
    splitting: Splitting
    tol: float
    length: float  # the range ℓ
    unit: float  # of the matrix
    measure: float  # of the domain


def faster_plan(space: Space, term: Tabulated, tol: float, products: float) -> EwaldPlan | None:
    """The plan, if the method can meet `tol`, and takes less time than H² for its set-up and so many products."""
    mesh = space.mesh
    if space.degree > 1 or mesh.dim == 1 or math.isfinite(term.reach) or tol < budget.SMALLEST_EWALD_TOL[mesh.dim]:
        return None
    if len(mesh.cells) > _MOST_CELLS or _stretch(mesh) > _MOST_STRETCH:
        return None
    h2_time = _h2_time(mesh, tol, products) * (1 if isinstance(term, Power) else _RADIAL_H2_COST[mesh.dim])
    tol = min(tol, budget.LOOSEST_EWALD_TOL)
    costs = _Costs(mesh, term.least_order, tol)
    length = min(costs.mean_size * _RANGES, key=lambda length: costs.ewald(length, products))
    if costs.ewald(length, products) > h2_time or costs.bytes(length) > memory.available():
        return None
    plan = plan_with_range(space, term, tol, float(length))
    if isinstance(plan.splitting, Mixture) and not plan.splitting.is_fit:
        return None
    # A sliver has huge charges that cancel, and so amplifies the error of the kernel's table.
    noise = budget.KERNEL_TABLE_ERROR * plan.splitting.factor * plan.facets.amplitudes.max() ** 2
    return plan if noise <= tol else None


def plan_with_range(space: Space, term: Tabulated, tol: float, length: float) -> EwaldPlan:
    mesh = space.mesh
    splitting: Splitting
    if isinstance(term, Power):
        splitting = PowerSplitting(mesh.dim, term.s)
    else:
        splitting = Mixture(term, length, measures.diameter(mesh), tol)
    unit = length**mesh.dim * float(term.smooth_symbol(np.array(1 / length), mesh.dim))
    return EwaldPlan(describe_facets(space, term, length), splitting, tol, length, unit, mesh.measure)


def _sizes(dim: int, volumes: np.ndarray) -> np.ndarray:
    """h, which on a lattice is its spacing."""
    return (math.factorial(dim) * volumes) ** (1 / dim)


def _stretch(mesh: Mesh) -> float:
    sample = slice(None, None, 1 + len(mesh.cells) // _SAMPLE)
    sides = simplices.sides(mesh.points, mesh.cells[sample]) / _sizes(mesh.dim, mesh.volumes[sample])
    return float(np.linalg.norm(sides, axis=0).max(axis=0).mean())


def _h2_time(mesh: Mesh, tol: float, products: float) -> float:
    times = _TIMES[mesh.dim]
    digits = math.log10(_FITTED_TOL / min(tol, budget.LOOSEST_SOLUTION_TOL))
    unknowns = len(mesh.cells) / math.factorial(mesh.dim)
    return unknowns * (times.h2_assembly + products * times.h2_product) * _H2_GROWTH[mesh.dim] ** digits


class _Costs:
    """The cells are gathered in classes by their size."""

    def __init__(self, mesh: Mesh, s: float, tol: float) -> None:
        dim = mesh.dim
        volumes = mesh.volumes
        # Without the rounding, the volumes of a lattice would span too narrow a range for the classes.
        counts, edges = np.histogram(np.log(volumes / volumes.mean()).round(2), _SIZE_CLASSES)
        self.mean_size = float(_sizes(dim, volumes.mean()))
        self._sizes = self.mean_size * np.exp((edges[:-1] + edges[1:]) / (2 * dim))
        self._unknowns = counts / math.factorial(dim)
        self._extents = np.ptp(mesh.points[measures.rim(mesh)], axis=0)
        self._spacing = long_range.finest_spacing(s, tol)
        self._digits = math.log10(_FITTED_TOL / tol)
        self._times = _TIMES[dim]
        self._dim = dim
        self._s = s
        self._tol = tol

    def ewald(self, length: float, products: float) -> float:
        times = self._times
        dim = self._dim
        ratios = length / self._sizes
        short = times.touching * np.maximum(_SHORTEST_RANGE / ratios, 1) ** (2 * dim - 2) + times.crowding * ratios**dim
        degrees = budget.spreading_degrees(self._s, self._tol, times.square / ratios**2, np.ones(len(ratios)))
        product = times.point * self._unknowns @ (degrees / 2 + 1) ** (dim - 1) + times.node * self._nodes(length)
        product += _TIME_PER_BYTE * self._sparse_bytes(length)
        return self._unknowns @ short * times.growth**self._digits + products * product

    def bytes(self, length: float) -> float:
        return self._sparse_bytes(length) + _BYTES_PER_NODE * self._nodes(length)

    def _sparse_bytes(self, length: float) -> float:
        entries = self._unknowns @ (1 + (length / self._sizes) ** self._dim)
        return self._times.bytes * entries * _BYTES_GROWTH**self._digits

    def _nodes(self, length: float) -> float:
        return math.prod(self._extents / (length * self._spacing) + long_range.USUAL_PADDING)
