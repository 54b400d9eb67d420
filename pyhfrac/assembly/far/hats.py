"""The far field of the hats and bubbles. Where two supports are apart, the form reduces to

Aᵢⱼ = −C ∬ φᵢ(x) φⱼ(y) |x − y|^(−d−2s),    C = 4^s s Γ(s + d/2) / (π^(d/2) Γ(1 − s)).
"""

import numpy as np

from ..._support import runtime
from ...kernels.power import kernel_constant
from ..scaling import ScaledProblem
from . import _moments
from .expansion import DecayingPower, Expansion, expand


def expand_hats(problem: ScaledProblem) -> Expansion:
    mesh = problem.mesh
    space = problem.space
    start, places = space.stars(space.nodes.of_cell)
    star = places // space.nodes.of_cell.shape[1]
    factors = space.factors()
    volumes = mesh.volumes / problem.unit**mesh.dim
    masses = space.integrals() / problem.unit**mesh.dim

    def describe(part: slice, records: np.ndarray, order: int) -> None:
        starts = start[part.start : part.stop + 1]
        threads = runtime.threads()
        _moments.describe_hats(
            problem.points, mesh.cells, volumes, starts, star, factors[part], order, records, threads
        )
        records[:, _moments.FIELDS["mass"]] = masses[part]

    factor = -kernel_constant(mesh.dim, problem.s) * problem.entry_unit
    kernel = DecayingPower(mesh.dim, factor, mesh.dim, problem.s, problem.squared_distances)
    return expand(kernel, describe, masses / np.sqrt(problem.diagonal), problem.budget.hats)
