"""The kernel of (−Δ)^s, and its first antiderivative. Integration by parts gives two forms of the energy:

    a(u, v) = ½ ∬ (u(x) − u(y)) (v(x) − v(y)) C r^(−d−2s) = ∬ ∇u(x)·∇v(y) c′ r^(2−d−2s).

The assembler has vector code for these powers, expansions in moments, and Ewald's method.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import gamma

from .term import Term


@dataclass(frozen=True)
class Power(Term):
    """γ = C r^(−d−2s). Its matrix and its values come from the assembler, and not from the methods of a `Term`."""

    s: float

    @property
    def order(self) -> float:
        return self.s

    def symbol(self, frequencies: np.ndarray, dim: int) -> np.ndarray:
        return frequencies ** (2 * self.s)

    def density(self, radii: np.ndarray, dim: int) -> np.ndarray:
        """γ."""
        return kernel_constant(dim, self.s) * radii ** (-dim - 2 * self.s)

    def __repr__(self) -> str:
        return f"fractional({self.s!r})"


def kernel_constant(dim: int, s: float) -> float:
    """C = 4^s s Γ(s + d/2) / (π^(d/2) Γ(1 − s))."""
    return 4**s * s * gamma(s + dim / 2) / (np.pi ** (dim / 2) * gamma(1 - s))


def gradient_constant(dim: int, s: float) -> float:
    """c′ = Γ(d/2 − 1 + s) / (2^(2−2s) π^(d/2) Γ(1 − s)). In 1D it has a pole, and (½ − s) c′ is returned instead."""
    common = 1 / (2 ** (2 - 2 * s) * np.pi ** (dim / 2) * gamma(1 - s))
    return -common * gamma(s + 0.5) if dim == 1 else common * gamma(dim / 2 - 1 + s)


def distance_power(s: float, distances: np.ndarray) -> np.ndarray:
    """dist^s."""
    return distances**s
