"""A quadrature of all space outside a domain, for integrals ∫ ρ(y) γ(|x − y|) dy with x in the domain.

A cube around the domain is surrounded by shells of cubes, each twice as large as the one before. Every cube has a
product rule of Gauss, and is halved while it is large beside its distance from the boundary. Then those are halved in
which a polynomial does not fit ρ, as at a jump, as far as that matters to the solution. Beyond the last shell, ρ is
taken to go on along each ray as a power of the distance, which makes the further shells a geometric series. A kernel
that ends, or dies out, has only the cubes within its sight.

`survey.py` shows which cubes hide something between their points, and from where on ρ only oscillates.
"""

import math
from collections.abc import Callable
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander
from scipy.spatial import KDTree

from ..._support import checks
from ...kernels.kernel import Tabulated
from ...kernels.power import Power
from ...space.search import OFFSETS
from ...space.subdivision import ERROR_PER_MISFIT, PROBE_INSET
from .. import budget
from .sight import RadialSight, Rim, Sight
from .survey import Survey

_SHELLS = 40
_SHELLS_FOR_GROWTH = 10  # the last ones, over which the power is measured
_NEAREST_REMOTE_SHELL = 4  # The shells up to this one are never lumped, however little they add.
_SLOWEST_DECAY = 1 - 1e-9  # from shell to shell; the series does not converge beyond it
_SMALLEST_CUBE = 1e-14  # of its coordinates
_MOST_ROUNDS = 80
_SCATTERED_PROBES = 4
_LUMPING_SHARE = 0.1  # of the tolerance
_STEEPNESS = 1.2  # of the window that ends an oscillation
_OTHER_STEEPNESS = 0.9  # The results of both windows differ by about their error.


class ExteriorRule(NamedTuple):
    """The points of the quadrature, ρ times their weights, and the cubes that they lie in."""

    points: np.ndarray
    charges: np.ndarray
    centres: np.ndarray
    radii: np.ndarray


class _Cubes(NamedTuple):
    centres: np.ndarray
    radii: np.ndarray  # half of a side
    shells: np.ndarray  # the number of the shell that each lies in, which is 0 for the cube in the middle

    def take(self, some: np.ndarray) -> "_Cubes":
        return _Cubes(*(column[some] for column in self))

    def halved(self) -> "_Cubes":
        signs = _corners(self.centres.shape[1])
        centres = (self.centres[:, None] + self.radii[:, None, None] / 2 * signs).reshape(-1, signs.shape[1])
        return _Cubes(centres, self.radii.repeat(len(signs)) / 2, self.shells.repeat(len(signs)))

    def points(self, reference: np.ndarray) -> np.ndarray:
        return self.centres[:, None] + self.radii[:, None, None] * reference


class _Rule(NamedTuple):
    """On the cube from −1 to 1."""

    points: np.ndarray  # Gauss's, and then the probes
    weights: np.ndarray  # of Gauss's points
    to_probes: np.ndarray  # takes the samples at Gauss's points to their interpolant at the probes


