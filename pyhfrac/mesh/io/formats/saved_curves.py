"""The true boundary of a mesh, as further arrays of a NumPy archive. Each is named "boundary" and then by its field."""

import numpy as np

from ...._support import checks
from ...curves.boundary import Boundary
from ...curves.patches import Patches, degree_of, lattice
from .libraries import Arrays

_ENTRIES = [f"boundary {name}" for name in (*Patches._fields, *Boundary._fields[1:])]
_ON_THE_POLYGON = 1e-6  # of the strip's depth


def entries(boundary: Boundary | None) -> Arrays:
    return {} if boundary is None else dict(zip(_ENTRIES, [*boundary.patches, *boundary[1:]], strict=True))


def taken_from(arrays: Arrays) -> Boundary | None:
    """Takes its entries out of an archive's arrays."""
    if not all(name in arrays for name in _ENTRIES):
        return None
    *numbers, sides, normals, is_curved = (arrays.pop(name) for name in _ENTRIES)
    corners, offsets, vertices, references, depths, normals = (
        checks.real_array("the saved boundary", each) for each in (*numbers, normals)
    )
    dim = vertices.shape[-1] if vertices.ndim == 2 else 0
    is_whole = (
        dim in (2, 3)
        and corners.shape[1:] == (dim, dim)
        and offsets.ndim == 3
        and offsets.shape == (len(corners), len(lattice(dim, degree_of(offsets.shape[1], dim))), dim)
        and references.shape == vertices.shape
        and depths.shape == vertices.shape[:1]
        and sides.shape == normals.shape == (is_curved.size, dim)
        and min(len(corners), len(sides), depths.min(initial=1)) > 0
    )
    if not is_whole:
        raise ValueError("the arrays of the saved boundary do not fit together")
    sides = checks.indices("the saved boundary", sides, len(vertices))
    return Boundary(Patches(corners, offsets), vertices, references, depths, sides, normals, is_curved.ravel() != 0)


def require_fit(boundary: Boundary, corners: np.ndarray) -> None:
    """Refuses a boundary whose polygon does not hold the `corners` of a mesh's facets."""
    if corners.shape[2] == boundary.vertices.shape[1]:
        _, _, distances = boundary.nearest(corners.reshape(-1, corners.shape[2]))
        if distances.max() <= _ON_THE_POLYGON * boundary.depths.max():
            return
    raise ValueError(
        "the saved curved boundary is not that of these points and cells; if they were changed, leave out the "
        "arrays whose names start with 'boundary'"
    )
