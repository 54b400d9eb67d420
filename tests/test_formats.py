import codecs
import gzip
import re

import numpy as np
import pytest
import samples
from cases import DATA, slow
from samples import CELLS, HEAT, MESH, POINTS, SPACE, count, put, rows

import pyhfrac as hf
from pyhfrac.mesh.io.files import read_with_fields
from pyhfrac.mesh.io.formats import arrays, libraries


def check(mesh):
    """Some formats renumber the vertices."""
    assert np.array_equal(mesh.points[mesh.cells], POINTS[CELLS]) and len(mesh.dofs) == len(MESH.dofs)


def sample(name, capfd):
    contents = samples.files(name)
    capfd.readouterr()  # meshio's writers print
    return contents


@pytest.mark.parametrize("name", [*samples.TEXT, *samples.BINARY])
def test_each_format_under_any_name(name, tmp_path, capfd):
    for rename in str, str.upper, "Größe 網 {}".format:
        (folder := tmp_path / rename("f")).mkdir()
        check(hf.read_mesh(put(folder, {rename(file): data for file, data in sample(name, capfd).items()})))
    assert capfd.readouterr() == ("", "")


VARIANTS = [
    lambda text: text.replace("\n", "\r\n").encode(),
    lambda text: text.replace("\n", "\r").encode(),
    lambda text: text.encode("utf-8-sig"),
    lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    lambda text: text.encode("utf-16-le"),
    lambda text: text.encode("utf-32"),
    lambda text: text.encode("cp1252"),
    lambda text: text.rstrip().encode(),
    lambda text: (text + "\n\n\x1a").encode(),
]


@pytest.mark.parametrize("name", samples.TEXT)
def test_line_ends_marks_and_encodings_change_nothing(name, tmp_path, capfd):
    for encode in VARIANTS:
        check(hf.read_mesh(put(tmp_path, {f: encode(data.decode()) for f, data in sample(name, capfd).items()})))


@pytest.mark.parametrize(
    ("name", "with_vtk"),
    [(name, False) for name in (*samples.TEXT, *samples.BINARY)]
    + [slow(n, True) for n in (".vtu", ".vtk", "binary .vtk")],
)
def test_a_truncated_file_is_refused_in_silence(name, with_vtk, tmp_path, capfd, recwarn, monkeypatch):
    """Several of meshio's readers would never return. OBJ and Nastran files need not mark their end, and are a mesh
    from their first cell on.
    """
    if not with_vtk:  # VTK would take a process for each file.
        monkeypatch.setattr(libraries, "is_installed", lambda module: False)
    contents = sample(name, capfd)
    for file, data in contents.items():
        longest = (0.5 if name == "nastran" or "gmsh" in name else 0.7) * len(data)
        if name in ("obj", ".bdf"):
            longest = data.index(b"\nf " if name == "obj" else b"\nCTRIA3")
        for size in np.geomspace(1, longest, 12).astype(int):
            with pytest.raises(ValueError, match=r"a\.[\w.]+: "):
                hf.read_mesh(put(tmp_path, {**contents, file: data[:size]}))
    assert capfd.readouterr() == ("", "") and not [note for note in recwarn if note.category is UserWarning]


@pytest.mark.parametrize(
    ("name", "field"),
    [("gmsh 2.2", "heat"), ("gmsh 4.1", "heat"), ("npz", "heat"), ("xdmf", "heat"), ("triangle from 1", "attribute1")],
)
def test_fields_follow_their_nodes(name, field, tmp_path):
    assert np.array_equal(read_with_fields(put(tmp_path, samples.files(name)), merge=True)[1][field].ravel(), HEAT)


@pytest.mark.filterwarnings("ignore:.*(corners|quadrilaterals|physical group)")
@pytest.mark.parametrize("path", sorted((DATA / "gmsh").iterdir()), ids=lambda path: path.name)
def test_files_that_gmsh_wrote(path):
    """Two unit squares, one of quadrilaterals and in two physical groups. Those of order 2 have the field x."""
    mesh, fields, _ = read_with_fields(path, merge=True)
    x, y = mesh.points[np.unique(mesh.cells)].T
    assert mesh.measure == pytest.approx(2) and len(mesh.dofs) == np.sum((x % 2 > 0) & (y % 1 > 0)) > 5
    if "order2" in path.name and path.suffix == ".msh":
        np.testing.assert_allclose(fields["x"].ravel(), mesh.points[:, 0], atol=1e-14)


