"""Approximate inverses B ≈ A⁻¹ as H- or H²-matrices."""

from __future__ import annotations

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ..._support import checks
from .. import dense, norms
from ..h import compression
from ..h.compressed import CompressedMatrix
from ..h.matrix import HMatrix
from ..h2.matrix import draft_rank, nest
from ..trees.partition import Partition, require_partition
from . import attempts, triangles
from .errors import residual_error
from .factorization import Factorization
from .triangles import Triangles
from .truncation import ROUNDING, Truncation

# Truncation errors pile up and are amplified by cond(A), so an inverse of rank r is computed at rank 1.5 r + this.
_SPARE_RANK = 6
_PROBE_BOUND = 0.01  # of the coarse factors that give a first estimate of cond(A)
_PROBE_MARGIN = 4  # If finer factors raise that estimate by more, the coarse ones have missed a small singular value.
_LOOSEST = 0.1  # With a larger relative error, a matrix is no inverse at all.
_RETRY_SHARE = 0.1  # A result that misses is redone at least so much more finely, and aims at this share of `tol`.
_NORM_STEPS = 3


def inverse(
    A: CompressedMatrix | ArrayLike,
    rank: int | None = None,
    tol: float | None = None,
    format: str = "h",
    method: str = "arithmetic",
    partition: Partition | None = None,
    *,
    progress: bool = False,
) -> CompressedMatrix:
    """Approximate A⁻¹ by a compressed matrix B on the same partition.

    Karkulik and Melenk (2019) prove that for the fractional Laplacian the error of the best B falls exponentially in
    the rank.

    Parameters
    ----------
    A : HMatrix, H2Matrix or array_like
        An array needs `partition`.
    rank : int, optional
        The largest rank of a far block, or for "h2" of a cluster basis.
    tol : float, optional
        Instead of `rank`, asks for ‖A⁻¹ − B‖₂ ≤ tol ‖A⁻¹‖₂. The default is 1e-8, and the smallest 1e-14.
    format : {"h", "h2"}, optional
    method : {"arithmetic", "svd"}, optional
        "arithmetic" inverts the H-factors of A, in near-linear time. "svd" takes the best approximation of each block
        of the dense inverse.
    partition : Partition, optional
        The blocks of B. The default is those of A.
    progress : bool, optional
        Whether to show progress on standard error.

    Returns
    -------
    HMatrix or H2Matrix

    Raises
    ------
    numpy.linalg.LinAlgError
        If A is singular to working precision.

    Examples
    --------
    >>> A = hf.FractionalLaplacian(hf.meshes.interval(0.005), s=0.5).assemble("h")
    >>> errors = [hf.inverse_error(A, hf.inverse(A, rank=r)).value for r in (2, 4)]
    >>> bool(errors[1] < errors[0] / 100)
    True
    """
    checks.assembled("A", A)
    checks.choice("format", format, ("h", "h2"))
    checks.choice("method", method, ("arithmetic", "svd"))
    rank, tol = compression.accuracy(rank, tol)
    if partition is None:
        if not isinstance(A, CompressedMatrix):
            raise TypeError(f"A must be an HMatrix, an H2Matrix, or an array with partition=, not {type(A).__name__}")
        partition = A.partition
    require_partition(partition, np.shape(A))
    if format == "h":
        return _inverse(A, rank, tol, method, partition, progress=progress)
    if tol is None:
        return nest(_inverse(A, draft_rank(rank), None, method, partition, progress=progress), rank, None)
    # The H-matrix and its nesting get half of the tolerance each.
    draft = _inverse(A, None, tol / 2, method, partition, progress=progress)
    return nest(draft, None, tol / 2 * norms.lower_bound(draft) / (1 + tol))


def dense_inverse(A: CompressedMatrix | ArrayLike) -> np.ndarray:
    if not isinstance(A, CompressedMatrix):
        return dense.inverse(checks.real_array("A", A))
    dense.require_room_for_array(A.shape[0], A.shape[1], dense.NO_DENSE_INVERSE, copies=2)
    return dense.inverse(A.toarray())


