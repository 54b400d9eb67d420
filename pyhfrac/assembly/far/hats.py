"""The far field of the hats and bubbles. Where two supports are apart, the form reduces to

Aᵢⱼ = −∬ φᵢ(x) φⱼ(y) γ(|x − y|).
"""

import numpy as np

from ..._support import runtime
from ...kernels.power import Power, kernel_constant
from ...kernels.profiles import Radial
from ...mesh import measures
from ..radial.far import RadialKernel, far_kernel
from ..scaling import ScaledProblem
from . import _moments
from .expansion import DecayingPower, Expansion, expand


def expand_hats(problem: ScaledProblem, term: Power | Radial) -> Expansion:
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

    kernel: DecayingPower | RadialKernel
    if isinstance(term, Power):
        factor = -kernel_constant(mesh.dim, term.s) * problem.entry_unit
        kernel = DecayingPower(mesh.dim, factor, mesh.dim, term.s, problem.squared_distances)
    else:
        order = 2 * len(problem.budget.hats)
        kernel = far_kernel(term, order, problem.heights.min() / 2, measures.diameter(mesh), problem.unit)
    return expand(kernel, describe, masses / np.sqrt(problem.diagonal), problem.budget.hats)
