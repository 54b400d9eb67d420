"""One step of the method of Ruge and Stüben (1987), on matrices of `sparse.py`, of which a rank has its own rows.

Each rank chooses coarse unknowns among its own, as if there were no others. An unknown that is then left without a
strong coarse neighbour becomes coarse too. The interpolation and the Galerkin product reach across the cuts.
"""

import numpy as np
from pyamg.classical.interpolate import classical_interpolation
from pyamg.classical.split import RS
from pyamg.strength import classical_strength_of_connection
from scipy.sparse import csr_array, csr_matrix

from ..multigrid import SPLITTING, STRENGTH, compact
from . import sparse
from .halo import gathered
from .ranks import Ranks


def prolongation(team: Ranks, K: csr_array, owners: np.ndarray) -> tuple[csr_array, np.ndarray]:
    """This rank's rows of the prolongation for a stiffness matrix of hats, and which unknowns are coarse."""
    own = np.flatnonzero(owners == team.rank)
    widened = sparse.with_rows(team, K, owners, sparse.filled_cols(K))
    known = sparse.filled_cols(widened)
    places = np.searchsorted(known, own)
    # PyAMG 5.2 complains of a csr_array.
    local = csr_matrix(compact(widened[known][:, known]))
    strong = local
    splitting = np.zeros(len(own), np.int8)
    if len(own):
        strong = classical_strength_of_connection(local, **STRENGTH)
        splitting[:] = RS(strong[places][:, places], **SPLITTING)

    is_coarse = gathered(team, owners, splitting) > 0
    # The diagonal counts as strong.
    rows = abs(strong[places])
    is_stranded = (rows @ is_coarse[known] == 0) & (np.diff(rows.indptr) > 1)
    is_coarse = gathered(team, owners, splitting | is_stranded) > 0

    shape = (len(owners), int(np.count_nonzero(is_coarse)))
    if not is_coarse[known].any():
        return csr_array(shape), is_coarse
    P = csr_array(classical_interpolation(local, strong, is_coarse[known].astype(np.intc)))
    numbers = np.searchsorted(np.flatnonzero(is_coarse), known[is_coarse[known]])
    return sparse.placed(own, P[places], shape, numbers), is_coarse


def galerkin(team: Ranks, A: csr_array, P: csr_array, owners: np.ndarray, coarse_owners: np.ndarray) -> csr_array:
    """This rank's rows of Pᵀ A P, sorted."""
    product = A @ sparse.with_rows(team, P, owners, sparse.filled_cols(A))
    return compact(sparse.summed_at_owners(team, P.T.tocsr() @ product, coarse_owners))
