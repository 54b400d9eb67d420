"""Tables of x^β, and of L(x) = (x^β − 1) / β, for one exponent β, as `simd/power.h` evaluates them.

L tends to log x as β → 0. It takes the place of the power where a formula's constant has a pole at β = 0. The values
are computed in two doubles, so that each is correctly rounded.
"""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import cheb2poly, chebpts1, poly2cheb
from numpy.polynomial.polynomial import polyfit

from .._support.doubled import Doubled
from ._layout import REGISTER_TERMS, SINGLE_OCTAVES, SINGLE_TERMS, TABLE_BITS

_EXPONENT_BIAS = 1023  # of a double
_TAYLOR_TERMS = 6  # Each gives eight bits.
_MOST_OCTAVES = 380  # on either side of 1; the limits on a mesh's grading keep all squared distances within them

_LOGARITHM_TERMS = 34  # of the series of artanh, each of which gives three bits
_HALVINGS = 16  # of the exponential's argument, after which each of the following terms gives at least six bits
_EXPONENTIAL_TERMS = 12
_EXPONENTS_KEPT = 16

_REGISTER_WIDTH = 16  # doubles in two vectors of AVX-512
_REGISTER_RADIUS = 5.0  # |δ| ≤ 1 / this around the centre of a half octave
_TERMS_BEFORE_ECONOMY = 24


class PowerTable(NamedTuple):
    """The fields of `Power` in `simd/tables.h`."""

    values: np.ndarray  # at the centre of each interval whose doubles share their leading bits
    series: np.ndarray  # α, β, and the Taylor coefficients
    first: int  # the leading bits of the first interval
    floor: float  # added to every argument


class _Values(NamedTuple):
    """x^β and L(x) at some points."""

    power: Doubled
    logarithm: Doubled

    def at(self, places: np.ndarray | slice) -> "_Values":
        return _Values(self.power[places], self.logarithm[places])


def power_table(whole: float, s: float, low: float, high: float) -> PowerTable:
    """x^β for β = `whole` − s, and for x up to `high`. Up to `low` is added to x."""
    octaves, mantissas = _factors(whole, s, low, high)
    return _table(octaves.power * mantissas.power, 0, whole - s, low)


def logarithm_table(beta: float, low: float, high: float, unit: float) -> PowerTable:
    """L(x / unit), for a unit that is a power of two."""
    octaves, mantissas = _factors(beta, 0.0, low / unit, high / unit)
    return _table(octaves.logarithm + octaves.power * mantissas.logarithm, 1, beta, low)


def register_table(beta: float) -> np.ndarray:
    """L(x) from 1 to 2⁸, for `relative` in `simd/triangles/gauss.h`.

    Its rows of 16 hold the inverses of the centres of the half octaves, by the bits that index them; then L at those
    centres; and then, for each number of terms, the Chebyshev economization of L(1 + δ) / δ.
    """
    octaves = np.roll(np.arange(_REGISTER_WIDTH // 2), -1).repeat(2)
    inverses = 1 / np.tile([1.25, 1.75], _REGISTER_WIDTH // 2)
    logarithms = _log(2.0) * octaves - _log(inverses)
    scales = _REGISTER_RADIUS ** np.arange(_TERMS_BEFORE_ECONOMY)
    taylor = np.cumprod([1, *((beta - k) / (k + 1) for k in range(1, _TERMS_BEFORE_ECONOMY))])
    chebyshev = poly2cheb(taylor / scales)
    rows = []
    for terms in REGISTER_TERMS:
        short = cheb2poly(chebyshev[:terms])
        rows.append(np.pad(short * scales[: len(short)], (0, _REGISTER_WIDTH - len(short))))
    return np.concatenate([inverses / 2.0**octaves, _values(Doubled(beta), logarithms).logarithm.high, *rows])


def single_table(beta: float) -> np.ndarray:
    """x^β in floats, for `single_power` in `simd/cell_pairs/sums.h`.

    It holds the values at the powers of two, twice, by the bits that index them; and then a polynomial in x − 1.5.
    """
    octaves = np.tile(np.roll(np.arange(SINGLE_OCTAVES), -1), 2)
    nodes = chebpts1(SINGLE_TERMS) / 2
    series = polyfit(nodes, (1.5 + nodes) ** beta, SINGLE_TERMS - 1)
    return np.append(2.0 ** (beta * octaves), series).astype(np.float32)


def _log(x: np.ndarray | float) -> Doubled:
    """log x = 2 artanh((x − 1) / (x + 1)), for x from ½ to 2."""
    z = (Doubled(x) - 1) / (Doubled(x) + 1)
    total = Doubled(0.0)
    for k in reversed(range(_LOGARITHM_TERMS)):
        total = total * z * z + Doubled(2.0) / (2 * k + 1)
    return total * z


def _values(beta: Doubled, logarithms: Doubled) -> _Values:
    """Starts from a root of x that is close to 1, and squares it, by L(x²) = L(x) (1 + x^β)."""
    small = logarithms * 2.0**-_HALVINGS
    argument = small * beta
    total = Doubled(1.0)
    for k in range(_EXPONENTIAL_TERMS, 1, -1):
        total = 1 + total * argument / k
    logarithm = small * total
    power = 1 + argument * total
    for _ in range(_HALVINGS):
        logarithm = logarithm * (1 + power)
        power = power * power
    return _Values(power, logarithm)


@cache
def _node_logarithms() -> Doubled:
    """The logarithms of the centres of an octave's intervals, and then those of all powers of two."""
    mantissas = _log(1 + (np.arange(2**TABLE_BITS) + 0.5) / 2**TABLE_BITS)
    octaves = _log(2.0) * np.arange(-_MOST_OCTAVES, _MOST_OCTAVES + 1)
    return Doubled(np.append(mantissas.high, octaves.high), np.append(mantissas.low, octaves.low))


@lru_cache(_EXPONENTS_KEPT)
def _node_values(whole: float, s: float) -> _Values:
    return _values(Doubled(whole) - s, _node_logarithms())


def _exponent(x: float) -> int:
    """The integer part of log₂ x."""
    return int(np.frexp(x)[1]) - 1


def _factors(whole: float, s: float, low: float, high: float) -> tuple[_Values, _Values]:
    """The centres of the table's intervals are a column of powers of two times a row of mantissas."""
    exponents = np.arange(_exponent(low), _exponent(high) + 1)
    if np.abs(exponents).max() > _MOST_OCTAVES:
        raise ValueError("the distances within the mesh span too many orders of magnitude for double precision")
    values = _node_values(whole, s)
    return values.at(2**TABLE_BITS + _MOST_OCTAVES + exponents[:, None]), values.at(slice(2**TABLE_BITS))


def _table(values: Doubled, alpha: int, beta: float, low: float) -> PowerTable:
    taylor = np.cumprod([1, *((beta + k) / (k + 1) for k in range(1, _TAYLOR_TERMS))])
    first = (_exponent(low) + _EXPONENT_BIAS) << TABLE_BITS
    series = np.array([alpha, beta, *taylor])
    return PowerTable(values.high.ravel(), series, first, 2.0 ** _exponent(low))
