"""The tables for close basis functions, as sums over their pairs of cells:

    Aᵢⱼ = Σ W_Ti · m(T, T′) W_T′j,    m_ab(T, T′) = mean of Bₐ(x) B_b(y) |x − y|^p over T × T′.

The B are the barycentric monomials of a degree q, and `simd/cell_pairs/` and `simd/solids/` compute m. There are two
forms.

    the potential form    Aᵢⱼ = −C ∬ φᵢ(x) φⱼ(y) |x − y|^(−d−2s),       continued analytically from s < 0
    the gradient form     Aᵢⱼ = c′ ∬ ∇φᵢ(x) · ∇φⱼ(y) |x − y|^(2−d−2s)

Here c′ = Γ(d/2 − 1 + s) / (2^(2−2s) π^(d/2) Γ(1 − s)), and W holds |T| times the coefficients of φ, or of each
component of ∇φ. On cells of the aspect ratio a, the terms of the gradient form exceed their sum by a^(1−2s). Those of
the potential form never do for s < ½, but they have a pole at ½. Each form is taken where it is stable, and so neither
needs more than double precision. Tetrahedra take the gradient form for all s, since each further degree of the B
doubles their cost, and so lose a^(1−2s).

In 1D, c′ has a pole where β = ½ − s vanishes. The mean of ∇φ is zero, so a constant is subtracted from the kernel,
which leaves β ℓ^(2β) L(|x − y|² / ℓ²), with L(x) = (x^β − 1) / β.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gamma

from ..._support._order import compact_order
from ...kernels.power import gradient_constant, kernel_constant
from ...mesh.cells import simplices, topology
from ...space.element import monomial_mean, monomials
from .. import budget
from .._layout import MAX_Q, MEANS_WIDTH
from ..cell_rules import CellRules, cell_rules
from ..powers import PowerTable, logarithm_table, power_table, single_table
from ..quadrature import TensorRules, tensor_rules
from ..radial.integrals import GRADIENT_FORM_FROM
from ..scaling import ScaledProblem, power_of_two
from .solids.tables import Solids, directions_of, tabulate_solids


class Form(NamedTuple):
    """One of the two forms, in the problem's unit."""

    q: int
    p: float
    factor: float  # of the power
    kernel: PowerTable
    kernel_factor: float  # of the table's function
    rays: np.ndarray
    root: float = math.inf  # the distance at which the table's function vanishes


class CellFunctions(NamedTuple):
    """Some cells of the mesh, and the functions on them."""

    cells: np.ndarray
    unknowns: np.ndarray  # of each cell's functions; `size` for none
    size: int
    weights: np.ndarray  # W
    amplitudes: np.ndarray  # An error in m moves an entry over √(AᵢᵢAⱼⱼ) by at most the product of two of these.


class PairSums(NamedTuple):
    """The fields of `CellPairs` in `simd/cell_pairs/pairs.h` that sum the means to entries."""

    unknowns: np.ndarray
    weights: np.ndarray
    used: np.ndarray
    star_start: np.ndarray
    star: np.ndarray


class CellPairs(NamedTuple):
    """Its fields for the means of a power, for the cells that have a wanted unknown."""

    dim: int
    form: Form
    factors: np.ndarray
    spare_bits: float
    segment_bits: float
    tensor_rules: TensorRules
    rules: CellRules
    single_kernel: np.ndarray
    solids: Solids | None
    records: np.ndarray  # a `Cell` in each row
    sums: PairSums
    rounding: float  # an estimate of the largest rounding error over √(AᵢᵢAⱼⱼ), if that is more than is allowed


def choose_form(problem: ScaledProblem, radii: np.ndarray) -> Form:
    """`radii` are those of the basis functions' supports."""
    s = problem.s
    dim = problem.mesh.dim
    degree = problem.space.degree
    low, high = problem.squared_distances
    if s < GRADIENT_FORM_FROM and dim < 3:
        factor = -kernel_constant(dim, s)
        return Form(degree, -dim - 2 * s, factor, power_table(-dim / 2, s, low, high), factor, _rays(-2 * s))

    factor = gradient_constant(dim, s)
    rays = _rays(2 - 2 * s)
    if dim > 1:
        return Form(degree - 1, 2 - dim - 2 * s, factor, power_table(1 - dim / 2, s, low, high), factor, rays)

    beta = 0.5 - s
    # This ℓ keeps the subtracted constant below the true power at every distance between close cells.
    length = power_of_two(radii.min() if beta > 0 else 4 * radii.max())
    rays[4] = _logarithm_shifts(beta)
    kernel = logarithm_table(beta, low, high, length**2)
    return Form(degree - 1, 2 * beta, factor, kernel, factor * length ** (2 * beta), rays, length)


def functions_on_cells(problem: ScaledProblem, q: int, wanted: np.ndarray, *, is_compact: bool) -> CellFunctions:
    """The basis functions of the unknowns `wanted`, or their gradients, whichever have the degree q.

    Neighbours have most of their work in common, and stand together if the list `is_compact`.
    """
    space = problem.space
    dim = space.dim
    number = np.full(space.size + 1, space.size, np.int32)
    number[wanted] = wanted
    unknowns = number[space.cell_unknowns()]
    chosen = np.flatnonzero((unknowns < space.size).any(axis=1))
    if is_compact:
        chosen = chosen[compact_order(problem.points[space.mesh.cells[chosen]].sum(axis=1))]
    unknowns = unknowns[chosen]
    weights = _weights(problem, q, chosen)
    return CellFunctions(chosen, unknowns, space.size, weights, amplitudes_of(problem, dim, q, weights, unknowns))


