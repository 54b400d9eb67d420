"""Enters in the ledger what VTK's files announce, pack and name, before meshio or VTK takes the memory for it."""

import base64
import binascii
import contextlib
import html
import lzma
import math
import os
import re
import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np

from . import ledger

_DEEPEST = 20  # of files that name others
_COUNTS = rb"""NumberOf(?:Points|Cells|Polys|Strips|Lines|Verts|Tuples)\s*=\s*["']\s*(\d{1,99})"""
_LEGACY_COUNTS = rb"(?im)^(?:POINTS|CELLS|POLYGONS|LINES|VERTICES|TRIANGLE_STRIPS|POINT_DATA)[ \t]+(\d{1,99})"
_UNPACKERS: dict[bytes, Callable[[], object]] = {b"ZLib": zlib.decompressobj, b"LZMA": lzma.LZMADecompressor}


def take_announced(data: bytes) -> None:
    """The points and cells of one file. A structured grid lists none of them."""
    header = data.partition(b"<AppendedData")[0]
    is_legacy = data.startswith(b"#")
    counts = list(map(int, re.findall(_LEGACY_COUNTS if is_legacy else _COUNTS, header)))
    for sides in re.findall(rb"(?im)^DIMENSIONS((?:[ \t]+\d{1,99}){1,3})", header) if is_legacy else []:
        counts.append(math.prod(map(int, sides.split())))
    for extent in re.findall(rb"""WholeExtent\s*=\s*["']((?:\s*-?\d{1,99}\b){6})""", header):
        ends = list(map(int, extent.split()))
        counts.append(math.prod(abs(high - low) + 1 for low, high in zip(ends[::2], ends[1::2], strict=True)))
    ledger.take_items(max(counts, default=0))


def take_packed(xml: bytes) -> None:
    """The compressed arrays of a file in which all data are base64. Each has a table of the sizes of its blocks."""
    compressor = re.search(rb"compressor\s*=\s*.vtk(ZLib|LZMA)", xml)
    if compressor is None:
        return
    order = ">" if re.search(rb"byte_order\s*=\s*.BigEndian", xml) else "<"
    integer = np.dtype(order + ("u8" if re.search(rb"header_type\s*=\s*.UInt64", xml) else "u4"))
    header, _, appended = xml.partition(b"<AppendedData")
    appended = appended.partition(b"_")[2].partition(b"<")[0]
    offsets = sorted(map(int, re.findall(rb"""offset\s*=\s*["']\s*(\d{1,18})""", header)))
    texts = re.findall(rb"""format\s*=\s*["']binary["'][^>]*>\s*([^<]*)""", header)
    texts += [appended[start:stop] for start, stop in zip(offsets, [*offsets[1:], None], strict=False)]
    for text in texts:
        # A damaged array is left to the reader.
        with contextlib.suppress(binascii.Error, IndexError):
            for block in _blocks(text, integer):
                ledger.take_packed(block, _UNPACKERS[compressor[1]]())


def _blocks(text: bytes, integer: np.dtype) -> list[bytes]:
    def table(count: int) -> tuple[list[int], int]:
        """So many integers from the start, and the length of their text."""
        length = 4 * math.ceil(count * integer.itemsize / 3)
        raw = base64.b64decode(text[:length])
        return np.frombuffer(raw, integer, min(count, len(raw) // integer.itemsize)).tolist(), length

    sizes, length = table(3 + table(3)[0][0])
    packed = base64.b64decode(text[length:])
    stops = np.cumsum(sizes[3:], dtype=object)
    return [packed[stop - size : stop] for size, stop in zip(sizes[3:], stops, strict=True)]


def take_pieces(path: Path, depth: int = 0) -> None:
    """A file, and all the files that it names as its pieces or blocks."""
    if depth > _DEEPEST:
        raise ledger.TooLarge(f"files name each other more than {_DEEPEST} deep")
    ledger.note_inclusion(path)
    data = path.read_bytes()
    take_announced(data)
    header = data.partition(b"<AppendedData")[0]
    for _, name in re.findall(rb"""\s(?:Source|file)\s*=\s*(["'])(.*?)\1""", header):
        piece = path.parent / html.unescape(os.fsdecode(name))
        if os.path.isfile(piece):  # noqa: PTH113  (Unlike Path's test, this one takes any name.)
            take_pieces(piece, depth + 1)
