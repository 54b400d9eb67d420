"""The polynomials of one degree on one simplex, written in its barycentric coordinates λ.

The *basis* is hierarchical. First come the hats λₐ, and then the bubbles: the products λ^α of the full degree that have
two or more distinct factors, each scaled to a peak of 1. All are non-negative, which the moment expansion of the far
field needs, and the matrix of degree 1 is the leading block of every other. Each function peaks at its *node* α / |α|.
The nodes are those of Lagrange's element, in the order of VTK.
"""

import math
from collections.abc import Iterable
from functools import cache, cached_property
from itertools import combinations_with_replacement, permutations, product

import numpy as np

# In the order and the direction of VTK. A simplex has those between its own corners.
_EDGES = [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)]
_ROUNDED_ZERO = 1e-12


def monomials(dim: int, degree: int) -> list[tuple[int, ...]]:
    """The products of `degree` barycentric coordinates, each as its corners. They span all polynomials up to it."""
    return list(combinations_with_replacement(range(dim + 1), degree))


def monomial_mean(dim: int, corners: tuple[int, ...]) -> float:
    """The mean of λ^α over the simplex, which is d! α! / (|α| + d)!."""
    repeats = math.prod(math.factorial(corners.count(corner)) for corner in set(corners))
    return math.factorial(dim) * repeats / math.factorial(len(corners) + dim)


def monomial_products(dim: int, left: Iterable[tuple[int, ...]], right: list[tuple[int, ...]]) -> np.ndarray:
    """The mean of the product of each monomial on the left with each on the right."""
    return np.array([[monomial_mean(dim, first + second) for second in right] for first in left])


def monomial_values(products: list[tuple[int, ...]], barycentric: np.ndarray) -> np.ndarray:
    """Each of some monomials, along a last axis, at points whose coordinates lie along the last axis."""
    return np.stack([barycentric[..., list(corners)].prod(axis=-1) for corners in products], axis=-1)


def _bubbles(dim: int, degree: int) -> list[tuple[int, ...]]:
    """The corners whose coordinates are multiplied in each: along one edge after another, and then on triangles."""
    edges = _EDGES[: math.comb(dim + 1, 2)]
    on_edges = [sorted((degree - k) * [start] + k * [end]) for start, end in edges for k in range(1, degree)]
    return [*map(tuple, on_edges), *(corners for corners in monomials(dim, degree) if len(set(corners)) > 2)]


class Element:
    """Basis function i is scales[i] times the product of the coordinates of the corners factors[i]."""

    def __init__(self, dim: int, degree: int) -> None:
        self.dim = dim
        self.degree = degree
        self.bubbles = _bubbles(dim, degree) if degree > 1 else []
        self.factors = monomials(dim, 1) + self.bubbles
        self.nodes = np.array([np.bincount(corners, minlength=dim + 1) / len(corners) for corners in self.factors])
        self.scales = 1 / monomial_values(self.factors, self.nodes).diagonal()

    def basis(self, barycentric: np.ndarray) -> np.ndarray:
        """The value of each basis function, along a last axis."""
        return self.scales * monomial_values(self.factors, barycentric)

    def lagrange(self, barycentric: np.ndarray) -> np.ndarray:
        """The same for the polynomials that are 1 at one node and 0 at the others."""
        return self.basis(barycentric) @ self.from_nodal

    def partials(self, barycentric: np.ndarray) -> np.ndarray:
        """∂φᵢ/∂λₐ at some points, indexed by the point, i and a."""
        lower = monomial_values(monomials(self.dim, self.degree - 1), barycentric)
        return np.einsum("iam,qm->qia", self.derivatives, lower)

    @cached_property
    def to_nodal(self) -> np.ndarray:
        """The matrix that takes coefficients to values at the nodes."""
        return self.basis(self.nodes)

    @cached_property
    def from_nodal(self) -> np.ndarray:
        """Its inverse. The coefficient of a function depends only on the nodes of the face that it belongs to."""
        inverse = np.linalg.inv(self.to_nodal)
        return np.where(np.abs(inverse) < _ROUNDED_ZERO, 0, inverse)

    @cached_property
    def means(self) -> np.ndarray:
        """The mean of each basis function."""
        return self.scales * [monomial_mean(self.dim, corners) for corners in self.factors]

    @cached_property
    def mass(self) -> np.ndarray:
        """The mean of the product of any two basis functions."""
        return np.outer(self.scales, self.scales) * monomial_products(self.dim, self.factors, self.factors)

    @cached_property
    def least_mass(self) -> float:
        """The largest c with M ≥ c diag(M)."""
        weights = self.mass.diagonal() ** -0.5
        return float(np.linalg.eigvalsh(weights[:, None] * self.mass * weights)[0])

    @cached_property
    def inverse_mass(self) -> np.ndarray:
        """The matrix that takes the means of a polynomial times each basis function to its coefficients."""
        return np.linalg.inv(self.mass)

    @cached_property
    def stiffness(self) -> np.ndarray:
        """The mean of ∂φᵢ/∂λₐ · ∂φⱼ/∂λ_b, indexed by i, j, a and b."""
        lower = monomials(self.dim, self.degree - 1)
        products = monomial_products(self.dim, lower, lower)
        return np.einsum("iam,mn,jbn->ijab", self.derivatives, products, self.derivatives)

    @cached_property
    def coefficients(self) -> np.ndarray:
        """Each basis function in the `monomials` of the element's degree."""
        return self.scales[:, None] * [self._raised(corners, self.degree) for corners in self.factors]

    @cached_property
    def derivatives(self) -> np.ndarray:
        """∂φᵢ/∂λₐ in the `monomials` of one degree less, indexed by i, a and the monomial."""
        table = np.zeros((len(self.factors), self.dim + 1, len(monomials(self.dim, self.degree - 1))))
        for i, corners in enumerate(self.factors):
            for k, corner in enumerate(corners):
                table[i, corner] += self.scales[i] * self._raised(corners[:k] + corners[k + 1 :], self.degree - 1)
        return table

    @cached_property
    def lattice(self) -> np.ndarray:
        """The small simplices between the nodes, of which there are degree^d (Freudenthal, 1942).

        In the sums yₖ = degree · (λₖ + ... + λ_d), each is a path of one unit step along each axis.
        """
        sums = np.rint(np.cumsum(self.nodes[:, :0:-1], axis=1) * self.degree).astype(int)
        number = {tuple(point): i for i, point in enumerate(sums.tolist())}
        cells = []
        for start, steps in product(sums, permutations(np.eye(self.dim, dtype=int))):
            path = [tuple(point) for point in np.cumsum([start, *steps], axis=0).tolist()]
            if all(point in number for point in path):
                cells.append([number[point] for point in path])
        return np.array(cells)

    def _raised(self, corners: tuple[int, ...], degree: int) -> np.ndarray:
        """A monomial in those of a higher degree, which it reaches by factors of Σ λₐ = 1."""
        if len(corners) == degree:
            return np.array([float(sorted(corners) == list(other)) for other in monomials(self.dim, degree)])
        return np.sum([self._raised((*corners, corner), degree) for corner in range(self.dim + 1)], axis=0)


@cache
def element_of(dim: int, degree: int) -> Element:
    return Element(dim, degree)
