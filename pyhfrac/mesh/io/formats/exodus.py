"""Exodus II, as from Cubit and MOOSE, which is a layout of netCDF. The blocks of elements are the groups."""

import math
import re
from typing import Any

import numpy as np

from . import ledger, libraries
from .contents import Block, Contents, Labels, joined_groups

_SHAPES = {  # by the start of a type's name
    "SPHERE|CIRCLE|NODE": "vertex",
    "BAR|BEAM|TRUSS|EDGE|ROD|LINE": "line",
    "TRI": "triangle",
    "QUA": "quad",
    "TET": "tetra",
    "PYR": "pyramid",
    "WEDGE": "wedge",
    "HEX": "hexahedron",
    "NFACED": "polyhedron",
}
_SHELLS = {2: "line", 3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}


def read(data: bytes) -> Contents:
    netcdf = libraries.load("netCDF4", "reading an Exodus file")
    try:
        with netcdf.Dataset("mesh", memory=data) as file:
            file.set_auto_mask(False)
            file.set_auto_chartostring(False)
            ledger.take(sum(8 * math.prod(variable.shape) for variable in file.variables.values()))
            return _contents(file.variables)
    except (OSError, RuntimeError, KeyError, IndexError, AttributeError) as error:
        raise ValueError(f"not an Exodus file, or a damaged one ({error})") from error


def _contents(variables: dict[str, Any]) -> Contents:
    if any(name.startswith("bex_") for name in variables):
        raise ValueError("the file holds splines, whose nodes are not the corners of their cells")
    if "coord" in variables:
        points = variables["coord"][:].T
    else:
        points = np.column_stack([variables[name][:] for name in ("coordx", "coordy", "coordz") if name in variables])
    labels = Labels(np.arange(1, len(points) + 1))
    names = _names(variables, "eb_names")
    blocks = []
    members: list[tuple[str | int, np.ndarray]] = []
    first = 0
    for name, variable in variables.items():
        if found := re.fullmatch(r"connect(\d+)", name):
            blocks.append(Block(_shape(variable, points.shape[1]), labels(variable[:])))
            place = int(found[1]) - 1
            cells = first + np.arange(len(variable))
            if "eb_prop1" in variables:
                members.append((int(variables["eb_prop1"][place]), cells))
            if place < len(names) and names[place]:
                members.append((names[place], cells))
            first += len(variable)
    fields, notes = _fields(variables)
    return Contents(points, blocks, fields, notes, joined_groups(members))


def _shape(variable: Any, dim: int) -> str:
    name = variable.elem_type.upper()
    if name.startswith("SHELL") and variable.shape[-1] in _SHELLS:
        return "line" if dim == 2 and variable.shape[-1] < 4 else _SHELLS[variable.shape[-1]]
    for start, shape in _SHAPES.items():
        if re.match(start, name):
            return shape
    raise ValueError(f"the element type {name!r} is not known")


def _names(variables: dict[str, Any], key: str) -> list[str]:
    rows = variables[key][:] if key in variables else []
    return [row.tobytes().partition(b"\0")[0].decode(errors="replace").strip() for row in rows]


def _fields(variables: dict[str, Any]) -> tuple[dict[str, np.ndarray], list[str]]:
    """The point fields of the first time, and notes. An old file has all fields in one array."""
    fields = {}
    times = 0
    for k, name in enumerate(_names(variables, "name_nod_var")):
        together = "vals_nod_var" in variables
        values = variables["vals_nod_var" if together else f"vals_nod_var{k + 1}"]
        times = len(values)
        if times:
            fields[name] = values[0, k] if together else values[0]
    return fields, [f"took the fields at the first of {times} times"] if times > 1 else []
