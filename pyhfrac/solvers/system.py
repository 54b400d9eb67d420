"""The matrix A, assembled once, for any number of equations (A + S) x = b with a sparse term S.

A `System` is all that a problem knows of linear algebra. Its backend hides the format and the preconditioner, and the
backend's rows hide whether A is spread over MPI ranks. Its vectors are whole, and the same on every rank.

Let D be the diagonal of A, and λ the smallest eigenvalue of D^(−½) A D^(−½). A matrix error E moves a solution by at
most ‖D^(−½) E D^(−½)‖₂ / λ, relatively, in the energy norm, and a semidefinite S only lessens that. λ is of order
N^(−2s/d). `new_system` starts from that guess, estimates λ by a step of inverse iteration, and assembles again if the
guess was too high. S stays sparse beside the compressed A, so that a new term costs no assembly.
"""

import math
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from .._support import checks
from ..assembly import budget, matrices
from ..assembly.entries import KernelTables
from ..operator import NonlocalOperator
from ..space.space import Space
from .backends import Backend, Dense, by_ewald
from .constants import DeflatedSolver, first_mode, mean_weights, require_one_piece
from .solver import GeneralSolver, Norm, Solver
from .team import Team
from .terms import DecayRates, SparseTerm, amplification_bound

PRODUCTS_PER_SOLVE = 8  # about, with a definite matrix

_PROBE_TOL = 0.05  # of the solve that estimates λ
_FREE_PROBES = 2  # such solves, where the first guess may be far from the slowest mode
_COERCIVITY_TOL = 1e-6  # of the solve that looks for a direction of negative energy
_RETRY_MARGIN = 3  # A second guess lies this many times below the estimate of λ.


def new_system(
    operator: NonlocalOperator,
    tol: float,
    format: str,
    team: Team,
    *,
    progress: bool,
    plain_only: bool = False,
    products: float = PRODUCTS_PER_SOLVE,
    slack: float = 1.0,
) -> "System":
    """A, so accurate that its errors move solutions by at most `tol`, relatively, in the energy norm.

    `format` is one from `team.fitting_format`. Ewald's method has the shorter set-up and H² the faster product, so
    "auto" needs a guess of the number of products. With `plain_only`, no solver but `plain` may be used. A is
    assembled again if λ is more than `slack` times below its guess.
    """
    if operator.space.is_free:
        require_one_piece(operator.space, operator.kernel)
    if format == "auto":
        backend = by_ewald(operator, tol, products, progress=progress)
        if backend is not None:
            return System(backend)
        format = "h2"
    tol = min(tol, budget.LOOSEST_SOLUTION_TOL)
    guess = budget.lowest_eigenvalue_guess(operator.space, operator.kernel)
    while True:
        bound = max(budget.MATRIX_ROUNDING, tol * guess)
        at_rounding = bound == budget.MATRIX_ROUNDING
        try:
            system = System(assembled(operator, format, bound, team, in_place=plain_only, progress=progress))
            if slack * system.lowest >= guess or at_rounding:
                return system
            guess = system.lowest / _RETRY_MARGIN
        except np.linalg.LinAlgError as error:
            if at_rounding:
                cause = ", as when the kernel hardly joins the parts of the domain" if operator.space.is_free else ""
                message = f"the matrix is singular to working precision on this mesh{cause}"
                raise np.linalg.LinAlgError(message) from error
            # The matrix is indefinite, so its error exceeds λ.
            guess *= tol / 10
        # Otherwise two matrices would be held at once.
        system = None  # type: ignore[assignment]


def assembled(
    operator: NonlocalOperator, format: str, bound: float, team: Team, *, in_place: bool, progress: bool
) -> Backend:
    """A, with ‖D^(−½) E D^(−½)‖₂ ≤ `bound` for its smooth errors E."""
    space = operator.space
    shares = budget.for_matrix(format, space, bound, budget.smoothness(space.dim, operator.kernel))
    if format != "dense":
        return team.compressed(operator, format, shares, progress=progress)
    A = matrices.dense(KernelTables(space, operator.kernel, shares.entries), shares.rounding, progress=progress)
    return Dense(operator, A, in_place=in_place)


