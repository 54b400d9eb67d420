"""The V-cycles of `solvers/multigrid.py`, with the rows of each level spread over the ranks.

Every rank builds the hierarchy from the mesh, and keeps its own rows. Gauss-Seidel runs within a rank, and Jacobi
between them. Half the size of a row's foreign entries is added to its diagonal in the sweep, which keeps the cycle
positive definite on any mesh: this is the ℓ₁ smoother of Baker, Falgout, Kolev and Yang (2011). Small levels go to rank
0.
"""

import numpy as np
from scipy.sparse import csr_array

from ...space.space import Space
from ..multigrid import GaussSeidel, Multigrid, compact
from .halo import SparseRows
from .team import Team

_FEWEST_SPREAD = 1000  # unknowns of a coarse level


class SpreadMultigrid(Multigrid):
    """`owners` has the rank of each unknown of the space."""

    def __init__(self, team: Team, space: Space, s: float, owners: np.ndarray) -> None:
        super().__init__(space, s)
        team.require_same(mesh=[smoother.pencil.shape for smoother in self._smoothers])
        for level, smoother in enumerate(self._smoothers):
            self._smoothers[level] = _Hybrid(team, f"level {level}", smoother.pencil, owners)
            if level == len(self._restrictions):
                return
            owners = self._spread_transfers(team, level, owners)
            if not owners.any():
                break
        if team.rank:
            # This rank has no row from here on.
            self._smoothers[level + 1 :] = [GaussSeidel(compact(csr_array((0, 0), dtype=complex)))]
            del self._restrictions[level + 1 :]
            del self._prolongations[level + 1 :]

    def _spread_transfers(self, team: Team, level: int, owners: np.ndarray) -> np.ndarray:
        """Keeps this rank's rows of the restriction and the prolongation, and returns the owners of the next level."""
        R = self._restrictions[level].matrix
        P = self._prolongations[level].matrix
        # A coarse unknown goes to the rank of its first fine neighbour.
        coarse = owners[R.indices[R.indptr[:-1]]]
        if len(coarse) < _FEWEST_SPREAD:
            coarse = np.zeros_like(coarse)
        self._restrictions[level] = SparseRows(team, f"R {level}", R[np.flatnonzero(coarse == team.rank)], owners)
        self._prolongations[level] = SparseRows(team, f"P {level}", P[np.flatnonzero(owners == team.rank)], coarse)
        return coarse


class _Hybrid(GaussSeidel):
    """Splits this rank's rows into `pencil`, which is swept, and a rest, which goes to the right side."""

    def __init__(self, team: Team, title: str, whole: csr_array, owners: np.ndarray) -> None:
        own = np.flatnonzero(owners == team.rank)
        rows = whole[own]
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
