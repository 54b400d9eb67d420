"""One small mesh in many formats, written here from the formats' descriptions: a dict of names and bytes for each."""

import io
import struct
import tempfile
from functools import cache
from pathlib import Path

import meshio
import numpy as np
import scipy.io

import pyhfrac as hf

MESH = hf.meshes.lshape(0.5)
POINTS, CELLS = MESH.points, MESH.cells
SPACE = np.pad(POINTS, [(0, 0), (0, 1)])
HEAT = 1 + POINTS @ [1, 2]
TAGS = 3 + 2 * np.random.default_rng(0).permutation(len(POINTS))


def rows(*columns, between=" "):
    """A line for each item. A column may be one number for all, or several for each."""
    size = max(len(column) for column in columns if np.ndim(column))
    parts = [np.reshape(c, (size, -1)) if np.ndim(c) else np.full((size, 1), c) for c in columns]
    return "".join(between.join(f"{x:.12g}" for x in row) + "\n" for row in np.hstack(parts))


def count(items, first=1):
    return np.arange(first, first + len(items))


def triangle(first):
    node = f"# Größe\n{len(POINTS)} 2 1 1\n\n{rows(count(POINTS, first), POINTS, HEAT, 0)}# the end\n"
    return {"a.1.node": node, "a.1.ele": f"{len(CELLS)} 3 0  # cells\n{rows(count(CELLS, first), CELLS + first)}"}


def freefem():
    return {"a.msh": f"{len(POINTS)} {len(CELLS)} 1\n{rows(POINTS, 0)}{rows(CELLS + 1, 7)}1 2 1\n"}


def off():
    return {"a.off": f"OFF\n# Größe\n{len(POINTS)} {len(CELLS)} 0\n{rows(SPACE)}{rows(3, CELLS, 0.5, 0.5, 0.5)}"}


def abaqus():
    nodes, elements = rows(TAGS, POINTS, between=", "), rows(count(CELLS), TAGS[CELLS], between=", ")
    part = f"*Part, name=Größe\n*System\n0, 0, 0, 2, 0, 0\n1, 1, 0\n*NODE\n{nodes}** a comment\n"
    part += f"*Element,\n type=cpe3h\n{elements}*End Part\n"
    assembly = (
        "*Assembly\n*Instance, name=A, part=größe\n0., 0., 0.\n0, 0, 0, 0, 0, 1, 0\n*End Instance\n*End Assembly\n"
    )
    return {"a.inp": f"*Heading\nA title, with commas\n{part}{assembly}*Node Output\nU, RF\n"}


def gmsh_text(version):
    """Nodes are numbered with gaps, the field is in another order, and only the first block has a physical tag."""
    n, m, cells = len(POINTS), len(CELLS), TAGS[CELLS]
    if version == "2.2":
        nodes = f"{n}\n{rows(TAGS, SPACE)}"
        elements = f"{m}\n{rows(count(cells[:9]), 2, 2, 1, 1, cells[:9])}{rows(count(cells[9:], 10), 2, 0, cells[9:])}"
    else:
        nodes = f"1 {n} 3 {TAGS.max()}\n2 1 1 {n}\n{rows(TAGS)}{rows(SPACE, POINTS)}"
        first, second = rows(count(cells[:9]), cells[:9]), rows(count(cells[9:], 10), cells[9:])
        elements = f"2 {m} 1 {m}\n2 1 2 9\n{first}2 2 2 {m - 9}\n{second}"
    sections = {"MeshFormat": f"{version} 0 8\n", "PhysicalNames": '1\n2 1 "Größe"\n', "Nodes": nodes}
    sections |= {"Elements": elements, "NodeData": f'1\n"heat"\n1\n0\n3\n0\n1\n{n}\n{rows(TAGS[::-1], HEAT[::-1])}'}
    return {"a.msh": "".join(f"${name}\n{body}$End{name}\n" for name, body in sections.items())}


def gmsh_big_endian():
    n, m = len(POINTS), len(CELLS)
    nodes = struct.pack(">4Q3iQ", 1, n, 3, TAGS.max(), 2, 1, 0, n) + TAGS.astype(">u8").tobytes()
    elements = struct.pack(">4Q3iQ", 1, m, 1, m, 2, 1, 2, m)
    elements += np.column_stack([count(CELLS), TAGS[CELLS]]).astype(">u8").tobytes()
    sections = {b"MeshFormat": b"4.1 1 8\n\0\0\0\1", b"Nodes": nodes + SPACE.astype(">f8").tobytes()}
    return {"a.msh": b"".join(b"$%s\n%s\n$End%s\n" % (k, v, k) for k, v in {**sections, b"Elements": elements}.items())}


