"""The adaptive quadrature of a user's function, which gives its moments on the cells of a mesh.

A fixed rule errs in the first order where f jumps or is singular, and misses or inflates a narrow peak. So the cells
are cut into *pieces*, level by level, wherever a polynomial of high degree does not fit the samples, and wherever
`search.py` finds something between them. *Moments* are the means of f times polynomials that are orthonormal on a
piece.
"""

import math
from collections.abc import Callable
from functools import cache, cached_property, reduce
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..mesh import callbacks, measures
from ..mesh.cells.quadrature import POINTS_PER_CALL, simplex_rule
from ..mesh.mesh import Mesh
from ..mesh.refine import refinement
from . import fields, search
from .element import element_of, monomial_values, monomials
from .space import Space

PointValues = Callable[[np.ndarray], np.ndarray]

# These are shares of ∫ |f|, by dimension. At a jump, a tenth of the error takes about 5^(d−1) times the pieces.
USUAL_TOL = {1: 1e-10, 2: 1e-6, 3: 1e-4}
LOOSE_TOL = {1: 1e-8, 2: 1e-3, 3: 1e-2}  # for a function that is integrated thousands of times

# By degree. An odd number would put a point at the centre of an interval, where f may well be singular.
POINTS_PER_AXIS = {1: 4, 2: 6, 3: 6, 4: 6}
PROBE_INSET = 1e-3  # Probes stand this close to the corners, so that no straight jump passes outside all samples.
ERROR_PER_MISFIT = 0.05  # is about the most at a jump, and elsewhere the rule errs far less
_LONGEST_SIGHTED = 2  # spacings of the search; the samples of a piece that is no longer see all that the search does
_USUAL_PIECES = 2**17  # at most, on all levels together
_MOST_PIECES = 2**19  # for a tolerance below the usual one
_SMALLEST_PIECE = 1e-11  # of the coordinates; the samples of a smaller one would suffer from rounding
_SMALLEST_UNIT = 1e-100  # keeps the square of a peak in range, if only its far tail was sampled at first


class Rule(NamedTuple):
    """The tables of one element."""

    points: np.ndarray  # barycentric: Gauss's, and then the probes
    weights: np.ndarray  # They are zero at the probes.
    orthonormal: np.ndarray  # by point and polynomial
    to_means: np.ndarray  # takes moments to the means of f times the basis functions
    misfit: np.ndarray  # takes the samples to their distances from a polynomial of high degree
    children: np.ndarray  # the barycentric corners of each child of a piece
    restrictions: np.ndarray  # by child: each polynomial of the parent, in those of the child

    def joined(self, moments: np.ndarray) -> np.ndarray:
        """The moments of pieces, from those of their children."""
        count, size, _ = self.restrictions.shape
        return moments.reshape(-1, count * size) @ self.restrictions.reshape(-1, size) / count


class Level(NamedTuple):
    """The pieces of one level. The children of a piece follow each other on the next."""

    cells: np.ndarray
    moments: np.ndarray
    rests: np.ndarray  # the mean square of f minus its projection
    misfits: np.ndarray
    magnitudes: np.ndarray  # the mean of |f|


class Subdivision(NamedTuple):
    """What the samples have shown of f, in a `unit` that keeps their squares in range."""

    rule: Rule
    levels: list[Level]
    cuts: list[np.ndarray]  # the pieces of each level that are cut for the next
    unit: float
    allowance: float = 0.0  # for the error of the mean of f over the mesh


