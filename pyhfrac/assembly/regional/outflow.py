"""The matrix ∫ φᵢ φⱼ κ, where κ(x) is the rate of the jumps from x that leave the domain. By Gauss's theorem,

    κ(x) = ∮ n·(y − x) K(|x − y|) dy,    K(r) = r^(−d) ∫_r^∞ γ tᵈ⁻¹ dt.

The cells get the tree of `potentials/summation.py`. A box takes the part of κ from distant facets at the nodes of its
grid, and passes the interpolant on. A leaf integrates each of its cells with each facet that is left.
"""

import math
from functools import cache

import numpy as np
from scipy.sparse import csr_array

from ..._support import runtime
from ..._support._order import compact_order
from ...kernels.profiles import USUAL_SHARPNESS
from ...mesh.cells.quadrature import simplex_rule
from ...space.element import monomial_values, monomials
from .. import budget
from ..cell_rules import symmetric_rules
from ..near.cell_pairs import renumber
from ..potentials.summation import SEPARATION, GridTree, Reach, partners
from ..radial.simplices import Simplices, any_points, corner_orders, records_of, side_of
from ..scaling import ScaledProblem
from ._blocks import FacetMeans
from .walls import Enclosure, WallKernel, with_facets

_CELLS_PER_LEAF = {1: 4096, 2: 48, 3: 256}
_FACETS_PER_LEAF = 4
_FEWEST_NODES = 3  # on an axis


def outflow_matrix(problem: ScaledProblem, enclosure: Enclosure, kernel: WallKernel) -> csr_array:
    space = problem.space
    dim = space.dim
    q = 2 * space.degree
    orders = corner_orders(enclosure.points[enclosure.cells])
    vertices = np.take_along_axis(enclosure.cells, orders, axis=1)
    volumes = space.mesh.volumes[:, None] / problem.unit**dim
    # An error in κ moves an entry by that times the mass.
    masses = space.sum_over_supports(volumes * space.element.mass.diagonal())
    amplitudes = np.append(masses / problem.diagonal, 0)[space.cell_unknowns()].max(axis=1)
    bits = np.log2(amplitudes / (budget.OUTFLOW_MARGIN * problem.budget.plain) + np.finfo(float).tiny)

    means = _Outflow(problem, enclosure, kernel, vertices, bits).means()
    renumber(vertices[..., None], means, q, orders.argsort(axis=1))
    factors = monomials(dim, space.degree)
    products = [[monomials(dim, q).index(tuple(sorted(first + second))) for second in factors] for first in factors]
    coefficients = space.element.coefficients
    table = np.einsum("ia,jb,abm->mij", coefficients, coefficients, np.eye(means.shape[1])[products], optimize=True)
    return space.from_cells(np.tensordot(volumes * means, table, 1))


