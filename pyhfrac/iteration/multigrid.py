"""A preconditioner for the fractional Laplacian, from sparse matrices alone.

The energy space lies between L² and H¹₀, so A is spectrally equivalent to M (M⁻¹ K)^s, for the mass matrix M and the
usual stiffness matrix K. With λ^(−s) ≈ Σ wⱼ / (λ + σⱼ) on the spectrum of M⁻¹ K, and wⱼ ≥ 0,

    A⁻¹ ≈ Σ wⱼ (K + σⱼ M)⁻¹.

Each inverse is replaced by a V-cycle, and all share one algebraic multigrid hierarchy, that of K.
"""

import numpy as np
from pyamg import ruge_stuben_solver
from scipy.optimize import nnls
from scipy.sparse import csr_array

from ..mesh import elements
from ..mesh.mesh import Mesh
from . import _relaxation
from ._relaxation import SHIFTS

_WIDEST_GAP = 1000  # between shifts; the sum then ripples by about a tenth
_COARSEST_SWEEPS = 4
_COARSENING = {  # the second pass keeps the iteration count flat on anisotropic meshes
    "strength": ("classical", {"theta": 0.25, "norm": "min"}),
    "CF": ("RS", {"second_pass": True}),
    "max_levels": 100,
    "max_coarse": 4,
}


class Multigrid:
    """r ↦ B r, where B is symmetric, positive definite, and close to a multiple of A⁻¹."""

    def __init__(self, mesh: Mesh, s: float) -> None:
        diameter = elements.diameter(mesh)
        K = _compact(elements.stiffness_matrix(mesh) * diameter ** (2 - mesh.dim))
        M = elements.mass_matrix(mesh) * diameter**-mesh.dim
        self._shifts, self._weights = _partial_fractions(s, np.pi**2, 2 * (K.diagonal() / M.diagonal()).max())
        levels = ruge_stuben_solver(K, **_COARSENING).levels
        self._prolongations = [level.P for level in levels[:-1]]
        self._pencils = [_compact(K + 1j * M)]
        for P in self._prolongations:
            self._pencils.append(_compact(P.T.tocsr() @ self._pencils[-1] @ P))

    def __call__(self, r: np.ndarray) -> np.ndarray:
        b = np.repeat(r[:, None], SHIFTS, axis=1)
        terms = (
            self._cycle(0, shifts, b) @ weights for shifts, weights in zip(self._shifts, self._weights, strict=True)
        )
        return np.sum(list(terms), axis=0)

    def _cycle(self, level: int, shifts: np.ndarray, b: np.ndarray) -> np.ndarray:
        pencil, x = self._pencils[level], np.zeros(b.shape)
        if level == len(self._prolongations):
            for backward in (False, True) * _COARSEST_SWEEPS:
                _relaxation.sweep(pencil, shifts, b, x, backward)
            return x
        P = self._prolongations[level]
        _relaxation.sweep(pencil, shifts, b, x, False)
        x += P @ self._cycle(level + 1, shifts, P.T @ _relaxation.residual(pencil, shifts, b, x))
        _relaxation.sweep(pencil, shifts, b, x, True)
        return x


def _compact(matrix: csr_array) -> csr_array:
    """With the 32-bit indices that PyAMG asks for."""
    if matrix.nnz > np.iinfo(np.int32).max:
        raise MemoryError(f"the preconditioner's sparse matrix has {matrix.nnz} entries; the limit is 2³¹")
    return csr_array((matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)), matrix.shape)


def _partial_fractions(s: float, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    """σⱼ and wⱼ, in rows of `SHIFTS`, for the least squares of the relative error between `low` and `high`."""
    count = SHIFTS * int(np.ceil((1 + np.log(high / low) / np.log(_WIDEST_GAP)) / SHIFTS))
    shifts, spectrum = np.geomspace(low, high, count), np.geomspace(low, high, 10 * count)[:, None]
    terms = spectrum**s / (spectrum + shifts)
    scale = terms.max(axis=0)
    weights = nnls(terms / scale, np.ones(len(terms)))[0] / scale
    return shifts.reshape(-1, SHIFTS), weights.reshape(-1, SHIFTS)
