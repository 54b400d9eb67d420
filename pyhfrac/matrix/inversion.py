"""Approximate inverses B ≈ A⁻¹ in H-format, and their error ‖A⁻¹ − B‖₂."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import aslinearoperator

from .. import _checks
from . import compression, norms
from .dense import dense_inverse
from .hmatrix import HMatrix
from .partition import Partition


def inverse(
    A: HMatrix | ArrayLike,
    rank: int | None = None,
    tol: float | None = None,
    format: str = "h",
    method: str = "svd",
    partition: Partition | None = None,
) -> HMatrix:
    """B ≈ A⁻¹ on A's partition, with far blocks of at most `rank`, or with ‖A⁻¹ − B‖₂ ≤ tol ‖A⁻¹‖₂.

    "svd" takes the best approximation of each block of the dense inverse. A may be an array if `partition` is given.
    """
    _checks.choice("format", format, ("h",))
    _checks.choice("method", method, ("svd",))
    rank, tol = compression.accuracy(rank, tol)
    if partition is None:
        if not isinstance(A, HMatrix):
            raise TypeError("A must be an HMatrix, or an array together with partition=")
        partition = A.partition
    compression.require_partition(partition, np.shape(A))
    return HMatrix.from_dense(dense_inverse(A), partition, rank, tol)


def inverse_error(A: HMatrix | ArrayLike, B: Any, seed: norms.Seed = 0) -> norms.Estimate:
    """‖A⁻¹ − B‖₂, for any operator B."""
    approximation = norms.as_operator("B", B)
    if approximation.shape != np.shape(A):
        raise ValueError(f"A has shape {np.shape(A)}, but B has shape {approximation.shape}")
    return norms.norm2(aslinearoperator(dense_inverse(A)) - approximation, seed)
