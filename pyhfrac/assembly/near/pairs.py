"""The pairs of hats, or of cells, that a moment expansion cannot serve, and sums over them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..._support import memory, runtime
from ..far.expansion import Expansion
from ._cells import TILE_CELLS
from ._pairs import Search
from ._symmetric import add_rows

# fill(elements, offsets, terms, threads) writes the terms of elements[k] to terms[offsets[k]:].
Fill = Callable[[np.ndarray, np.ndarray, np.ndarray, int], None]
PairFilter = Callable[[np.ndarray, np.ndarray], np.ndarray]  # a mask, from the rows and the columns of some pairs

_ROWS_PER_BATCH = 4000
_TERMS_PER_BATCH = 4e6
_BYTES_PER_PAIR = 14


class Pattern(NamedTuple):
    """A symmetric sparsity pattern, in which row i has the increasing columns cols[start[i] : start[i + 1]].

    A last row is empty. It stands for "none" in the tables that refer to rows.
    """

    start: np.ndarray
    cols: np.ndarray

    @property
    def size(self) -> int:
        """The number of rows, without the last."""
        return len(self.start) - 2

    def filled(self) -> np.ndarray:
        """The rows that are not empty."""
        return np.flatnonzero(np.diff(self.start))

    def has_any(self, is_marked: np.ndarray) -> np.ndarray:
        """Whether the row or the column of each pair is marked."""
        return is_marked.repeat(np.diff(self.start[:-1])) | is_marked[self.cols]

    def only(self, is_kept: np.ndarray) -> "Pattern":
        """Some of the pairs."""
        kept = np.flatnonzero(is_kept)
        return Pattern(np.searchsorted(kept, self.start), self.cols[kept])


def no_pairs(size: int) -> Pattern:
    return Pattern(np.zeros(size + 2, np.int64), np.empty(0, np.int32))


def close_pairs(far: Expansion, rows: np.ndarray, cols: np.ndarray, *, keep: PairFilter | None = None) -> Pattern:
    """The close pairs among rows × cols, or those of them that `keep` marks, and their mirror images."""
    rows = np.sort(rows)
    others = np.setdiff1d(cols, rows, assume_unique=True)
    if len(rows) == 0 or len(others) + len(rows) != len(cols):
        found = _search(far, rows, cols, keep, upper_only=False)
    else:
        # The rows are among the columns, and so half of that square is enough.
        found = _search(far, rows, rows, keep, upper_only=True)
        if len(others):
            found = found + _search(far, rows, others, keep, upper_only=False)
    # A transposition sorts the rows.
    mirror = found.T.tocsr()
    del found
    pairs = mirror + mirror.T
    return Pattern(pairs.indptr.astype(np.int64), pairs.indices.astype(np.int32, copy=False))


def _search(
    far: Expansion, rows: np.ndarray, cols: np.ndarray, keep: PairFilter | None, *, upper_only: bool
) -> csr_array:
    """`rows` increase, but the rows of the result are not sorted."""
    size = len(far.records) + 1
    search = Search(far, cols)
    counts = np.zeros(size + 1, np.int64)
    found = [np.empty(0, np.int32)]
    total = 0
    for first, stop in runtime.batches(np.ones(len(rows)), _ROWS_PER_BATCH):
        batch = rows[first:stop]
        lengths, partners = search.close_to(batch, runtime.threads(), upper=upper_only)
        if keep is not None:
            owners = np.repeat(np.arange(len(batch)), lengths)
            kept = keep(batch[owners], partners)
            lengths = np.bincount(owners[kept], minlength=len(batch))
            partners = partners[kept]
        counts[batch + 1] = lengths
        found.append(partners)
        total += len(partners)
        memory.require(2 * total * _BYTES_PER_PAIR, "the table of close entries", "use a looser tol or a coarser mesh")
    start = np.cumsum(counts, dtype=np.int32 if total < 2**30 else np.int64)
    return csr_array((np.ones(total, bool), np.concatenate(found), start), (size, size))


def sum_rows(pattern: Pattern, rows: np.ndarray, fill: Fill, title: str, *, progress: bool) -> np.ndarray:
    """The values on `pattern`, to which element k adds a term for each entry of the rows `rows[k]`.

    The terms are computed in parallel but added in order, so that the result does not depend on the threads.
    """
    values = np.zeros(len(pattern.cols))
    lengths = np.diff(pattern.start)[rows].sum(axis=1)
    active = np.flatnonzero(lengths)
    costs = np.add.reduceat(lengths[active], np.arange(0, len(active), TILE_CELLS))
    terms = values[:0]
    for first, stop in runtime.batches(costs, _TERMS_PER_BATCH, title, progress=progress):
        elements = active[TILE_CELLS * first : TILE_CELLS * stop]
        offsets = np.append(0, np.cumsum(lengths[elements]))
        # The buffer is kept, since fresh pages for each batch would be slow.
        if offsets[-1] > len(terms):
            terms = np.empty(2 * offsets[-1])
        fill(elements, offsets, terms, runtime.threads())
        add_rows(values, pattern.start, rows[elements].ravel(), terms)
    return values
