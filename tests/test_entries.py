import pickle

import numpy as np
import precise
import pytest
from cases import DATA, entry_error, graded, mapped, random_mesh, rings, slit, spectral_norm
from scipy.spatial import Delaunay

import pyhfrac as hf
from pyhfrac.space.space import Space

REFERENCES = ["interval_graded", "lshape", "two_islands", "stretched", "graded_corner"]


def dense(mesh, s, tol=1e-10):
    return hf.FractionalLaplacian(mesh, s, tol).assemble("dense")


@pytest.mark.parametrize("tol", [1e-4, 1e-7, 1e-10, 1e-12])
@pytest.mark.parametrize("name", REFERENCES)
def test_reference_matrices(name, tol, assembler_simd):
    with np.load(DATA / f"{name}.npz") as data:
        mesh = hf.Mesh(data["points"], data["cells"])
        assert np.array_equal(mesh.dofs, data["dofs"])
        for s, exact in zip(data["s"], data["A"], strict=True):
            assert entry_error(dense(mesh, s, tol), exact) <= tol
            assert (hf.kernels.fractional(s).diagonal_bound(Space(mesh)) <= exact.diagonal()).all()


HARD = {
    "thin": lambda: mapped(hf.meshes.square(0.4), lambda p: p * [1, 0.005]),
    "rings": lambda: rings(30),
    "slivers": lambda: random_mesh(60, 3),
    "open slit": lambda: slit(5e-5),
    "closed slit": lambda: slit(0.0),
    "far from the origin": lambda: mapped(hf.meshes.disc(0.2), lambda p: np.add(p, [5e5, 4e6])),
    "graded interval": lambda: graded(hf.meshes.interval(0.004), 4),
    "ragged interval": lambda: hf.Mesh(
        np.cumsum(1e-7 ** np.random.default_rng(0).random(60)), np.arange(59)[:, None] + [0, 1]
    ),
}


@pytest.mark.parametrize("s", [0.02, 0.5, 0.97])
@pytest.mark.parametrize("name", HARD)
def test_hard_meshes_against_high_precision(name, s):
    """Looks at the entries that move most with the tolerance, and at the pair of the smallest and largest hat."""
    mesh = HARD[name]()
    A, mass = dense(mesh, s), hf.FractionalLaplacian(mesh, s).mass().diagonal()
    scale = np.sqrt(np.outer(A.diagonal(), A.diagonal()))
    pairs = [np.unravel_index(np.abs((A - dense(mesh, s, tol)) / scale).argmax(), A.shape) for tol in (1e-6, 1e-9)]
    for i, j in {*pairs, (mass.argmin(), mass.argmax())}:
        assert abs(A[i, j] - precise.entry(mesh, s, i, j)) <= 1e-10 * scale[i, j]


def test_entries_across_a_slit():
    for mesh in (slit(0.0), slit(5e-5)):
        i, j = (np.linalg.norm(mesh.points[mesh.dofs] - [-2 / 3, y], axis=1).argmin() for y in (-1 / 3, 1 / 3))
        A = dense(mesh, 0.8)
        assert abs(A[i, j] - precise.entry(mesh, 0.8, i, j)) <= 1e-10 * A[i, i]


@pytest.mark.parametrize("s", [0.1, 0.7])
def test_entries_at_every_distance(s, assembler_simd):
    mesh = random_mesh(900, 0)
    A = dense(mesh, s)
    by_distance = np.linalg.norm(mesh.points[mesh.dofs] - mesh.points[mesh.dofs[0]], axis=1).argsort()
    for j in by_distance[[20, 60, 150, 400, -1]]:
        assert abs(A[0, j] - precise.entry(mesh, s, 0, j)) <= 1e-10 * np.sqrt(A[0, 0] * A[j, j])


@pytest.mark.parametrize("s", [0.05, 0.5, 0.95])
@pytest.mark.parametrize(
    "mesh", [random_mesh(500, 1), graded(hf.meshes.disc(0.08), 2), hf.meshes.square(0.07)], ids=repr
)
def test_errors_are_small_and_do_not_add_up(mesh, s):
    exact = dense(mesh, s, 1e-11)
    scale = np.sqrt(np.outer(exact.diagonal(), exact.diagonal()))
    for tol in (1e-3, 1e-5, 1e-7, 1e-9):
        A = dense(mesh, s, tol)
        assert entry_error(A, exact) <= tol
        assert spectral_norm((A - exact) / scale) <= 3 * tol


def test_limits_are_mass_and_stiffness():
    mesh = hf.meshes.square(0.25)
    mass = hf.FractionalLaplacian(mesh, 0.5).mass().toarray()
    line = 2 * np.eye(7) - np.eye(7, k=1) - np.eye(7, k=-1)
    assert entry_error(dense(mesh, 1e-12), mass) < 1e-10
    assert entry_error(dense(mesh, 1 - 1e-12), np.kron(line, np.eye(7)) + np.kron(np.eye(7), line)) < 1e-10


