"""A problem in the units in which the kernels work.

Coordinates are divided by a power of two near the typical cell size, so that moments of high order stay in range.
The constant factors of a power's formulas carry the matching unit^(d − 2s).
"""

import math

import numpy as np

from ..kernels import Kernel
from ..mesh import measures
from ..space.space import Space
from .budget import EntryBudget

# Beyond these ratios of the largest cell to the smallest, moments of high order leave the range of doubles.
_WIDEST_GRADING = {1: 1e20, 2: 1e20, 3: 1e12}
NEGLIGIBLE_DISTANCE = 1e-20  # of the least height; a shorter one is lost in the rounding of any cell's size


def power_of_two(length: float) -> float:
    """The nearest power of two, by which a division is exact."""
    return 2.0 ** round(math.log2(length))


class ScaledProblem:
    """What the tables of the far field and of the near field both start from. The kernel has one term."""

    def __init__(self, space: Space, kernel: Kernel, budget: EntryBudget) -> None:
        mesh = space.mesh
        s = kernel.order
        sizes = mesh.volumes ** (1 / mesh.dim)
        grading = sizes.max() / sizes.min()
        widest = _WIDEST_GRADING[mesh.dim]
        if grading > widest:
            raise ValueError(f"cell sizes differ by a factor of {grading:.0e}; the limit is 1e{math.log10(widest):.0f}")
        self.space = space
        self.mesh = mesh
        self.s = s
        self.is_regional = kernel.is_regional
        self.budget = budget
        self.unit = power_of_two(math.sqrt(sizes.min()) * math.sqrt(sizes.max()))
        self.entry_unit = self.unit**mesh.dim * self.unit ** (-2 * s)
        # A line is treated as a degenerate plane.
        self.points = np.pad(mesh.points / self.unit, [(0, 0), (0, int(mesh.dim == 1))])
        self.heights = measures.heights(mesh)
        self.diagonal = kernel.diagonal_bound(space)
        # The tables of powers span this range, outside which no squared distance matters.
        distances = [NEGLIGIBLE_DISTANCE * self.heights.min(), 2 * measures.diameter(mesh)]
        self.squared_distances = np.square(np.divide(distances, self.unit))
