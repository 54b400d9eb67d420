import pickle

import numpy as np
import pytest
from cases import ROOT, cornered, graded, kernel_matrix, point_cloud, slow, spectral_norm
from scipy.linalg import lu_factor
from scipy.linalg.blas import dsymv
from scipy.linalg.lapack import dgetri, dpotrf, dpotri
from scipy.sparse.linalg import LinearOperator, aslinearoperator, cg

import pyhfrac as hf
from pyhfrac.matrix.h import blocks


def product(F):
    return F.L @ (F.U @ np.eye(F.shape[0]))


def compressed(M, points, leaf_size=12):
    return hf.HMatrix.from_dense(M, hf.Partition.from_points(points, leaf_size=leaf_size), tol=1e-13)


def by_lapack(A, definite):
    """A and A⁻¹ as operators, and log |det A|. Symmetry saves most of the time."""
    if not definite:
        factors, pivots = lu_factor(A)
        exact = dgetri(factors, pivots, 64 * len(A))[0]
        return aslinearoperator(A), aslinearoperator(exact), np.log(np.abs(factors.diagonal())).sum()
    R = dpotrf(A.T)[0]
    products = [lambda x, upper=upper: dsymv(1, upper, x.ravel()) for upper in (A.T, dpotri(R)[0])]
    return *(LinearOperator(A.shape, times, times, dtype=float) for times in products), 2 * np.log(R.diagonal()).sum()


def check_against_lapack(H, tolerances, factorizations, *, invert=True, relative_logdet=False):
    A = H.toarray()
    matrix, exact, logdet = by_lapack(A, hf.cholesky in factorizations and np.array_equal(A, A.T))
    norm, inverse_norm = spectral_norm(matrix), spectral_norm(exact)
    for tol in tolerances:
        for factorize in factorizations:
            F = factorize(H, tol=tol)
            assert spectral_norm(matrix - F.L @ F.U) <= tol * norm
            assert F.logdet() == pytest.approx(logdet, abs=tol * (abs(logdet) if relative_logdet else len(A)))
        assert not invert or spectral_norm(exact - hf.inverse(H, tol=tol)) <= tol * inverse_norm
    assert np.array_equal(H.toarray(), A)


@pytest.mark.slow
@pytest.mark.parametrize("s", [0.1, 0.5, 0.9])
@pytest.mark.parametrize("name", ["uniform", "graded"])
def test_stiffness_matrices_of_4000_unknowns(name, s):
    mesh = hf.meshes.disc(0.027) if name == "uniform" else cornered(0.031, 3)
    H = hf.FractionalLaplacian(mesh, s).assemble("h", tol=1e-10)
    check_against_lapack(H, [1e-3, 1e-6, 1e-9], [hf.lu, hf.cholesky])


@pytest.mark.parametrize("s", [0.1, 0.9])
@pytest.mark.parametrize("mesh", [graded(hf.meshes.disc(0.06), 2), graded(hf.meshes.interval(0.004), 2)], ids=repr)
def test_meshes_graded_toward_the_boundary(mesh, s, simd):
    operator = hf.FractionalLaplacian(mesh, s)
    check_against_lapack(operator.assemble("h", 1e-11, operator.partition(2, 15)), [1e-2, 1e-8], [hf.lu, hf.cholesky])


@pytest.mark.parametrize("kernel", ["definite", "compact", "skewed"])
@pytest.mark.parametrize("cloud", ["line", "plane", "space", "lopsided", "repeated"])
def test_any_partition(cloud, kernel):
    points = point_cloud(cloud, 1101)
    H = compressed(kernel_matrix(kernel, points), points)
    check_against_lapack(H, [1e-3, 1e-9], [hf.lu] if kernel == "skewed" else [hf.lu, hf.cholesky])


@pytest.mark.parametrize(("n", "leaf_size"), [(1, 1), (2, 1), (3, 5), (61, 1), (130, 3), (700, 300)])
def test_odd_sizes(n, leaf_size, simd):
    points = point_cloud("plane", n)
    check_against_lapack(compressed(kernel_matrix("definite", points), points, leaf_size), [1e-8], [hf.cholesky])
    check_against_lapack(compressed(kernel_matrix("skewed", points), points, leaf_size), [1e-8], [hf.lu])


