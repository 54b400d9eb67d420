"""A preconditioner for A + S, where S is too strong to be left out: a drift, or a potential of high contrast.

`fractions.py` gives (A + σ M)⁻¹ ≈ Σ Aⱼ⁻¹, with the sparse matrices Aⱼ = (K + σⱼ M) / wⱼ. The rest R of S joins each:

    (A + σ M + R)⁻¹ ≈ Σ (Aⱼ + R)⁻¹.

For numbers aⱼ > 0 and Re r ≥ 0, the two sides differ by at most a factor that grows with the number of terms, whatever
r is. That number is about three. Each Aⱼ + R is factored by SuperLU, since no multigrid method serves all such R.
"""

import numpy as np
from scipy.sparse import csc_array, csr_array
from scipy.sparse.linalg import splu

from ..kernels import Kernel
from ..space.space import Space
from .fractions import PartialFractions, highest_eigenvalue, unit_pencil

# The pattern is symmetric, and so is the ordering. A pivot off the diagonal would spoil it, and so is the last resort.
_ORDERING = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 1e-6, "options": {"SymmetricMode": True}}


class SparseFactors:
    """r ↦ Σ (Aⱼ + R)⁻¹ r. The symmetric part of R must be positive semidefinite."""

    def __init__(self, space: Space, kernel: Kernel, reaction: float, rest: csr_array) -> None:
        K, M = unit_pencil(space)
        fractions = PartialFractions(space, kernel, highest_eigenvalue(K, M))
        rest = rest / fractions.factor(reaction)
        self._factors = [
            splu(_for_superlu((K + shift * M) / weight + rest), **_ORDERING)
            for shift, weight in zip(*fractions.fit(reaction), strict=True)
            if weight > 0
        ]

    def __call__(self, r: np.ndarray) -> np.ndarray:
        return np.sum([factors.solve(r) for factors in self._factors], axis=0)


def _for_superlu(matrix: csr_array) -> csc_array:
    """The matrix by columns, with indices of 32 bits."""
    columns = csc_array(matrix)
    return csc_array((columns.data, columns.indices.astype(np.intc), columns.indptr.astype(np.intc)), matrix.shape)
