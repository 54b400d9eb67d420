"""Gauss rules on triangles and tetrahedra, with a degree for each direction, as `simd/cell_pairs/sum.h` reads them.

A product rule follows the directions of a thin cell, and so takes few points across it. A symmetric rule has fewer
points on a round one. While it is made, a rule has the barycentric coordinates of its points, and their weights.
"""

import math
from functools import cache
from itertools import combinations_with_replacement, permutations, product
from typing import NamedTuple

import numpy as np
from scipy.special import roots_jacobi

from ..space.element import monomial_values, monomials
from ._layout import MAX_RULE_DEGREE, MEANS_WIDTH, MOST_RULE_POINTS, RULE_PADDING
from .quadrature import symmetric_rule
from .tetrahedron_rules import TETRAHEDRON_ORBITS
from .triangle_rules import ORBITS

Rule = tuple[np.ndarray, np.ndarray]

_MOST_POINTS = MAX_RULE_DEGREE // 2 + 1  # in one direction
_DISTINCT_DIGITS = 9  # Coordinates of an orbit that agree so far are the same.


class CellRules(NamedTuple):
    """The fields of `CellRules` in `simd/cell_pairs/pairs.h`."""

    values: np.ndarray
    singles: np.ndarray
    places: np.ndarray  # A size of 0 says that there is no rule.


@cache
def cell_rules(dim: int, q: int) -> CellRules:
    """The rules for the monomials of a degree q. An interval needs none."""
    rules: list[Rule] = []
    choice = np.array([-1])
    if dim > 1:
        rules, choice = _triangle_rules() if dim == 2 else _tetrahedron_rules()
    parts = []
    for points, weights in rules:
        padded = points[np.minimum(np.arange(len(points) + -len(points) % RULE_PADDING), len(points) - 1)]
        weighted = weights[:, None] * monomial_values(monomials(dim, q), points)
        parts.append(np.append(padded[:, 1:].T, weighted))
    starts = np.cumsum([0, *map(len, parts)])
    sizes = [*(len(weights) for _, weights in rules), 0]
    # The last vector of weights may be read beyond its end.
    values = np.concatenate([*parts, np.zeros(MEANS_WIDTH)])
    return CellRules(values, values.astype(np.float32), np.column_stack([starts, sizes])[choice])


@cache
def _triangle_rules() -> tuple[list[Rule], np.ndarray]:
    """The rules, and which to take, by the degrees from the first corner to the opposite edge and along that."""
    rules = list(symmetric_rules(2).values())
    symmetric = len(rules)
    fans: dict[tuple[int, int], int] = {}
    choice = np.full((MAX_RULE_DEGREE + 1, MAX_RULE_DEGREE + 1), -1)
    for across, along in combinations_with_replacement(range(MAX_RULE_DEGREE + 1), 2):
        sizes = (along // 2 + 1, across // 2 + 1)
        if sizes not in fans:
            fans[sizes] = len(rules)
            rules.append(_join(_corner(), _join(_corner(), _corner(), sizes[1]), sizes[0]))
        is_symmetric = along < symmetric and len(rules[along][1]) < math.prod(sizes)
        choice[along, across] = along if is_symmetric else fans[sizes]
    return rules, choice


@cache
def _tetrahedron_rules() -> tuple[list[Rule], np.ndarray]:
    """The rules, and which to take: by whether the cell is paired, the degree of its first direction, and half of
    those of the others.

    The third direction is the edge of the last two corners. The second is that of the first two if the cell is paired,
    and otherwise runs from the second corner to the last edge. The first joins what is left.
    """
    rules: list[Rule] = []
    choice = np.full((2, MAX_RULE_DEGREE + 1, _MOST_POINTS, _MOST_POINTS), -1)
    for is_paired, (n, m, k) in product((0, 1), product(range(1, _MOST_POINTS + 1), repeat=3)):
        if not n >= m >= k or n * m * k > MOST_RULE_POINTS:
            continue
        edge = _join(_corner(), _corner(), k)
        choice[is_paired, 2 * n - 2 : 2 * n, m - 1, k - 1] = len(rules)
        if is_paired:
            rules.append(_join(_join(_corner(), _corner(), m), edge, n))
        else:
            rules.append(_join(_corner(), _join(_corner(), edge, m), n))
    for degree, rule in sorted(symmetric_rules(3).items(), reverse=True):
        rules.append(rule)
        sizes = np.array([*(len(weights) for _, weights in rules), 0])
        served = choice[:, : degree + 1]
        served[sizes[served] > sizes[-2]] = len(rules) - 1
    return rules, choice


@cache
def symmetric_rules(dim: int) -> dict[int, Rule]:
    """Those on a triangle or a tetrahedron, by their degree. A segment has none."""
    if dim == 3:
        return {degree: _tetrahedron_rule(degree) for degree in TETRAHEDRON_ORBITS}
    rules = {}
    for degree in range(max(ORBITS) + 1 if dim == 2 else 0):
        t, u, weights = symmetric_rule(degree)
        rules[degree] = np.column_stack([1 - t - u, t, u]), weights
    return rules


def _tetrahedron_rule(degree: int) -> Rule:
    points = []
    weights = []
    for *first, weight in TETRAHEDRON_ORBITS[degree]:
        orbit = np.array(list(permutations([*first, 1 - math.fsum(first)])))
        _, distinct = np.unique(orbit.round(_DISTINCT_DIGITS), axis=0, return_index=True)
        points.append(orbit[distinct])
        weights += [weight / len(distinct)] * len(distinct)
    return np.vstack(points), np.array(weights)


def _corner() -> Rule:
    return np.ones((1, 1)), np.ones(1)


def _join(first: Rule, second: Rule, n: int) -> Rule:
    """The rule on the simplex that two others span, with n points on each segment from the one to the other."""
    t, weights = jacobi_rule(n, first[0].shape[1] - 1, second[0].shape[1] - 1)
    i, j, k = np.indices((n, len(first[1]), len(second[1]))).reshape(3, -1)
    points = np.hstack([(1 - t[i, None]) * first[0][j], t[i, None] * second[0][k]])
    return points, weights[i] * first[1][j] * second[1][k]


@cache
def jacobi_rule(n: int, a: int, b: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's rule for the mean over [0, 1] with the weight (1 − t)ᵃ tᵇ."""
    x, weights = roots_jacobi(n, a, b)
    return (x + 1) / 2, weights / math.fsum(weights)
