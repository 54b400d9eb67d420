import json

import meshio
import numpy as np
import pytest
from cases import ROOT

import pyhfrac as hf

DISC = hf.meshes.disc(0.3)
FOREIGN = ROOT.parent / "shared" / "meshes"


def write(path, points, cells, **options):
    meshio.write_points_cells(path, points, cells, **options)
    return path


@pytest.mark.parametrize("suffix", [".vtu", ".vtk", ".msh", ".xdmf", ".xmf", ".dat", ".tec", ".avs", ".VTU"])
@pytest.mark.parametrize("mesh", [DISC, hf.meshes.interval(0.2)], ids=repr)
def test_solution_round_trip(mesh, suffix, tmp_path, capfd):
    if suffix in (".xdmf", ".xmf"):
        pytest.importorskip("h5py")
    u, path = hf.solve(mesh, 0.5), tmp_path / f"with space{suffix}"
    u.save(path)
    again = hf.read_mesh(path)
    assert capfd.readouterr() == ("", "") and list(tmp_path.iterdir()) == [path]
    assert np.array_equal(again.cells, mesh.cells)
    np.testing.assert_allclose(again.points, mesh.points, atol=1e-13)
    np.testing.assert_allclose(meshio.read(path).point_data["u"], u.values, atol=1e-13)


def test_a_format_without_fields_is_refused(tmp_path):
    u = hf.solve(DISC, 0.5)
    with pytest.raises(ValueError, match=r"can be saved as \.vtu"):
        u.save(tmp_path / "u.stl")
    with pytest.raises(FileNotFoundError, match="folder"):
        u.save(tmp_path / "missing" / "u.vtu")


def test_blocks_are_joined_and_lower_cells_ignored(tmp_path):
    cells = [("triangle", DISC.cells[:9]), ("line", DISC.cells[:3, :2]), ("triangle", DISC.cells[9:, ::-1])]
    mesh = hf.read_mesh(write(tmp_path / "a.vtu", np.pad(DISC.points, [(0, 0), (0, 1)]), cells))
    assert np.array_equal(mesh.dofs, DISC.dofs) and np.array_equal(mesh.points, DISC.points)


@pytest.mark.parametrize("axes", [[[1, 0, 0], [0, 0, 1]], [[0.6, 0, 0.8], [0, 1, 0]]])
def test_a_plane_in_space_is_saved_where_it_was(axes, tmp_path):
    points = DISC.points @ np.array(axes) + [1, 2, 3]
    u = hf.solve(hf.read_mesh(write(tmp_path / "a.vtu", points, [("triangle", DISC.cells)])), 0.5)
    u.save(tmp_path / "u.vtu")
    np.testing.assert_allclose(u.values, hf.solve(DISC, 0.5).values, atol=1e-6)
    np.testing.assert_allclose(meshio.read(tmp_path / "u.vtu").points, points, atol=1e-13)


def test_merge(tmp_path):
    np.savez(
        tmp_path / "a.npz", points=DISC.points[DISC.cells.ravel()], cells=np.arange(DISC.cells.size).reshape(-1, 3)
    )
    with pytest.warns(UserWarning, match=f"merged {DISC.cells.size - len(DISC.points)} coincident"):
        assert len(hf.read_mesh(tmp_path / "a.npz").dofs) == len(DISC.dofs)
    with pytest.raises(ValueError, match="no interior vertex"):
        hf.read_mesh(tmp_path / "a.npz", merge=False)


def test_unusable_meshes(tmp_path):
    bowl = np.column_stack([DISC.points, 0.004 * (DISC.points**2).sum(axis=1)])
    for cells, message in [
        ([("triangle", DISC.cells)], "curved"),
        ([("triangle", DISC.cells), ("quad", [[0, 1, 2, 3]])], "quad cells"),
        ([("vertex", [[0]])], "no cells"),
    ]:
        with pytest.raises(ValueError, match=message):
            hf.read_mesh(write(tmp_path / "a.vtu", bowl, cells))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.msh", "nonsense", "cannot be read as ansys.* or as gmsh"),
        ("a.vtu", "<VTKFile", "cannot be read as vtu"),
        ("a.npz", "nonsense", "not a NumPy archive"),
        ("a.node", "", "empty"),
        ("a.txt", "1 2", "no mesh format"),
    ],
)
def test_unreadable_files(name, text, message, tmp_path, capfd):
    with pytest.raises(FileNotFoundError, match=name):
        hf.read_mesh(tmp_path / name)
    (tmp_path / name).write_text(text)
    with pytest.raises(ValueError, match=f"{name}: .*{message}"):
        hf.read_mesh(tmp_path / name)
    assert capfd.readouterr().out == ""


@pytest.mark.skipif(not FOREIGN.is_dir(), reason="other people's meshes are not part of the project")
@pytest.mark.filterwarnings("ignore:.*coincident")
def test_foreign_simplex_meshes():
    for item in json.loads((FOREIGN / "manifest.json").read_text()):
        if item["expect"] == "refuse":
            with pytest.raises(ValueError, match=item["file"]):
                hf.read_mesh(FOREIGN / item["file"])
        elif item["meshio"].startswith("ok") and set(item["cells"]) <= {"line", "triangle", "tetra"}:
            mesh = hf.read_mesh(FOREIGN / item["file"])
            assert (mesh.dim, len(mesh.dofs)) == (item["dim"], item["interior"])
            assert mesh.measure == pytest.approx(item["measure"])