@pytest.mark.slow
def test_a_very_deep_tree_and_a_huge_rank():
    points = 0.5 ** np.arange(900.0)[:, None]
    H = compressed(kernel_matrix("definite", points), points, 1)
    assert H.partition.depth > 400
    check_against_lapack(H, [1e-6], [hf.cholesky])
    np.testing.assert_allclose(hf.inverse(H, rank=10**12) @ (H @ points), points, atol=1e-10)


def test_pivoting_within_leaves():
    """Rows are shifted within each leaf, which leaves zeros on the diagonal."""
    points = np.arange(640.0)[:, None] / 640
    M = kernel_matrix("skewed", points).reshape(-1, 10, 640)[:, np.roll(np.arange(10), 3)].reshape(640, 640)
    np.fill_diagonal(M, 0)
    partition = hf.Partition.from_points(points, leaf_size=10)
    H = hf.HMatrix.from_entries(lambda rows, cols: M[np.ix_(rows, cols)], partition, tol=1e-12)
    check_against_lapack(H, [1e-4, 1e-10], [hf.lu])


def test_symmetric_indefinite():
    points = point_cloud("line", 500)
    M = kernel_matrix("definite", points)
    H = compressed(2.5 * np.eye(500) - M, points)
    check_against_lapack(H, [1e-6], [hf.lu])
    with pytest.raises(np.linalg.LinAlgError, match=r"not positive definite.*try lu"):
        hf.cholesky(H, tol=0.1)


def test_solves():
    points, B = point_cloud("plane", 600), np.random.default_rng(0).standard_normal((600, 41))
    M = kernel_matrix("skewed", points)
    F = hf.lu(compressed(M, points), tol=1e-13)
    for b in (B, B[:, 0], B[:, :1], B[:, :0], B[:, ::2], B[:, 0] + 1j * B[:, 1], np.arange(600)):
        np.testing.assert_allclose(M @ F.solve(b), b, atol=1e-9)
    np.testing.assert_allclose(M.T @ (F.inv.T @ B), B, atol=1e-10)
    assert np.array_equal(pickle.loads(pickle.dumps(F)).solve(B), F.inv @ B)
    for bad in (np.ones(599), np.full(600, np.nan)):
        with pytest.raises(ValueError, match="b must"):
            F.solve(bad)


def test_cholesky_factor_is_triangular():
    H = hf.FractionalLaplacian(hf.meshes.interval(0.005), 0.7).assemble()
    F = hf.cholesky(H, tol=1e-12)
    np.testing.assert_allclose(F.L @ np.eye(399), np.linalg.cholesky(H.toarray()), atol=1e-9)
    assert F.nbytes < 0.6 * hf.lu(H, tol=1e-12).nbytes and "Cholesky" in repr(F)


@pytest.mark.parametrize("s", [slow(0.25), 0.5, slow(0.75)])
def test_computed_inverse_is_nearly_the_best(s):
    operator = hf.FractionalLaplacian(hf.read_mesh(ROOT / "examples/meshes/square_coarse.npz"), s)
    H = operator.assemble("h", 1e-12, operator.partition(2, 20))
    exact = np.linalg.inv(H.toarray())
    for rank in (4, 8, 12, 16):
        computed, best = hf.inverse(H, rank=rank), hf.inverse(H, rank=rank, method="svd")
        assert computed.max_rank == rank and computed.partition is H.partition
        assert spectral_norm(exact - computed.toarray()) <= 1.5 * spectral_norm(exact - best.toarray())


@pytest.mark.parametrize("factorize", [hf.lu, hf.cholesky])
def test_factors_improve_with_rank(factorize):
    H = hf.FractionalLaplacian(hf.meshes.disc(0.05), 0.5).assemble("h", 1e-11)
    A, factorizations = H.toarray(), [factorize(H, rank=rank) for rank in (0, 2, 6, 14)]
    errors = [spectral_norm(A - product(F)) for F in factorizations]
    assert (np.diff(np.log10(errors)) < -1).all() and (np.diff([F.nbytes for F in factorizations]) > 0).all()


