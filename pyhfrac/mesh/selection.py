"""The ways in which a caller names some cells of a mesh. Each gives one boolean a cell."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from .._support import checks
from . import callbacks

Predicate = Callable[[np.ndarray], ArrayLike]
Groups = Mapping[str | int, np.ndarray]  # the cells of each physical group, by its name and by its number
Marks = ArrayLike | Predicate
Region = str | int | Sequence[str | int] | Marks

_MOST_LISTED = 20


def marked(name: str, marks: Marks, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The cells that are named by a predicate on their centres, by a mask, or by their indices."""
    if callable(marks):
        return holds(name, marks, points[cells].mean(axis=1))
    values = np.asarray(marks)
    if _is_mask(name, values, len(cells)):
        return _one_for_each(name, values, len(cells))
    return np.isin(np.arange(len(cells)), checks.indices(name, np.atleast_1d(values), len(cells)))


def region(name: str, which: Region, points: np.ndarray, cells: np.ndarray, groups: Groups) -> np.ndarray:
    """The cells that are named by a predicate on their centres, by a mask, or by physical groups."""
    if callable(which):
        return marked(name, which, points, cells)
    if _is_mask(name, np.asarray(which), len(cells)):
        return _one_for_each(name, np.asarray(which), len(cells))
    chosen = np.zeros(len(cells), bool)
    for key in np.asarray(which, object).ravel():
        if key not in groups:
            raise ValueError(f"{name} = {key!r} is no physical group of cells; the mesh has {listed(groups) or 'none'}")
        chosen[groups[key]] = True
    return chosen


def holds(name: str, predicate: Predicate, points: np.ndarray) -> np.ndarray:
    values = np.asarray(callbacks.evaluate(name, predicate, points))
    if not np.isin(values, (0, 1)).all():
        raise ValueError(f"{name} must give true or false at each point, as a comparison such as x < 0 does")
    return _one_for_each(name, values, len(points))


def _is_mask(name: str, values: np.ndarray, count: int) -> bool:
    """Whether the values are booleans, or else zeros and ones for all cells that cannot be their indices."""
    if values.dtype == bool:
        return True
    if values.dtype.kind not in "iuf" or values.size <= len(np.unique(values)) or not np.isin(values, (0, 1)).all():
        return False
    if values.size != count and values.size > 2:
        message = f"{name} has only zeros and ones, but {values.size} of them for {count} cells, so it is not a mask"
        checks.warn(f"{message}, and stands for the numbers 0 and 1")
    return values.size == count


def _one_for_each(name: str, values: np.ndarray, count: int) -> np.ndarray:
    if values.shape not in ((count,), (count, 1)):
        raise ValueError(f"{name} must give one boolean for each of {count} cells, not the shape {values.shape}")
    return values.ravel().astype(bool)


def listed(groups: Groups) -> str:
    """The names and then the numbers of the groups, for a message."""
    keys = sorted(groups, key=lambda key: (isinstance(key, int), key))
    words = [repr(key) for key in keys[:_MOST_LISTED]]
    if len(keys) > _MOST_LISTED:
        words.append("...")
    return ", ".join(words)


def inherited(groups: Groups, parents: np.ndarray) -> Groups:
    """The groups of new cells, each of which comes from the old cell in `parents`. Empty ones are dropped."""
    if not groups:
        return {}
    size = 1 + max(int(cells.max(initial=0)) for cells in (parents, *groups.values()))
    children = csr_array((np.ones(len(parents), bool), (parents, np.arange(len(parents)))), (size, len(parents)))
    members = {key: children[cells].indices for key, cells in groups.items()}
    return {key: cells for key, cells in members.items() if len(cells)}
