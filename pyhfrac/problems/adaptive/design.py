"""Designs each mesh from the errors on the one before.

A mesh is a *base*, which is the user's mesh refined alike in all directions, with layers cut into it. So it is given by
the base, and by the thinnest layer ℓ at each kind of singularity. Each of those gets a share of the squared error.

The first layer has a squared error e ~ ℓ^β, and the m layers together have a known multiple of that. This gives the
next ℓ. The rest of the error is the base's. Edges that are t times shorter leave t^(−q) of a cell's error, with
q = 2 (p + 1 − s), and cost t^d times its unknowns. The steps that gain most for their cost are taken, until the goal
should be met. If the boundary is curved, `geometry.py` fits the polygon of the base to it.

All errors here are squared, and relative to the energy of the solution.
"""

import copy
import math

import numpy as np

from ...kernels import Kernel
from ...mesh import measures
from ...mesh.mesh import Mesh, conforming
from ...mesh.refine import features
from ...mesh.refine.layering import SKIN_SHARE, Layers, layered
from ...space.space import HIGHEST_DEGREE
from .base import STEP_SLACK, Base, DataErrors, first_ones
from .geometry import Geometry, fitted, has_split_sides, usual_rates, with_clear_strip
from .jumps import DataJumps
from .singularities import Singularity, singularities

# The m layers have 1 + c √m times the error of the first. On the interval, c is about this times p s², up to s = ½.
_FURTHER_LAYERS = 2.4
_FIRST_LAYER_REACH = 1.5  # times ℓ; the cuts follow a distance that is only interpolated
_FIXED_POINT_STEPS = 5  # for ℓ, on which m depends only weakly
_BASE_PER_LAYER = {1: 1.3, 2: 1.3, 3: 1.5}  # the longest edge of the base, over the thickness of the innermost layer
_ROUND = 3  # A cell counts as round up to this ratio of its longest edge to its least height.
_MOST_SHARE_GROWTH = 1.8  # of a place's share, if it has more than that of the error
_LEAST_BASE_SHARE = 0.25  # of the goal
_STEPS_PER_HALVING = 2  # of the edges of a base cell
_RATE_SHARE = 0.85  # of q is gained in fact, since bisection and the cuts of the layers spoil shapes
# A high degree gains less in a long step than it should, so the goal is lowered by a power of the step.
_CAUTION_PER_DEGREE = 0.15
_LONGEST_STEP = 0.02  # A longer one is mostly due to a rough f, which needs no such caution.
_MOST_STEPS = 5  # of one cell in one round
_MOST_GAIN_SHARE = 0.999  # of what all those steps would gain. The last ones would cost much, and gain nothing.
_GEOMETRY_SHARE = 0.8  # of the goal, for the polygon of a curved domain, whose sides each need all the layers
_MOST_FITS = 3  # of the polygon, in one round
_DATA_SHARE = 0.35  # of the goal, for what the base misses of f
# Away from the boundary, a degree leaves about this error, not squared, on cells as large as the domain is deep.
_SMOOTH_ERRORS = {1: 0.4, 2: 0.1}
# Cells of degree 2 and the size h at the edges of a cube leave this squared error times s⁴ (h / depth)^(2+s).
_RIDGE_ERROR = 9e-3
_RIDGE_SHARE = 0.6  # of the goal
_QUADRATIC_ON_CURVES = 7e-3  # the tightest accuracy at which degree 2 is the faster one on a disc


def fastest_degree(mesh: Mesh, inside: np.ndarray, s: float, accuracy: float) -> int:
    """The highest, unless the mesh is so fine that a lower degree needs no refinement for a smooth f.

    A curved boundary makes it so at a loose accuracy, by the number of sides that it needs.
    """
    if mesh.dim > 1:
        size = np.average(measures.edge_lengths(mesh).max(axis=1)[inside], weights=mesh.volumes[inside])
        size /= _depth_of(mesh, inside)
        for degree, error in _SMOOTH_ERRORS.items():
            if error * size ** (degree + 1 - s) < _LEAST_BASE_SHARE * accuracy:
                return degree
        if mesh.provenance.boundary is not None and accuracy >= _QUADRATIC_ON_CURVES:
            return 2
    return HIGHEST_DEGREE[mesh.dim]


