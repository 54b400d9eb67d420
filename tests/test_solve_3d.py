import json

import numpy as np
import pytest
from cases import exact_energy, spectral_norm
from matplotlib.image import imread

import pyhfrac as hf
from pyhfrac import studies
from pyhfrac.cli import main
from pyhfrac.matrix.norms import Estimate
from pyhfrac.mesh.sections import section


def rod(layers):
    """Long enough for far blocks, with few unknowns."""
    cube = hf.meshes.cube(2 / 3)
    points = np.vstack([np.add(cube.points, [0, 0, 2 * k]) for k in range(layers)])
    _, first, number = np.unique(np.round(3 * points), axis=0, return_index=True, return_inverse=True)
    cells = np.vstack([number.ravel()[cube.cells + k * len(cube.points)] for k in range(layers)])
    return hf.Mesh(points[first], cells)


@pytest.mark.parametrize(("s", "shells"), [(0.25, [3, 5]), (0.75, [4, 8])])
def test_squared_energy_error_falls_like_h(s, shells):
    exact = exact_energy(3, s)
    errors = [1 - hf.solve(hf.meshes.ball(1 / n), s, tol=1e-3).energy / exact for n in shells]
    assert 0.9 < -np.polyfit(np.log(shells), np.log(errors), 1)[0] < 1.5 and 0 < errors[-1] < 1 / shells[-1]


def test_matrices_factors_and_solve_meet_their_tolerances(tmp_path):
    mesh, tol = rod(14), 1e-4
    operator = hf.FractionalLaplacian(mesh, 0.6)
    A, partition, b = operator.assemble("dense"), operator.partition(leaf_size=8), operator.load(lambda x: x[:, 2])
    exact, norm = np.linalg.inv(A), spectral_norm(A)
    for format in "h", "h2":
        H = operator.assemble(format, tol, partition)
        assert spectral_norm(A - H.toarray()) <= tol * norm and H.nbytes < 0.5 * A.nbytes
        for F in hf.lu(H, tol=tol), hf.cholesky(H, tol=tol):
            assert spectral_norm(H.toarray() - F.L @ (F.U @ np.eye(len(A)))) <= tol * norm
        B = hf.inverse(H, rank=1, format=format)
        estimate = hf.inverse_error(H, B)
        assert estimate.lower <= spectral_norm(np.linalg.inv(H.toarray()) - B.toarray()) <= estimate.upper
        hf.save(tmp_path / "A.npz", H)
        assert np.array_equal(hf.load(tmp_path / "A.npz") @ b, H @ b)
        error = hf.solve(mesh, 0.6, lambda x: x[:, 2], tol, format).values[mesh.dofs] - exact @ b
        assert error @ A @ error <= tol**2 * (b @ exact @ b)
    sampled = hf.HMatrix.from_entries(operator.entries, partition, tol=tol)
    assert spectral_norm(A - sampled.toarray()) <= tol * norm


def test_fitted_exponent():
    ranks, partition = np.array([1, 2, 4, 8, 16]), hf.Partition.from_points(np.eye(3))
    errors = 3 * np.exp(-4 * ranks**0.42)
    points = [studies.Measurement("svd", r, Estimate(e, e, e), 0) for r, e in zip(ranks, errors, strict=True)]
    study = studies.RankStudy(0.5, partition, 1.0, points, [])
    assert study.exponent("svd") == 0.42 and study.rate("svd", 0.42) == pytest.approx(4)
    assert study.rate("svd") == study.rate("svd", 1 / 5) and "1/5" in study.plot().get_xlabel()


@pytest.mark.parametrize(
    "command",
    [
        "solve ball:0.34 -s 0.5 -f z --tol 1e-3 -o u.vtu",
        "info cube:0.3",
        "inverse ball:0.5 -s 0.5 --ranks 1,2",
        "compare ball:0.5 -s 0.5 --tols 1e-2 --refinements 0",
    ],
)
def test_command_line(command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main([*command.split(), "--plot", "a.png", "--json"]) == 0
    figures = json.loads(capsys.readouterr().out)
    assert imread("a.png").std() > 0.05
    if "u.vtu" in command:
        assert figures["max"] == pytest.approx(-figures["min"], rel=1e-2) and hf.read_mesh("u.vtu").dim == 3


@pytest.mark.parametrize("level", [0.0, 0.123])
def test_a_section_covers_the_plane_and_interpolates(level):
    mesh = hf.meshes.cube(0.5)
    corners = section(np.column_stack([mesh.points, mesh.points @ [1, 2, 3]]), mesh.cells, level)
    assert np.abs(np.linalg.det(corners[:, 1:, :2] - corners[:, :1, :2])).sum() / 2 == pytest.approx(4)
    np.testing.assert_allclose(corners[..., 3], corners[..., :2] @ [1, 2] + 3 * level, atol=1e-14)


def test_values_and_plots():
    mesh = hf.meshes.ball(0.5)
    u = hf.solve(mesh, 0.5, tol=1e-3)
    np.testing.assert_allclose(u(mesh.points), u.values, atol=1e-13)
    assert u.plot().collections[0].zmax == pytest.approx(u.values.max())
    assert hf.solve(mesh, 0.5, 0).plot().collections[0].zmax == 0
    with pytest.raises(ValueError, match="ordinary axes"):
        mesh.plot(mesh.plot().figure.add_subplot(projection="3d"))
