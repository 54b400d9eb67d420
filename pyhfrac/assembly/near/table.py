"""The entries between close basis functions, computed at once and kept in a sparse table.

Functions that are too close for their moments are split into pairs of cells. Each such pair serves many entries, and
tiles of rows would share too few of them. The tables are those of `cell_pairs.py`. Hats in 3D have faster ways for most
of their pairs of cells: the moments of `cells.py`, and the faces of `faces.py`.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._assemble import Assembler
from ..._support import runtime
from .. import budget
from ..radial.simplices import RadialMeans
from ..scaling import ScaledProblem
from ._cell_pairs import PairTerms
from ._cells import CellTerms
from ._symmetric import add_transpose
from ._triangles import FaceTerms
from .cell_pairs import CellPairs, Form, PairSums, tabulate_functions
from .cells import Cells, constants_on
from .pairs import Pattern, close_pairs, sum_rows

RowsAndColumns = tuple[np.ndarray, np.ndarray]


class CloseEntries(NamedTuple):
    """A table for `look_up` in `simd/hats.h`: of entries between hats, or of means between cells."""

    pattern: Pattern
    values: np.ndarray
    rounding: float = 0.0  # an estimate of the largest rounding error over √(AᵢᵢAⱼⱼ), if that may be too large


def summed_entries(pairs: Pattern, sums: PairSums, means: CellPairs | RadialMeans, *, progress: bool) -> np.ndarray:
    """The entries of the close `pairs`, from the means over their pairs of simplices."""
    terms = PairTerms(sums, pairs)
    if isinstance(means, CellPairs):
        terms.take_power(means)
    else:
        terms.take_radial(means)
    job = partial(sum_rows, pairs, sums.unknowns, terms.fill, "close entries", progress=progress)
    values = runtime.watched(job, terms.cancel)
    add_transpose(values, pairs.start, pairs.cols, np.ones(pairs.size))
    return values


def entries_from_cell_pairs(pairs: Pattern, tables: CellPairs, unit: float, *, progress: bool) -> CloseEntries:
    """Those of a power, whose `unit` is that of `ScaledProblem.entry_unit`."""
    values = summed_entries(pairs, tables.sums, tables, progress=progress)
    values *= tables.form.kernel_factor * unit
    return CloseEntries(pairs, values, tables.rounding)


def entries_from_means(
    pairs: Pattern, problem: ScaledProblem, form: Form, cells: Cells, block: RowsAndColumns, *, progress: bool
) -> CloseEntries:
    """The entries of the close `pairs` of a block, for hats in 3D."""
    is_close = np.diff(pairs.start) > 0
    supports = [np.flatnonzero(np.isin(cells.hats, side[is_close[side]]).any(axis=1)) for side in block]
    table = _close_means(close_pairs(cells.expansion, *supports), problem, form, cells, progress=progress)

    means = Assembler(cells.expansion, table, None)
    fill = CellTerms(cells, pairs, means).fill
    job = partial(sum_rows, pairs, cells.hats, fill, "close entries", progress=progress)
    values = runtime.watched(job, means.cancel)
    add_transpose(values, pairs.start, pairs.cols, np.ones(pairs.size))
    return CloseEntries(pairs, values, table.rounding)


def _close_means(pairs: Pattern, problem: ScaledProblem, form: Form, cells: Cells, *, progress: bool) -> CloseEntries:
    """The means m(T, T′) of the close `pairs` of cells."""
    faces = cells.faces
    # A pair of faces that needs b bits has terms of about 2^b times this size.
    cancellation = budget.CANCELLATION[3] * faces.bit
    terms = FaceTerms(faces, pairs, most_bits=math.log2(problem.budget.rounding / (cancellation * np.finfo(float).eps)))
    job = partial(sum_rows, pairs, faces.cells, terms.fill, "close cells", progress=progress)
    values = runtime.watched(job, terms.cancel)
    add_transpose(values, pairs.start, pairs.cols, 1 / cells.volumes)
    values *= faces.factor

    failed = np.isnan(values)
    if not failed.any():
        return CloseEntries(pairs, values)
    rest = pairs.only(failed)
    tables = tabulate_functions(problem, form, constants_on(problem, cells, rest.filled()))
    _, values[failed], rounding = entries_from_cell_pairs(rest, tables, problem.entry_unit, progress=progress)
    return CloseEntries(pairs, values, rounding)
