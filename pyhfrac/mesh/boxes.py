"""Which boxes of one set meet which of another, without trying all pairs."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._support import runtime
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
    batch = []
    count = 0
    for pairs in _descend(few, many, np.arange(few.lower.shape[1]), np.arange(many.lower.shape[1])):
        batch.append(pairs)
        count += pairs.shape[1]
        if count >= _PAIRS_AT_ONCE:
            yield np.hstack(batch)
            batch = []
            count = 0
    if count:
        yield np.hstack(batch)


def _descend(few: Boxes, many: Boxes, i: np.ndarray, j: np.ndarray) -> Iterator[np.ndarray]:
    """Halves the boxes i across their widest axis, and keeps for each half the boxes j that come near it."""
    lower = few.lower[:, i]
    upper = few.upper[:, i]
    for axis in range(len(lower)):
        j = j[(many.lower[axis, j] <= upper[axis].max()) & (many.upper[axis, j] >= lower[axis].min())]
    if len(i) == 1 or len(i) * len(j) <= _PAIRS_AT_ONCE:
        meets = (lower[..., None] <= many.upper[:, None, j]) & (upper[..., None] >= many.lower[:, None, j])
        rows, cols = np.nonzero(meets.all(axis=0))
        yield np.array([i[rows], j[cols]])
        return
    centres = lower + upper
    order = np.argpartition(centres[np.ptp(centres, axis=1).argmax()], len(i) // 2)
    for half in np.split(i[order], [len(i) // 2]):
        yield from _descend(few, many, half, j)
