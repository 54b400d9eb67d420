"""A whole matrix, in each format."""

import math
from functools import partial

import numpy as np

from .._support import checks, memory, runtime
from ..kernels import Kernel
from ..matrix.dense import require_room_for_array
from ..matrix.h import compression
from ..matrix.h.matrix import HMatrix
from ..matrix.h2 import direct
from ..matrix.h2.matrix import H2Matrix
from ..matrix.trees.partition import Partition
from ..space.space import Space
from .budget import MatrixBudget
from .entries import KernelTables

FORMATS = ("dense", "h", "h2")

# The bytes of an unknown, by format and dimension. In 1D and 2D they were measured at tol = 0.5. In 3D they are an
# estimate, at half of what a ball takes at 1e-4.
FEWEST_BYTES = {"h": {1: 1000, 2: 3000, 3: 15000}, "h2": {1: 1000, 2: 2800, 3: 15000}}


def require_room_for_matrix(size: float, dim: int, format: str) -> None:
    """Refuses a matrix that would not fit at any tolerance. One that might is stopped once it has grown too large."""
    if format == "dense":
        require_room_for_array(size, size, "use format='h2'")
        return
    advice = "use format='h2' or a coarser mesh" if format == "h" else "use a coarser mesh"
    memory.require(size * FEWEST_BYTES[format][dim], f"a matrix of {size:,.0f} unknowns, even compressed,", advice)


def dense(tables: KernelTables, tolerable_rounding: float, *, progress: bool) -> np.ndarray:
    """All of A, to the accuracy of the tables."""
    if len(tables.terms) > 1:
        require_room_for_array(tables.size, tables.size, "use format='h2'", copies=2)
    assembler = tables.assembler(progress=progress)
    everything = np.arange(tables.size)
    matrix = assembler.submatrix(everything, everything, progress=progress)
    warn_of_thin_cells(max(assembler.rounding, tables.cancellation(matrix.diagonal())), tolerable_rounding)
    return matrix


def compressed(
    space: Space, kernel: Kernel, format: str, budget: MatrixBudget, partition: Partition, *, progress: bool
) -> HMatrix | H2Matrix:
    """A in the format "h" or "h2"."""
    is_zero = zero_blocks(space, kernel, partition)
    tables = KernelTables(space, kernel, budget.entries)
    assembler = tables.assembler(progress=progress)
    source = assembler.source()
    matrix: HMatrix | H2Matrix
    if format == "h":
        options = {"symmetric": True, "equilibrate": True, "progress": progress}
        cross = partial(compression.from_source, source, partition, budget.far_blocks, is_zero=is_zero, **options)
        matrix = HMatrix(partition, runtime.watched(cross, assembler.cancel))
    else:
        nest = partial(
            direct.from_source, source, partition, nesting_target(space, kernel, budget, is_zero), progress=progress
        )
        matrix = H2Matrix(partition, runtime.watched(nest, assembler.cancel))
    warn_of_thin_cells(max(assembler.rounding, tables.cancellation(matrix.diagonal())), budget.tolerable_rounding)
    return matrix


def zero_blocks(space: Space, kernel: Kernel, partition: Partition) -> np.ndarray:
    """Whether each far block lies beyond the kernel's reach. A block that straddles a horizon is refused."""
    if math.isinf(kernel.reach) and not kernel.horizons:
        return np.zeros(len(partition.far), bool)
    least, largest = partition.trees.far_distances(*space.support_boxes())
    for horizon in kernel.horizons:
        if ((least < horizon) & (horizon < largest)).any():
            raise ValueError(
                f"the partition has far blocks that straddle the horizon {horizon:g}, and so are not of low rank; take "
                "the partition() of an operator whose kernel has that horizon"
            )
    return least >= kernel.reach


def nesting_target(space: Space, kernel: Kernel, budget: MatrixBudget, is_zero: np.ndarray) -> direct.Target:
    shape = direct.Shape(partial(kernel.decay, dim=space.dim), kernel.steepness, kernel.summit)
    return direct.Target(space.support_sizes(), budget.clusters, is_zero, shape)


def warn_of_thin_cells(rounding: float, tolerable: float) -> None:
    if rounding > tolerable:
        checks.warn_of_accuracy(
            "rounding, as on very thin cells, limits some entries to an accuracy of about "
            f"{rounding:.0e} of the diagonal, where {tolerable:.0e} is needed"
        )