def amplitudes_of(problem: ScaledProblem, dim: int, q: int, weights: np.ndarray, unknowns: np.ndarray) -> np.ndarray:
    """Those of `CellFunctions`, for monomials of the degree q on simplices of some dimension."""
    sizes = np.linalg.norm(weights, axis=2) @ [monomial_mean(dim, corners) for corners in monomials(dim, q)]
    return (sizes * np.append(problem.diagonal**-0.5, 0)[unknowns]).max(axis=1)


def pair_sums(functions: CellFunctions) -> PairSums:
    _, unknowns, size, weights, _ = functions
    star_start, places = topology.incidence(unknowns, np.append(np.arange(size), -1), size)
    used = (weights.any(axis=2) @ 2 ** np.arange(weights.shape[3])).astype(np.uint16)
    return PairSums(unknowns, weights, used, star_start, (places // unknowns.shape[1]).astype(np.int32))


def tabulate_functions(problem: ScaledProblem, form: Form, functions: CellFunctions) -> CellPairs:
    """The tables for any functions that are polynomials on cells. The weights are reordered in place."""
    space = problem.space
    dim = space.dim
    chosen, _, _, weights, amplitudes = functions
    products = monomials(dim, form.q)
    tol = budget.cell_pair_tolerance(problem.budget, form.p)
    amplitudes = amplitudes * math.sqrt(abs(form.factor) * problem.entry_unit)
    bits = np.log2(amplitudes) - math.log2(tol) / 2

    corners = problem.points[space.mesh.cells[chosen]]
    solids = None
    if dim == 2:
        renumber(corners, weights, form.q, _from_apexes(corners))
    if dim == 3:
        directions = directions_of(corners)
        solids = tabulate_solids(problem, form.q, chosen, directions, amplitudes)
        renumber(corners, weights, form.q, directions.orders)
    padded = np.pad(corners, [(0, 0), (0, 3 - dim), (0, 3 - corners.shape[2])])
    factors = np.zeros((MAX_Q, MEANS_WIDTH), np.int32)
    factors[: form.q, : len(products)] = np.transpose(products)
    lengths = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3).max(axis=(1, 2))
    aspect_ratio = (lengths * problem.unit / problem.heights[chosen].min(axis=1)).max()
    rounding = budget.cell_pair_rounding(dim, space.degree, problem.s, aspect_ratio)
    return CellPairs(
        dim=dim,
        form=form,
        factors=factors,
        spare_bits=math.log2(problem.budget.rounding / tol) + budget.STABLE_BITS,
        segment_bits=budget.SEGMENT_BITS,
        tensor_rules=tensor_rules(),
        rules=cell_rules(dim, form.q),
        single_kernel=single_table(form.p / 2),
        solids=solids,
        records=np.column_stack([padded.reshape(len(chosen), -1), bits]),
        sums=pair_sums(functions),
        rounding=rounding if rounding > problem.budget.rounding else 0.0,
    )


def _weights(problem: ScaledProblem, q: int, cells: np.ndarray) -> np.ndarray:
    """W, by cell, function, component and monomial."""
    mesh = problem.mesh
    element = problem.space.element
    if q == element.degree:
        volumes = mesh.volumes[cells] / problem.unit**mesh.dim
        return np.multiply.outer(volumes, element.coefficients[:, None])
    gradients = simplices.gradients(problem.points[:, : mesh.dim], mesh.cells[cells])
    return np.ascontiguousarray(np.einsum("cax,iam->cixm", gradients, element.derivatives))


def _from_apexes(corners: np.ndarray) -> np.ndarray:
    """The corners of each triangle in turn, from the one that is opposite to the shortest edge."""
    edges = np.roll(corners, 1, axis=1) - np.roll(corners, 2, axis=1)
    return ((edges**2).sum(axis=2).argmin(axis=1)[:, None] + np.arange(3)) % 3


def renumber(corners: np.ndarray, weights: np.ndarray, q: int, orders: np.ndarray) -> None:
    """Puts the corners of each simplex into an order, in place, with the weights of its monomials of the degree q."""
    products = monomials(orders.shape[1] - 1, q)
    corners[:] = np.take_along_axis(corners, orders[..., None], axis=1)
    codes = np.ravel_multi_index(tuple(orders.T), orders.shape[1:] * orders.shape[1])
    for first in np.unique(codes, return_index=True)[1]:
        alike = codes == codes[first]
        old = [products.index(tuple(sorted(orders[first, list(product)]))) for product in products]
        weights[alike] = weights[alike][..., old]


def _rays(order: float) -> np.ndarray:
    """The constants of `simd/cell_pairs/rays.h`, for order = p + d. A slice has only the term k = 0, with 1."""
    k = np.arange(MAX_Q + 1)
    factorials = gamma(k + 1)
    rising = np.cumprod(order + np.arange(2 * MAX_Q + 2))
    rays = np.zeros((5, MAX_Q + 1, MAX_Q + 1))
    rays[0, 0, 0] = 1
    rays[1, 0, :] = factorials / rising[k]
    rays[2, :, 0] = factorials / rising[k]
    rays[3] = np.outer(factorials, factorials) / rising[k[:, None] + k + 1]
    return rays


def _logarithm_shifts(beta: float) -> np.ndarray:
    """(c(β) − c(0)) / β for the constants c of two boundaries in 1D. That is what the constant within L leaves."""
    k = np.arange(MAX_Q + 1)
    inverses = 2 / np.arange(1, 2 * MAX_Q + 3)
    changes = np.expm1(-np.cumsum(np.log1p(beta * inverses))) / beta if beta else -np.cumsum(inverses)
    return _rays(1.0)[3] * changes[k[:, None] + k + 1]
