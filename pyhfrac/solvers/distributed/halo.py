"""Vectors and sparse matrices whose rows are spread over the ranks. A rank keeps its own rows, in their order."""

import numpy as np
from scipy.sparse import csr_array

from .ranks import Ranks


class Halo:
    """Exchanges values of a local array that stands for the increasing global `indices`, which `owners` own.

    Ghosts are the places that another rank owns, among all or among those that the mask `wanted` marks.
    """

    def __init__(
        self, team: Ranks, title: str, indices: np.ndarray, owners: np.ndarray, wanted: np.ndarray | None = None
    ) -> None:
        self._team = team
        self._title = title
        is_foreign = owners != team.rank
        ghosts = np.flatnonzero(is_foreign if wanted is None else wanted & is_foreign)
        self._ghosts = {int(rank): ghosts[owners[ghosts] == rank] for rank in np.unique(owners[ghosts])}
        requests = team.deliver({rank: indices[places] for rank, places in self._ghosts.items()})
        self._lent = {rank: np.searchsorted(indices, request) for rank, request in requests.items()}

    def fetch(self, x: np.ndarray) -> None:
        """Each ghost takes its owner's value."""
        for rank, values in self._swap("fetch", x, self._lent, self._ghosts).items():
            x[self._ghosts[rank]] = values

    def add_back(self, x: np.ndarray) -> None:
        """Each owner adds the values of its ghosts. This is the transpose of `fetch`."""
        for rank, values in self._swap("add", x, self._ghosts, self._lent).items():
            x[self._lent[rank]] += values

    def _swap(
        self, verb: str, x: np.ndarray, sources: dict[int, np.ndarray], targets: dict[int, np.ndarray]
    ) -> dict[int, np.ndarray]:
        incoming = {rank: np.empty((len(places), *x.shape[1:])) for rank, places in targets.items()}
        self._team.swap(f"{verb} {self._title}", {rank: x[places] for rank, places in sources.items()}, incoming)
        return incoming


class SparseRows:
    """This rank's rows of a sparse matrix, which take and give local vectors. `owners` are those of the columns."""

    def __init__(self, team: Ranks, title: str, rows: csr_array, owners: np.ndarray) -> None:
        used = owners == team.rank
        used[rows.indices] = True
        indices = np.flatnonzero(used)
        self._rows = rows[:, indices]
        self._own = np.flatnonzero(owners[indices] == team.rank)
        self._halo = Halo(team, title, indices, owners[indices])

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        if np.iscomplexobj(x):
            return self @ x.real + 1j * (self @ x.imag)
        widened = np.empty((self._rows.shape[1], *x.shape[1:]))
        widened[self._own] = x
        self._halo.fetch(widened)
        return self._rows @ widened


def gathered(team: Ranks, owners: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The whole vector, on every rank, from the rows x that each owns."""
    whole = np.zeros((len(owners), *x.shape[1:]), x.dtype)
    whole[owners == team.rank] = x
    return team.total(whole)
