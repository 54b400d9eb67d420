"""The close pairs of hats in 2D that the facet-jump formula must leave to the sums over pairs of cells.

An entry of that formula is a sum of about 144 terms, and rounding leaves a measured share of their sizes, which is

    c ‖Δφᵢ‖₁ ‖Δφⱼ‖₁ · |g(r²)|

for the kernel g of `jumps.py`, at about the hats' distance r. That is too much on thin cells, and for a tiny hat beside
a large one. Between two thin hats the formula is slow as well, since their edges nearly touch all along. A hat on the
boundary jumps there, and has no such formula at all.
"""

from itertools import combinations

import numpy as np

from ...space.space import Space
from .. import budget
from ..far.expansion import Expansion
from ..scaling import ScaledProblem
from .jumps import Jumps
from .pairs import Pattern, close_pairs, no_pairs

_THIN = 12  # From this ratio of a cell's length to its height on, pairs of cells are faster.


def thin_hats(space: Space) -> np.ndarray:
    """Whether each hat has a triangle with an edge that is many times longer than the height over it."""
    mesh = space.mesh
    is_thin = np.zeros(len(mesh.cells), bool)
    for first, second in combinations(mesh.cells.T, 2):
        lengths = np.hypot(*(coordinates[first] - coordinates[second] for coordinates in mesh.points.T))
        is_thin |= lengths / _THIN > 2 * mesh.volumes / lengths
    return space.sum_over_supports(is_thin[:, None]) > 0


class DelicatePairs:
    """Each delicate pair has one of the `suspects` in it, of which a mesh of round cells has none."""

    def __init__(self, problem: ScaledProblem, far: Expansion, jumps: Jumps) -> None:
        space = problem.space
        self._far = far
        self._jumps = jumps
        self._points = space.peaks() / problem.unit
        self._radii = far.radii.copy()
        self._limit = problem.budget.rounding / (budget.CANCELLATION[2] * np.finfo(float).eps * abs(jumps.factor))
        self._is_thin = thin_hats(space)
        self._is_on_boundary = space.is_on_boundary()
        widest = self._kernel_size(np.square(far.reach() + 2 * self._radii.max()))
        is_rough = jumps.variation**2 * widest > self._limit
        self.suspects = np.flatnonzero(self._is_thin | self._is_on_boundary | is_rough)

    def among(self, rows: np.ndarray, cols: np.ndarray) -> Pattern:
        """The delicate pairs among rows × cols, and their mirror images."""
        size = len(self._radii)
        if len(rows) == len(cols) == size:
            rows = self.suspects
        elif not np.isin(self.suspects, np.append(rows, cols)).any():
            return no_pairs(size)
        return close_pairs(self._far, rows, cols, keep=self._are_delicate)

    def _are_delicate(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        squares = np.square(self._points[i] - self._points[j]).sum(axis=1)
        squares += (self._radii[i] ** 2 + self._radii[j] ** 2) / 2
        sizes = self._kernel_size(squares) * (self._jumps.variation[i] * self._jumps.variation[j])
        jumps_at_boundary = self._is_on_boundary[i] | self._is_on_boundary[j]
        return (sizes > self._limit) | (self._is_thin[i] & self._is_thin[j]) | jumps_at_boundary

    def _kernel_size(self, squares: np.ndarray) -> np.ndarray:
        """x^m (|L| + |1 + ε L|), which bounds g(x) and its rounding error."""
        jumps = self._jumps
        epsilon = 1 - jumps.even_power - jumps.s
        growth = np.expm1(epsilon * np.log(squares / jumps.length**2))
        return (np.abs(growth / epsilon) + 1 + growth) * squares**jumps.even_power
