"""The kernels that users ask for by name, and the kernel that the arguments of a call stand for."""

import math

from .._support import checks
from ..mesh.mesh import Mesh
from .families import Profiled, Tempered
from .kernel import Kernel
from .power import Power
from .profiles import Profile
from .term import Local

_SHORTEST_HORIZON = 1e-30  # Beyond it and its inverse, the powers of r leave the range of doubles.


def fractional(s: float, *, horizon: float = math.inf, tempering: float = 0.0) -> Kernel:
    """Return the kernel C r^(−d−2s) exp(−tempering · r) for r < horizon, which by default is that of (−Δ)^s.

    The constant is always C = 4^s s Γ(s + d/2) / (π^(d/2) Γ(1 − s)).

    Parameters
    ----------
    s : float
        The order, strictly between 0 and 1.
    horizon : float, optional
        The distance beyond which the kernel vanishes.
    tempering : float, optional
        The rate at which it dies out.

    Returns
    -------
    Kernel

    Examples
    --------
    >>> u = hf.solve(hf.meshes.interval(0.01), kernel=2 * hf.kernels.fractional(0.5))
    >>> print(f"{u(0.0):.2f}")  # The exact solution is ½ √(1 − x²).
    0.50
    """
    s = checks.number("s", s, 0, 1)
    horizon = _checked_horizon(horizon)
    rate = checks.at_least("tempering", tempering, 0)
    return Kernel({Tempered(s, horizon, rate) if rate or horizon < math.inf else Power(s): 1.0})


def radial(profile: Profile | float, *, power: float = 0.0, horizon: float = math.inf) -> Kernel:
    """Return the kernel profile(r) r^(−power) for r < horizon.

    It is checked when it first meets a mesh, since the dimension d decides what is integrable.

    Parameters
    ----------
    profile : callable or float
        A smooth function of an array of distances that is nowhere negative, or a positive number.
    power : float, optional
        It must be below d + 2. Below d, the kernel is integrable, and solutions jump at the boundary. Above d, the
        kernel has the order s = (power − d) / 2.
    horizon : float, optional
        The distance beyond which the kernel vanishes. Without one, the kernel must fall faster than r^(−d).

    Returns
    -------
    Kernel

    Examples
    --------
    >>> kernel = hf.kernels.radial(1.0, horizon=3.0)
    >>> u = hf.solve(hf.meshes.interval(0.1), kernel=kernel, accuracy=1e-3)
    >>> print(f"{u(0.9):.3f}")  # The exact solution is the constant 1 / (6 − 2).
    0.250
    """
    if not callable(profile):
        profile = checks.number("a profile that is no function", profile)
    power = checks.number("power", power, low=-math.inf)
    identity = id(profile) if callable(profile) else profile
    return Kernel({Profiled(profile, identity, power, _checked_horizon(horizon)): 1.0})


def local() -> Kernel:
    """Return the kernel of the usual Laplacian −Δ, the limit of (−Δ)^s for s → 1.

    Returns
    -------
    Kernel

    Examples
    --------
    >>> u = hf.solve(hf.meshes.interval(0.5), kernel=hf.kernels.local())
    >>> u.values.round(6)  # The exact solution is ½ (1 − x²).
    array([0.   , 0.375, 0.5  , 0.375, 0.   ])
    """
    return Kernel({Local(): 1.0})


def chosen_kernel(s: float | None, kernel: Kernel | None, mesh: Mesh | None = None) -> Kernel:
    """The kernel of a call that takes exactly one of these two arguments, in the dimension of its mesh."""
    if isinstance(s, Kernel):
        raise TypeError("s must be a number; give a kernel by its name, as in kernel=..., and leave s out")
    if (s is None) == (kernel is None):
        raise TypeError("give either the order s or a kernel, and not both")
    chosen = checked_kernel(kernel) if s is None else fractional(s)
    return chosen.in_dimension(mesh.dim) if isinstance(mesh, Mesh) else chosen


def checked_kernel(kernel: object) -> Kernel:
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be a Kernel, such as kernels.fractional(0.5), not {kernel!r}")
    return kernel


def _checked_horizon(horizon: float) -> float:
    if isinstance(horizon, float) and horizon == math.inf:
        return math.inf
    return checks.number("a finite horizon", horizon, _SHORTEST_HORIZON, 1 / _SHORTEST_HORIZON)
