"""Solves (−Δ)^s u = f in the domain, with u = 0 outside.

Let D be the diagonal of A, and λ the smallest eigenvalue of D^(−½) A D^(−½). A matrix error E moves the solution by
at most ‖D^(−½) E D^(−½)‖₂ / λ, relatively, in the energy norm. Half of `tol` goes to that, half to the iteration.
λ is of order N^(−2s/d) on shape-regular meshes, graded ones included. The solver starts from that guess, estimates λ
from its factorization, and starts again if the guess was too high.
"""

import warnings
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from . import _checks
from .laplacian import FORMATS, SMALLEST_TOL, FractionalLaplacian
from .matrix.arithmetic import Truncation
from .matrix.factorization import equilibrate, factor_within, scaled_inverse_norm
from .mesh.elements import Field
from .mesh.mesh import Mesh
from .solution import Solution

_LARGEST_DENSE = 1500  # unknowns; the two formats take about equally long here
_ROUNDING = 1e-15  # no matrix is more accurate than this


class _Result(NamedTuple):
    x: np.ndarray
    iterations: int
    lowest: float  # an estimate of λ


def solve(
    mesh: Mesh, s: float, f: Field = 1.0, tol: float = 1e-6, format: str = "auto", *, progress: bool = False
) -> Solution:
    """The piecewise linear Galerkin solution, to a relative distance of `tol` in the energy norm.

    `f` is a number, one value per mesh point, or a function of points of shape (n, d). `format` is "dense", "h" or
    "auto".
    """
    operator = FractionalLaplacian(mesh, s)
    tol, size = _checks.tolerance(tol, SMALLEST_TOL), len(mesh.dofs)
    if _checks.choice("format", format, ("auto", *FORMATS)) == "auto":
        format = "dense" if size <= _LARGEST_DENSE else "h"
    b = operator.load(f)
    scale = np.abs(b).max()  # keeps squares in range
    if scale == 0:
        return Solution(mesh, b, 0.0, 0)

    method = _solve_dense if format == "dense" else _solve_compressed
    lowest = (0.3 + operator.s) * size ** (-2 * operator.s / mesh.dim)
    while True:
        result = method(operator, b / scale, tol, lowest, progress)
        if result.lowest >= lowest or tol * lowest < _ROUNDING:
            break
        lowest = result.lowest / 3
    if tol * result.lowest < _ROUNDING:
        warnings.warn(
            f"tol = {tol:g} may be missed: rounding limits the solution on this mesh to about "
            f"{_ROUNDING / result.lowest:.0e}",
            RuntimeWarning,
            stacklevel=2,
        )
    return Solution(mesh, scale * result.x, float(scale * (b @ result.x)), result.iterations)


def _matrix_tol(tol: float, lowest: float) -> float:
    return max(_ROUNDING, min(tol, 1e-2) * lowest / 2)


def _solve_dense(operator: FractionalLaplacian, b: np.ndarray, tol: float, lowest: float, progress: bool) -> _Result:
    A = operator._dense(operator._assembler_within(_matrix_tol(tol, lowest)), progress)
    diagonal = A.diagonal().copy()
    factor = cho_factor(A.T, overwrite_a=True, check_finite=False)
    # One step of inverse iteration from a constant is close to the lowest eigenfunction, which is positive.
    x, mode = cho_solve(factor, np.column_stack([b, diagonal]), check_finite=False).T
    return _Result(x, 0, (mode @ diagonal) / (mode**2 @ diagonal))


def _solve_compressed(
    operator: FractionalLaplacian, b: np.ndarray, tol: float, lowest: float, progress: bool
) -> _Result:
    """Iterative refinement with a coarse H-Cholesky factorization F. Its error of at most λ/4 makes each step gain
    a factor of 3 at the least, and bounds the squared energy error by 4/3 · rᵀ F⁻¹ r for the residual r."""
    A = operator._compressed(_matrix_tol(tol, lowest), operator.partition(), progress)
    F = factor_within(A, equilibrate(A), True, Truncation(lowest / 4), progress)
    x, iterations, previous = F.solve(b), 1, np.inf
    while True:
        residual = b - A @ x
        step = F.solve(residual)
        error = (residual @ step) / (b @ x)
        x, iterations = x + step, iterations + 1
        if error <= tol**2 / 4 or not error < previous / 2:  # done, or down to rounding, or λ was guessed too high
            return _Result(x, iterations, 1 / scaled_inverse_norm(F))
        previous = error
