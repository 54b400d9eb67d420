"""What a kernel is a sum of, and the term that needs no integral: that of −Δ."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from ..mesh.locate import Locator
from ..space.derivatives import laplacian_of
from ..space.space import Space


class Term(ABC):
    """One summand of a `Kernel`, which is symmetric and depends on the distance r alone.

    A subclass gives `order` and `symbol`, and its matrix as the sum of `sparse` and `entries`. Terms that are equal
    are assembled once, so a frozen dataclass suits it well.

    The `space` that these methods get has a `mesh`, a `degree`, a `dim` and a `size`, and the sparse matrices `mass()`
    and `stiffness()`. Its `quadrature(n)` gives Gauss's points, n on each axis of each cell, and the sparse matrix W
    with ∫ f φᵢ ≈ Σₖ Wᵢₖ f(points[k]). On MPI ranks, it is that of a part of the mesh.

    Examples
    --------
    >>> class Identity(hf.kernels.Term):  # the limit of (−Δ)^s for s → 0
    ...     order = 0.0
    ...     def symbol(self, frequencies, dim):
    ...         return np.ones_like(frequencies)
    ...     def sparse(self, space):
    ...         return space.mass()
    >>> u = hf.solve(hf.meshes.interval(0.01), kernel=hf.kernels.Kernel({Identity(): 4.0}))
    >>> print(f"{u(0.0):.2f}")
    0.25
    """

    @property
    @abstractmethod
    def order(self) -> float:
        """The s for which the symbol grows like ξ^(2s). It is 0 for an integrable kernel."""

    @property
    def reach(self) -> float:
        """The distance beyond which γ vanishes. A term with the reach 0 takes exterior data as boundary values."""
        return math.inf

    @abstractmethod
    def symbol(self, frequencies: np.ndarray, dim: int) -> np.ndarray:
        """The factor by which L multiplies a wave of each frequency ξ. It must not fall as that grows."""

    @property
    def least_order(self) -> float:
        """The symbol nowhere grows more slowly than ξ to twice this power.

        :meta private:
        """
        return self.order

    def smooth_symbol(self, frequencies: np.ndarray, dim: int) -> np.ndarray:
        """A function that is close to the symbol, is quick to evaluate, and never falls.

        :meta private:
        """
        return self.symbol(frequencies, dim)

    def second_moment(self, dim: int) -> float:
        """∫ r² γ over all space. If it is not given, or is infinite, `normalized` is refused."""
        return math.inf

    def sparse(self, space: Space) -> csr_array | None:
        """The part of the matrix that joins only basis functions with a common cell, if there is one."""
        return None

    def entries(self, space: Space) -> Callable[[np.ndarray, np.ndarray], ArrayLike] | None:
        """A function that gives any block of the rest of the matrix from its rows and columns, if there is a rest."""
        return None

    def values(self, space: Space, nodal: np.ndarray, points: np.ndarray) -> np.ndarray:
        """L u at some points, from the real values of u at all nodes. Without it, `apply` is refused."""
        raise ValueError(f"apply needs the values of each term of the kernel, but {self!r} does not give them")


@dataclass(frozen=True)
class Local(Term):
    """L = −Δ."""

    order = 1.0
    reach = 0.0

    def symbol(self, frequencies: np.ndarray, dim: int) -> np.ndarray:
        return frequencies**2

    def second_moment(self, dim: int) -> float:
        return 2 * dim

    def sparse(self, space: Space) -> csr_array:
        return space.stiffness()

    def values(self, space: Space, nodal: np.ndarray, points: np.ndarray) -> np.ndarray:
        _, at_corners = laplacian_of(space, nodal, np.full((1, space.dim), 1 / space.dim))
        result = np.zeros(len(points))
        for found, cells, barycentric in Locator(space.mesh).find(points):
            result[found] -= (at_corners[cells] * barycentric).sum(axis=1)
        return result

    def __repr__(self) -> str:
        return "local()"
