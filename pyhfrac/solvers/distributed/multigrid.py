"""The V-cycles of `solvers/multigrid.py`, with the rows of each level spread over the ranks.

Each rank builds its own rows of the hierarchy, from the cells around its unknowns and by `coarsening.py`. Gauss-Seidel
runs within a rank, and Jacobi between them. Half the size of a row's foreign entries is added to its diagonal in the
sweep, which keeps the cycle positive definite on any mesh: this is the ℓ₁ smoother of Baker, Falgout, Kolev and Yang
(2011). Small levels go to rank 0.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ...kernels import Kernel
from ...space.space import Space
from ..fractions import PartialFractions, highest_eigenvalue, unit_pencil
from ..multigrid import COARSEST, GaussSeidel, Multigrid, coarsened, compact
from . import coarsening, sparse
from .halo import SparseRows
from .ranks import Ranks

# A coarse level stays spread while it has so many unknowns, in all and for each rank, and has shrunk to this share.
_FEWEST_SPREAD = 1000
_FEWEST_PER_RANK = 20
_LEAST_COARSENING = 0.9


class _Finest(NamedTuple):
    """A rank's rows of the matrices that the hierarchy starts from. The last two are only for a higher degree."""

    pencil: csr_array
    highest: float  # eigenvalue, on the rank's patch
    from_nodal: csr_array
    lattice: csr_array  # its stiffness matrix


class SpreadMultigrid(Multigrid):
    """`owners` has the rank of each unknown of the space."""

    def __init__(self, team: Ranks, space: Space, kernel: Kernel, owners: np.ndarray) -> None:
        self._team = team
        pencil, highest, from_nodal, guide = _finest(space, np.flatnonzero(owners == team.rank))
        self._start(PartialFractions(space, kernel, max(team.each(highest))))
        if space.degree > 1:
            pencil = self._add_spread_level(pencil, from_nodal, owners, owners)
        fewest = max(_FEWEST_SPREAD, _FEWEST_PER_RANK * team.size)
        while True:
            K = guide if space.degree > 1 else csr_array(pencil.real)
            P, is_coarse = coarsening.prolongation(team, K, owners)
            coarse = owners[is_coarse]
            if len(owners) <= COARSEST or len(coarse) == 0:
                self._smoothers.append(_Hybrid(team, "coarsest level", pencil, owners))
                return
            is_last = not fewest <= len(coarse) <= _LEAST_COARSENING * len(owners)
            if is_last:
                coarse = np.zeros_like(coarse)
            pencil = self._add_spread_level(pencil, P, owners, coarse)
            if space.degree > 1:
                guide = coarsening.galerkin(team, guide, P, owners, coarse)
            owners = coarse
            if is_last:
                break
        if team.rank:
            self._add_levels(compact(csr_array((0, 0), dtype=complex)), [])
        else:
            self._add_levels(pencil, coarsened(guide if space.degree > 1 else pencil.real.copy()))

    def _add_spread_level(self, pencil: csr_array, P: csr_array, owners: np.ndarray, coarse: np.ndarray) -> csr_array:
        """Returns the pencil of the next level, whose unknowns have the owners `coarse`."""
        team = self._team
        level = len(self._smoothers)
        R = sparse.summed_at_owners(team, P.T.tocsr(), coarse)
        self._smoothers.append(_Hybrid(team, f"level {level}", pencil, owners))
        self._restrictions.append(SparseRows(team, f"R {level}", R[np.flatnonzero(coarse == team.rank)], owners))
        self._prolongations.append(SparseRows(team, f"P {level}", P[np.flatnonzero(owners == team.rank)], coarse))
        return coarsening.galerkin(team, pencil, P, owners, coarse)


def _finest(space: Space, own: np.ndarray) -> _Finest:
    shape = (space.size, space.size)
    nothing = csr_array(shape)
    if len(own) == 0:
        return _Finest(nothing.astype(complex), 0.0, nothing, nothing)
    known = space.neighbours(own)
    patch, numbers = space.patch(known)

    def own_rows(matrix: csr_array) -> csr_array:
        return sparse.placed(own, matrix[numbers[np.searchsorted(known, own)]][:, numbers], shape, known)

    K, M = unit_pencil(space, patch)
    further = [nothing, nothing]
    if space.degree > 1:
        further = [own_rows(patch.from_nodal), own_rows(patch.lattice().stiffness())]
    return _Finest(compact(own_rows(K + 1j * M)), highest_eigenvalue(K, M), *further)


class _Hybrid(GaussSeidel):
    """Splits this rank's rows into `pencil`, which is swept, and a rest, which goes to the right side."""

    def __init__(self, team: Ranks, title: str, pencil: csr_array, owners: np.ndarray) -> None:
        own = np.flatnonzero(owners == team.rank)
        rows = pencil[own]
        foreign = rows.copy()
        foreign.data[owners[foreign.indices] == team.rank] = 0
        foreign.eliminate_zeros()
        sizes = (abs(foreign.real) + 1j * abs(foreign.imag)) @ np.ones(len(owners))
        diagonal = csr_array((sizes / 2, own, np.arange(len(own) + 1)), rows.shape)
        super().__init__(compact((rows + diagonal)[:, own]))
        rest = foreign - diagonal
        self._rim = np.flatnonzero(np.diff(rest.indptr))
        self._rest = SparseRows(team, title, rest[self._rim], owners)

    def first_sweep(self, shifts: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, residual = super().first_sweep(shifts, b)
        residual[self._rim] -= self._rest_times(shifts, x)
        return x, residual

    def sweep(self, shifts: np.ndarray, b: np.ndarray, x: np.ndarray, *, backward: bool) -> None:
        b = b.copy()
        b[self._rim] -= self._rest_times(shifts, x)
        super().sweep(shifts, b, x, backward=backward)

    def _rest_times(self, shifts: np.ndarray, x: np.ndarray) -> np.ndarray:
        both = self._rest @ x
        return both.real + shifts * both.imag
