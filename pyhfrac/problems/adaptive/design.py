"""Designs each mesh from the errors on the one before.

A mesh is a *base*, which is the user's mesh refined alike in all directions, with layers cut into it. So it is given by
the base, and by the thinnest layer ℓ at each kind of singularity. Each of those gets a share of the squared error.

The first layer has a squared error e ~ ℓ^β, and the m layers together have a known multiple of that. This gives the
next ℓ. The rest of the error is the base's. Edges that are t times shorter leave t^(−q) of a cell's error, with
q = 2 (p + 1 − s), and cost t^d times its unknowns. The steps that gain most for their cost are taken, until the goal
should be met.

All errors here are squared, and relative to the energy of the solution.
"""

import math
from collections.abc import Callable

import numpy as np

from ...mesh import measures
from ...mesh.mesh import Mesh, after_step, require_room_for_cells
from ...mesh.refine import features, level_sets, refinement
from ...mesh.refine.layering import Layers, layered
from ...space.space import HIGHEST_DEGREE
from .singularities import Singularity, singularities

# The m layers have 1 + c √m times the error of the first. On the interval, c is about this times p s², up to s = ½.
_FURTHER_LAYERS = 2.4
_FIRST_LAYER_REACH = 1.5  # times ℓ; the cuts follow a distance that is only interpolated
_FIXED_POINT_STEPS = 5  # for ℓ, on which m depends only weakly
_BASE_PER_LAYER = {1: 1.3, 2: 1.3, 3: 1.5}  # the longest edge of the base, over the thickness of the innermost layer
_MOST_SHARE_GROWTH = 1.8  # of a place's share, if it has more than that of the error
_LEAST_BASE_SHARE = 0.25  # of the goal
_STEPS_PER_HALVING = 2  # of the edges of a base cell
_RATE_SHARE = 0.85  # of q is gained in fact, since bisection and the cuts of the layers spoil shapes
# A high degree gains less in a long step than it should, so the goal is lowered by a power of the step.
_CAUTION_PER_DEGREE = 0.15
_LONGEST_STEP = 0.02  # A longer one is mostly due to a rough f, which needs no such caution.
_MOST_STEPS = 5  # of one cell in one round
_MOST_GAIN_SHARE = 0.999  # of what all those steps would gain. The last ones would cost much, and gain nothing.
_STEP_SLACK = 1.2  # An edge that is too long by less than this factor is left whole.
_MOST_SIZE_RATIO = 4  # of neighbours on a line
_DATA_SHARE = 0.35  # of the goal, for what the base misses of f
_MARKED_SHARE = 0.8  # of that error, in each pass (Dörfler, 1996)
_MARKING_EXCESS = 1.6  # times the error that is to go, since a refined cell keeps some of its own
_SMALLEST_CELL = 100  # times the thinnest layer that rounding allows
# Away from the boundary, a degree leaves about this error, not squared, on cells as large as the domain is deep.
_SMOOTH_ERRORS = {1: 0.4, 2: 0.1}

DataErrors = Callable[[Mesh, np.ndarray], np.ndarray]  # by cell, from a mesh and its cells in the domain


def fastest_degree(mesh: Mesh, inside: np.ndarray, s: float, accuracy: float) -> int:
    """The highest, unless the mesh is so fine that a lower degree needs no refinement for a smooth f."""
    if mesh.dim == 2:
        size = np.average(measures.edge_lengths(mesh).max(axis=1)[inside], weights=mesh.volumes[inside])
        size /= _depth_of(mesh, inside)
        for degree, error in _SMOOTH_ERRORS.items():
            if error * size ** (degree + 1 - s) < _LEAST_BASE_SHARE * accuracy:
                return degree
    return HIGHEST_DEGREE[mesh.dim]