@pytest.mark.parametrize("s", [0.02, 0.5, 0.98])
@pytest.mark.parametrize(
    "mesh",
    [hf.meshes.disc(0.02), graded(hf.meshes.disc(0.04), 2), cornered(0.04, 3), hf.meshes.interval(5e-4)],
    ids=repr,
)
def test_a_cheap_preconditioner_always_exists(mesh, s):
    operator = hf.FractionalLaplacian(mesh, s)
    A = operator.assemble("h", tol=1e-8)
    for accuracy in {"tol": 0.1}, {"rank": 1}:
        assert cg(A, operator.load(1), rtol=1e-7, maxiter=60, M=hf.cholesky(A, **accuracy).inv)[1] == 0


@pytest.mark.parametrize("accuracy", [{"tol": 0.1}, {"rank": 1}], ids=str)
def test_cholesky_survives_a_pivot_spoilt_by_truncation(accuracy):
    points = point_cloud("plane", 700)
    M = np.exp(-8 * ((points[:, None] - points) ** 2).sum(axis=2)) + 1e-6 * np.eye(700)
    H = compressed(M, points)
    F = hf.cholesky(H, **accuracy)
    assert np.isfinite(F.logdet())
    if "tol" in accuracy:
        assert spectral_norm(M - product(F)) <= 0.1 * spectral_norm(M)
    else:
        assert F.nbytes <= 1.1 * hf.HMatrix.from_dense(M, H.partition, rank=1).nbytes


@pytest.mark.parametrize("call", [hf.lu, hf.cholesky, hf.inverse])
@pytest.mark.parametrize("accuracy", [{"tol": 1e-2}, {"tol": 1e-8}, {"rank": 3}], ids=str)
@pytest.mark.parametrize("kind", ["zero", "ones", "twin points"])
def test_singular_matrices_break_down(kind, accuracy, call):
    points = point_cloud("plane", 400)
    points[17] = points[301]
    M = {"zero": np.zeros((400, 400)), "ones": np.ones((400, 400))}.get(
        kind, kernel_matrix("definite", points) - np.eye(400)
    )
    H = compressed(M, points)
    with pytest.raises(np.linalg.LinAlgError, match=r"broke down at row \d+.*[Tt]ry"):
        call(H, **accuracy)
    np.testing.assert_allclose(H @ np.ones(400), M.sum(axis=1), atol=1e-9)


def test_unreachable_tolerances_warn():
    H = hf.FractionalLaplacian(hf.meshes.interval(0.001), 0.95).assemble("h", 1e-12)
    with pytest.warns(RuntimeWarning, match="inverse misses tol"):
        hf.inverse(H, tol=1e-14)
    M = np.kron([[1e-9, 1], [1, 1]], np.eye(10)) * np.random.default_rng(0).uniform(1, 2, (20, 20))
    with pytest.warns(RuntimeWarning, match="factors miss tol"):
        hf.lu(compressed(M, np.arange(20.0), 10), tol=1e-12)


def test_storage_grows_when_ranks_are_high(monkeypatch):
    points = point_cloud("plane", 400)
    M = kernel_matrix("skewed", points)
    monkeypatch.setattr(blocks, "expected_far_size", lambda *arguments: 10)
    H = hf.HMatrix.from_entries(lambda rows, cols: M[np.ix_(rows, cols)], hf.Partition.from_points(points, 2, 10))
    assert spectral_norm(M - H.toarray()) <= 1e-8 * spectral_norm(M)
    check_against_lapack(H, [1e-8], [hf.lu])


def test_arrays_and_bad_arguments():
    points = point_cloud("plane", 200)
    M, partition = kernel_matrix("skewed", points), hf.Partition.from_points(points, leaf_size=10)
    exact, H = np.linalg.inv(M), compressed(M, points)
    for method in ("svd", "arithmetic"):
        B = hf.inverse(M, tol=1e-6, method=method, partition=partition)
        assert spectral_norm(exact - B.toarray()) <= 1e-6 * spectral_norm(exact)
    for call, message in [
        (lambda: hf.lu(M), "from_dense"),
        (lambda: hf.cholesky(H), "symmetric.*try lu"),
        (lambda: hf.inverse(M, rank=2), "partition="),
        (lambda: hf.inverse(H, rank=-1), "rank must"),
        (lambda: hf.inverse(H, method="other"), "method must"),
        (lambda: hf.inverse(H, partition=partition), "own partition"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
