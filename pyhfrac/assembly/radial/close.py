"""The close entries of a radial kernel, as sums over pairs of facets or of cells, in the forms of `integrals.py`:

    Aᵢⱼ = Σ W_Fi · m(F, F′) W_F′j,    m_ab(F, F′) = mean of Bₐ(x) B_b(y) K(|x − y|) over F × F′.

Each derivative that moves to the basis functions leaves a smoother K and a lower degree of the B, and so saves time.
But the terms then cancel more, on thin cells and at a distance. So the form with the most derivatives is taken whose
rounding is small enough.
"""

import math
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array, csr_array

from ..._support._order import compact_order
from ...kernels.profiles import Radial
from ...mesh import measures
from ...mesh.cells import topology
from .. import budget
from ..near.cell_pairs import CellFunctions, functions_on_cells, pair_sums, renumber
from ..near.pairs import Pattern
from ..near.table import CloseEntries, summed_entries
from ..scaling import ScaledProblem
from .integrals import GRADIENT_FORM_FROM, Antiderivatives
from .simplices import Simplices, corner_orders, radial_means, side_of

_CLOSE_RADII = 12  # Close basis functions are hardly ever more of the largest radii apart.
_LONGEST_INWARD = 32  # radii. H is integrated inward from a shorter horizon, which costs digits at close range.
_MOST_GRADIENT_LOSS = 64  # Beyond it, the gradient form needs so many more digits that it is the slower one.