class System:
    """On ranks, all must call the same methods together."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self.space = backend.space
        self.rows = backend.rows
        self.diagonal = backend.diagonal  # D
        self.plain = self._new_solver(None, None)  # for A alone

    @property
    def M(self) -> csr_array:
        """The mass matrix."""
        return self._backend.M

    @cached_property
    def lowest(self) -> float:
        """λ, by the Rayleigh quotient of A⁻¹ D 1. That is close to the lowest eigenfunction, which is positive."""
        if self.space.is_free:
            smooth, _ = self._second_eigenvalues
        else:
            scale = self.diagonal.max()
            b = self.diagonal / scale
            mode = self.plain(b, _PROBE_TOL).x * scale
            smooth = float((mode @ b) / (mode**2 @ b))
        return budget.capped_eigenvalue(smooth, self.space.dim, self.space.degree)

    @cached_property
    def rates(self) -> DecayRates:
        """Those of a free boundary are measured, since a narrow neck in the domain slows them without bound."""
        if not self.space.is_free:
            return self._backend.rates
        _, rate = self._second_eigenvalues
        return DecayRates(0.0, rate, rate)

    @cached_property
    def _second_eigenvalues(self) -> tuple[float, float]:
        """Those of A against D and against M, from above, by inverse iteration apart from the constants."""
        z = self.space.constant()
        scale = self.diagonal.max()
        D = self.diagonal / scale
        d = mean_weights(z, self.diagonal)
        mode = first_mode(self.space)
        for _ in range(_FREE_PROBES):
            b = D * (mode - z * (d @ mode))
            b /= np.abs(b).max()
            mode = self.plain(b, _PROBE_TOL).x * scale
        energy = float(mode @ b)
        spread = float((mode - z * (d @ mode)) ** 2 @ D)
        return energy / spread, scale * energy / float(mode @ (self.M @ mode))

    @property
    def rounding(self) -> float:
        """The relative error, in the energy norm, that rounding may leave in a solution."""
        rounding = budget.REGIONAL_ROUNDING if self._backend.kernel.is_regional else budget.MATRIX_ROUNDING
        return rounding / (self._backend.rough_lowest or self.lowest)

    def product(self, x: np.ndarray) -> np.ndarray:
        """A x, for a vector or for the columns of an array."""
        return self.plain.product(x)

    def energy(self, x: np.ndarray) -> float:
        """x* A x, which is a(u, u)."""
        return float(np.vdot(x, self.product(x)).real)

    def toarray(self) -> np.ndarray:
        """A as an array, which the caller must not change. On ranks, each gets all of it."""
        return self._backend.toarray()

    def solver(
        self, term: SparseTerm | None = None, part: Space | None = None, *, like: Solver | None = None
    ) -> Solver:
        """A solver for A + S. With the subspace `part`, it leaves all other unknowns at their starting values.

        It takes its preconditioner from the solver `like`, which must be for a similar term, if that saves work.
        """
        if term is None and part is None:
            return self.plain
        return self._new_solver(term, part, like)

    def norm(self, term: SparseTerm | None, part: Space | None = None) -> Norm:
        """That of A + σ M, for the σ ≥ 0 that the term adds at least, or for the lift if that is more."""
        lift = self.rates.lift
        sigma = max(0.0 if term is None else term.least, lift)
        of_constant = lift * self.space.mesh.measure / (self.space.constant() @ self.diagonal) if lift else math.inf
        lowest = min(self.lowest, of_constant)
        lower = lowest * self.diagonal + sigma * self.space.element.least_mass * self.M.diagonal()
        free = self.space.places(part or self.space)
        weights = np.zeros(self.space.size)
        weights[free] = lower[free] ** -0.5
        return Norm(self.product, sigma * self.M, weights)

    def is_coercive(self, term: SparseTerm, part: Space | None = None) -> bool:
        """Whether the Hermitian part of A + S is positive definite, which Cholesky or conjugate gradients find out.

        The lowest eigenfunction is positive, and so the iteration for a positive load cannot miss it.
        """
        if math.isfinite(amplification_bound(term, self.rates)):
            return True
        hermitian = term.hermitian()
        matrix = self._backend.matrix + self.rows.sparse(hermitian.matrix)
        try:
            inverse = self._backend.inverse(hermitian, part, is_definite=True)
            solver = Solver(matrix, inverse, self.rows, exact=self._backend.is_exact)
            solver(self.space.integrals() / self.space.mesh.measure, _COERCIVITY_TOL)
        except np.linalg.LinAlgError:
            return False
        return True

    def warn_of_rounding(self, tol: float, amplification: float = 1.0) -> bool:
        """Warns if no solution on this mesh can be sure to meet `tol`, and tells whether it did."""
        limit = amplification * self.rounding
        if limit > tol:
            checks.warn_of_accuracy(
                f"tol = {tol:g} may be missed: rounding limits the solution on this mesh to about {limit:.0e}"
            )
        return limit > tol

    def _new_solver(self, term: SparseTerm | None, part: Space | None, like: Solver | None = None) -> Solver:
        rows = self.rows
        matrix = self._backend.matrix
        if term is not None:
            matrix = matrix + rows.sparse(term.matrix)
        is_definite = term is None or (term.is_symmetric and math.isfinite(amplification_bound(term, self.rates)))
        is_definite &= not isinstance(like, GeneralSolver)
        exact = like is None and self._backend.is_exact
        if is_definite and self.space.is_free and (term is None or term.least < self.rates.lift):
            z = self.space.constant()
            w = np.zeros(len(z)) if term is None else term.matrix @ z
            w = w if z @ w > 0 else self._backend.rates.usual * self.space.integrals()
            inverse = self._backend.deflated_inverse(term, w) if like is None else like.inverse
            return DeflatedSolver(matrix, inverse, rows, exact, z, w)
        inverse = self._backend.inverse(term, part, is_definite=is_definite) if like is None else like.inverse
        if is_definite:
            return Solver(matrix, inverse, rows, exact)
        return GeneralSolver(matrix, inverse, rows, exact, self.norm(term, part))
