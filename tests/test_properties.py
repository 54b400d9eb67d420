"""What must hold on any mesh and any cloud of points. Each seed draws its own sizes, orders and options."""

import numpy as np
import pytest
from cases import entry_error, kernel_matrix, random_mesh
from scipy.stats import ortho_group

import pyhfrac as hf


def draw_mesh(rng, size):
    if rng.random() < 0.3:
        lengths = np.exp(rng.standard_normal(size))
        cells = np.arange(size)[:, None] + [0, 1]
        return hf.Mesh(np.append(0, lengths.cumsum()), np.delete(cells, rng.integers(size, size=2), axis=0))
    mesh = random_mesh(size, rng.integers(2**32))
    outside = np.linalg.norm(mesh.points[mesh.cells].mean(axis=1) - rng.random(2), axis=1) > rng.uniform(0, 0.3)
    return hf.Mesh(mesh.points, mesh.cells[outside])


def draw_cloud(kind, rng):
    size, dim = rng.integers(150, 300), rng.integers(1, 4)
    points, along = rng.random((size, dim)), rng.random((size, 1))
    return {
        "scattered": points,
        "duplicate": points[rng.integers(size // 8, size=size)],
        "collinear": along * points[0] + points[1],
        "along an axis": np.pad(along.round(2), [(0, 0), (2, 0)]),
        "clumps": points[rng.integers(4, size=size)] + 1e-9 * points * (along < 0.5),
        "one place": np.ones((size, dim)),
    }[kind]


def norm(matrix):
    return np.sqrt(np.linalg.eigvalsh(matrix.T @ matrix)[-1])


def check_tiling(partition):
    count = np.zeros(partition.shape, int)
    for rows, cols in [*partition.far, *partition.near]:
        count[rows[:, None], cols] += 1
    assert (count == 1).all()


def check_arithmetic(matrix, tol, definite):
    A = matrix.toarray()
    exact, size = np.linalg.inv(A), norm(A)
    for factorize in [hf.lu, hf.cholesky][: 1 + definite]:
        F = factorize(matrix, tol=tol)
        assert norm(A - F.L @ (F.U @ np.eye(len(A)))) <= tol * size
    inverse = hf.inverse(matrix, tol=tol, format="h" if isinstance(matrix, hf.HMatrix) else "h2")
    assert norm(exact - inverse.toarray()) <= tol * norm(exact)


@pytest.mark.parametrize("seed", range(24))
def test_the_matrix_is_definite_and_invariant(seed):
    rng = np.random.default_rng(seed)
    mesh, s = draw_mesh(rng, 70), rng.uniform(0.02, 0.98)
    A, dim = hf.FractionalLaplacian(mesh, s).assemble("dense"), mesh.dim
    assert np.array_equal(A, A.T) and np.linalg.eigvalsh(A)[0] > 0

    old, factor = rng.permutation(len(mesh.points)), 10 ** rng.uniform(-9, 9)
    turn = ortho_group.rvs(dim, random_state=rng) if dim > 1 else -np.eye(1)
    cells = rng.permuted(rng.permutation(old.argsort()[mesh.cells]), axis=1)
    other = hf.Mesh(factor * (mesh.points[old] @ turn + rng.uniform(-5, 5, dim)), cells)
    place, operator = np.searchsorted(mesh.dofs, old[other.dofs]), hf.FractionalLaplacian(other, s)
    expected = factor ** (dim - 2 * s) * A[np.ix_(place, place)]
    assert entry_error(operator.assemble("dense"), expected) <= 2e-10
    # A row comes from the formula itself, where the dense matrix is mirrored.
    assert (
        np.abs(operator.entries([0], range(len(A))) - expected[0]) <= 2e-10 * A.max() * factor ** (dim - 2 * s)
    ).all()


@pytest.mark.parametrize("format", ["dense", "h", "h2"])
@pytest.mark.parametrize("mesh", [hf.meshes.interval(2**-7), hf.meshes.lshape(2**-4)], ids=repr)
def test_solutions_scale_and_move_with_the_mesh(mesh, format):
    """These coordinates are dyadic, so that the shift to map coordinates rounds none of them."""
    s, x = 0.7, mesh.points[mesh.cells[::9]].sum(axis=1) / 4 + mesh.points[mesh.cells[::9, 0]] * (3 - mesh.dim) / 4
    u = hf.solve(mesh, s, lambda p: 1 + p[:, 0], format=format)
    for factor, shift in (1e-9, 0), (1e9, 0), (1, np.array([5e5, 4e6])[: mesh.dim]):
        moved = hf.Mesh(factor * mesh.points + shift, mesh.cells)
        v = hf.solve(moved, s, lambda p, a=factor, b=shift: 1 + (p - b)[:, 0] / a, format=format)
        assert v.energy == pytest.approx(factor ** (mesh.dim + 2 * s) * u.energy, rel=2e-6, abs=0)
        np.testing.assert_allclose(v(factor * x + shift) / factor ** (2 * s), u(x), atol=2e-6)


@pytest.mark.parametrize("seed", range(16))
def test_tolerances_hold_on_random_meshes(seed):
    rng = np.random.default_rng(seed)
    operator = hf.FractionalLaplacian(draw_mesh(rng, rng.integers(200, 400)), rng.uniform(0.02, 0.98))
    partition, tol = operator.partition(rng.uniform(0.8, 4), rng.integers(3, 25)), 10 ** rng.uniform(-8, -3)
    check_tiling(partition)
    A, matrices = operator.assemble("dense"), [operator.assemble(format, tol, partition) for format in ("h", "h2")]
    assert len(partition.far) and all(norm(A - matrix.toarray()) <= tol * norm(A) for matrix in matrices)
    check_arithmetic(matrices[seed % 2], tol, True)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["scattered", "duplicate", "collinear", "along an axis", "clumps", "one place"])
def test_tolerances_hold_on_random_clouds(kind, seed):
    rng = np.random.default_rng([seed, len(kind)])
    points, kernel = draw_cloud(kind, rng), ["definite", "skewed", "definite"][seed % 3]
    partition = hf.Partition.from_points(points, rng.uniform(0.8, 4), rng.integers(5, 25))
    check_tiling(partition)
    M, tol = kernel_matrix(kernel, points), 10 ** rng.uniform(-9, -4)
    for matrix_class in hf.HMatrix, hf.H2Matrix:
        matrix = matrix_class.from_entries(lambda rows, cols: M[np.ix_(rows, cols)], partition, tol=tol)
        assert norm(M - matrix.toarray()) <= tol * norm(M)
        check_arithmetic(matrix, tol, kernel == "definite")
