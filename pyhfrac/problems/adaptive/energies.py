"""Where the energy of a function lies.

A nonlocal energy belongs to no cell. But a function that has m = ∫ |v|² and k = ∫ |∇v|² on a cell oscillates there with
the frequency √(k / m), and so counts with m σ(√(k / m)), for the kernel's symbol σ.
"""

import numpy as np

from ...kernels import Kernel
from ...solvers.system import System
from ...space.forms import Forms
from ...space.space import Space
from ..lower_order import Discretized
from .data import Data


def energies(
    space: Space, kernel: Kernel, system: System, lower: Discretized, nodal: np.ndarray, floor: float = 0.0
) -> np.ndarray:
    """a(v, v) + ∫ (V − floor)₊ |v|², shared among the cells, for the function v that has these values at all nodes.

    The values on the boundary, which only exterior data give, count at the rate that the others show.
    """
    x = space.coefficients(nodal[space.nodes.carriers])
    cells = space.nodes.of_cell
    rate = system.energy(x) / (_by_symbol(space, kernel, space.values(x)[cells]).sum() or 1)
    return rate * _by_symbol(space, kernel, nodal[cells]) + lower.potential_energies(nodal, floor)


def oscillations(data: Data, norms: list[float], inside: np.ndarray) -> np.ndarray:
    """The energy on each cell of each solution less its mean there, over the square of its norm. They are summed."""
    space = data.solutions[0].space
    element = space.element
    least = np.zeros(len(inside))
    V = Forms(Space(space.mesh).within(inside)).samples("reaction", data.terms_on(space.mesh).reaction, or_complex=True)
    least[inside] = np.maximum(V.real.min(axis=1), 0)
    total = np.zeros(len(inside))
    for u, norm in zip(data.solutions, norms, strict=True):
        values = u.nodal[space.nodes.of_cell] / (norm or 1)
        means = values @ (element.means @ element.from_nodal)
        total += _by_symbol(space, data.kernel, values - means[:, None], least)
    return total


def _by_symbol(space: Space, kernel: Kernel, values: np.ndarray, V: np.ndarray | float = 0.0) -> np.ndarray:
    """m (σ(√(k / m)) + V), from the values at the nodes of each cell."""
    element = space.element
    local = values @ element.from_nodal.T
    masses = space.mesh.volumes * (local @ element.mass * local.conj()).real.sum(axis=1)
    # Without its constant part, a function cancels less.
    local = (values - values[:, :1]) @ element.from_nodal.T
    products = np.einsum("cjab,cj->cab", np.tensordot(local, element.stiffness, 1), local.conj()).real
    slopes = np.abs((products * space.hat_stiffness()).sum(axis=(1, 2)))
    return masses * (kernel.smooth_symbol(np.sqrt(slopes) / np.sqrt(np.where(masses > 0, masses, 1)), space.dim) + V)
