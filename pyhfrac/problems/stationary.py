"""Solves (−Δ)^s u + σ u = f in the domain, with u = 0, or u = g, outside."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._support import checks
from ..assembly import budget
from ..laplacian import FractionalLaplacian, space_of
from ..mesh import callbacks
from ..mesh.mesh import Mesh
from ..mesh.selection import Region
from ..solvers.distributed.system import new_system
from ..solvers.distributed.team import Team, together
from ..solvers.gradients import Start
from ..solvers.system import fitting_format
from ..space.fields import Field
from .exterior import split
from .solution import Solution


def solve(
    mesh: Mesh,
    s: float,
    f: Field | Sequence[Field] = 1.0,
    tol: float = 1e-6,
    format: str = "auto",
    *,
    degree: int = 1,
    reaction: float = 0.0,
    domain: Region | None = None,
    exterior: Field | None = None,
    comm: Any = None,
    progress: bool = False,
) -> Solution | Any:  # The result is a list for several f, and `Any` spares the usual call a cast.
    """Solve (−Δ)^s u + σ u = f, with u = 0 outside the mesh, by finite elements.

    Parameters
    ----------
    mesh : Mesh
    s : float
        The order, strictly between 0 and 1.
    f : float, array_like, callable, Function, or a list of those
        The right-hand side: a number, one value per mesh point, a function of points of shape (n, d), or a `Function`.
        A list of those, or an array with a column or a row for each, gives a list of solutions from one assembly.
    tol : float, optional
        Bounds the relative distance to the exact Galerkin solution, in the energy norm. The smallest is 1e-12. The
        error of the mesh itself is not included, and is usually far larger.
    format : {"auto", "dense", "h", "h2"}, optional
        The format of the matrix. "auto" is dense up to 1,500 unknowns, and H² above.
    degree : int, optional
        The polynomial degree of the elements: 1, 2 or 3, and only 1 in 3D.
    reaction : float, optional
        The number σ ≥ 0.
    domain : callable, array_like, str or int, optional
        The cells in which the equation holds: a predicate on their centres, a mask, or physical groups of the mesh
        file. The default is the whole mesh.
    exterior : float, array_like, callable or Function, optional
        The values of u in the cells outside `domain`. The default is 0.
    comm : mpi4py.MPI.Intracomm, optional
        Spreads the matrix over the ranks of this communicator. All ranks pass the same arguments and get the whole
        solution, and an exception on one is raised on all.
    progress : bool, optional
        Whether to show progress on standard error.

    Returns
    -------
    Solution or list of Solution

    Warns
    -----
    RuntimeWarning
        If `tol` may be missed.

    Examples
    --------
    >>> u = hf.solve(hf.meshes.interval(0.01), s=0.5, f=1.0)
    >>> print(f"{u(0.0):.2f}")  # The exact solution is √(1 − x²).
    1.00
    """
    with together(comm) as team:
        operator = FractionalLaplacian(mesh, s, degree=degree)
        several = _several(f, mesh)
        solutions = solve_each(
            operator,
            several or [f],
            tol,
            format,
            reaction=reaction,
            domain=domain,
            exterior=exterior,
            team=team,
            progress=progress,
        )
    return solutions if several else solutions[0]


def solve_each(
    operator: FractionalLaplacian,
    sources: list[Any],
    tol: float,
    format: str,
    *,
    reaction: float,
    domain: Region | None,
    exterior: Field | None,
    team: Team | None,
    progress: bool,
) -> list[Solution]:
    """`solve` for a list of right-hand sides, on a team of ranks that exists already."""
    mesh = operator.mesh
    space = space_of(operator)
    tol = checks.tolerance(tol, budget.SMALLEST_TOL)
    format = fitting_format(space.size, space.dim, format, team.size if team else 1)
    reaction = checks.at_least("reaction", reaction, 0)
    part, g = split(space, domain, exterior)
    for f in sources:
        callbacks.warn_of_solution_as_points("f", f)
    loads = [space.load(f, part) for f in sources]
    if team:
        team.require_same(mesh=mesh.cells, points=mesh.points, s=operator.s, tol=tol, reaction=reaction)
        team.require_same(degree=space.degree, domain=part and space.places(part), exterior=g, f=np.array(loads))
        progress = progress and team.rank == 0
    if not any(b.any() for b in (*loads, g)):
        return [Solution(mesh, b, energy=0.0, iterations=0, _space=space, _part=part) for b in loads]

    is_plain = part is None and reaction == 0
    system = new_system(operator, budget.SOLVE_MATRIX_SHARE * tol, format, team, progress=progress, plain_only=is_plain)
    solver = system.solver(system.reaction(reaction), part)
    warned = system.warn_of_rounding(tol)
    iteration_share = 1 - budget.SOLVE_MATRIX_SHARE
    iteration_tol = iteration_share * min(tol, budget.LOOSEST_SOLUTION_TOL)
    pull = solver.product(g) if g.any() else g
    solutions = []
    for b in loads:
        scale = max(np.abs(b).max(), np.abs(pull).max()) or 1.0
        x, steps, error = solver(b / scale, iteration_tol, Start(g / scale, (b - pull) / scale), progress=progress)
        if error > iteration_share * tol and not warned:
            checks.warn_of_accuracy(
                f"tol = {tol:g} may be missed: after {steps} steps the error is about {error:.0e}; "
                "format='dense' needs no iteration"
            )
            warned = True
        # The exterior data must not carry the rounding of the scale.
        x = np.where(g, g, scale * x)
        solutions.append(Solution(mesh, x, energy=float(b @ x), iterations=steps, _space=space, _part=part))
    return solutions


def _several(f: Any, mesh: Mesh) -> list[Any]:
    """The right-hand sides, or none if f is a single one. A list of plain numbers holds values at the mesh points."""
    if isinstance(f, np.ndarray) and f.ndim == 2 and len(mesh.points) in f.shape and f.shape[1] > 1:
        return list(f.T if len(f) == len(mesh.points) else f)
    if isinstance(f, list | tuple) and any(callable(each) or np.size(each) > 1 for each in f):
        return list(f)
    return []
