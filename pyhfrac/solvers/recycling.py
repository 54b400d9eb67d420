"""Guesses for (A + S + σ M) x = b, by Galerkin's method in the span of earlier solutions (Fischer, 1998).

The states of a diffusion lie close to a space of few dimensions. Once it is found, most guesses need no iteration.
"""

from collections import deque

import numpy as np

from .gradients import Start
from .system import System
from .terms import SparseTerm

_MOST_VECTORS = 48
_KEPT = 16  # recent solutions, whose span stays when the basis is full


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
        y = np.linalg.solve(self._gram[:m, :m] + reaction * np.eye(m), self._basis[:m] @ b)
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
            self._images[m] = self._system.product(self._basis[m], self._term)
            self._gram[: m + 1, m] = self._basis[: m + 1] @ self._images[m]
            self._gram[m, :m] = self._images[:m] @ self._basis[m]
            self._count += 1

    def _shrink(self) -> None:
        """Keeps the span of the recent solutions alone."""
        W, _ = np.linalg.qr(self._basis @ (self._M @ np.column_stack(self._recent)))
        m = W.shape[1]
        self._basis[:m] = W.T @ self._basis
        self._images[:m] = W.T @ self._images
        self._gram[:m, :m] = W.T @ self._gram @ W
        self._count = m
