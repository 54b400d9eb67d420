"""Gauss rules on edges and triangles, laid out as the kernels' headers describe.

A rule has three rows: the two coordinates t and u of its points, and their weights. They are computed in two doubles,
so that each is correctly rounded.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from .._support.doubled import Doubled, doubled
from ._layout import MAX_DEGREE, MAX_GAUSS
from .triangle_rules import ORBITS

_WIDEST_LANES = 8
_MOST_POINTS = (MAX_DEGREE + 3) // 2
_NEWTON_STEPS = 2  # The first doubles the digits of the points, and the second finds the weights there.
_NO_WEIGHT = 1e-9  # at the centroid: a rest so small is the rounding of the other weights


class TensorRules(NamedTuple):
    """Every product of an n-point rule and a k-point rule on [0, 1], one after the other."""

    values: np.ndarray
    start: np.ndarray  # of the rule (n, k)


class SimplexRules(NamedTuple):
    """Rules for the mean over a simplex, one after the other."""

    values: np.ndarray
    places: np.ndarray  # the start and the size of each rule


def gauss_rule(n: int) -> tuple[Doubled, Doubled]:
    """The Gauss-Legendre points and weights on [0, 1]."""
    points, weights = _all_gauss_rules()
    own = slice(n * (n - 1) // 2, n * (n + 1) // 2)
    return points[own], weights[own]


@cache
def _all_gauss_rules() -> tuple[Doubled, Doubled]:
    """The rules of 1, 2, ... points. NumPy's points are polished by Newton's method."""
    sizes = np.arange(1, _MOST_POINTS + 1)
    n = sizes.repeat(sizes)
    each = np.arange(len(n))
    x = Doubled(np.concatenate([np.polynomial.legendre.leggauss(size)[0] for size in sizes]))
    for _ in range(_NEWTON_STEPS):
        legendre = [Doubled(np.ones(len(n))), x]
        for k in range(1, _MOST_POINTS):
            legendre.append(((2 * k + 1) * x * legendre[k] - k * legendre[k - 1]) / (k + 1))
        table = Doubled([P.high for P in legendre], [P.low for P in legendre])
        slope = n * (table[n - 1, each] - x * table[n, each]) / (1 - x * x)
        x = x - table[n, each] / slope
    return (1 + x) / 2, 1 / ((1 - x * x) * slope * slope)


@cache
def tensor_rules() -> TensorRules:
    start = np.zeros((MAX_GAUSS + 1, MAX_GAUSS + 1), np.int64)
    points, weights = _all_gauss_rules()
    products = (weights[: math.comb(MAX_GAUSS + 1, 2), None] * weights[None]).high
    parts = []
    size = 0
    for n in range(1, MAX_GAUSS + 1):
        for k in range(1, MAX_GAUSS + 1):
            t, u = np.divmod(np.arange(n * k), k)
            t += math.comb(n, 2)
            u += math.comb(k, 2)
            parts.append(_padded(np.array([points.high[t], points.high[u], products[t, u]])))
            start[n, k] = size
            size += parts[-1].size
    return TensorRules(np.concatenate(parts), start)


@cache
def simplex_rules() -> SimplexRules:
    """The rules on a point, a segment and a triangle, by dimension and degree."""
    degrees = range(MAX_DEGREE + 1)
    rules = [_rule(0.0, 0.0, [1.0]) for _ in degrees] + [_segment_rule(degree) for degree in degrees]
    rules += [symmetric_rule(degree) if degree <= max(ORBITS) else _conical_rule(degree) for degree in degrees]
    return _listed(rules)


def _listed(rules: list[np.ndarray]) -> SimplexRules:
    parts = [_padded(rule) for rule in rules]
    starts = np.cumsum([0, *map(len, parts[:-1])])
    sizes = [rule.shape[1] for rule in rules]
    return SimplexRules(np.concatenate(parts), np.column_stack([starts, sizes]))


def _padded(rule: np.ndarray) -> np.ndarray:
    """The rows in turn, each filled up to whole vectors with points of weight zero."""
    size = rule.shape[1]
    padded = rule[:, np.minimum(np.arange(size + -size % _WIDEST_LANES), size - 1)]
    padded[2:, size:] = 0
    return padded.ravel()


def _rule(*rows: Doubled | float | list[float]) -> np.ndarray:
    return np.array(np.broadcast_arrays(*(doubled(row).high for row in rows))).reshape(3, -1)


def _segment_rule(degree: int) -> np.ndarray:
    t, weights = gauss_rule(degree // 2 + 1)
    return _rule(t, 0.0, weights)


def _conical_rule(degree: int) -> np.ndarray:
    """A product rule on the square, collapsed to the triangle (Duffy, 1982)."""
    t, w = gauss_rule((degree + 3) // 2)
    rest = (1 - t)[:, None]
    return _rule(t[:, None], rest * t, 2 * rest * w[:, None] * w)


def symmetric_rule(degree: int) -> np.ndarray:
    """The rule of `triangle_rules.py` that has at least this degree, as doubles."""
    t, u, w = np.array(ORBITS[min(known for known in ORBITS if known >= degree)]).T
    third = (1 - Doubled(t) - u).high
    rule = np.hstack([[t, u, w], [u, third, w], [third, t, w]])
    rest = math.fsum([1, *-rule[2]])
    return np.column_stack([rule, [1 / 3, 1 / 3, rest]]) if rest > _NO_WEIGHT else rule