def test_a_damaged_field_leaves_the_mesh_readable(tmp_path):
    with pytest.warns(UserWarning, match="left out a field"):
        check(
            hf.read_mesh(put(tmp_path, {"a.msh": samples.files("gmsh 2.2")["a.msh"].replace(b'"\n1\n0\n', b'"\nx\n')}))
        )


def test_packed_files(tmp_path):
    for name in ".xml", "gmsh 4.1", "abaqus":
        check(hf.read_mesh(put(tmp_path, {f"{file}.gz": gzip.compress(d) for file, d in samples.files(name).items()})))


def test_triangle_from_either_file_and_of_second_order(tmp_path):
    put(tmp_path, {**samples.triangle(1), "a.1.ele": f"{len(CELLS)} 6\n{rows(count(CELLS), CELLS + 1, 1, 1, 1)}"})
    with pytest.warns(UserWarning, match="corners"):
        check(hf.read_mesh(tmp_path / "a.1.ele"))


def test_tetrahedra(tmp_path):
    solid = hf.Mesh(np.vstack([np.zeros(3), np.eye(3)]), [range(4)]).refine().refine()
    p, t = solid.points, solid.cells + 1
    for contents in [
        {"a.node": f"{len(p)} 3 0 0\n{rows(count(p), p)}", "a.ele": f"{len(t)} 4 1\n{rows(count(t), t, 5)}"},
        {"a.msh": f"{len(p)} {len(t)} 0\n{rows(p, 0)}{rows(t, 0)}"},
        samples.saved("a.npz", np.savez, points=p, cells=solid.cells),
        samples.saved("b.npz", np.savez, points=p * [1, 1, 1e-6], cells=solid.cells),
    ]:
        assert np.array_equal(hf.read_mesh(put(tmp_path, contents)).cells, solid.cells)
    for cells in t, t.T, np.vstack([t.T, np.ones(len(t))]):
        (block,) = arrays.from_matlab({"p": p.T, "t": cells}).blocks
        assert block.shape == "tetra" and np.array_equal(block.nodes, solid.cells)


def test_matlab_files(tmp_path):
    contents = samples.matlab(p=POINTS.T, t=np.vstack([CELLS.T + 1.0, np.ones(len(CELLS))]), file=HEAT, title="L")
    mesh, fields, _ = read_with_fields(put(tmp_path, contents), merge=True)
    check(mesh)
    assert list(fields) == ["file"] and np.array_equal(fields["file"], HEAT)
    damaged = contents["a.mat"][:176] + b"s" + contents["a.mat"][177:]  # a type that sends SciPy out of its table
    with pytest.raises(ValueError, match="damaged"):
        hf.read_mesh(put(tmp_path, {"a.mat": damaged}))


@pytest.mark.parametrize("flip_p", [False, True])
@pytest.mark.parametrize("flip_t", [False, True])
def test_matlab_arrays_either_way_round(flip_p, flip_t):
    fan = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0.5, 0.5]]), np.array([[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]])
    quads = np.hstack([CELLS[::2], CELLS[1::2, 2:]])
    subdomains = np.column_stack([CELLS, count(CELLS) % 2])
    for p, t, cells in (POINTS, CELLS, CELLS), (SPACE, subdomains, CELLS), (POINTS, quads, quads), (*fan, fan[1]):
        contents = arrays.from_matlab({"p": p.T if flip_p else p, "t": 1.0 + (t.T if flip_t else t)})
        assert np.array_equal(contents.points, p) and np.array_equal(contents.blocks[0].nodes, cells)


def test_abaqus_parts_are_moved_into_place(tmp_path):
    """One square, three times: as it is, shifted, and shifted and then turned about the origin. Nodes share numbers."""
    instances = ["", "1., 0.\n", "1, 0, 0\n0, 0, 0, 0, 0, 2, 90\n"]
    text = "*Part, name=P\n*Node, input=nodes.inp\n*Include, input=cells.inp\n*End Part\n*Part, name=Q\n*End Part\n"
    text += "".join(f"*Instance, name=I, part=P\n{data}*End Instance\n" for data in instances)
    files = {
        "a.inp": f"{text}*Node\n1, 9., 9., 9.\n*Element, type=MASS\n1, 1\n",
        "nodes.inp": "1, 0., 0.\n2, 1.D0,\n3, 1., 1.\n4, , 1.\n5, .5, .5\n",
        "cells.inp": "*Element, type=CPE3\n1, 1, 2, 5\n2, 2, 3, 5\n*Element, type=CPE4R\n3, 3, 4,\n1, 5\n",
    }
    with pytest.warns(UserWarning) as notes:
        mesh = hf.read_mesh(put(tmp_path, files))
    assert re.search("type MASS.*part Q.*cut 3 quad.*merged 3", " ".join(str(note.message) for note in notes))
    np.testing.assert_allclose(mesh.points[mesh.dofs], [[0.5, 0.5], [1.5, 0.5], [-0.5, 1.5]])


