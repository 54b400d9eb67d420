"""Bare arrays: `points` and `cells` in NumPy's `.npz`, and `p` and `t`, or their like, from MATLAB.

Other arrays with one value for each point are fields. The shape of the cells has to be told from their width.
"""

import contextlib
import re
import zipfile
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from urllib.parse import quote, unquote

import numpy as np

from ...._support import checks
from ... import frame
from ...cells import simplices, topology
from ...selection import Groups
from . import ledger, saved_curves
from .contents import Block, Contents, Labels, whole
from .libraries import Arrays

FURTHER_NODES = "further nodes"  # the entry of an archive that has the nodes of each cell beyond its corners

_MATLAB_NAMES = [  # of the points, and of their cells
    ("p", ["t"]),
    ("node", ["elem"]),
    ("points", ["cells", "connectivitylist"]),
    ("nodes", ["elements"]),
    ("coordinates", ["elements", "elements3", "elements4"]),
    ("c4n", ["n4e"]),
    ("vertices", ["elements", "cells", "triangles", "faces"]),
]
_CLEARLY_SHORTER = 0.9
_GROUP_ENTRY = re.compile(r"group (?:number (?P<number>-?[0-9]{1,18})|name (?P<name>\S*))")
_SHAPES = {2: "line", 3: "triangle", 4: "quad", 6: "triangle", 8: "quad", 9: "quad"}
_SOLIDS = {4: "tetra", 5: "pyramid", 6: "wedge", 8: "hexahedron", 10: "tetra", 20: "hexahedron", 27: "hexahedron"}


def read_numpy(path: Path) -> Contents:
    arrays = {}
    try:
        with path.open("rb") as file, np.load(file) as archive:
            ledger.take(sum(member.file_size for member in zipfile.ZipFile(file).infolist()))
            points = np.asarray(archive["points"])
            cells = np.asarray(archive["cells"])
            for name in set(archive) - {"points", "cells"}:
                with contextlib.suppress(ValueError):  # Pickled objects are never loaded.
                    arrays[name] = np.asarray(archive[name])
    except (PermissionError, ledger.TooLarge):
        raise
    except Exception as error:  # On a damaged file the reader may raise anything.
        raise ValueError(f"not a NumPy archive with 'points' and 'cells' ({error})") from error
    flat = checks.coordinates("points", points)
    cells = _table("cells", cells)
    if cells.min() == 1 and cells.max() == len(flat):
        raise ValueError(f"index {len(flat)} in cells is out of range: vertices are numbered from 0, not from 1")
    groups = _stored_groups(arrays, len(cells))
    further = arrays.pop(FURTHER_NODES, None)
    boundary = saved_curves.taken_from(arrays)
    contents = _contents(points, [checks.indices("cells", cells, len(flat))], arrays, _solidity(points))
    if further is not None:
        if further.ndim != 2 or len(further) != len(cells):
            raise ValueError(f"{FURTHER_NODES!r} must have a row for each cell, not the shape {further.shape}")
        ((shape, corners),) = contents.blocks
        nodes = np.hstack([corners, checks.indices(FURTHER_NODES, further, len(flat))])
        contents = contents._replace(blocks=[Block(shape, nodes)])
    return contents._replace(groups=groups, boundary=boundary)


def group_entry(key: str | int) -> str:
    """The name under which an archive holds the cells of a physical group. It may also be the name of a file."""
    return f"group name {quote(key, safe='')}" if isinstance(key, str) else f"group number {key}"


def _stored_groups(arrays: Arrays, cell_count: int) -> Groups:
    """Takes the entries of `group_entry` out of `arrays`."""
    groups: dict[str | int, np.ndarray] = {}
    for entry in sorted(arrays):
        found = _GROUP_ENTRY.fullmatch(entry)
        if found:
            key = unquote(found["name"]) if found["number"] is None else int(found["number"])
            groups[key] = checks.indices(entry, arrays.pop(entry), cell_count).ravel()
    return groups


def from_matlab(arrays: Arrays) -> Contents:
    """The mesh in the first pair of known names. A struct's fields are named as in "mesh.p"."""
    pairs = list(_pairs(arrays))
    if not pairs:
        known = ", ".join(f"{points} and {cells[0]}" for points, cells in _MATLAB_NAMES)
        raise ValueError(f"a mesh needs numeric arrays such as {known}; this file has {', '.join(arrays) or 'none'}")
    points_name, cell_names = pairs[0]
    notes = [f"took the mesh {points_name}, and left out {other}" for other, _ in pairs[1:]]
    prefix = points_name[: points_name.rfind(".") + 1]
    others = {name.removeprefix(prefix): a for name, a in arrays.items() if name not in (points_name, *cell_names)}
    p = arrays[points_name]
    by_columns = checks.coordinates(points_name, p).shape[0] < p.shape[-1] and p.ndim == 2
    nt_aux = others.pop("nt_aux", None)
    tables = {name: arrays[name].T if by_columns else arrays[name] for name in cell_names}
    contents = from_tables(p.T if by_columns else p, tables, others, usual_first=1)
    if nt_aux is not None:
        shape, cells = contents.blocks[0]
        contents = contents._replace(blocks=[Block(shape, _without_collar(cells, nt_aux, notes))])
    return contents._replace(notes=notes)


