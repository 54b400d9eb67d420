"""The lowest eigenpairs of (A + S) x = λ M x, for the symmetric matrix S of a potential.

SciPy's LOBPCG (Knyazev, 2001) iterates on a block of vectors, and so finds every copy of a repeated eigenvalue, which
Lanczos's method does only by luck. Both matrices are scaled by the diagonal D of A. With λ̂ the least eigenvalue of
that scaled A, a residual r has ‖r‖²_(A⁻¹) ≤ ‖D^(−½) r‖² / λ̂, and ‖r‖_(A⁻¹) / ‖x‖_A bounds the relative error of an
eigenvalue.

The *floor* of a potential is its least value outside narrow wells. An offset of the whole potential is taken out first,
but never the depth of a well, which would swamp the eigenvalues if it is unbounded. In the scaling, the norm and the
preconditioner, A is joined by the *walls*: the part of the potential above its floor, as a diagonal matrix. With a
free boundary, they include the lift of `DecayRates`.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgWarning, eigh
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import lobpcg

from .._support import memory, runtime
from ..matrix import dense
from ..space.space import Space
from .solver import Solver
from .system import System
from .team import LARGEST_DENSE, Team
from .terms import SparseTerm, constant, floor_of, total

_ROUNDS = (12, 12, 16, 24, 32, 48, 64, 96, 128)  # steps between two looks at the wanted vectors
_UNFINISHED = "Exited|Failed at iteration|eigh failed"  # the warnings with which LOBPCG ends a round
_BLOCKS_HELD = 16  # by LOBPCG and its callbacks
_MATRICES_HELD = 5  # by the dense eigensolver
_ROWS_PER_VECTOR = 10  # With fewer, the dense eigensolver is faster.
_USUAL_STEPS = 30  # of LOBPCG, doubled since H² multiplies a block of vectors at half the cost
_LIFT_GROWTH = 4
_ROUGH_TOL = 1e-2


class EigenMethod(NamedTuple):
    """How k eigenpairs will be found."""

    k: int
    width: int  # of LOBPCG's block
    format: str
    direct: bool  # whether by the dense eigensolver

    @property
    def products(self) -> int:
        """About how many products with A it will take."""
        return _USUAL_STEPS * self.width


class Eigenpairs(NamedTuple):
    """All are in the order of increasing eigenvalues."""

    values: np.ndarray
    vectors: np.ndarray  # M-orthonormal columns, each with its largest value positive
    errors: np.ndarray  # relative bounds
    energies: np.ndarray  # the squared norms, of A and the walls
    floor: float
    solver: Callable[[], Solver]  # gives the one for A and the walls
    steps: int


def plan(space: Space, k: int, format: str, team: Team) -> EigenMethod:
    """Chooses the method and the format. Raises `MemoryError` if they cannot fit."""
    size = space.size
    width = _width(k)
    many = _ROWS_PER_VECTOR * width > size
    format = team.fitting_format(size, space.dim, format, largest_dense=size if many else LARGEST_DENSE)
    direct = many or (format == "dense" and size <= LARGEST_DENSE)
    if direct:
        dense.require_room_for_array(size, size, "ask for fewer eigenpairs", copies=_MATRICES_HELD)
    else:
        require_room_for_eigenpairs(size, k)
    return EigenMethod(k, width, format, direct)


def require_room_for_eigenpairs(size: int, k: int) -> None:
    """Refuses so many eigenpairs of so many unknowns, if not even the blocks of LOBPCG would fit."""
    memory.require(8 * _BLOCKS_HELD * size * _width(k), f"finding {k} eigenpairs", "ask for fewer")


def _width(k: int) -> int:
    """The further vectors of LOBPCG's block widen the gap to the rest of the spectrum."""
    return k + 2 + k // 4


def lowest_eigenpairs(
    system: System,
    term: SparseTerm | None,
    plan: EigenMethod,
    tol: float,
    start: np.ndarray | None = None,
    *,
    progress: bool,
) -> Eigenpairs:
    """The columns of `start`, if given, are guesses of the eigenvectors."""
    pencil = _Pencil(system, term)
    X, steps = (pencil.directly(plan.k), 0) if plan.direct else pencil.iteratively(plan, tol, start, progress=progress)
    values, energies, errors = pencil.quotients(X)
    if not (plan.direct or errors.max() <= tol) and system.space.size <= LARGEST_DENSE:
        # LOBPCG stalls if the wanted eigenvalues span many powers of ten, as when one mode lies within a high wall.
        X = pencil.directly(plan.k)
        values, energies, errors = pencil.quotients(X)
    order = values.argsort(kind="stable")
    values = system.rates.usual * values[order] + pencil.shift
    energies = system.rates.usual * energies[order]
    if pencil.has_constant_mode:
        values[0] = 0.0 if term is None else term.least
    return Eigenpairs(values, pencil.unscaled(X[:, order]), errors[order], energies, pencil.floor, pencil.solver, steps)


def with_measured_least(system: System, term: SparseTerm | None, format: str, team: Team) -> SparseTerm | None:
    """The term, with what it adds to the lowest eigenvalue as its `least`. A well's depth tells little of that."""
    if term is None or term.least == term.floor:
        return term
    pairs = lowest_eigenpairs(system, term.hermitian(), plan(system.space, 1, format, team), _ROUGH_TOL, progress=False)
    lowest = float(pairs.values[0] - max(pairs.errors[0], _ROUGH_TOL) * pairs.energies[0])
    return term._replace(least=min(max(lowest - system.rates.slowest, term.least), term.floor))


