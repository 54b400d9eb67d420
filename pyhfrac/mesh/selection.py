"""The ways in which a caller names some cells of a mesh. Each gives one boolean a cell."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from .. import _checks

Predicate = Callable[[np.ndarray], ArrayLike]
Groups = Mapping[str | int, np.ndarray]  # the cells of each physical group, by its name and by its number
Marks = ArrayLike | Predicate
Region = str | int | Sequence[str | int] | Marks

_MOST_LISTED = 20


def marked(name: str, marks: Marks, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """From a predicate on the cells' centres, from one boolean a cell, or from the cells' indices."""
    if callable(marks):
        values = np.asarray(marks(points[cells].mean(axis=1)))
        if not np.isin(values, (0, 1)).all():
            raise ValueError(f"{name} must give true or false at each point, as a comparison such as x < 0 does")
    elif (values := np.asarray(marks)).dtype != bool:
        return np.isin(np.arange(len(cells)), _checks.indices(name, np.atleast_1d(values), len(cells)))
    if values.shape not in ((len(cells),), (len(cells), 1)):
        raise ValueError(f"{name} must give one boolean for each of {len(cells)} cells, not the shape {values.shape}")
    return values.ravel().astype(bool)


def region(name: str, which: Region, points: np.ndarray, cells: np.ndarray, groups: Groups) -> np.ndarray:
    """The same, except that names and numbers are those of physical groups."""
    if callable(which) or np.asarray(which).dtype == bool:
        return marked(name, which, points, cells)  # type: ignore[arg-type]
    chosen = np.zeros(len(cells), bool)
    for key in np.asarray(which, object).ravel():
        if key not in groups:
            raise ValueError(f"{name} = {key!r} is no physical group of cells; the mesh has {listed(groups) or 'none'}")
        chosen[groups[key]] = True
    return chosen


def listed(groups: Groups) -> str:
    keys = sorted(groups, key=lambda key: (isinstance(key, int), key))
    return ", ".join([*map(repr, keys[:_MOST_LISTED]), *["..."] * (len(keys) > _MOST_LISTED)])


def inherited(groups: Groups, parents: np.ndarray) -> Groups:
    """The groups of new cells, each of which comes from the old cell in `parents`. Empty ones are dropped."""
    if not groups:
        return {}
    size = 1 + max(int(cells.max(initial=0)) for cells in (parents, *groups.values()))
    children = csr_array((np.ones(len(parents), bool), (parents, np.arange(len(parents)))), (size, len(parents)))
    return {key: found for key, cells in groups.items() if len(found := children[cells].indices)}
