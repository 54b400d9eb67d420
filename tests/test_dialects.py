"""What other programs put in their files beyond points and cells. Each thing is honoured, or refused by name."""

import json
import struct
import subprocess
import sys

import meshio
import numpy as np
import pytest
import samples
from cases import DATA, needs, needs_gmsh, slow
from samples import CELLS, HEAT, POINTS, SPACE, count, put, rows

import pyhfrac as hf
from pyhfrac import cli
from pyhfrac.mesh.io.files import read_with_fields
from pyhfrac.mesh.io.formats import arrays, choice, libraries

INPUTS = DATA / "inputs"
LIBRARIES = {"vtk": "vtkmodules", "exo": "netCDF4", "med": "h5py", "xdm": "h5py"}
QUADS = np.hstack([CELLS[::2], CELLS[1::2, 2:]])

pytestmark = pytest.mark.filterwarnings("ignore:.*(cut|corners|merged|left out|defined again|took)")


def check(mesh):
    assert np.array_equal(mesh.points[mesh.cells], POINTS[CELLS])


def listed():
    for item in json.loads((INPUTS / "manifest.json").read_text()):
        library = LIBRARIES.get(item["file"][:3])
        marks = [needs_gmsh] if item["file"].endswith(".geo") else [needs(library)] if library else []
        yield pytest.param(item, id=item["file"], marks=marks)


@pytest.mark.parametrize("item", list(listed()))
def test_files_of_other_programs(item, capfd):
    if "name" in item:
        with pytest.raises(ValueError, match=item["name"]):
            hf.read_mesh(INPUTS / item["file"])
        return
    mesh, fields, _ = read_with_fields(INPUTS / item["file"], merge=True)
    assert (mesh.measure, len(mesh.dofs)) == (pytest.approx(item["measure"], rel=1e-7), item["interior"])
    assert all((fields[name] == value).all() for name, value in item.get("fields", {}).items())
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", ["vtk_polydata.vtp", "vtk_lz4.vtu", "vtk_par.pvtu", "exo_tri3.g", "med_two.med"])
def test_a_missing_library_names_the_extra(name, monkeypatch):
    monkeypatch.setattr(libraries, "is_installed", lambda module: False)
    with pytest.raises((ImportError, ValueError), match=rf'{name}: .*pip install "\.\[files\]"'):
        hf.read_mesh(INPUTS / name)


def test_raw_arrays_keep_their_names_without_vtk(monkeypatch):
    monkeypatch.setattr(libraries, "is_installed", lambda module: False)
    fields = read_with_fields(INPUTS / "vtk_raw_five_fields.vtu", merge=True)[1]
    assert [set(fields[f"f{k}"].ravel()) for k in range(5)] == [{0}, {1}, {2}, {3}, {4}]


