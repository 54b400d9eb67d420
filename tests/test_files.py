"""What `read_mesh` makes of a file's contents, and what `save` writes. test_formats.py has the formats."""

import json
import warnings

import meshio
import numpy as np
import pytest
from cases import ROOT, mapped, rings, slit
from scipy.spatial.transform import Rotation

import pyhfrac as hf
from pyhfrac.cli import main

DISC = hf.meshes.disc(0.3)
FOREIGN = ROOT.parent / "shared" / "meshes"
MANIFEST = json.loads((FOREIGN / "manifest.json").read_text()) if FOREIGN.is_dir() else []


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


def in_space(mesh, seed):
    return np.pad(mesh.points, [(0, 0), (0, 3 - mesh.dim)]) @ Rotation.random(None, seed).as_matrix() + [1, 2, 3]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("mesh", "kind"), [(DISC, "triangle"), (hf.meshes.interval(0.2), "line")], ids=repr)
def test_a_rough_plane_keeps_the_coordinates_of_its_file(mesh, kind, seed, tmp_path):
    points = (in_space(mesh, seed) + np.random.default_rng(seed).uniform(-2e-5, 2e-5, (len(mesh.points), 3))).astype(
        "f4"
    )
    flat = hf.read_mesh(write(tmp_path / "a.vtu", points, [(kind, mesh.cells)]))
    assert flat.dim == mesh.dim and flat.measure == pytest.approx(mesh.measure, rel=1e-4)
    hf.solve(flat.refine(), 0.5).save(tmp_path / "u.vtu")
    assert np.array_equal(meshio.read(tmp_path / "u.vtu").points[: len(points)], points)


def test_noise_in_z_does_not_turn_the_axes(tmp_path):
    points = np.column_stack([DISC.points, 7 + 1e-9 * np.random.default_rng(0).random(len(DISC.points))])
    assert np.array_equal(
        hf.read_mesh(write(tmp_path / "a.vtu", points, [("triangle", DISC.cells)])).points, DISC.points
    )


def test_a_thin_strip_is_not_foreshortened(tmp_path):
    points = hf.meshes.square(0.5).points @ [[1, 0, 0], [0, 0.8e-4, 0.6e-4]]
    mesh = hf.read_mesh(write(tmp_path / "a.vtu", points, [("triangle", hf.meshes.square(0.5).cells)]))
    assert mesh.measure == pytest.approx(4e-4)


def archive(folder, points, cells, **more):
    np.savez(folder / "a.npz", points=points, cells=cells, **more)
    return folder / "a.npz"


@pytest.mark.parametrize(
    ("real", "integer"), [("f4", "u1"), (">f8", ">i8"), (">f4", ">u2"), ("f8", "u8"), ("f8", "f8")]
)
def test_types_of_arrays_and_unused_points(real, integer, tmp_path):
    points = np.vstack([[[0.1, 0.1, 9]], np.pad(DISC.points, [(0, 0), (0, 1)])])
    mesh = hf.read_mesh(archive(tmp_path, points.astype(real), (DISC.cells + 1).astype(integer)))
    assert np.array_equal(mesh.dofs, DISC.dofs + 1) and mesh.measure == pytest.approx(DISC.measure)


@pytest.mark.parametrize(("noise", "dtype"), [(0, float), (5e-9, float), (5e-8, np.float32)])
def test_merged_vertices_share_their_value(noise, dtype, tmp_path):
    points = DISC.points[DISC.cells.ravel()] + noise * np.random.default_rng(0).random((DISC.cells.size, 2))
    path = archive(tmp_path, points.astype(dtype), np.arange(DISC.cells.size).reshape(-1, 3))
    with pytest.warns(UserWarning, match=f"merged {DISC.cells.size - len(DISC.points)} coincident") as notes:
        mesh = hf.read_mesh(path)
    assert notes[0].filename == __file__
    for ours, theirs in (mesh, DISC), (mesh.refine(), DISC.curved(None).refine()):
        expected = hf.solve(theirs, 0.5).values[DISC.cells.ravel()]
        np.testing.assert_allclose(hf.solve(ours, 0.5).values[: len(points)], expected, atol=1e-5)
    assert len(hf.read_mesh(path, merge=False).dofs) == 0


@pytest.mark.parametrize("dtype", [float, np.float32])
def test_slits(dtype, tmp_path):
    """test_entries.py checks the entries of these meshes."""
    closed, narrow = slit(0.0), slit(5e-5)
    path = archive(tmp_path, closed.points.astype(dtype), closed.cells)
    assert np.array_equal(hf.read_mesh(path, merge=False).dofs, closed.dofs)
    with pytest.warns(UserWarning, match="merged 3"):
        assert len(hf.read_mesh(path).dofs) == len(closed.dofs) + 3
    assert np.array_equal(hf.read_mesh(archive(tmp_path, narrow.points.astype(dtype), narrow.cells)).dofs, closed.dofs)


@pytest.mark.parametrize("factor", [1e-9, 1, 1e9])
def test_tiny_cells_at_the_boundary_are_not_merged(factor, tmp_path):
    mesh = mapped(rings(45), lambda p: factor * p)
    assert np.array_equal(hf.read_mesh(archive(tmp_path, mesh.points, mesh.cells[:-7])).cells, mesh.cells[:-7])


QUADS = [[0, 1, 4, 3], [1, 2, 5, 4], [3, 4, 7, 6], [8, 7, 4, 5]]


