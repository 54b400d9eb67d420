"""The formats that meshio's readers serve, with guards against what those do to a program.

`meshio.read` prints and calls `sys.exit`, so the reader that each format exports is called instead. Several of them
loop for ever at the end of a truncated file, and some print what they skip. If that is part of the mesh, `guards.py`
refuses the file.
"""

import io
import re
import sys
import tempfile
import threading
from contextlib import redirect_stderr
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from . import guards, ledger, repairs, text
from .contents import DIMENSIONS, GHOSTS, TAGS, Block, Contents, join, tag_groups, without_ghosts

FORMATS = {  # meshio's name for each extension that it is trusted with
    ".avs": "avsucd",
    ".cgns": "cgns",
    ".dat": "tecplot",
    ".dato": "permas",
    ".f3grid": "flac3d",
    ".h5m": "h5m",
    ".hmf": "hmf",
    ".med": "med",
    ".mesh": "medit",
    ".meshb": "medit",
    ".msh": "ansys",
    ".post": "permas",
    ".stl": "stl",
    ".su2": "su2",
    ".tec": "tecplot",
    ".ugrid": "ugrid",
    ".vtk": "vtk",
    ".vtu": "vtu",
    ".wkt": "wkt",
}

_STREAMS = {"ansys": "rb", "permas": "r", "tecplot": "r"}
_HARMLESS = re.compile("Zone specification|tags of string type|doesn't know Gmf|markers according")
_LAGRANGE = {"CURVE": "line", "QUADRILATERAL": "quad", "TETRAHEDRON": "tetra"}
_MOST_READS_AT_END = 1000
_LISTENING = threading.Lock()


def read(path: Path, suffix: str, data: bytes) -> Contents:
    """`data` is the file as `text.load` gives it."""
    name = FORMATS[suffix]
    try:
        guards.check(name, data)
        notes: list[str] = []
        parts = [_read_piece(name, path, piece) for piece in repairs.pieces(name, data, notes)]
        whole = parts[0] if len(parts) == 1 else join(parts)
    except (ImportError, ledger.TooLarge):
        raise
    except Exception as error:  # On a damaged file a reader may raise anything, or ask for any memory.
        if isinstance(error, OSError) and error.errno:
            raise
        cause = f"{error} is not known" if isinstance(error, KeyError) else str(error)
        raise ValueError(f"cannot be read as {name}{cause and f' ({cause})'}") from error
    return whole._replace(notes=[*notes, *whole.notes])


def _read_piece(name: str, path: Path, data: bytes) -> Contents:
    with _LISTENING, redirect_stderr(_Listener()) as listener, np.errstate(all="ignore"):
        mesh = _read_copy(name, path, data)
    guards.require_all_cells(name, data, sum(map(len, mesh.cells)))
    notes = [f"meshio says: {message}" for message in listener.messages() if not _HARMLESS.search(message)]
    cell_fields = {}
    for key in set(mesh.cell_data) & {*TAGS, GHOSTS}:
        values = np.concatenate([np.ravel(part) for part in mesh.cell_data[key]] or [np.empty(0)])
        if len(values) == sum(map(len, mesh.cells)):
            cell_fields[key] = values
    contents = Contents(mesh.points, list(map(_block, mesh.cells)), mesh.point_data, notes, tag_groups(cell_fields))
    return without_ghosts(contents, cell_fields)


def _read_copy(name: str, path: Path, data: bytes) -> meshio.Mesh:
    """Readers want a real file, and some look for its extensions in lower case."""
    with tempfile.TemporaryDirectory(prefix="pyhfrac-") as folder:
        copy = Path(folder, path.name.lower().removesuffix(".gz"))
        copy.write_bytes(data)
        if name == "ugrid" and not text.is_binary(data):
            return _read_ugrid_text(copy)
        if name not in _STREAMS:
            return getattr(meshio, name).read(str(copy))
        with io.BufferedReader(_Finite(copy)) as stream:
            return getattr(meshio, name).read(stream if _STREAMS[name] == "rb" else io.TextIOWrapper(stream, "utf-8"))


def _read_ugrid_text(path: Path) -> meshio.Mesh:
    """meshio rounds the coordinates to single precision. They follow seven counts."""
    mesh = meshio.ugrid.read(str(path))
    words = path.read_bytes().split(maxsplit=7 + mesh.points.size)[7 : 7 + mesh.points.size]
    mesh.points = np.array(words, float).reshape(-1, 3)
    return mesh


def _block(block: meshio.CellBlock) -> Block:
    name = block.type.removeprefix("VTK_LAGRANGE_").rstrip("0123456789")
    shape = _LAGRANGE.get(name, name.lower())
    if shape not in DIMENSIONS:
        raise ValueError(f"the file has {block.type} cells, which cannot be used")
    return Block(shape, np.empty((len(block), 0), int) if shape == "polyhedron" else block.data)


class _Finite(io.FileIO):
    """A file that objects if it is read on and on at its end."""

    _reads_at_end = 0

    def readinto(self, buffer: Any) -> int | None:
        count = super().readinto(buffer)
        self._reads_at_end = 0 if count else self._reads_at_end + 1
        if self._reads_at_end > _MOST_READS_AT_END:
            raise ValueError("the file ends too early; is it truncated?")
        return count


class _Listener(io.StringIO):
    """A standard error that keeps what this thread prints, and passes on the text of all others."""

    def __init__(self) -> None:
        super().__init__()
        self._thread = threading.get_ident()
        self._others = sys.stderr

    def write(self, text: str) -> int:
        return super().write(text) if threading.get_ident() == self._thread else self._others.write(text)

    def messages(self) -> list[str]:
        """Each distinct warning, on one line."""
        warnings = [" ".join(part.split()) for part in self.getvalue().split("Warning:")[1:]]
        return list(dict.fromkeys(warnings))