def _inverse(
    A: CompressedMatrix | ArrayLike,
    rank: int | None,
    tol: float | None,
    method: str,
    partition: Partition,
    *,
    progress: bool,
) -> HMatrix:
    if method == "svd":
        exact = dense_inverse(A)
        bound = None if tol is None else tol * norms.lower_bound(exact)
        return HMatrix(partition, compression.from_array(exact, partition, rank, bound, progress=progress))
    if not isinstance(A, CompressedMatrix):
        A = HMatrix.from_dense(A, partition, tol=compression.SMALLEST_TOL)
    elif partition is not A.partition:
        raise ValueError("method='arithmetic' works on A's own partition; leave out partition=")
    if tol is None:
        return _inverse_of_rank(A, rank or 0, progress=progress)
    return _inverse_within(A, tol, progress=progress)


def _inverse_of_rank(A: CompressedMatrix, rank: int, *, progress: bool) -> HMatrix:
    clusters = A.partition.trees
    working = Truncation(0, rank + rank // 2 + _SPARE_RANK)
    weights = A.near.equilibration()
    factors = _triangles(A, weights, working, progress=progress)
    draft = triangles.invert(factors, clusters, working, progress=progress)
    del factors
    return HMatrix(A.partition, compression.recompress(draft, clusters, weights, rank, None))


def _inverse_within(A: CompressedMatrix, tol: float, *, progress: bool) -> HMatrix:
    """The inverse to `tol`. The result is measured, and redone if it misses.

    Let B̃ be the inverse of the scaled matrix. An error E in the factors moves B by about ‖B‖ ‖B̃‖ ‖E‖, and an error R
    in the right sides of B̃ L = W⁻ᵀ moves B̃ by about ‖B̃‖^½ ‖R‖.
    """
    clusters = A.partition.trees
    weights = A.near.equilibration()
    scaled_norm = _scaled_inverse_norm(A.partition, _triangles(A, weights, Truncation(_PROBE_BOUND), progress=progress))
    share = 1.0
    while True:
        bound = min(share * tol, _LOOSEST) / scaled_norm
        factors = _triangles(A, weights, Truncation(bound), progress=progress)
        factorization = Factorization(A.partition, factors)
        guess = scaled_norm
        scaled_norm = _scaled_inverse_norm(A.partition, factors)
        if scaled_norm > _PROBE_MARGIN * guess and bound > ROUNDING:
            continue

        norm = norms.lower_bound(factorization.inv, _NORM_STEPS)
        truncation = Truncation(share * tol * norm / (weights.max() ** 2 * np.sqrt(scaled_norm)))
        draft = triangles.invert(factors, clusters, truncation, progress=progress)
        B = HMatrix(A.partition, compression.recompress(draft, clusters, weights, None, tol * norm))
        del draft

        # The estimate of the error is a lower bound, so it must be well below the tolerance.
        error = norms.lower_bound(residual_error(A, B, factorization.inv), _NORM_STEPS) / norm
        if error <= tol / 2:
            return B
        if bound <= ROUNDING:
            break
        share *= _RETRY_SHARE * min(1, tol / error)
    if error > _LOOSEST:
        raise np.linalg.LinAlgError(
            f"A is singular to working precision: its condition number is {scaled_norm:.0e} or more"
        )
    if error > tol:
        checks.warn_of_accuracy(f"the inverse misses tol = {tol:g}: rounding limits it to about {error:.0e}")
    return B


def _triangles(A: CompressedMatrix, weights: np.ndarray, truncation: Truncation, *, progress: bool) -> Triangles:
    """An inverse is built from factors in H form, whatever the form of A."""
    return attempts.cheapest(A, partial(attempts.triangulate, A, weights, truncation, progress=progress))


def _scaled_inverse_norm(partition: Partition, factors: Triangles) -> float:
    """A close lower bound of ‖(S A S)⁻¹‖₂, for the scaling S that the factors have."""
    unweighted = Factorization(partition, factors._replace(weights=np.ones(partition.shape[0])))
    return norms.lower_bound(unweighted.inv, _NORM_STEPS)
