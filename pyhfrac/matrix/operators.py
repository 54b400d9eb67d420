"""SciPy's `LinearOperator`, on top of a product with the columns of a plain array.

From SciPy 1.18 on, `matvec` passes stacks of vectors, of shape (..., N), and `matmat` stacks of blocks, of shape
(..., N, k). Native code trusts its sizes, so every shape is checked here, and brought to (N, k).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import issparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

ORDER_ADVICE = "a solution u has a value for every mesh point, and its vector is u.coefficients"


class Operator(LinearOperator, ABC):
    """A real square matrix."""

    def __init__(self, size: int) -> None:
        super().__init__(np.dtype(float), (size, size))

    @abstractmethod
    def _multiply(self, X: np.ndarray, *, transposed: bool) -> np.ndarray:
        """A X or Aᵀ X, for a real X of shape (N, k) with k ≥ 1."""

    def __rmatmul__(self, other: Any) -> Any:
        return self._with_sparse(other, on_left=True) if self._would_fill(other) else super().__rmatmul__(other)

    def __rmul__(self, other: Any) -> Any:
        return self._with_sparse(other, on_left=True) if self._would_fill(other) else super().__rmul__(other)

    def _would_fill(self, other: Any) -> bool:
        """Whether the product with a sparse matrix would be as large as this one in full."""
        return issparse(other) and other.shape == self.shape

    def _with_sparse(self, S: Any, *, on_left: bool) -> LinearOperator:
        """S A or A S, which stays an operator."""
        return aslinearoperator(S) @ self if on_left else super().dot(aslinearoperator(S))

    def dot(self, x: Any) -> Any:
        if self._would_fill(x):
            return self._with_sparse(x, on_left=False)
        if not (isinstance(x, LinearOperator) or np.isscalar(x)):
            if hasattr(x, "mesh") and hasattr(x, "values"):
                raise TypeError(f"a matrix multiplies vectors, not a {type(x).__name__}; {ORDER_ADVICE}")
            if np.ndim(x) == 1 and np.shape(x)[0] > self.shape[1]:
                raise ValueError(f"{self._mismatch(np.shape(x))}; {ORDER_ADVICE}")
        return super().dot(x)

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        return self._along(x, self._vector_axis(x), transposed=False)

    def _rmatvec(self, x: np.ndarray) -> np.ndarray:
        return self._along(x, self._vector_axis(x), transposed=True)

    def _matmat(self, X: np.ndarray) -> np.ndarray:
        return self._along(X, -2, transposed=False)

    def _rmatmat(self, X: np.ndarray) -> np.ndarray:
        return self._along(X, -2, transposed=True)

    def _vector_axis(self, x: np.ndarray) -> int:
        """The axis along which the vectors lie, which is the last, except in a single column."""
        return 0 if np.shape(x) == (self.shape[1], 1) else -1

    def _mismatch(self, shape: tuple[int, ...]) -> str:
        return f"dimension mismatch: the matrix has {self.shape[1]} columns, but the array has the shape {shape}"

    def _along(self, array: Any, axis: int, *, transposed: bool) -> np.ndarray:
        """The products with all the vectors that lie along `axis`."""
        array = array.toarray() if hasattr(array, "toarray") else np.asarray(array)
        if array.ndim < max(1, -axis) or array.shape[axis] != self.shape[1]:
            raise ValueError(self._mismatch(array.shape))
        if np.iscomplexobj(array):
            real, imaginary = (self._along(part, axis, transposed=transposed) for part in (array.real, array.imag))
            return real + 1j * imaginary
        vectors = array.swapaxes(0, axis)
        columns = vectors.reshape(len(vectors), math.prod(vectors.shape[1:]))
        if columns.shape[1] == 0:
            return np.zeros(array.shape)
        return self._multiply(columns, transposed=transposed).reshape(vectors.shape).swapaxes(0, axis)


class FunctionOperator(Operator):
    """The matrix whose products are multiply(X, transposed=...)."""

    def __init__(self, size: int, multiply: Callable[..., np.ndarray]) -> None:
        super().__init__(size)
        self._function = multiply

    def _multiply(self, X: np.ndarray, *, transposed: bool) -> np.ndarray:
        return self._function(X, transposed=transposed)