def exterior_rule(
    rho: Callable[[np.ndarray], np.ndarray], boundary: Rim, term: Tabulated, needed: float
) -> ExteriorRule:
    """`rho` gives one column for the data g, and one for 1.

    An error that both columns share, times the nearest value of g, is corrected later, and so does not count. To
    meet the error `needed`, relative to the solution, it takes more points than usual, and then warns.
    """
    dim = boundary.points.shape[1]
    rule = _rule_of(dim)
    sampler = _Sampler(rho, boundary, term, rule)
    cubes = sampler.near_the_boundary()
    if len(cubes.radii) == 0:
        return ExteriorRule(np.empty((0, dim)), np.empty((0, 2)), cubes.centres, cubes.radii)
    samples, errors = sampler.measure(cubes)
    room = budget.MOST_EXTERIOR_POINTS[dim] // (2**dim * len(rule.points))
    reserve = budget.EXTERIOR_RESERVE * room
    scale = sampler.size(cubes, samples)
    for _ in range(_MOST_ROUNDS):
        allowance = min(budget.EXTERIOR_TOL[dim], needed) * scale
        if room == 0 and np.linalg.norm(errors) > needed * scale:
            room = min(reserve, len(errors) // 2**dim)
            reserve -= room
        open_errors = errors * (cubes.radii > _SMALLEST_CUBE * np.abs(cubes.centres).max(axis=1))
        if room == 0 or open_errors.sum() <= allowance:
            break
        # The worst cubes go first, so that the room is spent where it gains most.
        worst = open_errors.argsort()[::-1]
        count = np.searchsorted(np.cumsum(open_errors[worst]), budget.EXTERIOR_MARKED_SHARE * open_errors.sum()) + 1
        cut, kept = np.split(worst, [min(int(count), room)])
        room -= len(cut)
        children = cubes.take(cut).halved()
        new_samples, new_errors = sampler.measure(children)
        cubes = _joined(cubes.take(kept), children)
        samples = np.vstack([samples[kept], new_samples])
        errors = np.append(errors[kept], new_errors)
        scale = sampler.size(cubes, samples)

    points = cubes.points(rule.points[: len(rule.weights)])
    weights = cubes.radii[:, None] ** dim * rule.weights
    decay = _decay(cubes, samples, sampler.sight.far_order) if cubes.shells.max() == _SHELLS else 0.0
    # The errors of many cubes mostly cancel.
    error = float(np.linalg.norm(errors))
    if sampler.survey.last_shell is not None:
        other = sampler.survey.calmed(points, weights, samples[..., 0], _OTHER_STEEPNESS)
        samples[..., 0] = sampler.survey.calmed(points, weights, samples[..., 0], _STEEPNESS)
        error += abs(sampler.far_influence(points, weights * (samples[..., 0] - other)))
    if error > needed * scale:
        checks.warn_of_accuracy(f"exterior is too rough for its quadrature, which may err by {error / scale:.0e}")

    charges = samples * weights[..., None]
    charges[cubes.shells == _SHELLS] /= 1 - decay
    if not sampler.sight.is_a_power:
        counts = samples.any(axis=2)
        return ExteriorRule(points[counts], charges[counts], cubes.centres, cubes.radii)
    is_remote = cubes.shells > sampler.last_resolved_shell(cubes, samples, _LUMPING_SHARE * allowance)
    counts = samples.any(axis=2) & ~is_remote[:, None]
    # The remote shells have a potential that is as good as constant in the domain, and so has one point in the last.
    remotest = points[cubes.shells.argmax(), 0]
    offsets = points[is_remote] - boundary.points[0]
    ratios = np.linalg.norm(remotest - boundary.points[0]) / np.linalg.norm(offsets, axis=2)
    lumped = np.tensordot(ratios ** (dim + 2 * term.order), charges[is_remote], 2)
    return ExteriorRule(
        np.vstack([points[counts], remotest]), np.vstack([charges[counts], lumped]), cubes.centres, cubes.radii
    )


class _Sampler:
    def __init__(self, rho: Callable[[np.ndarray], np.ndarray], boundary: Rim, term: Tabulated, rule: _Rule) -> None:
        self._rho = rho
        self._boundary = boundary
        self._rule = rule
        self._tree = KDTree(boundary.points)
        self._width = float(np.ptp(boundary.points, axis=0).max())
        self._middle = (boundary.points.min(axis=0) + boundary.points.max(axis=0)) / 2
        self._unit = 1.0  # of the influences
        radii = self._width * 2.0 ** np.arange(-_SHELLS, _SHELLS + 1)
        self.sight = Sight(term.s) if isinstance(term, Power) else RadialSight(term, boundary, radii)
        self.survey = Survey(self._within_sight, self._middle, self._width)
        if math.isfinite(self.sight.horizon):
            # Up to a horizon, waves must be resolved, since their cut does not cancel.
            self.survey.last_shell = None

    def near_the_boundary(self) -> _Cubes:
        """The shells, halved until no cube is wider than its distance from the boundary, or than the gap there."""
        middle = self._middle
        dim = len(middle)
        offsets = np.array([place for place in product((-3, -1, 1, 3), repeat=dim) if 3 in np.abs(place)])
        shells = np.arange(1, _SHELLS + 1).repeat(len(offsets))
        radii = self._width * 2.0 ** (shells - 2)
        core = _Cubes(middle[None], np.array([self._width]), np.zeros(1, int))
        cubes = _joined(core, _Cubes(middle + radii[:, None] * np.tile(offsets, (_SHELLS, 1)), radii, shells))
        finished = []
        while len(cubes.radii):
            distances, nearest = self._tree.query(cubes.centres, p=np.inf)
            gaps = budget.CUBE_PER_GAP[dim] * self._boundary.gaps[nearest]
            usual = np.maximum(distances - cubes.radii, gaps)
            # Each cube of the outer shells starts with the size that a power allows.
            usual = np.where(cubes.shells <= 1, usual, np.maximum(usual, 2 * cubes.radii))
            is_wide = 2 * cubes.radii > self.sight.widest(usual)
            is_seen = self.sight.meets(cubes.centres, math.sqrt(dim) * cubes.radii)
            is_seen &= self.sight.passes(self._boundary.gaps[nearest]) | (2 * cubes.radii > gaps)
            finished.append(cubes.take(is_seen & ~is_wide))
            cubes = cubes.take(is_seen & is_wide).halved()
        cubes = _joined(*finished)
        if not self.sight.is_a_power:
            # The influences of all cubes are those of a mean.
            self._unit = float(self._influence(cubes).sum()) or 1.0
        return cubes

    def _within_sight(self, points: np.ndarray) -> np.ndarray:
        """ρ, which is not asked for where the kernel does not reach."""
        result = np.zeros((len(points), 2))
        is_seen = self.sight.meets(points, np.zeros(len(points)))
        if is_seen.any():
            result[is_seen] = self._rho(points[is_seen])
        return result

    def measure(self, cubes: _Cubes) -> tuple[np.ndarray, np.ndarray]:
        """The samples at Gauss's points, by cube, point and column, and each cube's error in the solution."""
        rule = self._rule
        points = cubes.points(rule.points)
        samples = self._rho(points.reshape(-1, points.shape[2])).reshape(*points.shape[:2], 2)
        _, nearest = self._tree.query(cubes.centres)
        uncorrected = samples[..., 0] - self._boundary.data[nearest, None] * samples[..., 1]
        at_gauss, at_probes = np.split(uncorrected, [len(rule.weights)], axis=1)
        misfits = np.abs(at_probes - at_gauss @ rule.to_probes).max(axis=1)
        # Gauss's rule has twice the order of its interpolant, so for a smooth ρ it errs by the square of the misfit.
        ranges = np.maximum(np.ptp(uncorrected, axis=1), misfits)
        errors = ERROR_PER_MISFIT * misfits * np.divide(misfits, ranges, out=np.zeros(len(ranges)), where=ranges > 0)
        errors += self.survey.unseen(cubes.centres, cubes.radii, cubes.shells)
        if self.survey.last_shell is not None:
            errors[cubes.shells > self.survey.last_shell] = 0
        return samples[:, : len(rule.weights)], errors * self._influence(cubes)

    def size(self, cubes: _Cubes, samples: np.ndarray) -> float:
        """About the size of the solution."""
        mean = np.abs(samples[..., 0]).mean(axis=1) @ self._influence(cubes)
        return max(float(mean), float(np.abs(self._boundary.data).max()))

    def last_resolved_shell(self, cubes: _Cubes, samples: np.ndarray, allowance: float) -> int:
        """The potential of all shells beyond this one varies over the domain by less than the allowance."""
        sizes = np.abs(samples).mean(axis=1) @ [1, np.abs(self._boundary.data).max()]
        variations = np.bincount(cubes.shells, sizes * self._influence(cubes) / 2.0 ** (cubes.shells - 1))
        return max(int(np.count_nonzero(np.cumsum(variations[::-1]) > allowance)), _NEAREST_REMOTE_SHELL)

    def far_influence(self, points: np.ndarray, charges: np.ndarray) -> float:
        """About what some charges far from the domain add to the solution."""
        dim = points.shape[-1]
        distances = np.maximum(np.linalg.norm(points - self._middle, axis=-1) / self._width, 1)
        return float((charges / self._width**dim * distances ** (-dim - 2 * min(self.sight.far_order, 1))).sum())

    def _influence(self, cubes: _Cubes) -> np.ndarray:
        """About the mass of each cube under the Poisson kernel of a ball."""
        dim = cubes.centres.shape[1]
        distances, nearest = self._tree.query(cubes.centres)
        gaps = self._boundary.gaps[nearest]
        damping = self.sight.damping(np.maximum(distances - 2 * cubes.radii, gaps)) / self._unit
        distances = np.maximum(distances, gaps) / self._width
        volumes = (2 * cubes.radii / self._width / (1 + distances)) ** dim
        return damping * volumes * (distances * (1 + distances)) ** -self.sight.s


def _decay(cubes: _Cubes, samples: np.ndarray, s: float) -> np.ndarray:
    """For each column, the ratio of what one shell adds to what the one before it adds."""
    last, earlier = (
        np.abs(samples[cubes.shells == k]).max(axis=(0, 1)) for k in (_SHELLS, _SHELLS - _SHELLS_FOR_GROWTH)
    )
    growth = np.divide(last, earlier, out=np.ones(len(last)), where=earlier > 0) ** (1 / _SHELLS_FOR_GROWTH)
    if growth[0] > 1 and growth[0] * 4**-s > _SLOWEST_DECAY:
        raise ValueError(
            f"exterior grows like |x|^{np.log2(growth[0]):.3g}, but the operator is defined only for a power below "
            f"2s = {2 * s:g}"
        )
    return growth * 4**-s


def _joined(*parts: _Cubes) -> _Cubes:
    return _Cubes(*map(np.concatenate, zip(*parts, strict=True)))


def _corners(dim: int) -> np.ndarray:
    return np.array(list(product((-1.0, 1.0), repeat=dim)))


@cache
def _rule_of(dim: int) -> _Rule:
    count = budget.CUBE_POINTS_PER_AXIS[dim]
    nodes, weights = leggauss(count)
    # A wave that is far too fast for the rule may fit at the corners by chance, but hardly at these places too.
    scattered = 2 * (np.arange(1, _SCATTERED_PROBES + 1)[:, None] * OFFSETS[:dim] % 1) - 1
    probes = np.vstack([(1 - PROBE_INSET) * _corners(dim), scattered])
    places = np.array(list(product(range(count), repeat=dim)))
    lagrange = legvander(probes, count - 1) @ np.linalg.inv(legvander(nodes, count - 1))
    to_probes = lagrange[:, np.arange(dim), places].prod(axis=2).T
    return _Rule(np.vstack([nodes[places], probes]), weights[places].prod(axis=1), to_probes)
