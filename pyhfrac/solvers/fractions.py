"""The sum of partial fractions that stands for the operator's symbol in the preconditioners.

The energy space lies between L² and H¹₀. So for the symbol p(|ξ|²), A is spectrally equivalent to M p(M⁻¹ K), with the
mass matrix M and the usual stiffness matrix K (Arioli and Loghin, 2009). If 1 / p(λ) ≈ Σ wⱼ / (λ + σⱼ) on the spectrum
of M⁻¹ K, with wⱼ ≥ 0, then

    A⁻¹ ≈ Σ wⱼ (K + σⱼ M)⁻¹.

With a reaction σ, the same sum approximates 1 / (p(λ) + σ) instead, and so (A + σ M)⁻¹.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import nnls
from scipy.sparse import csr_array

from ..kernels import Kernel
from ..mesh import measures
from ..space.space import Space

_LOWEST = np.pi**2  # No domain of diameter 1 has a lower eigenvalue of M⁻¹ K.
_WIDEST_GAP = 1000  # between two shifts; the sum then ripples by about a tenth
_FIT_POINTS_PER_SHIFT = 10
_SHIFT_BEYOND = 10  # times the largest eigenvalue: a sum that must stay level up to that needs a shift so far beyond
_DOMINANT = 100  # times the largest eigenvalue: a larger reaction only scales the matrix


def unit_pencil(space: Space, patch: Space | None = None) -> tuple[csr_array, csr_array]:
    """K and M for the mesh, scaled to a diameter of 1, or with the same scale for a patch of it."""
    diameter = measures.diameter(space.mesh)
    part = patch or space
    return part.stiffness() * diameter ** (2 - space.dim), part.mass() * diameter**-space.dim


def highest_eigenvalue(K: csr_array, M: csr_array) -> float:
    """About the largest eigenvalue of M⁻¹ K."""
    return 2 * (K.diagonal() / M.diagonal()).max()


class PartialFractions:
    """Fits σⱼ and wⱼ for the `unit_pencil` of a space, which has the `highest_eigenvalue`."""

    def __init__(self, space: Space, kernel: Kernel, highest: float) -> None:
        self._kernel = kernel
        self._dim = space.dim
        self._diameter = measures.diameter(space.mesh)
        self._unit = kernel.smooth_symbol(1 / self._diameter, space.dim)
        self._highest = highest

    def fit(self, reaction: float, multiple: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """σⱼ and wⱼ, whose number is a multiple of `multiple`, for the least squares of the relative error."""
        high = self._highest
        reaction = self._scaled(reaction)
        top = high * (1 + _SHIFT_BEYOND * reaction / (reaction + self._symbol(high)))
        count = multiple * int(np.ceil((1 + np.log(top / _LOWEST) / np.log(_WIDEST_GAP)) / multiple))
        shifts = np.geomspace(_LOWEST, top, count)
        spectrum = np.geomspace(_LOWEST, high, _FIT_POINTS_PER_SHIFT * count)[:, None]
        terms = (self._symbol(spectrum) + reaction) / (spectrum + shifts)
        scale = terms.max(axis=0)
        return shifts, nnls(terms / scale, np.ones(len(terms)))[0] / scale

    def factor(self, reaction: float) -> float:
        """The sum of `fit` is close to this multiple of (A + σ M)⁻¹."""
        scaled = self._scaled(reaction)
        return self._diameter**self._dim * (reaction / scaled if scaled else self._unit)

    def _scaled(self, reaction: float) -> float:
        return min(reaction / self._unit, _DOMINANT * self._symbol(self._highest))

    def _symbol(self, eigenvalues: ArrayLike) -> Any:
        """p(λ) / p(1)."""
        return self._kernel.smooth_symbol(np.sqrt(eigenvalues) / self._diameter, self._dim) / self._unit