def test_abaqus_blocks_of_nodes_and_parts_without_an_assembly(tmp_path):
    def part(shift):
        nodes = [rows(count(POINTS)[k], POINTS[k] + shift, between=",") for k in (slice(9), slice(9, None))]
        elements = rows(count(CELLS), CELLS + 1, between=",")
        return f"*Part, name={shift}\n*Node\n{nodes[0]}*Node\n{nodes[1]}*Element, type=CPS3\n{elements}*End Part\n"

    assert hf.read_mesh(put(tmp_path, {"a.inp": part(0) + part(5)})).measure == pytest.approx(6)


@pytest.mark.parametrize(
    ("system", "axes"),
    [
        ("5, 6", [[1, 0], [0, 1]]),
        ("5, 6, 0, 5, 8, 3", [[0, 1], [-1, 0]]),
        ("5, 6, 0, 6, 6, 0\n9, 0", [[1, 0], [0, -1]]),
    ],
)
def test_abaqus_systems_of_coordinates(system, axes, tmp_path):
    text = samples.abaqus()["a.inp"].replace("0, 0, 0, 2, 0, 0\n1, 1, 0", system)
    np.testing.assert_allclose(hf.read_mesh(put(tmp_path, {"a.inp": text})).points, np.add(POINTS @ axes, [5, 6]))


