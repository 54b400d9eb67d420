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
from ..._support._threaded import ThreadedMatrix
from .. import budget
from ._splines import ORDER, Splines
from .boxes import Tiles
from .facets import Facets
from .rules import gauss_rules
from .splitting import FIRST_TIME, Splitting, long_range_share

USUAL_PADDING = 35  # nodes on each axis of a grid, beyond the domain

_COARSENING = 4  # from one spacing to the next
_SPACINGS = np.geomspace(0.05, 1, 300)  # in units of the range; those that `_widest_spacing` tries
_FREQUENCIES = np.linspace(0, 1, 50)  # at which it looks, as shares of the highest that a grid holds


class Axis(NamedTuple):
    """The numbers of nodes on one axis of a grid."""

    used: int  # by the splines that meet the domain, with one to spare for rounding
    period: int  # with the padding


class Grid(NamedTuple):
    """One grid. Its arrays include the padding, where there is no charge, and where the potential is not used."""

    periods: list[int]  # its shape
    symbol: np.ndarray  # what multiplies the real FFT of its charges
    restrictions: list[ThreadedMatrix]  # from the grid before, on each axis
    prolongations: list[ThreadedMatrix]  # their transposes


class LongRange:
    """The unit of the facets must be the range, and the tiles must be as wide as `tile_width` asks."""

    def __init__(self, facets: Facets, tiles: Tiles, splitting: Splitting, tol: float) -> None:
        s = splitting.s
        dim = facets.dim
        spacing = finest_spacing(s, tol)
        extents = facets.points.max(axis=0)[-dim:]
        degrees = budget.spreading_degrees(s, tol, facets.squares, facets.amplitudes)
        rules = gauss_rules(int(degrees.max()))
        self._levels = _levels(extents, splitting, tol)
        self._splines = Splines(
            self._levels[0].periods,
            _polynomials(),
            facets.points / spacing,
            facets.vertices,
            rules,
            rules.of_degree[dim - 1, degrees],
            tiles,
        )

    def potentials(self, charges: np.ndarray) -> np.ndarray:
        """The mean of the charges' potential over each facet."""
        threads = runtime.threads()
        return self._splines.gather(self._on_grid(0, self._splines.spread(charges, threads)), threads)

    def _on_grid(self, depth: int, charges: np.ndarray) -> np.ndarray:
        """The potential of the bands from one grid on."""
        level = self._levels[depth]
        threads = runtime.threads()
        spectrum = fft.rfftn(charges, workers=threads)
        spectrum *= level.symbol
        potential = fft.irfftn(spectrum, level.periods, overwrite_x=True, workers=threads)
        if depth + 1 == len(self._levels):
            return potential
        coarser = self._levels[depth + 1]
        # The passes with the largest arrays run along the first axis, where they take whole rows at once.
        for axis, R in enumerate(coarser.restrictions):
            charges = R.along(charges, axis)
        coarse = self._on_grid(depth + 1, charges)
        for axis, P in reversed(list(enumerate(coarser.prolongations))):
            coarse = P.along(coarse, axis)
        potential += coarse
        return potential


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
    shares = long_range_share(s, np.pi / _SPACINGS[:, None] * _FREQUENCIES)
    errors = (shares * (_FREQUENCIES / (2 - _FREQUENCIES)) ** (ORDER - 2 + s)).max(axis=1)
    return float(_SPACINGS[errors <= tol][-1])


def _levels(extents: np.ndarray, splitting: Splitting, tol: float) -> list[Grid]:
    s = splitting.s
    # The bands beyond the time t hold about (diameter² / t)^(s + d/2) of the energy of the smoothest function.
    last_time = extents @ extents * tol ** (-1 / (s + len(extents) / 2))
    ratio = _widest_spacing(s, budget.ALIASING_SHARE * tol)
    spacing = finest_spacing(s, tol)
    start = FIRST_TIME
    levels = []
    # The first grid has none before it, and so gets no restrictions.
    finer: list[Axis] = []
    while start < last_time:
        coarser = _COARSENING * spacing
        stop = FIRST_TIME * (coarser / ratio) ** 2
        padding = math.sqrt(-4 * stop * math.log(tol))
        axes = [_axis(extent, padding, spacing) for extent in extents]
        periods = [axis.period for axis in axes]
        symbol = _symbol(*splitting.band(start, stop), periods, spacing)
        weights = list(map(_restriction, axes, finer))
        restrictions = [ThreadedMatrix(R) for R in weights]
        prolongations = [ThreadedMatrix(R.T.tocsr()) for R in weights]
        levels.append(Grid(periods, symbol, restrictions, prolongations))
        finer = axes
        spacing = coarser
        start = stop
    return levels


def _axis(extent: float, padding: float, spacing: float) -> Axis:
    used = int(extent / spacing) + ORDER + 1
    padded = math.ceil((extent + padding) / spacing)
    return Axis(used, fft.next_fast_len(max(used, padded), real=True))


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


def _restriction(coarse: Axis, fine: Axis) -> csr_array:
    """The weights of the fine splines in each coarse one: those of (1 + z + ... + z^(c−1))^ORDER, for a ratio c."""
    weights = np.polynomial.polynomial.polypow(np.ones(_COARSENING), ORDER) / _COARSENING ** (ORDER - 1)
    rows, steps = np.indices((coarse.used, len(weights)), np.int32)
    cols = _COARSENING * (rows - ORDER + 1) + ORDER - 1 + steps
    kept = (cols >= 0) & (cols < fine.used)
    return csr_array((weights[steps[kept]], (rows[kept], cols[kept])), (coarse.period, fine.period))
