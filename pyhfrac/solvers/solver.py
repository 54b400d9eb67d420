"""The solvers for (A + S) x = b that a `System` hands out. They take and give whole vectors.

A symmetric, positive definite A + S gets conjugate gradients. Any other gets SciPy's GMRES (Saad and Schultz, 1986),
which needs a bound of the error. Let P = A + σ M, for the least σ ≥ 0 that S adds, and let W ≤ P be diagonal. Then

    ‖x − xₖ‖_P ≤ γ ‖W^(−½) rₖ‖,    where the *amplification* γ is the norm of (A + S)⁻¹ P in that of P.

So the rows are scaled by W^(−½), and the preconditioner stands on the right. If S has no negative part, γ ≤ 1.
Where A takes constants to zero, σ is at least its next eigenvalue, and a smaller S leaves γ larger.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, gmres

from .._support import runtime
from .gradients import Iterate, Preconditioner, Start, conjugate_gradients
from .rows import Rows

Multiply = Callable[[np.ndarray], np.ndarray]

_LONGEST_CYCLE = 250  # steps of GMRES before it restarts
_MOST_CYCLES = 8
_STAGNATION = 0.9  # A cycle that leaves this share of the residual has met rounding, or a singular matrix.
_AIM = 0.3  # of the residual that would just do, since the norm of x is not known before a cycle
_LEAST_REDUCTION = 1e-14  # of the residual, in one cycle
_PROBE_TOLS = (1e-6, 1e-2)  # The first vector has little of the direction that is amplified most, and the second much.
_PROBE_CYCLES = 4
_PROBE_MARGIN = 2  # Two steps of inverse iteration may fall short of γ by this factor.


class Norm(NamedTuple):
    """The energy norm of P, and a bound of its dual."""

    A: Multiply
    shift: csr_array  # σ M
    weights: np.ndarray  # the diagonal of W^(−½), with zeros for the equations that are ignored

    def product(self, x: np.ndarray) -> np.ndarray:
        """P x."""
        return self.A(x) + self.shift @ x

    def of(self, x: np.ndarray, image: np.ndarray | None = None) -> float:
        """‖x‖_P. The `image` A x saves a product."""
        scale = float(np.abs(x).max())
        if scale == 0:
            return 0.0
        x = x / scale
        image = self.A(x) if image is None else image / scale
        return scale * math.sqrt(abs(np.vdot(x, image + self.shift @ x)))

    def dual(self, residual: np.ndarray) -> float:
        """‖W^(−½) r‖, or NaN if r is not finite."""
        scaled = self.weights * residual
        scale = float(np.abs(scaled).max())
        if not math.isfinite(scale):
            return math.nan
        return scale and scale * float(np.linalg.norm(scaled / scale))


@dataclass
class Solver:
    """For a symmetric, positive definite A + S. `matrix` and `inverse` act on the rows that this process holds."""

    matrix: LinearOperator
    inverse: Preconditioner
    rows: Rows
    exact: bool  # whether `inverse` is more than a preconditioner

    def __call__(self, b: np.ndarray, tol: float, start: Start | None = None, *, progress: bool = False) -> Iterate:
        """x to `tol`, relatively, in the energy norm. b and `start` must be scaled so that squares stay in range."""
        if self.exact:
            x = self.precondition(b) if start is None else start.x + self.precondition(start.residual)
            return Iterate(x, steps=0, error=0.0)
        return self._iterate(b, tol, start or Start(np.zeros_like(b), b), progress=progress)

    def product(self, x: np.ndarray) -> np.ndarray:
        """(A + S) x, for a vector or for the columns of an array."""
        return self.rows.whole(self.matrix @ self.rows.own(x))

    def precondition(self, r: np.ndarray) -> np.ndarray:
        """B r, for a B that is close to a multiple of (A + S)⁻¹."""
        if np.iscomplexobj(r) and self.matrix.dtype != complex:
            return self.precondition(r.real) + 1j * self.precondition(r.imag)
        return self.rows.whole(self._preconditioner()(self.rows.own(r)))

    def _preconditioner(self) -> Preconditioner:
        return self.inverse

    def _iterate(self, b: np.ndarray, tol: float, start: Start, *, progress: bool) -> Iterate:
        if np.iscomplexobj(start.residual):
            real, imaginary = (
                self._iterate(part(b), tol, Start(part(start.x), part(start.residual)), progress=progress)
                for part in (np.real, np.imag)
            )
            return Iterate(real.x + 1j * imaginary.x, real.steps + imaginary.steps, max(real.error, imaginary.error))
        rows = self.rows
        start = Start(rows.own(start.x), rows.own(start.residual))
        inverse = self._preconditioner()
        result = conjugate_gradients(self.matrix, inverse, rows.own(b), start, tol, rows.total, progress=progress)
        return result._replace(x=rows.whole(result.x), image=None if result.image is None else rows.whole(result.image))


@dataclass
class GeneralSolver(Solver):
    """For any A + S. Its `tol` leaves out γ. On ranks, each runs the same iteration on whole vectors."""

    norm: Norm

    def amplification(self) -> float:
        """An estimate of γ from above, by inverse iteration. It is infinite if that iteration does not converge."""
        weights = self.norm.weights
        x = weights * np.random.default_rng(0).standard_normal(len(weights))
        for tol in _PROBE_TOLS:
            b = (weights > 0) * self.norm.product(x / self.norm.of(x))
            scale = np.abs(b).max()
            if self.exact:
                x = scale * self.precondition(b / scale)
            else:
                x = scale * self._correction(b / scale, tol, _PROBE_CYCLES)
        residual = self.norm.dual(b - self.product(x))
        return _PROBE_MARGIN * self.norm.of(x) if residual <= self.norm.dual(b) / 2 else math.inf

    def _iterate(self, b: np.ndarray, tol: float, start: Start, *, progress: bool) -> Iterate:
        x = start.x
        residual = self.norm.dual(start.residual)
        size = self.norm.of(x)
        steps = 0

        def count(_: float) -> None:
            nonlocal steps
            steps += 1
            bar.update()

        with runtime.serial_blas(), runtime.progress_bar("iterating", None, progress=progress) as bar:
            r = start.residual
            for _ in range(_MOST_CYCLES):
                if residual <= tol * size:
                    break
                x = x + self._correction(r, _AIM * tol * (size / residual or 1), cycles=1, count=count)
                r = b - self.product(x)
                before = residual
                residual = self.norm.dual(r)
                size = self.norm.of(x)
                if not residual < _STAGNATION * before:
                    break
        return Iterate(x, steps, residual / (size or 1), b - r)

    def _correction(
        self, r: np.ndarray, reduction: float, cycles: int, count: Callable[[float], None] | None = None
    ) -> np.ndarray:
        """The d for which r − (A + S) d is smaller than r by that factor."""
        free = np.flatnonzero(self.norm.weights)
        weights = self.norm.weights[free]
        dtype = np.result_type(r, self.matrix.dtype)

        def preconditioned(y: np.ndarray) -> np.ndarray:
            whole = np.zeros(len(r), dtype)
            whole[free] = y / weights
            return self.precondition(whole)

        scale = self.norm.dual(r)
        scaled = LinearOperator(
            (len(free),) * 2, lambda y: weights * self.product(preconditioned(y))[free], dtype=dtype
        )
        y, _ = gmres(
            scaled,
            (weights * r[free] / scale).astype(dtype),
            rtol=max(reduction, _LEAST_REDUCTION),
            restart=_LONGEST_CYCLE,
            maxiter=cycles,
            callback=count,
            callback_type="pr_norm",
        )
        return scale * preconditioned(y)
