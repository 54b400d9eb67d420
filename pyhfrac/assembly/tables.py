"""Everything that the kernels need to evaluate entries to a tolerance; `kernels/hats.h` has the same fields.

Coordinates are divided by a power of two near the typical cell size, so that moments of high order stay in range.
The two constant factors carry the matching unit^(d − 2s).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gamma, poch

from .. import _runtime
from ..mesh import elements, topology
from ..mesh.mesh import Mesh
from . import _moments
from .quadrature import Power, edge_series, logarithm_table, power_table

_WIDEST_GRADING = 1e20
_DIRECTIONS = 8
_HATS_AT_ONCE = 1 << 14
_EXPANSION_MARGIN = 2.0


class Expansion(NamedTuple):
    """For separated hats: see `kernels/multipole.h`."""

    order: int
    records: np.ndarray
    kernel: Power
    factor: float
    odd_error: np.ndarray
    even_error: np.ndarray


class Jumps(NamedTuple):
    """For close hats in 2D: see `kernels/jumps.h`."""

    points: np.ndarray
    factor: float
    edges: np.ndarray
    star_start: np.ndarray
    star: np.ndarray
    edge_bits: np.ndarray
    variation: np.ndarray
    even_power: int
    plain: Power
    extended: Power
    plain_series: np.ndarray
    extended_series: np.ndarray


class Stencils(NamedTuple):
    """For close hats in 1D: see `kernels/interval.c`."""

    points: np.ndarray
    factor: float


def diagonal_bound(mesh: Mesh, s: float, heights: np.ndarray) -> np.ndarray:
    """A lower estimate of Aᵢᵢ: half of Σ_T (∫_T φᵢ²)^(1−s) (∫_T |∇φᵢ|²)^s, a sum that is exact at s = 0 and 1."""
    ratio = (mesh.dim + 1) * (mesh.dim + 2) / 2
    return 0.5 * elements.sum_at_dofs(mesh, elements.mass_diagonals(mesh) * ratio**s * heights ** (-2 * s))


def tabulate(mesh: Mesh, s: float, tol: float) -> tuple[Expansion, Jumps | Stencils]:
    sizes = mesh._volumes ** (1 / mesh.dim)
    if sizes.max() > _WIDEST_GRADING * sizes.min():
        raise ValueError(f"cell sizes differ by a factor of {sizes.max() / sizes.min():.0e}; the limit is 1e20")
    unit = 2.0 ** round((math.log2(sizes.min()) + math.log2(sizes.max())) / 2)
    points = np.pad(mesh.points / unit, [(0, 0), (0, 2 - mesh.dim)])
    number = np.full(len(points), -1)
    number[mesh.dofs] = np.arange(len(mesh.dofs))
    heights = elements.heights(mesh)
    # Below the first, a distance is lost in the rounding of any cell's size.
    squares = (1e-20 * heights.min() / unit) ** 2, (2 * elements.diameter(mesh) / unit) ** 2
    scaled = _Scaled(mesh, s, tol, unit, points, number, heights, diagonal_bound(mesh, s, heights), squares)
    expansion = _expansion(scaled)
    radii = expansion.records[:, _moments.FIELDS["radius"]]
    return expansion, _stencils(scaled) if mesh.dim == 1 else _jumps(scaled, radii)


class _Scaled(NamedTuple):
    mesh: Mesh
    s: float
    tol: float
    unit: float
    points: np.ndarray
    number: np.ndarray  # of each vertex among the unknowns, or −1
    heights: np.ndarray
    diagonal: np.ndarray
    squared_distances: tuple[float, float]  # a range outside which none matters

    @property
    def entry_unit(self) -> float:
        return self.unit**self.mesh.dim * self.unit ** (-2 * self.s)


def _expansion(problem: _Scaled) -> Expansion:
    """The expansion of order p errs by its first omitted terms, those of degree n = p + 1 and p + 2:

        C mᵢ mⱼ r^(−d−2s) · (d + 2s)ₙ / n! · E[(w·e)ⁿ] / rⁿ,    w = u − v,  e the worst direction.

    The moments of w are bounded by those of a slightly skewed Gaussian of variance σ² = σᵢ² + σⱼ². The error is held
    under tol √(AᵢᵢAⱼⱼ) · 4σ²/r². The last factor makes it summable along a row, where it keeps one sign.
    """
    mesh, s, fields = problem.mesh, problem.s, _moments.FIELDS
    order = 16 if problem.tol < 5e-10 else 12 if problem.tol < 1e-6 else 8
    records = np.empty((len(mesh.dofs), fields["moments"] + (order + 1) * (order + 2) // 2 - 3))
    start, corners = topology.incidence(mesh.cells, problem.number, len(records))
    volumes = mesh._volumes / problem.unit**mesh.dim
    for first in range(0, len(records), _HATS_AT_ONCE):
        part, starts = records[first : first + _HATS_AT_ONCE], start[first : first + _HATS_AT_ONCE + 1]
        _moments.describe_hats(problem.points, mesh.cells, volumes, starts, corners, order, part, _runtime.threads())
        with _runtime.serial_blas:
            part[:, fields["variance"]], part[:, fields["skew"]] = _dominate(part[:, fields["moments"] :], order)
    records[:, fields["amplitude"]] = records[:, fields["mass"]] / np.sqrt(problem.diagonal)

    constant = 4**s * s * gamma(s + mesh.dim / 2) / (np.pi ** (mesh.dim / 2) * gamma(1 - s)) * problem.entry_unit
    decay, half = mesh.dim + 2 * s, np.arange(1, order // 2 + 1)
    scale = _EXPANSION_MARGIN * constant / (4 * problem.tol)
    odd = scale * poch(decay, 2 * half + 1) / (2.0 ** (half - 1) * gamma(half))
    even = scale * poch(decay, 2 * half + 2) / (2.0 ** (half + 1) * gamma(half + 2))
    kernel = power_table(-(mesh.dim / 2 + np.longdouble(s)), *problem.squared_distances).rounded()
    return Expansion(order, records, kernel, -constant, np.append(0, odd), np.append(0, even))


def _dominate(moments: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """σ² and κ such that E[exp(t u·e)] is at most (1 + κσ²t³) exp(σ²t²/2), term by term, in each direction e."""
    angle = np.pi * np.arange(_DIRECTIONS)[:, None] / _DIRECTIONS

    def largest(n: int) -> np.ndarray:
        power, first = np.arange(n + 1), n * (n + 1) // 2 - 3
        return np.abs(
            (np.cos(angle) ** (n - power) * np.sin(angle) ** power) @ moments[:, first : first + n + 1].T
        ).max(0)

    halves = range(1, order // 2 + 1)
    variance = 2 * np.max([(largest(2 * k) * math.factorial(k)) ** (1 / k) for k in halves], axis=0)
    skew = np.max([largest(2 * k + 1) * math.factorial(k - 1) / (variance / 2) ** k for k in halves[:-1]], axis=0)
    return variance, skew / 2


def _stencils(problem: _Scaled) -> Stencils:
    """The factor is c ε, with c = Γ(s − 3/2) / (2^(4−2s) √π Γ(2 − s)) and ε = 1 − 2s."""
    mesh, s = problem.mesh, problem.s
    _, corners = topology.incidence(mesh.cells, problem.number, len(mesh.dofs))
    neighbours = mesh.cells.ravel()[corners ^ 1].reshape(-1, 2)
    points = np.sort(problem.points[np.column_stack([neighbours, mesh.dofs]), 0], axis=1)
    factor = 4 * gamma(s + 0.5) / ((3 - 2 * s) * 2 ** (4 - 2 * s) * np.sqrt(np.pi) * gamma(2 - s))
    return Stencils(points, factor * problem.entry_unit)


def _jumps(problem: _Scaled, radii: np.ndarray) -> Jumps:
    """The factor is c ε ℓ^(2ε), with c = Γ(s − 1) / (2^(4−2s) π Γ(2 − s)) and ε = 1 − s − m."""
    mesh, s, facets = problem.mesh, problem.s, problem.mesh._facets
    even_power = int(s < 0.5)
    epsilon = (1 - even_power) - np.longdouble(s)
    # This ℓ keeps the subtracted power below the true one at every distance that occurs between close hats.
    length = 2.0 ** round(math.log2(4 * radii.max() if even_power else radii.min()))
    factor = gamma(1 + s) / (2 ** (4 - 2 * s) * np.pi * gamma(2 - s)) / (1 - s if even_power else -s)
    factor *= problem.entry_unit

    first, places = topology.incidence(facets.of_cell, np.arange(len(facets.sharing)), len(facets.sharing))
    opposite = mesh.cells[:, ::-1].ravel()[places]
    other = np.where(facets.sharing == 2, opposite[first[1:] - 1], -1)
    edges = np.column_stack([facets.vertices, opposite[first[:-1]], other])

    slopes = 1 / problem.heights
    perimeters = 2 * mesh._volumes[:, None] * slopes.sum(axis=1, keepdims=True)
    variation = elements.sum_at_dofs(mesh, perimeters * slopes) / np.sqrt(problem.diagonal)
    # Measured. It is negative since the errors of an entry's edge pairs cancel much as their values do, and it grows
    # with s since the Taylor coefficients of |x − y|^(2−2s) then fall more slowly.
    margin_bits = 2 * s - 5
    # An edge without a hat is never used; 1 keeps its logarithm finite.
    at_edges = np.append(variation, 0)[np.append(problem.number, -1)[edges]].max(axis=1)
    edge_bits = np.log2(np.where(at_edges > 0, at_edges, 1)) + (math.log2(abs(factor) / problem.tol) + margin_bits) / 2

    logarithm = logarithm_table(epsilon, *problem.squared_distances, length**2)
    series = edge_series(even_power, epsilon)
    star_start, star = topology.incidence(edges, problem.number, len(mesh.dofs))
    factor *= float(np.longdouble(length) ** (2 * epsilon))
    return Jumps(
        problem.points,
        factor,
        edges,
        star_start,
        star,
        edge_bits,
        variation,
        even_power,
        logarithm.rounded(),
        logarithm,
        series.astype(float),
        series,
    )
