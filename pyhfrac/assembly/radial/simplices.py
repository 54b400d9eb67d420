"""The tables with which `simd/radial/` takes the means of one kernel over pairs among some simplices."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from ...space.element import monomial_values, monomials
from .. import budget
from .._layout import MAX_GAUSS
from ..cell_rules import jacobi_rule, symmetric_rules
from ..quadrature import SimplexRules
from .integrals import Integrand
from .products import Products, products_of

SIMPLEX = np.dtype(
    [
        ("corner", float, (4, 3)),
        ("frame", float, (3, 3)),
        ("length", float, 3),
        ("bits", float),
        ("vertex", np.int32, 4),
    ]
)
# The most by which Gauss's rule errs on (t − t₀)ᵏ / k! for t > t₀, over the power k + 1 of the spacing of its points,
# is the largest value of Bernoulli's polynomial Bₖ₊₁ / (k + 1)!. That spacing is at most π / (2n + 1).
_KINK_ERRORS = {0: 1 / 2, 1: 1 / 12, 2: 8.02e-3, 4: 2.04e-4}
_OTHER_PRISM_BITS = 6.0  # for the forms that only potentials have


class Simplices(NamedTuple):
    """The fields of `Side` in `simd/radial/radial.h`."""

    corners: int
    factors: np.ndarray  # by monomial and factor
    symmetric: SimplexRules
    simplices: np.ndarray
    vertex_bits: np.ndarray

    @property
    def q(self) -> int:
        return self.factors.shape[1]


class RadialMeans(NamedTuple):
    """The fields of `Radial` there."""

    dim: int
    first: Simplices
    second: Simplices
    integrand: Integrand
    is_mild: bool
    kink_bits: float
    prism_bits: float
    most_pairs: float
    jacobi: np.ndarray
    products: dict[int, Products]


def corner_orders(corners: np.ndarray) -> np.ndarray:
    """For each simplex, the order that ends with its shortest edge, after the corner that is nearest to that."""
    count = corners.shape[1]
    if count < 3:
        return np.tile(np.arange(count), (len(corners), 1))
    squares = ((corners[:, :, None] - corners[:, None]) ** 2).sum(axis=3)
    first, second = np.triu_indices(count, 1)
    shortest = squares[:, first, second].argmin(axis=1)
    each = np.arange(len(corners))
    farthest = np.maximum(squares[each, first[shortest]], squares[each, second[shortest]])
    farthest[each, first[shortest]] = -1
    farthest[each, second[shortest]] = -1
    return np.argsort(-farthest, axis=1)


def side_of(q: int, corners: np.ndarray, vertices: np.ndarray, bits: np.ndarray) -> Simplices:
    """The corners must be in their `corner_orders`. Corners that have one of the `vertices` coincide."""
    count = corners.shape[1]
    records = records_of(corners, bits)
    records["vertex"][:, :count] = vertices
    vertex_bits = np.full(vertices.max(initial=0) + 1, -np.inf)
    np.maximum.at(vertex_bits, vertices.ravel(), bits.repeat(count))
    factors = np.array(monomials(count - 1, q), np.int32)
    return Simplices(count, factors, _symmetric_rules(count - 1, q), records, vertex_bits)


def any_points(dim: int) -> Simplices:
    """A first side whose points are given later."""
    return side_of(0, np.empty((0, 1, dim)), np.empty((0, 1), int), np.empty(0))


def records_of(corners: np.ndarray, bits: np.ndarray | float) -> np.ndarray:
    """Simplices that share no vertex with any other."""
    _, count, dim = corners.shape
    records = np.zeros(len(corners), SIMPLEX)
    records["corner"][:, :count, :dim] = corners
    records["frame"][:, :dim, :dim] = _frames(corners)
    for k in range(count - 1):
        lengths = np.hypot.reduce(corners[:, k + 1 :] - corners[:, k, None], axis=2, initial=0)
        records["length"][:, k] = lengths.max(axis=1)
    records["bits"] = bits
    records["vertex"] = -1
    return records


def radial_means(
    integrand: Integrand, dim: int, first: Simplices, second: Simplices, crowding: float = 1.0
) -> RadialMeans:
    """The errors at the horizon get a tolerance that is smaller by the factor `crowding`."""
    order = integrand.kink_order
    corners = first.corners + second.corners
    total = corners + first.q + second.q
    sizes = range(max(dim + 1, 2), corners + 1) if first.corners > 1 else []
    return RadialMeans(
        dim=dim,
        first=first,
        second=second,
        integrand=integrand,
        # The nearest points of two tetrahedra are few, and H is hardly singular.
        is_mild=corners == 8 or order == 4,
        kink_bits=integrand.jump_bits
        + budget.RADIAL_KINK_BITS
        + math.log2(crowding * _KINK_ERRORS[order] * math.pi ** (order + 1)),
        prism_bits=budget.RADIAL_PRISM_BITS.get((dim, order // 2), _OTHER_PRISM_BITS)
        + budget.RADIAL_BITS_PER_DEGREE * max(first.q, second.q),
        most_pairs=budget.MOST_RADIAL_POINT_PAIRS[max(first.corners, second.corners, 2) - 1],
        jacobi=_jacobi_rules(),
        products={size: products_of(size, total - size) for size in sizes},
    )


def _frames(corners: np.ndarray) -> np.ndarray:
    """Orthonormal axes, the first along each simplex's length, and the last across its thickness."""
    count, dim = corners.shape[1:]
    if dim == 1 or count == 1:
        return np.eye(dim)
    first = corners[:, -1] - corners[:, 0]
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    if dim == 2:
        return np.stack([first, first[:, ::-1] * [-1, 1]], axis=1)
    last = np.cross(first, corners[:, 1] - corners[:, -1])
    # A needle leaves that product to rounding, and so a second one makes it orthogonal.
    second = np.cross(last, first)
    second /= np.linalg.norm(second, axis=1, keepdims=True)
    return np.stack([first, second, np.cross(first, second)], axis=1)


@cache
def _jacobi_rules() -> np.ndarray:
    rules = np.zeros((3, MAX_GAUSS, 2, MAX_GAUSS))
    for power in range(3):
        for n in range(1, MAX_GAUSS + 1):
            rules[power, n - 1, :, :n] = jacobi_rule(n, power, 0)
    return rules


@cache
def _symmetric_rules(dim: int, q: int) -> SimplexRules:
    """One that is missing is too large to be taken."""
    known = symmetric_rules(dim)
    places = np.full((MAX_GAUSS + 1, 2), MAX_GAUSS**3)
    values = np.zeros(0)
    for n in range(2, MAX_GAUSS + 1):
        degree = min((degree for degree in known if degree >= 2 * n - 1), default=None)
        if degree is not None:
            points, weights = known[degree]
            places[n] = len(values), len(weights)
            weighted = weights[:, None] * monomial_values(monomials(dim, q), points)
            values = np.append(values, np.hstack([np.pad(points, [(0, 0), (0, 3 - dim)]), weighted]))
    return SimplexRules(np.append(values, 0.0), places)
