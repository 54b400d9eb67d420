"""Data g on all of ℝᵈ outside a mesh. Then u = G + Σ xᵢ φᵢ, where the *lifting* G is g outside the mesh, and within it
is made of the basis functions on the boundary. So x has the load −a(G, φᵢ).

The mesh is continued by two layers of cells. A finite element function e interpolates g in the first, and falls to zero
in the second. The rest ρ = G − e is neglected in the first layer, as is any error of interpolation, and so stays away
from the mesh. The assembler gives a(e, φᵢ), and

    −a(ρ, φᵢ) = ∫ φᵢ(x) ∫ ρ(y) γ(|x − y|) dy dx

is smooth, for each term of the kernel. With a χ that rises smoothly from 0 to 1 across the second layer, ρ is the sum
of χ g, which has none of the kinks of e and is left to `cubes.py`, and of (1 − χ) g − e, which lies within that layer
and is integrated on its cells.

The same is done for g = 1, whose load is known: u = 1 solves that problem, and so the load is A 1. The error that this
shows, times the nearest value of g, corrects each row.
"""

import math
from collections.abc import Callable, Iterator
from itertools import permutations
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from ..._support import runtime
from ...kernels.kernel import Kernel, Tabulated
from ...mesh import measures
from ...mesh.cells.quadrature import simplex_rule
from ...mesh.collar import collar_of
from ...mesh.locate import Locator
from ...mesh.mesh import conforming
from ...mesh.refine import features
from ...space import fields
from ...space.space import HIGHEST_DEGREE, Space
from ...space.subdivision import rule_of
from .. import budget
from ..entries import KernelTables
from ..radial.potentials import RadialField, as_profile
from .cubes import ExteriorRule, exterior_rule
from .sight import Rim
from .summation import Charges

Data = Callable[[np.ndarray], ArrayLike]

_NUDGE = 2e-14  # of the coordinates. So far outside, g is taken for its limit at the boundary, where it may jump.
_JUMP_SHARE = 0.1  # of the range of g on a facet; a smooth function is closer to a polynomial of high degree
_NOISE = 1e-8  # of the largest |g|
_POINTS_AT_A_JUMP = 40  # on each axis of a facet
_ENTRIES_AT_ONCE = 1 << 23


