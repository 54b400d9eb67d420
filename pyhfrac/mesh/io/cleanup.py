"""From what a file holds to a `Mesh`, with a note for each liberty taken. No point changes its number."""

import numpy as np

from ..._support import checks
from .. import frame, selection
from ..cells import conformity, simplices, topology
from ..curves.patches import Patches
from ..mesh import Mesh, conforming, with_patches
from ..provenance import Provenance
from . import curved_cells, marks, merging, polygons
from .formats import saved_curves
from .formats.contents import CORNERS, DIMENSIONS, Block, Contents, without_cells


def to_mesh(contents: Contents, *, merge: bool) -> tuple[Mesh, list[str]]:
    """The mesh of the cells of highest dimension, and the notes. `merge` joins coincident vertices."""
    try:
        return _of_all_cells(contents, merge=merge)
    except conformity.Overlap as overlap:
        grouped = _grouped_cells(contents)
        if grouped is None:
            raise
        try:
            return _of_all_cells(grouped, merge=merge)
        except ValueError:
            raise overlap from None


def _grouped_cells(contents: Contents) -> Contents | None:
    """Those cells alone that Gmsh would save, if they are not all. A script may leave a spare surface beneath them."""
    dims = np.repeat([DIMENSIONS[shape] for shape, _ in contents.blocks], [len(nodes) for _, nodes in contents.blocks])
    is_highest = dims == dims.max()
    is_spare = is_highest.copy()
    for cells in contents.groups.values():
        is_spare[cells] = False
    if is_spare.sum() in (0, is_highest.sum()):
        return None
    return without_cells(
        contents, is_spare, f"left out {is_spare.sum()} cells in no physical group, which overlap others"
    )


def _of_all_cells(contents: Contents, *, merge: bool) -> tuple[Mesh, list[str]]:
    notes = list(contents.notes)
    blocks = [block for block in contents.blocks if len(block.nodes)]
    dims = [DIMENSIONS[block.shape] for block in blocks]
    dim = max(dims, default=0)
    if dim == 0:
        raise ValueError("the file has no cells")
    points = np.array(checks.coordinates("points", contents.points))
    if not dim <= points.shape[1] <= 3:
        raise ValueError(f"the points of {dim}D cells cannot have {points.shape[1]} coordinates each")
    simplices.require_in_range(points)
    numbers_in_file = np.flatnonzero(np.repeat(dims, [len(block.nodes) for block in blocks]) == dim)
    blocks = _highest(blocks, dim, len(points), notes)
    higher = [*contents.uncut, *(block for block in blocks if block.nodes.shape[-1] > CORNERS.get(block.shape, np.inf))]
    blocks = _corners(blocks)

    used = _marked(blocks, len(points))
    precision = np.finfo(contents.points.dtype if contents.points.dtype.kind == "f" else float).eps
    rounding = 2 * float(precision) * np.abs(points[used]).max(axis=0)
    plane = None
    if points.shape[1] > dim:
        points, plane, bend = marks.saved_frame(points, used, dim, contents.fields) or frame.fit(
            points, used, dim, rounding
        )
        if bend:
            raise ValueError(_not_flat(blocks, dim, bend))

    cells, parents = _simplices(points, blocks, notes)
    groups = selection.inherited(contents.groups, numbers_in_file[parents])
    facets = topology.faces(cells, dim)
    twins = merging.twins(points, cells, facets, rounding.max()) if merge else np.arange(len(points))
    merged = np.count_nonzero(twins != np.arange(len(points)))
    saved = contents.boundary
    if merged:
        notes.append(f"merged {merged} coincident vertices")
        mesh = conforming(points, twins[cells], Provenance(plane, twins, groups, saved))
    else:
        mesh = conforming(points, cells, Provenance(plane, None, groups, saved), facets)
    mesh.require_conforming()
    if saved is not None:
        saved_curves.require_fit(saved, mesh.points[mesh.facets.boundary()])
    elif dim > 1:
        mesh = _with_curves(mesh, contents, higher)
    if higher:
        count = sum(len(block.nodes) for block in higher)
        rest = "" if mesh.provenance.boundary is None else ", and their other nodes for the curved boundary"
        notes.append(f"used only the corners of {count} cells of second or higher order{rest}")
    return mesh, notes


