"""The search for spots and waves in exterior data, at a fineness that does not depend on the mesh.

Shell k of `cubes.py` ends at the distance 2ᵏ w from the middle of the domain, in each coordinate, where w is the
domain's width. Each gets a lattice with the same number of points across. As in `space/search.py`, the fourth
differences on it are small where the data are smooth on the scale of its spacing.

A shell in which most differences are as large as the data is *noisy*: they oscillate too fast for any quadrature. If
most further shells are noisy too, and all have the same mean, then that mean stands for the data there.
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
_NOISY_SHARE = 0.25  # of a shell's points, which then have a difference as large as the standard deviation
_DEVIATIONS = 6  # of the standard error, by which two means may differ
_STEEPNESS = 2.0  # of the smooth step


class _Shell(NamedTuple):
    """What the lattice of one shell shows."""

    rough: np.ndarray  # its points near something narrow
    heights: np.ndarray  # their differences
    spacing: float
    is_noisy: bool
    mean: float
    uncertainty: float  # of the mean


class Survey:
    """`rho` gives one column for the data, and one that is 1 where they count in full."""

    def __init__(self, rho: Callable[[np.ndarray], np.ndarray], middle: np.ndarray, width: float) -> None:
        dim = len(middle)
        self._middle = middle
        self._width = width
        for across in _ACROSS[dim], _CLOSER_LOOK[dim] * _ACROSS[dim]:
            self._shells = [_look(rho, middle, width * 2.0**k, across, is_solid=k == 0) for k in range(_SHELLS[dim])]
            if any(shell.uncertainty or shell.mean for shell in self._shells):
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

    def windows(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Smooth weights: of all that lies within the last resolved shell, and of the outer half of that."""
        assert self.last_shell is not None
        octaves = np.log2(np.linalg.norm(points - self._middle, axis=-1) / self._width) - self.last_shell
        whole = _smooth_fall(octaves + 1)
        return whole, whole - _smooth_fall(octaves + 2)

    def _last_resolved(self) -> int | None:
        is_noisy = np.array([shell.is_noisy for shell in self._shells])
        first = int(is_noisy.argmax())
        # The windows of the last two shells must lie clear of the domain. A lattice may alias a wave, and seem quiet.
        if first < 4 or is_noisy[first:].mean() <= 1 / 2:
            return None
        near, *further = self._shells[first - 1 :]
        if any(abs(far.mean - near.mean) > _DEVIATIONS * (far.uncertainty + near.uncertainty) for far in further):
            return None
        return first - 1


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
        return _Shell(np.empty((0, dim)), np.empty(0), spacing, is_noisy=False, mean=0.0, uncertainty=0.0)
    unit = np.abs(known).max() or 1.0
    heights = fourth_differences(values)
    # A smooth function changes far more from one point to the next than its fourth difference does.
    steps = np.fmax.reduce([np.abs(values - np.roll(values, 1, axis)) for axis in range(dim)])
    is_rough = heights > np.maximum(_ROUGH_SHARE * np.nan_to_num(steps), np.sqrt(np.finfo(float).eps) * unit)
    deviation = unit * float((known / unit).std())
    is_noisy = int(np.count_nonzero(is_rough & (heights > deviation))) > _NOISY_SHARE * len(known)
    # On a lattice, a wave that runs along one axis has only so many independent samples.
    return _Shell(
        middle + offsets[is_rough], heights[is_rough], spacing, is_noisy, known.mean(), deviation / across**0.5
    )


def _smooth_fall(t: np.ndarray) -> np.ndarray:
    """Falls from 1 at t = 0 to 0 at t = 1, with all derivatives zero at both ends."""
    t = np.clip(t, np.finfo(float).eps, 1 - np.finfo(float).eps)
    return (1 + np.tanh(_STEEPNESS * (1 / 2 - t) / np.sqrt(t * (1 - t)) * 2)) / 2
