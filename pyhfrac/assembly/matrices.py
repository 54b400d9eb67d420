"""Runs an assembler for a block of entries or for a whole matrix, and tells of their rounding."""

from functools import partial

import numpy as np

from .._assemble import TILE_ROWS, Assembler
from .._support import checks, runtime
from ..matrix.h import compression
from ..matrix.h.matrix import HMatrix
from ..matrix.h2 import direct
from ..matrix.h2.matrix import H2Matrix
from ..matrix.trees.partition import Partition
from ..space.space import Space
from .budget import MatrixBudget
from .tables import EntryTables

_ENTRIES_PER_BATCH = 1e7


def submatrix(
    assembler: Assembler, rows: np.ndarray, cols: np.ndarray, *, progress: bool = False, brief: bool = False
) -> np.ndarray:
    """A[rows][:, cols], where neither list repeats an index. `brief` work needs no thread to watch for Ctrl-C."""
    if len(rows) > len(cols):
        # The longer list fills the vector lanes and the threads.
        return submatrix(assembler, cols, rows, progress=progress, brief=brief).T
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


def dense(tables: EntryTables, *, progress: bool) -> np.ndarray:
    """All of A, to the accuracy of the tables."""
    assembler = tables.assembler(progress=progress)
    everything = np.arange(tables.size)
    matrix = submatrix(assembler, everything, everything, progress=progress)
    warn_of_thin_cells(assembler.rounding, assembler.tol)
    return matrix


def compressed(
    space: Space, s: float, format: str, budget: MatrixBudget, partition: Partition, *, progress: bool
) -> HMatrix | H2Matrix:
    """A in the format "h" or "h2"."""
    assembler = EntryTables(space, s, budget.entries).assembler(progress=progress)
    matrix: HMatrix | H2Matrix
    if format == "h":
        options = {"symmetric": True, "equilibrate": True, "progress": progress}
        cross = partial(compression.from_source, assembler, partition, budget.far_blocks, **options)
        matrix = HMatrix(partition, runtime.watched(cross, assembler.cancel))
    else:
        nest = partial(direct.from_source, assembler, partition, nesting_target(space, budget), progress=progress)
        matrix = H2Matrix(partition, runtime.watched(nest, assembler.cancel))
    warn_of_thin_cells(assembler.rounding, budget.tolerable_rounding)
    return matrix


def nesting_target(space: Space, budget: MatrixBudget) -> direct.Target:
    return direct.Target(space.support_sizes(), budget.clusters)


def warn_of_thin_cells(rounding: float, tolerable: float) -> None:
    if rounding > tolerable:
        checks.warn_of_accuracy(
            "very thin cells limit some entries to an accuracy of about "
            f"{rounding:.0e} of the diagonal, where {tolerable:.0e} is needed"
        )
