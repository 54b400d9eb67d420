"""Meshes from MATLAB: a table of points and one of cells, in a `.mat` file."""

import io
import struct
import zlib
from typing import Any

import numpy as np

from . import arrays, ledger, libraries
from .contents import Contents
from .libraries import Arrays

_HEADER = 128  # bytes
_COMPRESSED = 15
_ADVICE = "in MATLAB or Octave, save it with the option -v7"


def read(data: bytes) -> Contents:
    if data.startswith(b"# Created by Octave"):
        raise ValueError(f"Octave's own text format cannot be read; {_ADVICE}")
    if data.startswith(b"MATLAB 7.3"):
        return arrays.from_matlab(_from_hdf5(data))
    _take_packed(data)
    try:  # SciPy's reader can crash on a damaged file.
        variables = libraries.run_apart("_loadmat.py", data=data)
    except ChildProcessError as error:
        raise ValueError(f"not a MATLAB file, or a damaged one (SciPy's reader ended with {error})") from None
    return arrays.from_matlab(variables)


def _take_packed(data: bytes) -> None:
    """After a header, each variable has its type, its size in bytes and its data, which may be compressed."""
    order = "<" if data[_HEADER - 2 : _HEADER] == b"IM" else ">"
    place = _HEADER
    while place + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, place)
        place += 8 + size
        if kind == _COMPRESSED:
            ledger.take_packed(data[place - size : place], zlib.decompressobj())


def _from_hdf5(data: bytes) -> Arrays:
    """Version 7.3 is HDF5, with each array transposed, and a group for each struct."""
    h5py = libraries.load("h5py", "reading a .mat file of version 7.3")
    variables = {}

    def collect(name: str, item: Any) -> None:
        is_numeric = isinstance(item, h5py.Dataset) and item.dtype.kind in "iuf"
        if is_numeric and not name.startswith("#") and not item.attrs.get("MATLAB_empty"):
            variables[name.replace("/", ".")] = np.asarray(item).T

    try:
        with h5py.File(io.BytesIO(data), "r") as file:
            ledger.take_datasets(file)
            file.visititems(collect)
    except (OSError, RuntimeError, KeyError) as error:
        raise ValueError(f"the file is damaged ({error}); {_ADVICE}") from error
    return variables
