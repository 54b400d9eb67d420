"""Solves (−Δ)^s u = f in the domain, with u = 0 outside.

Let D be the diagonal of A, and λ the smallest eigenvalue of D^(−½) A D^(−½). A matrix error E moves the solution by
at most ‖D^(−½) E D^(−½)‖₂ / λ, relatively, in the energy norm. Nine tenths of `tol` go to that, and one tenth to the
iteration. λ is of order N^(−2s/d) on shape-regular meshes, graded ones included. The solver starts from that guess,
estimates λ by a step of inverse iteration, and starts again if the guess was too high.

The bound is pessimistic for what a cluster basis drops. That part oscillates within its cluster of n nodes, where the
smallest eigenvalue is of order n^(−2s/d), and so it counts less by (N / n)^(s/d). Likewise in 3D, the quadrature errors
of close entries cancel along each row, and count less by N^(s/d).
"""

import warnings
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve

from . import _checks
from .iteration.gradients import conjugate_gradients
from .iteration.multigrid import Multigrid
from .laplacian import FORMATS, SMALLEST_TOL, FractionalLaplacian, require_room
from .matrix import dense
from .mesh.elements import Field
from .mesh.mesh import Mesh
from .solution import Solution

_LARGEST_DENSE = 1500  # unknowns; dense and H² take about equally long here
_MATRIX_SHARE = 0.9
_ROUNDING = 1e-15  # no matrix is more accurate than this


class _Result(NamedTuple):
    x: np.ndarray
    iterations: int
    error: float  # of the iteration
    lowest: float  # an estimate of λ


def solve(
    mesh: Mesh, s: float, f: Field = 1.0, tol: float = 1e-6, format: str = "auto", *, progress: bool = False
) -> Solution:
    """The piecewise linear Galerkin solution, to a relative distance of `tol` in the energy norm.

    `f` is a number, one value per mesh point, or a function of points of shape (n, d). `format` is "dense", "h", "h2"
    or "auto", the fastest.
    """
    operator = FractionalLaplacian(mesh, s)
    tol, format = _checks.tolerance(tol, SMALLEST_TOL), fitting_format(len(mesh.dofs), mesh.dim, format)
    b = operator.load(f)
    scale = np.abs(b).max()  # keeps squares in range
    if scale == 0:
        return Solution(mesh, b, 0.0, 0)

    result = _solve_within(operator, b / scale, min(tol, 1e-2), format, progress)
    if (limit := _ROUNDING / result.lowest) > tol:
        message = f"tol = {tol:g} may be missed: rounding limits the solution on this mesh to about {limit:.0e}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    elif result.error > (1 - _MATRIX_SHARE) * tol:
        message = f"tol = {tol:g} may be missed: after {result.iterations} steps the error is about {result.error:.0e}"
        warnings.warn(f"{message}; format='dense' needs no iteration", RuntimeWarning, stacklevel=2)
    return Solution(mesh, scale * result.x, float(scale * (b @ result.x)), result.iterations)


def fitting_format(size: float, dim: int, format: str) -> str:
    """The format for so many unknowns. Raises `MemoryError` if it cannot fit."""
    if _checks.choice("format", format, ("auto", *FORMATS)) == "auto":
        format = "dense" if size <= _LARGEST_DENSE else "h2"
    require_room(size, dim, format)
    return format


def _solve_within(operator: FractionalLaplacian, b: np.ndarray, tol: float, format: str, progress: bool) -> _Result:
    s, dim = operator.s, operator.mesh.dim
    lowest = 4 / 3 * (1 + s) * len(b) ** (-2 * s / dim)  # half to two thirds of λ on uniform meshes
    while True:
        bound = max(_ROUNDING, _MATRIX_SHARE * tol * lowest)
        try:
            if format == "dense":
                result = _solve_dense(operator, b, bound, progress)
            else:
                result = _solve_compressed(operator, b, bound, (1 - _MATRIX_SHARE) * tol, format, progress)
        except np.linalg.LinAlgError as error:  # the matrix's error exceeds λ
            if bound == _ROUNDING:
                raise np.linalg.LinAlgError("the matrix is singular to working precision on this mesh") from error
            lowest *= tol / 10
            continue
        if result.lowest >= lowest or bound == _ROUNDING:
            return result
        lowest = result.lowest / 3


def _rayleigh_quotient(mode: np.ndarray, diagonal: np.ndarray) -> float:
    """For A · mode = D · 1. That step of inverse iteration is close to the lowest eigenfunction, which is positive."""
    return float((mode @ diagonal) / (mode**2 @ diagonal))


def _solve_dense(operator: FractionalLaplacian, b: np.ndarray, bound: float, progress: bool) -> _Result:
    A = operator._dense(operator._assembler_within(bound, progress, operator.s / operator.mesh.dim), progress)
    diagonal = A.diagonal().copy()
    dense.cholesky(A)
    x, mode = cho_solve((A.T, False), np.column_stack([b, diagonal]), check_finite=False).T
    return _Result(x, 0, 0.0, _rayleigh_quotient(mode, diagonal))


def _solve_compressed(
    operator: FractionalLaplacian, b: np.ndarray, bound: float, tol: float, format: str, progress: bool
) -> _Result:
    A = operator._compressed(format, bound, operator.partition(), progress, operator.s / operator.mesh.dim)
    B, diagonal = Multigrid(operator.mesh, operator.s), A.diagonal()
    mode = conjugate_gradients(A, B, diagonal, 0.05, False).x
    return _Result(*conjugate_gradients(A, B, b, tol, progress), _rayleigh_quotient(mode, diagonal))