def test_every_piece_of_a_vtu_file_is_read(tmp_path, capfd):
    text = sample(".vtu", capfd)["a.vtu"].decode()
    piece = re.search("<Piece.*</Piece>", text, re.DOTALL)[0]
    shifted = re.sub(
        r'(?s)(Name="Points".*?>).*?<', lambda found: f"{found[1]}{rows(np.add(SPACE, [5, 0, 0]))}<", piece
    )
    assert hf.read_mesh(put(tmp_path, {"a.vtu": text.replace(piece, piece + shifted)})).measure == pytest.approx(6)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("triangle from 1", "24 3 0", "23 3 0", r"line 25 of a\.1\.ele: .*more follow"),
        ("triangle from 1", "\n2 -1 -0.5", "\n2 -1 -0,5", r"line 5 of a\.1\.node: '-0,5' is not a number; write"),
        ("triangle from 1", "\n2 -1 -0.5", "\n1 -1 -0.5", "node 1 is defined twice"),
        ("freefem", "\n1 6 7 7", "\n0 6 7 7", "node 0 is used, but not defined"),
        ("freefem", "21 24 1", "21 23 1", "more follow"),
        ("abaqus", "cpe3h", "U1", "type 'U1' is not known"),
        ("abaqus", "cpe3h", "CPE4", "has 4 nodes, not 3"),
        ("abaqus", "** a comment", "*Ngen\n1, 9", r"\*NGEN is not supported"),
        ("abaqus", "** a comment", "*Include, input=a.inp", "include each other"),
        ("abaqus", "** a comment", "*Include, input=b.inp", "'b.inp' does not exist"),
        ("gmsh 2.2", "$Elements\n24", "$Elements\n23", r"\$Elements does not hold"),
        ("gmsh 4.1", "\n2 2 2 15", "\n2 2 200 15", "Gmsh's type 200"),
        ("gmsh 4.1", "\n-1 -1 0", "\n-1 -1,0 0", "line 32: '-1,0' is not a number"),
        (".vtu", 'types" format="ascii">\n5', 'types" format="ascii">\n99', "cannot handle|type 99"),
        ("abaqus", "*NODE", "*Node, system=S", "rectangular or in cylindrical"),
        ("abaqus", "** a comment", "*Imperfection, file=buckle", r"\*IMPERFECTION is not supported"),
        ("abaqus", "type=cpe3h", "type=cpe3h, offset=100", "parameter OFFSET"),
        ("nastran", "CTRIA3,2,", "CTRIA9,2,", "CTRIA9 is part of the mesh"),
        ("nastran", "$ a comment", "=,*1,=,*.5", "repeated by '='"),
        ("nastran", "$ a comment", "BEGIN SUPER=2", "superelements"),
        ("nastran", "$ a comment", "INCLUDE 'b.inc'", "'b.inc' does not exist"),
        ("nastran", "$ a comment", "GRID,3,4,9.,9.", "GRID 3 is defined twice"),
        ("nastran", "CORD2R,4,0", "CORD3R,4,0", "system 4 is not defined"),
        ("nastran", "CORD2R,4,0", "CORD2R,4,4", "defined through itself"),
        ("netgen", "materials", "volumeelements2", "volumeelements2 is not known"),
        ("netgen", "surfaceelements\n24", "surfaceelements\n23", "more follow"),
        ("comsol", "3 vtx", "4 Mesh", "2 meshes"),
        ("comsol", "3 tri", "4 tri3", "'tri3' is not known"),
        ("universal", "1 0 0\nGlobal", "1 1 0\nGlobal", "local system 1"),
        ("universal", "\n2 91 ", "\n2 300 ", "type 300 is not known"),
        ("obj", "vn 0 0 1", "surf 0 1 0 1 1 2 3 4", "free-form surfaces"),
        ("medit", "RequiredEdges", "TrianglesP2Ordering", "TrianglesP2Ordering cannot be read"),
        ("medit", "RequiredEdges", "Polygons", "Polygons cannot be read"),
        ("xdmf", 'Type="Triangle"', 'Type="Triangle" Order="2 1 0"', "an Order"),
        ("xdmf", 'Type="XY"', 'Type="ORIGIN_DXDY"', "origin_dxdy"),
        ("xdmf", "Grid/Geometry", "Grid/Nothing", "leads nowhere"),
        ("ansys", "(12 (1 0 17 1 1)", "(12 (1 0 17 1 0)", "Fluent mesh"),
        (".xml", '<vertex index="1"', '<vertex index="0"', "must run from 0"),
        (".post", "$COOR", "$COOR CYL", "Cartesian"),
        (".post", "$ELEMENT", "$COOR\n1 0 0 0\n$ELEMENT", "several blocks of nodes"),
        (".stl", "endloop", "vertex 0 0 0\nendloop", "three vertices"),
        (".dat", "ZONE", "ZONE NV=3,", "NV"),
        (".dat", "ZONE", "ZONE\nZONE", "several zones"),
    ],
)
def test_faults_are_named(name, old, new, message, tmp_path, capfd):
    contents = {file: data.replace(old.encode(), new.encode(), 1) for file, data in sample(name, capfd).items()}
    with pytest.raises(ValueError, match=message):
        hf.read_mesh(put(tmp_path, contents))
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.msh", "nonsense", "not Gmsh's.*nor Fluent's"),
        ("a.vtu", "<VTKFile", "cannot be read as vtu"),
        ("a.npz", "nonsense", "not a NumPy archive"),
        ("a.node", "", "empty"),
        ("a.node", "# nothing\n", "empty"),
        ("a.node", "1 2\n0 0 0", r"needs a\.ele beside it"),
        ("a.off", "\n\n", "empty"),
        ("a.foo", "1 2", r"no mesh format.*these are read: \.avs .* \.msh .* \.xdmf"),
        ("a.mesh", "MFEM mesh v1.0\n", "MFEM"),
        ("a.poly", "3 2 0 0", "run Triangle or TetGen"),
        ("a.mat", "MATLAB 7.3 MAT-file", "-v7"),
        ("a.node.gz", "#", "unpacked first"),
        ("a.xml.gz", "nonsense", "cannot be unpacked"),
    ],
)
def test_unreadable_files(name, text, message, tmp_path, capfd):
    with pytest.raises(FileNotFoundError, match=name):
        hf.read_mesh(tmp_path / name)
    with pytest.raises(ValueError, match=f"{name}: .*{message}"):
        hf.read_mesh(put(tmp_path, {name: text}))
    assert capfd.readouterr() == ("", "")


def test_wrong_numbering_is_named(tmp_path):
    with pytest.raises(ValueError, match="from 0, not from 1"):
        hf.read_mesh(put(tmp_path, samples.saved("a.npz", np.savez, points=POINTS, cells=CELLS + 1)))
    with pytest.raises(ValueError, match=f"node {len(POINTS) + 1} is used, but not defined"):
        arrays.from_matlab({"p": POINTS, "t": CELLS + 2})
    with pytest.raises(ValueError, match="this file has x, t"):
        arrays.from_matlab({"x": POINTS, "t": CELLS})
