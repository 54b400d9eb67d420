"""Point fields that a file gets beside the user's, where its points and cells alone would not give the mesh back.

pyhfrac_x, pyhfrac_y    the mesh's own coordinates, if it lies aslant in the file's space
pyhfrac_lip             1 at the vertices that coincide with others, and are yet apart, as on a slit
pyhfrac_unmapped        1 everywhere, beside a curved boundary, if the function is not drawn along with that
"""

from collections.abc import Mapping

import numpy as np

from ..cells.topology import Faces
from ..frame import FLAT, Frame
from . import merging

PREFIX = "pyhfrac_"
LIP = f"{PREFIX}lip"
UNMAPPED = f"{PREFIX}unmapped"
_COORDINATES = (f"{PREFIX}x", f"{PREFIX}y")


def of_frame(points: np.ndarray, frame: Frame | None) -> dict[str, np.ndarray]:
    """The axes that `frame.fit` finds depend on the vertices, and so would change with each refinement."""
    if frame is None or np.isin(frame.axes, (0, 1)).all():
        return {}
    return {name: values.copy() for name, values in zip(_COORDINATES, points.T, strict=False)}


def of_slits(points: np.ndarray, cells: np.ndarray, facets: Faces) -> dict[str, np.ndarray]:
    twins = merging.twins(points, cells, facets, 2 * np.finfo(float).eps * np.abs(points).max())
    is_lip = np.bincount(twins)[twins] > 1
    return {LIP: 1.0 * is_lip} if is_lip.any() else {}


def saved_frame(
    points: np.ndarray, used: np.ndarray, dim: int, fields: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, Frame, float] | None:
    """The result of `frame.fit` by the saved coordinates, unless there are none, or the points have been bent since."""
    if not all(name in fields and fields[name].size >= len(points) for name in _COORDINATES[:dim]):
        return None
    own = np.column_stack([fields[name].ravel()[: len(points)] for name in _COORDINATES[:dim]]).astype(float)
    size = np.ptp(points[used], axis=0).max()
    if not np.abs(own).max() <= size / FLAT:
        return None
    own_offsets = own[used] - own[used].mean(axis=0)
    offsets = points[used] - points[used].mean(axis=0)
    # These are the orthonormal axes that fit best, by the method of Procrustes.
    left, _, right = np.linalg.svd((own_offsets / size).T @ (offsets / size), full_matrices=False)
    axes = left @ right
    if np.abs(own_offsets @ axes - offsets).max() > FLAT * size:
        return None
    return own, Frame(points[used].mean(axis=0) - own[used].mean(axis=0) @ axes, axes, points), 0.0
