"""Gauss rules on points, segments and triangles, as the kernels of Ewald's method read them."""

from functools import cache
from typing import NamedTuple

import numpy as np

from ...mesh.cells.quadrature import simplex_rule
from ..quadrature import symmetric_rule
from ..triangle_rules import ORBITS

NO_RULE = -1


class Rules(NamedTuple):
    """Rule k has the rows start[k] to start[k + 1]."""

    rows: np.ndarray  # the two coordinates t and u of a point, and its weight
    start: np.ndarray
    of_degree: np.ndarray  # the rule for each dimension and degree, with `NO_RULE` in a last column


@cache
def gauss_rules(highest: int) -> Rules:
    """The rules up to some degree."""
    rules = [np.array([[0.0, 0.0, 1.0]])]
    of_degree = np.zeros((3, highest + 2), np.int32)
    of_degree[1:, -1] = NO_RULE
    for dim in 1, 2:
        for degree in range(highest + 1):
            rule = _rule(dim, degree)
            if degree == 0 or len(rule) > len(rules[-1]):
                rules.append(rule)
            of_degree[dim, degree] = len(rules) - 1
    start = np.cumsum([0, *map(len, rules)], dtype=np.int32)
    return Rules(np.ascontiguousarray(np.vstack(rules)), start, of_degree)


def _rule(dim: int, degree: int) -> np.ndarray:
    if dim == 2 and 1 < degree <= max(ORBITS):
        return symmetric_rule(degree).T
    barycentric, weights = simplex_rule(dim, degree // 2 + 1)
    return np.column_stack([barycentric[:, 1:], np.zeros((len(weights), 2 - dim)), weights])