@pytest.mark.parametrize("centre", [(1, 1), (0.2, 0.3), (0.5, 0.5), (1.8, 0.3)], ids=["even", "dart", "flat", "other"])
@pytest.mark.parametrize("turn", range(4))
def test_quadrilaterals_of_any_shape(centre, turn, tmp_path):
    points = np.array([[x, y] for y in range(3) for x in range(3)], float)
    points[4] = centre
    with pytest.warns(UserWarning, match="cut 4 quadrilaterals"):
        mesh = hf.read_mesh(archive(tmp_path, points, np.roll(QUADS, turn, axis=1)))
    assert (len(mesh.cells), mesh.dofs.tolist(), mesh.measure) == (8, [4], pytest.approx(4))


def test_mixed_cells(tmp_path):
    """Around vertex 4, a polygon in the shape of an L and two collapsed quadrilaterals."""
    points = np.array([[x, y, 0] for y in range(3) for x in range(3)], float)
    cells = [("polygon", [[0, 1, 2, 5, 4, 7, 6, 3]]), ("quad", [[4, 5, 8, 8], [4, 4, 8, 7]])]
    with pytest.warns(UserWarning, match="cut (1 polygons|2 quadrilaterals)") as notes:
        mesh = hf.read_mesh(write(tmp_path / "a.vtu", points, cells))
    assert (len(notes), len(mesh.cells), mesh.dofs.tolist(), mesh.measure) == (2, 8, [4], pytest.approx(4))


@pytest.mark.parametrize(
    ("mesh", "kind", "extra"),
    [(hf.meshes.interval(0.5), "line3", 1), (DISC, "triangle6", 3), (DISC, "VTK_LAGRANGE_TRIANGLE", 7)],
    ids=repr,
)
def test_cells_of_higher_order_give_their_corners(mesh, kind, extra, tmp_path):
    points = np.vstack([in_space(mesh, 0), np.random.default_rng(0).random((extra, 3))])
    cells = np.hstack([mesh.cells, np.tile(len(mesh.points) + np.arange(extra), (len(mesh.cells), 1))])
    with pytest.warns(UserWarning, match=f"only the corners of {len(cells)} cells"):
        assert np.array_equal(hf.read_mesh(write(tmp_path / "a.vtu", points, [(kind, cells)])).dofs, mesh.dofs)


def test_lines_off_the_mesh_are_not_dropped_in_silence(tmp_path):
    points, beam = np.vstack([in_space(DISC, 0), [9, 9, 9]]), [[0, 1], [0, len(DISC.points)]]
    with pytest.warns(UserWarning, match="left out 1 cells of lower dimension"):
        hf.read_mesh(write(tmp_path / "a.vtu", points, [("line", beam), ("triangle", DISC.cells)]))


BOWL = np.column_stack([DISC.points, 0.004 * (DISC.points**2).sum(axis=1)])
CUBE = np.array([[x, y, z] for z in (0, 1) for y in (0, 1) for x in (0, 1)], float)


@pytest.mark.parametrize(
    ("points", "cells", "message"),
    [
        (BOWL, [("triangle", DISC.cells)], "curved"),
        (BOWL @ Rotation.random(None, 0).as_matrix(), [("triangle", DISC.cells)], "curved"),
        (np.add(100 * BOWL, [5e5, 4e6, 0]).astype("f4"), [("triangle", DISC.cells)], "curved"),
        (CUBE, [("vertex", [[0]])], "no cells"),
        (CUBE, [("hexahedron", [range(8)])], r"vertices \[0, 1, 2, 3, 4, 5, 6, 7\] crosses itself"),
        (CUBE, [("quad", [[0, 1, 2, 3]])], r"vertices \[0, 1, 2, 3\] crosses itself"),
        (CUBE, [("line", [[0, 1], [1, 3]])], "not on one straight line"),
        (CUBE, [("line", [[1, 0], [0, 2], [0, 4]])], "branch at vertex 0"),
        (np.arange(4.0)[:, None] * [1, 0, 0], [("line", [[0, 1], [1, 2], [1, 3]])], "branch: vertex 1"),
        (1e200 * BOWL, [("triangle", DISC.cells)], "too large"),
    ],
)
def test_unusable_meshes(points, cells, message, tmp_path):
    with pytest.raises(ValueError, match=rf"a\.vtu: .*{message}"):
        hf.read_mesh(write(tmp_path / "a.vtu", points, cells))


@pytest.mark.parametrize("item", MANIFEST, ids=lambda item: item["file"])
def test_foreign_meshes(item, capfd):
    """Skipped without other people's files, which are not part of the project."""
    path, causes = FOREIGN / item["file"], ("curved", "branch", "MFEM")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        command = ["solve", "-s", "0.5"] if item["interior"] else ["info"]
        status, (out, err) = main([*command, str(path), "--json"]), capfd.readouterr()
        if item["expect"] == "refuse":
            (cause,) = (word for word in causes if word in item["cause"])
            assert (status, out, err.count("\n")) == (1, "", 1) and cause in err
            with pytest.raises(ValueError, match=f"{item['file']}: .*{cause}"):
                hf.read_mesh(path)
            return
        mesh = hf.read_mesh(path)
        if "interior_unmerged" in item and path.suffix != ".stl":
            assert len(hf.read_mesh(path, merge=False).dofs) == item["interior_unmerged"]
    assert (status, json.loads(out)["unknowns"], err, capfd.readouterr()) == (0, item["interior"], "", ("", ""))
    assert (mesh.dim, len(mesh.dofs)) == (item["dim"], item["interior"])
    assert mesh.measure == pytest.approx(item["measure"], rel=1e-12)
