"""Polygons and .geo files, which Gmsh meshes, and the physical groups of mesh files."""

import importlib.util
import pickle
import sys

import meshio
import numpy as np
import pytest
from cases import DATA, needs_gmsh

import pyhfrac as hf

pytestmark = pytest.mark.filterwarnings("ignore:.*(quadrilaterals|corners of|further physical|lower dimension)")

BOX = np.array([(0, 0), (4, 0), (4, 3), (0, 3)])
SMALL = np.array([(1, 1), (2, 1), (1, 2)])
COLLAR = """
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1};
Rectangle(2) = {-1, -1, 0, 3, 3};
BooleanFragments{ Surface{1, 2}; Delete; }{}
Physical Surface("hot plate", 7) = {1};
Physical Curve("edge", 8) = {1};
Mesh.MeshSizeMax = 0.3;
"""


def group_measures(mesh):
    return {key: mesh.volumes[cells].sum() for key, cells in mesh.provenance.groups.items()}


@needs_gmsh
@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (-1e-9, 1e-5)])
def test_polygon_with_holes(scale, shift):
    outline, holes = [*BOX, BOX[0]], [SMALL, SMALL[::-1] + np.array([1.5, 0.5])]
    mesh = hf.meshes.polygon(shift + scale * np.array(outline), shift + scale * np.array(holes), 0.2 * abs(scale))
    lengths = np.linalg.norm(np.diff(mesh.points[mesh.cells], axis=1), axis=2) / abs(scale)
    assert mesh.measure == pytest.approx(11 * scale**2, rel=1e-9, abs=0) and 0.1 < lengths.min() < lengths.max() < 0.3
    assert np.array_equal(mesh.points[:10], shift + scale * np.vstack([BOX, *holes]))


@needs_gmsh
def test_short_sides_refine_only_their_surroundings():
    angles = np.linspace(0, 2 * np.pi, 401)  # whose ends differ by rounding
    mesh = hf.meshes.polygon(np.column_stack([np.cos(angles), np.sin(angles)]), h=0.2)
    lengths = np.linalg.norm(mesh.points[mesh.cells] - mesh.points[np.roll(mesh.cells, 1, axis=1)], axis=2)
    assert len(mesh.points) < 3000 and 0.17 < lengths.max() < 0.3
    assert (mesh.volumes / lengths.max(axis=1) ** 2).min() > 0.1


@needs_gmsh
def test_on_a_graded_polygon_the_squared_error_falls_like_h_squared():
    square = [(-1, -1), (1, -1), (1, 0), (1, 1), (-1, 1)]
    meshes = hf.meshes.square(0.04, 2.5), *(hf.meshes.polygon(square, h=h, grading=2) for h in (0.2, 0.1))
    best, *energies = (hf.solve(mesh, 0.5, tol=1e-4).energy for mesh in meshes)
    coarse, fine = best - np.array(energies)
    assert 3.3 < coarse / fine < 5 and 0 < fine < 0.01 * best


@pytest.mark.parametrize(
    ("vertices", "holes", "message"),
    [
        (BOX[[0, 1, 1, 0]], [], "at least 3 different points"),
        (BOX.T, [], r"vertices must have shape \(n, 2\)"),
        (BOX, SMALL, r"holes\[0\] must have shape \(n, 2\)"),
        (BOX[[0, 2, 1, 3]], [], "side 0 of vertices crosses or touches side 2 of vertices"),
        ([(0, 0), (1, 1), (2, 2)], [], "crosses or touches"),
        (BOX, [SMALL - 1], r"of vertices crosses or touches side . of holes\[0\]"),
        (BOX, [SMALL, SMALL + 0.2], r"holes\[0\] crosses or touches side . of holes\[1\]"),
        (BOX, [SMALL + 9], r"holes\[0\] lies outside the polygon"),
        (SMALL, [BOX], r"holes\[0\] lies outside the polygon"),
        (BOX, [SMALL, SMALL / 9 + 1], r"holes\[1\] lies within holes\[0\]"),
    ],
)
def test_bad_outlines(vertices, holes, message):
    with pytest.raises(ValueError, match=message):
        hf.meshes.polygon(vertices, holes)


