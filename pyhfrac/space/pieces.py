"""The fewest pieces of `subdivision.py` on which a fixed rule integrates a function as well as on all of them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .space import Space
from .subdivision import Subdivision, negligible, subdivide


class Pieces(NamedTuple):
    """Simplices that fill some of the cells of a mesh. All other cells are left whole."""

    cells: np.ndarray  # of each piece
    corners: np.ndarray  # barycentric, within that cell
    shares: np.ndarray  # of that cell's volume


def no_pieces(dim: int) -> Pieces:
    return Pieces(np.empty(0, np.int64), np.empty((0, dim + 1, dim + 1)), np.empty(0))


def pieces_for(
    space: Space, name: str, f: Callable[[np.ndarray], ArrayLike], tol: float, ceiling: float = math.inf
) -> Pieces:
    """The arguments are those of `subdivide`."""
    subdivision = subdivide(space, name, f, tol, ceiling)
    rule, levels, cuts, *_ = subdivision
    count = len(rule.children)
    needed = _needed_cuts(subdivision, space.mesh.volumes / space.mesh.measure)
    parts = [no_pieces(space.dim)]
    corners = np.broadcast_to(np.eye(space.dim + 1), (len(levels[0].cells), space.dim + 1, space.dim + 1))
    for depth, cut in enumerate(cuts):
        corners = (rule.children @ corners[cut, None]).reshape(-1, *corners.shape[1:])
        is_leaf = needed[depth].repeat(count)
        if depth + 1 < len(cuts):
            is_leaf[cuts[depth + 1][needed[depth + 1]]] = False
        shares = np.full(is_leaf.sum(), float(count) ** -(depth + 1))
        parts.append(Pieces(levels[depth + 1].cells[is_leaf], corners[is_leaf], shares))
    return Pieces(*map(np.concatenate, zip(*parts, strict=True)))


def _needed_cuts(subdivision: Subdivision, shares: np.ndarray) -> list[np.ndarray]:
    """Whether each cut of each level changes the moments by more than is allowed, or leads to one that does."""
    rule, levels, cuts, _, allowance = subdivision
    if not cuts:
        return []
    count = len(rule.children)
    changes: list[np.ndarray] = []
    for depth, cut in reversed(list(enumerate(cuts))):
        level = levels[depth]
        joined = rule.joined(levels[depth + 1].moments)
        sizes = shares[level.cells[cut]] / float(count) ** depth
        changes.insert(0, sizes * np.abs(joined - level.moments[cut]).max(axis=1))
        level.moments[cut] = joined
    needed = np.split(~negligible(np.concatenate(changes), allowance), np.cumsum([len(cut) for cut in cuts[:-1]]))
    for depth in reversed(range(1, len(cuts))):
        needed[depth - 1][cuts[depth][needed[depth]] // count] = True
    return needed
