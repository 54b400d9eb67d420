"""The factors of strong recursive skeletonization (Minden, Ho, Damle and Ying, 2017).

The clusters take a step each, from the leaves to the root. That of t finds an orthogonal Q = [S R] for its coordinates,
such that the *redundant* directions R meet only t's neighbours, up to a threshold. It eliminates them, and leaves the
*skeleton* S to its parent, whose coordinates are its two children's skeletons. So A ≈ L Lᵀ, with

    L = L₁ L₂ ⋯,    L_t = Q [[T, 0], [F, I]],    T Tᵀ = Rᵀ M_tt R,    F = M_Nt R T⁻ᵀ,

where M is what remains of the matrix, and N is t's skeleton and its other neighbours. LU has a second such factor W,
with A ≈ L Wᵀ. The rotations, which are those of Ma and Jiao (2018), do not amplify what later steps drop.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...trees.clusters import Trees
from ._sweeps import Sweeps
from .plan import Schedule, ranges

_VALUES_PER_THREAD = 25_000  # of a stage: with fewer, its barrier costs more than a thread saves


class StoredSteps(NamedTuple):
    """A step that eliminates anything stores Q, T and F by columns, and then for LU those of W.

    Only the lower triangle of T counts. The rows of F are those of the neighbours, in increasing order. F follows T
    in `doubles`, unless the step has an offset in `singles`.
    """

    schedule: Schedule
    neighbours: np.ndarray  # pairs of clusters, sorted
    kept: np.ndarray  # the size of each cluster's skeleton
    offsets: np.ndarray  # of each cluster's step in the two arrays, where −1 stands for none in `singles`
    doubles: np.ndarray
    singles: np.ndarray


class Shapes(NamedTuple):
    """What follows from the sizes of the skeletons."""

    sizes: np.ndarray  # of each Q
    widths: np.ndarray  # the rows that each neighbour has in F
    heights: np.ndarray  # of each F
    lengths: np.ndarray  # the values of each step in the two arrays, for one factor


def coordinate_counts(tree: Trees, kept: np.ndarray, clusters: slice = slice(None)) -> np.ndarray:
    """How many coordinates some clusters have before their steps."""
    child = tree.first_child[clusters]
    starts, stops = tree.ranges[clusters].T
    return np.where(child > 0, kept[child] + kept[child + (child > 0)], stops - starts)


def shapes_of(tree: Trees, stored: StoredSteps) -> Shapes:
    sizes = coordinate_counts(tree, stored.kept)
    turns = stored.schedule.steps.argsort()
    t, s = stored.neighbours.T
    widths = np.where(turns[s] <= turns[t], stored.kept[s], sizes[s])
    heights = np.bincount(t, widths, len(sizes)).astype(np.int64)
    redundant = sizes - stored.kept
    singles = np.where(stored.offsets[:, 1] >= 0, heights * redundant, 0)
    doubles = np.where(redundant > 0, sizes**2 + (redundant + heights) * redundant - singles, 0)
    return Shapes(sizes, widths, heights, np.column_stack([doubles, singles]))


class SkeletonFactors:
    """L Wᵀ ≈ D A D, where D = diag(weights), all in cluster order. If `symmetric`, then W is L."""

    def __init__(self, tree: Trees, stored: StoredSteps, weights: np.ndarray, *, symmetric: bool) -> None:
        self.stored = stored
        self.weights = weights
        self.symmetric = symmetric
        self._tree = tree
        self._shapes = shapes_of(tree, stored)
        sizes, widths, heights, lengths = self._shapes
        self._offsets = [stored.offsets, stored.offsets if symmetric else stored.offsets + lengths]
        first, places = _places(tree, sizes, stored.kept)
        self._sweeps = Sweeps(stored, sizes, first, places, widths, heights)
        arrays = [*stored.schedule, *stored[1:], *self._shapes, first, places, weights]
        self.nbytes = sum(array.nbytes for array in arrays)

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(SkeletonFactors, symmetric=self.symmetric), (self._tree, self.stored, self.weights)

    def solve(self, X: np.ndarray, threads: int, *, transposed: bool) -> None:
        """X ← (L Wᵀ)⁻¹ X, or the same for the transpose."""
        forward, backward = self._offsets[::-1] if transposed else self._offsets
        threads = self._useful_threads(X, threads)
        self._sweeps.apply(forward, X, threads, inverse=True, transposed=False)
        self._sweeps.apply(backward, X, threads, inverse=True, transposed=True)

    def multiply(self, X: np.ndarray, threads: int, *, upper: bool, transposed: bool) -> None:
        """X ← L X or Lᵀ X, or with `upper` the same for W."""
        self._sweeps.apply(
            self._offsets[upper], X, self._useful_threads(X, threads), inverse=False, transposed=transposed
        )

    def pivots_of_elimination(self) -> np.ndarray:
        """The numbers whose product is det(L Wᵀ), up to its sign."""
        sizes = self._shapes.sizes
        redundant = sizes - self.stored.kept
        within = ranges(np.zeros_like(redundant), redundant) * np.repeat(redundant + 1, redundant)
        L, W = (np.repeat(offsets[:, 0] + sizes**2, redundant) + within for offsets in self._offsets)
        return self.stored.doubles[L] * self.stored.doubles[W]

    def _useful_threads(self, X: np.ndarray, threads: int) -> int:
        """No more threads than a stage has work for."""
        work = int(self._shapes.lengths.sum()) * X.shape[1] // len(self.stored.schedule.stages)
        return max(1, min(threads, work // _VALUES_PER_THREAD))


def _places(tree: Trees, sizes: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows of a vector that hold each cluster's coordinates: where its list starts, and all the lists."""
    first = np.cumsum(sizes) - sizes
    places = np.empty(sizes.sum(), np.int64)
    leaves = np.flatnonzero(tree.first_child == 0)
    places[ranges(first[leaves], sizes[leaves])] = ranges(tree.ranges[leaves, 0], sizes[leaves])
    parents = tree.parents()
    for level in tree.upward()[:-1]:
        own = slice(level.start, level.stop)
        above = parents[own][::2]
        places[ranges(first[above], sizes[above])] = places[ranges(first[own], kept[own])]
    return first, places
