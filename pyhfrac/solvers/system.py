"""The matrix A, assembled once, for any number of equations (A + S) x = b with a sparse term S.

A `System` is all that a problem knows of linear algebra. It hides the format, the preconditioner, and whether the rows
are spread over MPI ranks. Its vectors are whole, and the same on every rank.

Let D be the diagonal of A, and λ the smallest eigenvalue of D^(−½) A D^(−½). A matrix error E moves a solution by at
most ‖D^(−½) E D^(−½)‖₂ / λ, relatively, in the energy norm, and a semidefinite S only lessens that. λ is of order
N^(−2s/d). The system starts from that guess, estimates λ by a step of inverse iteration, and assembles again if the
guess was too high. S stays sparse beside the compressed A, so that a new term costs no assembly.

The subclasses hold A in other ways: `ewald.py` as a product by FFTs, and `distributed/system.py` on ranks.
"""

import math
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._support import checks
from ..assembly import budget, matrices
from ..assembly.tables import EntryTables
from ..laplacian import FORMATS, FractionalLaplacian, require_room, space_of
from ..space.space import Space
from .preconditioners import Preconditioners
from .rows import Rows
from .solver import GeneralSolver, Norm, Solver
from .terms import SparseTerm, amplification_bound, slowest_rate

LARGEST_DENSE = 1500  # unknowns; dense and H² take about equally long here

_PROBE_TOL = 0.05  # of the solve that estimates λ
_COERCIVITY_TOL = 1e-6  # of the solve that looks for a direction of negative energy
_RETRY_MARGIN = 3  # A second guess lies this many times below the estimate of λ.


def fitting_format(size: float, dim: int, format: str, ranks: int = 1) -> str:
    """The format for so many unknowns, on so many MPI ranks. Raises `MemoryError` if it cannot fit.

    "auto" is left where `new_system` must still choose between H² and Ewald's method, which take like memory.
    """
    checks.choice("format", format, ("auto", *FORMATS))
    if format == "auto" and ranks > 1:
        format = "h2"
    elif format == "auto" and size <= LARGEST_DENSE:
        format = "dense"
    if ranks > 1 and format != "h2":
        raise ValueError(f"format={format!r} cannot be spread over {ranks} ranks; use 'h2' or 'auto'")
    require_room(size, dim, "h2" if format == "auto" else format, ranks)
    return format


