"""Writes fields on a mesh as a series in time for ParaView: an index, and beside it a file for each time."""

import contextlib
import os
import re
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import quote
from xml.etree import ElementTree

import numpy as np

from ..._support.output import FilePath, replacing_all
from . import writing
from .formats.contents import Block
from .writing import Fields

_NOT_IN_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


def frame_paths(path: FilePath, count: int) -> list[Path]:
    """The files that a series has beside its index."""
    path = Path(path)
    if path.suffix.lower() != ".pvd":
        raise ValueError(f"{path}: a series in time is saved as .pvd, for ParaView, but not as {path.suffix!r}")
    return [path.with_name(f"{_stem(path)}_{k:04}.vtu") for k in range(count)]


def earlier_frames(path: FilePath) -> list[Path]:
    """The frames that an index of this name lists now. Files of other names are not ours, whatever it says."""
    path = Path(path)
    names = []
    if path.is_file():
        with contextlib.suppress(OSError, ElementTree.ParseError):
            names = [entry.get("file", "") for entry in ElementTree.parse(path).iter("DataSet")]
    own = [path.with_name(name) for name in names if re.fullmatch(rf"{re.escape(_stem(path))}_[0-9]{{4,}}\.vtu", name)]
    return [frame for frame in dict.fromkeys(own) if frame.is_file()]


def write_series(path: FilePath, points: np.ndarray, cells: Block, frames: Sequence[tuple[float, Fields]]) -> None:
    """The whole series takes the place of an earlier one of that name, or none of it does."""
    index = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(index, "Collection")
    paths = frame_paths(path, len(frames))
    stale = sorted(set(earlier_frames(path)) - set(paths))
    with replacing_all([*paths, Path(path)], stale) as drafts:
        for draft, frame, (time, fields) in zip(drafts, paths, frames, strict=False):
            writing.write_fields(draft, points, cells, fields)
            ElementTree.SubElement(collection, "DataSet", timestep=repr(time), part="0", file=frame.name)
        ElementTree.indent(index)
        ElementTree.ElementTree(index).write(drafts[-1], "utf-8", xml_declaration=True)


def _stem(path: Path) -> str:
    """The index is XML, which cannot name a file with a control character, or with a byte that is no text."""
    return _NOT_IN_XML.sub(lambda odd: quote(os.fsencode(odd[0])), path.stem)