def subdivide(
    space: Space, name: str, f: Callable[[np.ndarray], ArrayLike], tol: float, ceiling: float = math.inf
) -> Subdivision:
    """The errors of the integrals add up to about `tol` times ∫ min(|f|, ceiling), as far as the pieces last."""
    mesh = space.mesh
    rule = rule_of(mesh.dim, space.degree)
    count = len(rule.children)
    corners = mesh.points[mesh.cells]
    some_points = np.einsum("a,cax->cx", rule.points[0], corners)
    unit = unit_of(fields.sampled(name, f, some_points, or_complex=True))

    def sample(points: np.ndarray) -> np.ndarray:
        return fields.sampled(name, f, points, or_complex=True) / unit

    levels = [_sampled(rule, sample, np.arange(len(corners)), corners)]
    cuts: list[np.ndarray] = []
    if callbacks.is_random(f, some_points):
        # Finer pieces would only average noise away.
        return Subdivision(rule, levels, cuts, unit)
    shares = mesh.volumes / mesh.measure
    magnitude = shares @ levels[0].magnitudes
    lookout = _Lookout(mesh, sample, ceiling / unit, is_blank=magnitude == 0)
    change = math.inf
    budget = _MOST_PIECES if tol < USUAL_TOL[mesh.dim] else _USUAL_PIECES
    largest_left = 0.0
    while True:
        level = levels[-1]
        sizes = shares[level.cells] / float(count) ** len(cuts)
        allowance = tol * min(magnitude, ceiling / unit)
        errors = ERROR_PER_MISFIT * sizes * level.misfits
        unseen = lookout.unseen(corners, sizes, magnitude)
        is_cut = unseen > 0
        if is_cut.any() or change > allowance:
            is_cut |= ~negligible(errors, allowance / 2)
        errors += unseen
        cut = np.flatnonzero(is_cut & (errors > largest_left))
        cut = cut[_has_room(corners[cut], mesh.measure * sizes[cut])]
        most = budget // 2 // count
        if len(cut) > most:
            # The worst are cut. From now on, a piece that errs less than one of the others is not worth it.
            largest_left = np.partition(errors[cut], -most - 1)[-most - 1]
            cut = cut[errors[cut] > largest_left]
        budget -= count * len(cut)
        if len(cut) == 0:
            return Subdivision(rule, levels, cuts, unit, allowance)
        corners = (rule.children @ corners[cut, None]).reshape(-1, *corners.shape[1:])
        finer = _sampled(rule, sample, np.repeat(level.cells[cut], count), corners)
        levels.append(finer)
        cuts.append(cut)

        magnitude += sizes[cut] @ (finer.magnitudes.reshape(-1, count).mean(axis=1) - level.magnitudes[cut])
        of_hats = (rule.joined(finer.moments) - level.moments[cut]) @ rule.to_means[:, : mesh.dim + 1]
        changes = sizes[cut] * of_hats.sum(axis=1)
        # The errors along a jump mostly cancel, unless it runs parallel to the edges. And the two rules may agree by
        # chance, which the misfits still tell.
        by_chance = ERROR_PER_MISFIT * np.linalg.norm(sizes[cut] * level.misfits[cut])
        change = abs(changes.sum()) + max(np.linalg.norm(changes), by_chance)


class _Lookout:
    """Asks the search what the samples of long pieces may miss. A mesh of short cells needs no search."""

    def __init__(self, mesh: Mesh, sample: PointValues, ceiling: float, *, is_blank: bool) -> None:
        self._is_blank = is_blank  # whether all samples of the cells vanish
        self._mesh = mesh
        self._sample = sample
        # A peak that is a few spacings wide has small differences, so a looser tolerance would overlook it whole.
        self._tol = USUAL_TOL[mesh.dim]
        self._ceiling = ceiling

    def unseen(self, corners: np.ndarray, sizes: np.ndarray, magnitude: float) -> np.ndarray:
        """A bound of what each piece may lack of the mean of f, or 0 where that is negligible."""
        result = np.zeros(len(corners))
        lengths = _lengths(corners)
        closer = search.CLOSER_LOOK[self._mesh.dim] if self._is_blank else 1
        if lengths.max() <= _LONGEST_SIGHTED * search.spacing_of(self._mesh) / closer:
            return result
        lattice, own_magnitude, roughness = self._findings
        long = np.flatnonzero(lengths > _LONGEST_SIGHTED * lattice.spacing)
        if roughness is not None:
            bounds = sizes[long] * lattice.around(roughness, corners[long])
            result[long] = np.where(bounds > self._tol * own_magnitude, bounds, 0)
        missed = long[lattice.misses(corners[long], lengths[long])]
        result[missed] += sizes[missed] * (magnitude or 1.0)
        return result

    @cached_property
    def _findings(self) -> tuple[search.Lattice, float, np.ndarray | None]:
        """The lattice, the mean of |f|, and the running sums of the roughness that matters, if there is any."""
        lattice = search.lattice_of(self._mesh)
        if len(lattice.points) == 0:
            return lattice, 0.0, None
        values = self._sample(lattice.points)
        if self._is_blank and not values.any():
            lattice = search.Lattice(self._mesh, search.CLOSER_LOOK[self._mesh.dim])
            values = self._sample(lattice.points)
        magnitude = min(float(np.abs(values).mean()), self._ceiling)
        roughness = lattice.roughness(values, ERROR_PER_MISFIT * self._tol * magnitude)
        return lattice, magnitude, lattice.running_sums(roughness) if roughness.any() else None