class Lifting(NamedTuple):
    """G, and what its load needs."""

    nodal: np.ndarray  # at all nodes of the mesh
    nearest: np.ndarray  # for each unknown, g at the nearest node on the boundary
    loads: np.ndarray  # by quadrature, with a column for g and one for 1
    ones: np.ndarray  # the coefficients of the function 1, without those on the boundary
    tightening: float  # the factor on tolerances that are relative to the energy of x
    constant: float = math.nan  # g, if it is one

    def load(self, product: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """−a(G, φᵢ), given the product with A."""
        return self.loads[:, 0] + self.nearest * (product(self.ones) - self.loads[:, 1])

    def coefficients(self, space: Space) -> np.ndarray:
        """Those of the function that is G at the interior nodes. An interpolant of u has these more than x."""
        return space.coefficients(self.nodal[space.nodes.carriers])

    def guess(self) -> np.ndarray:
        """The coefficients of a function that is close to g near the boundary."""
        return self.nearest * self.ones


def constant_lifting(space: Space, kernel: Kernel, g: float) -> Lifting:
    """The correction is all that a constant needs."""
    ones = space.constant()
    is_used = np.isin(np.arange(space.node_count), space.nodes.of_cell)
    nodal = space.with_twins(g * (is_used - space.values(ones)))
    return Lifting(nodal, np.full(space.size, g), np.zeros((space.size, 2)), ones, _tightening(space, kernel), g)


class Extension:
    """The mesh with its two layers, and e on them. The cells of the mesh come first, and then those of the layers."""

    def __init__(self, space: Space, g: Data) -> None:
        mesh = space.mesh
        self.collar = collar_of(mesh)
        self._g = g
        self._inner = space
        points, layers, _, rim, steps = self.collar
        self.space = Space(conforming(points, np.vstack([mesh.cells, *layers])), space.degree)
        self._first_end = len(mesh.cells) + len(layers[0])
        nodes = self.space.nodes
        given = np.unique(nodes.of_cell[len(mesh.cells) : self._first_end])
        self._gaps = np.hypot.reduce(steps, axis=1, initial=0)
        nudged = points.copy()
        nudged[rim] += steps * np.minimum(_NUDGE * np.abs(points[rim]).max() / self._gaps, 1 / 2)[:, None]
        self._values = np.zeros(self.space.node_count)
        self._values[given] = self._sampled(nodes.with_further(nudged)[given])
        if mesh.dim > 1:
            self._average_jumps(nudged)
        is_given = np.isin(nodes.carriers, given)
        # The coefficients of e have a column for g, and one for 1.
        both = [self.space.coefficients(self._values[nodes.carriers]), self.space.constant()]
        self._coefficients = is_given[:, None] * np.column_stack(both)
        self._in_mesh = Locator(mesh)
        self._in_collar = Locator(conforming(points, np.vstack(layers)))
        self._is_outer = np.vstack(layers) >= len(points) - len(rim)  # for each corner of the layers' cells

    def lifting(
        self, kernel: Kernel, tol: float, needed: float, share_of: Callable[[int], np.ndarray], *, progress: bool
    ) -> Lifting:
        """`tol` is for the algebra of the solution, and `needed` for the quadrature.

        Of so many items it takes its `share_of`, and the caller adds up `loads`.
        """
        inner = self._inner
        inner_nodes = self.space.nodes.of_cell[: len(inner.mesh.cells)]
        nodal = np.zeros(inner.node_count)
        nodal[inner.nodes.of_cell] = self.space.values(self._coefficients[:, 0])[inner_nodes]
        on_rim = np.setdiff1d(inner.nodes.of_cell, inner.nodes.carriers)
        _, nearest = KDTree(inner.node_points()[on_rim]).query(inner.peaks())

        loads = np.zeros((inner.size, 2))
        for term, weight in kernel.tabulated.items():
            loads += weight * self._load_of_the_rest(term, needed, share_of(len(inner.mesh.cells)))
        share = share_of(inner.size)
        unknowns = self.space.places(self.space.within(np.arange(len(inner.mesh.cells))))
        tightening = _tightening(inner, kernel)
        entry_tol = float(np.clip(budget.EXTERIOR_ENTRY_SHARE * tol * tightening, *budget.EXTERIOR_ENTRY_TOLS))
        loads[share] -= self._product(kernel, entry_tol, unknowns[share], progress=progress)
        return Lifting(inner.with_twins(nodal), nodal[on_rim[nearest]], loads, inner.constant(), tightening)

    def _sampled(self, points: np.ndarray) -> np.ndarray:
        # Far away, an overflow on the way to a finite value is to be expected.
        with np.errstate(over="ignore"):
            return fields.sampled("exterior", self._g, points)

    def _average_jumps(self, points: np.ndarray) -> None:
        """Where g jumps along the first layer, an interpolant would move the jump by a part of a facet.

        The vertices of such facets, on both sides of the layer, get the means ∫ g λ / ∫ λ over their facets instead.
        Those keep the integral of g, and its range.
        """
        dim = self.space.dim - 1
        inner = self._inner.mesh.facets.boundary()
        facets = np.vstack([inner, len(self._inner.mesh.points) + np.searchsorted(self.collar.rim, inner)])
        rule = rule_of(dim, HIGHEST_DEGREE[dim])
        samples = self._sampled((rule.points @ points[facets]).reshape(-1, dim + 1)).reshape(len(facets), -1)
        # The last samples stand close to the corners.
        misfits = np.hstack([samples @ rule.misfit, samples[:, -dim - 1 :] - self._values[facets]])
        ranges = np.ptp(np.hstack([samples, self._values[facets]]), axis=1)
        is_rough = np.abs(misfits).max(axis=1) > np.maximum(_JUMP_SHARE * ranges, _NOISE * np.abs(samples).max())
        if not is_rough.any():
            return
        vertices = np.unique(facets[is_rough])
        around = facets[np.isin(facets, vertices).any(axis=1)]
        barycentric, weights = simplex_rule(dim, _POINTS_AT_A_JUMP)
        fine = self._sampled((barycentric @ points[around]).reshape(-1, dim + 1)).reshape(len(around), -1)
        areas = measures.facet_areas(points[around])[:, None]
        loads = np.bincount(around.ravel(), (areas * (fine * weights) @ barycentric).ravel())
        masses = np.bincount(around.ravel(), areas.repeat(dim + 1) / (dim + 1))
        self._values[vertices] = loads[vertices] / masses[vertices]
        # The cells at those facets get no bubbles.
        own = np.arange(len(self._inner.mesh.cells), self._first_end)
        own = own[np.isin(self.space.mesh.cells[own], vertices).sum(axis=1) > dim]
        self._values[self.space.nodes.of_cell[own]] = (
            self._values[self.space.mesh.cells[own]] @ self.space.element.nodes.T
        )

    def _product(self, kernel: Kernel, tol: float, rows: np.ndarray, *, progress: bool) -> np.ndarray:
        """a(e, φᵢ) for some unknowns of the mesh."""
        result = np.zeros((len(rows), 2))
        if len(rows) == 0:
            return result
        cols = np.flatnonzero(self._coefficients.any(axis=1))
        tables = KernelTables(self.space, kernel, budget.for_single_entries(self.space.dim, tol, self.space.degree))
        assembler = tables.assembler((rows, cols), progress=progress)
        costs = np.full(len(rows), len(cols) * runtime.threads())
        for start, stop in runtime.batches(costs, _ENTRIES_AT_ONCE, "exterior data", progress=progress):
            result[start:stop] = assembler.submatrix(rows[start:stop], cols) @ self._coefficients[cols]
        return result

    def _smooth_part(self, points: np.ndarray) -> np.ndarray:
        """χ g and χ."""
        chi = np.ones(len(points))
        is_beyond = np.ones(len(points), bool)
        for found, cells, barycentric in self._in_collar.find(points):
            is_beyond[found] = False
            chi[found] = _smooth_step((barycentric * self._is_outer[cells]).sum(axis=1))
        chi[is_beyond] = ~self._in_mesh.covers(points[is_beyond])
        result = np.column_stack([chi, chi])
        if chi.any():
            result[chi > 0, 0] *= self._sampled(points[chi > 0])
        return result

    def _second_layer(self) -> Charges:
        """The quadrature of (1 − χ) g − e, and of the same for 1."""
        space = self.space
        cells = slice(self._first_end, None)
        barycentric, weights = simplex_rule(space.dim, budget.LAYER_POINTS_PER_AXIS[space.dim])
        points = (barycentric @ space.mesh.points[space.mesh.cells[cells]]).reshape(-1, space.dim)
        rest = 1 - _smooth_step(self._is_outer[len(self.collar.layers[0]) :] @ barycentric.T).ravel()
        e = (
            space.element.basis(barycentric)
            @ np.vstack([self._coefficients, np.zeros(2)])[space.cell_unknowns()[cells]]
        )
        values = np.column_stack([rest * self._sampled(points), rest]) - e.reshape(-1, 2)
        return points, np.outer(space.mesh.volumes[cells], weights).reshape(-1, 1) * values

    def _rules(self, cells: np.ndarray, horizon: float) -> Iterator[tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]]:
        """Groups of the cells, each with its rule. A cell that is long beside its distance from ρ gets more points."""
        mesh = self._inner.mesh
        distances, nearest = KDTree(mesh.points[self.collar.rim]).query(mesh.points)
        reaches = (distances + self._gaps[nearest])[mesh.cells[cells]].min(axis=1)
        lengths = measures.edge_lengths(mesh).max(axis=1)[cells]
        factors = np.clip(np.sqrt(lengths / reaches / budget.CELL_PER_GAP), 1, budget.MOST_RULE_FACTOR[mesh.dim])
        # The layers leave their traces in the potential again, one horizon further in.
        is_cut = np.abs(horizon - reaches - lengths / 2) < lengths
        factors[is_cut] = np.maximum(factors[is_cut], budget.HORIZON_RULE_FACTOR[mesh.dim])
        counts = np.round(factors * (self._inner.degree + budget.EXTERIOR_SPARE_POINTS[mesh.dim])).astype(int)
        is_smooth = np.minimum(reaches, np.abs(horizon - reaches)) > budget.SMOOTH_REACH * lengths
        counts[is_smooth] = self._inner.degree + 1
        for count in np.unique(counts).tolist():
            yield counts == count, simplex_rule(mesh.dim, count)

    def _load_of_the_rest(self, term: Tabulated, needed: float, cells: np.ndarray) -> np.ndarray:
        """−a(ρ, φᵢ), as far as it comes from some cells of the mesh."""
        inner = self._inner
        mesh = inner.mesh
        rim = self.collar.rim
        boundary = Rim(mesh.points[rim], self._gaps, self._values[rim], mesh.points[mesh.facets.boundary()])
        loads = np.zeros((inner.size, 2))
        if term.reach < self._gaps.min():
            _, _, clearances = features.nearest(boundary.points + self.collar.steps, boundary.facets, self._gaps.max())
            if term.reach < clearances.min():
                return loads
        rule = exterior_rule(self._smooth_part, boundary, term, needed)
        if len(cells) == 0:
            return loads
        groups = [(cells[some], *each) for some, each in self._rules(cells, term.reach)]
        corners = mesh.points[mesh.cells]
        targets = [(barycentric @ corners[some]).reshape(-1, mesh.dim) for some, barycentric, _ in groups]
        values = self._potential_of_the_rest(term, rule, np.vstack(targets))
        by_group = np.split(values, np.cumsum([len(each) for each in targets]))
        for (some, barycentric, weights), part in zip(groups, by_group, strict=False):
            tests = weights[:, None] * inner.element.basis(barycentric)
            loads += np.column_stack(
                [inner.from_means(column.reshape(len(some), -1) @ tests, some) for column in part.T]
            )
        return loads

    def _potential_of_the_rest(self, term: Tabulated, rule: ExteriorRule, targets: np.ndarray) -> np.ndarray:
        """∫ ρ(y) γ(|x − y|) dy."""
        mesh = self._inner.mesh
        dim = mesh.dim
        order = budget.EXTERIOR_ORDERS[dim]
        in_layer, charges_in_layer = self._second_layer()
        profile, unit = as_profile(term, mesh)
        points = np.vstack([rule.points, in_layer]) / unit
        field = RadialField(profile, 0, self._gaps.min() / unit, 2 * np.ptp(points, axis=0).sum(), order)
        if math.isinf(term.reach):
            charges = np.vstack([rule.charges, charges_in_layer]) / unit**dim
            return -(unit ** (-2 * term.order)) * field.of_points(points, charges, targets / unit)
        corners, charges = self._on_simplices(rule, charges_in_layer)
        barycentric, _ = simplex_rule(dim, budget.LAYER_POINTS_PER_AXIS[dim])
        # The column for 1 has the same tolerance as that for g.
        size = min(np.abs(self._values).max() or 1.0, 1.0)
        rate = float(term.smooth_symbol(np.array(1 / measures.diameter(mesh)), dim))
        tol = budget.EXTERIOR_SIMPLEX_SHARE * budget.EXTERIOR_TOL[dim] * size * rate
        return -field.of_samples(corners, barycentric, charges, budget.EXTERIOR_DEGREES[dim], targets, tol)

    def _on_simplices(self, rule: ExteriorRule, charges_in_layer: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The corners of the cubes' simplices and of the second layer's cells, and the charges on each.

        Charges at points alone would not follow a horizon as it moves.
        """
        dim = self.space.dim
        paths = [np.cumsum([-np.ones(dim), *steps], axis=0) for steps in permutations(2 * np.eye(dim))]
        corners = (rule.centres[:, None, None] + rule.radii[:, None, None, None] * paths).reshape(-1, dim + 1, dim)
        barycentric, weights = simplex_rule(dim, budget.LAYER_POINTS_PER_AXIS[dim])
        samples = self._smooth_part((barycentric @ corners).reshape(-1, dim)).reshape(len(corners), len(weights), 2)
        volumes = (2 * rule.radii.repeat(len(paths))) ** dim / len(paths)
        corners = np.vstack([corners, self.space.mesh.points[self.space.mesh.cells[self._first_end :]]])
        charges = np.vstack(
            [np.outer(volumes, weights)[..., None] * samples, charges_in_layer.reshape(-1, len(weights), 2)]
        )
        return corners, charges


def _tightening(space: Space, kernel: Kernel) -> float:
    """x rises to g within one cell, and on thin cells that ramp has far more energy than u. This is about the ratio."""
    mesh = space.mesh
    is_beside = np.isin(space.nodes.carriers, mesh.cells[np.isin(mesh.cells, measures.rim(mesh)).any(axis=1)])
    ramp = kernel.diagonal_bound(space)[is_beside].sum()
    return 1 / math.sqrt(1 + ramp / mesh.measure / kernel.smooth_symbol(1 / measures.diameter(mesh), mesh.dim))


def _smooth_step(t: np.ndarray) -> np.ndarray:
    """Rises from 0 to 1, with two derivatives that vanish at both ends."""
    t = np.clip(t, 0, 1)
    return t**3 * (10 - 15 * t + 6 * t**2)
