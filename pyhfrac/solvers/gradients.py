"""Preconditioned conjugate gradients (Hestenes and Stiefel, 1952), which stop on the error in the energy norm.

With the preconditioner B and the residual r, the squared error is rᵀ A⁻¹ r ≤ rᵀ B r / μ, where μ is the smallest
eigenvalue of B A. The iteration's own coefficients form a Lanczos matrix, whose smallest eigenvalue tends to μ. SciPy's
`cg` stops on the residual instead, and cannot sum its inner products over ranks.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator

from .._support import runtime

MOST_STEPS = 1000
_MASS_TOL = 1e-15

Preconditioner = Callable[[np.ndarray], np.ndarray]


class Start(NamedTuple):
    """A first guess."""

    x: np.ndarray
    residual: np.ndarray  # b − A x


class Iterate(NamedTuple):
    """The result of an iteration."""

    x: np.ndarray
    steps: int
    error: float  # estimated, relative to x, in the energy norm
    image: np.ndarray | None = None  # A x, if the iteration knows it


def conjugate_gradients(
    A: LinearOperator,
    B: Preconditioner,
    b: np.ndarray,
    start: Start | None,
    tol: float,
    total: Callable[[float], float],
    *,
    progress: bool,
) -> Iterate:
    """Solves A x = b. Raises `LinAlgError` if A turns out not to be positive definite.

    Where B has zero rows and columns, x keeps the values of `start`, and those equations are ignored. `total` sums a
    number over the processes that share the vectors.
    """
    x = np.zeros(len(b)) if start is None else start.x.copy()
    residual = b.copy() if start is None else start.residual.copy()
    alphas: list[float] = []
    betas: list[float] = []
    # BLAS's threads would still spin during the next product.
    with runtime.serial_blas(), runtime.progress_bar("iterating", None, progress=progress) as bar:
        direction = B(residual)
        if not total(float(np.count_nonzero(direction))):
            return Iterate(x, steps=0, error=0.0)
        rho = total(residual @ direction)
        while True:
            image = A @ direction
            curvature = total(direction @ image)
            if not curvature > 0:
                raise np.linalg.LinAlgError("the compressed matrix is not positive definite")
            alphas.append(rho / curvature)
            x += alphas[-1] * direction
            residual -= alphas[-1] * image

            preconditioned = B(residual)
            previous_rho = rho
            rho = total(residual @ preconditioned)
            energy = total((b - residual) @ x)
            mu = _smallest_ritz_value(np.array(alphas), np.array(betas))
            error = float(np.sqrt(abs(rho / energy / mu)))
            if error <= tol or len(alphas) == MOST_STEPS:
                return Iterate(x, len(alphas), error, b - residual)

            betas.append(rho / previous_rho)
            direction = preconditioned + betas[-1] * direction
            bar.update()


def solve_with_mass(M: csr_array, b: np.ndarray) -> np.ndarray:
    """M⁻¹ b to rounding. Its diagonal makes a mass matrix well conditioned on any mesh."""
    scale = np.abs(b).max() or 1.0
    diagonal = M.diagonal()
    found = conjugate_gradients(M, lambda r: r / diagonal, b / scale, None, _MASS_TOL, float, progress=False)
    return scale * found.x


def _smallest_ritz_value(alphas: np.ndarray, betas: np.ndarray) -> float:
    # B is known only up to a factor, whose square could leave the range of doubles.
    steps = alphas / alphas[0]
    diagonal = 1 / steps + np.append(0, betas / steps[:-1])
    return eigvalsh_tridiagonal(diagonal, np.sqrt(betas) / steps[:-1])[0] / alphas[0]
