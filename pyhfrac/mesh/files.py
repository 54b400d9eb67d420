"""Reads a mesh from a file, and writes fields on it as a series in time."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from urllib.parse import quote
from xml.etree import ElementTree

import numpy as np

from .._support import checks
from .._support.output import FilePath, replacing
from . import cleanup, writing
from .formats import choice
from .formats.contents import Block, Contents
from .mesh import Mesh, require_unknowns
from .writing import Fields

_NOT_IN_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


def read_mesh(path: FilePath, merge: bool = True) -> Mesh:  # noqa: FBT001, FBT002
    """Read the cells of highest dimension from a mesh file.

    A flat mesh with extra coordinates is taken in its own line or plane. Quadrilaterals are cut into triangles, and
    cells of higher order give their corners.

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
        If the file is damaged or holds no usable mesh. The message names the cause.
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
    mesh, _ = read_with_fields(path, merge)
    return mesh


def read_with_fields(path: FilePath, merge: bool, *, needs_unknowns: bool = True) -> tuple[Mesh, Fields]:  # noqa: FBT001
    """The mesh of a file, and the arrays that the file has for its points."""
    with reading(path) as contents:
        mesh, notes = cleanup.to_mesh(contents, merge)
        if needs_unknowns:
            require_unknowns(mesh)
    report(path, notes)
    return mesh, contents.fields


@contextmanager
def reading(path: FilePath) -> Iterator[Contents]:
    """What a file holds. An error in reading it, or within the block, is raised with the file's name before it."""
    path = Path(path)
    if not path.is_file():
        raise FileNotFoundError(f"{path}: {'a folder, not a mesh file' if path.is_dir() else 'no such file'}")
    try:
        # A binary file may hold signalling NaNs, which the checks then report.
        with np.errstate(invalid="ignore"):
            yield choice.read(path)
    except ImportError as error:
        raise ImportError(f"{path}: {error}") from error
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path}: {error}") from error


def report(path: FilePath, notes: Sequence[str]) -> None:
    """Warns of each change that reading has made."""
    for note in notes:
        checks.warn(f"{Path(path)}: {note}")


def scalar_fields(fields: Fields) -> Fields:
    """The fields that have one real number for each point, as flat arrays."""
    return {
        name: array.ravel() for name, array in fields.items() if array.size == len(array) and array.dtype.kind in "biuf"
    }


def field_values(name: str, mesh: Mesh, values: np.ndarray) -> np.ndarray:
    """A scalar field as finite floats. A point in no cell needs no value, and gets 0 if it has none."""
    needed = np.isfinite(values)
    needed[mesh.cells] = True
    return checks.real_array(f"the field {name!r}", np.where(needed, values, 0))


def frame_paths(path: FilePath, count: int) -> list[Path]:
    """The files that a series in time has beside its index."""
    path = Path(path)
    if path.suffix.lower() != ".pvd":
        raise ValueError(f"{path}: a series in time is saved as .pvd, for ParaView, but not as {path.suffix!r}")
    # The index is XML, which cannot name a file with a control character, or with a byte that is no text.
    stem = _NOT_IN_XML.sub(lambda odd: quote(os.fsencode(odd[0])), path.stem)
    return [path.with_name(f"{stem}_{k:04}.vtu") for k in range(count)]


def write_series(path: FilePath, points: np.ndarray, cells: Block, frames: Sequence[tuple[float, Fields]]) -> None:
    """Writes a file for each time, and their index.

    No file is replaced before all are written, so that a failure leaves no mixture of two series.
    """
    index = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(index, "Collection")
    paths = frame_paths(path, len(frames))
    with replacing(path) as draft, ExitStack() as drafts:
        for frame, (time, fields) in zip(paths, frames, strict=True):
            writing.write_fields(drafts.enter_context(replacing(frame)), points, cells, fields)
            ElementTree.SubElement(collection, "DataSet", timestep=repr(time), part="0", file=frame.name)
        ElementTree.indent(index)
        ElementTree.ElementTree(index).write(draft, "utf-8", xml_declaration=True)
