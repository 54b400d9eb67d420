"""Which boxes of one set meet which of another, without trying all pairs."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._support import runtime
from ._boxes import BoxTree
from .simplices import corners_of

_PAIRS_AT_ONCE = 1 << 15
_SIMPLICES_AT_ONCE = 1 << 14


class Boxes(NamedTuple):
    """The lower and the upper corners of some boxes, indexed by axis and box."""

    lower: np.ndarray
    upper: np.ndarray


def around(points: np.ndarray, simplices: np.ndarray) -> Boxes:
    """The box around each simplex."""
    lower = np.empty((points.shape[1], len(simplices)))
    upper = np.empty(lower.shape)

    def fill(run: slice) -> None:
        corners = corners_of(points, simplices[run])
        lower[:, run] = corners.min(axis=1)
        upper[:, run] = corners.max(axis=1)

    runtime.in_parts(fill, len(simplices), _SIMPLICES_AT_ONCE)
    return Boxes(lower, upper)


def meeting(few: Boxes, many: Boxes) -> Iterator[np.ndarray]:
    """Batches of pairs of closed boxes with a common point, each of shape (2, pairs)."""
    return meeting_in(BoxTree(*few), many) if few.lower.size else iter([])


def meeting_in(tree: BoxTree, many: Boxes) -> Iterator[np.ndarray]:
    """The same, with a tree of the first boxes that serves many searches."""
    start = 0
    while start < many.lower.shape[1]:
        pairs, start = tree.search(*many, start, _PAIRS_AT_ONCE)
        if pairs.size:
            yield pairs
