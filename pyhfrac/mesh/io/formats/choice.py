"""Picks the reader of a file, by its extension, and by its first bytes where programs share an extension."""

import re
from collections.abc import Callable
from pathlib import Path

from . import (
    abaqus,
    arrays,
    comsol,
    dolfin,
    exodus,
    freefem,
    geo,
    gmsh,
    kratos,
    matlab,
    nastran,
    netgen,
    obj,
    off,
    ply,
    tables,
    text,
    through_meshio,
    triangle,
    universal,
    vtk_files,
    xdmf,
)
from .contents import Contents

_IMPOSTORS = {
    b"MFEM ": "an MFEM mesh, which cannot be read; have MFEM save it as VTK",
    b"version https://git-lfs": "a Git LFS pointer, not the mesh itself; run: git lfs pull",
    b"<!DOCTYPE html": "a web page, not a mesh; download the raw file",
}
_GEOMETRY = {".poly": "Triangle or TetGen", ".step": "a mesher", ".stp": "a mesher"}

# These readers open the file themselves, or others beside it, so it cannot be packed.
_UNPACKED: dict[str, Callable[[Path], Contents]] = {
    ".node": triangle.read,
    ".ele": triangle.read,
    ".geo": geo.read,
    ".npz": arrays.read_numpy,
    **dict.fromkeys(tables.SUFFIXES, tables.read),
    **dict.fromkeys(vtk_files.WITH_PIECES, vtk_files.read_in_place),
}
# These get the file's contents, and its path to find the files that it names.
_WITH_INCLUDES: dict[str, Callable[[Path, bytes], Contents]] = {
    ".inp": abaqus.read,
    **dict.fromkeys([".bdf", ".nas", ".fem", ".blk"], nastran.read),
    ".pvd": vtk_files.read_collection,
    **dict.fromkeys([".xdmf", ".xmf"], xdmf.read),
}
_FROM_BYTES: dict[str, Callable[[bytes], Contents]] = {
    ".mat": matlab.read,
    ".off": off.read,
    ".obj": obj.read,
    ".ply": ply.read,
    ".vol": netgen.read,
    ".mphtxt": comsol.read,
    ".unv": universal.read,
    ".mdpa": kratos.read,
    ".xml": dolfin.read,
    **dict.fromkeys([".e", ".exo", ".ex2", ".g", ".gen"], exodus.read),
    **dict.fromkeys([".msh2", ".msh4"], gmsh.read),
}
_KNOWN = sorted({*_UNPACKED, *_WITH_INCLUDES, *_FROM_BYTES, *vtk_files.SERIAL, *through_meshio.FORMATS})


def read(path: Path) -> Contents:
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if path.stat().st_size == 0:
        raise ValueError("the file is empty")
    if suffix in _GEOMETRY:
        raise ValueError(f"the file describes a geometry, not a mesh; run {_GEOMETRY[suffix]} on it first")
    if suffix not in _KNOWN:
        raise ValueError(f"no mesh format is known for the extension {suffix!r}; these are read: {' '.join(_KNOWN)}")
    if suffix in _UNPACKED:
        if path.suffix.lower() == ".gz":
            raise ValueError(f"a {suffix} file must be unpacked first")
        return _UNPACKED[suffix](path)
    data = text.load(path)
    if not data:
        raise ValueError("the file is empty")
    for start, what in _IMPOSTORS.items():
        if data.startswith(start):
            raise ValueError(f"the file is {what}")
    if suffix in _WITH_INCLUDES:
        return _WITH_INCLUDES[suffix](path, data)
    if suffix in _FROM_BYTES:
        return _FROM_BYTES[suffix](data)
    if suffix in vtk_files.SERIAL:
        return vtk_files.read_serial(path, suffix, data)
    return _read_shared_extension(path, suffix, data)


def _read_shared_extension(path: Path, suffix: str, data: bytes) -> Contents:
    if suffix == ".msh" and gmsh.recognizes(data):
        return gmsh.read(data)
    if suffix == ".msh" and freefem.recognizes(data):
        return freefem.read(data)
    if suffix == ".msh" and data.startswith(b"$NOD"):
        raise ValueError("the file is in version 1 of Gmsh's format, which cannot be read; have Gmsh save it again")
    if suffix == ".msh" and not data.lstrip().startswith(b"("):
        raise ValueError("the file is not Gmsh's, which has $MeshFormat, nor FreeFEM's, nor Fluent's")
    if suffix == ".mesh" and netgen.recognizes_neutral(data):
        return netgen.read_neutral(data)
    if suffix == ".dat" and not re.search(rb"(?im)^[ \t]*ZONE\b", data):
        if nastran.recognizes(data):
            return nastran.read(path, data)
        if tables.recognizes(path):
            return tables.read(path)
        raise ValueError("the file has no ZONE, as Tecplot's, and no GRID, as Nastran's, and no name like elements.dat")
    return through_meshio.read(path, suffix, data)