class Design:
    """It starts with the layers that f = 1 would need for `goal`. `inside` marks the cells of the domain."""

    def __init__(
        self, mesh: Mesh, inside: np.ndarray, s: float, degree: int, goal: float, *, only_in_collar: bool
    ) -> None:
        self.floor = 0.0  # Layers that rounding keeps from being thinner leave this error. It is 0 if there are none.
        self._base = mesh
        self._inside = inside
        self._parents = np.arange(len(mesh.cells))  # in the base, of the cells of the last mesh
        self._rate = _RATE_SHARE * 2 * (degree + 1 - s)
        self._caution = _CAUTION_PER_DEGREE * (degree - 1)
        self._further = _FURTHER_LAYERS * degree * min(s, 1 / 2) ** 2
        self._depth = _depth_of(mesh, inside)
        self._finest = level_sets.THINNEST * np.abs(mesh.points[measures.rim(mesh)]).max()
        self._places = singularities(mesh.dim, s, degree, only_in_collar=only_in_collar)
        self._layers = [self._first_guess(place, goal) for place in self._places]

    def mesh(self) -> tuple[Mesh, np.ndarray]:
        """The mesh of this design, and which of its cells lie in the domain."""
        # Layers leave a cell whole if its vertices are equally deep, as in the middle of the domain.
        thickest = _BASE_PER_LAYER[self._base.dim] * self._boundary_layers().thickness(np.array(self._depth))
        self._shorten(np.where(self._inside, thickest, np.inf))
        try:
            mesh, self._parents = layered(self._base, self._inside, self._layers)
        except ValueError as error:
            raise np.linalg.LinAlgError(f"the layers are too thin for double precision: {error}") from error
        return mesh, self._inside[self._parents]

    def improve(self, mesh: Mesh, errors: np.ndarray, goal: float) -> None:
        """Changes the design so that the next mesh should meet `goal`, given the errors by cell on the last one."""
        goal *= np.clip(goal / errors.sum(), _LONGEST_STEP, 1) ** self._caution
        inside = self._inside[self._parents]
        sizes = measures.edge_lengths(self._base).max(axis=1)
        rest = errors.copy()
        base_goal = goal
        self.floor = 0.0
        # The layers of the boundary run through those of the ridges, so their errors are taken off first.
        for k, place in reversed(list(enumerate(self._places))):
            faces = place.find(mesh, inside)
            if len(faces) == 0:
                continue
            stage, first = self._take_off(place, self._layers[k], mesh, faces, rest)
            new = self._next_layers(place, stage, first, errors.sum(), goal)
            expected = self._total(new, first * (new.thinnest / stage.thinnest) ** place.decay)
            base_goal -= expected
            if new.thinnest == self._finest:
                self.floor += expected / place.share
            self._layers[k] = new
        counts = np.bincount(self._parents, minlength=len(sizes))
        base_errors = np.maximum(np.bincount(self._parents, rest, len(sizes)), 0)
        steps = self._steps(base_errors, counts, max(base_goal, _LEAST_BASE_SHARE * max(goal, self.floor)))
        self._shorten(np.where(steps > 0, _STEP_SLACK * sizes / 2 ** (steps / _STEPS_PER_HALVING), np.inf))

    def resolve(self, data_errors: DataErrors, goal: float) -> None:
        """Refines the base until it misses little enough of f. That takes no solve."""
        allowed = _DATA_SHARE * goal
        while True:
            errors = data_errors(self._base, self._inside)
            sizes = measures.edge_lengths(self._base).max(axis=1)
            is_smallest = sizes < _SMALLEST_CELL * self._finest
            allowed = max(allowed, 2 * errors[is_smallest].sum())
            if errors.sum() <= allowed:
                return
            errors[is_smallest] = 0
            wanted = min(_MARKED_SHARE * errors.sum(), _MARKING_EXCESS * (errors.sum() - allowed))
            is_marked = _first_ones(-errors, errors, wanted)
            if not is_marked.any():
                return
            self._shorten(np.where(is_marked, _STEP_SLACK * sizes / 2, np.inf))

    def _take_off(
        self, place: Singularity, stage: Layers, mesh: Mesh, faces: np.ndarray, rest: np.ndarray
    ) -> tuple[Layers, float]:
        """Subtracts the errors of a place's layers from `rest`. Returns the layers as cut, and the first's error."""
        inside = self._inside[self._parents]
        sizes = measures.edge_lengths(self._base).max(axis=1)
        breadths = mesh.volumes / measures.heights(mesh).min(axis=1)  # of each cell, along its layer
        distances = features.distances(mesh.points, faces, stage.depth(sizes.max()))[mesh.cells].max(axis=1)
        has_layers = inside | (not place.one_sided)
        is_first = np.isin(mesh.cells, faces).any(axis=1) | (distances < _FIRST_LAYER_REACH * stage.thinnest)
        is_first &= has_layers
        first = max(rest[is_first].sum(), 0)
        # The base may be finer there than the first layer would be.
        stage = stage._replace(thinnest=min(stage.thinnest, distances[is_first].max()))
        is_layer = is_first | has_layers & (distances < stage.depth(sizes)[self._parents])
        rest[is_first] = 0
        weights = np.where(is_layer & ~is_first, breadths if place.one_sided else 1.0, 0)
        rest -= (self._total(stage, first) - first) * weights / (weights.sum() or 1)
        return stage, first

    def _next_layers(self, place: Singularity, stage: Layers, first: float, whole: float, goal: float) -> Layers:
        """The layers for `goal`, given the error of the first layer of `stage`, and that of the whole mesh."""
        # A place that has more than its share of the error is the costliest to improve, and so keeps some of that.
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
        costs = np.diff(factors**self._base.dim, axis=0) * np.maximum(counts, 1)
        wanted = min(errors.sum() - goal, _MOST_GAIN_SHARE * gains.sum())
        return _first_ones(-(gains / costs).ravel(), gains.ravel(), wanted).reshape(gains.shape).sum(axis=0)

    def _shorten(self, limits: np.ndarray) -> None:
        """Halves edges of the base until none is longer than the limit of one of its cells."""
        while True:
            limits = np.minimum(limits, _limits_by_neighbours(self._base))
            step = refinement.where_longer(self._base.points, self._base.cells, limits)
            if len(step.edges) == 0:
                return
            require_room_for_cells(len(step.cells), self._base.dim, "ask for less accuracy")
            self._base = after_step(self._base, step)
            self._inside = self._inside[step.parents]
            limits = limits[step.parents]