class Design:
    """It starts with the layers that f = 1 would need for `goal`. `inside` marks the cells of the domain."""

    def __init__(
        self,
        mesh: Mesh,
        inside: np.ndarray,
        kernel: Kernel,
        degree: int,
        goal: float,
        jumps: DataJumps,
        *,
        only_in_collar: bool,
    ) -> None:
        s = kernel.order
        self.floor = 0.0  # Layers that rounding keeps from being thinner leave this error. It is 0 if there are none.
        self._base = Base.of(mesh, inside, jumps).without_hollows(at_ends=True)
        self._parents = np.arange(len(mesh.cells))  # in the base, of the cells of the last mesh
        self._rate = _RATE_SHARE * 2 * (degree + 1 - s)
        self._caution = _CAUTION_PER_DEGREE * (degree - 1)
        self._further = _FURTHER_LAYERS * degree * min(s, 1 / 2) ** 2
        self._depth = _depth_of(mesh, inside)
        self._finest = self._base.finest()
        self._places = singularities(mesh.dim, kernel, degree, jumps.facets, only_in_collar=only_in_collar)
        self._layers = [self._first_guess(place, goal) for place in self._places]
        if mesh.dim == 3 and degree > 1 and s > 0:
            self._shorten_at_ridges(s, goal)
        self._rates = None if mesh.provenance.boundary is None else usual_rates(mesh, inside, s)
        if self._rates is not None:
            self._shorten_for_layers()
            self._base, expected = fitted(self._base, self._rates, _GEOMETRY_SHARE * goal)
            self._layers = [self._first_guess(place, _left_of(goal, expected)) for place in self._places]

    def copy(self) -> "Design":
        """One that can be changed, and then be given up."""
        result = copy.copy(self)
        result._layers = [*self._layers]  # noqa: SLF001
        return result

    def mesh(self) -> tuple[Mesh, np.ndarray]:
        """The mesh of this design, and which of its cells lie in the domain."""
        self._shorten_for_layers()
        try:
            mesh, self._parents = layered(self._base.mesh, self._base.inside, self._layers)
        except ValueError as error:
            raise np.linalg.LinAlgError(f"the layers are too thin for double precision: {error}") from error
        return mesh, self._base.inside[self._parents]

    def improve(
        self, mesh: Mesh, errors: np.ndarray, geometry: Geometry | None, goal: float, *, has_stalled: bool
    ) -> None:
        """Changes the design so that the next mesh should meet `goal`, given the errors by cell on the last one."""
        if geometry is None or geometry.rates is None:
            self._improve_cells(mesh, errors, goal, has_stalled=has_stalled)
            return
        of_polygon = geometry.errors.max(axis=0)
        allowed = _GEOMETRY_SHARE * goal
        rest = np.maximum(errors - of_polygon, 0)
        if rest.any():
            self._improve_cells(mesh, rest, _left_of(goal, of_polygon.sum()), has_stalled=has_stalled)
        self._rates = geometry.rates
        if of_polygon.sum() > allowed:
            self._base, _ = fitted(self._base, self._rates, allowed)

    def resolve(self, data_errors: DataErrors, goal: float) -> None:
        """Refines the base until it misses little enough of f. That takes no solve."""
        self._base = self._base.resolving(data_errors, _DATA_SHARE * goal)
        # New sides move the mesh a little against the data, which may then need more.
        for _ in range(_MOST_FITS):
            base = with_clear_strip(self._base)
            if self._rates is None or not has_split_sides(base.mesh):
                break
            base, _ = fitted(base, self._rates, math.inf)
            self._base = base.resolving(data_errors, _DATA_SHARE * goal)

    def _improve_cells(self, mesh: Mesh, errors: np.ndarray, goal: float, *, has_stalled: bool) -> None:
        goal *= np.clip(goal / errors.sum(), _LONGEST_STEP, 1) ** self._caution
        inside = self._base.inside[self._parents]
        sizes = self._base.sizes()
        rest = errors.copy()
        base_goal = goal
        self.floor = 0.0
        # The layers of the boundary run through those of the ridges, so their errors are taken off first.
        for k, place in reversed(list(enumerate(self._places))):
            faces = place.find(mesh, inside)
            if len(faces) == 0:
                continue
            stage, first = self._take_off(place, self._layers[k], mesh, faces, rest, has_stalled=has_stalled)
            new = self._next_layers(place, stage, first, errors.sum(), goal)
            expected = self._total(new, first * (new.thinnest / stage.thinnest) ** place.decay)
            base_goal -= expected
            if new.thinnest == self._finest:
                self.floor += expected / place.share
            self._layers[k] = new
        counts = np.bincount(self._parents, minlength=len(sizes))
        base_errors = np.maximum(np.bincount(self._parents, rest, len(sizes)), 0)
        steps = self._steps(base_errors, counts, max(base_goal, _LEAST_BASE_SHARE * max(goal, self.floor)))
        self._base = self._base.shortened(
            np.where(steps > 0, STEP_SLACK * sizes / 2 ** (steps / _STEPS_PER_HALVING), np.inf)
        )

    def _shorten_for_layers(self) -> None:
        """Layers leave a cell whole if its vertices are equally deep, as in the middle of the domain."""
        thickest = _BASE_PER_LAYER[self._base.mesh.dim] * self._boundary_layers().thickness(np.array(self._depth))
        self._base = self._base.shortened(np.where(self._base.inside, self._limits(thickest), np.inf))

    def _shorten_at_ridges(self, s: float, goal: float) -> None:
        """Until errors ask for layers along the edges of a solid, smaller cells there do."""
        size = self._depth * (_RIDGE_SHARE * goal / (_RIDGE_ERROR * s**4)) ** (1 / (2 + s))
        while True:
            base = self._base
            ridges = np.vstack([place.find(base.mesh, base.inside) for place in self._places if place.is_ridge])
            is_beside = base.inside & np.isin(base.mesh.cells, ridges).any(axis=1)
            limits = np.maximum(self._limits(size), base.sizes() / STEP_SLACK)
            self._base = base.shortened(np.where(is_beside, limits, np.inf))
            if self._base is base:
                return

    def _limits(self, size: float) -> np.ndarray:
        """The longest edge that each cell of the base may have. One that is thin enough, as in a plate, stays long."""
        heights = measures.heights(self._base.mesh).min(axis=1)
        return size * np.maximum(self._base.sizes() / heights / _ROUND, 1)

    def _take_off(
        self, place: Singularity, stage: Layers, mesh: Mesh, faces: np.ndarray, rest: np.ndarray, *, has_stalled: bool
    ) -> tuple[Layers, float]:
        """Subtracts the errors of a place's layers from `rest`. Returns the layers as cut, and the first's error."""
        inside = self._base.inside[self._parents]
        sizes = self._base.sizes()
        breadths = mesh.volumes / measures.heights(mesh).min(axis=1)  # of each cell, along its layer
        at_corners = features.distances(mesh.points, faces, stage.depth(sizes.max()))[mesh.cells]
        distances = at_corners.max(axis=1)
        has_layers = inside | (not place.one_sided)
        is_first = has_layers & np.isin(mesh.cells, faces).any(axis=1)
        if not place.strength:
            # These layers wait until errors ask for them, and meanwhile the base is refined there.
            stage = stage._replace(thinnest=min(stage.thinnest, distances[is_first].max()))
        is_first |= has_layers & (distances < _FIRST_LAYER_REACH * stage.thinnest)
        # The cell behind a far thinner skin is the one that errs as a first layer does.
        is_first |= has_layers & (at_corners.min(axis=1) < SKIN_SHARE * stage.thinnest)
        first = max(rest[is_first].sum(), 0)
        # The base may be finer there than the first layer would be.
        stage = stage._replace(thinnest=min(stage.thinnest, distances[is_first].max()))
        is_layer = is_first | has_layers & (distances < stage.depth(sizes)[self._parents])
        if has_stalled:
            # The first layer may tell too little of the others, as when the given mesh has a thin skin within it.
            first = max(first, rest[is_layer].sum() / self._total(stage, 1.0))
        rest[is_first] = 0
        weights = np.where(is_layer & ~is_first, breadths if place.one_sided else 1.0, 0)
        rest -= (self._total(stage, first) - first) * weights / (weights.sum() or 1)
        return stage, first

    def _next_layers(self, place: Singularity, stage: Layers, first: float, whole: float, goal: float) -> Layers:
        """The layers for `goal`, given the error of the first layer of `stage`, and that of the whole mesh."""
        # A place with a large part of the present error is costly to improve, so its share of the goal is raised.
        share = min(max(place.share, self._total(stage, first) / whole), _MOST_SHARE_GROWTH * place.share)
        new = self._thinned(place._replace(share=share), stage, first, goal)
        if not place.one_sided:
            # The little error of a ridge's first layer drowns in that of the boundary, so its own law counts too.
            new = min(new, self._first_guess(place, goal), key=lambda each: each.thinnest)
        return new

    def _first_guess(self, place: Singularity, goal: float) -> Layers:
        return self._thinned(place, place.layers(self._depth), place.strength, goal)

    def _boundary_layers(self) -> Layers:
        return next(stage for place, stage in zip(self._places, self._layers, strict=True) if place.is_boundary)

    def _total(self, stage: Layers, first: float) -> float:
        """The error of all layers, from that of the first."""
        return first * (1 + self._further * math.sqrt(stage.level(np.array(self._depth))))

    def _thinned(self, place: Singularity, stage: Layers, first: float, goal: float) -> Layers:
        """The layers that meet their share of `goal`, given the error of the first of `stage`. They get no thicker."""
        new = stage
        for _ in range(_FIXED_POINT_STEPS):
            ratio = place.share * goal / max(self._total(new, first), place.share * goal)
            new = stage._replace(thinnest=max(stage.thinnest * ratio ** (1 / place.decay), self._finest))
        return new

    def _steps(self, errors: np.ndarray, counts: np.ndarray, goal: float) -> np.ndarray:
        """For each cell of the base, how many times its edges are to be shortened by the factor of one step."""
        factors = 2 ** (np.arange(_MOST_STEPS + 1)[:, None] / _STEPS_PER_HALVING)
        gains = -np.diff(factors**-self._rate, axis=0) * errors
        costs = np.diff(factors**self._base.mesh.dim, axis=0) * np.maximum(counts, 1)
        wanted = min(errors.sum() - goal, _MOST_GAIN_SHARE * gains.sum())
        return first_ones(-(gains / costs).ravel(), gains.ravel(), wanted).reshape(gains.shape).sum(axis=0)


def _left_of(goal: float, of_polygon: float) -> float:
    """The goal of the cells and layers, beside the error of the polygon."""
    return goal - min(of_polygon, _GEOMETRY_SHARE * goal)


def _depth_of(mesh: Mesh, inside: np.ndarray) -> float:
    return measures.depth(conforming(mesh.points, mesh.cells[inside]))
