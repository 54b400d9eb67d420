"""The potentials ∫ ρ(y) K(|x − y|) dy of a radial kernel, for the trees of `potentials/summation.py`."""

import math

import numpy as np

from ...kernels.families import power_profile
from ...kernels.octaves import TERMS
from ...kernels.power import Power
from ...kernels.profiles import USUAL_SHARPNESS, Radial
from ...mesh import measures
from ...mesh.cells.quadrature import simplex_rule
from ...mesh.mesh import Mesh
from ...space.element import monomial_products, monomial_values, monomials
from ..near.cell_pairs import renumber
from ..potentials.summation import Reach, Sources, potentials
from ..scaling import power_of_two
from ._potentials import RadialPotentials
from .integrals import Antiderivatives
from .simplices import any_points, corner_orders, radial_means, side_of


def as_profile(term: Power | Radial, mesh: Mesh) -> tuple[Radial, float]:
    """The term as a profile, and the unit of length for that. A power looks alike in all, and takes the mesh's."""
    if isinstance(term, Power):
        return power_profile(term.s, mesh.dim), power_of_two(measures.diameter(mesh))
    return term, 1.0


class RadialField:
    """K is −γ for no `derivatives`, and G for one. Its tables are as in `Antiderivatives`."""

    def __init__(self, term: Radial, derivatives: int, thinnest: float, farthest: float, order: int) -> None:
        self._integrals = Antiderivatives(term, thinnest, thinnest, farthest)
        self._integrand = self._integrals.integrand(derivatives, cones=term.dim + 2, unit=1.0)
        if derivatives and term.dim == 1 and term.order < 1 / 2:
            # A charge may lie at a target, and G is finite there. The first piece serves all smaller distances.
            self._integrand.kernel.rows[0] = [self._integrals.first_at_zero(), *np.zeros(TERMS - 1)]
        self._reach = Reach(term.reach, term.sharpness / USUAL_SHARPNESS)
        self._order = order

    def of_points(self, points: np.ndarray, charges: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """`charges` has one or two columns."""
        native = RadialPotentials(self._integrand.kernel)
        sources = Sources(points[:, None], points[:, None], charges[:, None])
        return potentials(native, sources, targets, self._order, self._reach)

    def of_polynomials(
        self, corners: np.ndarray, q: int, densities: np.ndarray, targets: np.ndarray, tol: float
    ) -> np.ndarray:
        """`densities` has the coefficients of the monomials of the degree q on some simplices, times their measures."""
        barycentric, weights = simplex_rule(corners.shape[1] - 1, self._order // 2 + 1)
        charges = densities @ (weights * monomial_values(monomials(corners.shape[1] - 1, q), barycentric).T)
        return self._of_simplices(
            corners, q, densities[:, None], barycentric, charges[..., None], targets, tol, by_points=False
        )

    def of_samples(
        self, corners: np.ndarray, barycentric: np.ndarray, charges: np.ndarray, q: int, targets: np.ndarray, tol: float
    ) -> np.ndarray:
        """For a quadrature on simplices, by simplex, point and column. Where the horizon cuts a simplex, the polynomial
        of the degree q that has the same moments stands for its charges."""
        dim = corners.shape[1] - 1
        products = monomials(dim, q)
        projection = np.linalg.solve(
            monomial_products(dim, products, products), monomial_values(products, barycentric).T
        )
        densities = np.einsum("mp,spc->scm", projection, charges)
        return self._of_simplices(corners, q, densities, barycentric, charges, targets, tol, by_points=True)

    def _of_simplices(
        self,
        corners: np.ndarray,
        q: int,
        densities: np.ndarray,
        barycentric: np.ndarray,
        charges: np.ndarray,
        targets: np.ndarray,
        tol: float,
        *,
        by_points: bool,
    ) -> np.ndarray:
        """Each simplex may err by `tol`. `densities` is listed by simplex, column and monomial."""
        kept = charges.any(axis=(1, 2))
        if not kept.any():
            return np.zeros((len(targets), charges.shape[2]))
        corners = corners[kept]
        points = barycentric @ corners
        densities = densities[kept]
        renumber(corners, densities, q, corner_orders(corners))
        bits = np.log2(np.abs(densities).max(axis=(1, 2)) + np.finfo(float).tiny) - math.log2(tol)
        vertices = np.tile(np.arange(corners.shape[1]), (len(corners), 1))
        dim = corners.shape[2]
        tables = radial_means(self._integrand, dim, any_points(dim), side_of(q, corners, vertices, bits))
        native = RadialPotentials(self._integrand.kernel)
        native.take_simplices(tables, np.ascontiguousarray(densities.swapaxes(1, 2)))
        if by_points:
            native.take_charges(np.pad(points, [(0, 0), (0, 0), (0, 3 - points.shape[2])]), charges[kept])
        sources = Sources(corners, points, charges[kept])
        return potentials(native, sources, targets, self._order, self._reach)