def _lengths(corners: np.ndarray) -> np.ndarray:
    """The longest side of the box around each simplex. NumPy would reduce the short axes slowly."""
    by_corner = corners.swapaxes(0, 1)
    return reduce(np.maximum, (reduce(np.maximum, by_corner) - reduce(np.minimum, by_corner)).T)


def _has_room(corners: np.ndarray, volumes: np.ndarray) -> np.ndarray:
    """Whether each simplex is thick enough to be cut."""
    return measures.least_heights(corners, volumes) > _SMALLEST_PIECE * np.abs(corners).max(axis=(1, 2), initial=0)


def unit_of(samples: np.ndarray) -> float:
    """The largest sample. That may be from the far tail of a peak, so there is a limit below."""
    largest = float(np.abs(samples).max())
    return max(largest, _SMALLEST_UNIT) if largest else 1.0


def negligible(errors: np.ndarray, allowance: float) -> np.ndarray:
    """Marks the smallest errors, as many as stay within the allowance together."""
    if errors.sum() <= allowance:
        return np.ones(len(errors), bool)
    order = errors.argsort()
    is_negligible = np.empty(len(errors), bool)
    is_negligible[order] = np.cumsum(errors[order]) <= allowance
    return is_negligible


def _sampled(rule: Rule, sample: PointValues, cells: np.ndarray, corners: np.ndarray) -> Level:
    parts = []
    count = POINTS_PER_CALL // len(rule.points)
    for first in range(0, len(cells), count):
        some = slice(first, first + count)
        points = np.tensordot(rule.points, corners[some], (1, 1)).reshape(-1, corners.shape[2])
        parts.append(measured(rule, cells[some], sample(points).reshape(len(rule.points), -1)))
    return Level(*map(np.concatenate, zip(*parts, strict=True)))


def measured(rule: Rule, cells: np.ndarray, values: np.ndarray) -> Level:
    """The level whose pieces have a column of values each, at the points of the rule."""
    moments = (rule.weights * rule.orthonormal.T) @ values
    rests = rule.weights @ np.abs(values - rule.orthonormal @ moments) ** 2
    return Level(cells, moments.T, rests, np.abs(rule.misfit @ values).max(axis=0), rule.weights @ np.abs(values))


@cache
def rule_of(dim: int, degree: int) -> Rule:
    element = element_of(dim, degree)
    gauss, weights = simplex_rule(dim, POINTS_PER_AXIS[degree])
    corners = np.eye(dim + 1)
    points = np.vstack([gauss, corners + PROBE_INSET * (1 - (dim + 1) * corners)])
    weights = np.append(weights, np.zeros(dim + 1))
    to_means = np.linalg.cholesky(element.mass).T
    normalizer = np.linalg.inv(to_means)
    orthonormal = element.basis(points) @ normalizer
    span, _ = np.linalg.qr(monomial_values(monomials(dim, POINTS_PER_AXIS[degree] - 1), points))
    nodes = np.vstack([corners, [(first + second) / 2 for first, second in combinations(corners, 2)]])
    children = nodes[refinement.CHILDREN[dim]]
    restrictions = (weights * orthonormal.T) @ element.basis(points @ children) @ normalizer
    return Rule(points, weights, orthonormal, to_means, np.eye(len(points)) - span @ span.T, children, restrictions)
