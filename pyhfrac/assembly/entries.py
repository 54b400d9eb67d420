"""The entries of a kernel's matrix: the weighted sum of those of its terms.

Each power and each profile has tables and an assembler of its own. The other terms give a sparse matrix, or a
function of rows and columns. A compressed matrix is built once, from the sum.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_array, csr_array

from .._assemble import TILE_ROWS, Assembler
from .._support import runtime
from ..kernels import Kernel
from ..matrix._source import Source, checked
from ..space.space import Space
from . import budget
from ._summed import SummedSource
from .budget import BudgetByOrder
from .near.table import RowsAndColumns
from .tables import TermTables

_ENTRIES_PER_BATCH = 1e7
_ENTRIES_PER_CALL = 10_000  # of a term's function, whose own arrays may be many times larger


def sparse_part(space: Space, kernel: Kernel) -> csr_array:
    """The sum of the terms' sparse matrices."""
    total = csr_array((space.size, space.size))
    for term, weight in kernel.others.items():
        matrix = term.sparse(space)
        if matrix is not None:
            total = total + weight * csr_array(matrix)
    return total


class KernelTables:
    """Gives assemblers. Each call gives a new one, since Ctrl-C cancels an assembler for good."""

    def __init__(self, space: Space, kernel: Kernel, budgets: BudgetByOrder) -> None:
        self.size = space.size
        self.kernel = kernel
        self.terms = {term: TermTables(space, kernel, term, budgets(term.order)) for term in kernel.tabulated}
        self.sparse = sparse_part(space, kernel)
        self._outflow = np.zeros(space.size)  # the size of its diagonal
        if kernel.is_regional:
            for weight, tables in zip(kernel.tabulated.values(), self.terms.values(), strict=True):
                outflow = weight * tables.outflow()
                self.sparse = self.sparse - outflow
                self._outflow += np.abs(outflow.diagonal())
        self.functions: list[tuple[float, Callable[[np.ndarray, np.ndarray], np.ndarray]]] = []
        for term, weight in kernel.others.items():
            function = term.entries(space)
            if function is not None:
                self.functions.append((weight, partial(_in_pieces, function)))

    def cancellation(self, diagonal: np.ndarray) -> float:
        """The rounding error over √(AᵢᵢAⱼⱼ) from subtracting the outflow of a regional kernel, given the result."""
        return budget.REGIONAL_ROUNDING * float((self._outflow / np.abs(diagonal)).max())

    def assembler(self, block: RowsAndColumns | None = None, *, progress: bool = False) -> "KernelAssembler":
        """An assembler for all entries, or at least for one block."""
        return KernelAssembler(self, [tables.assembler(block, progress=progress) for tables in self.terms.values()])


class KernelAssembler:
    """`assemblers` has one for each of the tables' `terms`."""

    def __init__(self, tables: KernelTables, assemblers: list[Assembler]) -> None:
        self._tables = tables
        self._assemblers = list(zip(tables.kernel.tabulated.values(), assemblers, strict=True))

    @property
    def rounding(self) -> float:
        """The largest estimate of a rounding error over √(AᵢᵢAⱼⱼ) that has exceeded the budget, or 0."""
        return max((assembler.rounding for _, assembler in self._assemblers), default=0.0)

    def cancel(self) -> None:
        """Makes the calls that other threads are in, and all later ones, end with an exception."""
        for _, assembler in self._assemblers:
            assembler.cancel()

    def source(self) -> Source:
        """The entries, as the compression of `matrix/` asks for them."""
        parts = [*self._assemblers, *((weight, Source(function)) for weight, function in self._tables.functions)]
        return SummedSource(parts, self._tables.sparse, partial(self.submatrix, brief=True))

    def submatrix(
        self, rows: np.ndarray, cols: np.ndarray, *, progress: bool = False, brief: bool = False
    ) -> np.ndarray:
        """A[rows][:, cols], where neither list repeats an index. `brief` work needs no thread to watch for Ctrl-C."""
        # Pages of zeros cost nothing until they are written, and the first term takes their place.
        total = np.zeros((len(rows), len(cols)))
        for number, (weight, assembler) in enumerate(self._assemblers):
            block = _block_of(assembler, rows, cols, progress=progress, brief=brief)
            if weight != 1:
                block *= weight
            total = np.add(total, block, out=total) if number else block
        for weight, function in self._tables.functions:
            total += weight * function(rows, cols)
        if self._tables.sparse.nnz:
            sparse = coo_array(self._tables.sparse[rows][:, cols])
            total[sparse.row, sparse.col] += sparse.data
        return total


def _in_pieces(function: Callable[..., ArrayLike], rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    step = max(1, _ENTRIES_PER_CALL // len(cols))
    return np.vstack([checked(function, rows[start : start + step], cols) for start in range(0, len(rows), step)])


def _block_of(assembler: Assembler, rows: np.ndarray, cols: np.ndarray, *, progress: bool, brief: bool) -> np.ndarray:
    if len(rows) > len(cols):
        # The longer list fills the vector lanes and the threads.
        return _block_of(assembler, cols, rows, progress=progress, brief=brief).T
    out = np.empty((len(rows), len(cols)))
    square = np.array_equal(rows, cols)
    starts = np.arange(0, len(cols), TILE_ROWS)
    # Of a square block only one triangle is computed.
    costs = TILE_ROWS * (len(rows) - square * starts)
    batches = runtime.batches(costs, _ENTRIES_PER_BATCH, "assembling", progress=progress)
    threads = min(runtime.threads(), len(starts))
    fill = partial(assembler.fill, cols, rows, out, batches, threads, square=square)
    if brief:
        fill()
    else:
        runtime.watched(fill, assembler.cancel)
    return out
