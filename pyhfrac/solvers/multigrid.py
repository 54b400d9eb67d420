"""A preconditioner for the fractional Laplacian, from sparse matrices alone.

The energy space lies between L² and H¹₀, so A is spectrally equivalent to M (M⁻¹ K)^s, for the mass matrix M and the
usual stiffness matrix K (Arioli and Loghin, 2009). With λ^(−s) ≈ Σ wⱼ / (λ + σⱼ) on the spectrum of M⁻¹ K, and wⱼ ≥ 0,

    A⁻¹ ≈ Σ wⱼ (K + σⱼ M)⁻¹.

With a reaction σ, the same sum approximates 1 / (λ^s + σ) instead, and so (A + σ M)⁻¹.

Each inverse is replaced by a V-cycle. All share one hierarchy, that of K, by the algebraic multigrid method of Ruge and
Stüben (1987). The two matrices of a level are kept as one complex matrix K + i M.

That method expects values at nodes. So for a higher degree, the second level is the same space in Lagrange's basis. The
further levels are chosen for the hats on the lattice of its nodes, whose K is spectrally equivalent (Orszag, 1980).
"""

from functools import partial

import numpy as np
from pyamg import ruge_stuben_solver
from scipy.optimize import nnls
from scipy.sparse import csr_array, csr_matrix

from ..mesh import measures
from ..space.space import Space
from . import _relaxation
from ._relaxation import SHIFTS
from .gradients import Preconditioner

_LOWEST = np.pi**2  # No domain of diameter 1 has a lower eigenvalue of M⁻¹ K.
_WIDEST_GAP = 1000  # between two shifts; the sum then ripples by about a tenth
_FIT_POINTS_PER_SHIFT = 10
_SHIFT_BEYOND = 10  # times the largest eigenvalue: a sum that must stay level up to that needs a shift so far beyond
_DOMINANT = 100  # times the largest eigenvalue: a larger reaction only scales the matrix
_COARSEST_SWEEPS = 3  # further pairs of them
# The second pass keeps the iteration count flat on anisotropic meshes.
_COARSENING = {
    "strength": ("classical", {"theta": 0.25, "norm": "min"}),
    "CF": ("RS", {"second_pass": True}),
    "max_levels": 100,
    "max_coarse": 4,
}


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

    def __init__(self, space: Space, s: float) -> None:
        diameter = measures.diameter(space.mesh)
        K = compact(space.stiffness() * diameter ** (2 - space.dim))
        M = space.mass() * diameter**-space.dim
        self._s = s
        self._unit = diameter ** (-2 * s)
        self._highest = 2 * (K.diagonal() / M.diagonal()).max()
        if space.degree == 1:
            self._prolongations = _coarsened(K)
        else:
            self._prolongations = [space.from_nodal, *_coarsened(compact(Space(space.lattice()).stiffness()))]
        self._restrictions = [P.T.tocsr() for P in self._prolongations]
        self._smoothers = [GaussSeidel(compact(K + 1j * M))]
        for R, P in zip(self._restrictions, self._prolongations, strict=True):
            self._smoothers.append(GaussSeidel(compact(R @ self._smoothers[-1].pencil @ P)))

    def preconditioner(self, reaction: float) -> Preconditioner:
        """r ↦ B r, where B is symmetric, positive definite, and close to a multiple of (A + σ M)⁻¹."""
        scaled = min(reaction / self._unit, _DOMINANT * self._highest**self._s)
        shifts, weights = _partial_fractions(self._s, scaled, _LOWEST, self._highest)
        return partial(self._sum, shifts, weights)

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


def _coarsened(K: csr_array) -> list[csr_array]:
    """The prolongations of the hierarchy for a stiffness matrix of hats."""
    # PyAMG 5.2 complains of a csr_array.
    levels = ruge_stuben_solver(csr_matrix(K), **_COARSENING).levels
    return [csr_array(level.P) for level in levels[:-1]]


def compact(matrix: csr_array) -> csr_array:
    """The matrix with sorted rows, and with the 32-bit indices that PyAMG asks for."""
    if matrix.nnz > np.iinfo(np.int32).max:
        raise MemoryError(f"the preconditioner's sparse matrix has {matrix.nnz} entries; the limit is 2³¹")
    matrix.sort_indices()
    return csr_array((matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)), matrix.shape)


def _partial_fractions(s: float, reaction: float, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    """σⱼ and wⱼ, in rows of `SHIFTS`, for the least squares of the relative error between `low` and `high`."""
    top = high * (1 + _SHIFT_BEYOND * reaction / (reaction + high**s))
    count = SHIFTS * int(np.ceil((1 + np.log(top / low) / np.log(_WIDEST_GAP)) / SHIFTS))
    shifts = np.geomspace(low, top, count)
    spectrum = np.geomspace(low, high, _FIT_POINTS_PER_SHIFT * count)[:, None]
    terms = (spectrum**s + reaction) / (spectrum + shifts)
    scale = terms.max(axis=0)
    weights = nnls(terms / scale, np.ones(len(terms)))[0] / scale
    return shifts.reshape(-1, SHIFTS), weights.reshape(-1, SHIFTS)
