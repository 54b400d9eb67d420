"""All other formats, by meshio's readers, with guards against what those do to a program.

`meshio.read` prints and calls `sys.exit`, so the readers are called directly. Several of them loop for ever at the end
of a truncated file, and some report cells that they skip only by printing.
"""

import io
import re
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import meshio
import numpy as np
from meshio import _common
from meshio._helpers import reader_map

from ..selection import Groups
from . import repairs
from .contents import DIMENSIONS, Block, Contents, by_tag, join

_STREAMS = {"ansys": "rb", "mdpa": "rb", "ply": "rb"} | dict.fromkeys(["nastran", "netgen", "permas", "tecplot"], "r")
_IN_PLACE = {"xdmf"}  # it names files beside it
_LOSSES = re.compile("cannot handle|not closed|Unknown geomtype|could not parse")
_LAGRANGE = {"CURVE": "line", "QUADRILATERAL": "quad", "TETRAHEDRON": "tetra"}
_TAGS = ("gmsh:physical", "CellEntityIds", "medit:ref")  # where files keep the numbers of physical groups
_MOST_READS_AT_END = 1000
_LISTENING = threading.Lock()


def read(path: Path, suffix: str, data: bytes) -> Contents:
    """`data` is the file as `text.load` gives it."""
    names = [name for name in meshio.extension_to_filetypes.get(suffix, []) if name in reader_map]
    if not names:
        raise ValueError(f"no mesh format is known for the extension {suffix!r}")
    failures = []
    for name in names:
        try:
            if name in _IN_PLACE:
                return _read_file(name, path)
            notes: list[str] = []
            parts = [_read_copy(name, path, piece) for piece in repairs.pieces(name, data, notes)]
            return (parts[0] if len(parts) == 1 else join(parts))._replace(notes=notes)
        except ImportError as error:
            raise ImportError(f"{path}: meshio needs {error.name} for it; run: pip install {error.name}") from error
        except (OSError, MemoryError) as error:  # h5py raises OSError, and a damaged count asks for any memory
            if getattr(error, "errno", None):
                raise
            failures.append(f"{name} ({error})")
        except Exception as error:  # on a damaged file a reader may raise anything
            cause = f"{error} is not known" if isinstance(error, KeyError) else str(error)
            failures.append(f"{name} ({cause})" if cause else name)
    raise ValueError(f"cannot be read as {' or as '.join(failures)}")


def _read_copy(name: str, path: Path, data: bytes) -> Contents:
    """Readers want a real file, and some look for its extensions in lower case."""
    with tempfile.TemporaryDirectory(prefix="pyhfrac-") as folder:
        copy = Path(folder, path.name.lower().removesuffix(".gz"))
        copy.write_bytes(data)
        if name not in _STREAMS:
            return _read_file(name, copy)
        with io.BufferedReader(_Finite(copy)) as stream:
            return _read_file(name, stream if _STREAMS[name] == "rb" else io.TextIOWrapper(stream, "utf-8"))


def _read_file(name: str, source: Any) -> Contents:
    with _messages() as messages, np.errstate(all="ignore"):
        mesh = reader_map[name](str(source) if isinstance(source, Path) else source)
    if losses := list(filter(_LOSSES.search, messages)):
        raise ValueError(losses[0])
    points = mesh.points[:, :3] if name == "obj" and mesh.points.ndim == 2 else mesh.points  # colours may follow
    return Contents(points, [_block(block) for block in mesh.cells], mesh.point_data, groups=_groups(mesh))


def _groups(mesh: meshio.Mesh) -> Groups:
    for name in _TAGS:
        if mesh.cell_data.get(name):
            tags = np.concatenate([np.ravel(part) for part in mesh.cell_data[name]])
            if tags.dtype.kind in "iu" and len(tags) == sum(map(len, mesh.cells)):
                return dict(by_tag(tags, np.arange(len(tags))))
    return {}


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


@contextmanager
def _messages() -> Iterator[list[str]]:
    """Collects what meshio would print. Redirecting standard error would swallow the output of other threads too."""
    messages: list[str] = []

    def collect(message: str, **style: object) -> None:
        messages.append(re.sub(r"\[/?\w+\]|Warning:", "", message).strip())

    with _LISTENING:
        console, _common.Console = _common.Console, lambda **options: SimpleNamespace(print=collect)
        try:
            yield messages
        finally:
            _common.Console = console
