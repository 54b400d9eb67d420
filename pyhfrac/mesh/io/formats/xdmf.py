"""XDMF 2 and 3, as from DOLFINx, DOLFIN, meshio and ParaView.

A uniform grid has a Geometry, a Topology and Attributes. Of a series in time the last grid counts, and the grids of a
spatial collection are joined. Grids side by side must share their points: DOLFINx writes one for the mesh, one for each
set of tags, and a series for each function.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from ...selection import Groups
from .contents import CORNERS, TAGS, Block, Contents, Labels, groups_by_tag, join, joined_groups, runs, whole
from .ledger import TooLarge
from .xdmf_items import Document, attribute, counts, numbers

_SHAPES = {"polyv": "vertex", "polyl": "line", "edge": "line", "polyg": "polygon", "polyh": "polyhedron"}
_SHAPES |= {"tri": "triangle", "quad": "quad", "tet": "tetra", "pyr": "pyramid", "wedge": "wedge", "hex": "hexahedron"}
# In a mixed topology a number stands before each cell. After the first three comes the count of nodes.
_MIXED = {1: "polyvertex", 2: "polyline", 3: "polygon", 4: "triangle", 5: "quad", 6: "tet", 7: "pyramid", 8: "wedge"}
_MIXED |= {9: "hex", 34: "edge_3", 35: "quad_9", 36: "tri_6", 37: "quad_8", 38: "tet_10", 39: "pyramid_13"}
_MIXED |= {40: "wedge_15", 41: "wedge_18", 48: "hex_20", 49: "hex_24", 50: "hex_27"}
_INTERLEAVED = {"x": 1, "xy": 2, "xyz": 3}
_DEEPEST_COLLECTION = 20


def read(path: Path, data: bytes) -> Contents:
    document = Document(path, data)
    domains = document.children(document.root, "Domain")
    grids = [_grid(document, grid, 0) for domain in domains for grid in document.children(domain, "Grid")]
    if not grids:
        raise ValueError("the file has no Grid")
    return grids[0] if len(grids) == 1 else _overlaid(grids)


def _grid(document: Document, grid: Element, depth: int) -> Contents:
    kind = attribute(grid, "GridType", default="uniform")
    if kind == "uniform":
        return _uniform(document, grid)
    members = document.children(grid, "Grid")
    if kind not in ("collection", "tree") or not members or depth == _DEEPEST_COLLECTION:
        raise ValueError(f"the Grid {grid.get('Name', '')!r}, of the type {kind!r}, cannot be read")
    if attribute(grid, "CollectionType") != "temporal":
        return join([_grid(document, member, depth + 1) for member in members])
    last = _grid(document, members[-1], depth + 1)
    if len(members) == 1:
        return last
    return last._replace(notes=[*last.notes, f"took the last of {len(members)} times"])


def _uniform(document: Document, grid: Element) -> Contents:
    geometries, topologies = (document.children(grid, tag) for tag in ("Geometry", "Topology"))
    if len(geometries) != 1 or len(topologies) != 1:
        raise ValueError(f"the Grid {grid.get('Name', '')!r} must have one Geometry and one Topology")
    points = _points(document, geometries[0])
    blocks = _blocks(document, topologies[0], len(points))
    cell_count = sum(len(block.nodes) for block in blocks)
    fields = {}
    groups: Groups = {}
    notes = []
    for element in document.children(grid, "Attribute"):
        name = element.get("Name", "")
        centre = attribute(element, "Center", default="node")
        try:
            if centre == "node":
                fields[name] = _field(document.arrays(element)[0], len(points))
            elif centre == "cell" and name in (*TAGS, grid.get("Name")):  # DOLFINx names a grid after its tags.
                tags = _field(document.arrays(element)[0], cell_count)
                if tags.ndim == 1 and tags.dtype.kind in "iu":
                    groups = groups_by_tag(tags)
            elif centre == "other":
                raise ValueError("its values are not those at the points")
        except TooLarge:
            raise
        except ValueError as error:  # The mesh is still good.
            notes.append(f"left out the field {name!r} ({error})")
    return Contents(points, blocks, fields, notes, groups)


def _field(values: np.ndarray, count: int) -> np.ndarray:
    if values.size == count:
        return values.ravel()
    if len(values) != count:
        raise ValueError(f"it has {len(values)} values, where {count} are needed")
    return values


def _points(document: Document, geometry: Element) -> np.ndarray:
    kind = attribute(geometry, "GeometryType", "Type", default="xyz")
    arrays = document.arrays(geometry)
    if kind in _INTERLEAVED and arrays[0].size % _INTERLEAVED[kind] == 0:
        points = arrays[0] if arrays[0].ndim == 2 else arrays[0].reshape(-1, _INTERLEAVED[kind])
    elif kind in ("x_y", "x_y_z") and len({array.size for array in arrays}) == 1:
        points = np.column_stack([array.ravel() for array in arrays])
    else:
        raise ValueError(f"a Geometry of the type {kind!r} cannot be read; save the mesh as an unstructured grid")
    if numbers(geometry.get("Origin", "")).any():
        raise ValueError("a Geometry with an Origin cannot be read")
    return points


def _kind(name: str) -> tuple[str, int]:
    """The shape of a type, and its number of nodes, which is 0 if the type leaves that open."""
    for start, shape in _SHAPES.items():
        if name.startswith(start):
            if name.startswith("poly"):
                return shape, 0
            size = re.search(r"\d{1,4}$", name)
            return shape, int(size[0]) if size else CORNERS[shape]
    raise ValueError(f"a Topology of the type {name!r} cannot be read; save the mesh as an unstructured grid")


def _blocks(document: Document, topology: Element, point_count: int) -> list[Block]:
    if topology.get("Order"):
        raise ValueError("a Topology with an Order of its own cannot be read")
    name = attribute(topology, "TopologyType", "Type")
    base, width = (counts(topology, key, "0")[0] for key in ("BaseOffset", "NodesPerElement"))
    labels = Labels(np.arange(base, base + point_count))
    if name == "mixed":
        stream = whole(document.arrays(topology)[0].ravel(), "the entries of a Topology").tolist()
        return runs(list(_mixed(stream)), labels)
    shape, size = _kind(name)
    nodes = document.arrays(topology)[0]
    size = nodes.shape[1] if nodes.ndim == 2 and nodes.shape[1] > 1 else size or width or CORNERS.get(shape, 0)
    if not size or nodes.size % size:
        raise ValueError(f"a Topology of the type {name!r} cannot have {nodes.size} entries")
    nodes = labels(nodes.reshape(-1, size))
    if name == "polyline":
        nodes = np.stack([nodes[:, :-1], nodes[:, 1:]], axis=-1).reshape(-1, 2)
    return [Block(shape, nodes)]


def _mixed(stream: list[int]) -> Iterator[tuple[str, list[int]]]:
    place = 0
    while place < len(stream):
        if stream[place] not in _MIXED:
            raise ValueError(f"the file has cells of XDMF's type {stream[place]}, which cannot be used")
        name = _MIXED[stream[place]]
        shape, size = _kind(name)
        place += 1
        if not size and place < len(stream):
            size = stream[place]
            place += 1
        if not 0 < size <= len(stream) - place:
            raise ValueError("a mixed Topology ends within a cell")
        if name == "polyline":
            yield from ((shape, stream[start : start + 2]) for start in range(place, place + size - 1))
        else:
            yield shape, stream[place : place + size]
        place += size


def _overlaid(grids: list[Contents]) -> Contents:
    """Joins grids on the same points. Each cell counts once, however many grids have it."""
    if not all(np.array_equal(grid.points, grids[0].points) for grid in grids):
        raise ValueError("the file has several meshes; save one of them alone, or all in a spatial collection")
    cells_seen: dict[tuple[str, tuple[int, ...]], int] = {}
    blocks = []
    members = []
    for grid in grids:
        places = []
        for shape, nodes in grid.blocks:
            known = len(cells_seen)
            own = [cells_seen.setdefault((shape, tuple(row)), len(cells_seen)) for row in np.sort(nodes).tolist()]
            distinct, first = np.unique(own, return_index=True)
            blocks.append(Block(shape, nodes[first[distinct >= known]]))
            places += own
        members += [(key, np.array(places)[cells]) for key, cells in grid.groups.items()]
    fields = {name: values for grid in grids for name, values in grid.fields.items()}
    notes = dict.fromkeys(note for grid in grids for note in grid.notes)
    return Contents(grids[0].points, blocks, fields, list(notes), joined_groups(members))
