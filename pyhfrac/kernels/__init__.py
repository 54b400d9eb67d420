"""The kernels γ of the operators L u(x) = p.v. ∫ (u(x) − u(y)) γ(x, y) dy."""

from .constructors import fractional, local, radial
from .kernel import Kernel
from .term import Term

__all__ = ["Kernel", "Term", "fractional", "local", "radial"]
