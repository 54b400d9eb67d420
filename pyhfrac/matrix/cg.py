"""Preconditioned conjugate gradients, stopped by a bound on the error in the energy norm.

If μ is at most the smallest eigenvalue of P A, for the preconditioner P, then (Meurant and Tichý)

    ‖x − xₖ‖²_A ≤ φₖ rₖᵀ P rₖ / μ,    φ₀ = 1,  φₖ = φₖ₋₁ / (φₖ₋₁ + βₖ).

SciPy's `cg` stops by the residual alone, and does not give the coefficients from which μ can be checked.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from .. import _runtime

Product = Callable[[np.ndarray], np.ndarray]


class Iterate(NamedTuple):
    x: np.ndarray
    iterations: int
    lowest: float  # Ritz value: an estimate, from above, of the smallest eigenvalue of P A


def conjugate_gradients(A: Product, P: Product, b: np.ndarray, tol: float, mu: float, progress: bool) -> Iterate:
    """x with ‖A⁻¹b − x‖_A ≤ tol ‖x‖_A, for b ≠ 0."""
    scale = np.abs(b).max()  # keeps squares in range
    x, residual = np.zeros(len(b)), b / scale
    direction = P(residual)
    rho, phi, energy = float(residual @ direction), 1.0, 0.0
    alphas, betas = [], []
    with _runtime.serial_blas, _runtime.progress_bar("conjugate gradients", None, progress) as bar:
        while phi * rho > mu * tol**2 * energy:
            image = A(direction)
            curvature = float(direction @ image)
            if not curvature > 0 or len(alphas) > 10 * len(b) + 100:
                raise np.linalg.LinAlgError("conjugate gradients broke down: the matrix is singular to its accuracy")
            alphas.append(rho / curvature)
            x += alphas[-1] * direction
            residual -= alphas[-1] * image
            energy += alphas[-1] * rho
            smoothed = P(residual)
            previous, rho = rho, float(residual @ smoothed)
            betas.append(rho / previous)
            direction = smoothed + betas[-1] * direction
            phi /= phi + betas[-1]
            bar.update()
    alpha, beta = np.array(alphas), np.array(betas[:-1])
    diagonal, beside = 1 / alpha + np.append(0, beta / alpha[:-1]), np.sqrt(beta) / alpha[:-1]
    return Iterate(scale * x, len(alphas), eigvalsh_tridiagonal(diagonal, beside, "i", (0, 0))[0])
