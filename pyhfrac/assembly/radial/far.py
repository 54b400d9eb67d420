"""The table of `simd/expansion_radial.h`: the Taylor coefficients of a radial kernel in x = r², and a bound of them.

They are those of its Chebyshev interpolant in log x, on a window around each octave. A window is about as wide as two
supports that an expansion serves. So the noise in a high derivative does not matter, however large it is.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import comb, factorial, poch

from ...kernels.profiles import Radial
from .._layout import TAYLOR_WIDTH
from .integrals import PieceTable, octaves_for, pieces_of

_WINDOW = 3  # octaves
_POINTS = 24  # on a window, over the kernel's sharpness
_NOISE = 4e-16  # of the largest value on a window
_SPARE_TERMS = 4  # beyond the order, for the shift from the centre of a piece
_COSINES = np.array([0, 0.5, 0.8, 1])[:, None, None]  # of the angles with the radius at which the bound is taken
_STEEPEST_RISE = 2  # of the bound, as a power of x. The errors of all orders then fall with the distance.
# It falls faster than the power by at most this one. The remainder of an expansion has the derivatives at the near ends
# of both supports, which the size at their centres must still bound.
_FURTHER_FALL = 1


class RadialKernel(NamedTuple):
    """K = −γ. Its derivative n along any line is at most that of r^(−decay), for the size in the table."""

    dim: int
    decay: float
    taylor: PieceTable
    horizon: float


def far_kernel(term: Radial, order: int, nearest: float, farthest: float, unit: float) -> RadialKernel:
    """For an expansion of an order, between two distances. The table takes distances, and integrals, in a unit."""
    grid = octaves_for(term, min(nearest, term.reach / 2), min(farthest, 0.99 * term.reach), term.bits)
    terms = max(order + _SPARE_TERMS, 8)
    octaves = np.arange(grid.low, grid.high)
    starts = octaves - (_WINDOW - 1) / 2
    if math.isfinite(term.reach):
        starts = np.minimum(starts, -_WINDOW)
    nodes = chebyshev.chebpts1(math.ceil(_POINTS / term.sharpness))
    samples = term.density(term.length * 2 ** ((starts[:, None] + _WINDOW * (nodes + 1) / 2) / 2))
    series = np.linalg.solve(chebyshev.chebvander(nodes, len(nodes) - 1), samples.T)
    series[np.maximum.accumulate(np.abs(series[::-1]))[::-1] < _NOISE * samples.max(axis=1)] = 0

    centres = np.log2(1 + (np.arange(2**grid.bits) + 0.5) / 2**grid.bits)
    polynomials = chebyshev.chebvander(2 * ((octaves - starts)[:, None] + centres) / _WINDOW - 1, len(nodes) - 1)
    derivative = chebyshev.chebder(np.eye(len(nodes), len(nodes)), scl=2 / (_WINDOW * math.log(2)))
    rows = np.zeros((len(octaves) * len(centres), TAYLOR_WIDTH))
    for k in range(terms):
        rows[:, k] = unit ** (2 * term.dim) * np.einsum("opn,no->op", polynomials, series).ravel()
        # With D = x d/dx, the coefficient xᵏ f⁽ᵏ⁾ / k! is D (D − 1) ⋯ (D − k + 1) f / k!.
        series = (np.pad(derivative @ series, [(0, 1), (0, 0)]) - k * series) / (k + 1)

    decay = term.dim + 2 * term.order
    # Along a line, x changes by the share 2 ε cos + ε², whose power j has these terms of the degree n in ε.
    n, j = np.ogrid[3 : order + 3, : order + 3]
    shares = comb(j, n - j) * (2 * _COSINES) ** np.maximum(2 * j - n, 0) * factorial(n) / poch(decay, n)
    sizes = np.abs(rows[:, : order + 3] @ shares.reshape(-1, order + 3).T).max(axis=1)
    logarithms = math.log(2) * (octaves[:, None] + centres).ravel()
    rise = _STEEPEST_RISE * logarithms
    fall = (decay / 2 + _FURTHER_FALL) * logarithms
    bounds = np.maximum.accumulate(np.log(sizes + np.finfo(float).tiny) + fall) - fall
    rows[:, -1] = np.exp(np.maximum.accumulate((bounds - rise)[::-1])[::-1] + rise)
    return RadialKernel(term.dim, decay, pieces_of(grid, rows, unit), term.reach / unit)