def medit():
    head = "MeshVersionFormatted 1\n# Größe\nDimension\n2\n"
    body = (
        f"Vertices {len(POINTS)}\n{rows(POINTS, 0)}RequiredEdges\n1\n1\nTriangles\n{len(CELLS)}\n{rows(CELLS + 1, 0)}"
    )
    return {"a.mesh": f"{head}{body}End\n"}


def obj():
    faces = "".join("f " + " ".join(f"{v + 1}//1" for v in cell) + "\n" for cell in CELLS)
    return {"a.obj": "o Größe\n" + "".join(f"v {x} {y} 0 1 0 0\n" for x, y in POINTS) + f"vn 0 0 1\n{faces}"}


def nastran():
    """In free fields, within a system of coordinates that is shifted and turned."""
    system = "CORD2R,4,0,5.,6.,0.,5.,6.,1.,+A\n+A,5.,7.,0.\n"
    local = (POINTS - [5, 6]) @ [[0, -1], [1, 0]]
    grids = "".join(f"GRID,{tag},4,{x},{y}\n" for tag, (x, y) in zip(TAGS, local, strict=True))
    cells = "".join(f"CTRIA3,{k},1,{a},{b},{c},0.\n" for k, (a, b, c) in enumerate(TAGS[CELLS], 1))
    return {"a.bdf": f"SOL 101\nCEND\nTITLE = Größe\nBEGIN BULK\n{system}{grids}$ a comment\n{cells}ENDDATA\n"}


def netgen():
    cells = f"surfaceelements\n{len(CELLS)}\n{rows(2, 1, 0, 0, 3, CELLS + 1)}"
    return {
        "a.vol": f"mesh3d\ndimension\n2\n{cells}materials\n1\n1 Größe\npoints\n{len(POINTS)}\n{rows(SPACE)}endmesh\n"
    }


def netgen_neutral():
    return {"a.mesh": f"{len(POINTS)}\n{rows(POINTS)}{len(CELLS)}\n{rows(1, CELLS + 1)}1\n1 1 2\n"}


def comsol(name="tri", cells=CELLS, version=4):
    head = f"# Größe\n0 1\n1\n5 mesh1\n1\n3 obj\n0 0 1\n4 Mesh # class\n{version}\n2\n{len(POINTS)}\n1\n{rows(POINTS)}"
    between = "" if version == 4 else "6 # parameters of a cell\n0\n"
    body = f"{len(name)} {name}\n{cells.shape[1]}\n{len(cells)}\n{rows(cells + 1)}{between}"
    return {"a.mphtxt": f"{head}2\n3 vtx\n1\n1\n1\n1\n0\n{body}{len(cells)}\n{rows(1 + count(cells) % 2)}"}


def universal():
    nodes = "".join(f"{tag} 1 1 11\n{x:.6E} {y:.6E} 0D+00\n" for tag, (x, y) in zip(TAGS, POINTS, strict=True))
    cells = "".join(f"{k} 91 2 1 7 3\n{a} {b} {c}\n" for k, (a, b, c) in enumerate(TAGS[CELLS], 2))
    datasets = {
        2420: f"1\nPart\n1 0 0\nGlobal\n{rows(np.eye(4, 3))}",
        2467: "5 0 0 0 0 0 0 3\nGröße\n8 2 0 0 8 4 0 0\n7 3 0 0\n",
        2411: nodes,
        2412: f"1 11 2 1 7 2\n0 1 1\n{TAGS[0]} {TAGS[1]}\n{cells}",
    }
    return {"a.unv": "".join(f"    -1\n  {number}\n{body}    -1\n" for number, body in datasets.items())}


def kratos():
    halves = (rows(TAGS[part], SPACE[part]) for part in (slice(9), slice(9, None)))
    nodes = "".join(f"Begin Nodes // Größe\n{half}End Nodes\n" for half in halves)
    return {"a.mdpa": f"{nodes}Begin Elements Element2D3N\n{rows(count(CELLS), 0, TAGS[CELLS])}End Elements\n"}


def ply_big_endian():
    """With a colour above 127, and a number before the corners of each face."""
    vertices = "".join(f"property {part}\n" for part in ("double x", "uchar red", "float y"))
    faces = "property short flag\nproperty list uchar int vertex_index\n"
    head = (
        f"ply\nformat binary_big_endian 1.0\nelement vertex {len(POINTS)}\n{vertices}element face {len(CELLS)}\n{faces}"
    )
    body = [struct.pack(">dBf", x, 200, y) for x, y in POINTS] + [struct.pack(">hB3i", 7, 3, *cell) for cell in CELLS]
    return {"a.ply": f"{head}end_header\n".encode() + b"".join(body)}


