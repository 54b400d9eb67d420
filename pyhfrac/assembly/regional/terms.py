"""The regional form of a radial kernel, from the form a of the whole space for u and v that vanish outside Ω:

    a_Ω(u, v) = a(u, v) − ∫ u v κ,    κ(x) = the integral of γ(|x − y|) over all y outside Ω.

`outflow.py` gives the second term, as a sparse matrix. The first is that of the usual assembler. But if it has moved a
derivative to functions that jump at the boundary, `traces.py` adds what the jumps give.
"""

import math

import numpy as np
from scipy.sparse import csr_array

from ...kernels.families import power_profile
from ...kernels.power import gradient_constant
from ...mesh import measures
from ..near.cell_pairs import Form
from ..near.pairs import Pattern
from ..radial.integrals import Antiderivatives
from ..scaling import ScaledProblem, power_of_two
from .outflow import outflow_matrix
from .traces import add_traces
from .walls import Enclosure, WallKernel

_TABLE_REACH = 8  # diameters, within which the table of a power in 1D has its root


class BoundaryTerms:
    """If the assembler's form `has_gradients`, its G must be that of the `kernel`."""

    def __init__(self, problem: ScaledProblem, kernel: WallKernel, crowding: float, *, has_gradients: bool) -> None:
        self._problem = problem
        self._kernel = kernel
        self._crowding = crowding
        self._has_gradients = has_gradients
        self._enclosure = Enclosure(problem)

    def outflow(self) -> csr_array:
        """∫ φᵢ φⱼ κ."""
        return outflow_matrix(self._problem, self._enclosure, self._kernel)

    def add_traces(self, pairs: Pattern, values: np.ndarray) -> None:
        """Completes the entries of some close pairs, in place."""
        if self._has_gradients:
            add_traces(self._problem, self._enclosure, self._kernel, self._crowding, pairs, values)


def of_power(problem: ScaledProblem, form: Form) -> BoundaryTerms:
    """Those that go with a form of `near/cell_pairs.py`. A power has no scale, so its tables end at 1."""
    dim = problem.mesh.dim
    s = problem.s
    length = power_of_two(_TABLE_REACH * measures.diameter(problem.space.domain))
    unit = problem.unit / length
    integrals = Antiderivatives(power_profile(s, dim), problem.heights.min() / length, unit, 1.0, is_regional=True)
    if math.isfinite(form.root):
        integrals.pin_first(form.root * unit, 0.0)
    elif dim > 1:
        integrals.pin_first(1.0, gradient_constant(dim, s))
    kernel = WallKernel(integrals, unit, factor=length**dim * length ** (-2 * s))
    return BoundaryTerms(problem, kernel, 1.0, has_gradients=form.q < problem.space.degree)
