"""The lowest eigenpairs of (−Δ)^s u = λ u in the domain, with u = 0 outside."""

import numpy as np

from .._support import checks
from ..assembly import budget
from ..laplacian import FractionalLaplacian, space_of
from ..mesh.mesh import Mesh
from ..solvers import eigen
from ..solvers.system import System
from .solution import Solution


def eigenpairs(
    mesh: Mesh, s: float, k: int, tol: float = 1e-6, format: str = "auto", *, degree: int = 1, progress: bool = False
) -> tuple[np.ndarray, list[Solution]]:
    """Find the lowest eigenvalues and eigenfunctions of (−Δ)^s, with u = 0 outside the mesh.

    Parameters
    ----------
    mesh : Mesh
    s : float
        The order, strictly between 0 and 1.
    k : int
        The number of eigenpairs.
    tol : float, optional
        Bounds the relative distance of each eigenvalue to the Galerkin problem's, and that of each u to the Galerkin
        solution for f = λ u, in the energy norm. The smallest is 1e-12.
    format : {"auto", "dense", "h", "h2"}, optional
        The format of the matrix, as in `solve`.
    degree : int, optional
        The polynomial degree of the elements: 1, 2 or 3, and only 1 in 3D.
    progress : bool, optional
        Whether to show progress on standard error.

    Returns
    -------
    values : ndarray
        The eigenvalues, increasing, and repeated by their multiplicity.
    modes : list of Solution
        The eigenfunctions. They are orthonormal in L², and the largest value of each is positive.

    Warns
    -----
    RuntimeWarning
        If `tol` may be missed.

    Examples
    --------
    >>> values, modes = hf.eigenpairs(hf.meshes.interval(0.01, grading=3), s=0.5, k=2)
    >>> values.round(4)
    array([1.1578, 2.7548])
    """
    operator = FractionalLaplacian(mesh, s, degree=degree)
    space = space_of(operator)
    k = checks.integer("k", k, 1)
    tol = checks.tolerance(tol, budget.SMALLEST_TOL)
    if k > space.size:
        raise ValueError(f"k = {k} is more than the mesh's {space.size} unknowns; refine it")
    plan = eigen.plan(space, k, format)

    system = System(operator, budget.EIGEN_MATRIX_SHARE * tol, plan.format, progress=progress)
    iteration_tol = (1 - budget.EIGEN_MATRIX_SHARE) * tol
    values, vectors, errors, steps = eigen.lowest_eigenpairs(system, plan, iteration_tol, progress=progress)
    if not system.warn_of_rounding(tol) and errors.max() > iteration_tol:
        worst = errors.argmax() + 1
        checks.warn_of_accuracy(
            f"tol = {tol:g} may be missed: the error of eigenpair {worst} of {k} is up to {errors.max():.0e}"
        )
    modes = [Solution(mesh, x, float(value), steps, _space=space) for value, x in zip(values, vectors.T, strict=True)]
    return values, modes
