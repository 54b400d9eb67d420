"""The bands of `splitting.py`, applied to charges on the facets by FFTs on a hierarchy of grids.

The charges are spread to B-splines on a uniform grid, as in the particle mesh method of Essmann and others (1995). An
FFT applies the first band there, divided by the transforms of the splines. A coarser spline is an exact sum of finer
ones, so the charges pass on to the next grid, which takes the next band (Hardy and others, 2016). Each grid is padded
only by the range of its own band. The last ones are far wider than the domain, and have a few nodes.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.sparse import csr_array

from ..._support import runtime
from .. import budget
from . import splitting
from ._splines import ORDER, Splines
from .boxes import Tiles
from .facets import Facets
from .rules import gauss_rules

USUAL_PADDING = 35  # nodes on each axis of a grid, beyond the domain

_COARSENING = 4  # from one spacing to the next
_SPACINGS = np.geomspace(0.05, 1, 300)  # in units of the range; those that `_widest_spacing` tries
_FREQUENCIES = np.linspace(0, 1, 50)  # at which it looks, as shares of the highest that a grid holds


class Level(NamedTuple):
    """One grid."""

    periods: list[int]  # its shape with the padding
    symbol: np.ndarray  # what multiplies the real FFT of its charges
    restrictions: list[csr_array]  # to the next grid, on each axis


class LongRange:
    """The unit of the facets must be the range, and the tiles must be as wide as `tile_width` asks."""

    def __init__(self, facets: Facets, tiles: Tiles, s: float, tol: float) -> None:
        dim = facets.dim
        spacing = finest_spacing(s, tol)
        extents = facets.points.max(axis=0)[-dim:]
        degrees = budget.spreading_degrees(s, tol, facets.squares, facets.amplitudes)
        rules = gauss_rules(int(degrees.max()))
        self._splines = Splines(
            _shape(extents, spacing),
            _polynomials(),
            facets.points / spacing,
            facets.vertices,
            rules,
            rules.of_degree[dim - 1, degrees],
            tiles,
        )
        self._levels = _levels(extents, s, tol)

    def potentials(self, charges: np.ndarray) -> np.ndarray:
        """The mean of the charges' potential over each facet."""
        threads = runtime.threads()
        return self._splines.gather(self._on_grid(0, self._splines.spread(charges, threads)), threads)

    def _on_grid(self, depth: int, charges: np.ndarray) -> np.ndarray:
        """The potential of the bands from one grid on."""
        periods, symbol, restrictions = self._levels[depth]
        threads = runtime.threads()
        spectrum = fft.rfftn(charges, periods, workers=threads)
        spectrum *= symbol
        potential = fft.irfftn(spectrum, periods, overwrite_x=True, workers=threads)[tuple(map(slice, charges.shape))]
        if depth + 1 == len(self._levels):
            return potential
        for R in restrictions:
            charges = (R @ charges.reshape(len(charges), -1)).T.reshape(*charges.shape[1:], -1)
        coarse = self._on_grid(depth + 1, charges)
        for R in reversed(restrictions):
            coarse = (R.T @ coarse.reshape(-1, coarse.shape[-1]).T).reshape(-1, *coarse.shape[:-1])
        coarse += potential
        return coarse


def finest_spacing(s: float, tol: float) -> float:
    return _widest_spacing(s, budget.FINEST_ALIASING_SHARE * tol)


def tile_width(facets: Facets, s: float, tol: float) -> float:
    """Two facets whose centroids are so far apart on some axis meet no common spline."""
    return (ORDER + 1) * finest_spacing(s, tol) + 2 * math.sqrt(facets.squares.max())


def _widest_spacing(s: float, tol: float) -> float:
    """That of a grid for the bands from `FIRST_TIME` on, whose error is about `tol`.

    On a grid of the spacing g, a wave of the frequency 2π/g − ξ passes for one of ξ. The splines damp it by the power
    `ORDER` of the ratio of those two, and for its energy it has more charge by their power 2 − s.
    """
    shares = splitting.long_range_share(s, np.pi / _SPACINGS[:, None] * _FREQUENCIES)
    errors = (shares * (_FREQUENCIES / (2 - _FREQUENCIES)) ** (ORDER - 2 + s)).max(axis=1)
    return float(_SPACINGS[errors <= tol][-1])


def _levels(extents: np.ndarray, s: float, tol: float) -> list[Level]:
    # The bands beyond the time t hold about (diameter² / t)^(s + d/2) of the energy of the smoothest function.
    last_time = extents @ extents * tol ** (-1 / (s + len(extents) / 2))
    ratio = _widest_spacing(s, budget.ALIASING_SHARE * tol)
    spacing = finest_spacing(s, tol)
    start = splitting.FIRST_TIME
    levels = []
    while start < last_time:
        coarser = _COARSENING * spacing
        stop = splitting.FIRST_TIME * (coarser / ratio) ** 2
        shape = _shape(extents, spacing)
        padding = math.sqrt(-4 * stop * math.log(tol))
        periods = [fft.next_fast_len(math.ceil((extent + padding) / spacing), real=True) for extent in extents]
        restrictions = list(map(_restriction, _shape(extents, coarser), shape))
        levels.append(Level(periods, _symbol(*splitting.band(s, start, stop), periods, spacing), restrictions))
        spacing = coarser
        start = stop
    return levels


def _shape(extents: np.ndarray, spacing: float) -> list[int]:
    """The splines that meet the domain, with one to spare for rounding."""
    return [int(extent / spacing) + ORDER + 1 for extent in extents]


def _symbol(times: np.ndarray, weights: np.ndarray, periods: list[int], spacing: float) -> np.ndarray:
    """A band's Fourier transform, over the squared one of a spline. Each Gaussian is a product over the axes."""
    frequencies = [*map(fft.fftfreq, periods[:-1]), fft.rfftfreq(periods[-1])]
    factors = [
        np.exp(-np.outer((2 * np.pi / spacing * cycles) ** 2, times)) / np.sinc(cycles[:, None]) ** (2 * ORDER)
        for cycles in frequencies
    ]
    product = weights / spacing ** len(periods)
    for factor in factors[:-1]:
        product = product[..., None, :] * factor
    return product @ factors[-1].T


@cache
def _polynomials() -> np.ndarray:
    """The Taylor coefficients of the pieces of a B-spline, for `splines.h`. The first spline shows its last piece.

    For the order n, the piece from the knot k on is Σ (−1)ʲ (n choose j) (x − j)ⁿ⁻¹ / (n − 1)!, over j ≤ k.
    """

    def coefficient(power: int, knot: int) -> float:
        terms = [(-1) ** j * math.comb(ORDER, j) * (knot - j) ** (ORDER - 1 - power) for j in range(knot + 1)]
        return sum(terms) * math.comb(ORDER - 1, power) / math.factorial(ORDER - 1)

    falling = range(ORDER)[::-1]
    return np.array([[coefficient(power, knot) for knot in falling] for power in falling])


def _restriction(coarse: int, fine: int) -> csr_array:
    """The weights of the fine splines in each coarse one: those of (1 + z + ... + z^(c−1))^ORDER, for a ratio c."""
    weights = np.polynomial.polynomial.polypow(np.ones(_COARSENING), ORDER) / _COARSENING ** (ORDER - 1)
    rows, steps = np.indices((coarse, len(weights)))
    cols = _COARSENING * (rows - ORDER + 1) + ORDER - 1 + steps
    kept = (cols >= 0) & (cols < fine)
    return csr_array((weights[steps[kept]], (rows[kept], cols[kept])), (coarse, fine))
