"""Reads a mesh from a file."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ..._support import checks
from ..._support.output import FilePath
from ..mesh import Mesh
from . import cleanup, marks, solids
from .formats import choice, ledger
from .formats.contents import Contents
from .writing import Fields


def read_mesh(path: FilePath, merge: bool = True) -> Mesh:  # noqa: FBT001, FBT002
    """Read the cells of highest dimension from a mesh file.

    A flat mesh with extra coordinates is taken in its own line or plane. Quadrilaterals are cut into triangles,
    hexahedra, prisms and pyramids into tetrahedra, and cells of higher order give their corners.

    Parameters
    ----------
    path : str or path-like
        A file from Gmsh, VTK, XDMF, Netgen, COMSOL, Nastran, Abaqus, MATLAB or one of the manual's other formats.
    merge : bool, optional
        Whether to join coincident vertices. Without that, a seam between them is a slit.

    Returns
    -------
    Mesh

    Raises
    ------
    ValueError
        If the file is damaged, holds no usable mesh, or is a script that would run a program or write a file. The
        message names the cause.
    ImportError
        If the format needs a library that is not installed.

    Warns
    -----
    UserWarning
        For each change that reading makes to the mesh.

    Examples
    --------
    >>> hf.meshes.lshape(0.5).save("part.msh")
    >>> hf.read_mesh("part.msh").measure
    3.0
    """
    mesh, _, _ = read_with_fields(path, merge=merge)
    return mesh


def read_with_fields(path: FilePath, *, merge: bool) -> tuple[Mesh, Fields, list[Path]]:
    """The mesh of a file, the arrays that the file has for its points, and all the files that were read for it."""
    with reading(path) as (contents, sources):
        mesh, notes = cleanup.to_mesh(contents, merge=merge)
    report(path, notes)
    return mesh, contents.fields, sources


@contextmanager
def reading(path: FilePath) -> Iterator[tuple[Contents, list[Path]]]:
    """What a file holds, and all files that were read for it. An error, also within the block, gets the file's name."""
    path = Path(path)
    if not path.is_file():
        raise FileNotFoundError(f"{path}: {'a folder, not a mesh file' if path.is_dir() else 'no such file'}")
    try:
        # A binary file may hold signalling NaNs, which the checks then report.
        with np.errstate(invalid="ignore"), ledger.opened_for(path) as account:
            yield solids.cut(choice.read(path)), list(account.openings)
    except ImportError as error:
        raise ImportError(f"{path}: {error}") from error
    except (TypeError, ValueError) as error:
        raise ValueError(checks.printable(f"{path}: {error}")) from error


def report(path: FilePath, notes: Sequence[str]) -> None:
    """Warns of each change that reading has made."""
    for note in notes:
        checks.warn(checks.printable(f"{Path(path)}: {note}"))


def scalar_fields(fields: Fields) -> Fields:
    """The user's fields that have one real number for each point, as flat arrays."""
    own = {name: array for name, array in fields.items() if not name.startswith(marks.PREFIX)}
    return {
        name: array.ravel() for name, array in own.items() if array.size == len(array) and array.dtype.kind in "biuf"
    }


def field_values(name: str, mesh: Mesh, values: np.ndarray) -> np.ndarray:
    """A scalar field as finite floats. A point in no cell needs no value, and gets 0 if it has none."""
    needed = np.isfinite(values)
    needed[mesh.cells] = True
    return checks.real_array(f"the field {name!r}", np.where(needed, values, 0))
