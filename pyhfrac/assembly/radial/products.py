"""The products λ^γ of the barycentric coordinates of two simplices, numbered for `simd/radial/reduction.h`."""

from functools import cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.special import comb, factorial

from .._layout import MOST_CORNERS, MOST_PRODUCTS


class Products(NamedTuple):
    """The fields of `Products` in `simd/radial/radial.h`."""

    exponents: np.ndarray
    scales: np.ndarray
    sources: np.ndarray
    sweeps: np.ndarray


@cache
def products_of(corners: int, degree: int) -> Products:
    own = _exponents(corners, degree)
    raised = _exponents(corners, degree + 1)
    sources = np.zeros((len(raised), MOST_CORNERS), np.uint16)
    sweeps = np.empty((corners, len(own)), np.uint16)
    for k, step in enumerate(np.eye(corners, dtype=int)):
        on_a_face = (k + 1) * MOST_PRODUCTS + _ranks(np.delete(raised, k, axis=1))
        sources[:, k] = np.where(raised[:, k] > 0, _ranks(np.maximum(raised - step, 0)), on_a_face)
        sweeps[k] = np.argsort(-raised[:, k], kind="stable")[: len(own)]
    exponents = np.pad(own, [(0, 0), (0, MOST_CORNERS - corners)]).astype(np.uint8)
    return Products(exponents, 1 / factorial(own).prod(axis=1), sources, sweeps)


def _exponents(corners: int, degree: int) -> np.ndarray:
    """All γ of a degree, by their rank."""
    sums = np.array(list(combinations_with_replacement(range(degree + 1), corners - 1)))
    exponents = np.diff(sums, axis=1, prepend=0, append=degree)
    return exponents[_ranks(exponents).argsort()]


def _ranks(exponents: np.ndarray) -> np.ndarray:
    """`product_rank`: the partial sums of γ, made to increase, in the combinatorial number system."""
    k = np.arange(1, exponents.shape[1])
    return np.rint(comb(np.cumsum(exponents[:, :-1], axis=1) + k - 1, k).sum(axis=1)).astype(int)
