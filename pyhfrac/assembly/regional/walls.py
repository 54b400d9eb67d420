"""The facets on the boundary of the domain, in the unit of a problem, whose mesh may be a patch of that domain."""

from typing import NamedTuple

import numpy as np

from ...mesh import measures
from ...mesh.cells import simplices
from .. import budget
from ..radial.close import coincident
from ..radial.integrals import Antiderivatives, Integrand
from ..radial.simplices import RadialMeans, Simplices, radial_means
from ..scaling import ScaledProblem


class WallKernel(NamedTuple):
    """The kernel is `factor` times that of `integrals`, in whose lengths the problem has the `unit`."""

    integrals: Antiderivatives
    unit: float
    factor: float = 1.0


class Walls(NamedTuple):
    """Each is the facet of one cell that leaves out one corner."""

    cells: np.ndarray  # among those that were searched
    opposite: np.ndarray  # that corner
    vertices: np.ndarray
    normals: np.ndarray  # outward, and times the area


class Enclosure:
    """Vertices have their numbers in the domain. Those at one place have one number."""

    def __init__(self, problem: ScaledProblem) -> None:
        self._domain = problem.space.domain
        self.points = self._domain.points / problem.unit
        rim = measures.rim(self._domain)
        self._numbers = np.arange(len(self.points))
        self._numbers[rim] = rim[coincident(self.points[rim])]
        self.cells = self._numbers[self._domain.cells[problem.space.cells_in_domain]]  # those of the problem's mesh

    def walls(self, cells: np.ndarray | slice = slice(None)) -> Walls:
        """Those of some cells of the domain."""
        domain = self._domain
        corners = domain.cells[cells]
        sides = np.flatnonzero(domain.facets.sharing[domain.facets.of_cell[cells]] == 1)
        own, opposite, inward = simplices.behind_facets(self.points, corners, sides)
        is_kept = np.arange(domain.dim + 1) != opposite[:, None]
        vertices = corners[own][is_kept].reshape(-1, domain.dim)
        return Walls(own, opposite, self._numbers[vertices], -domain.dim * inward)


def with_facets(integrand: Integrand, first: Simplices, facets: Simplices, crowding: float) -> RadialMeans:
    """The tables for the pairs of any simplices with facets."""
    dim = facets.corners
    tables = radial_means(integrand, dim, first, facets, crowding)
    return tables._replace(is_mild=first.corners == 4, most_pairs=budget.MOST_POINT_PAIRS_WITH_A_FACET[dim])
