"""The splitting of `splitting.py` for any radial kernel that is a sum of Gaussians at a distance.

Let Gₜ be the heat kernel, whose Fourier transform is exp(−t |ξ|²). If γ = Σ mₖ G_τₖ, then the kernel between facets is

    ∫₀^∞ ω(t) Gₜ dt,    ω(t) = Σ mₖ min(t, τₖ).

The mₖ are fitted beyond the range, and give the bands from t₀ = ¼ on. What they leave of γ lies within a few ranges,
and adds its second moment over 2d to ω. The short-range kernel k is then integrated inward from

    −Δ²k = γ − Σ mₖ G_τₖ + ω′(t₀) G_t₀ − ω(t₀) ∂ₜG_t₀,    over τₖ > t₀.
"""

import math

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.special import gammaincc

from ...kernels.octaves import Octaves
from ...kernels.profiles import Radial
from .splitting import FIRST_TIME, long_range_share

_TIME_RATIO = 1.2  # of one τ to the one before
_SPARE_TIMES = 128  # The τ reach so many times beyond the squares of the distances that are fitted.
_NEAREST = 1.0  # the least of those distances, in ranges
_FIT_SHARE = 0.05  # of the tolerance
_MOST_EXCESS = 2.0  # of the bands' share of a wave's energy, over that of a power, for which the grids are made
_OCTAVES = (-80, 8)  # of r², in which k is tabulated
_BAND_POINTS = 4  # between two τ
_FREQUENCIES = np.geomspace(0.1, 8, 30)  # at which that share is checked


class Mixture:
    """Lengths are in units of the range, and the symbol is 1 at ξ = 1. `is_fit` tells whether it meets `tol`."""

    def __init__(self, term: Radial, length: float, diameter: float, tol: float) -> None:
        self.s = term.least_order
        self._term = term
        self._length = length
        self._unit = float(term.smooth_symbol(np.array(1 / length), term.dim))
        # The fit ends where the kernel's tail is known, at the start of an octave.
        farthest = 2.0 ** math.ceil(math.log2(max(diameter, 32 * length))) / length
        times, masses, misfit = self._fit(farthest)
        self._times = times[times > FIRST_TIME]
        self._masses = masses[times > FIRST_TIME]
        # The mass that lies farther off acts as that of an infinite τ does.
        tail = term.sphere * term.tail(1.01 * farthest * length) / self._unit
        self._remote = tail - self._masses @ gammaincc(term.dim / 2, farthest**2 / (4 * self._times))

        self._grid = Octaves(1.0, *_OCTAVES, term.bits)
        radii = self._grid.radii
        self._rest = self._density(radii) - self._heat(radii[..., None], self._times) @ self._masses
        moment = self._grid.ray_means(self._rest, term.dim + 1)[-1, -1, -1] * radii[-1, -1, -1] ** (term.dim + 2)
        self._local = term.sphere * moment / (2 * term.dim)
        self.factor = FIRST_TIME * float(self._weight(np.array(FIRST_TIME))) / math.pi ** (term.dim / 2)
        self.is_fit = misfit <= _FIT_SHARE * tol and self.factor > 0 and self._is_like_a_power()

    def band(self, start: float, stop: float) -> tuple[np.ndarray, np.ndarray]:
        """ω has a kink at each τ."""
        edges = np.concatenate([[start], self._times[(start < self._times) & (self._times < stop)], [stop]])
        edges = np.union1d(edges, np.geomspace(start, stop, math.ceil(math.log(stop / start, _TIME_RATIO**2)) + 1))
        nodes, weights = leggauss(_BAND_POINTS)
        halves = np.diff(edges)[:, None] / 2
        times = (edges[:-1, None] + halves * (nodes + 1)).ravel()
        return times, (halves * weights).ravel() * self._weight(times)

    def reduced_kernels(self, x: np.ndarray) -> list[np.ndarray]:
        grid = self._grid
        dim = self._term.dim
        slope = self._masses.sum() + self._remote
        value = self._weight(np.array(FIRST_TIME))
        warming = grid.radii**2 / (4 * FIRST_TIME**2) - dim / (2 * FIRST_TIME)
        k = -(self._rest + (slope - value * warming) * self._heat(grid.radii, FIRST_TIME)) / self.factor
        for _ in range(2):
            k = grid.radii**2 * grid.ray_means(grid.ray_means(k, dim - 1, anchor=len(k)), 1, anchor=len(k))
        kernels = [k]
        for n in range(2 * dim - 2, dim - 2, -1):
            kernels.insert(0, n * grid.ray_means(kernels[0], n - 1, anchor=0))
        radii = np.sqrt(np.minimum(x, grid.radii.max() ** 2))
        return [np.zeros_like(x)] * (dim - 2) + [grid.function(kernel)(radii) for kernel in kernels]

    def _density(self, radii: np.ndarray) -> np.ndarray:
        return self._term.density(self._length * radii) * self._length**self._term.dim / self._unit

    def _symbol(self, frequencies: np.ndarray) -> np.ndarray:
        return self._term.smooth_symbol(frequencies / self._length, self._term.dim) / self._unit

    def _heat(self, radii: np.ndarray, times: np.ndarray | float) -> np.ndarray:
        return np.exp(-(radii**2) / (4 * times)) / (4 * np.pi * times) ** (self._term.dim / 2)

    def _weight(self, times: np.ndarray) -> np.ndarray:
        """ω."""
        return self._local + self._remote * times + np.minimum(times[..., None], self._times) @ self._masses

    def _fit(self, farthest: float) -> tuple[np.ndarray, np.ndarray, float]:
        """τ and m, and a bound of the relative error that their misfit leaves in the symbol."""
        steps = math.log(_TIME_RATIO)
        first, last = (
            math.log(time / FIRST_TIME) / steps for time in (_NEAREST**2 / _SPARE_TIMES, farthest**2 * _SPARE_TIMES)
        )
        times = FIRST_TIME * _TIME_RATIO ** (np.arange(math.floor(first), last) + 1 / 2)
        radii = np.geomspace(_NEAREST, farthest, math.ceil(4 * len(times) / self._term.sharpness))
        gains = self._term.sphere * radii**self._term.dim / self._symbol(1 / radii)
        columns = gains[:, None] * self._heat(radii[:, None], times)
        scales = np.maximum(columns.max(axis=0), self._symbol(times**-0.5) ** -1)
        wanted = gains * self._density(radii)
        solution, *_ = np.linalg.lstsq(columns / scales, wanted, rcond=1e-12)
        misfit = np.abs(columns / scales @ solution - wanted).mean() * math.log(farthest / _NEAREST)
        return times, solution / scales, float(misfit)

    def _is_like_a_power(self) -> bool:
        """Whether the bands hold no more of any wave than the estimates of their errors suppose."""
        times, weights = self.band(FIRST_TIME, 40 / _FREQUENCIES[0] ** 2)
        shares = (
            np.exp(-np.outer(_FREQUENCIES**2, times)) @ np.abs(weights) * _FREQUENCIES**4 / self._symbol(_FREQUENCIES)
        )
        return bool((shares <= _MOST_EXCESS * long_range_share(self.s, _FREQUENCIES)).all())