def from_tables(points: np.ndarray, tables: Arrays, others: Arrays, usual_first: int | None) -> Contents:
    """The mesh of points and of tables of cells, which count the points from 0 or from 1."""
    is_solid = _solidity(points)
    cells = [_node_columns(name, table, points, is_solid) for name, table in tables.items()]
    first = _first_number(checks.coordinates("points", points), cells, usual_first)
    labels = Labels(np.arange(first, first + len(points)))
    return _contents(points, list(map(labels, cells)), others, is_solid)


def _first_number(points: np.ndarray, tables: list[np.ndarray], usual: int | None) -> int:
    """0 or 1. If both keep the cells in range, the wrong one joins points that are no neighbours, by longer edges."""
    if min(table.min() for table in tables) <= 0:
        return 0
    if max(table.max() for table in tables) >= len(points):
        return 1
    scaled = points / (np.abs(points).max() or 1)
    lengths = [sum(np.abs(np.diff(scaled[table - first], axis=1)).sum() for table in tables) for first in (0, 1)]
    if min(lengths) < _CLEARLY_SHORTER * max(lengths):
        return int(np.argmin(lengths))
    if usual is None:
        raise ValueError(
            f"the cells use neither the number 0 nor {len(points)}, so they may count the points from 0 or from 1; "
            "give the points a first column with their numbers"
        )
    return usual


def _pairs(arrays: Arrays) -> Iterator[tuple[str, list[str]]]:
    """The name of each array of points, with those of its cells. Capitals do not matter, unless they tell two apart."""
    for points, cells in _MATLAB_NAMES:
        for name in sorted(arrays, key=lambda name: (name.count("."), name.swapcase())):
            prefix, dot, own = name.rpartition(".")
            if own.lower() != points:
                continue
            wanted = [f"{prefix}{dot}{table}".lower() for table in cells]
            found = [other for other in arrays if other.lower() in wanted and arrays[other].size]
            alike = [other for other in found if other.rpartition(".")[2].islower() == own.islower()]
            if found:
                yield name, alike or found


def _node_columns(name: str, t: np.ndarray, p: np.ndarray, is_solid: Callable[[], bool]) -> np.ndarray:
    """The nodes of each cell. t may have them in rows or in columns, and the PDE Toolbox adds each cell's subdomain."""
    t = _table(name, t)
    t = min(t, t.T, key=lambda cells: (cells.shape[1] > 11, cells.shape[1] < 2, _repeats(cells[:, :3])))
    if t.shape[1] in (5, 7, 11) or (t.shape[1] == 4 and not is_solid() and not _are_quads(t, len(p))):
        t = t[:, :-1]
    return t


def _without_collar(cells: np.ndarray, nt_aux: np.ndarray, notes: list[str]) -> np.ndarray:
    """In the code of Acosta, Bersetche and Borthagaray, the last nt_aux triangles fill a ball around the domain."""
    counts = whole(checks.real_array("nt_aux", nt_aux), "nt_aux").ravel()
    if len(counts) != 1 or not 0 <= counts[0] < len(cells):
        raise ValueError(f"nt_aux must count the triangles outside the domain, and there are {len(cells)} in all")
    if counts[0]:
        notes.append(f"left out the last {counts[0]} triangles, which nt_aux marks as outside the domain")
    return cells[: len(cells) - counts[0]]


def _table(name: str, cells: np.ndarray) -> np.ndarray:
    if cells.ndim != 2 or cells.size == 0:
        raise ValueError(f"{name} must have shape (m, d + 1), not {cells.shape}")
    return whole(checks.real_array(name, cells), f"the entries of {name}")


def _repeats(cells: np.ndarray) -> bool:
    """Whether some row has a number twice."""
    return bool((np.diff(np.sort(cells)) == 0).any())


def _are_quads(cells: np.ndarray, size: int) -> bool:
    """Whether rows of four are quadrilaterals, rather than triangles with a label.

    The line from the first corner to the third is a diagonal only in a quadrilateral.
    """
    if cells.min() < 0 or cells.max() > size or _repeats(cells[:, [0, 1, 3]]):
        return False
    edges = topology.faces(cells[:, :3], 2)
    return bool((edges.sharing[edges.of_cell[:, 1]] == 1).all())


def _solidity(points: np.ndarray) -> Callable[[], bool]:
    """`_is_solid` for these points, to be computed when it is first needed."""
    return cache(partial(_is_solid, points))


def _is_solid(points: np.ndarray) -> bool:
    """Whether the points lie in no plane."""
    points = checks.coordinates("points", points)
    if points.shape[1] != 3:
        return False
    simplices.require_in_range(points)
    _, _, bend = frame.fit(points, np.ones(len(points), bool), 2, np.zeros(3))
    return bend > 0


def _block(points: np.ndarray, cells: np.ndarray, is_solid: Callable[[], bool]) -> Block:
    width = cells.shape[1]
    solid = width in _SOLIDS and is_solid()
    if width == 4 and points.shape[1:] == (3,) and not (solid or _repeats(cells)):
        # The cells may be those of a thin slab. Quadrilaterals share only edges.
        solid = bool(topology.faces(cells, 3).sharing.max() > 1)
    shape = (_SOLIDS if solid else _SHAPES).get(width)
    if shape is None:
        raise ValueError(f"cells must have shape (m, d + 1), not {cells.shape}")
    return Block(shape, cells)


def _contents(points: np.ndarray, tables: list[np.ndarray], others: Arrays, is_solid: Callable[[], bool]) -> Contents:
    shapes = [(len(points),), (len(points), 1), (1, len(points))]
    fields = {name: array.ravel() for name, array in others.items() if array.shape in shapes}
    return Contents(points, [_block(points, cells, is_solid) for cells in tables], fields)