class RadialEntries:
    """`radii` are those of the basis functions' supports."""

    def __init__(self, problem: ScaledProblem, term: Radial, radii: np.ndarray) -> None:
        mesh = problem.mesh
        is_regional = problem.is_regional
        diameter = measures.diameter(problem.space.domain if is_regional else mesh)
        self._problem = problem
        self._term = term
        self._aspect_ratio = float((measures.edge_lengths(mesh).max(axis=1) / problem.heights.min(axis=1)).max())
        widest = problem.unit * radii.max()
        is_short = term.reach < min(_LONGEST_INWARD * np.median(radii) * problem.unit, diameter)
        options = {"inward": is_short, "is_regional": is_regional, "is_cut": is_regional}
        self.integrals = Antiderivatives(term, problem.heights.min(), problem.unit, 1.01 * diameter, **options)
        self._farthest = min(
            max(_CLOSE_RADII * widest, term.reach + 4 * widest if term.reach < diameter else 0), diameter
        )
        # So many more pairs straddle the horizon than touch, and their errors add up, on a lattice with one sign.
        self.crowding = max(min(term.reach, diameter) / np.median(radii) / problem.unit, 1) ** (mesh.dim - 1)

    def table_of(self, pairs: Pattern, *, progress: bool) -> CloseEntries:
        """A function that does not vanish on the boundary has no Laplacian to take, and gets a form on cells."""
        space = self._problem.space
        if not (self._takes_facets and space.is_free):
            return self._table_of(pairs, 2 if self._takes_facets else self.on_cells, progress=progress)
        is_outer = pairs.has_any(space.is_on_boundary())
        values = np.empty(len(pairs.cols))
        rounding = 0.0
        for is_kept, derivatives in (~is_outer, 2), (is_outer, self.on_cells):
            if is_kept.any():
                _, values[is_kept], rounding = self._table_of(pairs.only(is_kept), derivatives, progress=progress)
        return CloseEntries(pairs, values, rounding)

    def _table_of(self, pairs: Pattern, derivatives: int, *, progress: bool) -> CloseEntries:
        problem = self._problem
        dim = problem.mesh.dim
        wanted = pairs.filled()
        q = max(problem.space.degree - derivatives, 0)
        if derivatives == 2:
            functions = self._functions_on_facets(wanted)
            vertices = problem.mesh.facets.vertices[functions.cells]
        else:
            functions = functions_on_cells(problem, q, wanted, is_compact=True)
            vertices = problem.mesh.cells[functions.cells]
        points = problem.points[:, :dim]
        tol = budget.radial_pair_tolerance(problem.budget, derivatives)
        side = side_for(functions, q, points, coincident(points)[vertices], tol)
        integrand = self.integrals.integrand(derivatives, 2 * (q + vertices.shape[1]) - 2, problem.unit)
        means = radial_means(integrand, dim, side, side, self.crowding)
        # The panels of a prism grow in number with the logarithm of its aspect ratio.
        means = means._replace(prism_bits=means.prism_bits + math.log2(1 + math.log2(self._aspect_ratio)))
        rounding = 0.0 if derivatives == 2 else self._rounding_on_cells(derivatives)
        values = summed_entries(pairs, pair_sums(functions), means, progress=progress)
        if derivatives == 2 and self.integrals.local_part:
            places = csr_array((np.arange(1, len(values) + 1), pairs.cols, pairs.start[:-1]), (pairs.size, pairs.size))
            stiffness = coo_array(problem.space.stiffness())
            found = places[stiffness.row, stiffness.col]
            values[found[found > 0] - 1] += self.integrals.local_part * stiffness.data[found > 0]
        return CloseEntries(pairs, values, rounding if rounding > problem.budget.rounding else 0.0)

    @cached_property
    def on_cells(self) -> int:
        """The derivatives in the form on cells. Tetrahedra have too many monomials for that without any."""
        dim = self._problem.mesh.dim
        if dim != 2 or self._term.order >= GRADIENT_FORM_FROM:
            return int(dim > 1)
        allowed = max(self._problem.budget.rounding, self._rounding_on_cells(0))
        return int(self._gradient_loss() <= _MOST_GRADIENT_LOSS and self._rounding_on_cells(1) <= allowed)

    @cached_property
    def _takes_facets(self) -> bool:
        problem = self._problem
        has_hats = problem.mesh.dim > 1 and problem.space.degree == 1
        return has_hats and self._rounding_on_facets() <= problem.budget.rounding

    def _gradient_loss(self) -> float:
        return self._aspect_ratio ** max(1 - 2 * self._term.order, 0)

    def _rounding_on_cells(self, derivatives: int) -> float:
        problem = self._problem
        loss = max(math.log2(self._aspect_ratio) / 3, 1) * (self._gradient_loss() if derivatives else 1.0)
        of_thickness = budget.THICKNESS_ROUNDING * self._aspect_ratio if problem.mesh.dim == 3 else 0.0
        return loss * budget.radial_rounding(problem.budget, problem.space.degree, derivatives) + of_thickness

    def _rounding_on_facets(self) -> float:
        problem = self._problem
        grid = self.integrals.grid
        octaves = slice(grid.octave_of(problem.heights.min() / 2), grid.octave_of(self._farthest) + 1)
        largest = np.abs(self.integrals.second[octaves]).max() * problem.unit ** (2 * problem.mesh.dim - 4)
        amplitude = self._functions_on_facets(np.arange(problem.space.size)).amplitudes.max()
        return budget.RADIAL_FACET_ROUNDING * largest * amplitude**2

    def _functions_on_facets(self, wanted: np.ndarray) -> CellFunctions:
        """Δφᵢ has the charge d Σ_T ∫_T ∇φᵢ·∇λ on a facet, for the λ of the corner of T that is opposite to it."""
        problem = self._problem
        mesh = problem.mesh
        size = problem.space.size
        number = np.full(len(mesh.points) + 1, size, np.int32)
        number[problem.space.nodes.carriers[wanted]] = wanted
        diamonds = topology.diamonds(mesh.cells, mesh.facets)
        chosen = np.flatnonzero((number[diamonds] < size).any(axis=1))
        chosen = chosen[compact_order(problem.points[mesh.facets.vertices[chosen]].sum(axis=1))]
        diamonds = diamonds[chosen]
        stiffness = mesh.dim * problem.unit ** (2 - mesh.dim) * problem.space.hat_stiffness()
        charges = np.zeros(diamonds.shape)
        for side, places in enumerate(mesh.facets.sides()):
            cells, facets = np.divmod(places[chosen], mesh.dim + 1)
            # The facets of a cell stand in the reverse order of the corners that they leave out.
            by_corner = stiffness[cells, mesh.dim - facets] * (diamonds[:, mesh.dim + side, None] >= 0)
            charges += ((diamonds[..., None] == mesh.cells[cells][:, None]) * by_corner[:, None]).sum(axis=2)
        unknowns = number[diamonds]
        amplitudes = (np.abs(charges) * np.append(problem.diagonal**-0.5, 0)[unknowns]).max(axis=1)
        return CellFunctions(chosen, unknowns, size, charges[..., None, None], amplitudes + np.finfo(float).tiny)


def coincident(points: np.ndarray) -> np.ndarray:
    """For each point, the first one at its place. The lips of a slit have vertices of their own, at the same places."""
    _, first, places = np.unique(points + 0.0, axis=0, return_index=True, return_inverse=True)
    return first[places.ravel()]


def side_for(functions: CellFunctions, q: int, points: np.ndarray, vertices: np.ndarray, tol: float) -> Simplices:
    """For pairs that may each err by `tol`. The weights are reordered in place, and so are the vertices."""
    renumber(vertices[..., None], functions.weights, q, corner_orders(points[vertices]))
    return side_of(q, points[vertices], vertices, np.log2(functions.amplitudes) - math.log2(tol) / 2)
