"""What the gradient form gains if u and v jump to zero at the boundary. The gradient of u then has the part −u n there:

    a(u, v) = ∬ ∇u·∇v G − ∫∮ ∇u(x)·n v(y) G − ∮∫ u(x) n·∇v(y) G + ∮∮ u(x) v(y) n·n′ G.

So the facets of the boundary join the cells, in the sums of `radial/close.py`. A few neighbouring facets make a *tile*,
which meets all the simplices that any of its entries needs.
"""

from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..._support import runtime
from ..._support._order import compact_order
from ...mesh.cells import topology
from ...space.element import monomials
from .. import budget
from ..near._symmetric import add_transpose
from ..near.cell_pairs import CellFunctions, amplitudes_of, functions_on_cells
from ..near.pairs import Pattern
from ..radial.close import side_for
from ..radial.simplices import Simplices
from ..scaling import ScaledProblem
from ._blocks import FacetMeans
from .walls import Enclosure, WallKernel, with_facets

_TILE = 8  # facets


class _Partners(NamedTuple):
    """The simplices of one kind that the facets meet."""

    functions: CellFunctions
    side: Simplices
    means: FacetMeans
    star_start: np.ndarray
    star: np.ndarray
    share: float  # of the terms, which the transpose doubles


def add_traces(
    problem: ScaledProblem,
    enclosure: Enclosure,
    kernel: WallKernel,
    crowding: float,
    pairs: Pattern,
    values: np.ndarray,
) -> None:
    """Adds the last three terms to the `values` of some pairs."""
    space = problem.space
    dim = space.dim
    degree = space.degree
    is_outer = pairs.has_any(space.is_on_boundary())
    if not is_outer.any():
        return
    outer = pairs.only(is_outer)
    tol = budget.TRACE_MARGIN * problem.budget.plain
    facets, vertices = _functions_on_walls(problem, enclosure, outer.filled())
    walls = side_for(facets, degree, enclosure.points, vertices, tol)
    cells = functions_on_cells(problem, degree - 1, outer.filled(), is_compact=True)
    within = side_for(cells, degree - 1, enclosure.points, enclosure.cells[cells.cells], tol)
    integrand = kernel.integrals.integrand(1, 2 * (degree + dim) - 2, kernel.unit, kernel.factor)

    terms = np.zeros(len(outer.cols))
    tiles = np.split(np.arange(len(vertices)), np.arange(_TILE, len(vertices), _TILE))
    for functions, side, share in (cells, within, 1.0), (facets, walls, 0.5):
        means = FacetMeans(with_facets(integrand, side, walls, crowding))
        start, places = topology.incidence(functions.unknowns, np.append(np.arange(space.size), -1), space.size)
        partners = _Partners(functions, side, means, start, places // functions.unknowns.shape[1], share)
        with runtime.workers() as pool:
            for where, added in pool.map(partial(_of_tile, outer, facets, partners), tiles):
                terms[where] += added
    add_transpose(terms, outer.start, outer.cols, np.ones(outer.size))
    if dim == 1:
        # A facet is a point here, and the means leave out that of a point with itself.
        rows = np.repeat(np.arange(outer.size), np.diff(outer.start[:-1]))
        terms[(rows == outer.cols) & space.is_on_boundary()[rows]] += kernel.factor * kernel.integrals.first_at_zero()
    values[is_outer] += terms


def _of_tile(
    pairs: Pattern, facets: CellFunctions, partners: _Partners, tile: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The places of all pairs in the rows of the tile's unknowns, and what the tile adds to them."""
    rows, in_rows = np.unique(facets.unknowns[tile], return_inverse=True)
    owners, where, _ = topology.between(pairs.start[rows], pairs.start[rows + 1])
    cols = np.unique(pairs.cols[where])
    _, places, _ = topology.between(partners.star_start[cols], partners.star_start[cols + 1])
    met = np.unique(partners.star[places])
    if len(met) == 0:
        return where, np.zeros(len(where))

    by_row = np.einsum("fir,ficb->fbcr", np.eye(len(rows))[in_rows.reshape(len(tile), -1)], facets.weights[tile])
    means = partners.means.each(partners.side.simplices[met], tile)
    potentials = np.einsum("fsba,fbcr->scar", means, by_row, optimize=True)
    weights = partners.functions.weights[met]
    local = weights.reshape(*weights.shape[:2], -1) @ potentials.reshape(len(met), -1, len(rows))
    unknowns, in_unknowns = np.unique(partners.functions.unknowns[met], return_inverse=True)
    count = in_unknowns.size
    sums = csr_array((np.ones(count), (in_unknowns.ravel(), np.arange(count)))) @ local.reshape(count, -1)
    # Among the facets, an interior function is not found, and gets nothing.
    found = np.searchsorted(unknowns, pairs.cols[where]).clip(max=len(unknowns) - 1)
    return where, partners.share * sums[found, owners] * (unknowns[found] == pairs.cols[where])


def _functions_on_walls(
    problem: ScaledProblem, enclosure: Enclosure, wanted: np.ndarray
) -> tuple[CellFunctions, np.ndarray]:
    """−φ n for some unknowns, on the facets where that is not zero; and the vertices of those."""
    space = problem.space
    dim = space.dim
    element = space.element
    walls = enclosure.walls(space.cells_in_domain)
    products = monomials(dim, space.degree)
    own = []
    coefficients = []
    for corners in reversed(list(combinations(range(dim + 1), dim))):
        own.append([i for i, factors in enumerate(element.factors) if set(factors) <= set(corners)])
        on_facet = [m for m, factors in enumerate(products) if set(factors) <= set(corners)]
        coefficients.append(element.coefficients[np.ix_(own[-1], on_facet)])

    number = np.full(space.size + 1, space.size, np.int32)
    number[wanted] = wanted
    unknowns = number[np.take_along_axis(space.cell_unknowns()[walls.cells], np.array(own)[walls.opposite], axis=1)]
    chosen = np.flatnonzero((unknowns < space.size).any(axis=1))
    chosen = chosen[compact_order(problem.points[space.mesh.cells[walls.cells[chosen]]].sum(axis=1))]
    weights = -np.einsum("fib,fc->ficb", np.array(coefficients)[walls.opposite[chosen]], walls.normals[chosen])
    amplitudes = amplitudes_of(problem, dim - 1, space.degree, weights, unknowns[chosen])
    return CellFunctions(chosen, unknowns[chosen], space.size, weights, amplitudes), walls.vertices[chosen]
