"""Sparse matrices that are being built on ranks. Each has the whole shape, but only some of its rows are filled."""

import numpy as np
from scipy.sparse import csr_array

from .ranks import Ranks


def placed(rows: np.ndarray, matrix: csr_array, shape: tuple[int, int], cols: np.ndarray | None = None) -> csr_array:
    """The matrix of a shape that has a smaller one in some increasing rows, and in some increasing columns or all."""
    kind = np.int32 if max(matrix.nnz, *shape) <= np.iinfo(np.int32).max else np.int64
    start = np.zeros(shape[0] + 1, kind)
    start[rows + 1] = np.diff(matrix.indptr)
    indices = matrix.indices if cols is None else cols.astype(kind)[matrix.indices]
    return csr_array((matrix.data, indices.astype(kind, copy=False), start.cumsum(dtype=kind)), shape)


def filled_rows(matrix: csr_array) -> np.ndarray:
    return np.flatnonzero(np.diff(matrix.indptr))


def filled_cols(matrix: csr_array) -> np.ndarray:
    is_filled = np.zeros(matrix.shape[1], bool)
    is_filled[matrix.indices] = True
    return np.flatnonzero(is_filled)


def to_owners(team: Ranks, matrix: csr_array, owners: np.ndarray) -> dict[int, csr_array]:
    """Sends each row to its owner, and returns what this rank has received, by its origin."""
    parcels = {rank: (rows, matrix[rows]) for rank, rows in _by_owner(filled_rows(matrix), owners).items()}
    return {rank: placed(*parcel, matrix.shape) for rank, parcel in team.deliver(parcels).items()}


def summed_at_owners(team: Ranks, matrix: csr_array, owners: np.ndarray) -> csr_array:
    """This rank's rows of the sum of all ranks' matrices."""
    return summed(list(to_owners(team, matrix, owners).values()), matrix)


def with_rows(team: Ranks, matrix: csr_array, owners: np.ndarray, wanted: np.ndarray) -> csr_array:
    """This rank's rows of a matrix, and the increasing rows `wanted` from their owners."""
    requests = team.deliver(_by_owner(wanted[owners[wanted] != team.rank], owners))
    replies = team.deliver({rank: (rows, matrix[rows]) for rank, rows in requests.items()})
    return summed([matrix, *(placed(*reply, matrix.shape) for reply in replies.values())], matrix)


def summed(terms: list[csr_array], like: csr_array) -> csr_array:
    """The sum of some matrices, of which there may be none."""
    return sum(terms[1:], terms[0]) if terms else csr_array(like.shape, dtype=like.dtype)


def _by_owner(rows: np.ndarray, owners: np.ndarray) -> dict[int, np.ndarray]:
    of_rows = owners[rows]
    return {int(rank): rows[of_rows == rank] for rank in np.unique(of_rows)}
