"""Factors a scaled matrix, and starts again with less truncation if that has spoilt a pivot.

A shift of the diagonal would be cheaper, but would hide an indefinite matrix.
"""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

import numpy as np

from ..h.compressed import CompressedMatrix
from ..h2.matrix import H2Matrix
from . import triangles
from ._recursion import SmallPivot
from .skeleton import elimination
from .skeleton.factors import SkeletonFactors
from .triangles import Triangles
from .truncation import ROUNDING, Truncation

Factors = Triangles | SkeletonFactors
Result = TypeVar("Result")

_RETRY_FACTOR = 1000  # After a bad pivot, the next attempt truncates so many times less.
_SHIFT_GROWTH = 10


def factor(
    A: CompressedMatrix, weights: np.ndarray, truncation: Truncation, *, symmetric: bool, progress: bool
) -> Factors:
    """Cholesky's factors if `symmetric`, or else LU's, in the form that suits A."""
    if isinstance(A, H2Matrix):
        return _skeletonize(A, weights, truncation, symmetric=symmetric, progress=progress)
    return triangulate(A, weights, truncation, symmetric=symmetric, progress=progress)


def cheapest(A: CompressedMatrix, method: Callable[..., Result]) -> Result:
    """method(symmetric=...) for Cholesky's factors if they exist, since they cost half as much, or else for LU's."""
    if A.near.may_be_definite():
        with contextlib.suppress(np.linalg.LinAlgError):
            return method(symmetric=True)
    return method(symmetric=False)


def triangulate(
    A: CompressedMatrix, weights: np.ndarray, truncation: Truncation, *, symmetric: bool, progress: bool
) -> Triangles:
    """The factors in H form. If a cap on the rank spoils a pivot, it is applied to the finished factors instead."""
    method = partial(triangles.factor, A, weights, symmetric=symmetric, progress=progress)
    factors, attempt = _first_success(method, A, weights, truncation, symmetric=symmetric)
    if attempt.rank == truncation.rank:
        return factors
    return triangles.capped(factors, A.partition.trees, truncation.rank)


def _skeletonize(
    A: H2Matrix, weights: np.ndarray, truncation: Truncation, *, symmetric: bool, progress: bool
) -> SkeletonFactors:
    """The factors in linear time. Finished skeletons cannot be cut to a rank.

    So if a cap on the rank spoils a pivot, and finer factors exist, the diagonal is raised until the pivots hold.
    """
    method = partial(elimination.factor, A, weights, symmetric=symmetric, progress=progress)
    factors, attempt = _first_success(method, A, weights, truncation, symmetric=symmetric)
    if attempt.rank == truncation.rank:
        return factors
    del factors
    shift = attempt.bound / _RETRY_FACTOR
    while True:
        with contextlib.suppress(SmallPivot):
            return method(truncation._replace(shift=shift))
        shift *= _SHIFT_GROWTH


def _first_success(
    method: Callable[[Truncation], Result],
    A: CompressedMatrix,
    weights: np.ndarray,
    truncation: Truncation,
    *,
    symmetric: bool,
) -> tuple[Result, Truncation]:
    """The factors at the coarsest truncation that has any, and that truncation."""
    for attempt in _ever_finer(truncation):
        try:
            return method(attempt), attempt
        except SmallPivot as failure:
            place, pivot = failure.args
    where = f"at row {A.partition.trees.order[place]}, with a pivot of {pivot / weights[place] ** 2:.2g}"
    if symmetric:
        raise np.linalg.LinAlgError(
            f"Cholesky broke down {where}: A is not positive definite. If it should be, compress it with a smaller "
            "tol; if it is indefinite, try lu"
        )
    raise np.linalg.LinAlgError(
        f"LU broke down {where}: A is singular, or needs pivoting beyond a diagonal leaf. Try a larger leaf_size, or "
        "compress A with a smaller tol"
    )


def _ever_finer(first: Truncation) -> Iterator[Truncation]:
    """The truncations to try, down to rounding."""
    yield first
    bound = first.bound if first.rank is None else 1.0
    while bound > ROUNDING:
        bound = min(bound, 1.0) / _RETRY_FACTOR
        yield Truncation(bound)
