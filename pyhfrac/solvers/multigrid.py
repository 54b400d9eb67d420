"""A preconditioner for a nonlocal operator, from sparse matrices alone.

`fractions.py` gives (A + σ M)⁻¹ ≈ Σ wⱼ (K + σⱼ M)⁻¹, for the mass matrix M and the usual stiffness matrix K.

Each inverse is replaced by a V-cycle. All share one hierarchy, that of K, by the algebraic multigrid method of Ruge and
Stüben (1987). The two matrices of a level are kept as one complex matrix K + i M.

That method expects values at nodes. So for a higher degree, the second level is the same space in Lagrange's basis. The
further levels are chosen for the hats on the lattice of its nodes, whose K is spectrally equivalent (Orszag, 1980).
"""

from functools import partial
from typing import Any

import numpy as np
from pyamg import ruge_stuben_solver
from scipy.sparse import csr_array, csr_matrix

from .._support._threaded import ThreadedMatrix
from ..kernels import Kernel
from ..space.space import Space
from . import _relaxation
from ._relaxation import SHIFTS
from .fractions import PartialFractions, highest_eigenvalue, unit_pencil
from .gradients import Preconditioner

_COARSEST_SWEEPS = 3  # further pairs of them
STRENGTH = {"theta": 0.25, "norm": "min"}
SPLITTING = {"second_pass": True}  # That keeps the iteration count flat on anisotropic meshes.
COARSEST = 4  # unknowns
_MOST_LEVELS = 100


class GaussSeidel:
    """Smooths (K + σ M) x = b, with a column for each shift σ. `pencil` is K + i M."""

    def __init__(self, pencil: csr_array) -> None:
        self.pencil = pencil

    def first_sweep(self, shifts: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """x after a forward sweep from zero, and its residual."""
        x, residual = _relaxation.first_sweep(self.pencil, shifts, b)
        return x, residual

    def sweep(self, shifts: np.ndarray, b: np.ndarray, x: np.ndarray, *, backward: bool) -> None:
        """Improves x in place."""
        _relaxation.sweep(self.pencil, shifts, b, x, backward=backward)


class Multigrid:
    """The hierarchy for a space, whose mesh is scaled to a diameter of 1."""

    def __init__(self, space: Space, kernel: Kernel) -> None:
        K, M = unit_pencil(space)
        K = compact(K)
        self._start(PartialFractions(space, kernel, highest_eigenvalue(K, M)))
        if space.degree == 1:
            prolongations = coarsened(K)
        else:
            prolongations = [space.from_nodal, *coarsened(compact(space.lattice().stiffness()))]
        self._add_levels(compact(K + 1j * M), prolongations)

    def _start(self, fractions: PartialFractions) -> None:
        self._fractions = fractions
        self._smoothers: list[GaussSeidel] = []
        # A subclass may put anything here that has `@`.
        self._restrictions: list[Any] = []
        self._prolongations: list[Any] = []

    def _add_levels(self, pencil: csr_array, prolongations: list[csr_array]) -> None:
        """Adds the level of a pencil, and all those below it."""
        self._smoothers.append(GaussSeidel(pencil))
        for P in map(compact, prolongations):
            R = P.T.tocsr()
            self._smoothers.append(GaussSeidel(compact(R @ self._smoothers[-1].pencil @ P)))
            self._restrictions.append(ThreadedMatrix(R))
            self._prolongations.append(ThreadedMatrix(P))

    def preconditioner(self, reaction: float) -> Preconditioner:
        """r ↦ B r, where B is symmetric, positive definite, and close to a multiple of (A + σ M)⁻¹."""
        shifts, weights = self._fractions.fit(reaction, SHIFTS)
        return partial(self._sum, shifts.reshape(-1, SHIFTS), weights.reshape(-1, SHIFTS))

    def _sum(self, shifts: np.ndarray, weights: np.ndarray, r: np.ndarray) -> np.ndarray:
        b = np.repeat(r[:, None], SHIFTS, axis=1)
        terms = [self._cycle(0, some, b) @ factors for some, factors in zip(shifts, weights, strict=True)]
        return np.sum(terms, axis=0)

    def _cycle(self, level: int, shifts: np.ndarray, b: np.ndarray) -> np.ndarray:
        """A symmetric V-cycle from zero."""
        smoother = self._smoothers[level]
        x, residual = smoother.first_sweep(shifts, b)
        if level < len(self._prolongations):
            x += self._prolongations[level] @ self._cycle(level + 1, shifts, self._restrictions[level] @ residual)
        else:
            for _ in range(_COARSEST_SWEEPS):
                smoother.sweep(shifts, b, x, backward=True)
                smoother.sweep(shifts, b, x, backward=False)
        smoother.sweep(shifts, b, x, backward=True)
        return x


def coarsened(K: csr_array) -> list[csr_array]:
    """The prolongations of the hierarchy for a stiffness matrix of hats."""
    # PyAMG 5.2 complains of a csr_array.
    options = {"strength": ("classical", STRENGTH), "CF": ("RS", SPLITTING)}
    levels = ruge_stuben_solver(csr_matrix(K), max_levels=_MOST_LEVELS, max_coarse=COARSEST, **options).levels
    return [csr_array(level.P) for level in levels[:-1]]


def compact(matrix: csr_array) -> csr_array:
    """The matrix with sorted rows, and with the 32-bit indices that PyAMG asks for."""
    if matrix.nnz > np.iinfo(np.int32).max:
        raise MemoryError(f"the preconditioner's sparse matrix has {matrix.nnz} entries; the limit is 2³¹")
    matrix.sort_indices()
    return csr_array((matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)), matrix.shape)
