"""Gauss rules and tables of powers, in extended precision, laid out as `kernels/hats.h` describes."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

MAX_GAUSS = 16
MAX_TERMS = 12
TABLE_BITS = 7


def gauss_rule(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre points and weights on [0, 1]: NumPy's, polished by Newton's method."""
    x: np.ndarray = np.polynomial.legendre.leggauss(n)[0].astype(np.longdouble)
    for _ in range(2):
        below, value = x**0, x
        for k in range(1, n):
            below, value = value, ((2 * k + 1) * x * value - k * below) / (k + 1)
        slope = n * (below - x * value) / (1 - x * x)
        x = x - value / slope
    return (1 + x) / 2, 1 / ((1 - x * x) * slope * slope)


class TensorRules(NamedTuple):
    start: np.ndarray
    plain: np.ndarray
    extended: np.ndarray


@cache
def tensor_rules() -> TensorRules:
    """Every n × k product rule, padded with points of weight zero to a multiple of eight."""
    rules = {n: gauss_rule(n) for n in range(1, MAX_GAUSS + 1)}
    start, parts, size = np.zeros((MAX_GAUSS + 1, MAX_GAUSS + 1), np.int64), [], 0
    for n, (t, w) in rules.items():
        for k, (u, v) in rules.items():
            rule = np.pad([t.repeat(k), np.tile(u, n), np.outer(w, v).ravel()], [(0, 0), (0, -n * k % 8)], "edge")
            rule[2, n * k :] = 0
            parts.append(rule.ravel())
            start[n, k], size = size, size + rule.size
    extended = np.concatenate(parts)
    return TensorRules(start, extended.astype(float), extended)


def edge_series(even_power: int, epsilon: np.longdouble) -> np.ndarray:
    """The coefficients of y^j in pₖ(y), for `series_means` in `kernels/edges.h`.

    With q = m + ε, the mean of (1 + 2u √(Qy) + u²Q)^q over |u| ≤ ½ has the term
    (q choose k + j) (k + j choose 2j) 4^(j−k) / (2k + 1) · Q^k y^j. This is its change from ε = 0, over ε.
    """
    factors = [1 if i == even_power else even_power - i + epsilon for i in range(2 * MAX_TERMS)]
    binomials = np.cumprod(np.array(factors, np.longdouble) / np.arange(1, 2 * MAX_TERMS + 1))
    binomials[0] = 1
    pairs = [(k, j) for k in range(1, MAX_TERMS + 1) for j in range(k + 1)]
    return np.array([binomials[k + j - 1] * math.comb(k + j, 2 * j) / 4 ** (k - j) / (2 * k + 1) for k, j in pairs])


class Power(NamedTuple):
    """The table of a function, as `kernels/power.h` evaluates it."""

    values: np.ndarray
    series: np.ndarray
    first: int
    floor: float

    def rounded(self) -> "Power":
        return self._replace(values=self.values.astype(float), series=self.series.astype(float))


def _tabulate(beta: np.longdouble, low: float, high: float, unit: float | None) -> Power:
    exponents = np.arange(np.frexp(low)[1] - 1, np.frexp(high)[1])
    octaves = np.ldexp(np.longdouble(1), exponents)[:, None]
    mantissas = 1 + (np.arange(2**TABLE_BITS, dtype=np.longdouble) + 0.5) / 2**TABLE_BITS
    if unit is None:
        values = octaves**beta * mantissas**beta
    else:
        coarse, fine = np.log(octaves / unit), np.log(mantissas)
        coarse, fine = (np.expm1(beta * part) / beta if beta else part for part in (coarse, fine))
        values = coarse + (octaves / unit) ** beta * fine
    taylor = np.cumprod([np.longdouble(1), *((beta + k) / (k + 1) for k in range(1, 8))])
    series = np.array([unit is not None, beta, *taylor], np.longdouble)
    return Power(values.ravel(), series, int(exponents[0] + 1023) << TABLE_BITS, 2.0 ** exponents[0])


def power_table(beta: np.longdouble, low: float, high: float) -> Power:
    """x^β for x up to `high`. Up to `low` is added to x."""
    return _tabulate(beta, low, high, None)


def logarithm_table(beta: np.longdouble, low: float, high: float, unit: float) -> Power:
    """((x / unit)^β − 1) / β, which is log(x / unit) at β = 0. `unit` is a power of two."""
    return _tabulate(beta, low, high, unit)
