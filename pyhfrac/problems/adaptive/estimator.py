"""An estimate of ‖u − u_h‖, in the energy norm, from local quantities alone.

The residual f − (−Δ)^s u_h is orthogonal to the finite elements, so only its rough part counts. (−Δ)^s is smooth away
from the diagonal, so that part comes from the kinks of u_h nearby, and from what the mesh misses of f. Both give the
size m of an error in L², squared, that varies within a height h. With a reaction σ, such an error has the energy
m (κ(s) h^(−2s) + κ(0) σ). With the coefficients cₖ of `space/kinks.py`, the sizes are these:

    on a facet F between two cells        |F| h [cₖ]², for k = 1, 2 and the lower height h
    the same, as the heights differ       |F| h [cₖ]² (1 − h / H)²
    on the boundary, where u ~ dist^s     |F| h c₁², if u bends back from that slope
    the same, where u ~ dist^(1+s)        |F| h c₁² s², if it does not
    in a layer from r to R deep           |F| h c₁² ((√R − √r) / (√R + √r))^(2p), which is the rate of Bernstein (1912)
    across such a layer, where h > R      |F| h [c₁]², which varies within R rather than h
    in a cell T on the boundary           |T| w² for the variation of f in it, with w = f / ((ω / h)^(2s) + σ)
    in a cell T without unknowns          |T| w² for f itself

For s = 1 and degree 1 this is the estimator from edge residuals of Carstensen and Verfürth (1999). The constants κ are
those of `calibration.py`. What the mesh misses of f, at the frequency ω / h, adds ∫ f w.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._support import checks
from ...kernels import Kernel
from ...mesh import measures, slits
from ...mesh.refine import features
from ...space import fields
from ...space.fields import Field
from ...space.function import from_nodal
from ...space.kinks import Kinks, kinks_of
from ...space.projection import Projection
from ...space.quadrature import sample_points, simplex_rule
from ...space.space import NONE, Space
from .calibration import constants, table_of

_FREQUENCY_PER_NODE = 2.0  # ω / (p + 1)
_LONG = 1.5  # A cell that is so many times longer than it lies deep is part of a layer.
_CONCAVITY_POWER = 4  # A slight bend must count for nothing, since dist^s errs a hundred times more.
_BEND_PER_SLOPE = {1: 0.8, 2: 0.55, 3: 1.7}  # −c₂ / c₁ on the boundary, for dist^s, is at least this times 1 − s
_SLIT_FACTOR = 1.5  # is fitted on an interval with a cut, whose solution is known
_LEAST_SLIT_DECAY = 0.01
_EXTERIOR_SPARE_POINTS = 2  # on each axis, beyond the degree


class Summand(NamedTuple):
    """Errors of one kind."""

    cells: np.ndarray
    sizes: np.ndarray  # m
    heights: np.ndarray  # h


def fitted_order(kernel: Kernel) -> float:
    """The order of a kernel for which the estimate holds. Any other kernel is refused."""
    if kernel.powers != {kernel.order: 1.0} or kernel.others:
        raise ValueError(f"accuracy and estimate need the kernel fractional(s) alone, and cannot take {kernel!r}")
    return kernel.order


class Estimator:
    """For functions of a space that solve the equation in the cells of its subspace `part`, or else in all cells.

    The reaction σ ≥ 0 is a number, or one for each cell.
    """

    def __init__(self, space: Space, part: Space | None, s: float, reaction: float | np.ndarray) -> None:
        mesh = space.mesh
        self._space = space
        self._part = part or space
        self._s = s
        self._reactions = np.broadcast_to(reaction, len(mesh.cells))
        self._own = np.arange(len(mesh.cells))[self._part.cells_in_whole]
        self._inside = np.isin(np.arange(len(mesh.cells)), self._own)
        self._heights = measures.heights(mesh).min(axis=1)
        self._lengths = measures.edge_lengths(mesh).max(axis=1)
        rim = self._part.mesh.facets.boundary()
        is_on_rim = np.isin(mesh.cells, rim).any(axis=1)
        self._rim = rim
        self._reach = self._lengths[is_on_rim].max()
        self._depths = features.distances(mesh.points, rim, limit=self._reach)
        self._depths[rim] = 0
        self._rim_factors = self._slit_factors()

    def squares(self, nodal: np.ndarray, f: Projection | None) -> np.ndarray:
        """The squared error in each cell of the domain, without the `oscillations`. f is projected on the part."""
        table = table_of(self._space.dim, self._space.degree)
        kappas = zip(constants(table, self._s), constants(table, 0), strict=True)
        result = np.zeros(len(self._inside))
        for (kappa, plain_kappa), term in zip(kappas, self.terms(nodal, f), strict=False):
            reactions = self._reactions[term.cells]
            energies = term.sizes * (kappa * term.heights ** (-2 * self._s) + plain_kappa * reactions)
            result += np.bincount(term.cells, energies, len(result))
        return result

    def terms(self, nodal: np.ndarray, f: Projection | None) -> list[Summand]:
        """The sizes, in the order of `calibration.TERMS`. Without f, the last two are left out."""
        space = self._space
        facets = space.mesh.facets
        kinks = kinks_of(space, nodal)
        # Each array has a row for either side of the facets.
        is_inner = self._inside[kinks.cells].all(axis=0) & (facets.sharing > 1)
        is_rim = self._inside[kinks.cells] & ~is_inner
        is_rim[1] &= facets.sharing > 1
        heights = kinks.heights
        lower = heights.min(axis=0)
        # This takes cₖ from steps of the lower height to steps of each cell's own.
        powers = (heights / lower)[:, None] ** (2 * np.arange(1, space.degree + 1)[:, None])
        own_jumps = kinks.jumps * powers
        rim_slopes = is_rim * self._rim_factors * own_jumps[:, 0]
        concavities = self._concavities(kinks, is_inner) ** _CONCAVITY_POWER

        def between_cells(squares: np.ndarray) -> Summand:
            shares = is_inner * kinks.areas * squares * lower * heights / heights.sum(axis=0)
            return Summand(kinks.cells.ravel(), shares.ravel(), np.tile(lower, 2))

        def within_cells(squares: np.ndarray) -> Summand:
            return Summand(kinks.cells.ravel(), (kinks.areas * heights * squares).ravel(), heights.ravel())

        bends = kinks.jumps[1:2].sum(axis=0)
        unevenness = (1 - lower / heights.max(axis=0)) ** 2
        # A solution that is smooth after all has a slope, but no kink.
        slopes = np.minimum(kinks.slopes, kinks.jumps[0]) * powers[:, 0]
        near = np.sqrt(self._depths[facets.vertices].max(axis=1))
        far = np.maximum(np.sqrt(self._depths[kinks.opposite]), near)
        rates = np.divide(far - near, far + near, out=np.zeros(far.shape), where=far > 0) ** (2 * space.degree)
        # An error that varies slowly along a layer still varies across it, within its distance from the boundary.
        depths = np.maximum(self._depths[space.mesh.cells].max(axis=1), self._heights)[kinks.cells]
        # Kinks that u takes over from exterior data go on outside, and so are no part of that.
        own_slopes = slopes
        if nodal[self._rim].any():
            own = kinks_of(space, nodal - self._nearest_boundary_values(nodal))
            own_slopes = np.minimum(np.minimum(own.slopes, own.jumps[0]) * powers[:, 0], slopes)
        result = [
            between_cells(kinks.jumps[0]),
            between_cells(bends),
            between_cells(unevenness * kinks.jumps[0]),
            between_cells(unevenness * bends),
            within_cells(rim_slopes * concavities),
            within_cells(rim_slopes * (1 - concavities) * self._s**2),
            within_cells(is_inner * rates * slopes),
            within_cells(is_inner * (heights > _LONG * depths) * own_slopes)._replace(heights=depths.ravel()),
        ]
        if f is None:
            return result
        return result + self._load_terms(f, np.bincount(kinks.cells.ravel(), (is_rim * concavities).ravel()))

    def _nearest_boundary_values(self, nodal: np.ndarray) -> np.ndarray:
        """For each node, u at the nearest point of the domain's boundary."""
        points = self._space.node_points()
        return from_nodal(self._space, nodal)(points - features.offsets(points, self._rim, self._reach))

    def _concavities(self, kinks: Kinks, is_inner: np.ndarray) -> np.ndarray:
        """How much the solution bends back from its slope at a facet on the boundary, by side, from 0 to 1 for dist^s.

        One that behaves like dist^(1+s) has a slope there too, but bends the other way, and errs far less.
        """
        degree = self._space.degree
        lower = kinks.heights.min(axis=0)
        slopes = kinks.mean_jumps[0] / lower
        if degree > 1:
            bends = np.array([[1], [-1]]) * kinks.mean_jumps[1] / lower * kinks.heights / lower
        else:
            # The kinks at the opposite vertex stand in for c₂. Where it has none off the boundary, nothing is known.
            mesh = self._space.mesh
            vertices = mesh.facets.vertices
            is_off = is_inner & (self._depths[vertices] > 0).all(axis=1)
            lowest, highest = np.full((2, len(mesh.points)), np.nan)
            np.fmin.at(lowest, vertices[is_off], slopes[is_off, None])
            np.fmax.at(highest, vertices[is_off], slopes[is_off, None])
            bends = np.where(slopes > 0, lowest[kinks.opposite], highest[kinks.opposite])
        singular_bends = -_BEND_PER_SLOPE[degree] * (1 - self._s) * slopes
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.nan_to_num(np.clip(bends / singular_bends, 0, 1), nan=1)

    def _slit_factors(self) -> np.ndarray | float:
        """For each facet. At a slit u ~ dist^β with β = 2s − 1, and more of the error hides in the first cell."""
        mesh = self._space.mesh
        is_lip = slits.is_lip(mesh) & self._inside[mesh.facets.sides()[0] // (mesh.dim + 1)]
        if not is_lip.any():
            return 1.0
        if self._s <= 1 / 2:
            checks.warn_of_accuracy(
                "for s ≤ 1/2 the true solution ignores a slit, so the error exceeds its estimate; close the slit, "
                "as `accuracy` does if both sides have the same vertices"
            )
        return 1 + is_lip * _SLIT_FACTOR * self._space.degree / math.sqrt(max(2 * self._s - 1, _LEAST_SLIT_DECAY))

    def _load_terms(self, f: Projection, concavities: np.ndarray) -> list[Summand]:
        """`concavities` are summed over each cell's facets on the boundary."""
        own = self._own
        element = self._space.element
        local = f.means @ element.inverse_mass
        squares = (local * f.means).sum(axis=1)
        variances = np.maximum(squares - (local @ element.means) ** 2, 0)
        is_idle = (self._part.cell_unknowns() == NONE).all(axis=1)
        heights = self._heights[own]
        weights = self._part.mesh.volumes / self._symbol(heights, own) ** 2
        return [Summand(own, weights * sizes, heights) for sizes in (concavities[own] * variances, is_idle * squares)]

    def oscillations(self, f: Projection) -> np.ndarray:
        """The squared error in each cell from what continuous finite elements miss of f."""
        if np.iscomplexobj(f.means):
            imaginary = Projection(f.means.imag, 0 * f.details, f.unit)
            return self.oscillations(f._replace(means=f.means.real)) + self.oscillations(imaginary)
        part = self._part
        element = part.element
        volumes = part.mesh.volumes
        nodes = part.nodes.of_cell
        values = f.means @ element.inverse_mass @ element.to_nodal.T
        weights = np.broadcast_to(volumes[:, None], nodes.shape).ravel()
        sums = np.bincount(nodes.ravel(), weights * values.ravel())
        averages = sums[nodes] / np.bincount(nodes.ravel(), weights)[nodes]
        jumps = (values - averages) @ element.from_nodal.T
        # Along a thin cell f may vary slowly, and its effect is then limited by the distance from the boundary.
        # Which way it varies is not known, so the scale is the geometric mean of the two.
        depths = self._depths[part.mesh.cells].max(axis=1)
        scales = np.clip(depths, self._heights[self._own], self._lengths[self._own])
        scales = np.sqrt(scales * self._heights[self._own])
        by_level = scales / 2.0 ** np.arange(len(f.details))[:, None]
        within = (f.details / self._symbol(by_level, self._own)).sum(axis=0)
        # At a facet, polynomials resolve a frequency that grows like p², as in Markov's inequality, and not like p + 1.
        at_facets = scales * (part.degree + 1) / (2 * part.degree**2)
        between = (jumps @ element.mass * jumps).sum(axis=1) / self._symbol(at_facets, self._own)
        return np.bincount(self._own, volumes * (within + between), len(self._inside))

    def exterior_squares(self, nodal: np.ndarray, g: Field, unit: float) -> np.ndarray:
        """The squared error of the interpolant of g / unit in each cell outside the domain, and 0 in the others."""
        space = self._space
        outside = np.flatnonzero(~self._inside)
        collar = space.within(outside).mesh
        barycentric, weights = simplex_rule(space.dim, space.degree + _EXTERIOR_SPARE_POINTS)
        if callable(g):
            batches = sample_points(collar.points[collar.cells], barycentric)
            samples = [fields.sampled("exterior", g, points) for _, points in batches]
            exact = np.concatenate(samples).reshape(len(outside), -1)
        else:
            exact = fields.at_vertices("exterior", g, collar, collar.cells) @ barycentric.T
        errors = exact / unit - nodal[space.nodes.of_cell[outside]] @ space.element.lagrange(barycentric).T
        energies = collar.volumes * (errors**2 @ weights) * self._symbol(self._heights[outside], outside)
        return np.bincount(outside, energies, len(self._inside))

    def _symbol(self, heights: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """(ω / h)^(2s) + σ, which the operator multiplies an error in these cells by."""
        return (_FREQUENCY_PER_NODE * (self._space.degree + 1) / heights) ** (2 * self._s) + self._reactions[cells]
