"""The matrix A, assembled once, for any number of equations (A + S) x = b with a sparse term S.

A `System` is all that a problem knows of linear algebra. It hides the format, the preconditioner, and whether the rows
are spread over MPI ranks. Its vectors are whole, and the same on every rank.

Let D be the diagonal of A, and λ the smallest eigenvalue of D^(−½) A D^(−½). A matrix error E moves a solution by at
most ‖D^(−½) E D^(−½)‖₂ / λ, relatively, in the energy norm, and a semidefinite S only lessens that. λ is of order
N^(−2s/d). The system starts from that guess, estimates λ by a step of inverse iteration, and assembles again if the
guess was too high. S stays sparse beside the compressed A, so that a new term costs no assembly.
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._support import checks
from ..assembly import budget, matrices
from ..assembly.tables import EntryTables
from ..laplacian import FORMATS, FractionalLaplacian, require_room, space_of
from ..matrix import dense
from ..space.space import Space
from .gradients import Iterate, Preconditioner, Start, conjugate_gradients
from .multigrid import Multigrid
from .rows import Rows

LARGEST_DENSE = 1500  # unknowns; dense and H² take about equally long here

_PROBE_TOL = 0.05  # of the solve that estimates λ
_RETRY_MARGIN = 3  # A second guess lies this many times below the estimate of λ.


def fitting_format(size: float, dim: int, format: str, ranks: int = 1) -> str:
    """The format for so many unknowns, on so many MPI ranks. Raises `MemoryError` if it cannot fit."""
    if checks.choice("format", format, ("auto", *FORMATS)) == "auto":
        format = "dense" if size <= LARGEST_DENSE and ranks == 1 else "h2"
    if ranks > 1 and format != "h2":
        raise ValueError(f"format={format!r} cannot be spread over {ranks} ranks; use 'h2' or 'auto'")
    require_room(size, dim, format, ranks)
    return format


class SparseTerm(NamedTuple):
    """A symmetric, positive semidefinite matrix S over all unknowns, which is added to A."""

    matrix: csr_array
    reaction: float  # The preconditioner is fitted to A + σ M with this σ, which need only resemble A + S.


@dataclass
class Solver:
    """Solves (A + S) x = b. `matrix` and `inverse` act on the rows that this process holds."""

    matrix: LinearOperator
    inverse: Preconditioner
    rows: Rows
    exact: bool  # whether `inverse` is more than a preconditioner

    def __call__(self, b: np.ndarray, tol: float, start: Start | None = None, *, progress: bool = False) -> Iterate:
        """x to `tol`, relatively, in the energy norm. b and `start` must be scaled so that squares stay in range."""
        rows = self.rows
        if self.exact:
            x = self.precondition(b) if start is None else start.x + self.precondition(start.residual)
            return Iterate(x, steps=0, error=0.0)
        if start is not None:
            start = Start(rows.own(start.x), rows.own(start.residual))
        result = conjugate_gradients(self.matrix, self.inverse, rows.own(b), start, tol, rows.total, progress=progress)
        return result._replace(x=rows.whole(result.x))

    def product(self, x: np.ndarray) -> np.ndarray:
        """(A + S) x, for a vector or for the columns of an array."""
        return self.rows.whole(self.matrix @ self.rows.own(x))

    def precondition(self, r: np.ndarray) -> np.ndarray:
        """B r, for a symmetric positive definite B that is close to a multiple of (A + S)⁻¹."""
        return self.rows.whole(self.inverse(self.rows.own(r)))


class System:
    """A, so accurate that its errors move solutions by at most `tol`, relatively, in the energy norm.

    With `plain_only`, no solver but `plain` may be used. A dense A is then factored in place, which saves a copy.
    """

    plain: Solver  # for A alone
    diagonal: np.ndarray  # D
    lowest: float  # the estimate of λ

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
        """A lower bound of the eigenvalues of A x = λ M x: d / (d + 2s) · (2π)^(2s) (|ball| |Ω|)^(−2s/d).

        This is the bound of Berezin, Li and Yau, for the fractional Laplacian; see the review by Frank (2017).
        """
        s = self._operator.s
        d = self.space.dim
        ball = math.pi ** (d / 2) / math.gamma(d / 2 + 1)
        return d / (d + 2 * s) * (2 * math.pi / (ball * self.space.mesh.measure) ** (1 / d)) ** (2 * s)

    def product(self, x: np.ndarray) -> np.ndarray:
        """A x, for a vector or for the columns of an array."""
        return self.plain.product(x)

    def energy(self, x: np.ndarray) -> float:
        """xᵀ A x, which is a(u, u)."""
        return float(x @ self.product(x))

    def toarray(self) -> np.ndarray:
        """A as an array, which the caller must not change. It is not to be had on ranks."""
        return self._A if isinstance(self._A, np.ndarray) else self._A.toarray()

    def reaction(self, sigma: float) -> SparseTerm | None:
        """The term σ M, or none for σ = 0."""
        return SparseTerm(sigma * self.M, sigma) if sigma else None

    def solver(self, term: SparseTerm | None = None, part: Space | None = None) -> Solver:
        """A solver for A + S. With the subspace `part`, it leaves all other unknowns at their starting values."""
        if term is None and part is None:
            return self.plain
        return self._new_solver(term, part)

    def warn_of_rounding(self, tol: float) -> bool:
        """Warns if no solution on this mesh can be sure to meet `tol`, and tells whether it did."""
        limit = budget.MATRIX_ROUNDING / self.lowest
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
                self.plain = self._new_solver(None, None)
                self.lowest = self._lowest()
                if self.lowest >= guess or at_rounding:
                    return
                guess = self.lowest / _RETRY_MARGIN
            except np.linalg.LinAlgError as error:
                if at_rounding:
                    raise np.linalg.LinAlgError("the matrix is singular to working precision on this mesh") from error
                # The matrix is indefinite, so its error exceeds λ.
                guess *= tol / 10
            # Otherwise two matrices would be held at once.
            for name in "_A", "plain":
                vars(self).pop(name, None)

    def _assemble(self, bound: float) -> None:
        """Sets A, with an error of at most `bound`, and its diagonal."""
        space = self.space
        s = self._operator.s
        shares = budget.for_matrix(self._format, space.size, space.dim, s, bound, budget.smoothness(space.dim, s))
        if self._format == "dense":
            self._A = matrices.dense(EntryTables(space, s, shares.entries), progress=self._progress)
        else:
            partition = self._operator.partition()
            self._A = matrices.compressed(space, s, self._format, shares, partition, progress=self._progress)
        self.diagonal = self._A.diagonal().copy()

    def _lowest(self) -> float:
        """λ, by the Rayleigh quotient of A⁻¹ D 1. That is close to the lowest eigenfunction, which is positive."""
        scale = self.diagonal.max()
        b = self.diagonal / scale
        mode = self.plain(b, _PROBE_TOL).x * scale
        return budget.capped_eigenvalue(float((mode @ b) / (mode**2 @ b)), self.space.dim, self.space.degree)

    def _new_solver(self, term: SparseTerm | None, part: Space | None) -> Solver:
        rows = self._rows
        matrix = aslinearoperator(self._A)
        if term is not None:
            matrix = matrix + rows.sparse(term.matrix)
        free = None if part is None else self.space.places(part)
        if isinstance(self._A, np.ndarray):
            inverse = self._cholesky(self._A, term, free)
        else:
            multigrid = self._multigrid if part is None else self._new_multigrid(part)
            inverse = multigrid.preconditioner(0.0 if term is None else term.reaction)
        if free is not None:
            inverse = partial(_on_some, rows.places(free), inverse)
        return Solver(matrix, inverse, rows, exact=isinstance(self._A, np.ndarray))

    @cached_property
    def _multigrid(self) -> Multigrid:
        """The hierarchy for all unknowns, which the preconditioners of all terms share."""
        return self._new_multigrid(self.space)

    def _new_multigrid(self, space: Space) -> Multigrid:
        return self._rows.multigrid(space, self._operator.s, self.space.places(space))

    def _cholesky(self, A: np.ndarray, term: SparseTerm | None, free: np.ndarray | None) -> Preconditioner:
        """(A + S)⁻¹ on the unknowns `free`, or on all."""
        if not self._plain_only:
            dense.require_room(len(A), len(A), "use format='h2'")
            A = A.copy() if free is None else A[np.ix_(free, free)]
        if term is not None:
            S = (term.matrix if free is None else term.matrix[free][:, free]).tocoo()
            np.add.at(A, (S.row, S.col), S.data)
        dense.cholesky(A)
        # LAPACK sees the lower triangle of an array by rows as the upper triangle of its transpose.
        is_lower = False
        return partial(cho_solve, (A.T, is_lower), check_finite=False)


def _on_some(free: np.ndarray, inverse: Preconditioner, r: np.ndarray) -> np.ndarray:
    """`inverse` on the unknowns `free`, and zero on the others."""
    x = np.zeros(len(r))
    x[free] = inverse(r[free])
    return x