class _Outflow:
    """The cells have their `vertices` in their `corner_orders`, and allow κ an error of 2^(−bits).

    κ is multiplied by the volume of a cube of the problem's unit.
    """

    def __init__(
        self,
        problem: ScaledProblem,
        enclosure: Enclosure,
        kernel: WallKernel,
        vertices: np.ndarray,
        bits: np.ndarray,
    ) -> None:
        dim = problem.mesh.dim
        integrals, unit, factor = kernel
        term = integrals.term
        self._q = 2 * problem.space.degree
        self._corners = enclosure.points[vertices]
        self._bits = bits
        walls = enclosure.walls()
        on_walls = np.take_along_axis(walls.vertices, corner_orders(enclosure.points[walls.vertices]), axis=1)
        areas = np.hypot.reduce(walls.normals, axis=1, initial=0)
        facets = side_of(0, enclosure.points[on_walls], on_walls, np.log2(areas))
        self._normals = np.pad(walls.normals, [(0, 0), (0, 3 - dim)])

        # The factor n·(y − x) raises the degree by one. The prisms know nothing of it, and get its bound.
        cells = side_of(self._q + 1, self._corners, vertices, bits)
        heights = np.maximum(cells.simplices["length"][:, 0], facets.simplices["length"].max())
        np.maximum.at(cells.vertex_bits, vertices, (bits + np.log2(heights))[:, None])
        self._cells = cells.simplices
        spacing = float(np.median(areas)) ** (1 / max(dim - 1, 1))
        integrand = integrals.outflow(self._q + 2 * dim, unit, factor, spacing)
        crowding = max(term.length / unit / spacing, 1) ** (dim - 1)

        def means_for(first: Simplices) -> FacetMeans:
            tables = with_facets(integrand, first, facets, crowding)
            kink_bits = tables.kink_bits + math.log2(term.length / unit)
            prism_bits = tables.prism_bits + (first is cells) * budget.OUTFLOW_PRISM_BITS
            return FacetMeans(tables._replace(kink_bits=kink_bits, prism_bits=prism_bits))

        self._on_cells = means_for(cells)
        self._at_points = means_for(any_points(dim))

        # A grid lies about as far from the boundary as its cells are long, or farther. That bounds its κ.
        largest = factor * unit**dim * term.smooth_symbol(1 / (unit * self._cells["length"][:, 0]), dim)
        nodes = math.ceil((bits + np.log2(largest)).max() / math.log2(budget.GRID_GAIN))
        self._tree = GridTree(self._corners, _CELLS_PER_LEAF[dim], _CELLS_PER_LEAF[dim], max(nodes, _FEWEST_NODES))
        sources = GridTree(enclosure.points[on_walls], _FACETS_PER_LEAF, len(on_walls), _FEWEST_NODES)
        reach = Reach(term.reach / unit, term.sharpness / USUAL_SHARPNESS)
        self._facets = {}  # that each box takes
        for box, (far, close) in enumerate(zip(*partners(self._tree, sources, reach), strict=True)):
            if len(far) or len(close):
                self._facets[box] = sources.members_of(np.append(far, close))

    def means(self) -> np.ndarray:
        """The mean over each cell of κ times each monomial of twice the degree of the elements."""
        tree = self._tree
        result = np.zeros((len(self._corners), len(monomials(self._corners.shape[2], self._q))))
        leaves = [box for box in self._facets if not tree.has_grid[box]]
        grids = [box for box in self._facets if tree.has_grid[box]]
        with runtime.workers() as pool:
            for members, means in pool.map(self._of_leaf, leaves):
                result[members] = means
            last = self._passed_down(dict(zip(grids, pool.map(self._on_grid, grids), strict=True)))
            for (_, members, _, _), means in zip(last, pool.map(self._of_interpolant, last), strict=True):
                result[members] += means
        return result

    def _of_leaf(self, box: int) -> tuple[np.ndarray, np.ndarray]:
        """Its cells, and their means. Neighbours stand together, since a group of them shares its rules."""
        members = self._tree.members(box)
        members = members[compact_order(self._corners[members].sum(axis=1))]
        sums = self._on_cells.with_heights(self._cells[members], self._facets[box], self._normals)
        raised = _raised(self._corners.shape[2], self._q)
        return members, sums[:, np.arange(raised.shape[1]), raised].sum(axis=2)

    def _on_grid(self, box: int) -> np.ndarray:
        nodes = records_of(self._tree.nodes(box)[:, None], self._bits[self._tree.members(box)].max())
        return self._at_points.with_heights(nodes, self._facets[box], self._normals)[:, 0]

    def _passed_down(self, own: dict[int, np.ndarray]) -> list[tuple[int, np.ndarray, np.ndarray, float]]:
        """For the cells that no further grid adds to: a box, those cells, its values, and how far their poles are."""
        tree = self._tree
        parents = np.zeros(len(tree.first_child), int)
        parents[tree.first_child[tree.has_grid, None] + np.arange(2)] = np.flatnonzero(tree.has_grid)[:, None]
        is_on_a_path = np.zeros(len(parents), bool)
        for box in own:
            while not is_on_a_path[box]:
                is_on_a_path[box] = True
                box = parents[box]
        last = []
        waiting = [(0, np.zeros((len(tree.nodes(0)), 1)), math.inf)] if own else []
        while waiting:
            box, values, distance = waiting.pop()
            if box in own:
                values = values + own[box]
                distance = tree.diameters[box] / SEPARATION
            children = tree.first_child[box] + np.arange(2)
            for child in children[is_on_a_path[children]].tolist():
                waiting.append((child, tree.interpolate(box, values, tree.nodes(child)), distance))
            ends = children[~is_on_a_path[children]]
            if len(ends) and values.any():
                last.append((box, np.concatenate([tree.members(child) for child in ends]), values, distance))
        return last

    def _of_interpolant(self, job: tuple[int, np.ndarray, np.ndarray, float]) -> np.ndarray:
        """Its terms on a cell fall like those of a function with a pole at the distance."""
        box, members, values, distance = job
        corners = self._corners[members]
        dim = corners.shape[2]
        rates = np.log2(2 + 4 * distance / self._cells["length"][members, 0])
        terms = ((self._bits[members] + math.log2(np.abs(values).max())) / rates).max()
        barycentric, weighted = _rule(dim, self._q, self._q + max(math.ceil(terms) - 1, 0))
        samples = self._tree.interpolate(box, values, (barycentric @ corners).reshape(-1, dim))
        return samples.reshape(len(corners), -1) @ weighted


@cache
def _raised(dim: int, q: int) -> np.ndarray:
    """The place of each monomial times each coordinate, among those of the next degree."""
    higher = monomials(dim, q + 1)
    return np.array([[higher.index(tuple(sorted((*each, k)))) for k in range(dim + 1)] for each in monomials(dim, q)])


@cache
def _rule(dim: int, q: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The points of a small rule of some degree, and its weights times each monomial of the degree q."""
    rules = [rule for exact, rule in symmetric_rules(dim).items() if exact >= degree]
    points, weights = min([simplex_rule(dim, degree // 2 + 1), *rules], key=lambda rule: len(rule[1]))
    return points, weights[:, None] * monomial_values(monomials(dim, q), points)
