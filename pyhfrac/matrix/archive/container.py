"""Named arrays in one file. All numbers are little-endian.

    8 bytes    the signature
    4 bytes    the format's version
    4 bytes    the header's length
    header     JSON: {"labels": {name: text or truth value}, "arrays": [[name, type, shape], ...]}
    arrays     in that order, by rows
    32 bytes   SHA-256 of all that precedes

Unlike the checksums of a `.npz`, this one covers every byte.
"""

import hashlib
import json
import math
import os
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

VERSION = 2

_SIGNATURE = b"\x89pyhfrac"
_PREFIX = struct.Struct("<8sII")
_TYPES = ("<f8", "<f4", "<i8", "<i4")
_LONGEST_HEADER = 1 << 16
_LONGEST_AXIS = 2**56
_CHUNK = 1 << 24  # bytes between two chances for Ctrl-C

HeaderLabels = dict[str, Any]
NamedArrays = dict[str, np.ndarray]


def write(path: Path, labels: HeaderLabels, arrays: NamedArrays, version: int = VERSION) -> None:
    arrays = {name: np.asarray(array, array.dtype.newbyteorder("<"), order="C") for name, array in arrays.items()}
    listing = [[name, array.dtype.str, array.shape] for name, array in arrays.items()]
    header = json.dumps({"labels": labels, "arrays": listing}).encode()
    start = _PREFIX.pack(_SIGNATURE, version, len(header)) + header
    digest = hashlib.sha256(start)
    with path.open("wb") as file:
        file.write(start)
        for chunk in _chunks(arrays):
            digest.update(chunk)
            file.write(chunk)
        file.write(digest.digest())


def read(path: Path) -> tuple[HeaderLabels, NamedArrays]:
    """The labels and the arrays. No more than the file's size is allocated, whatever its header says."""
    with path.open("rb") as file:
        prefix = file.read(_PREFIX.size)
        size = os.fstat(file.fileno()).st_size
        header = file.read(min(_header_length(prefix, size), _LONGEST_HEADER))
        labels, listing = _parse(header)
        digest = hashlib.sha256(prefix + header)
        body = sum(math.prod(shape) * kind.itemsize for _, kind, shape in listing)
        expected = file.tell() + body + digest.digest_size
        if size != expected:
            fault = "truncated" if size < expected else "damaged"
            raise ValueError(f"the file is {fault}: it has {size} bytes, and should have {expected}")
        arrays = {name: np.zeros(shape, kind) for name, kind, shape in listing}
        for chunk in _chunks(arrays):
            file.readinto(chunk)
            digest.update(chunk)
        if file.read() != digest.digest():
            raise ValueError("the file is damaged: its checksum does not match its contents")
    return labels, {name: array.astype(array.dtype.type, copy=False) for name, array in arrays.items()}


def _chunks(arrays: NamedArrays) -> Iterator[memoryview]:
    """Views of the arrays' bytes, in turn."""
    for array in arrays.values():
        raw = array.reshape(-1).view(np.uint8).data
        yield from (raw[start : start + _CHUNK] for start in range(0, len(raw), _CHUNK))


def _header_length(prefix: bytes, size: int) -> int:
    if not prefix:
        raise ValueError("the file is empty")
    if not _SIGNATURE.startswith(prefix[: len(_SIGNATURE)]):
        raise ValueError("not a file from pyhfrac.save; read_mesh is for meshes")
    if len(prefix) == _PREFIX.size:
        _, version, length = _PREFIX.unpack(prefix)
        if version > VERSION:
            raise ValueError(f"format version {version} is newer than this pyhfrac's, {VERSION}; upgrade pyhfrac")
        if size >= _PREFIX.size + length:
            return int(length)
    raise ValueError("the file is truncated: it ends within its header")


def _parse(header: bytes) -> tuple[HeaderLabels, list[tuple[str, np.dtype, list[int]]]]:
    try:
        contents = json.loads(header)
        labels = dict(contents["labels"])
        listing = contents["arrays"]
        for name, kind, shape in listing:
            lengths = all(type(length) is int and 0 <= length < _LONGEST_AXIS for length in shape)
            if not (isinstance(name, str) and kind in _TYPES and len(shape) in (1, 2) and lengths):
                raise ValueError(name)
        return labels, [(name, np.dtype(kind), shape) for name, kind, shape in listing]
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise ValueError("the file is damaged: its header cannot be read") from error
