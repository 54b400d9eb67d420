"""‖A⁻¹ − B‖₂ without the inverse.

A⁻¹ − B = A⁻¹ (I − A B), so the inner solves act on a residual, and need a few digits only, however small the error
is. They are k steps of Richardson's iteration with a factorization F, that is, the fixed operator P = (I − Rᵏ) A⁻¹
with R = I − F⁻¹ A. Lanczos measures G = P (I − A B) = (I − Rᵏ)(A⁻¹ − B), and with ρ = ‖R‖₂ᵏ < 1,

    ‖G‖₂ / (1 + ρ) ≤ ‖A⁻¹ − B‖₂ ≤ ‖G‖₂ / (1 − ρ).
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lu_solve
from scipy.sparse import eye_array
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ..._support import checks
from .. import dense, norms
from ..h.compressed import CompressedMatrix
from . import attempts
from .factorization import Factorization
from .truncation import ROUNDING, Truncation

_INNER_ERROR = 2e-3  # ρ
_SLOWEST_RATE = 0.2  # With a larger ‖R‖₂, finer factors are cheaper than more steps.
_RATE_SPREAD = 3.0  # The bounds of ‖R‖₂ need be no closer than this factor.
# The factors are tried to this bound first, and then each time so many times more finely.
_FIRST_BOUND = 1e-5
_RETRY_FACTOR = 1000
_POWER_STEPS = 3  # toward the vector that A⁻¹ amplifies most


class InnerSolver(NamedTuple):
    """P ≈ A⁻¹, with ‖I − P A‖₂ ≤ error."""

    A: LinearOperator
    P: LinearOperator
    error: float


def inverse_error(
    A: CompressedMatrix | ArrayLike, B: Any, seed: norms.Seed = 0, *, progress: bool = False
) -> norms.Estimate:
    """Estimate ‖A⁻¹ − B‖₂, with bounds, and without forming the inverse.

    Parameters
    ----------
    A : HMatrix, H2Matrix or array_like
        The error of its own compression is no part of the estimate.
    B : LinearOperator, sparse matrix or array_like
        Anything that `norm2` takes.
    seed : int, numpy.random.Generator or None, optional
        For the random start vectors. `None` draws a fresh one.
    progress : bool, optional
        Whether to show progress on standard error.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> A = np.diag([1.0, 2.0, 4.0])
    >>> print(f"{hf.inverse_error(A, np.diag([1.0, 0.5, 0.0])):.2f}")
    0.25
    """
    checks.assembled("A", A)
    approximation = norms.as_operator("B", B)
    rng = norms.generator(seed)
    if approximation.shape != np.shape(A) or len(set(np.shape(A))) != 1:
        raise ValueError(
            f"A and B must be square and of one size, but their shapes are {np.shape(A)} and {np.shape(B)}"
        )
    return measure(inner_solver(A, rng, progress=progress), approximation, rng, progress=progress)


def residual_error(A: LinearOperator, B: LinearOperator, P: LinearOperator) -> LinearOperator:
    """P (I − A B), which is A⁻¹ − B for P = A⁻¹."""
    return P @ (_identity(A) - A @ B)


def inner_solver(A: CompressedMatrix | ArrayLike, rng: np.random.Generator, *, progress: bool = False) -> InnerSolver:
    """The operator P, which can serve the measurement of many B."""
    if isinstance(A, CompressedMatrix):
        solver = _compressed_solver(A, rng, progress=progress)
    else:
        matrix = checks.real_array("A", A)
        solver = _refine(aslinearoperator(matrix), _dense_solver(matrix), rng)
    if solver is None:
        raise np.linalg.LinAlgError("A is singular to working precision, so there is no inverse to compare with")
    return solver


def measure(
    solver: InnerSolver, B: LinearOperator, rng: np.random.Generator, *, progress: bool = False
) -> norms.Estimate:
    """‖A⁻¹ − B‖₂, for the A of `solver`."""
    G = residual_error(solver.A, B, solver.P)
    estimate = norms.above_noise(G, rng, _rounding(G, solver.P, rng), progress=progress)
    return norms.Estimate(estimate.value, estimate.lower / (1 + solver.error), estimate.upper / (1 - solver.error))


def _identity(A: LinearOperator) -> LinearOperator:
    return aslinearoperator(eye_array(A.shape[0]))


def _compressed_solver(A: CompressedMatrix, rng: np.random.Generator, *, progress: bool) -> InnerSolver | None:
    weights = A.near.equilibration()
    bound = _FIRST_BOUND
    while True:
        factors = attempts.cheapest(A, partial(attempts.factor, A, weights, Truncation(bound), progress=progress))
        solver = _refine(A, Factorization(A.partition, factors).inv, rng)
        if solver is not None or bound < ROUNDING:
            return solver
        bound /= _RETRY_FACTOR


def _dense_solver(matrix: np.ndarray) -> LinearOperator:
    solve = partial(lu_solve, dense.lu(matrix), check_finite=False)
    return LinearOperator(matrix.shape, matvec=solve, rmatvec=partial(solve, trans=1), dtype=float)


def _refine(A: LinearOperator, approximate: LinearOperator, rng: np.random.Generator) -> InnerSolver | None:
    """Richardson's iteration with `approximate`, or None if it would converge slowly."""
    R = _identity(A) - approximate @ A
    rate = norms.bracket(R, rng, _RATE_SPREAD, enough=_INNER_ERROR).upper
    if rate > _SLOWEST_RATE:
        return None
    steps = 1 if rate <= _INNER_ERROR else math.ceil(math.log(_INNER_ERROR) / math.log(rate))
    series = _identity(A)
    for _ in range(steps - 1):
        series = _identity(A) + R @ series
    return InnerSolver(A, series @ approximate, rate**steps)


def _rounding(G: LinearOperator, P: LinearOperator, rng: np.random.Generator) -> float:
    """The allowance for rounding in G, at the vector that A⁻¹ amplifies most."""
    x = rng.standard_normal(G.shape[0])
    for _ in range(_POWER_STEPS):
        x = P @ x
        x /= np.abs(x).max()
    x /= np.linalg.norm(x)
    floor = norms.ROUNDING_MARGIN * float(np.finfo(float).eps * np.linalg.norm(P @ x))
    return max(floor, norms.rounding(G, x), norms.rounding(G.T, x))
