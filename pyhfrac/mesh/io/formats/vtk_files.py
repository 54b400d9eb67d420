"""VTK's formats, as ParaView writes them.

meshio reads most unstructured grids, and needs no further install. All else goes to VTK's own readers, in a process
of their own, since those print, and can crash on a damaged file.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from . import ledger, libraries, text, through_meshio, vtk_sizes
from .contents import Block, Contents, join, strip_windows, tag_groups, without_ghosts

SERIAL = (".vtu", ".vtk", ".vtp", ".vts", ".vtr", ".vti", ".vtkhdf")
WITH_PIECES = (".pvtu", ".pvtp", ".pvts", ".pvtr", ".pvti", ".vtm")

_POLYLINE = 4
_STRIP = 6
_PIXEL = 8
_VOXEL = 11
_TYPES = {  # VTK's numbers of the cells of each shape, of any order; all have their corners first
    "vertex": (0, 1, 2),
    "line": (3, 21, 35, 68, 75),
    "triangle": (5, 22, 34, 69, 76),
    "polygon": (7,),
    "quad": (9, 23, 28, 30, 70, 77),
    "tetra": (10, 24, 71, 78),
    "hexahedron": (12, 25, 29, 33, 72, 79),
    "wedge": (13, 26, 31, 32, 73, 80),
    "pyramid": (14, 27, 37, 74, 81),
    "polyhedron": (15, 16, 41, 42),
}
_SHAPES = {number: shape for shape, numbers in _TYPES.items() for number in numbers}


def read_serial(path: Path, suffix: str, data: bytes) -> Contents:
    """`data` is the file as `text.load` gives it."""
    vtk_sizes.take_announced(data)
    failure = "cannot be read"
    if suffix in (".vtu", ".vtk"):
        try:
            return through_meshio.read(path, suffix, data)
        except ledger.TooLarge:
            raise
        except ValueError as error:
            if not libraries.is_installed("vtkmodules"):
                advice = f"VTK's own reader takes more kinds of file: in pyhfrac's checkout run {libraries.INSTALL}"
                raise ValueError(f"{error}; {advice}") from error
            failure = f"{error}, nor"
    with tempfile.TemporaryDirectory(prefix="pyhfrac-") as folder:
        copy = Path(folder, f"mesh{suffix}")
        copy.write_bytes(data if text.is_binary(data) else text.undeclared(data))
        return _read_by_vtk(copy, failure)


def read_in_place(path: Path) -> Contents:
    """For a file whose pieces lie beside it."""
    vtk_sizes.take_pieces(path)
    return _read_by_vtk(path, "cannot be read")


def _read_by_vtk(path: Path, failure: str) -> Contents:
    libraries.require("vtkmodules", f"reading a {path.suffix} file")
    try:
        arrays = libraries.run_apart("_loadvtk.py", str(path))
    except ChildProcessError as error:
        raise ValueError(f"{failure} by VTK ({error})") from None
    parts = list(_blocks(arrays["types"], arrays["offsets"], arrays["connectivity"]))
    parents = np.concatenate([cells for _, cells in parts])
    fields = {name.removeprefix("point "): array for name, array in arrays.items() if name.startswith("point ")}
    of_cells = {
        name.removeprefix("cell "): array[parents] for name, array in arrays.items() if name.startswith("cell ")
    }
    contents = Contents(arrays["points"], [block for block, _ in parts], fields, groups=tag_groups(of_cells))
    return without_ghosts(contents, of_cells)


def _last_frame(data: bytes, folder: Path) -> tuple[list[Path], list[str]]:
    """The files that a `.pvd` has for its last time, with a note if it has more times."""
    try:
        entries = list(ElementTree.fromstring(text.undeclared(data)).iter("DataSet"))
        times = [float(entry.get("timestep") or 0) for entry in entries]
    except (ElementTree.ParseError, ValueError) as error:
        raise ValueError(f"not a collection of ParaView ({error})") from error
    last = max(times, default=0)
    paths = [folder / entry.get("file", "") for entry, time in zip(entries, times, strict=True) if time == last]
    if not paths:
        raise ValueError("the collection names no file")
    for path in paths:
        if not path.is_file() or path.suffix.lower() not in SERIAL + WITH_PIECES:
            raise ValueError(f"the collection names {path.name!r}, which is no VTK file beside it")
    count = len(set(times))
    return paths, [f"took the last of {count} times, t = {last:g}"] if count > 1 else []


def read_collection(path: Path, data: bytes) -> Contents:
    paths, notes = _last_frame(data, path.parent)
    parts = []
    for part in paths:
        suffix = part.suffix.lower()
        parts.append(read_serial(part, suffix, text.load(part)) if suffix in SERIAL else read_in_place(part))
    whole = join(parts)
    return whole._replace(notes=[*whole.notes, *notes])


def _blocks(types: np.ndarray, offsets: np.ndarray, connectivity: np.ndarray) -> Iterator[tuple[Block, np.ndarray]]:
    """A block for each run of like cells, with VTK's number of the cell that each row comes from."""
    sizes = np.diff(offsets)
    starts = np.flatnonzero((types[1:] != types[:-1]) | (sizes[1:] != sizes[:-1])) + 1
    for cells in np.split(np.arange(len(types)), starts):
        kind = int(types[cells[0]])
        nodes = connectivity[offsets[cells, None] + np.arange(sizes[cells[0]])]
        if kind in (_POLYLINE, _STRIP):
            rows, proper = strip_windows(nodes, 2 if kind == _POLYLINE else 3)
            owners = cells.repeat(len(rows) // len(cells))
            yield Block("line" if kind == _POLYLINE else "triangle", rows[proper]), owners[proper]
        elif kind == _PIXEL and nodes.shape[1] == 4:
            yield Block("quad", nodes[:, [0, 1, 3, 2]]), cells
        elif kind == _VOXEL and nodes.shape[1] == 8:
            yield Block("hexahedron", nodes[:, [0, 1, 3, 2, 4, 5, 7, 6]]), cells
        elif kind in _SHAPES:
            yield Block(_SHAPES[kind], nodes), cells
        else:
            raise ValueError(f"the file has cells of VTK's type {kind}, which cannot be used")
