"""Any radial kernel γ = profile(r) r^(−power) within a horizon, in one dimension d.

All that the rest needs of it is measured from samples of the profile: how smooth it is, its moments, and its symbol

    σ(ξ) = |Sᵈ⁻¹| ∫ (1 − Ω(ξ r)) γ(r) rᵈ⁻¹ dr,    Ω(t) = the mean of cos(t e₁) over the unit vectors e.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial.legendre import leggauss
from numpy.typing import ArrayLike
from scipy.special import erfc, hyp0f1

from .octaves import NOISE, Octaves, beyond_the_first
from .term import Term

Profile = Callable[[np.ndarray], ArrayLike]

_OCTAVES = 128  # of r², on each side of 1 or below a shorter horizon, in which the kernel is known
USUAL_SHARPNESS = 0.8  # that of a power
_SHARPNESSES = USUAL_SHARPNESS * 2.0 ** (-np.arange(11) / 2)  # that are tried
_MOST_ROUGHNESS = 64  # over the kernel's size; a profile that has more needs a lower sharpness
_LEVEL = 1e-3  # The profile changes by a smaller share over the first octave, unless it has a power of its own.
_USUAL_BITS = 5  # of a table, with which a power has all its digits
_WINDOW_WIDTH = 12.0  # in radians; a wave under a Gaussian so wide has the integral exp(−36)
_WINDOW_CENTRE = 6.0  # in widths
_SMALL_ANGLE = 0.5  # Below it, 1 − Ω is summed as a series,
_SERIES_TERMS = 8  # of so many terms.


class Radial(Term):
    """Its matrix and its values come from the assembler. `name` is what the caller wrote."""

    def __init__(self, profile: Profile, power: float, horizon: float, dim: int, name: str) -> None:
        self.dim = dim
        self.power = power
        self.sphere = 2 * math.pi ** (dim / 2) / math.gamma(dim / 2)  # |Sᵈ⁻¹|
        self._profile = profile
        self._horizon = horizon
        self._name = name
        self.length = horizon if math.isfinite(horizon) else 1.0
        if power >= dim + 2:
            raise ValueError(f"{name} is too singular in {dim}D: its power must be below {dim + 2}, not {power:g}")
        self.sharpness = self._measured_sharpness()
        self.bits = _USUAL_BITS + math.ceil(math.log2(USUAL_SHARPNESS / self.sharpness))
        self._grid = self._whole_range(self.bits)
        radii = self._grid.radii
        self._masses = self.density(radii) * radii ** (dim - 1) * self._grid.weights()
        if not self._masses.any():
            raise ValueError(f"the profile of {name} is zero everywhere")
        nearest, next_nearest = self.profile(radii[:2, 0, 0])
        if nearest > (1 + _LEVEL) * next_nearest:
            raise ValueError(f"the profile of {name} is singular at r = 0; move its factor r^−p into the power")
        if power > dim and not nearest > (1 - _LEVEL) * next_nearest:
            raise ValueError(f"the profile of {name} vanishes at r = 0; move its factor r into the power")
        if math.isinf(self.tail(radii[0, 0, 0])):
            raise ValueError(
                f"the tail of {name} is not integrable in {dim}D: γ must fall faster than r^−{dim}, or have a horizon"
            )

    @property
    def order(self) -> float:
        return max(self.power - self.dim, 0) / 2

    @property
    def least_order(self) -> float:
        logarithms, symbols = self._smooth_symbols
        return float(np.clip((np.diff(symbols) / np.diff(logarithms)).min() / 2, 0, self.order))

    @property
    def reach(self) -> float:
        return self._horizon

    @cached_property
    def summit(self) -> float:
        """The greatest distance at which γ still rises, and is not lost beside its mass within that distance."""
        radii = self._grid.radii[..., 0].ravel()
        densities = self.density(radii)
        masses = self._masses.sum(axis=2).ravel()
        rises = (densities[1:] > (1 + _LEVEL) * densities[:-1]) & (masses[1:] > NOISE * masses.cumsum()[1:])
        return float(radii[1:][rises].max(initial=0))

    def profile(self, radii: np.ndarray) -> np.ndarray:
        """Its values within the horizon, which are checked."""
        distances = radii.ravel()
        with np.errstate(all="ignore"):
            try:
                values = np.asarray(self._profile(distances.copy()))
            except (TypeError, ValueError) as error:
                raise TypeError(f"the profile of {self._name} must take an array of distances: {error}") from error
        if values.dtype.kind not in "biuf" or values.shape not in ((), distances.shape):
            raise ValueError(f"the profile of {self._name} must give one real number for each of an array of distances")
        values = np.broadcast_to(values, distances.shape).astype(float)
        # A profile that falls to zero may round to a little less.
        is_negative = values < -NOISE * np.abs(values).max(initial=0, where=np.isfinite(values))
        for fault, is_faulty in ("negative", is_negative), ("not finite", ~np.isfinite(values)):
            if is_faulty.any():
                raise ValueError(f"the profile of {self._name} is {fault} at r = {distances[is_faulty].min():.6g}")
        return np.maximum(values, 0).reshape(radii.shape)

    def density(self, radii: np.ndarray) -> np.ndarray:
        """γ."""
        values = np.zeros(radii.shape)
        within = radii <= self._horizon
        values[within] = self.profile(radii[within]) * radii[within] ** -self.power
        return values

    def tail(self, radii: ArrayLike) -> Any:
        """∫ γ rᵈ⁻¹ dr, from the start of the octave that has each radius."""
        masses = self._masses.sum(axis=(1, 2))
        return np.cumsum(np.append(masses, self._beyond(masses))[::-1])[::-1][self._grid.octave_of(radii)]

    def second_moment(self, dim: int) -> float:
        return self._integral(self._masses * self._grid.radii**2)

    def smooth_symbol(self, frequencies: np.ndarray, dim: int) -> np.ndarray:
        """The symbol with exp(−t² / 2d) in the place of Ω(t), which has the same limits at both ends."""
        with np.errstate(divide="ignore"):
            return np.exp(np.interp(np.log(frequencies), *self._smooth_symbols))

    def symbol(self, frequencies: np.ndarray, dim: int) -> np.ndarray:
        return np.vectorize(self._symbol_at, otypes=[float])(frequencies)

    def __repr__(self) -> str:
        return self._name

    def _whole_range(self, bits: int) -> Octaves:
        if math.isinf(self._horizon):
            return Octaves(self.length, -_OCTAVES, _OCTAVES, bits)
        return Octaves(self.length, -_OCTAVES - max(2 * math.ceil(math.log2(self._horizon)), 0), 0, bits)

    def _measured_sharpness(self) -> float:
        """About the angle θ of the sector around the real r in which γ is analytic, and not much larger."""
        grid = self._whole_range(0)
        for sharpness in _SHARPNESSES:
            roughness, sizes = grid.roughness(self.density, sharpness, is_cut=False)
            if (roughness <= _MOST_ROUGHNESS * sizes).all():
                return float(sharpness)
        place = grid.starts[(roughness / sizes).argmax()]
        raise ValueError(
            f"the profile of {self._name} is not smooth between r = {place:.3g} and {1.5 * place:.3g}; a kernel may "
            "end at its horizon=, and one with steps is a sum of kernels with several horizons"
        )

    def _beyond(self, by_octave: np.ndarray) -> float:
        """What the octaves after the last add to a sum."""
        return 0.0 if math.isfinite(self._horizon) else beyond_the_first(by_octave[-1], by_octave[-2])

    def _integral(self, terms: np.ndarray) -> float:
        """That over all space, from the terms of the rule along the radius."""
        sums = terms.sum(axis=(1, 2))
        return self.sphere * float(beyond_the_first(sums[0], sums[1]) + sums.sum() + self._beyond(sums))

    @cached_property
    def _smooth_symbols(self) -> tuple[np.ndarray, np.ndarray]:
        """The logarithms of some frequencies, and of the values there. Each octave acts from its mean square radius."""
        masses = self._masses.sum(axis=(1, 2))
        moments = (self._masses * self._grid.radii**2).sum(axis=(1, 2))
        squares = np.divide(moments, masses, out=np.zeros(len(masses)), where=masses > 0)
        rates = 2.0 ** np.arange(-_OCTAVES, -self._grid.low) / self.length**2
        values = -np.expm1(-np.outer(rates, squares)) @ masses
        values += rates * beyond_the_first(moments[0], moments[1]) + self._beyond(masses)
        return np.log(2 * self.dim * rates) / 2, np.log(self.sphere * values)

    def _symbol_at(self, frequency: float) -> float:
        """Many waves under a smooth window have no integral. So Ω is kept only around r = 0 and at the horizon."""
        if frequency == 0:
            return 0.0
        centre = _WINDOW_CENTRE * _WINDOW_WIDTH / self.sharpness

        def window(angles: np.ndarray) -> np.ndarray:
            return erfc(_WINDOW_CENTRE * (angles / centre - 1)) / 2

        angles = frequency * self._grid.radii
        if frequency * self._horizon < 4 * centre:
            return self._integral(self._masses * _departure(angles, self.dim))
        near = window(angles)
        total = self._integral(self._masses * (1 - near + near * _departure(np.minimum(angles, 2 * centre), self.dim)))
        if math.isinf(self._horizon):
            return total
        nodes, weights = leggauss(math.ceil(2 * centre))
        radii = self._horizon - centre * (nodes + 1) / frequency
        waves = window(centre * (nodes + 1)) * (1 - _departure(frequency * radii, self.dim))
        return total - self.sphere * centre / frequency * weights @ (
            waves * self.density(radii) * radii ** (self.dim - 1)
        )


def _departure(angles: np.ndarray, dim: int) -> np.ndarray:
    """1 − Ω."""
    small = -(np.minimum(angles, _SMALL_ANGLE) ** 2) / 4
    series = np.zeros(angles.shape)
    for k in range(_SERIES_TERMS, 0, -1):
        series = small / (k * (k - 1 + dim / 2)) * (1 + series)
    return np.where(angles < _SMALL_ANGLE, -series, 1 - hyp0f1(dim / 2, -(angles**2) / 4))
