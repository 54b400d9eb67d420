"""The tables for the closed form of `simd/solids/lines.h`, in which lengths are at most about 1. Its series are

F(y) = ₂F₁(s + ½, 1; 3/2; y),    G(σ) = Σₖ (½)ₖ / k! · σᵏ⁻¹ / (2s + 2k),  k ≥ 1.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from numpy.polynomial.chebyshev import cheb2poly

from ..._layout import LINE_POWERS, LINE_TERMS
from ...powers import PowerTable, logarithm_table, power_table

_TAYLOR_TERMS = 64  # Each gives a bit.
_SQUARED_DISTANCES = (2.0**-160, 2.0**4)  # The softening keeps them far above the first, which is added to them.
_RATIOS = (2.0**-160, 2.0**110)
_ORDERS_KEPT = 16


class Lines(NamedTuple):
    """The fields of `Lines` in `simd/solids/solids.h`."""

    first: PowerTable  # L, for β = −s
    second: PowerTable  # L, for β = ½ − s, at the ratio of the squared distances of two ends
    kernel: PowerTable
    series: np.ndarray  # F and G as polynomials in 4y − 1, and then the three factors of each step of the recurrence
    whole: float  # c, by which the two forms agree at σ = ½


@lru_cache(_ORDERS_KEPT)
def lines(s: float) -> Lines:
    k = np.arange(1, _TAYLOR_TERMS)
    head = Polynomial(np.cumprod([1, *((s - 0.5 + k) / (0.5 + k))]))
    tail = Polynomial(np.cumprod((k - 0.5) / k) / (2 * s + 2 * k))
    economized = [cheb2poly(each.convert(domain=[0, 0.5], kind=Chebyshev).coef[:LINE_TERMS]) for each in (head, tail)]
    whole = 2**-s * (0.5**0.5 * head(0.5) + 0.5 * tail(0.5)) + np.expm1(-s * np.log(2)) / (2 * s)

    j = np.arange(1.0, LINE_POWERS)
    factors = np.column_stack([j**0, 2 * j + 1 - 2 * s, j]) / (j + 1 - 2 * s)[:, None]
    return Lines(
        first=logarithm_table(-s, *_SQUARED_DISTANCES, unit=1.0),
        second=logarithm_table(0.5 - s, *_RATIOS, unit=1.0),
        kernel=power_table(-0.5, s, *_SQUARED_DISTANCES),
        series=np.concatenate([*economized, factors.ravel()]),
        whole=whole,
    )