def _limits_by_neighbours(mesh: Mesh) -> np.ndarray | float:
    """The estimate misses the error in a long cell beside a short one. Bisection leaves such pairs only on a line."""
    if mesh.dim > 1:
        return math.inf
    shortest = np.full(len(mesh.points), math.inf)
    np.minimum.at(shortest, mesh.cells, mesh.volumes[:, None])
    return _STEP_SLACK * _MOST_SIZE_RATIO * shortest[mesh.cells].min(axis=1)


def _first_ones(keys: np.ndarray, amounts: np.ndarray, wanted: float) -> np.ndarray:
    """Marks the lowest keys, as many as it takes for their amounts to reach `wanted`."""
    order = keys.argsort(kind="stable")
    is_marked = np.empty(len(keys), bool)
    is_marked[order] = np.cumsum(amounts[order]) - amounts[order] < wanted
    return is_marked


def _depth_of(mesh: Mesh, inside: np.ndarray) -> float:
    """d times the domain's volume over its surface, which for a ball or a cube is the largest distance from that."""
    corners = mesh.points[features.boundary(mesh.points, mesh.cells[inside])]
    sides = corners[:, 1:] - corners[:, :1]
    if mesh.dim == 1:
        surface = len(corners)
    elif mesh.dim == 2:
        surface = np.hypot.reduce(sides, axis=2).sum()
    else:
        surface = np.hypot.reduce(np.cross(sides[:, 0], sides[:, 1]), axis=1).sum() / 2
    return float(mesh.dim * mesh.volumes[inside].sum() / surface)
