"""A = Jᵀ (E + Sᵀ G S) J, from the charges J, the short range E, the splines S, and the bands G on their grids.

All errors lie between the two factors J. So they meet Δu rather than u, and are small beside the energy of a smooth
function as well as beside that of a rough one. No tolerance has to shrink with the condition number of A.
"""

from concurrent.futures import Executor

import numpy as np

from ..._support import runtime
from ..._support._threaded import ThreadedMatrix
from ...matrix.operators import Operator
from . import boxes
from .long_range import LongRange, tile_width
from .plan import EwaldPlan
from .short_range import short_range

_BIN_WIDTHS = [1.5, 1.5, 0.25]  # in ranges. Facets are searched in runs along the last axis.
_FACETS_PER_TILE = 15_000  # Smaller tiles share more rows with their neighbours, and larger ones leave threads idle.


class EwaldMatrix(Operator):
    """The matrix Ã of the hats in 2D or 3D, with |yᵀ (Ã − A) x| ≤ tol ‖x‖_A ‖y‖_A.

    `pool` runs the tasks of its set-up.
    """

    def __init__(self, plan: EwaldPlan, pool: Executor, *, progress: bool) -> None:
        facets, splitting, tol, length, unit, measure = plan
        dim = facets.dim
        super().__init__(len(facets.diagonal))
        bins, order = boxes.sort_into_bins(facets.centres, _BIN_WIDTHS)
        facets = facets.reordered(order)
        width = (_FACETS_PER_TILE * measure / len(order)) ** (1 / dim) / length
        tiles = boxes.sort_into_tiles(facets.centres, max(width, tile_width(facets, splitting.s, tol)))
        self._unit = unit
        self._diagonal = self._unit * facets.diagonal
        self._jumps = ThreadedMatrix(facets.jumps())
        long_range = pool.submit(LongRange, facets, tiles, splitting, tol)
        self._short_range = short_range(facets, bins, tiles, splitting, tol, pool, progress=progress)
        self._long_range = long_range.result()

    def diagonal(self) -> np.ndarray:
        """An estimate from above, by up to 30% on round cells."""
        return self._diagonal

    def _multiply(self, X: np.ndarray, *, transposed: bool) -> np.ndarray:
        """A is symmetric, so `transposed` makes no difference."""
        Y = np.empty(X.shape)
        for k in range(X.shape[1]):
            x = np.ascontiguousarray(X[:, k], float)
            smooth = self._jumps.matrix.T @ self._long_range.potentials(self._jumps @ x)
            Y[:, k] = self._unit * (smooth + self._short_range.multiply(x, runtime.threads()))
        return Y
