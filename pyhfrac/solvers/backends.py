"""The ways to hold A, each with its inverses of A + S: dense factors, or preconditioners for a fast product.

Of the preconditioners, `multigrid.py` serves A + σ M for one number σ. It is taken if the rest of S is small beside
that at all frequencies ξ, as judged by the symbols: that of A plus σ on one side, and |V − σ| + |b| |ξ| on the other.
Otherwise the sparse factors of `factors.py` are taken.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property, partial

import numpy as np
from scipy.linalg import cho_solve, lu_solve
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._support import runtime
from ..assembly import budget
from ..assembly.entries import sparse_part
from ..assembly.ewald.matrix import EwaldMatrix
from ..assembly.ewald.plan import faster_plan
from ..assembly.ewald.short_range import FacetsTooClose
from ..matrix import dense
from ..mesh import measures
from ..operator import NonlocalOperator
from ..space.space import Space
from .constants import remove_constants, without_constants
from .factors import SparseFactors
from .gradients import Preconditioner
from .multigrid import Multigrid
from .rows import Rows
from .terms import SparseTerm, expected_rates

_MOST_MISFIT = 2.0  # Up to this, multigrid for A + σ M needs hardly more steps than sparse factors that know S.
_FREQUENCIES = 20  # at which the misfit is looked for


class Backend(ABC):
    """`matrix` and the inverses act on the `rows` that this process holds. `diagonal` is whole, and may be rough."""

    is_exact = False  # whether the inverses are more than preconditioners
    rough_lowest: float | None = None  # stands for the λ of `system.py`, where errors lie far above rounding

    def __init__(self, operator: NonlocalOperator, matrix: LinearOperator, diagonal: np.ndarray, rows: Rows) -> None:
        self.space = operator.space
        self.kernel = operator.kernel
        self.matrix = matrix
        self.diagonal = diagonal
        self.rows = rows
        self.rates = expected_rates(self.kernel, self.space.mesh)

    @cached_property
    def M(self) -> csr_array:
        """The mass matrix."""
        return self.space.mass()

    def toarray(self) -> np.ndarray:
        """All of A, which the caller must not change."""
        return self.rows.whole(self.matrix @ self.rows.own(np.eye(self.space.size)))

    @abstractmethod
    def inverse(self, term: SparseTerm | None, part: Space | None, *, is_definite: bool) -> Preconditioner:
        """That of A + S on the unknowns of a subspace, or on all."""

    def deflated_inverse(self, term: SparseTerm | None, w: np.ndarray) -> Preconditioner:
        """One that need only be right where wᵀ x = 0, for the `DeflatedSolver` of `constants.py`."""
        return self.inverse(term, None, is_definite=True)


class Dense(Backend):
    """If it is factored `in_place`, which saves a copy, A can be inverted only once and has no more products."""

    is_exact = True

    def __init__(self, operator: NonlocalOperator, A: np.ndarray, *, in_place: bool) -> None:
        if operator.space.is_free:
            remove_constants(A, operator.space.constant())
        super().__init__(operator, aslinearoperator(A), A.diagonal().copy(), Rows())
        self._A = A
        self._in_place = in_place

    def toarray(self) -> np.ndarray:
        return self._A

    def inverse(self, term: SparseTerm | None, part: Space | None, *, is_definite: bool) -> Preconditioner:
        free = self.space.places(part or self.space)
        A = self._with_term(term, part, copies=1 if is_definite else 2)
        inverse = _by_cholesky(A) if is_definite else _by_lu(A, self.diagonal[free])
        return inverse if part is None else partial(_on_some, free, inverse)

    def deflated_inverse(self, term: SparseTerm | None, w: np.ndarray) -> Preconditioner:
        """That of A + S + ρ w wᵀ, for a ρ that makes the last term as large as the diagonal."""
        A = self._with_term(term, None, copies=1)
        w = w / np.abs(w).max()
        w /= np.linalg.norm(w / np.sqrt(self.diagonal))
        for row, factor in zip(A, w, strict=True):
            row += factor * w
        return _by_cholesky(A)

    def _with_term(self, term: SparseTerm | None, part: Space | None, copies: int) -> np.ndarray:
        """A + S on a subspace, as an array that may be overwritten."""
        free = self.space.places(part or self.space)
        A = self._A
        if not self._in_place:
            dense.require_room_for_array(len(A), len(A), "use format='h2'", copies=copies)
            A = (A if part is None else A[np.ix_(free, free)]).astype(float if term is None else term.matrix.dtype)
        if term is not None:
            S = term.matrix[free][:, free].tocoo()
            np.add.at(A, (S.row, S.col), S.data)
        return A


class Iterative(Backend):
    """For any matrix that has a product."""

    def __init__(self, operator: NonlocalOperator, matrix: LinearOperator, diagonal: np.ndarray, rows: Rows) -> None:
        if operator.space.is_free:
            matrix = without_constants(matrix, operator.space.constant(), diagonal, rows)
        super().__init__(operator, matrix, diagonal, rows)

    @cached_property
    def multigrid(self) -> Multigrid:
        """The hierarchy for all unknowns, which the preconditioners of all terms share."""
        return self._new_multigrid(self.space)

    def inverse(self, term: SparseTerm | None, part: Space | None, *, is_definite: bool) -> Preconditioner:
        if term is not None and self._misfit(term) > _MOST_MISFIT:
            return self._sparse_factors(term, part or self.space)
        multigrid = self.multigrid if part is None else self._new_multigrid(part)
        inverse = partial(_by_parts, multigrid.preconditioner(0.0 if term is None else self._fitted_reaction(term)))
        return inverse if part is None else partial(_on_some, self.rows.places(self.space.places(part)), inverse)

    def _fitted_reaction(self, term: SparseTerm) -> float:
        """The σ that suits both ends of the range of V. A negative V spoils only a few modes, and counts as 0."""
        low = max(term.floor, -term.most, 0.0)
        high = max(term.most, low)
        if low == high:
            return low
        rate = self.rates.usual
        return math.sqrt(rate + low) * math.sqrt(rate + high) - rate

    def _misfit(self, term: SparseTerm) -> float:
        """How large the symbol of S − σ M is beside that of A + σ M, at the worst frequency that the mesh holds."""
        space = self.space
        sigma = self._fitted_reaction(term)
        wavelengths = np.geomspace(measures.diameter(space.mesh), space.support_sizes().min(), _FREQUENCIES)
        frequencies = math.pi / wavelengths
        symbols = self.kernel.smooth_symbol(frequencies, space.dim)
        # At both ends, the mesh's own spectrum is known better than the symbol tells it.
        highest = max((self.diagonal / self.M.diagonal()).max(), self.rates.usual)
        symbols *= np.geomspace(self.rates.usual / symbols[0], highest / symbols[-1], _FREQUENCIES)
        rest = max(term.most - sigma, 0) + term.imaginary + term.speed * frequencies
        return float((rest / (symbols + sigma)).max())

    def _sparse_factors(self, term: SparseTerm, space: Space) -> Preconditioner:
        """On ranks, each factors the whole of these matrices."""
        free = self.space.places(space)
        rest = (term.matrix + term.wells - term.floor * self.M)[free][:, free]
        whole = partial(_on_some, free, SparseFactors(space, self.kernel, max(term.floor, -term.most, 0.0), rest))
        rows = self.rows
        return lambda r: rows.own(whole(rows.whole(r)))

    def _new_multigrid(self, space: Space) -> Multigrid:
        return self.rows.multigrid(space, self.kernel, self.space.places(space))


def by_ewald(operator: NonlocalOperator, tol: float, products: float, *, progress: bool) -> Backend | None:
    """A as its sparse part plus a product by FFTs for each term, if that can be and is faster than H².

    Its error is at most `tol` in the energy norm itself, whatever the condition of A.
    """
    space = operator.space
    kernel = operator.kernel
    if kernel.reaches_by_entries or kernel.is_regional:
        return None
    plans = []
    for term, weight in kernel.tabulated.items():
        plan = faster_plan(space, term, tol, products)
        if plan is None:
            return None
        plans.append((weight, plan))
    with runtime.workers() as pool:
        # The set-up of the multigrid takes one thread, so the assembly runs beside it, if there is another.
        multigrid = pool.submit(Multigrid, space, kernel)
        if runtime.threads() == 1:
            multigrid.result()
        try:
            terms = [(weight, EwaldMatrix(plan, pool, progress=progress)) for weight, plan in plans]
        except FacetsTooClose:
            return None
    sparse = sparse_part(space, kernel)
    matrix = sum((weight * A for weight, A in terms), aslinearoperator(sparse))
    diagonal = sum((weight * A.diagonal() for weight, A in terms), sparse.diagonal())
    backend = Iterative(operator, matrix, diagonal, Rows())
    backend.multigrid = multigrid.result()
    if terms:
        backend.rough_lowest = budget.lowest_eigenvalue_guess(space, kernel)
    return backend


def _by_cholesky(A: np.ndarray) -> Preconditioner:
    dense.cholesky(A)
    # LAPACK sees the lower triangle of an array by rows as the upper triangle of its transpose.
    is_lower = False
    return partial(cho_solve, (A.T, is_lower), check_finite=False)


def _by_lu(A: np.ndarray, diagonal: np.ndarray) -> Preconditioner:
    # Without a scaling, the pivots would follow the sizes of the cells.
    weights = diagonal**-0.5
    A *= weights
    A *= weights[:, None]
    factors = dense.lu(A)
    return lambda r: weights * lu_solve(factors, weights * r, check_finite=False)


def _on_some(free: np.ndarray, inverse: Preconditioner, r: np.ndarray) -> np.ndarray:
    """`inverse` on the unknowns `free`, and zero on the others."""
    x = np.zeros(len(r), r.dtype)
    x[free] = inverse(r[free])
    return x


def _by_parts(inverse: Preconditioner, r: np.ndarray) -> np.ndarray:
    """A real `inverse`, for a vector that may be complex."""
    return inverse(r.real) + 1j * inverse(r.imag) if np.iscomplexobj(r) else inverse(r)
