"""The entries between close basis functions, computed at once and kept in a sparse table.

Functions that are too close for their moments are split into pairs of cells. Each such pair serves many entries, and
tiles of rows would share too few of them. In 1D and 2D the tables are those of `cell_pairs.py`. In 3D they are those of
`cells.py`, and the step is taken again: cells that are too close for their moments are split into faces (`faces.py`).
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._assemble import Assembler
from ..._support import runtime
from .. import budget
from ._cell_pairs import PairTerms
from ._cells import CellTerms
from ._symmetric import plus_transpose
from ._triangles import FaceTerms
from .cell_pairs import CellPairs
from .cells import Cells
from .pairs import Pattern, close_pairs, sum_rows

_EXTENDED_EPS = 2.0**-63  # where the rules and series of `simd/triangles/wide.h` end


class CloseEntries(NamedTuple):
    """A table for `look_up` in `simd/hats.h`: of entries between hats, or of means between cells."""

    pattern: Pattern
    values: np.ndarray
    rounding: float = 0.0  # an estimate of the largest rounding error over √(AᵢᵢAⱼⱼ), if that may be too large


def entries_from_cell_pairs(pairs: Pattern, tables: CellPairs, unit: float, *, progress: bool) -> CloseEntries:
    """The entries of the close `pairs` in 1D or 2D, whose `unit` is that of `ScaledProblem.entry_unit`."""
    terms = PairTerms(tables, pairs)
    job = partial(sum_rows, pairs, tables.unknowns, terms.fill, "close entries", parts=1, progress=progress)
    values = plus_transpose(runtime.watched(job, terms.cancel), pairs.start, pairs.cols, np.ones(pairs.size))
    values *= tables.form.kernel_factor * unit
    return CloseEntries(pairs, values, tables.rounding)


def entries_from_faces(
    pairs: Pattern, cells: Cells, rows: np.ndarray, cols: np.ndarray, rounding: float, *, progress: bool
) -> CloseEntries:
    """The entries of the close `pairs` of A[rows, cols] in 3D, with rounding errors under `rounding` if that can be."""
    is_close = np.diff(pairs.start) > 0
    supports = [np.flatnonzero(np.isin(cells.hats, side[is_close[side]]).any(axis=1)) for side in (rows, cols)]
    table = _close_means(close_pairs(cells.expansion, *supports), cells, rounding, progress=progress)

    means = Assembler(cells.expansion, table, None)
    fill = CellTerms(cells, pairs, means).fill
    job = partial(sum_rows, pairs, cells.hats, fill, "close entries", parts=1, progress=progress)
    half = runtime.watched(job, means.cancel)
    values = plus_transpose(half, pairs.start, pairs.cols, np.ones(pairs.size))
    return CloseEntries(pairs, values, table.rounding)


def _close_means(pairs: Pattern, cells: Cells, rounding: float, *, progress: bool) -> CloseEntries:
    """The means m(T, T′) of the close `pairs` of cells."""
    faces = cells.faces
    # A pair of faces that needs b bits has terms of about 2^b times this size.
    cancellation = budget.CANCELLATION[3] * faces.bit
    terms = FaceTerms(faces, pairs, plain_bits=math.log2(rounding / (cancellation * np.finfo(float).eps)))
    job = partial(sum_rows, pairs, faces.cells, terms.fill, "close cells", parts=2, progress=progress)
    half = runtime.watched(job, terms.cancel)
    values = plus_transpose(half, pairs.start, pairs.cols, 1 / cells.volumes)
    values *= faces.factor
    left = cancellation * _EXTENDED_EPS * 2**terms.bits if terms.bits else 0
    return CloseEntries(pairs, values, float(left))
