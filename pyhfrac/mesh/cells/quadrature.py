"""Quadrature on the cells of a mesh, by the conical product rules of Stroud (1971)."""

import math
from collections.abc import Iterator
from functools import cache, reduce
from itertools import product

import numpy as np
from scipy.special import roots_jacobi

POINTS_PER_CALL = 1 << 17  # of a user's function, so that its arrays stay in the cache


@cache
def simplex_rule(dim: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The rule of n points an axis, which is exact to degree 2n − 1: barycentric points, and weights that sum to 1."""
    rules = [roots_jacobi(n, dim - 1 - axis, 0) for axis in range(dim)]
    t = (np.array(list(product(*(nodes for nodes, _ in rules)))) + 1) / 2
    ones = np.ones(len(t))
    # Each axis takes the share t of what the axes before it have left.
    left = np.cumprod(np.column_stack([ones, 1 - t]), axis=1)
    weights = reduce(np.multiply.outer, (weights for _, weights in rules)).ravel()
    return left * np.column_stack([t, ones]), weights / math.fsum(weights)


def sample_points(corners: np.ndarray, barycentric: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Runs of simplices, each with the points of a rule on those simplices, of shape (n, d) and one after another."""
    count = POINTS_PER_CALL // len(barycentric)
    for start in range(0, len(corners), count):
        run = slice(start, start + count)
        yield run, (barycentric @ corners[run]).reshape(-1, corners.shape[2])