def test_a_polygon_that_cannot_be_meshed_says_why(monkeypatch, tmp_path):
    with pytest.raises(MemoryError, match="larger mesh size"):
        hf.meshes.polygon(BOX, h=1e-7)
    (tmp_path / "gmsh.py").write_text("raise OSError('libGLU.so.1: cannot open shared object file')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ImportError, match=r"does not load \(libGLU.*libglu1-mesa"):
        hf.meshes.polygon(BOX)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(ImportError, match="pip install gmsh"):
        hf.meshes.polygon(BOX)


@needs_gmsh
def test_geo_file_with_a_collar(tmp_path):
    """Gmsh alone would save only the cells of physical groups, and so lose the collar."""
    (tmp_path / "part.geo").write_text(COLLAR)
    (tmp_path / "my model.geo").write_text('Include "part.geo";\nRecombine Surface{1};\n')
    mesh = hf.read_mesh(tmp_path / "my model.geo")
    assert mesh.measure == pytest.approx(9) and group_measures(mesh) == pytest.approx({7: 1, "hot plate": 1})
    expected = hf.solve(mesh, 0.5, domain=lambda x: np.abs(x - 0.5).max(axis=1) < 0.5)
    for domain in "hot plate", 7, np.int32(7), [7, "hot plate"]:
        assert np.array_equal(hf.solve(mesh, 0.5, domain=domain).values, expected.values)
    with pytest.raises(ValueError, match="'edge' is no physical group of cells; the mesh has 'hot plate', 7"):
        hf.solve(mesh, 0.5, domain="edge")
    assert "gmsh" not in sys.modules and sorted(path.name for path in tmp_path.iterdir()) == [
        "my model.geo",
        "part.geo",
    ]


@needs_gmsh
@pytest.mark.parametrize(
    ("script", "measure"),
    [
        ("Point(1) = {0, 0, 0, 0.2}; Point(2) = {3, 0, 0, 0.2}; Line(1) = {1, 2};", 3),
        ('SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 1, 2, 1}; Mesh.MeshSizeMax = 0.4; Mesh 2;', 2),
        (COLLAR + "Mesh 2; PartitionMesh 3;", 9),
    ],
    ids=["line", "solid", "partitioned"],
)
def test_geo_files(tmp_path, script, measure):
    (tmp_path / "a.geo").write_text(script + "\n")
    mesh = hf.read_mesh(tmp_path / "a.geo")
    assert mesh.measure == pytest.approx(measure)
    assert group_measures(mesh) == pytest.approx({7: 1, "hot plate": 1} if measure == 9 else {})


@needs_gmsh
@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("Point(1) = {0, 0, 0};\nLine(1 = ;", "line 2: syntax error"),
        (COLLAR + "Exit;", "with Exit"),
        ("h = 1;", "no geometry"),
    ],
)
def test_bad_geo_files(tmp_path, script, message):
    (tmp_path / "a.geo").write_text(script + "\n")
    with pytest.raises(ValueError, match=rf"a\.geo: .*{message}"):
        hf.read_mesh(tmp_path / "a.geo")


@pytest.mark.parametrize("path", sorted((DATA / "gmsh").glob("*_[24].[12]*.msh")), ids=lambda path: path.name)
def test_overlapping_groups_outlast_refinement(path):
    mesh = hf.read_mesh(path)
    for each in mesh, mesh.refine(), pickle.loads(pickle.dumps(mesh.refine([0, 20]))):
        assert group_measures(each) == pytest.approx({1: 2, "both": 2, 2: 1})
        assert each.points[each.cells[each.provenance.groups[2]], 0].min() == pytest.approx(1)


@pytest.mark.parametrize(
    ("name", "tag"), [("a.vtu", "gmsh:physical"), ("a.vtk", "CellEntityIds"), ("a.mesh", "medit:ref")]
)
def test_numbered_groups_of_other_formats(tmp_path, name, tag):
    mesh = hf.meshes.square(0.5)
    tags = 3 + (mesh.points[mesh.cells, 0].mean(axis=1) > 0.5)
    cells = [("line", [[0, 1]]), ("triangle", mesh.cells)]
    meshio.write_points_cells(
        tmp_path / name, np.pad(mesh.points, [(0, 0), (0, 1)]), cells, cell_data={tag: [[9], tags]}
    )
    assert group_measures(hf.read_mesh(tmp_path / name)) == pytest.approx({3: 3, 4: 1})


def test_damaged_groups_leave_the_mesh(tmp_path):
    (tmp_path / "a.msh").write_text(
        (DATA / "gmsh" / "order2_4.1.msh").read_text().replace("\n6 7 2 0\n", "\n6 7 9 0\n")
    )
    with pytest.warns(UserWarning, match="left out the physical groups"):
        assert hf.read_mesh(tmp_path / "a.msh").measure == pytest.approx(2)
