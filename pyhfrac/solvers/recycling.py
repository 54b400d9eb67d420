"""Guesses for the equations of the steps in time, from earlier solutions (Fischer, 1998).

The states of a diffusion lie close to a space of few dimensions. For (A + S + σ M) x = b, Galerkin's method finds the
best guess in it, and once that space is known, most guesses need no iteration. For a nonlinear equation, the weights
that extrapolate the earlier right sides to the new one are applied to the earlier solutions.
"""

from collections import deque

import numpy as np

from .gradients import Start
from .system import System
from .terms import SparseTerm

_MOST_VECTORS = 48
_KEPT = 16  # recent solutions, whose span stays when the basis is full
_REMEMBERED = 14  # solutions of a nonlinear equation
_NOISE = 1e-9  # of the largest change of the right sides; smaller directions would amplify the solvers' errors
_MOST_MISFIT = 0.2  # of the last change. With a worse fit, the new right side does not continue the earlier ones.


class Subspace:
    """Keeps M-orthonormal rows Q, with Q Bᵀ and Q B Qᵀ for B = A + S."""

    def __init__(self, system: System, term: SparseTerm | None) -> None:
        self._system = system
        self._term = term
        self._M = system.M
        self._count = 0
        self._basis = np.empty((_MOST_VECTORS, system.space.size))
        self._images = np.empty((_MOST_VECTORS, system.space.size))
        self._gram = np.empty((_MOST_VECTORS, _MOST_VECTORS))
        self._recent: deque[np.ndarray] = deque(maxlen=_KEPT)

    def guess(self, b: np.ndarray, reaction: float) -> Start:
        """The x in the span whose residual is orthogonal to it."""
        m = self._count
        try:
            y = np.linalg.solve(self._gram[:m, :m] + reaction * np.eye(m), self._basis[:m] @ b)
        except np.linalg.LinAlgError:
            # On a strongly graded mesh, the rates of decay in the span can differ by more than a double resolves.
            y = np.zeros(m)
        x = y @ self._basis[:m]
        return Start(x, b - y @ self._images[:m] - reaction * (self._M @ x))

    def note(self, x: np.ndarray) -> None:
        """Remembers a solution as a recent one, whether or not it has widened the span."""
        self._recent.append(x)

    def add(self, x: np.ndarray) -> None:
        """Widens the span by x, unless x lies in it."""
        if self._count == _MOST_VECTORS:
            self._shrink()
        m = self._count
        lengths = []
        # What is left of x can be as small as its rounding, so it is orthogonalized twice.
        for _ in range(2):
            x = x - (self._basis[:m] @ (self._M @ x)) @ self._basis[:m]
            lengths.append(np.sqrt(x @ (self._M @ x)))
        if lengths[1] > lengths[0] / 2:
            self._basis[m] = x / lengths[1]
            self._images[m] = self._system.product(self._basis[m])
            if self._term is not None:
                self._images[m] += self._term.matrix @ self._basis[m]
            self._gram[: m + 1, m] = self._basis[: m + 1] @ self._images[m]
            self._gram[m, :m] = self._images[:m] @ self._basis[m]
            self._count += 1

    def _shrink(self) -> None:
        """Keeps the span of the recent solutions alone."""
        W, _ = np.linalg.qr(self._basis @ (self._M @ np.column_stack(self._recent)))
        m = W.shape[1]
        # Each new vector inherits the basis's lack of orthogonality, which would grow without bound.
        kept = W.T @ self._basis
        W = W @ np.linalg.inv(np.linalg.cholesky(kept @ (self._M @ kept.T))).T
        self._basis[:m] = W.T @ self._basis
        self._images[:m] = W.T @ self._images
        self._gram[:m, :m] = W.T @ self._gram @ W
        self._count = m


class History:
    """The last right sides and solutions of one nonlinear equation."""

    def __init__(self) -> None:
        self._pairs: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_REMEMBERED)

    def note(self, b: np.ndarray, x: np.ndarray) -> None:
        self._pairs.append((b, x))

    def guess(self, b: np.ndarray) -> np.ndarray | None:
        if len(self._pairs) < 2:
            return None
        sides, solutions = map(np.array, zip(*self._pairs, strict=True))
        changes = (sides[:-1] - sides[-1]).T
        weights = np.linalg.lstsq(changes, b - sides[-1], rcond=_NOISE)[0]
        misfit = np.abs(b - sides[-1] - changes @ weights).max()
        if not misfit <= _MOST_MISFIT * np.abs(b - sides[-1]).max():
            return None
        return solutions[-1] + weights @ (solutions[:-1] - solutions[-1])
