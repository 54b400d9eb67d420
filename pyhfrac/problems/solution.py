"""A computed solution, which is a `Function` with some facts of its computation, and a series of them in time."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import ArrayLike

from .._support.output import FilePath
from ..assembly.potentials.lifting import Lifting
from ..mesh import plots
from ..mesh.io import series
from ..space.function import Function, checked_points, file_cells, file_marks
from ..space.pointwise.slopes import Law, Profile
from ..space.space import Space

_MOST_DIGITS = 12  # No matrix is more accurate.


class Solution(Function):
    """The result of `solve`, an eigenfunction, or u at one time. It is zero outside the domain of its mesh.

    It has all that a `Function` has. On the boundary of the mesh it is zero too, or has the values of `exterior`, if
    those hold beyond the mesh. If it was solved for with a `domain`, its `plot` outlines that.

    Attributes
    ----------
    energy : float
        From `solve`, ∫ f u. From `eigenpairs`, the eigenvalue. From `evolve`, a(u, u), or with `exterior` that less a
        constant, which may be infinite.
    iterations : int
        The steps of conjugate gradients or GMRES, summed over those of Newton and in `evolve` over all times so far, or
        the steps of LOBPCG. It is 0 after a direct method.
    error : float or None
        With `estimate` or `accuracy`, an estimate of the distance to the solution of the continuous problem, relative,
        in the energy norm. Without a drift or a nonlinear term, the energy is right to about its square, as far as
        `tol` allows.
    indicators : ndarray or None
        The part of `error` in each cell. Their squares add up to its square.

    Examples
    --------
    >>> u = hf.solve(hf.meshes.disc(0.25), s=0.5)
    >>> bool(np.isclose(u.energy, u.integral()))  # since f = 1
    True
    """

    def __init__(
        self,
        space: Space,
        coefficients: np.ndarray,
        *,
        energy: float,
        iterations: int,
        law: Law | None,
        part: Space | None = None,
        lifting: Lifting | None = None,
        is_carried: bool = False,
    ) -> None:
        # A result that has overflowed is still handed out, so its values pass by the check of a caller's.
        nodal = space.values(coefficients)
        if lifting is not None:
            nodal += lifting.nodal
        beyond = 0.0 if lifting is None else lifting.constant
        # Exterior data that vary must stay in their places, unless they were carried from the true domain.
        self._become(space, space.with_idle_points(nodal), beyond, is_mapped=is_carried or not math.isnan(beyond))
        self.is_carried = is_carried
        self.energy = energy
        self.iterations = iterations
        self.error: float | None = None
        self.indicators: np.ndarray | None = None
        self.tol = 0.0  # of the algebra, if the error is known
        self.unknowns = (part or space).size  # that were solved for
        self._part = part
        self._law = law

    def normal_derivative(self, points: ArrayLike) -> np.ndarray:
        """Return the limit of u / dist^s toward the point of the true boundary that is nearest to each point.

        Exterior data are subtracted from u. The limit is read off within the layers at the boundary, so it needs a
        solution with `accuracy`, or on a graded mesh. On a curve it is a mean over about one side of the mesh. For a
        regional kernel with `dirichlet`, the power is 2s − 1.

        Parameters
        ----------
        points : (..., d) array_like
            In 1D the last axis may be left out.

        Returns
        -------
        ndarray, shape (...)

        Examples
        --------
        >>> u = hf.solve(hf.meshes.interval(0.5), s=0.5, accuracy=1e-3)
        >>> print(f"{u.normal_derivative(1.0):.2f}")  # The exact solution is √(1 − x²).
        1.41
        """
        if self._law is None:
            raise ValueError("with a regional kernel, u does not vanish on the boundary; evaluate u or its gradient")
        x = checked_points(points, self.mesh.dim)
        if x.size == 0:
            return np.zeros(x.shape[:-1])
        profile = Profile(self.space, self.nodal, (self._part or self.space).mesh)
        return profile.slopes(x.reshape(-1, self.mesh.dim), self._law).reshape(x.shape[:-1])[()]

    def _graph(self) -> plots.Graph:
        domain = None if self._part is None else self._part.mesh.facets.boundary()
        return super()._graph()._replace(domain=domain)

    def __repr__(self) -> str:
        if self.error is None:
            return f"<Solution: {self.unknowns} unknowns, energy {self.energy:.8g}, {self.iterations} iterations>"
        return f"<Solution: {self.unknowns} unknowns, energy {energy_text(self)}, error {self.error:.1e}>"


def energy_text(solution: Solution) -> str:
    """The energy, with the digits that both the square of the error and the tolerance of the algebra support."""
    return supported_digits(solution.energy, max((solution.error or 0) ** 2, solution.tol))


def supported_digits(value: float, relative_error: float) -> str:
    """The value as text, down to the last digit that its error is less than a unit of."""
    if not relative_error or not value or isinstance(value, complex) or not math.isfinite(value):
        return f"{value:.8g}"
    last_place = math.ceil(math.log10(relative_error) + math.log10(abs(value)))
    digits = math.floor(math.log10(abs(value))) - last_place + 1
    return f"{value:#.{min(max(digits, 1), _MOST_DIGITS)}g}".replace(".e", "e").rstrip(".")


def set_estimate(solution: Solution, squares: np.ndarray, tol: float) -> None:
    """Sets `error` and `indicators`, from the relative squared error in each cell of a solution that meets `tol`."""
    solution.tol = tol
    solution.indicators = np.sqrt(squares)
    solution.error = math.sqrt(squares.sum())


@contextmanager
def keeping(work_so_far: Callable[[], object]) -> Iterator[None]:
    """Gives any exception from the block, Ctrl-C too, the work that is finished as its attribute `partial`."""
    try:
        yield
    except BaseException as error:
        vars(error)["partial"] = work_so_far()
        raise


class Series(list[Solution]):
    """The result of `evolve`: a list with a `Solution` for each time.

    Attributes
    ----------
    times : ndarray
        The time of each solution.
    steps : int
        The number of steps from t = 0 to the last time.
    """

    def __init__(self, solutions: Iterable[Solution], times: np.ndarray, steps: int) -> None:
        super().__init__(solutions)
        self.times = times
        self.steps = steps

    def save(self, path: FilePath) -> None:
        """Write the series as an animation for ParaView.

        Parameters
        ----------
        path : str or path-like
            The index, such as `heat.pvd`. Beside it go `heat_0000.vtu` and so on, one for each time. They replace all
            the frames of an earlier series of that name.

        Examples
        --------
        >>> hf.evolve(hf.meshes.interval(0.1), s=0.5, u0=1.0, times=[0, 1], step=0.5).save("heat.pvd")
        """
        if not self:
            raise ValueError("the series is empty, since no time was finished")
        marks = file_marks(self[0])
        frames = [(time, {"u": u.nodal, **marks}) for time, u in zip(self.times.tolist(), self, strict=True)]
        series.write_series(path, *file_cells(self[0]), frames)