@pytest.mark.parametrize("mesh", [hf.meshes.interval(0.05), hf.meshes.lshape(0.2)], ids=repr)
@pytest.mark.parametrize("factor", [1e-9, 3.0, 1e9])
def test_scaling(mesh, factor):
    scaled = dense(mapped(mesh, lambda p: factor * p), 0.3)
    assert entry_error(scaled, factor ** (mesh.dim - 0.6) * dense(mesh, 0.3)) < 2e-10


def test_renumbering_rotation_and_orientation():
    mesh, rng = random_mesh(150, 2), np.random.default_rng(0)
    old = rng.permutation(len(mesh.points))
    rotation = np.array([[0.6, 0.8], [-0.8, 0.6]])
    other = hf.Mesh(mesh.points[old] @ rotation, rng.permuted(old.argsort()[mesh.cells], axis=1))
    place = np.searchsorted(mesh.dofs, old[other.dofs])
    A = dense(mesh, 0.6)
    assert np.array_equal(A, A.T) and np.linalg.eigvalsh(A)[0] > 0
    assert entry_error(dense(other, 0.6), A[np.ix_(place, place)]) < 2e-10


@pytest.mark.parametrize("mesh", [hf.meshes.interval(0.01), hf.meshes.disc(0.1)], ids=repr)
def test_any_submatrix(mesh):
    operator, rng = hf.FractionalLaplacian(mesh, 0.4), np.random.default_rng(0)
    A = operator.assemble("dense")
    for m, n in [(1, 1), (1, 150), (131, 3), (70, 190), (0, 4)]:
        rows, cols = rng.integers(len(A), size=m).astype(np.uint64), rng.integers(len(A), size=n).tolist()
        np.testing.assert_allclose(operator.entries(rows, cols), A[rows][:, cols], rtol=0, atol=2e-10 * A.max())
    assert pickle.loads(pickle.dumps(operator)).entries([3], [3]) == pytest.approx(A[3, 3], rel=2e-10)


@pytest.mark.parametrize("s", [0, 1, -0.5, 1.5, np.nan])
def test_bad_order(s):
    with pytest.raises(ValueError, match=r"s must lie in the open interval \(0, 1\)"):
        hf.FractionalLaplacian(hf.meshes.interval(0.5), s)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda op: op.entries([3], [0]), "index 3 in rows.* out of range"),
        (lambda op: op.entries([0], [-1]), "out of range"),
        (lambda op: op.entries([0.5], [0]), "integer"),
        (lambda op: op.assemble("sparse"), "format must be"),
        (lambda op: op.assemble("h", tol=0), "tol must"),
        (lambda op: op.assemble("h", partition=hf.Partition.from_points([0, 1])), "partition is for"),
        (lambda op: op.load([1, 2]), "one value for each of 5 mesh points"),
        (lambda op: op.load(lambda x: x[:, 0] * np.nan), "finite"),
        (lambda op: op.load(1j), "real numbers"),
        (lambda op: hf.FractionalLaplacian(op.mesh, 0.5, tol=1e-13), "below 1e-12"),
        (lambda op: hf.FractionalLaplacian(op.mesh, "half"), "real number"),
        (lambda op: hf.FractionalLaplacian("disc.msh", 0.5), "read_mesh"),
        (lambda op: hf.FractionalLaplacian(hf.Mesh([0, 1], [[0, 1]]), 0.5), "no interior vertex"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(hf.FractionalLaplacian(hf.meshes.interval(0.5), 0.5))


def test_load_and_mass():
    mesh = random_mesh(80, 0)
    operator, inner = hf.FractionalLaplacian(mesh, 0.5), np.zeros(len(mesh.points))
    inner[mesh.dofs] = np.random.default_rng(0).random(len(mesh.dofs))
    np.testing.assert_allclose(operator.load(inner), operator.mass() @ inner[mesh.dofs])
    np.testing.assert_allclose(operator.load(lambda x: 2 + x @ [1, 3]), operator.load(2 + mesh.points @ [1, 3]))
    np.testing.assert_allclose(operator.load(lambda x: 2), operator.load(2))
    # One hat on (−1, 1), and one on the square: ∫ x⁶ φ = 1/28, and ∫ x² φ = 1/6.
    assert hf.FractionalLaplacian(hf.meshes.interval(1), 0.5).load(lambda x: x**6) == pytest.approx(1 / 28)
    assert hf.FractionalLaplacian(hf.meshes.square(1), 0.5).load(lambda x: x[:, 0] ** 2) == pytest.approx(1 / 6)


@pytest.mark.parametrize("spokes", [12, 130])
def test_a_diagonal_tile_agrees_with_single_rows(spokes):
    """It shares means between both orders of two edges, unless it has too many, as around this hub."""
    angles = 2 * np.pi * np.arange(spokes) / spokes
    ring = np.column_stack([np.cos(angles), np.sin(angles)])
    points = np.vstack([[0, 0], ring, 1.05 * ring @ [[1, 0.02], [-0.02, 1]], 1.1 * ring])
    operator = hf.FractionalLaplacian(hf.Mesh(points, Delaunay(points).simplices), 0.6, 1e-8)
    hats = np.append(0, np.arange(1, 2 * spokes, 5))
    rows = np.vstack([operator.entries([i], hats) for i in hats])
    assert entry_error(operator.entries(hats, hats), rows) <= 2e-8