class System:
    """A, so accurate that its errors move solutions by at most `tol`, relatively, in the energy norm.

    With `plain_only`, no solver but `plain` may be used. A dense A is then factored in place, which saves a copy.
    """

    plain: Solver  # for A alone
    diagonal: np.ndarray  # D

    def __init__(
        self, operator: FractionalLaplacian, tol: float, format: str, *, progress: bool, plain_only: bool = False
    ) -> None:
        self.space = space_of(operator)
        self._operator = operator
        self._format = format
        self._progress = progress
        self._plain_only = plain_only
        self._rows = Rows()
        self._A: np.ndarray | LinearOperator
        self._assemble_for_solutions(min(tol, budget.LOOSEST_SOLUTION_TOL))

    @cached_property
    def M(self) -> csr_array:
        """The mass matrix."""
        return self.space.mass()

    @cached_property
    def slowest_rate(self) -> float:
        """A lower bound of the eigenvalues of A x = λ M x."""
        return slowest_rate(self.space.mesh, self._operator.s)

    @cached_property
    def lowest(self) -> float:
        """λ, by the Rayleigh quotient of A⁻¹ D 1. That is close to the lowest eigenfunction, which is positive."""
        scale = self.diagonal.max()
        b = self.diagonal / scale
        mode = self.plain(b, _PROBE_TOL).x * scale
        return budget.capped_eigenvalue(float((mode @ b) / (mode**2 @ b)), self.space.dim, self.space.degree)

    @property
    def rounding(self) -> float:
        """The relative error, in the energy norm, that rounding may leave in a solution."""
        return budget.MATRIX_ROUNDING / self.lowest

    @property
    def is_spread(self) -> bool:
        """Whether products need all ranks, and so must come from one thread."""
        return self._rows.is_spread

    def product(self, x: np.ndarray) -> np.ndarray:
        """A x, for a vector or for the columns of an array."""
        return self.plain.product(x)

    def energy(self, x: np.ndarray) -> float:
        """x* A x, which is a(u, u)."""
        return float(np.vdot(x, self.product(x)).real)

    def toarray(self) -> np.ndarray:
        """A as an array, which the caller must not change. On ranks, each gets all of it."""
        return self._A if isinstance(self._A, np.ndarray) else self._A.toarray()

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
        """That of A + σ M, for the σ ≥ 0 that the term adds at least."""
        sigma = 0.0 if term is None else max(term.least, 0.0)
        lower = self.lowest * self.diagonal + sigma * self.space.element.least_mass * self.M.diagonal()
        free = self.space.places(part or self.space)
        weights = np.zeros(self.space.size)
        weights[free] = lower[free] ** -0.5
        return Norm(self.product, sigma * self.M, weights)

    def is_coercive(self, term: SparseTerm, part: Space | None = None) -> bool:
        """Whether the Hermitian part of A + S is positive definite, which Cholesky or conjugate gradients find out.

        The lowest eigenfunction is positive, and so the iteration for a positive load cannot miss it.
        """
        if math.isfinite(amplification_bound(term, self.slowest_rate)):
            return True
        hermitian = term.hermitian()
        matrix = aslinearoperator(self._A) + self._rows.sparse(hermitian.matrix)
        try:
            inverse = self._preconditioners.for_term(hermitian, part, is_definite=True)
            solver = Solver(matrix, inverse, self._rows, exact=isinstance(self._A, np.ndarray))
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

    def _assemble_for_solutions(self, tol: float) -> None:
        guess = budget.lowest_eigenvalue_guess(self.space.size, self.space.dim, self._operator.s, self.space.degree)
        while True:
            bound = max(budget.MATRIX_ROUNDING, tol * guess)
            at_rounding = bound == budget.MATRIX_ROUNDING
            try:
                self._assemble(bound)
                self._preconditioners = Preconditioners(
                    self.space, self._operator.s, self._A, self.diagonal, self._rows, self._plain_only
                )
                self.plain = self._new_solver(None, None)
                if self.lowest >= guess or at_rounding:
                    return
                guess = self.lowest / _RETRY_MARGIN
            except np.linalg.LinAlgError as error:
                if at_rounding:
                    raise np.linalg.LinAlgError("the matrix is singular to working precision on this mesh") from error
                # The matrix is indefinite, so its error exceeds λ.
                guess *= tol / 10
            # Otherwise two matrices would be held at once.
            for name in "_A", "_preconditioners", "plain", "lowest":
                vars(self).pop(name, None)

    def _assemble(self, bound: float) -> None:
        """Sets A, with an error of at most `bound`, and its diagonal."""
        space = self.space
        s = self._operator.s
        smoothness = budget.smoothness(space.dim, s)
        shares = budget.for_matrix(self._format, space.size, space.dim, s, bound, smoothness, space.degree)
        if self._format == "dense":
            self._A = matrices.dense(EntryTables(space, s, shares.entries), progress=self._progress)
        else:
            partition = self._operator.partition()
            self._A = matrices.compressed(space, s, self._format, shares, partition, progress=self._progress)
        self.diagonal = self._A.diagonal().copy()

    def _new_solver(self, term: SparseTerm | None, part: Space | None, like: Solver | None = None) -> Solver:
        rows = self._rows
        matrix = aslinearoperator(self._A)
        if term is not None:
            matrix = matrix + rows.sparse(term.matrix)
        is_bounded = math.isfinite(amplification_bound(term, self.slowest_rate))
        is_definite = term is None or (term.is_symmetric and is_bounded)
        exact = like is None and isinstance(self._A, np.ndarray)
        if like is None:
            inverse = self._preconditioners.for_term(term, part, is_definite=is_definite)
        else:
            inverse = like.inverse
            is_definite &= not isinstance(like, GeneralSolver)
        if is_definite:
            return Solver(matrix, inverse, rows, exact)
        return GeneralSolver(matrix, inverse, rows, exact, self.norm(term, part))
