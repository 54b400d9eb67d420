"""The search for spots and waves in exterior data, at a fineness that does not depend on the mesh.

Shell k of `cubes.py` ends at the distance 2ᵏ w from the middle of the domain, in each coordinate, where w is the
domain's width. Each gets a lattice with the same number of points across. As in `space/search.py`, the fourth
differences on it are small where the data are smooth on the scale of its spacing.

A shell is *noisy* if many of its samples change by about the size of the data when they are moved within one spacing:
the data oscillate as fast as a quadrature can just follow. The moves are random, since a lattice may alias a wave. If
all further shells are noisy too, and have the same mean, then that mean stands for the data there.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...mesh.cells import boxes
from ...space.search import OFFSETS, fourth_differences

# By dimension: the points across a lattice, and the number of shells that get one.
_ACROSS = {1: 2**13, 2: 2**8, 3: 2**5}
_SHELLS = {1: 24, 2: 9, 3: 7}
_CLOSER_LOOK = {1: 8, 2: 3, 3: 2}  # times as many points across, if all samples vanish
_SIGHTED = 3  # spacings; the points of a cube that is no wider see all that the lattice does
_ROUGH_SHARE = 0.05  # of the variation around a point; the data are smooth where a difference is smaller
_WAVY_SHARE = 0.25  # of a shell's points; if more are rough, that is due to a wave
_MOVED = 1024  # samples of each shell
_NOISY_SHARE = 0.25  # of those, which then change by half of the standard deviation
_NEAREST_LAST_SHELL = 3  # The mean is taken from an eighth of its radius on, which lies outside the domain.
_DEVIATIONS = 6  # What differs by so many times the usual amount is no chance.


class _Shell(NamedTuple):
    """What the lattice of one shell shows."""

    rough: np.ndarray  # its points near something narrow
    heights: np.ndarray  # their differences
    spacing: float
    is_noisy: bool = False
    mean: float = 0.0
    uncertainty: float = 0.0  # of the mean
    vanishes: bool = True


class Survey:
    """`rho` gives one column for the data, and one that is 1 where they count in full."""

    def __init__(self, rho: Callable[[np.ndarray], np.ndarray], middle: np.ndarray, width: float) -> None:
        dim = len(middle)
        self._middle = middle
        self._width = width
        for across in _ACROSS[dim], _CLOSER_LOOK[dim] * _ACROSS[dim]:
            self._shells = [_look(rho, middle, width * 2.0**k, across, is_solid=k == 0) for k in range(_SHELLS[dim])]
            if not all(shell.vanishes for shell in self._shells):
                break
        self.last_shell = self._last_resolved()  # None unless a mean stands for the further ones

    def unseen(self, centres: np.ndarray, radii: np.ndarray, shells: np.ndarray) -> np.ndarray:
        """For each of some cubes, a bound of what its own points may miss of the mean of the data."""
        result = np.zeros(len(radii))
        for k, shell in enumerate(self._shells):
            wide = np.flatnonzero((shells == k) & (2 * radii > _SIGHTED * shell.spacing))
            # The differences are largest beside the spot, which may lie in the next cube.
            reach = radii[wide] + shell.spacing
            cubes = boxes.Boxes(centres[wide].T - reach, centres[wide].T + reach)
            for some, points in boxes.meeting(cubes, boxes.Boxes(shell.rough.T, shell.rough.T)):
                shares = (shell.spacing / (2 * radii[wide[some]])) ** centres.shape[1]
                np.add.at(result, wide[some], shares * shell.heights[points])
        return result

    def calmed(self, points: np.ndarray, weights: np.ndarray, samples: np.ndarray, steepness: float) -> np.ndarray:
        """The data at the points of a quadrature, which pass over into their mean within the last resolved shell.

        Both that passage and the weight of the mean are smooth, so that an oscillation leaves nothing in either.
        """
        assert self.last_shell is not None
        distances = np.linalg.norm(points - self._middle, axis=-1) / (self._width * 2.0**self.last_shell)
        # Of the shell's radius, `kept` falls from ½ to 1, and `bump` first rises from ⅛ to ½.
        kept = _smooth_fall(2 * distances - 1, steepness)
        bump = weights * kept * (1 - _smooth_fall((8 * distances - 1) / 3, steepness))
        mean = (bump * samples).sum() / bump.sum()
        return kept * samples + (1 - kept) * mean

    def _last_resolved(self) -> int | None:
        is_noisy = np.array([shell.is_noisy for shell in self._shells])
        last = max(int(is_noisy.argmax()), _NEAREST_LAST_SHELL)
        if not is_noisy[last:].all():
            return None
        near, *further = self._shells[last:]
        if any(abs(far.mean - near.mean) > _DEVIATIONS * (far.uncertainty + near.uncertainty) for far in further):
            return None
        return last


def _look(
    rho: Callable[[np.ndarray], np.ndarray], middle: np.ndarray, radius: float, across: int, *, is_solid: bool
) -> _Shell:
    dim = len(middle)
    spacing = 2 * radius / across
    # The lattice reaches a little beyond the shell on both sides, so that it has differences all over it.
    offsets = (np.moveaxis(np.indices([across + 4] * dim), 0, -1) + OFFSETS[:dim] - 2) * spacing - radius
    is_own = np.abs(offsets).max(axis=-1) > (-1 if is_solid else radius / 2 - 3 * spacing)
    samples = rho(middle + offsets[is_own])
    values = np.full(is_own.shape, np.nan)
    values[is_own] = np.where(samples[:, 1] == 1, samples[:, 0], np.nan)
    known = values[~np.isnan(values)]
    if len(known) == 0:
        return _Shell(np.empty((0, dim)), np.empty(0), spacing)
    unit = np.abs(known).max() or 1.0
    heights = fourth_differences(values)
    # A smooth function changes far more from one point to the next than its fourth difference does.
    steps = np.fmax.reduce([np.abs(values - np.roll(values, 1, axis)) for axis in range(dim)])
    is_rough = heights > np.maximum(_ROUGH_SHARE * np.nan_to_num(steps), np.sqrt(np.finfo(float).eps) * unit)
    is_known = ~np.isnan(values)
    if is_rough[is_known].mean() > _WAVY_SHARE:
        # The quadrature sees a wave by itself, so only what stands out from that counts.
        is_rough &= heights > _DEVIATIONS * np.median(heights[is_rough])

    before, after = _moved(rho, middle + offsets[is_known], known, spacing)
    deviation = unit * float((after / unit).std())
    return _Shell(
        rough=middle + offsets[is_rough],
        heights=heights[is_rough],
        spacing=spacing,
        is_noisy=bool((np.abs(after - before) > deviation / 2).mean() > _NOISY_SHARE),
        mean=after.mean(),
        uncertainty=deviation / _MOVED**0.5,
        vanishes=not known.any(),
    )


def _moved(
    rho: Callable[[np.ndarray], np.ndarray], points: np.ndarray, values: np.ndarray, spacing: float
) -> tuple[np.ndarray, np.ndarray]:
    """Some of the values, and those at a random place nearby. A point stays if the data do not count in full there."""
    rng = np.random.default_rng(0)
    some = rng.integers(len(points), size=_MOVED)
    samples = rho(points[some] + rng.uniform(-spacing, spacing, (_MOVED, points.shape[1])))
    return values[some], np.where(samples[:, 1] == 1, samples[:, 0], values[some])


def _smooth_fall(t: np.ndarray, steepness: float) -> np.ndarray:
    """Falls from 1 at t = 0 to 0 at t = 1, with all derivatives zero at both ends."""
    t = np.clip(t, np.finfo(float).eps, 1 - np.finfo(float).eps)
    return (1 + np.tanh(steepness * (1 - 2 * t) / np.sqrt(t * (1 - t)))) / 2
