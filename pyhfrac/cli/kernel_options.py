"""The kernel that the options of a command describe, and how its reports name it."""

import math
from argparse import Namespace

import numpy as np

from .. import kernels
from .._support import checks
from ..kernels.profiles import Profile
from . import formula
from .reports import Figures


def kernel_of(arguments: Namespace) -> kernels.Kernel:
    if arguments.kernel is None:
        if arguments.power is not None:
            raise ValueError("--power belongs to --kernel; -s has the power d + 2s")
        kernel = kernels.fractional(arguments.s, horizon=arguments.horizon, tempering=arguments.tempering)
    else:
        kernel = kernels.radial(_profile(arguments), power=arguments.power or 0.0, horizon=arguments.horizon)
    if arguments.normalized:
        kernel = kernel.normalized()
    if arguments.dirichlet and not arguments.regional:
        raise ValueError("--dirichlet belongs to --regional; without that, u vanishes outside the domain anyway")
    return kernel.regional(dirichlet=arguments.dirichlet) if arguments.regional else kernel


def figures(arguments: Namespace) -> Figures:
    """The options that were given."""
    defaults = {"s": None, "kernel": None, "power": None, "horizon": math.inf, "tempering": 0.0}
    defaults |= {"normalized": False, "regional": False, "dirichlet": False}
    return {name: getattr(arguments, name) for name, default in defaults.items() if getattr(arguments, name) != default}


def title(arguments: Namespace) -> str:
    """The same for a picture."""
    words = []
    for name, value in figures(arguments).items():
        words.append(
            name if value is True else f"{name} = {value:g}" if isinstance(value, float) else f"{name} = {value}"
        )
    return ", ".join(words)


def operator_symbol(arguments: Namespace) -> str:
    """The operator in an equation."""
    return f"(-\\Delta)^{{{arguments.s:g}}}" if list(figures(arguments)) == ["s"] else "L"


def _profile(arguments: Namespace) -> Profile:
    rate = checks.at_least("--tempering", arguments.tempering, 0)
    try:
        given = formula.parse_profile(arguments.kernel)
    except ValueError as error:
        raise ValueError(f"--kernel {arguments.kernel!r} is no formula in r: {error}") from error

    def profile(radii: np.ndarray) -> np.ndarray:
        return given(radii) * np.exp(-rate * radii)

    profile.__name__ = repr(arguments.kernel)
    return profile
