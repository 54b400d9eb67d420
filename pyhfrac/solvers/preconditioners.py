"""Which inverse of A + S a solver gets: dense factors, `multigrid.py`, or the sparse factors of `factors.py`.

Multigrid serves A + σ M for one number σ. It is taken if the rest of S is small beside that at all frequencies ξ, as
judged by the symbols: |ξ|^(2s) + σ on one side, and |V − σ| + |b| |ξ| on the other.
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.linalg import cho_solve, lu_solve
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator

from ..matrix import dense
from ..mesh import measures
from ..space.space import Space
from .factors import SparseFactors
from .gradients import Preconditioner
from .multigrid import Multigrid
from .rows import Rows
from .terms import SparseTerm, slowest_rate

_MOST_MISFIT = 2.0  # Up to this, multigrid for A + σ M needs hardly more steps than sparse factors that know S.
_FREQUENCIES = 20  # at which the misfit is looked for


@dataclass
class Preconditioners:
    """Those for one assembled A. They act on the rows that this process holds."""

    _space: Space
    _s: float
    _A: np.ndarray | LinearOperator
    _diagonal: np.ndarray
    _rows: Rows
    _in_place: bool  # whether a dense A is factored only once, and may be overwritten

    @cached_property
    def _M(self) -> csr_array:
        return self._space.mass()

    @cached_property
    def _rate(self) -> float:
        return slowest_rate(self._space.mesh, self._s)

    def for_term(self, term: SparseTerm | None, part: Space | None, *, is_definite: bool) -> Preconditioner:
        """The inverse of a dense A + S, or else a preconditioner."""
        free = None if part is None else self._space.places(part)
        if isinstance(self._A, np.ndarray):
            inverse = self._factored(self._A, term, free, is_definite=is_definite)
        elif term is not None and self._misfit(term) > _MOST_MISFIT:
            return self._sparse_factors(term, part or self._space)
        else:
            multigrid = self.multigrid if part is None else self._new_multigrid(part)
            inverse = partial(_by_parts, multigrid.preconditioner(0.0 if term is None else self._fitted_reaction(term)))
        return inverse if free is None else partial(_on_some, self._rows.places(free), inverse)

    def _fitted_reaction(self, term: SparseTerm) -> float:
        """The σ that suits both ends of the range of V. A negative V spoils only a few modes, and counts as 0."""
        low = max(term.floor, -term.most, 0.0)
        high = max(term.most, low)
        if low == high:
            return low
        return math.sqrt(self._rate + low) * math.sqrt(self._rate + high) - self._rate

    def _misfit(self, term: SparseTerm) -> float:
        """How large the symbol of S − σ M is beside that of A + σ M, at the worst frequency that the mesh holds."""
        sigma = self._fitted_reaction(term)
        highest = max((self._diagonal / self._M.diagonal()).max(), self._rate)
        symbols = np.geomspace(self._rate, highest, _FREQUENCIES)
        diameter = measures.diameter(self._space.mesh)
        frequencies = np.geomspace(math.pi / diameter, math.pi / self._space.support_sizes().min(), _FREQUENCIES)
        rest = max(term.most - sigma, 0) + term.imaginary + term.speed * frequencies
        return float((rest / (symbols + sigma)).max())

    def _sparse_factors(self, term: SparseTerm, space: Space) -> Preconditioner:
        """On ranks, each factors the whole of these matrices."""
        free = self._space.places(space)
        rest = (term.matrix + term.wells - term.floor * self._M)[free][:, free]
        whole = partial(_on_some, free, SparseFactors(space, self._s, max(term.floor, -term.most, 0.0), rest))
        return lambda r: self._rows.own(whole(self._rows.whole(r)))

    @cached_property
    def multigrid(self) -> Multigrid:
        """The hierarchy for all unknowns, which the preconditioners of all terms share."""
        return self._new_multigrid(self._space)

    def _new_multigrid(self, space: Space) -> Multigrid:
        return self._rows.multigrid(space, self._s, self._space.places(space))

    def _factored(
        self, A: np.ndarray, term: SparseTerm | None, free: np.ndarray | None, *, is_definite: bool
    ) -> Preconditioner:
        """(A + S)⁻¹ on the unknowns `free`, or on all."""
        if not self._in_place:
            dense.require_room(len(A), len(A), "use format='h2'", copies=1 if is_definite else 2)
            dtype = float if term is None else term.matrix.dtype
            A = (A if free is None else A[np.ix_(free, free)]).astype(dtype)
        if term is not None:
            S = (term.matrix if free is None else term.matrix[free][:, free]).tocoo()
            np.add.at(A, (S.row, S.col), S.data)
        if not is_definite:
            # Without a scaling, the pivots would follow the sizes of the cells.
            weights = (self._diagonal if free is None else self._diagonal[free]) ** -0.5
            A *= weights
            A *= weights[:, None]
            factors = dense.lu(A)
            return lambda r: weights * lu_solve(factors, weights * r, check_finite=False)
        dense.cholesky(A)
        # LAPACK sees the lower triangle of an array by rows as the upper triangle of its transpose.
        is_lower = False
        return partial(cho_solve, (A.T, is_lower), check_finite=False)


def _on_some(free: np.ndarray, inverse: Preconditioner, r: np.ndarray) -> np.ndarray:
    """`inverse` on the unknowns `free`, and zero on the others."""
    x = np.zeros(len(r), r.dtype)
    x[free] = inverse(r[free])
    return x


def _by_parts(inverse: Preconditioner, r: np.ndarray) -> np.ndarray:
    """A real `inverse`, for a vector that may be complex."""
    return inverse(r.real) + 1j * inverse(r.imag) if np.iscomplexobj(r) else inverse(r)