def _walls(M: csr_array, term: SparseTerm) -> tuple[SparseTerm | None, float]:
    """The walls, if there are any, and the floor."""
    masses = M.diagonal()
    means = term.matrix.diagonal() / masses
    floor = floor_of(means, masses)
    heights = np.maximum(means - floor, 0)
    if term.least == term.most or not heights.any():
        return None, floor
    return SparseTerm(diags_array(heights * masses, format="csr"), 0.0, 0.0, float(heights.max())), floor


def _lift(A: np.ndarray, M: csr_array) -> float:
    """A σ that makes A + σ M positive definite by a margin, and exceeds the least that does by no large factor."""
    sigma = max(1.0, -float((A.diagonal() / M.diagonal()).min()))
    while True:
        try:
            dense.cholesky(A + sigma * M)
        except np.linalg.LinAlgError:
            sigma *= _LIFT_GROWTH
        else:
            return 2 * sigma


class _Pencil:
    """A and M, scaled so that A has a unit diagonal, and so that the eigenvalues start at about 1."""

    def __init__(self, system: System, term: SparseTerm | None) -> None:
        self._system = system
        self._walls, self.floor = (None, 0.0) if term is None else _walls(system.M, term)
        lift = system.rates.lift
        if lift:
            self._walls = total(self._walls, constant(system.M, lift))
        # The dense eigensolver needs no solver, so it is made only when it is asked for.
        self.solver = cache(partial(system.solver, self._walls))
        nothing = csr_array(system.M.shape)
        least = 0.0 if term is None else term.least
        offset = max(least, min(self.floor, 0.0))
        is_level = term is None or term.least == term.most
        self.shift = offset - lift
        self.has_constant_mode = is_level and lift > 0
        self._S = nothing if term is None or is_level else term.matrix - offset * system.M
        if lift:
            self._S = self._S + lift * system.M
        self._has_wells = least < offset
        self._W = nothing if self._walls is None else self._walls.matrix
        self._weights = (system.diagonal + self._W.diagonal())[:, None] ** -0.5
        self._rescale = self._weights * system.rates.usual**0.5
        scaling = diags_array(self._rescale.ravel())
        self._M = scaling @ system.M @ scaling

    def directly(self, k: int) -> np.ndarray:
        """The vectors of the highest 1 / λ in M x = A x / λ. On a graded mesh, M is too ill-conditioned to factor."""
        size = len(self._weights)
        A = (self._system.toarray() + self._S) * self._weights * self._weights.T
        if self._has_wells:
            A = A + _lift(A, self._M) * self._M
        _, X = eigh(self._M.toarray(), A, subset_by_index=(size - k, size - 1), overwrite_a=True, overwrite_b=True)
        return X / np.sqrt((X * (self._M @ X)).sum(axis=0))

    def iteratively(
        self, plan: EigenMethod, tol: float, start: np.ndarray | None, *, progress: bool
    ) -> tuple[np.ndarray, int]:
        """The vectors, and the number of steps.

        LOBPCG runs in rounds. By itself it would wait for the further vectors too, the last of which may have no gap.
        """
        steps = 0
        solver = self.solver()
        relative = self._weights.min() / self._weights
        residual_tol = tol * self._system.lowest**0.5 / 2

        def precondition(R: np.ndarray) -> np.ndarray:
            nonlocal steps
            steps += 1
            bar.update()
            W = relative * np.column_stack(self._system.rows.map(pool, solver.precondition, (relative * R).T))
            return W / np.maximum(np.abs(W).max(axis=0), np.finfo(float).tiny)

        with runtime.workers() as pool, runtime.progress_bar("iterating", None, progress=progress) as bar:
            noise = np.random.default_rng(0).standard_normal((len(relative), plan.width))
            X = precondition(self._M.diagonal()[:, None] ** 0.5 * noise)
            if start is None and self.has_constant_mode:
                start = self._system.space.constant()[:, None]
            if start is not None:
                X[:, : start.shape[1]] = start / self._rescale
                X /= np.sqrt((X * (self._M @ X)).sum(axis=0))
            for most in _ROUNDS:
                # If its last block is dependent, it raises, and the next round starts from the block before.
                with warnings.catch_warnings(), suppress(ValueError):
                    warnings.filterwarnings("ignore", _UNFINISHED, UserWarning, __name__)
                    # A block may be nearly dependent between high walls. The residuals below tell if that did harm.
                    warnings.filterwarnings("ignore", category=LinAlgWarning)
                    _, X = lobpcg(
                        self._product, X, self._M, precondition, tol=residual_tol, maxiter=most, largest=False
                    )
                *_, errors = self.quotients(X[:, : plan.k])
                if errors.max() <= tol:
                    break
        return X[:, : plan.k], steps

    def quotients(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The Rayleigh quotients of M-normalized columns, their energies, and the bounds of their relative errors."""
        Y = self._weights * X
        AY = self._system.product(Y)
        image = self._weights * (AY + self._S @ Y)
        values = (X * image).sum(axis=0)
        energies = (Y * (AY + self._W @ Y)).sum(axis=0)
        residuals = np.linalg.norm(image - values * (self._M @ X), axis=0)
        return values, energies, residuals / np.sqrt(energies * self._system.lowest)

    def unscaled(self, X: np.ndarray) -> np.ndarray:
        """The vectors for A and M themselves, each with its largest value positive."""
        modes = self._rescale * X
        peaks = modes[np.abs(modes).argmax(axis=0), np.arange(X.shape[1])]
        return modes * np.sign(peaks)

    def _product(self, X: np.ndarray) -> np.ndarray:
        Y = self._weights * X
        return self._weights * (self._system.product(Y) + self._S @ Y)
