import json

import numpy as np
import pytest
from cases import DATA, cornered, mapped, matrices, slow
from scipy.linalg import eigh

import pyhfrac as hf
from pyhfrac.solvers import eigen as spectrum

BALLS = {  # meshes, and the accuracy of the last
    1: (lambda: [hf.meshes.interval(h, 3) for h in (0.01, 0.0033)], 1e-6),
    2: (lambda: [hf.meshes.disc(h, 2) for h in (0.1, 0.05)], 1e-3),
    3: (lambda: [hf.meshes.ball(h, 2) for h in (0.5, 0.2)], 2e-2),
}


def ball_cases():
    for case in json.loads((DATA / "ball_eigenvalues.json").read_text()):
        values = [case[key] for key in ("dim", "s", "first", "second")]
        yield slow(*values) if case["dim"] == 3 and case["s"] != 0.5 else values


@pytest.mark.parametrize(("dim", "s", "first", "second"), list(ball_cases()))
def test_eigenvalues_of_the_ball(dim, s, first, second):
    """Galerkin's lie above the exact ones. The second has an eigenfunction for each axis."""
    meshes, accuracy = BALLS[dim]
    exact = np.array([first, *[second] * dim])
    coarse, fine = (hf.eigenpairs(mesh, s, dim + 1, accuracy / 20)[0] / exact - 1 for mesh in meshes())
    assert (fine > -1e-8).all() and (fine < coarse / 3).all() and fine[:2].max() < accuracy


@pytest.mark.parametrize("s", [0.1, 0.9])
@pytest.mark.parametrize(
    "mesh",
    [hf.meshes.interval(0.01, 3), hf.meshes.disc(0.1), cornered(0.12, 4), hf.meshes.cube(0.4)],
    ids=["interval", "disc", "corner", "cube"],
)
def test_tolerance_and_orthonormality(mesh, s):
    A, M = matrices(mesh, s)
    exact, k = 1 / eigh(M, A, eigvals_only=True)[::-1], 3 if mesh.dim == 3 else 7
    for tol, format in [(1e-3, "h"), (1e-5, "dense"), (1e-8, "h2")][: 2 if mesh.dim == 3 else 3]:
        values, modes = hf.eigenpairs(mesh, s, k, tol, format)
        X = np.column_stack([u.values[mesh.dofs] for u in modes])
        R = A @ X - M @ X * values
        np.testing.assert_allclose(values, exact[:k], rtol=tol)
        np.testing.assert_allclose(X.T @ M @ X, np.eye(k), atol=1e-12)
        assert ((R * np.linalg.solve(A, R)).sum(axis=0) <= tol**2 * values).all()
        assert (modes[0].iterations > 0) == (format != "dense") and [u.energy for u in modes] == values.tolist()
        assert X[:, 0].min() > -tol * 30 * X[:, 0].max()


def test_every_copy_of_a_repeated_eigenvalue_is_found():
    square = hf.meshes.square(0.25)
    points = np.vstack([square.points + np.array([1e5 * k, 0]) for k in range(5)])
    islands = hf.Mesh(points, np.vstack([square.cells + k * len(square.points) for k in range(5)]))
    values, modes = hf.eigenpairs(islands, 0.6, 7, format="h2")
    np.testing.assert_allclose(values, np.repeat(hf.eigenpairs(square, 0.6, 2)[0], [5, 2]), rtol=1e-6)
    assert modes[0].iterations > 0


def test_a_large_dense_matrix_is_iterated_on(monkeypatch):
    mesh = hf.meshes.disc(0.15)
    expected = hf.eigenpairs(mesh, 0.5, 3)[0]
    monkeypatch.setattr(spectrum, "LARGEST_DENSE", 10)
    values, modes = hf.eigenpairs(mesh, 0.5, 3, format="dense")
    assert values == pytest.approx(expected, rel=1e-6) and modes[0].iterations > 0


@pytest.mark.parametrize("format", ["auto", "h2"])
def test_the_whole_spectrum_and_any_scale(format):
    mesh = hf.meshes.disc(0.34)
    values = hf.eigenpairs(mesh, 0.3, len(mesh.dofs), format=format)[0]
    np.testing.assert_allclose(values, eigh(*matrices(mesh, 0.3), eigvals_only=True), rtol=1e-6)
    assert hf.eigenpairs(hf.meshes.interval(1), 0.5, 1, format=format)[0] == pytest.approx([6 * np.log(2) / np.pi])
    mesh = hf.meshes.disc(0.2)
    for scale in 1e-90, 1e90:
        scaled = hf.eigenpairs(mapped(mesh, lambda p, scale=scale: scale * p), 0.1, 2, format=format)[0]
        np.testing.assert_allclose(scaled * scale**0.2, hf.eigenpairs(mesh, 0.1, 2)[0], rtol=1e-6)


def test_an_unfinished_iteration_warns(monkeypatch):
    monkeypatch.setattr(spectrum, "_ROUNDS", (1,))
    with pytest.warns(RuntimeWarning, match="may be missed: the error of eigenpair"):
        hf.eigenpairs(hf.meshes.disc(0.04), 0.5, 3, format="h2")


@pytest.mark.parametrize(
    ("k", "error", "message"),
    [(0, ValueError, "at least 1"), (2.0, TypeError, "integer"), (8, ValueError, "more than the mesh's 7 unknowns")],
)
def test_bad_counts(k, error, message):
    with pytest.raises(error, match=message):
        hf.eigenpairs(hf.meshes.disc(0.5), 0.5, k)
