"""Picks the reader of a file, by its extension, and by its first bytes where programs share an extension."""

from pathlib import Path

from . import abaqus, arrays, freefem, geo, gmsh, off, text, through_meshio, triangle
from .contents import Contents

_IMPOSTORS = {
    b"MFEM ": "an MFEM mesh, which cannot be read; have MFEM save it as VTK",
    b"$NOD": "in version 1 of Gmsh's format, which cannot be read; have Gmsh save it again",
    b"version https://git-lfs": "a Git LFS pointer, not the mesh itself; run: git lfs pull",
    b"<!DOCTYPE html": "a web page, not a mesh; download the raw file",
}
_NEVER_PACKED = (".node", ".ele", ".npz", ".geo", ".xdmf", ".xmf")
_GEOMETRY = {".poly": "Triangle or TetGen", ".step": "a mesher", ".stp": "a mesher"}


def read(path: Path) -> Contents:
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if path.stat().st_size == 0:
        raise ValueError("the file is empty")
    if suffix in _GEOMETRY:
        raise ValueError(f"the file describes a geometry, not a mesh; run {_GEOMETRY[suffix]} on it first")
    if suffix in _NEVER_PACKED and path.suffix.lower() == ".gz":
        raise ValueError(f"a {suffix} file must be unpacked first")
    if suffix in (".node", ".ele"):
        return triangle.read(path)
    if suffix == ".geo":
        return geo.read(path)
    if suffix == ".npz":
        return arrays.read_numpy(path)
    data = text.load(path)
    if not data:
        raise ValueError("the file is empty")
    for start, what in _IMPOSTORS.items():
        if data.startswith(start):
            raise ValueError(f"the file is {what}")
    if suffix == ".inp":
        return abaqus.read(path)
    if suffix == ".mat":
        return arrays.read_matlab(data)
    if suffix == ".off":
        return off.read(data)
    if suffix in (".msh", ".msh2", ".msh4") and gmsh.recognizes(data):
        return gmsh.read(data)
    if suffix == ".msh" and freefem.recognizes(data):
        return freefem.read(data)
    return through_meshio.read(path, suffix, data)
