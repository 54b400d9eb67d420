"""Bare arrays: `points` and `cells` in NumPy's `.npz`, and `p` and `t` in MATLAB's `.mat`.

Other arrays with one value for each point are fields. The shape of the cells has to be told from their width.
"""

import contextlib
import io
import subprocess
import sys
from pathlib import Path

import numpy as np

from ... import _checks
from .. import frame, simplices, topology
from .contents import Block, Contents, Labels, whole

Arrays = dict[str, np.ndarray]

_MATLAB_NAMES = [("p", "t"), ("P", "T"), ("node", "elem"), ("points", "cells")]
_SHAPES = {2: "line", 3: "triangle", 4: "quad", 6: "triangle", 8: "quad", 9: "quad"}
_SOLIDS = {4: "tetra", 8: "hexahedron", 10: "tetra", 20: "hexahedron", 27: "hexahedron"}


def read_numpy(path: Path) -> Contents:
    arrays = {}
    try:
        with path.open("rb") as file, np.load(file) as archive:
            points, cells = np.asarray(archive["points"]), np.asarray(archive["cells"])
            for name in set(archive) - {"points", "cells"}:
                with contextlib.suppress(ValueError):  # pickled objects are never loaded
                    arrays[name] = np.asarray(archive[name])
    except PermissionError:
        raise
    except Exception as error:  # on a damaged file the reader may raise anything
        raise ValueError(f"not a NumPy archive with 'points' and 'cells' ({error})") from error
    flat, cells = _checks.coordinates("points", points), _table("cells", cells)
    if cells.min() == 1 and cells.max() == len(flat):
        raise ValueError(f"index {len(flat)} in cells is out of range: vertices are numbered from 0, not from 1")
    return _contents(points, _checks.indices("cells", cells, len(flat)), arrays)


def read_matlab(data: bytes) -> Contents:
    if data.startswith((b"MATLAB 7.3", b"# Created by Octave")):
        raise ValueError("this kind of .mat file cannot be read; in MATLAB or Octave, save it with the option -v7")
    # SciPy's reader can crash on a damaged file, so it gets a process of its own.
    command = [sys.executable, str(Path(__file__).with_name("_loadmat.py")), *sys.path]
    child = subprocess.run(command, input=data, capture_output=True)
    if child.returncode:
        cause = child.stderr.decode(errors="replace").strip().rpartition("\n")[2] if child.returncode > 0 else "a crash"
        raise ValueError(f"not a MATLAB file, or a damaged one (SciPy's reader ended with {cause})")
    stream = io.BytesIO(child.stdout)
    return from_matlab({name: np.load(stream) for name in np.load(stream).tolist()})


def from_matlab(arrays: Arrays) -> Contents:
    """Each of p and t may have its items in rows or in columns. The PDE Toolbox adds each cell's subdomain to t."""
    names = next((pair for pair in _MATLAB_NAMES if set(pair) <= set(arrays)), None)
    if names is None:
        raise ValueError(f"a mesh needs the numeric arrays p and t, and this file has {', '.join(arrays) or 'none'}")
    p, t = arrays[names[0]], _table(names[1], arrays[names[1]])
    if _checks.coordinates(names[0], p).shape[0] < p.shape[-1] and p.ndim == 2:
        p, t = p.T, t.T
    t = min(t, t.T, key=lambda cells: (cells.shape[1] > 11, cells.shape[1] < 2, _repeats(cells[:, :3])))
    if t[:, :2].min() == 0:
        raise ValueError(f"{names[1]} holds a 0, but MATLAB numbers vertices from 1")
    solid = _is_solid(p)
    if t.shape[1] in (5, 7, 11) or (t.shape[1] == 4 and not solid and not _are_quads(t, len(p))):
        t = t[:, :-1]
    others = {name: array for name, array in arrays.items() if name not in names}
    return _contents(p, Labels(np.arange(1, len(p) + 1))(t), others)


def _table(name: str, cells: np.ndarray) -> np.ndarray:
    if cells.ndim != 2 or cells.size == 0:
        raise ValueError(f"{name} must have shape (m, d + 1), not {cells.shape}")
    return whole(_checks.real_array(name, cells), f"the entries of {name}")


def _repeats(cells: np.ndarray) -> bool:
    return bool((np.diff(np.sort(cells)) == 0).any())


def _are_quads(cells: np.ndarray, size: int) -> bool:
    """Or triangles with a label? The line from the first corner to the third is a diagonal only in a quadrilateral."""
    if cells.min() < 1 or cells.max() > size or _repeats(cells[:, [0, 1, 3]]):
        return False
    edges = topology.faces(cells[:, :3], 2)
    return bool((edges.sharing[edges.of_cell[:, 1]] == 1).all())


def _is_solid(points: np.ndarray) -> bool:
    points = _checks.coordinates("points", points)
    if points.shape[1] != 3:
        return False
    simplices.require_in_range(points)
    return bool(frame.fit(points, np.ones(len(points), bool), 2, np.zeros(3))[2])


def _contents(points: np.ndarray, cells: np.ndarray, others: Arrays) -> Contents:
    width = cells.shape[1]
    solid = width in _SOLIDS and _is_solid(points)
    if width == 4 and points.shape[1:] == (3,) and not (solid or _repeats(cells)):
        solid = bool(topology.faces(cells, 3).sharing.max() > 1)  # a thin slab, since quadrilaterals share only edges
    shape = (_SOLIDS if solid else _SHAPES).get(width)
    if shape is None:
        raise ValueError(f"cells must have shape (m, d + 1), not {cells.shape}")
    shapes = [(len(points),), (len(points), 1), (1, len(points))]
    fields = {name: array.ravel() for name, array in others.items() if array.shape in shapes}
    return Contents(points, [Block(shape, cells)], fields)