def xdmf_item(values, kind="Float"):
    shape = " ".join(map(str, np.shape(values)))
    return f'<DataItem Dimensions="{shape}" NumberType="{kind}" Precision="8">{rows(values)}</DataItem>'


def xdmf():
    """As from DOLFINx: a mesh, tags on some cells in another order, and a function in time."""
    topology = '<Topology TopologyType="Triangle">{}</Topology>'.format
    geometry = f'<Geometry GeometryType="XY">{xdmf_item(POINTS)}</Geometry>'
    tags = '<xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>' + topology(
        xdmf_item(CELLS[2::-2, ::-1], "Int")
    )
    tags += f'<Attribute Name="tags" Center="Cell">{xdmf_item([8, 9], "Int")}</Attribute>'
    pointer = "xpointer(/Xdmf/Domain/Grid[@GridType='Uniform'][1]/*[self::Topology or self::Geometry])"
    frames = f'<Grid><xi:include xpointer="{pointer}"/><Attribute Name="heat">{xdmf_item(HEAT)}</Attribute></Grid>'
    grids = f'<Grid Name="Größe" GridType="Uniform">{topology(xdmf_item(CELLS, "Int"))}{geometry}</Grid>'
    grids += f'<Grid Name="tags">{tags}</Grid><Grid GridType="Collection" CollectionType="Temporal">{frames}</Grid>'
    return {"a.xdmf": f'<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude"><Domain>{grids}</Domain></Xdmf>\n'}


def saved(name, save, **arrays):
    save(stream := io.BytesIO(), **arrays)
    return {name: stream.getvalue()}


def matlab(**arrays):
    return saved("a.mat", scipy.io.savemat, mdict=arrays)


def by_meshio(suffix, *format, **options):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"a{suffix}")
        meshio.write(path, meshio.Mesh(SPACE, [("triangle", CELLS.astype(np.int32))]), *format, **options)
        return {path.name: path.read_bytes()}


TEXT = {
    "triangle from 0": lambda: triangle(0),
    "triangle from 1": lambda: triangle(1),
    "freefem": freefem,
    "off": off,
    "abaqus": abaqus,
    "gmsh 2.2": lambda: gmsh_text("2.2"),
    "gmsh 4.1": lambda: gmsh_text("4.1"),
    "medit": medit,
    "obj": obj,
    "nastran": nastran,
    "netgen": netgen,
    "netgen, neutral": netgen_neutral,
    "comsol": comsol,
    "universal": universal,
    "kratos": kratos,
    "xdmf": xdmf,
    "ansys": lambda: by_meshio(".msh", "ansys", binary=False),
    **{s: lambda s=s: by_meshio(s, binary=False) for s in (".vtu", ".vtk", ".ply", ".stl")},
    **{s: lambda s=s: by_meshio(s) for s in (".xml", ".dat", ".bdf", ".mdpa", ".vol", ".post", ".wkt", ".avs")},
}
BINARY = {
    "gmsh, big-endian": gmsh_big_endian,
    "gmsh 2.2, binary": lambda: by_meshio(".msh", "gmsh22"),
    "gmsh 4.1, binary": lambda: by_meshio(".msh", "gmsh"),
    "ply, big-endian": ply_big_endian,
    "npz": lambda: saved("a.npz", np.savez, points=POINTS, cells=CELLS, heat=HEAT),
    **{f"binary {s}": lambda s=s: by_meshio(s) for s in (".vtk", ".ply", ".meshb", ".vol.gz")},
}


def hexahedra(n):
    """The points and the cells of the unit cube, with n cells along each edge."""
    numbers = np.arange((n + 1) ** 3).reshape(n + 1, n + 1, n + 1)
    corners = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]
    cells = np.column_stack([numbers[i : n + i, j : n + j, k : n + k].ravel() for i, j, k in corners])
    return np.indices(numbers.shape).reshape(3, -1).T / n, cells


@cache
def files(name):
    contents = {**TEXT, **BINARY}[name]()
    return {file: data if isinstance(data, bytes) else data.encode() for file, data in contents.items()}


def put(folder, contents):
    """Writes the files, and returns the path of the first."""
    for name, data in contents.items():
        (folder / name).write_bytes(data if isinstance(data, bytes) else data.encode())
    return folder / next(iter(contents))
