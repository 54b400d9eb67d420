"""The far field of the hats and bubbles. Where two supports are apart, the form reduces to

Aᵢⱼ = −C ∬ φᵢ(x) φⱼ(y) |x − y|^(−d−2s),    C = 4^s s Γ(s + d/2) / (π^(d/2) Γ(1 − s)).
"""

import numpy as np
from scipy.special import gamma

from ..._support import runtime
from ...mesh.mesh import volumes_of
from ..scaling import ScaledProblem
from . import _moments
from .expansion import Expansion, Kernel, expand


def kernel_constant(dim: int, s: float) -> float:
    """C."""
    return 4**s * s * gamma(s + dim / 2) / (np.pi ** (dim / 2) * gamma(1 - s))


def gradient_constant(dim: int, s: float) -> float:
    """c′ = Γ(d/2 − 1 + s) / (2^(2−2s) π^(d/2) Γ(1 − s)). In 1D it has a pole, and (½ − s) c′ is returned instead."""
    common = 1 / (2 ** (2 - 2 * s) * np.pi ** (dim / 2) * gamma(1 - s))
    return -common * gamma(s + 0.5) if dim == 1 else common * gamma(dim / 2 - 1 + s)


def expand_hats(problem: ScaledProblem) -> Expansion:
    mesh = problem.mesh
    space = problem.space
    start, places = space.stars(space.nodes.of_cell)
    star = places // space.nodes.of_cell.shape[1]
    factors = space.factors()
    volumes = volumes_of(mesh) / problem.unit**mesh.dim
    masses = space.integrals() / problem.unit**mesh.dim

    def describe(part: slice, records: np.ndarray, order: int) -> None:
        starts = start[part.start : part.stop + 1]
        threads = runtime.threads()
        _moments.describe_hats(
            problem.points, mesh.cells, volumes, starts, star, factors[part], order, records, threads
        )
        records[:, _moments.FIELDS["mass"]] = masses[part]

    factor = -kernel_constant(mesh.dim, problem.s) * problem.entry_unit
    kernel = Kernel(mesh.dim, factor, mesh.dim, problem.s, problem.squared_distances)
    return expand(kernel, describe, masses / np.sqrt(problem.diagonal), problem.budget.hats)