def test_a_mesh_without_an_interior_vertex_can_be_refined(tmp_path, capsys):
    path = str(put(tmp_path, {"a.off": "OFF\n4 2 0\n0 0 0\n1 0 0\n1 1 0\n0 1 0\n3 0 1 2\n3 0 2 3\n"}))
    assert cli.main(["solve", path, "-s", "0.5"]) == 1 and "--refine all" in capsys.readouterr().err
    assert cli.main(["solve", path, "-s", "0.5", "--refine", "all", "--refine", "all", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["unknowns"] == 9 and cli.main(["info", path, "--refine", "all"]) == 0


@pytest.mark.parametrize(
    ("name", "groups"),
    [
        ("nastran", {1: range(24)}),
        ("netgen", {1: range(24), "Größe": range(24)}),
        ("comsol", {1: range(1, 24, 2), 2: range(0, 24, 2)}),
        ("universal", {5: [0, 2], "Größe": [0, 2]}),
        ("xdmf", {8: [2], 9: [0]}),
    ],
)
def test_groups(name, groups, tmp_path):
    found = hf.read_mesh(put(tmp_path, samples.files(name))).provenance.groups
    assert {key: sorted(cells) for key, cells in found.items()} == {key: list(cells) for key, cells in groups.items()}


@pytest.mark.parametrize(
    ("cards", "point"),
    [
        ("GRID,9,,1.5-1,2.+1,3.D0", [0.15, 20, 3]),
        ("GRID\t9\t\t1.\t2.", [1, 2, 0]),
        ("GRID*,9,,1.,2.,*A\n*A,3.", [1, 2, 3]),
        ("CORD2S,1,,0.,0.,1.,0.,0.,2.\n,1.,0.,1.\nGRID,9,1,2.,90.,90.", [0, 2, 1]),
        ("CORD2C,1,,0.,0.,0.,0.,0.,2.\n,0.,1.,0.\nGRDSET,,1\nGRID,9,,2.,90.,3.", [-2, 0, 3]),
        ("CORD2C,1,,0.,0.,0.,0.,0.,2.\n,1.,0.,0.\nCORD2R,2,1,1.,90.,0.,1.,90.,1.\n,2.,90.\nGRID,9,2,3.,1.", [-1, 4, 0]),
        ("GRID,1,,1.\nGRID,2,,2.\nGRID,3,,1.,1.\nCORD1R,5,1,2,3\nGRID,9,5,1.,2.,3.", [4, 1, 2]),
    ],
)
def test_nastran_places_its_grids(cards, point, tmp_path):
    np.testing.assert_allclose(choice.read(put(tmp_path, {"a.dat": cards})).points[-1], point, atol=1e-15)


@pytest.mark.parametrize(
    "card", ["CTRIA6,1,1,1,2,3,4,,6", "CTRIAX6,1,1,1,4,2,5,3,6", "CTRAX6,1,1,1,4,2,5,3,6", "CTRAX6,1,1,1,2,3,4,5,6"]
)
def test_nastran_finds_the_corners(card, tmp_path):
    grids = "".join(f"GRID,{k},,{xy}\n" for k, xy in enumerate(["0,0", "2,0", "0,2", "1,0", "1,1", "0,1"], 1))
    assert choice.read(put(tmp_path, {"a.bdf": grids + card})).blocks[0].nodes[0, :3].tolist() == [0, 1, 2]


def test_nastran_tells_what_it_does_not_know(tmp_path):
    text = samples.nastran()["a.bdf"].replace("ENDDATA", "CNEW,1,2,3\nCONM2,9,3")
    with pytest.warns(UserWarning) as notes:
        check(hf.read_mesh(put(tmp_path, {"a.bdf": text})))
    assert ["no ENDDATA" in str(notes[0].message), "the cards CNEW," in str(notes[1].message)] == [True, True]


def test_abaqus_takes_the_start_of_a_name(tmp_path):
    text = samples.abaqus()["a.inp"].replace("*Element", "*Elem").replace("type=", "t y p=").replace("*Sys", "*S ys")
    check(hf.read_mesh(put(tmp_path, {"a.inp": text})))


def test_comsol_quadrilaterals_and_old_versions(tmp_path):
    assert hf.read_mesh(put(tmp_path, samples.comsol("quad", QUADS[:, [0, 1, 3, 2]]))).measure == pytest.approx(3)
    check(hf.read_mesh(put(tmp_path, samples.comsol(version=2))))


def test_polylines_and_strips(tmp_path):
    line = "v 0 0 0\nv 1 0 0\nv 3 0 0\nl 1 \\\n 2 -1\n"
    assert hf.read_mesh(put(tmp_path, {"a.obj": line})).measure == 3
    head = f"ply\nformat ascii 1.0\nelement vertex {len(POINTS)}\nproperty float x\nproperty float y\n"
    strips = np.column_stack([QUADS[:, [0, 1, 3, 2]], np.full(len(QUADS), -1)]).ravel()
    body = f"element tristrips 1\nproperty list int int vertex_indices\nend_header\n{rows(POINTS)}{len(strips)}\n"
    assert hf.read_mesh(put(tmp_path, {"a.ply": head + body + rows(strips)})).measure == 3


def test_colours_of_a_ply_file_are_unsigned(tmp_path):
    assert set(read_with_fields(put(tmp_path, samples.ply_big_endian()), merge=True)[1]["red"]) == {200}


def test_matlab_tables(tmp_path):
    numbered = {"elements3.dat": rows(count(CELLS[:8]), CELLS[:8] + 1), "coordinates.dat": rows(count(POINTS), POINTS)}
    numbered["elements4.dat"] = "% quadrilaterals\n" + rows(count(QUADS[4:]), QUADS[4:] + 1)
    assert hf.read_mesh(put(tmp_path, numbered)).measure == 3
    check(hf.read_mesh(put(tmp_path, {"L_coordinates.dat": rows(POINTS), "L_elements.dat": rows(CELLS)})))
    contents = arrays.from_matlab({"b.node": POINTS, "b.elem": CELLS + 1, "a.P": 2 * POINTS, "a.T": CELLS + 1})
    assert contents.points.max() == 2 and contents.notes == ["took the mesh a.P, and left out b.node"]


@needs("h5py")
def test_matlab_version_7_3(tmp_path):
    import h5py

    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["mesh/p"], file["mesh/t"], file["mesh/heat"] = POINTS, CELLS + 1.0, HEAT[None]
    with (tmp_path / "a.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    mesh, fields, _ = read_with_fields(tmp_path / "a.mat", merge=True)
    check(mesh)
    assert np.array_equal(fields["heat"], HEAT)


@needs("h5py")
@pytest.mark.parametrize("data_format", ["XML", "HDF", "Binary"])
def test_xdmf_with_mixed_cells(data_format, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cells = [("line", CELLS[:2, :2]), ("triangle", CELLS[:8]), ("quad", QUADS[4:])]
    meshio.write("a.xdmf", meshio.Mesh(SPACE, cells, point_data={"heat": HEAT}), data_format=data_format)
    mesh, fields, _ = read_with_fields("a.xdmf", merge=True)
    assert mesh.measure == 3 and np.array_equal(fields["heat"], HEAT)


@needs("h5py")
def test_xdmf_series_and_collections(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with meshio.xdmf.TimeSeriesWriter("a.xdmf") as writer:
        writer.write_points_cells(POINTS, [("triangle", CELLS)])
        for time in range(3):
            writer.write_data(time, point_data={"heat": time * HEAT})
    with pytest.warns(UserWarning, match="took the last of 3 times"):
        assert np.array_equal(read_with_fields("a.xdmf", merge=True)[1]["heat"], 2 * HEAT)
    topology = f'<Topology Type="Triangle" BaseOffset="1">{samples.xdmf_item(CELLS + 1, "Int")}</Topology>'
    grids = "".join(
        f'<Grid>{topology}<Geometry Type="X_Y">{"".join(map(samples.xdmf_item, POINTS.T + shift))}</Geometry></Grid>'
        for shift in (0, 5)
    )
    joined = f'<Xdmf><Domain><Grid GridType="Collection">{grids}</Grid></Domain></Xdmf>'
    assert hf.read_mesh(put(tmp_path, {"b.xmf": joined})).measure == 6
    with pytest.raises(ValueError, match="several meshes"):
        hf.read_mesh(put(tmp_path, {"b.xmf": f"<Xdmf><Domain>{grids}</Domain></Xdmf>"}))


@needs("netCDF4")
def test_exodus_blocks_and_fields(tmp_path):
    cells = [("triangle", CELLS[:8]), ("quad", QUADS[4:])]
    meshio.write(tmp_path / "a.e", meshio.Mesh(SPACE, cells, point_data={"heat": HEAT, "velX": 2 * HEAT}))
    mesh, fields, _ = read_with_fields(tmp_path / "a.e", merge=True)
    assert mesh.measure == 3 and np.array_equal(fields["velX"], 2 * HEAT) and len(mesh.provenance.groups[0]) == 8


@needs("h5py")
@pytest.mark.parametrize(
    ("suffix", "spoil", "message"),
    [
        (".med", lambda file: file["ENS_MAA/mesh"].attrs.modify("REP", 1), "not Cartesian"),
        (".cgns", lambda file: file.copy("Base/Zone1", "Base/Zone2"), "a single section"),
        (".h5m", lambda file: file["tstt/nodes/coordinates"].attrs.modify("start_id", 2), "not numbered from 1"),
    ],
)
def test_formats_in_hdf5(suffix, spoil, message, tmp_path):
    import h5py

    cube, path = hf.meshes.cube(1), tmp_path / f"a{suffix}"
    meshio.write_points_cells(path, cube.points, [("tetra", cube.cells)])
    assert np.array_equal(hf.read_mesh(path).cells, cube.cells)
    with h5py.File(path, "r+") as file:
        spoil(file)
    with pytest.raises(ValueError, match=message):
        hf.read_mesh(path)


def test_text_formats_that_meshio_reads_in_part(tmp_path):
    su2 = f"NDIME= 2\nNELEM = {len(CELLS)}\n{rows(5, CELLS)}NPOIN= {len(POINTS)}\n{rows(POINTS)}"
    check(hf.read_mesh(put(tmp_path, {"a.su2": su2})))
    with pytest.raises(ValueError, match="several zones"):
        hf.read_mesh(put(tmp_path, {"a.su2": su2 + su2}))
    ugrid = f"{len(POINTS)} {len(CELLS)} 0 0 0 0 0\n{rows(SPACE + 1e-9)}{rows(CELLS + 1)}{rows(count(CELLS))}"
    np.testing.assert_allclose(hf.read_mesh(put(tmp_path, {"a.ugrid": ugrid})).points, POINTS + 1e-9, rtol=1e-11)
    permas = samples.files(".post")["a.post"].replace(b"$ELEMENT", b"! a comment\n  $ELEMENT")
    check(hf.read_mesh(put(tmp_path, {"a.post": permas})))
    with pytest.raises(ValueError, match="start with ZONE"):
        hf.read_mesh(put(tmp_path, {"a.f3grid": "G 1 0 0 0\nZONE T4 1 1 2 3 4\n"}))


def test_medit_may_say_that_the_corners_come_first(tmp_path):
    ordering = "TrianglesP2Ordering\n6\n2 0 0\n0 2 0\n0 0 2\n1 1 0\n0 1 1\n1 0 1\nEnd"
    check(hf.read_mesh(put(tmp_path, {"a.mesh": samples.medit()["a.mesh"].replace("End", ordering)})))


def test_binary_medit_with_cells_that_meshio_skips(tmp_path):
    """24 is the keyword of triangles of the second order, and 54 the end."""
    data = samples.files("binary .meshb")["a.meshb"]
    end = data.rindex(struct.pack("=i", 54))
    with pytest.raises(ValueError, match="TrianglesP2"):
        hf.read_mesh(put(tmp_path, {"a.meshb": data[:end] + struct.pack("=iqi7i", 24, 0, 1, *range(7)) + data[end:]}))


def test_a_field_of_gmsh_4_0_follows_its_nodes(tmp_path):
    n, m = len(POINTS), len(CELLS)
    sections = {
        "MeshFormat": "4 0 8\n",
        "Nodes": f"1 {n}\n1 2 0 {n}\n{rows(samples.TAGS, SPACE)}",
        "Elements": f"1 {m}\n1 2 2 {m}\n{rows(count(CELLS), samples.TAGS[CELLS])}",
        "NodeData": f'1\n"heat"\n1\n0\n3\n0\n1\n{n}\n{rows(samples.TAGS[::-1], HEAT[::-1])}',
    }
    text = "".join(f"${name}\n{body}$End{name}\n" for name, body in sections.items())
    assert np.array_equal(read_with_fields(put(tmp_path, {"a.msh": text}), merge=True)[1]["heat"].ravel(), HEAT)


WRITE_WITH_GMSH = """
import gmsh, sys
dim = int(sys.argv[1])
gmsh.initialize(readConfigFiles=False)
shapes = gmsh.model.occ
[lambda: shapes.addLine(shapes.addPoint(0, 0, 0), shapes.addPoint(1, 0, 0)),
 lambda: shapes.addRectangle(0, 0, 0, 1, 1), lambda: shapes.addBox(0, 0, 0, 1, 1, 1)][dim - 1]()
shapes.synchronize()
for name, value in {"MeshSizeMax": 0.4, "SecondOrderIncomplete": 1, "SaveParametric": 1}.items():
    gmsh.option.setNumber("Mesh." + name, value)
gmsh.model.mesh.generate(dim)
for order in 1, 2, 3:
    gmsh.model.mesh.setOrder(order)
    for k, (version, binary) in enumerate([(2.2, 1), (4.0, 0), (4.1, 0)]):
        for name, value in {"MshFileVersion": version, "Binary": binary, "BdfFieldFormat": k}.items():
            gmsh.option.setNumber("Mesh." + name, value)
        for suffix in ["msh", "bdf", "unv", "vtk"][: 1 if order == 3 else 4]:
            gmsh.write(f"{order}{k}.{suffix}")
"""


@needs_gmsh
@pytest.mark.parametrize("dim", [1, 2, slow(3)])
def test_what_gmsh_exports_in_each_dimension_and_order(dim, tmp_path):
    subprocess.run([sys.executable, "-c", WRITE_WITH_GMSH, str(dim)], cwd=tmp_path, check=True, capture_output=True)
    meshes = [hf.read_mesh(path) for path in tmp_path.iterdir()]
    assert len(meshes) == 27 and len({(mesh.dim, len(mesh.cells), len(mesh.dofs)) for mesh in meshes}) == 1
    assert [mesh.measure for mesh in meshes] == pytest.approx([1] * 27)


WITH_AN_EMBEDDED_POINT = """
import gmsh
gmsh.initialize(readConfigFiles=False)
for x in 0, 1:
    gmsh.model.occ.addRectangle(x, 0, 0, 1, 1)
gmsh.model.occ.removeAllDuplicates()
point = gmsh.model.occ.addPoint(0.4, 0.4, 0)
gmsh.model.occ.synchronize()
gmsh.model.mesh.embed(0, [point], 2, 1)
for tag, name in (1, "left"), (2, "right"):
    gmsh.model.addPhysicalGroup(2, [tag], name=name)
gmsh.model.mesh.generate(2)
for parts in 1, 2:
    gmsh.model.mesh.partition(parts)
    for binary in 0, 1:
        gmsh.option.setNumber("Mesh.Binary", binary)
        gmsh.write(f"{parts}{binary}.msh")
"""


@needs_gmsh
def test_the_groups_of_gmshs_newest_version(tmp_path):
    subprocess.run([sys.executable, "-c", WITH_AN_EMBEDDED_POINT], cwd=tmp_path, check=True, capture_output=True)
    paths = list(tmp_path.iterdir())
    assert len(paths) == 4
    for path in paths:
        mesh = hf.read_mesh(path)
        on_the_right = np.flatnonzero(mesh.points[mesh.cells, 0].mean(axis=1) > 1)
        assert np.array_equal(np.sort(mesh.provenance.groups["right"]), on_the_right)
