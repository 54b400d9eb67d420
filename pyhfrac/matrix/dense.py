"""Dense factorizations and inverses, in strips of columns: Ctrl-C could not stop one long call of LAPACK."""

import math

import numpy as np
from scipy.linalg import lapack, lu_solve, solve_triangular

from .._support import memory

NO_DENSE_INVERSE = "use method='arithmetic', which needs no dense inverse"

_STEP = 1e10  # multiplications between two chances for Ctrl-C
_CACHED_WIDTH = 128  # of strips that are transposed
_FEWEST_RIGHT_SIDES = 16

LU = tuple[np.ndarray, np.ndarray]


def require_room_for_array(rows: float, cols: float, advice: str, copies: int = 1) -> None:
    """Refuses work that needs so many `copies` of a dense matrix, if they would not fit into memory."""
    what = f"a dense matrix of {rows:,.0f} × {cols:,.0f}"
    memory.require(8 * rows * cols * copies, what if copies == 1 else f"work on {what}", advice)


def _strips(n: int, width: int | None = None) -> list[slice]:
    """Ranges of columns, by default so wide that a product of two strips takes `_STEP` multiplications."""
    width = width or max(1, int(math.sqrt(_STEP / n)))
    return [slice(start, min(start + width, n)) for start in range(0, n, width)]


def _copy(matrix: np.ndarray) -> np.ndarray:
    """A copy by rows. That of a large matrix, too, would keep Ctrl-C waiting if it were made at once."""
    result = np.empty(matrix.shape, np.result_type(matrix, float))
    for j in _strips(len(matrix)):
        result[j] = matrix[j]
    return result


def _mirrored(A: np.ndarray) -> np.ndarray:
    """The symmetric matrix that has the lower triangle of A."""
    return np.tril(A) + np.tril(A, -1).T


def is_symmetric(A: np.ndarray) -> bool:
    return all(np.array_equal(A[j, : j.stop], A[: j.stop, j].T) for j in _strips(len(A), _CACHED_WIDTH))


def cholesky(A: np.ndarray) -> None:
    """The lower triangle of A ← L, where L Lᵀ = A. Raises `LinAlgError` if A is not positive definite."""
    strips = _strips(len(A))
    for k, j in enumerate(strips):
        if j.start > 0:
            for i in strips[k:]:
                A[i, j] -= A[i, : j.start] @ A[j, : j.start].T
        upper, indefinite = lapack.dpotrf(A[j, j].T, overwrite_a=True)
        if indefinite:
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        A[j, j] = upper.T
        if j.stop < len(A):
            A[j.stop :, j] = solve_triangular(upper, A[j.stop :, j].T, "T", check_finite=False).T


def _invert_cholesky(A: np.ndarray) -> None:
    """A ← (L Lᵀ)⁻¹ from L. With G = L₂₁ L₁₁⁻¹, B₂₁ = −B₂₂ G and B₁₁ = (L₁₁ L₁₁ᵀ)⁻¹ − Gᵀ B₂₁."""
    strips = _strips(len(A))
    for k, j in reversed(list(enumerate(strips))):
        rest = slice(j.stop, None)
        corner = lapack.dpotri(A[j, j].T)[0].T
        if j.stop < len(A):
            G = solve_triangular(A[j, j].T, A[rest, j].T, check_finite=False).T
            for i in strips[k + 1 :]:
                A[i, j] = -(A[i, rest] @ G)
            corner -= G.T @ A[rest, j]
            A[j, rest] = A[rest, j].T
        A[j, j] = _mirrored(corner)


def lu(matrix: np.ndarray) -> LU:
    """What `scipy.linalg.lu_factor` returns. Raises `LinAlgError` at a pivot of zero."""
    require_room_for_array(len(matrix), len(matrix), "compress it with HMatrix.from_dense")
    A = _copy(matrix.T).T
    pivots = np.empty(len(matrix), np.intc)
    strips = _strips(len(matrix))
    getrf, laswp = lapack.get_lapack_funcs(("getrf", "laswp"), (A,))
    for j in strips:
        panel, swaps, singular = getrf(A[j.start :, j], overwrite_a=True)
        if singular:
            raise np.linalg.LinAlgError("A is singular, so it has no inverse")
        A[j.start :, j] = panel
        pivots[j] = j.start + swaps
        for k in strips:
            if k != j:
                A[j.start :, k] = laswp(A[j.start :, k], swaps)
            if k.start > j.start:
                A[j, k] = solve_triangular(A[j, j], A[j, k], lower=True, unit_diagonal=True, check_finite=False)
                A[j.stop :, k] -= (A[j, k].T @ A[j.stop :, j].T).T
    return A, pivots


def inverse(matrix: np.ndarray) -> np.ndarray:
    """A⁻¹, exactly symmetric if A is."""
    n = len(matrix)
    symmetric = is_symmetric(matrix)
    require_room_for_array(n, n, NO_DENSE_INVERSE)
    result = _copy(matrix)
    if symmetric:
        try:
            cholesky(result)
            _invert_cholesky(result)
            return result
        except np.linalg.LinAlgError:
            pass  # The matrix is indefinite, and LU may still serve.
    factors = lu(matrix)
    for j in _strips(n, max(_FEWEST_RIGHT_SIDES, int(_STEP / n**2))):
        result[:, j] = lu_solve(factors, np.eye(n, j.stop - j.start, -j.start), check_finite=False)
    if symmetric:
        for j in _strips(n, _CACHED_WIDTH):
            result[j, j] = _mirrored(result[j, j])
            result[j, j.stop :] = result[j.stop :, j].T
    return result
