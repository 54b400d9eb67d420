"""Everything that the vector code needs to evaluate the entries of one term of a kernel, to one budget."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from .._assemble import Assembler
from ..kernels import Kernel
from ..kernels.power import Power
from ..kernels.profiles import Radial
from ..mesh import measures
from ..space.space import Space
from .budget import EntryBudget
from .far.hats import expand_hats
from .near.cell_pairs import Form, choose_form, functions_on_cells, tabulate_functions
from .near.cells import Cells, tabulate_cells
from .near.delicate import DelicatePairs, thin_hats
from .near.jumps import tabulate_jumps
from .near.pairs import Pattern, close_pairs, no_pairs
from .near.table import CloseEntries, RowsAndColumns, entries_from_cell_pairs, entries_from_means
from .radial.close import RadialEntries
from .regional.terms import BoundaryTerms, of_power
from .regional.walls import WallKernel
from .scaling import ScaledProblem

# The set-up for one block takes as long as so many rows of the table, and this share of all its rows, by dimension.
_OVERHEAD_ROWS = {1: 1000, 2: 100, 3: 1}
_OVERHEAD_SHARE = {1: 0.05, 2: 0.01, 3: 0.0}


def computed_on_demand(space: Space) -> np.ndarray:
    """Whether most close entries of each unknown are in no table."""
    if space.dim == 2 and space.degree == 1:
        return ~thin_hats(space)
    return np.zeros(space.size, bool)


class TermTables:
    """Gives assemblers. Each call gives a new one, since Ctrl-C cancels an assembler for good.

    An assembler looks close entries up in a table, which is the costly part, and so is made only for the entries that
    are wanted. Hats in 2D are the exception for a power: those that are not delicate get the faster facet-jump formula,
    on demand.
    """

    def __init__(self, space: Space, kernel: Kernel, term: Power | Radial, budget: EntryBudget) -> None:
        problem = ScaledProblem(space, kernel.only(term), budget)
        self.size = space.size
        self._problem = problem
        self._far = expand_hats(problem, term)
        self._radial = RadialEntries(problem, term, self._far.radii) if isinstance(term, Radial) else None
        self._jumps = None
        self._delicate = None
        self._table: CloseEntries | None = None  # for all entries
        has_fast_hats = space.degree == 1 and isinstance(term, Power)
        if has_fast_hats and space.dim == 2:
            self._jumps = tabulate_jumps(problem, self._far.radii)
            self._delicate = DelicatePairs(problem, self._far, self._jumps)
            if len(self._delicate.suspects) == 0:
                self._table = CloseEntries(no_pairs(self.size), np.empty(0))
        self._has_means = has_fast_hats and space.dim == 3
        self._cells: Cells | None = None  # around all hats, from the first block until the whole table is made
        self._rows_spent = 0  # on the tables of blocks

    def assembler(self, block: RowsAndColumns | None = None, *, progress: bool = False) -> Assembler:
        """An assembler for all entries, or at least for one block.

        A block gets a table of its own, until blocks have cost about as much as the whole table would.
        """
        return self.assembler_with(self._table or self._new_table(block, progress=progress))

    def assembler_with(self, table: CloseEntries) -> Assembler:
        """An assembler for any block whose `tabled_pairs` are in the table."""
        return Assembler(self._far, table, self._jumps)

    def outflow(self) -> csr_array:
        """What a regional kernel must subtract from the entries of the assemblers."""
        return self._boundary_terms.outflow()

    def aspect_ratios(self) -> np.ndarray:
        """The geometric mean of the aspect ratios of the cells around each unknown."""
        space = self._problem.space
        logarithms = np.log(measures.aspect_ratios(space.mesh, self._problem.heights))
        return np.exp(space.sum_over_supports(logarithms[:, None]) / space.sum_over_supports(np.ones(1)))

    def _new_table(self, block: RowsAndColumns | None, *, progress: bool) -> CloseEntries:
        everything = np.arange(self.size)
        dim = self._problem.mesh.dim
        if self._has_means and self._cells is None:
            self._cells = tabulate_cells(self._problem, self._far.radii, everything)
        self._rows_spent += _OVERHEAD_ROWS[dim] + int(_OVERHEAD_SHARE[dim] * self.size)
        if self._rows_spent > self.size + 1:
            block = None
        rows, cols = block or (everything, everything)
        pairs = self.tabled_pairs(rows, cols)
        table = self.table_of(pairs, rows, cols, progress=progress)
        self._rows_spent += len(pairs.filled())
        if block is None:
            self._table = table
            self._cells = None
        return table

    def tabled_pairs(self, rows: np.ndarray, cols: np.ndarray) -> Pattern:
        """The pairs among rows × cols that belong in the table, and their mirror images."""
        return close_pairs(self._far, rows, cols) if self._delicate is None else self._delicate.among(rows, cols)

    def table_of(self, pairs: Pattern, rows: np.ndarray, cols: np.ndarray, *, progress: bool) -> CloseEntries:
        """The entries of some pairs, each of which lies in rows × cols or in its mirror image."""
        if len(pairs.cols) == 0:
            return CloseEntries(pairs, np.empty(0))
        table = self._summed(pairs, rows, cols, progress=progress)
        if self._problem.space.is_free:
            self._boundary_terms.add_traces(pairs, table.values)
        return table

    @cached_property
    def _form(self) -> Form:
        return choose_form(self._problem, self._far.radii)

    @cached_property
    def _boundary_terms(self) -> BoundaryTerms:
        radial = self._radial
        if radial is None:
            return of_power(self._problem, self._form)
        kernel = WallKernel(radial.integrals, self._problem.unit)
        return BoundaryTerms(self._problem, kernel, radial.crowding, has_gradients=radial.on_cells == 1)

    def _summed(self, pairs: Pattern, rows: np.ndarray, cols: np.ndarray, *, progress: bool) -> CloseEntries:
        problem = self._problem
        if self._radial is not None:
            return self._radial.table_of(pairs, progress=progress)
        form = self._form
        if not self._has_means:
            functions = functions_on_cells(problem, form.q, pairs.filled(), is_compact=problem.mesh.dim == 3)
            tables = tabulate_functions(problem, form, functions)
            return entries_from_cell_pairs(pairs, tables, problem.entry_unit, progress=progress)
        cells = self._cells or tabulate_cells(problem, self._far.radii, pairs.filled())
        return entries_from_means(pairs, problem, form, cells, (rows, cols), progress=progress)
