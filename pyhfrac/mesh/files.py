"""Mesh files, through meshio."""

import importlib.util
import warnings
from pathlib import Path

import meshio
import numpy as np
from meshio._helpers import reader_map  # meshio.read prints and calls sys.exit when a reader fails
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from .. import _checks
from .._output import FilePath, replacing
from .mesh import Frame, Mesh, require_unknowns

_SIMPLEX = {1: "line", 2: "triangle", 3: "tetra"}
_FLAT = 1e-5  # of the diameter: what single precision and short decimals leave of a plane

# The formats that keep a field on the points. meshio's other writers would drop the solution without a word.
_WRITERS = {
    ".vtu": "vtu",
    ".vtk": "vtk",
    ".msh": "gmsh22",
    ".xdmf": "xdmf",
    ".xmf": "xdmf",
    ".dat": "tecplot",
    ".tec": "tecplot",
    ".avs": "avsucd",
}


def read_mesh(path: FilePath, merge: bool = True) -> Mesh:
    """Reads the cells of highest dimension from a file that meshio knows, or from `points` and `cells` in a `.npz`.

    A flat mesh with extra coordinates is taken in its own line or plane. `merge` joins coincident vertices, and
    warns if there are any.
    """
    path = Path(path)
    if not path.is_file():
        raise FileNotFoundError(f"{path}: {'a folder, not a mesh file' if path.is_dir() else 'no such file'}")
    try:
        points, cells = _read_arrays(path)
        points = _checks.coordinates("points", points)
        cells = _checks.indices("cells", cells, len(points))
        if cells.ndim != 2 or cells.shape[1] < 2 or len(cells) == 0:
            raise ValueError(f"cells must have shape (m, d + 1), not {cells.shape}")
        if merge:
            cells = _merge(points, cells, path)
        points, frame = _flatten(points, cells)
        mesh = Mesh(points, cells)
        require_unknowns(mesh)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path}: {error}") from error
    mesh._frame = frame
    return mesh


def _read_arrays(path: Path) -> tuple[np.ndarray, np.ndarray]:
    if path.stat().st_size == 0:
        raise ValueError("the file is empty")
    if path.suffix.lower() != ".npz":
        source = _read_with_meshio(path)
        return source.points, _simplices(source.cells)
    try:
        with path.open("rb") as file, np.load(file) as arrays:
            return arrays["points"], arrays["cells"]
    except Exception as error:
        raise ValueError(f"not a NumPy archive with 'points' and 'cells' ({error})") from error


def _read_with_meshio(path: Path) -> meshio.Mesh:
    known = meshio.extension_to_filetypes
    formats = [name for suffix in known if path.name.lower().endswith(suffix) for name in known[suffix]]
    failures = []
    for name in filter(reader_map.__contains__, formats):
        try:
            with np.errstate(over="ignore"):  # the STL reader overflows while it tells text from binary
                return reader_map[name](str(path))
        except PermissionError:
            raise
        except Exception as error:  # on a damaged file a reader may raise anything
            failures.append(f"{name} ({error})" if str(error) else name)
    if not failures:
        raise ValueError(f"no mesh format is known for the extension {path.suffix!r}")
    raise ValueError(f"cannot be read as {' or as '.join(failures)}")


def _simplices(blocks: list[meshio.CellBlock]) -> np.ndarray:
    blocks = [block for block in blocks if len(block) and block.dim > 0]
    if not blocks:
        raise ValueError("the file has no cells")
    dim = max(block.dim for block in blocks)
    blocks = [block for block in blocks if block.dim == dim]
    others = sorted({block.type for block in blocks} - {_SIMPLEX[dim]})
    if others:
        raise ValueError(f"the file has {' and '.join(others)} cells, but only {_SIMPLEX[dim]} cells can be used")
    return np.concatenate([block.data for block in blocks])


def _merge(points: np.ndarray, cells: np.ndarray, path: Path) -> np.ndarray:
    """Cells that name only the first of each set of coincident vertices. No point changes its number."""
    used = np.unique(cells)
    shortest = np.linalg.norm(points[cells] - points[np.roll(cells, 1, axis=1)], axis=2).min()
    radius = min(1e-12 * np.ptp(points[used], axis=0).max(), 1e-3 * shortest)
    pairs = KDTree(points[used]).query_pairs(radius, output_type="ndarray")
    if len(pairs) == 0 or shortest == 0:  # a degenerate cell is for Mesh to report
        return cells
    count, group = connected_components(coo_array((np.ones(len(pairs)), pairs.T), (len(used),) * 2), directed=False)
    warnings.warn(f"{path}: merged {len(used) - count} coincident vertices", stacklevel=3)
    first = np.unique(group, return_index=True)[1]
    return used[first[group]][np.searchsorted(used, cells)]


def _flatten(points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, Frame | None]:
    """Coordinates within the line or plane of the cells."""
    dim, used = cells.shape[1] - 1, points[np.unique(cells)]
    if points.shape[1] <= dim:
        return points, None
    varying = np.ptp(used, axis=0) > 0
    if varying.sum() == dim:  # the file's own numbers, unrounded
        return points[:, varying], Frame(np.where(varying, 0, used[0]), np.eye(len(varying))[varying])
    origin = used.mean(axis=0)
    directions = np.linalg.svd(used - origin, full_matrices=False)[2]
    if np.abs((used - origin) @ directions[dim:].T).max(initial=0) > _FLAT * np.linalg.norm(np.ptp(used, axis=0)):
        raise ValueError("the lines are not on one straight line" if dim == 1 else "the surface is curved, not flat")
    return (points - origin) @ directions[:dim].T, Frame(origin, directions[:dim])


def output_format(path: FilePath) -> str:
    """meshio's name for the format that `write_field` would use."""
    suffix = Path(path).suffix.lower()
    if suffix not in _WRITERS:
        raise ValueError(f"{path}: a solution can be saved as {', '.join(_WRITERS)}, but not as {suffix!r}")
    if _WRITERS[suffix] == "xdmf" and importlib.util.find_spec("h5py") is None:
        raise ImportError(f"{path}: meshio needs h5py to write XDMF; install it with: pip install h5py")
    return _WRITERS[suffix]


def write_field(path: FilePath, mesh: Mesh, name: str, values: np.ndarray) -> None:
    """Writes the mesh, in its own file's coordinates, with one value a point. A failure leaves `path` as it was."""
    file_format = output_format(path)
    points = mesh.points if mesh._frame is None else mesh._frame.origin + mesh.points @ mesh._frame.axes
    points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
    result = meshio.Mesh(points, [(_SIMPLEX[mesh.dim], mesh.cells)], point_data={name: values})
    if file_format == "gmsh22":  # without tags the writer prints a complaint
        result.cell_data = {tag: [np.ones(len(mesh.cells), int)] for tag in ("gmsh:physical", "gmsh:geometrical")}
    options = {"data_format": "XML"} if file_format == "xdmf" else {}  # one file, not two
    with replacing(path) as draft:
        meshio.write(draft, result, file_format, **options)
