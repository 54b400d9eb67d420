"""The kernel between facets, as a sum of Gaussians that is cut into a short range and bands (Ewald, 1921).

The form is a(u, v) = ∬ Δu(x) Δv(y) k(x − y), for the kernel with the Fourier transform

    |ξ|^(−2a) = Γ(a)⁻¹ ∫₀^∞ t^(a−1) exp(−t |ξ|²) dt,    a = 2 − s.

Lengths are in units of the *range* ℓ. The times t < ¼ give the *short-range kernel*, an exponential integral:

    k(r) = c E₁₊β(r²),    β = a − d/2,    c = 4^(−β) (4π)^(−d/2) / Γ(a).

It has the singularity of the whole kernel, no pole at any s, and falls like exp(−r²). Each *band* of later times is
smooth, and negligible beyond some distance, so that a periodic grid can hold it. `mixture.py` does the same for other
kernels than a power.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.special import gammainc, gammaincc

from ._means import PIECE_BITS

FIRST_TIME = 1 / 4

_LOWEST_OCTAVE = -44  # of r², in the table
_LOWEST_SINGLE_OCTAVE = -30  # Below it, the coefficients leave the range of floats.
_LARGEST_EXPONENT = 40  # exp(−40) is lost in rounding.
_INTEGRAL_POINTS = 96  # of the Gauss rule for the exponential integral
_BAND_POINTS = 20  # of the Gauss rule in log t


class Splitting(Protocol):
    """The errors are estimated as for a power of the order `s`. The methods are those of `PowerSplitting`."""

    @property
    def s(self) -> float: ...

    @property
    def factor(self) -> float: ...

    def reduced_kernels(self, x: np.ndarray) -> list[np.ndarray]: ...

    def band(self, start: float, stop: float) -> tuple[np.ndarray, np.ndarray]: ...


class PowerSplitting(NamedTuple):
    """That of a power."""

    dim: int
    s: float

    @property
    def factor(self) -> float:
        """c."""
        return 4 ** (self.dim / 2 + self.s - 2) * (4 * math.pi) ** (-self.dim / 2) / math.gamma(2 - self.s)

    def reduced_kernels(self, x: np.ndarray) -> list[np.ndarray]:
        return reduced_kernels(self.dim, self.s, x)

    def band(self, start: float, stop: float) -> tuple[np.ndarray, np.ndarray]:
        """Times tₖ and weights wₖ, for which Σ wₖ exp(−tₖ |ξ|²) is the Fourier transform of a band."""
        nodes, weights = leggauss(_BAND_POINTS)
        half = math.log(stop / start) / 2
        times = start * np.exp(half * (nodes + 1))
        return times, half * weights * times ** (2 - self.s) / math.gamma(2 - self.s)


class KernelTable(NamedTuple):
    """The fields for the kernel of `Facets` in `simd/short_range/facets.h`, without the factor c."""

    pieces: np.ndarray  # by the sum of two simplices' dimensions, the piece, and the power of r²
    first: int
    floor: float

    def in_single_precision(self) -> "KernelTable":
        skipped = (_LOWEST_SINGLE_OCTAVE - _LOWEST_OCTAVE) << PIECE_BITS
        return _table(self.pieces[:, skipped:].astype(np.float32, order="C"), _LOWEST_SINGLE_OCTAVE)


def _table(pieces: np.ndarray, lowest_octave: int) -> KernelTable:
    bias = np.finfo(pieces.dtype).maxexp - 1
    return KernelTable(pieces, (bias + lowest_octave) << PIECE_BITS, 2.0**lowest_octave)


def exponential_integral(beta: float, x: np.ndarray) -> np.ndarray:
    """E₁₊β(x) = ∫₀^∞ exp(−β u − x eᵘ) du. SciPy has it only for integer orders."""
    nodes, weights = leggauss(_INTEGRAL_POINTS)
    half = np.log1p(_LARGEST_EXPONENT / x) / 2
    u = half[..., None] * (nodes + 1)
    return half * (np.exp(-beta * u - x[..., None] * np.exp(u)) @ weights)


def reduced_kernels(dim: int, s: float, x: np.ndarray) -> list[np.ndarray]:
    """At x = r², the kernels Mₙ₊₁ ⋯ M₂d₋₂ E₁₊β for n = 0, ..., 2d − 2, which are left when shared vertices are removed.

    The mean along a ray, Mₙ k(r) = n ∫₀¹ tⁿ⁻¹ k(t r) dt, follows by parts, and a product of them by partial fractions:

        Mₙ E₁₊β = n (E₁₊β(x) + x^(−n/2) γ(n/2, x)) / (n + 2β),    Mₘ Mₙ = (n Mₘ − m Mₙ) / (n − m).
    """
    beta = 2 - s - dim / 2
    top = 2 * dim - 2
    E = exponential_integral(beta, x)
    means = {
        n: n * (E + x ** (-n / 2) * math.gamma(n / 2) * gammainc(n / 2, x)) / (n + 2 * beta)
        for n in range(dim - 1, top + 1)
    }
    # Two triangles never reduce to two points.
    kernels = [np.zeros_like(x)] * (dim - 2)
    for total in range(dim - 2, top):
        factors = range(total + 1, top + 1)
        terms = [means[m] * math.prod(n / (n - m) for n in factors if n != m) for m in factors]
        kernels.append(np.sum(terms, axis=0))
    return [*kernels, E]


def kernel_table(splitting: Splitting, farthest: float) -> KernelTable:
    """Cubics in r² that interpolate the `reduced_kernels` at Chebyshev's points, up to the distance `farthest`."""
    octaves = 2.0 ** np.arange(_LOWEST_OCTAVE, math.ceil(2 * math.log2(farthest)) + 1)[:, None]
    count = 2**PIECE_BITS
    centres = (octaves * (1 + (np.arange(count) + 0.5) / count)).ravel()
    radii = np.repeat(octaves, count) / (2 * count)
    nodes = np.polynomial.chebyshev.chebpts1(4)
    values = np.array(splitting.reduced_kernels(centres[:, None] + radii[:, None] * nodes))
    around_centres = values @ np.linalg.inv(np.vander(nodes, increasing=True)).T / radii[:, None] ** np.arange(4)
    pieces = np.zeros(around_centres.shape)
    for n in range(4):
        for k in range(n + 1):
            pieces[..., k] += math.comb(n, k) * around_centres[..., n] * (-centres) ** (n - k)
    return _table(pieces, _LOWEST_OCTAVE)


def long_range_share(s: float, frequencies: np.ndarray) -> np.ndarray:
    """The share of the energy of a wave that all bands together hold."""
    return gammaincc(2 - s, FIRST_TIME * frequencies**2)
