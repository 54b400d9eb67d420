"""The dense inverse, which the paper's experiment starts from."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import inv, issymmetric, lapack

from .. import _checks
from .compressed import CompressedMatrix


def dense_inverse(A: CompressedMatrix | ArrayLike) -> np.ndarray:
    """A⁻¹, exactly symmetric if A is."""
    matrix = A.toarray() if isinstance(A, CompressedMatrix) else _checks.real_array("A", A)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"A must be a square matrix, but its shape is {matrix.shape}")
    if not issymmetric(matrix):
        return inv(matrix, check_finite=False)
    factor, indefinite = lapack.dpotrf(matrix.T)
    result = inv(matrix, check_finite=False) if indefinite else lapack.dpotri(factor, overwrite_c=True)[0].T
    for start in range(0, len(result), 256):  # in strips, to need no second copy
        stop = start + 256
        corner = np.tril(result[start:stop, start:stop])
        result[start:stop, start:stop] = corner + np.tril(corner, -1).T
        result[start:stop, stop:] = result[stop:, start:stop].T
    return result
