"""Reads a function from a mesh file."""

from pathlib import Path

import numpy as np

from .._support import checks
from .._support.output import FilePath
from ..mesh.io import cleanup, files, marks
from ..mesh.io.formats.contents import CORNERS, Block, Contents
from ..mesh.mesh import Mesh
from .function import Function, from_nodal
from .space import Space

_SAME_VALUE = 1e-6  # of the largest; the pieces of a file in single precision may differ by their rounding
# By the shape and the number of nodes.
_DEGREES = {("line", 3): 2, ("line", 4): 3, ("triangle", 6): 2, ("triangle", 10): 3, ("tetra", 10): 2}


def read_function(path: FilePath, field: str = "u") -> Function:
    """Read a mesh file with one of its point fields.

    A saved function keeps its slits. In other files, coincident vertices are merged as by `read_mesh`, unless the field
    jumps between them or is zero at all of them. They are then the lips of a slit, and stay apart.

    Parameters
    ----------
    path : str or path-like
        A file from `Function.save`, or any file that `read_mesh` opens.
    field : str, optional
        The name of the point field. A complex function is read from its two fields, such as "u_real" and "u_imag".

    Returns
    -------
    Function
        Its `mesh` is that of the file. A saved function keeps its degree. In other files, cells of higher order give
        their corners, and so a function of degree 1.

    Raises
    ------
    ValueError
        If the file has no such field. The message lists those that it has.

    Examples
    --------
    >>> u = hf.solve(hf.meshes.disc(0.25), s=0.5)
    >>> u.save("u.npz")
    >>> hf.read_function("u.npz").distance(u)
    0.0
    """
    if Path(path).suffix.lower() == ".csv":
        raise ValueError(f"{path}: a table of points has no cells, and so is no function; save it as .npz or .vtu")
    with files.reading(path) as (contents, _):
        parts = [f"{field}_real", f"{field}_imag"]
        if field not in contents.fields and all(part in contents.fields for part in parts):
            stored = _scalar_field(contents, parts[0]) + 1j * _scalar_field(contents, parts[1])
        else:
            stored = _scalar_field(contents, field)
        function, notes = _of_higher_degree(contents, field, stored) or _linear(contents, field, stored)
    files.report(path, notes)
    return function


def _linear(contents: Contents, name: str, stored: np.ndarray) -> tuple[Function, list[str]]:
    """The function on the corners of the cells, and the notes on its mesh."""
    mesh, notes = cleanup.to_mesh(contents, merge=marks.LIP not in contents.fields)
    if _has_slit(mesh, stored):
        mesh, notes = cleanup.to_mesh(contents, merge=False)
        notes.append(f"kept coincident vertices apart, as on a slit, since {name!r} jumps or is zero there")
    values = files.field_values(name, mesh, stored.real)
    if np.iscomplexobj(stored):
        values = values + 1j * files.field_values(name, mesh, stored.imag)
    return from_nodal(Space(mesh), np.array(values), is_mapped=marks.UNMAPPED not in contents.fields), notes


def _of_higher_degree(contents: Contents, name: str, stored: np.ndarray) -> tuple[Function, list[str]] | None:
    """The same with all the nodes of the cells, if they are numbered and placed as `Function.save` has them."""
    if len(contents.blocks) != 1:
        return None
    ((shape, nodes),) = contents.blocks
    degree = _DEGREES.get((shape, nodes.shape[-1]))
    if degree is None or nodes.size == 0:
        return None
    corners = nodes[:, : CORNERS[shape]]
    count = int(nodes[:, CORNERS[shape] :].min())
    if not corners.max() < count < len(stored):
        return None
    outline = contents._replace(points=contents.points[:count], blocks=[Block(shape, corners)])
    linear, notes = _linear(outline, name, stored[:count])
    space = Space(linear.mesh, degree)
    expected = space.nodes.with_further(contents.points[:count])
    if expected.shape != contents.points.shape or not np.array_equal(space.nodes.of_cell, nodes):
        return None
    if not np.abs(expected - contents.points).max() <= _SAME_VALUE * np.abs(expected).max():
        return None
    further = checks.real_array(f"the field {name!r}", stored[count:], or_complex=True)
    return from_nodal(space, np.append(linear.values, further), is_mapped=marks.UNMAPPED not in contents.fields), notes


def _scalar_field(contents: Contents, name: str) -> np.ndarray:
    scalars = files.scalar_fields(contents.fields)
    if name in scalars:
        return scalars[name]
    if name in contents.fields:
        raise ValueError(f"the field {name!r} is not one real number a point")
    known = ", ".join(map(repr, scalars)) or "none"
    raise ValueError(f"the file has no point field {name!r}; it has {known}")


def _has_slit(merged: Mesh, values: np.ndarray) -> bool:
    """Whether merging has joined vertices between which the field jumps, or only such at which it is zero."""
    twins = merged.provenance.twins
    if twins is None:
        return False
    moved = np.flatnonzero(twins != np.arange(len(twins)))
    jumps = np.abs(1.0 * values[moved] - values[twins[moved]])
    return bool(jumps.max() > _SAME_VALUE * np.abs(values[merged.cells]).max() or not values[moved].any())
