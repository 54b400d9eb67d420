"""Functions of the distance r as tables, for kernels that have no formula for their integrals.

Each octave of x = (r / ℓ)² is cut into equal pieces, and a function is given by its values at Gauss's points in each.
So a power of r has the same relative error on all scales, and a jump at r = ℓ falls between two pieces.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev, legendre
from numpy.typing import ArrayLike

RadialFunction = Callable[[np.ndarray], np.ndarray]

TERMS = 8  # of the polynomial on a piece
NOISE = 2e-14  # of a function's envelope; a smaller Chebyshev coefficient is rounding

_NODES, _WEIGHTS = legendre.leggauss(TERMS)
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_NODES, TERMS - 1))
# These take the values on a piece from −1 to 1 to their integrals from its start, and to the coefficients of the powers
# of half its variable.
_CUMULATIVE = legendre.legvander(_NODES, TERMS) @ legendre.legint(_TO_LEGENDRE, lbnd=-1)
_TO_POWERS = (
    np.column_stack([legendre.leg2poly(column) for column in _TO_LEGENDRE.T]) * 2.0 ** np.arange(TERMS)[:, None]
)

_ENVELOPE_SLOPE = 4  # bits for each octave
_TEST_POINTS = chebyshev.chebpts1(24)
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_TEST_POINTS, len(_TEST_POINTS) - 1))
_TINY = np.finfo(float).tiny


class Octaves:
    """The octaves of x from 2^`low` to 2^`high`, each with 2^`bits` pieces. Values are by octave, piece and point."""

    def __init__(self, length: float, low: int, high: int, bits: int) -> None:
        self.length = length
        self.low = low
        self.high = high
        self.bits = bits
        self.starts = length * 2.0 ** (np.arange(low, high) / 2)  # the least r of each octave
        self._stretches = np.sqrt(1 + (np.arange(2**bits)[:, None] + (_NODES + 1) / 2) / 2**bits)
        self.radii = self.starts[:, None, None] * self._stretches

    def octave_of(self, radii: ArrayLike) -> Any:
        """The place of the octave that has each radius. Beyond the table, it is that of its start or its end."""
        return np.clip(np.floor(2 * np.log2(np.divide(radii, self.length))), self.low, self.high).astype(int) - self.low

    def weights(self) -> np.ndarray:
        """Those of a rule for ∫ f dr."""
        return self.starts[:, None, None] * (_WEIGHTS / 2 ** (self.bits + 2) / self._stretches)

    def ray_means(self, f: np.ndarray, n: int, anchor: int | None = None, value: float = 0.0) -> np.ndarray:
        """r^(−n−1) ∫ tⁿ f(t) dt up to r. The integral starts at 0, or else has a `value` at the start of an octave."""
        integrand = f * self._stretches ** (n - 1) / 2 ** (self.bits + 2)
        of_pieces = integrand @ _WEIGHTS
        totals = of_pieces.sum(axis=1)
        # Each octave is in units of its own start, since the powers of r would leave the range of doubles.
        growth = 2 ** ((n + 1) / 2)
        at_starts = np.zeros(len(f) + 1)
        if anchor is None:
            at_starts[0] = beyond_the_first(totals[0], growth * totals[1])
        elif value:
            at_starts[anchor] = value / (self.length * 2 ** ((self.low + anchor) / 2)) ** (n + 1)
        for k in range(anchor or 0, len(f)):
            at_starts[k + 1] = (at_starts[k] + totals[k]) / growth
        for k in reversed(range(anchor or 0)):
            at_starts[k] = at_starts[k + 1] * growth - totals[k]
        at_pieces = at_starts[:-1, None] + np.cumsum(of_pieces, axis=1) - of_pieces
        return (at_pieces[..., None] + integrand @ _CUMULATIVE.T) / self._stretches ** (n + 1)

    def polynomials(self, f: np.ndarray) -> np.ndarray:
        """A row for each piece, with the coefficients in a variable that runs from −½ to ½ across it."""
        # Without its constant part, a function loses fewer digits.
        rows = (f - f[..., :1]) @ _TO_POWERS.T
        rows[..., 0] += f[..., 0]
        return rows.reshape(-1, TERMS)

    def function(self, f: np.ndarray) -> RadialFunction:
        """The interpolant of some values."""
        rows = self.polynomials(f).T.copy()

        def interpolant(radii: np.ndarray) -> np.ndarray:
            mantissas, exponents = np.frexp((radii / self.length) ** 2)
            places = (2 * mantissas - 1) * 2**self.bits
            pieces = np.clip((exponents - 1 - self.low << self.bits) + places.astype(int), 0, rows.shape[1] - 1)
            return np.polynomial.polynomial.polyval(places % 1 - 1 / 2, rows[:, pieces], tensor=False)

        return interpolant

    def roughness(self, f: RadialFunction, sharpness: float, *, is_cut: bool) -> tuple[np.ndarray, np.ndarray]:
        """For each octave, the least B with |cₖ| ≤ B ρ^(−k) for k ≥ 1, and an envelope of |f| that changes slowly.

        The cₖ are the Chebyshev coefficients of f on segments along the radius and across it. ρ belongs to the
        Bernstein ellipse through r = 0, with its minor axis shortened by the factor `sharpness`. If f `is_cut`, no
        segment crosses r = ℓ.
        """
        count = math.ceil(1 / sharpness)
        starts = self.starts[:, None] * 2 ** (np.arange(count) / (2 * count))
        ends = np.where(is_cut & (starts < self.length), self.length, math.sqrt(2) * self.starts[-1])
        along = 1 + sharpness * (_TEST_POINTS + 1) / 2
        across = np.hypot(1, sharpness * _TEST_POINTS)
        samples = []
        for shape in along, across:
            reach = 1 + sharpness if shape is along else math.hypot(1, sharpness)
            samples.append(f(np.minimum(starts, ends / reach)[..., None] * shape))
        envelope = slow_envelope(np.abs(samples).max(axis=(0, 2, 3)), _ENVELOPE_SLOPE, _ENVELOPE_SLOPE)
        coefficients = np.abs(samples @ _TO_CHEBYSHEV.T).max(axis=2)
        coefficients[coefficients < NOISE * envelope[:, None]] = 0
        minors = np.array([2 * math.sqrt(1 + sharpness), 1])[:, None, None]
        bounds = coefficients * (minors + np.hypot(1, minors)) ** np.arange(len(_TEST_POINTS))
        return bounds[..., 1:].max(axis=(0, 2)), envelope


def slow_envelope(sizes: np.ndarray, rise: float, fall: float) -> np.ndarray:
    """The least positive bound of some sizes that rises and falls by at most so many bits from one to the next."""
    bits = np.log2(sizes + _TINY)
    steps = np.arange(len(sizes))
    if math.isfinite(fall):
        bits = np.maximum.accumulate(bits + fall * steps) - fall * steps
    return 2 ** (np.maximum.accumulate((bits - rise * steps)[::-1])[::-1] + rise * steps)


def beyond_the_first(first: float, second: float) -> float:
    """The sum of all the terms that come before these two in a geometric series. It is infinite if they do not fall."""
    if first == 0:
        return 0.0
    return first * first / (second - first) if abs(first) < (1 - 1e-9) * abs(second) else math.inf
