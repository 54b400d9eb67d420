"""Moves the vertices of a boundary, and the inner ones along with them.

The inner moves are discrete harmonic. A thin cell is stiff across, so a stack of layers moves as a whole, however much
farther that is than it is thick.
"""

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from ..cells import simplices

_REACH_PER_MOVE = 12  # Farther from the boundary than this, and than a side is long, nothing moves.
_LEAST_VOLUME = 0.1  # the share of its volume that each cell keeps in one stride
_STRIDES = (1, 1 / 2, 1 / 4, 1 / 8)  # of the way that is left
_MOST_STRIDES = 12


class Motion:
    """Takes the vertices of the boundary facets `sides` toward their `goals`.

    The inner vertices before `first_new` keep their places if they can.
    """

    def __init__(
        self, points: np.ndarray, cells: np.ndarray, sides: np.ndarray, goals: np.ndarray, first_new: int
    ) -> None:
        self._points = points
        self._goals = goals
        self._rim = rim = np.unique(sides)
        longest = np.hypot.reduce(goals[rim] - points[rim], axis=1).max()
        reach = _REACH_PER_MOVE * longest + np.hypot.reduce(np.ptp(points[sides], axis=1), axis=1).max()
        gaps, _ = KDTree(points[rim]).query(points, distance_upper_bound=reach)
        is_near = np.zeros(len(points), bool)
        is_near[cells] = True
        is_near &= np.isfinite(gaps)
        near_cells = np.flatnonzero(is_near[cells].any(axis=1))
        self._cells = cells[near_cells]
        self._is_free = is_near
        self._is_free[rim] = False
        is_new = np.arange(len(points)) >= first_new
        self._direct = _harmonic(points, self._cells, rim, goals, self._is_free & is_new)
        self.in_the_way = near_cells[_crushed(points, self._cells, self._direct)]  # of a move in one stride

    def end(self) -> np.ndarray:
        """The points at the goals, or as close to them as they get without turning a cell over."""
        points = self._points
        cells = self._cells
        goals = self._goals.copy()
        if len(self.in_the_way) == 0:
            return _arrived(points + self._direct, self._rim, goals)
        for _ in range(_MOST_STRIDES):
            moves = _harmonic(points, cells, self._rim, goals, self._is_free)
            stride = next((each for each in _STRIDES if not _crushed(points, cells, each * moves).any()), 0)
            if stride == 1:
                return _arrived(points + moves, self._rim, goals)
            if stride == 0:
                # The boundary stays where it is at those cells, so that the rest of it can go on.
                stuck = cells[_crushed(points, cells, _STRIDES[-1] * moves)]
                goals[stuck] = points[stuck]
            points = points + stride * moves
        return points


def _harmonic(
    points: np.ndarray, cells: np.ndarray, rim: np.ndarray, goals: np.ndarray, is_free: np.ndarray
) -> np.ndarray:
    moves = np.zeros(points.shape)
    moves[rim] = goals[rim] - points[rim]
    free = np.flatnonzero(is_free)
    if len(free) and moves.any():
        gradients = simplices.gradients(points, cells)
        local = gradients @ gradients.swapaxes(1, 2) / simplices.volumes(points, cells)[:, None, None]
        rows, cols = np.broadcast_arrays(cells[:, :, None].astype(np.intc), cells[:, None].astype(np.intc))
        K = csc_array((local.ravel(), (rows.ravel(), cols.ravel())), shape=(len(points), len(points)))[free]
        moves[free] = splu(K[:, free], permc_spec="MMD_AT_PLUS_A").solve(-(K @ moves))
    return moves


def _crushed(points: np.ndarray, cells: np.ndarray, moves: np.ndarray) -> np.ndarray:
    before, after = (simplices.determinants(simplices.sides(x, cells).T) for x in (points, points + moves))
    return after / before < _LEAST_VOLUME


def _arrived(points: np.ndarray, rim: np.ndarray, goals: np.ndarray) -> np.ndarray:
    """The sum of a place and its move has rounded."""
    points[rim] = goals[rim]
    return points
