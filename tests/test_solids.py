"""Hexahedra, prisms and pyramids. A mesh is checked to conform when it is read, so its measure tells the rest."""

import subprocess
import sys

import meshio
import numpy as np
import pytest
from cases import needs, needs_gmsh
from samples import hexahedra, put, rows
from scipy.spatial.transform import Rotation

import pyhfrac as hf
from pyhfrac.mesh.io.files import read_with_fields

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*(cut|corners|merged|added)")

TURNS = [[0, 1, 2, 3, 4, 5, 6, 7], [1, 5, 6, 2, 0, 4, 7, 3], [3, 0, 1, 2, 7, 4, 5, 6], [4, 5, 6, 7, 0, 1, 2, 3]]


def saved(folder, points, cells, suffix=".vtu", **data):
    meshio.write(folder / f"a{suffix}", meshio.Mesh(points, cells, **data))
    return folder / f"a{suffix}"


@pytest.mark.parametrize("seed", range(4))
def test_distorted_hexahedra_in_any_order(seed, tmp_path):
    rng = np.random.default_rng(seed)
    points, cells = hexahedra(5)
    points += (np.abs(points - 0.5) < 0.5) * rng.uniform(-0.06, 0.06, points.shape)
    points = Rotation.random(random_state=seed).apply(points)
    cells = np.take_along_axis(cells, rng.choice(TURNS, len(cells)), axis=1)
    order = rng.permutation(len(points))
    path = saved(tmp_path, points[order], [("hexahedron", order.argsort()[cells])], point_data={"x": points[order, 0]})
    mesh, fields, _ = read_with_fields(path, merge=True)
    assert mesh.measure == pytest.approx(1)
    assert len(mesh.dofs) == 64 + len(mesh.points) - 216
    assert fields["x"] == pytest.approx(mesh.points[:, 0])


def test_a_cell_too_distorted_for_a_cone_gets_a_centre(tmp_path):
    points, cells = hexahedra(1)
    points[cells[0, 6]] = 0.45
    with pytest.warns(UserWarning, match="added a point at the centre of 1"):
        mesh = hf.read_mesh(saved(tmp_path, points * [1, 1, -1], [("hexahedron", cells)]))
    assert (len(mesh.cells), len(mesh.dofs)) == (12, 1)


def test_all_shapes_side_by_side_keep_their_groups(tmp_path):
    """Some cubes are two prisms, of which one is a collapsed hexahedron, and one is six pyramids."""
    points, cells = hexahedra(2)
    faces = cells[7][[[0, 3, 2, 1], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]]
    blocks = [
        ("hexahedron", np.vstack([cells[2:7], cells[:2, [0, 2, 3, 3, 4, 6, 7, 7]]])),
        ("wedge", cells[:2, [0, 1, 2, 4, 5, 6]]),
        ("pyramid", np.c_[faces, np.full(6, len(points))]),
    ]
    tags = {"CellEntityIds": [np.full(len(nodes), 1 + (shape == "pyramid")) for shape, nodes in blocks]}
    mesh = hf.read_mesh(saved(tmp_path, np.vstack([points, [0.75] * 3]), blocks, cell_data=tags))
    assert (mesh.measure, len(mesh.dofs)) == (pytest.approx(1), 2)
    assert "1 unknowns" in repr(hf.solve(mesh, 0.5, tol=1e-2, domain=2))


def test_faces_fit_across_a_seam(tmp_path):
    points, cells = hexahedra(2)
    cells = np.take_along_axis(cells, np.array(TURNS * 2), axis=1)
    apart = points[cells.ravel()] + 1e-10 * np.random.default_rng(0).random((64, 3))
    assert len(hf.read_mesh(saved(tmp_path, apart, [("hexahedron", np.arange(64).reshape(8, 8))])).dofs) == 1


MODEL = """
import sys, gmsh
gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
for x in 0, 1:
    gmsh.model.occ.addRectangle(x, 0, 0, 1, 1)
gmsh.model.occ.removeAllDuplicates()
gmsh.model.occ.extrude(gmsh.model.occ.getEntities(2), 0, 0, 1, [2], recombine=True)
gmsh.model.occ.synchronize()
gmsh.model.mesh.setRecombine(2, 1)
for name, value in {"MeshSizeMax": 0.5, "ElementOrder": int(sys.argv[1]), "SecondOrderIncomplete": 1}.items():
    gmsh.option.setNumber("Mesh." + name, value)
gmsh.model.mesh.generate(3)
for path in sys.argv[2:]:
    gmsh.write(path)
"""


@needs_gmsh
@pytest.mark.parametrize("order", [1, 2])
def test_the_formats_that_gmsh_writes(order, tmp_path):
    suffixes = [".msh", ".vtk", ".unv", ".inp", ".bdf", *([".su2"] if order == 1 else [])]
    paths = [tmp_path / f"a{suffix}" for suffix in suffixes]
    subprocess.run([sys.executable, "-c", MODEL, str(order), *paths], check=True)
    meshes = list(map(hf.read_mesh, paths))
    assert [mesh.measure for mesh in meshes] == pytest.approx([2] * len(paths))
    assert len({len(mesh.dofs) for mesh in meshes}) == 1


@pytest.mark.parametrize(
    "suffix", [".avs", ".tec", ".b8.ugrid", ".mesh", ".post", pytest.param(".exo", marks=needs("netCDF4"))]
)
def test_the_formats_that_meshio_writes(suffix, tmp_path):
    points, cells = hexahedra(2)
    mesh = hf.read_mesh(saved(tmp_path, points, [("hexahedron", cells)], suffix))
    assert (mesh.measure, len(mesh.dofs)) == (pytest.approx(1), 1)


def test_comsols_corners_stand_row_by_row(tmp_path):
    points, cells = hexahedra(2)
    text = f"4 Mesh\n4\n3\n27\n0\n{rows(points)}1\n3 hex\n8\n8\n{rows(cells[:, [0, 1, 3, 2, 4, 5, 7, 6]])}0\n"
    assert hf.read_mesh(put(tmp_path, {"a.mphtxt": text})).measure == pytest.approx(1)


@needs("vtkmodules")
def test_the_voxels_of_an_image(tmp_path):
    image = '<ImageData WholeExtent="0 2 0 2 0 3" Origin="0 0 0" Spacing="1 1 0.5"><Piece Extent="0 2 0 2 0 3"/>'
    mesh = hf.read_mesh(put(tmp_path, {"a.vti": f'<VTKFile type="ImageData">{image}</ImageData></VTKFile>'}))
    assert (mesh.measure, len(mesh.dofs)) == (pytest.approx(6), 2)
