"""Everything that the kernels need to evaluate the entries of one matrix, to one budget."""

from collections.abc import Iterable

import numpy as np

from .._assemble import Assembler
from ..space.space import Space
from .budget import EntryBudget
from .far.hats import expand_hats
from .near.cell_pairs import choose_form, tabulate_cell_pairs
from .near.cells import Cells, tabulate_cells
from .near.delicate import DelicatePairs
from .near.jumps import tabulate_jumps
from .near.pairs import Pattern, close_pairs, no_pairs
from .near.table import CloseEntries, entries_from_cell_pairs, entries_from_faces
from .scaling import ScaledProblem

Block = tuple[np.ndarray, np.ndarray]  # rows and columns

# The set-up for one block takes as long as so many rows of the table, and this share of all its rows, by dimension.
_OVERHEAD_ROWS = {1: 1000, 2: 100, 3: 1}
_OVERHEAD_SHARE = {1: 0.05, 2: 0.01, 3: 0.0}


class EntryTables:
    """Gives assemblers. Each call gives a new one, since Ctrl-C cancels an assembler for good.

    An assembler looks close entries up in a table, which is the costly part, and so is made only for the entries that
    are wanted. Hats in 2D are the exception: those that are not delicate get the faster facet-jump formula, on demand.
    """

    def __init__(self, space: Space, s: float, budget: EntryBudget) -> None:
        problem = ScaledProblem(space, s, budget)
        self.size = space.size
        self._problem = problem
        self._far = expand_hats(problem)
        self._jumps = None
        self._delicate = None
        self._table: CloseEntries | None = None  # for all entries
        if space.dim == 2 and space.degree == 1:
            self._jumps = tabulate_jumps(problem, self._far.radii)
            self._delicate = DelicatePairs(problem, self._far, self._jumps)
            if len(self._delicate.suspects) == 0:
                self._table = CloseEntries(no_pairs(self.size), np.empty(0))
        self._cells: Cells | None = None  # in 3D, around all hats, from the first block until the whole table is made
        self._rows_spent = 0  # on the tables of blocks

    def assembler(self, block: Block | None = None, *, progress: bool = False) -> Assembler:
        """An assembler for all entries, or at least for one block.

        A block gets a table of its own, until blocks have cost about as much as the whole table would.
        """
        return self._assembler(self._table or self._new_table(block, progress=progress))

    def assembler_for_rows(self, rows: np.ndarray, blocks: Iterable[Block], *, progress: bool) -> Assembler:
        """An assembler for some whole rows and some further blocks. Only the cells around those are tabulated."""
        if self._table:
            return self._assembler(self._table)
        for block_rows, cols in blocks:
            close_rows = self._pairs(block_rows, cols).filled()
            rows = np.union1d(rows, np.intersect1d(block_rows, close_rows))
        everything = np.arange(self.size)
        return self._assembler(self._entries(self._pairs(rows, everything), rows, everything, progress=progress))

    def _assembler(self, table: CloseEntries) -> Assembler:
        return Assembler(self._far, table, self._jumps, self._problem.budget.rounding)

    def _new_table(self, block: Block | None, *, progress: bool) -> CloseEntries:
        everything = np.arange(self.size)
        dim = self._problem.mesh.dim
        if dim == 3 and self._cells is None:
            self._cells = tabulate_cells(self._problem, self._far.radii, everything)
        self._rows_spent += _OVERHEAD_ROWS[dim] + int(_OVERHEAD_SHARE[dim] * self.size)
        if self._rows_spent > self.size + 1:
            block = None
        rows, cols = block or (everything, everything)
        pairs = self._pairs(rows, cols)
        table = self._entries(pairs, rows, cols, progress=progress)
        self._rows_spent += len(pairs.filled())
        if block is None:
            self._table = table
            self._cells = None
        return table

    def _pairs(self, rows: np.ndarray, cols: np.ndarray) -> Pattern:
        """The pairs among rows × cols that belong in the table, and their mirror images."""
        return close_pairs(self._far, rows, cols) if self._delicate is None else self._delicate.among(rows, cols)

    def _entries(self, pairs: Pattern, rows: np.ndarray, cols: np.ndarray, *, progress: bool) -> CloseEntries:
        problem = self._problem
        if len(pairs.cols) == 0:
            return CloseEntries(pairs, np.empty(0))
        if problem.mesh.dim < 3:
            tables = tabulate_cell_pairs(problem, choose_form(problem, self._far.radii), pairs.filled())
            return entries_from_cell_pairs(pairs, tables, problem.entry_unit, progress=progress)
        cells = self._cells or tabulate_cells(problem, self._far.radii, pairs.filled())
        return entries_from_faces(pairs, cells, rows, cols, problem.budget.rounding, progress=progress)