def _with_curves(mesh: Mesh, contents: Contents, higher: list[Block]) -> Mesh:
    """The mesh with the boundary of a script's geometry, or else with that of its cells of higher order."""
    pieces = contents.patches
    plane = mesh.provenance.frame
    if pieces is None:
        pieces = curved_cells.of_cells(mesh.points, higher)
    elif plane is not None:
        pieces = Patches((pieces.corners - plane.origin) @ plane.axes.T, pieces.offsets @ plane.axes.T)
    return mesh if pieces is None else with_patches(mesh, pieces)


def _marked(blocks: list[Block], size: int) -> np.ndarray:
    """Whether each of `size` points is a node of some cell."""
    used = np.zeros(size, bool)
    for block in blocks:
        used[block.nodes] = True
    return used


def _highest(blocks: list[Block], dim: int, size: int, notes: list[str]) -> list[Block]:
    """The blocks of dimension `dim`. Lower cells are tags for the boundary, and get a note if they lie elsewhere."""
    highest = [block for block in blocks if DIMENSIONS[block.shape] == dim]
    if any(shape == "polyhedron" for shape, _ in highest):
        raise ValueError("the file has polyhedra; in 3D only tetrahedra, hexahedra, prisms and pyramids can be used")
    highest = [Block(shape, checks.indices("cells", nodes, size)) for shape, nodes in highest]
    used = _marked(highest, size)
    count = 0
    for shape, nodes in blocks:
        if 0 < DIMENSIONS[shape] < dim:
            corners = nodes[:, : CORNERS.get(shape)].astype(np.int64)
            count += int(np.sum(~used.take(corners, mode="clip").all(axis=1)))
    if count:
        notes.append(f"left out {count} cells of lower dimension that do not lie on the {dim}D mesh")
    return highest


def _corners(blocks: list[Block]) -> list[Block]:
    """The blocks without the further nodes of cells of higher order."""
    result = []
    for shape, nodes in blocks:
        corners = CORNERS.get(shape, max(nodes.shape[-1], 3))
        if nodes.ndim != 2 or nodes.shape[1] < corners:
            raise ValueError(f"{shape} cells cannot have the shape {nodes.shape}")
        result.append(Block(shape, nodes[:, :corners]))
    return result


def _not_flat(blocks: list[Block], dim: int, bend: float) -> str:
    """The message for cells that leave their line or plane."""
    if dim == 2:
        return f"the surface is curved, not flat: it leaves its plane by {100 * bend:.2g}% of its diameter"
    sharing = np.bincount(np.concatenate([block.nodes.ravel() for block in blocks]))
    branches = f"branch at vertex {sharing.argmax()}, and " if sharing.max() > 2 else ""
    advice = "if they outline a domain, save its triangles too"
    return f"the lines {branches}are not on one straight line, so they form no interval; {advice}"


def _simplices(points: np.ndarray, blocks: list[Block], notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The simplices, and the cell that each comes from.

    Each cell keeps its number, and the further triangles of those that are cut come last.
    """
    widths = np.repeat([block.nodes.shape[1] for block in blocks], [len(block.nodes) for block in blocks])
    cells = np.empty((len(widths), points.shape[1] + 1), np.int64)
    further = []
    parents = [np.arange(len(widths))]
    for width in np.unique(widths):
        nodes = np.concatenate([block.nodes for block in blocks if block.nodes.shape[1] == width])
        if width > cells.shape[1]:
            name = "quadrilaterals" if width == 4 else f"polygons of {width} corners"
            notes.append(f"cut {len(nodes)} {name} into triangles")
            triangles, owners = polygons.cut(points, nodes)
            further.append(triangles[len(nodes) :])
            parents.append(np.flatnonzero(widths == width)[owners[len(nodes) :]])
            nodes = triangles[: len(nodes)]
        cells[widths == width] = nodes
    return np.concatenate([cells, *further]), np.concatenate(parents)
