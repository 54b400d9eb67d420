"""Fractional diffusion: u_t + (−Δ)^s u + b·∇u + V u + g(x, u) = f in the domain for t > 0, with given data outside.

So M x′ + (A + S) x + N(x) = b(t). The lifting of exterior data does not change in time, and only adds to b.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._support import checks, memory, runtime
from ..assembly import budget
from ..assembly.potentials.lifting import Lifting
from ..kernels import Kernel
from ..kernels.constructors import chosen_kernel
from ..mesh import callbacks
from ..mesh.mesh import Mesh
from ..operator import NonlocalOperator
from ..solvers import eigen, terms
from ..solvers.distributed.team import together
from ..solvers.gradients import solve_with_mass
from ..solvers.stepping import control
from ..solvers.stepping.stages import LinearStages, NonlinearStages, Stages
from ..solvers.stepping.tr_bdf2 import Stepper
from ..solvers.system import new_system
from ..solvers.team import Team
from ..solvers.terms import Nonlinear
from ..space import fields
from ..space.fields import Field
from ..space.forms import Drift
from ..space.function import from_nodal
from ..space.projection import real_load
from ..space.space import Space
from ..space.timeline import Timeline, timeline_of
from .exterior import beyond, refuse_for_regional
from .lower_order import Discretized, LowerOrder
from .solution import Series, Solution, keeping

Forcing = Field | Callable[[np.ndarray, float], ArrayLike]

_SMALLEST_ADAPTIVE_TOL = 1e-9  # Below it, the error of a step is lost in rounding.
_SHORTEST_TIME = 1e-200  # The reciprocal of a step must stay in range.
_MOST_STEPS = 1e9
_USUAL_STEPS = 200  # where `tol` chooses them
_PRODUCTS_PER_STEP = 6
_TIME_NAMES = ("t", "time")
_LIKE_A_TIME = re.compile(r"_.*|[tTτs]\d*|t_.*|tt|tau|.*time.*", re.IGNORECASE)


def evolve(
    mesh: Mesh,
    s: float | None = None,
    u0: Field | None = None,
    times: ArrayLike | None = None,
    f: Forcing = 0.0,
    *,
    kernel: Kernel | None = None,
    degree: int = 1,
    step: float | None = None,
    tol: float = 1e-5,
    format: str = "auto",
    reaction: Field = 0.0,
    drift: Drift | None = None,
    nonlinear: Nonlinear | None = None,
    exterior: Field | None = None,
    comm: Any = None,
    progress: bool = False,
) -> Series:
    """Solve u_t + (−Δ)^s u + b·∇u + V u + g(x, u) = f for t > 0, by default with u = 0 outside the mesh.

    Parameters
    ----------
    mesh : Mesh
    s : float
        The order, strictly between 0 and 1.
    u0 : float, array_like, callable or Function
        u at t = 0: a number, one value per mesh point, a function of points of shape (n, d), or a `Function` on any
        mesh. A number and values are taken at the interior nodes, and a function is projected in L².
    times : array_like
        The times of the results. They must increase, and need not start at 0.
    f : float, array_like, callable or Function, optional
        The source, given like `u0`, or as a function of the points and the time. That is sampled apart from the steps,
        so that each pulse counts which lasts a thousandth of the run or more.
    kernel : Kernel, optional
        One from `pyhfrac.kernels`, whose operator takes the place of (−Δ)^s. Exactly one of `s` and `kernel` is given.
    degree : int, optional
        The polynomial degree of the elements: 1, 2 or 3, and at most 2 in 3D.
    step : float, optional
        The longest step. The steps between two of `times` are then equal, and `tol` bounds all errors but theirs. By
        default the steps are chosen to meet `tol`.
    tol : float, optional
        Bounds the L² distance to the Galerkin solution, relative to its largest norm over the whole time. The smallest
        is 1e-9, or 1e-12 with `step`.
    format : {"auto", "dense", "h", "h2"}, optional
        The format of the matrix, as in `solve`.
    reaction, drift, nonlinear : optional
        V, b and g, as in `solve`. They are real, and do not depend on the time.
    exterior : float or callable, optional
        The values of u on all of ℝᵈ outside the mesh, at all times. The default is 0.
    comm : mpi4py.MPI.Intracomm, optional
        Spreads the matrix over the ranks of this communicator, as in `solve`.
    progress : bool, optional
        Whether to show progress on standard error.

    Returns
    -------
    Series
        A list with a `Solution` for each of `times`.

    Raises
    ------
    RuntimeError
        If u blows up, or if Newton's method fails in a step of the given length. The message has the time. This
        and any other exception from the steps, Ctrl-C too, has the `Series` of the finished times as its `partial`.

    Warns
    -----
    RuntimeWarning
        If `tol` may be missed.

    Examples
    --------
    >>> series = hf.evolve(hf.meshes.interval(0.05), s=0.5, u0=1.0, times=[1, 2], tol=1e-4)
    >>> print(f"{series[1].norm() / series[0].norm():.2f}")  # about exp(−λ₁)
    0.31
    """
    with together(comm) as team:
        operator = NonlocalOperator(mesh, chosen_kernel(s, kernel), degree=degree)
        refuse_for_regional(operator.kernel, exterior=exterior)
        u0 = checks.given("u0", u0)
        times = checks.given("times", times)
        lower_order = LowerOrder(reaction, drift, nonlinear)
        return _evolve(team, operator, u0, times, f, lower_order, exterior, step, tol, format, progress=progress)


def _evolve(
    team: Team,
    operator: NonlocalOperator,
    u0: Field,
    times: ArrayLike,
    f: Forcing,
    lower_order: LowerOrder,
    exterior: Field | None,
    step: float | None,
    tol: float,
    format: str,
    *,
    progress: bool,
) -> Series:
    space = operator.space
    times = _checked_times(times)
    tol = checks.tolerance(tol, budget.SMALLEST_TOL)
    step = _checked_step(step, float(times[-1]), tol)
    format = team.fitting_format(space.size, space.dim, format)
    progress = progress and team.is_first
    team.require_same_operator(operator)
    memory.require(16 * len(times) * space.node_count, f"u at {len(times)} times", "ask for fewer times")
    callbacks.warn_of_solution_as_points("f", f)
    callbacks.require_points_only("exterior", exterior)
    lower_order.check()
    timeline = _timeline(space, f, float(times[-1]), tol)
    # Bad data are refused before the assembly.
    timeline.at(0.0)
    lifting = None if exterior is None else beyond(operator, exterior, tol, None, team, progress=progress).lifting
    start = _start(space, u0, lifting)
    G = None if lifting is None else lifting.nodal
    lower = Discretized(lower_order, space, operator.kernel, None, G, or_complex=False, in_time=True)
    team.require_same(u0=start, f=timeline.fingerprint, times=times, step=step, tol=tol, **lower.fingerprints())
    matrix_tol = budget.EVOLVE_MATRIX_SHARE * tol / _growth(lower, start, float(times[-1]))
    matrix_tol *= 1.0 if lifting is None else lifting.tightening
    products = _PRODUCTS_PER_STEP * (len(times) + (_USUAL_STEPS if step is None else times[-1] / step))
    system = new_system(operator, matrix_tol, format, team, progress=progress, products=products)
    pull = np.zeros(space.size) if lifting is None else lifting.load(system.product)

    term = eigen.with_measured_least(system, lower.term, format, team)
    stages: Stages
    if lower.nonlinearity is None:
        stages = LinearStages(system, term)
    else:
        stages = NonlinearStages(system, term, lower.nonlinearity, patient=step is not None)
    spans = list(pairwise([0.0, *times.tolist()]))
    time_tol = budget.EVOLVE_TIME_SHARE * tol
    states: list[control.State] = []

    def series() -> Series:
        solution = partial(Solution, space, law=operator.kernel.boundary_law, lifting=lifting)
        solutions = []
        for state in states:
            energy = state.energy - 2 * float(pull @ state.u)
            solutions.append(solution(state.u, energy=energy, iterations=state.iterations))
        return Series(solutions, times[: len(states)], states[-1].steps if states else 0)

    with keeping(series), runtime.serial_blas(), runtime.progress_bar("stepping", None, progress=progress) as bar:
        stepper = Stepper(stages, system, timeline, pull + lower.load, bar.update)
        error = 0.0
        if step is None:
            error = control.chosen_steps(stepper, start, spans, time_tol, states)
        else:
            control.equal_steps(stepper, start, spans, step, time_tol, states)
    if not system.warn_of_rounding(tol) and (stages.unfinished or error > tol):
        cause = "an iteration did not finish" if stages.unfinished else f"the error is about {error:.0e}"
        checks.warn_of_accuracy(f"tol = {tol:g} may be missed: {cause}")
    return series()


def _start(space: Space, u0: Field, lifting: Lifting | None) -> np.ndarray:
    """The coefficients at t = 0. A function may hide anything between the nodes, and so is projected in L²."""
    mesh = space.mesh
    is_in_space = fields.is_on(u0, mesh) and u0.degree <= space.degree
    if not callable(u0) or is_in_space or callbacks.is_random(u0, space.peaks()):
        x = space.interpolate("u0", u0)
        return x if lifting is None else x - lifting.coefficients(space)
    b = real_load(space, u0, name="u0")
    if lifting is not None:
        b -= real_load(space, from_nodal(space, lifting.nodal))
    return solve_with_mass(space.mass(), b)


def _growth(lower: Discretized, start: np.ndarray, end: float) -> float:
    """About how much more the errors of the matrix count where a negative reaction keeps them from decaying."""
    N = lower.nonlinearity
    if N is not None and not np.isfinite(N.load(start)).all():
        raise ValueError("nonlinear(points, u) is not finite for u0")
    term = terms.total(lower.term, None if N is None else N.derivative(start))
    return 1.0 if term is None else min(1 + max(-term.least, 0.0) * end, budget.MOST_GROWTH_IN_TIME)


def _checked_times(values: ArrayLike) -> np.ndarray:
    times = np.array(checks.real_array("times", values), ndmin=1)
    if times.ndim != 1 or len(times) == 0:
        raise ValueError(f"times must be a flat list of one time or more, not of shape {times.shape}")
    if times[0] < 0:
        raise ValueError(f"times count from u0 at t = 0, so they cannot start at {times[0]:g}")
    falling = np.flatnonzero(np.diff(times) <= 0)
    if len(falling):
        raise ValueError(f"times must increase, but {times[falling[0] + 1]:g} follows {times[falling[0]]:g}")
    brief = times[(times > 0) & (times < _SHORTEST_TIME)]
    if len(brief):
        raise ValueError(f"the time {brief[0]:g} is too short for double precision; rescale the problem")
    return times


def _checked_step(step: float | None, end: float, tol: float) -> float | None:
    if step is None:
        if tol < _SMALLEST_ADAPTIVE_TOL:
            raise ValueError(
                f"tol = {tol:g} is below {_SMALLEST_ADAPTIVE_TOL:g}, the least for chosen steps; give a step"
            )
        return None
    step = checks.number("step", step)
    if end / step > _MOST_STEPS:
        raise ValueError(f"step = {step:g} would take {end / step:.3g} steps to reach t = {end:g}")
    return step


def _timeline(space: Space, f: Any, end: float, tol: float) -> Timeline:
    if _takes_time(f):
        return timeline_of(space, f, end, tol)
    b = real_load(space, f)
    return Timeline(lambda t: b)


def _takes_time(f: Any) -> bool:
    """Whether f needs a second argument, or has one that is named t or time."""
    parameters = callbacks.parameters(f)
    if parameters and parameters[0].name in _TIME_NAMES:
        raise TypeError("f must take the points first and the time second, as in lambda x, t: t * x[:, 0]")
    if len(parameters) < 2:
        return False
    second = parameters[1]
    positional = second.kind in (second.POSITIONAL_ONLY, second.POSITIONAL_OR_KEYWORD)
    if not positional or (second.default is not second.empty and second.name not in _TIME_NAMES):
        return False
    if second.name in callbacks.SOLUTION_NAMES:
        raise TypeError(f"f is a function of the points and the time, and cannot depend on the solution {second.name}")
    if not _LIKE_A_TIME.fullmatch(second.name):
        checks.warn(f"f gets the points first, and the time as its argument {second.name!r}; if so meant, name it t")
    return True
