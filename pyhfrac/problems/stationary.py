"""Solves (−Δ)^s u + b·∇u + V u + g(x, u) = f in the domain, with u = 0, or with given data, outside."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from operator import itemgetter
from typing import Any

import numpy as np

from .._support import checks
from ..assembly import budget
from ..kernels import Kernel
from ..kernels.constructors import chosen_kernel
from ..mesh import callbacks
from ..mesh.mesh import Mesh, require_mesh
from ..mesh.selection import Region
from ..operator import NonlocalOperator
from ..solvers.distributed.team import together
from ..solvers.terms import Nonlinear
from ..space.fields import Field
from ..space.forms import Drift
from ..space.function import on_any_mesh
from ..space.pointwise.dirac import Dirac
from ..space.projection import Source
from .adaptive.rounds import refine_until
from .equation import Equation
from .exterior import domain_of, exterior_of, refuse_for_regional
from .lower_order import LowerOrder
from .solution import Solution, keeping


def solve(
    mesh: Mesh,
    s: float | None = None,
    f: Source | Sequence[Source] | Iterator[Source] = 1.0,
    tol: float | None = None,
    format: str = "auto",
    *,
    kernel: Kernel | None = None,
    accuracy: float | None = None,
    estimate: bool = False,
    degree: int | None = None,
    reaction: Field = 0.0,
    drift: Drift | None = None,
    nonlinear: Nonlinear | None = None,
    guess: Field | None = None,
    domain: Region | None = None,
    exterior: Field | None = None,
    comm: Any = None,
    progress: bool = False,
) -> Solution | Any:  # The result is a list for several f, and `Any` spares the usual call a cast.
    """Solve (−Δ)^s u + b·∇u + V u + g(x, u) = f, by default with u = 0 outside the mesh.

    Parameters
    ----------
    mesh : Mesh
    s : float
        The order, strictly between 0 and 1.
    f : float, array_like, callable, Function, or a list of those
        The right-hand side: a number, one value per mesh point, a function of points of shape (n, d), a `Function`,
        or a `dirac`. A list or an iterator of those, or an array with a column or a row for each, gives a list of
        solutions from one assembly. It may be complex.
    tol : float, optional
        Bounds the relative distance to the exact Galerkin solution, in the energy norm. The default is 1e-6, and the
        smallest 1e-12. The error of the mesh itself is not included, and is usually far larger. With `accuracy`, the
        default is what that needs.
    format : {"auto", "dense", "h", "h2"}, optional
        The format of the matrix. "auto" is dense up to 1,500 unknowns. Above, it takes H² or a product by FFTs,
        whichever will be faster.
    kernel : Kernel, optional
        One from `pyhfrac.kernels`, whose operator takes the place of (−Δ)^s. Exactly one of `s` and `kernel` is given.
    accuracy : float, optional
        Bounds the relative distance to the solution of the continuous problem, in the energy norm. The mesh is then
        refined as needed, and may be coarse. The result has the last mesh, and an `error`. The problem must be
        coercive, and a drift needs s ≥ ½. An exception, or Ctrl-C, has the best result so far as its `partial`.
    estimate : bool, optional
        Whether to set the result's `error` and `indicators`, without any refinement. That takes a further solve, on a
        richer space. If it fails, the exception has the solution as its `partial`.
    degree : int, optional
        The polynomial degree of the elements: 1, 2 or 3, and at most 2 in 3D. The default is 1, or with `accuracy` the
        one that should be fastest.
    reaction : float, array_like, callable or Function, optional
        The potential V, given like one `f`. It may have either sign, or be complex.
    drift : array_like or callable, optional
        The velocity b: one vector, a row for each mesh point, or a function that takes points of shape (n, d) to that
        shape. It is stabilized where it dominates, so that u does not oscillate.
    nonlinear : callable, optional
        g(x, u), which takes points of shape (n, d) and values of shape (n,) to n values. It needs no derivative.
    guess : float, array_like, callable or Function, optional
        Where the iteration starts. That picks the solution, if a nonlinear problem has several. The default is 0.
    domain : callable, array_like, str or int, optional
        The cells in which the equation holds: a predicate on the points, a mask, or physical groups of the mesh
        file. Cells that a predicate's boundary runs through are cut along it. The default is the whole mesh.
    exterior : float, array_like, callable or Function, optional
        The values of u outside the domain; the default is 0. A number or a function holds on all of ℝᵈ. With `domain`,
        data that vanish on the boundary of the mesh are 0 beyond it, and so are values at the mesh points.
    comm : mpi4py.MPI.Intracomm, optional
        Spreads the matrix over the ranks of this communicator. All ranks pass the same arguments and get the whole
        solution, and an exception on one is raised on all.
    progress : bool, optional
        Whether to show progress on standard error.

    Returns
    -------
    Solution or list of Solution

    Raises
    ------
    LinAlgError
        If the problem is singular.
    RuntimeError
        If Newton's method does not converge.

    Warns
    -----
    RuntimeWarning
        If `tol` may be missed, if `accuracy` cannot be reached, or if the problem is nearly singular. The best solution
        is returned all the same.

    Examples
    --------
    >>> u = hf.solve(hf.meshes.interval(0.01), s=0.5, f=1.0)
    >>> print(f"{u(0.0):.2f}")  # The exact solution is √(1 − x²).
    1.00
    >>> u = hf.solve(hf.meshes.interval(1.0), s=0.5, accuracy=1e-3)
    >>> print(f"{u.energy:.5f}", u.error < 1e-3)  # The exact energy is π / 2.
    1.57080 True
    """
    with together(comm) as team:
        require_mesh(mesh)
        kernel = chosen_kernel(s, kernel, mesh)
        several = _several(f, mesh)
        sources = several or [f]
        result_of: Callable[[list[Solution]], Any] = list if several else itemgetter(0)
        tol = None if tol is None else checks.tolerance(tol, budget.SMALLEST_TOL)
        lower_order = LowerOrder(reaction, drift, nonlinear)
        lower_order.check()
        refuse_for_regional(kernel, domain=domain, exterior=exterior)
        fitting, inside = domain_of(mesh, domain)
        for source in sources:
            callbacks.warn_of_solution_as_points("f", source)
        data = exterior_of(mesh, exterior, has_domain=domain is not None)
        team.require_same(accuracy=accuracy, estimate=estimate, exterior=(data.in_collar, data.is_beyond))
        progress = progress and team.is_first

        is_measured = accuracy is not None or estimate
        if is_measured and any(isinstance(each, Dirac) for each in sources) and not kernel.feels_points(mesh.dim):
            raise ValueError(
                "estimate and accuracy cannot take a dirac source here: its solution has a finite energy only in 1D "
                "and for s > 1/2; solve on a mesh that is refined around the point, or give a narrow peak as f"
            )
        if is_measured or fitting is not mesh:
            sources = [f if isinstance(f, Dirac) else on_any_mesh("f", f, mesh, or_complex=True) for f in sources]
            lower_order = lower_order.on_any_mesh(mesh)
            guess = None if guess is None else on_any_mesh("guess", guess, mesh, or_complex=True)
            data = data.on_any_mesh(mesh)
        mesh = fitting
        equation = Equation(kernel, sources, lower_order, data, guess, format, team, progress, tol)
        if accuracy is not None:
            return result_of(refine_until(equation, mesh, inside, accuracy, degree, team, result_of, progress=progress))
        operator = NonlocalOperator(mesh, kernel, degree=1 if degree is None else degree)
        if not estimate:
            return result_of(equation.solve_once(operator, inside))
        with keeping(lambda: equation.unmeasured and result_of(equation.unmeasured)):
            return result_of(equation.solve_and_measure(operator, inside))


def _several(f: Any, mesh: Mesh) -> list[Any]:
    """The right-hand sides, or none if f is a single one. A list of plain numbers holds values at the mesh points."""
    if isinstance(f, np.ndarray) and f.ndim == 2 and len(mesh.points) in f.shape and f.shape[1] > 1:
        return list(f.T if len(f) == len(mesh.points) else f)
    if isinstance(f, Iterator) or (
        isinstance(f, list | tuple)
        and any(callable(each) or isinstance(each, Dirac) or np.size(each) > 1 for each in f)
    ):
        return list(f)
    return []
