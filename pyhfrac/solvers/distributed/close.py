"""The table of close entries that a rank needs, when all ranks share the work.

Ranks on both sides of a cut need the entries across it, and thin cells make some entries far costlier than others. So
this work has cuts of its own. A pair goes to the rank that has the earlier of its two places, is computed there once,
and is sent to all that have asked for it.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ...assembly.near.pairs import Pattern, no_pairs
from ...assembly.near.table import CloseEntries
from ...assembly.tables import TermTables
from ...kernels.kernel import Tabulated
from . import sparse
from .ranks import Ranks
from .views import PatchEntries

# The time for a pair grows by this share with each doubling of its cells' aspect ratio, by dimension. These balance
# a square and a cube that have layers at one side.
_COST_PER_DOUBLING = {1: 0.0, 2: 0.3, 3: 0.6}


class View(NamedTuple):
    """The tables of a patch, some increasing unknowns of the whole space, and their numbers in the patch."""

    tables: TermTables
    unknowns: np.ndarray
    numbers: np.ndarray


def shared_table(
    team: Ranks,
    entries: PatchEntries,
    term: Tabulated,
    view: View | None,
    own: np.ndarray,
    order: np.ndarray,
    *,
    progress: bool,
) -> CloseEntries:
    """That of one term, for the rows `own` and all the columns of a view. A rank without one works for the others."""
    size = len(order)
    pattern = no_pairs(0)
    wanted = csr_array((size, size), dtype=bool)
    work = np.zeros(size)
    if view:
        rows = view.numbers[np.searchsorted(view.unknowns, own)]
        pattern = view.tables.tabled_pairs(rows, view.numbers)
        wanted = _upper_part(pattern, view, order.argsort())
        thinness = _COST_PER_DOUBLING[entries.space.dim] * np.log2(view.tables.aspect_ratios()[rows])
        work[own] = np.diff(wanted.indptr)[own] * (1 + thinness)
    makers = _makers(team.total(work), order, team.size)
    upper = _exchanged(team, entries, term, wanted, makers, progress=progress)
    # This sum has the pairs of `pattern` in their order, and the diagonal twice.
    table = csr_array(upper + upper.T)
    table.sort_indices()
    table.data[table.indices == np.repeat(np.arange(size, dtype=np.int32), np.diff(table.indptr))] /= 2
    return CloseEntries(pattern, table.data)


def _upper_part(pattern: Pattern, view: View, places: np.ndarray) -> csr_array:
    """The pairs whose column does not come before their row, in the numbers of the whole space."""
    unknowns = np.zeros(pattern.size, np.int32)
    unknowns[view.numbers] = view.unknowns
    in_patch = places[unknowns].astype(np.int32)
    is_upper = in_patch[pattern.cols] >= np.repeat(in_patch, np.diff(pattern.start[:-1]))
    upper = csr_array((is_upper, pattern.cols.copy(), pattern.start[:-1].copy()), (pattern.size, pattern.size))
    upper.eliminate_zeros()
    return sparse.placed(view.unknowns, upper[view.numbers], (len(places), len(places)), unknowns)


def _makers(work: np.ndarray, order: np.ndarray, ranks: int) -> np.ndarray:
    """The rank that computes each unknown's pairs. Each gets consecutive places, with an equal part of the work."""
    in_order = work[order]
    middles = np.cumsum(in_order) - in_order / 2
    result = np.empty(len(order), np.int32)
    result[order] = np.searchsorted(np.linspace(0, in_order.sum(), ranks + 1)[1:-1], middles)
    return result


def _exchanged(
    team: Ranks, entries: PatchEntries, term: Tabulated, wanted: csr_array, makers: np.ndarray, *, progress: bool
) -> csr_array:
    """The entries of the pairs that this rank wants."""
    requests = sparse.to_owners(team, wanted, makers)
    values = _computed(entries, term, sparse.summed(list(requests.values()), wanted), progress=progress)
    replies = {}
    for rank, request in requests.items():
        rows = sparse.filled_rows(request)
        replies[rank] = (rows, csr_array(values.multiply(request))[rows])
    return sparse.summed([sparse.placed(*reply, wanted.shape) for reply in team.deliver(replies).values()], values)


def _computed(entries: PatchEntries, term: Tabulated, pairs: csr_array, *, progress: bool) -> csr_array:
    """The entries of some pairs, and of their mirror images."""
    if pairs.nnz == 0:
        return pairs.astype(float)
    both = csr_array(pairs + pairs.T)
    both.sort_indices()
    unknowns = sparse.filled_rows(both)
    tables, numbers = entries.term_tables(term, unknowns)
    in_patch = np.zeros(both.shape[0], np.int32)
    in_patch[unknowns] = numbers
    start = np.zeros(tables.size + 2, np.int64)
    start[numbers + 1] = np.diff(both.indptr)[unknowns]
    pattern = Pattern(start.cumsum(), in_patch[both.indices])
    rows = numbers[np.searchsorted(unknowns, sparse.filled_rows(pairs))]
    table = tables.table_of(pattern, rows, numbers, progress=progress)
    entries.rounding = max(entries.rounding, table.rounding)
    # SciPy's sums and products would drop an entry that happens to be zero.
    table.values[table.values == 0] = np.finfo(float).tiny
    return csr_array((table.values, both.indices, both.indptr), both.shape)
