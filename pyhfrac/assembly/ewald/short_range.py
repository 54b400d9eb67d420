"""The sparse matrix Jᵀ E J, where E_FG is the mean of the short-range kernel of `splitting.py` over two facets.

Each pair of facets is computed once for the whole mesh. A tile takes its own rows of the upper triangle U of E, with
half of the diagonal, and leaves the piece B = Jᵀ U J. The matrix is the sum of all B + Bᵀ.
"""

import math
from collections.abc import Iterator
from concurrent.futures import Executor

import numpy as np
from scipy.sparse import csr_array

from ..._support import _machine, runtime
from .. import budget
from . import _sparse
from ._means import HIGHEST_RULE, FacetSearch, Means
from .boxes import Bins, Tiles
from .facets import Facets
from .rules import gauss_rules
from .splitting import KernelTable, Splitting, kernel_table

Bits = tuple[float, float]  # The pairs are meant whose bits lie above the first, and up to the second.

_USUAL_PARTNERS = {2: 100, 3: 500}  # of a facet
_EDGES_PER_SQUARE = 3  # The square of a facet's longest edge is at most this many of its mean squares.


class FacetsTooClose(ArithmeticError):
    """Some facets that share no vertex lie too close along each other for Gauss rules, as on a slit or a thin layer."""


def short_range(
    facets: Facets, bins: Bins, tiles: Tiles, splitting: Splitting, tol: float, pool: Executor, *, progress: bool
) -> _sparse.SymmetricSum:
    """The matrix, in the unit of the facets, which must be the range. They must be in the order of the bins."""
    factor = splitting.factor
    s = splitting.s
    pair_tol = budget.facet_pair_tolerance(facets.dim, s, tol)
    bits = np.log2(facets.amplitudes * math.sqrt(factor / pair_tol))
    # Averaging over two facets widens exp(−r²) by their variances.
    cutoffs = np.maximum(math.log(2) * bits - budget.SPARE_CUTOFF / 2, budget.least_cutoff(s, tol) / 2)
    blurs = 1 / 2 + 2 * facets.variances
    search = FacetSearch(np.column_stack([facets.centres, cutoffs, blurs]), bins)
    farthest = 2 * math.sqrt(cutoffs.max() * blurs.max()) + 2 * math.sqrt(_EDGES_PER_SQUARE * facets.squares.max())
    kernel = kernel_table(splitting, farthest)
    rules = gauss_rules(HIGHEST_RULE)
    precisions = [
        Means(facets.points, facets.vertices, bits, served, table, rules, budget.FACET_ERRORS)
        for served, table in _precisions(kernel, bits, math.log2(tol / budget.SINGLE_PRECISION_ERROR / pair_tol))
    ]
    J = facets.jumps()

    def piece(rows: np.ndarray) -> tuple[np.ndarray, csr_array]:
        start, cols = search.later_partners(rows, _USUAL_PARTNERS[facets.dim] * len(rows))
        means = np.zeros(len(cols))
        if not all(precision.add(rows, start, cols, means) for precision in precisions):
            raise FacetsTooClose
        U = csr_array((means, cols, start), (len(rows), J.shape[0]))
        hats, places = np.unique(facets.hats[rows], return_inverse=True)
        charges = factor * facets.charges[rows].ravel()
        own_rows_of_J = csr_array((charges, places.ravel().astype(np.int32), J.indptr[: len(rows) + 1]))
        B = _product(own_rows_of_J.T.tocsr(), _product(U, J, room=U.nnz), room=U.nnz)
        # The copy leaves the spare room behind.
        return hats, B.copy()

    pieces = []
    with runtime.progress_bar("short range", len(facets.hats), progress=progress) as bar:
        for rows, result in zip(tiles.each(), pool.map(piece, tiles.each()), strict=True):
            pieces.append(result)
            bar.update(len(rows))
    return _sparse.SymmetricSum(pieces)


def _precisions(kernel: KernelTable, bits: np.ndarray, border: float) -> Iterator[tuple[Bits, KernelTable]]:
    """The pairs that floats and that doubles serve, if any, with their tables. Floats do up to the `border`."""
    if _machine.simd() == "baseline":
        border = -math.inf
    if 2 * bits.min() <= border:
        yield (-math.inf, border), kernel.in_single_precision()
    if 2 * bits.max() > border:
        yield (border, math.inf), kernel


def _product(left: csr_array, right: csr_array, room: int) -> csr_array:
    return csr_array(_sparse.product(left, right, room), (left.shape[0], right.shape[1]))
