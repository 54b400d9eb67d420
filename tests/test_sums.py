"""α A + S, A + B, D @ A and A @ D for compressed matrices."""

import numpy as np
import pytest
import scipy.sparse.linalg
from cases import check_products, slow, spectral_norm
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

import pyhfrac as hf

OPERATOR = hf.FractionalLaplacian(hf.meshes.lshape(0.09), 0.6)
MATRICES = {format: OPERATOR.assemble(format, 1e-5, OPERATOR.partition(leaf_size=12)) for format in ("h", "h2")}
SCATTERED = sparse.random(*OPERATOR.shape, density=0.002, random_state=0, format="csr")
TERMS = {
    "mass": OPERATOR.mass(lambda x: 2 + x[:, 0]),
    "advection": OPERATOR.advection([1.0, -2.0]),
    "scattered": 0.01 * SCATTERED,
    "scattered and symmetric": 0.01 * (SCATTERED + SCATTERED.T),
}


@pytest.mark.parametrize("format", MATRICES)
@pytest.mark.parametrize("term", ["mass", "advection", slow("scattered"), slow("scattered and symmetric")])
def test_sum_is_exact_and_can_be_factored_inverted_and_saved(format, term, tmp_path):
    A, S = MATRICES[format], TERMS[term]
    before = A.toarray()
    B = 0.7 * A + S
    exact = 0.7 * before + S.toarray()
    assert type(B) is type(A) and B.partition is A.partition and np.array_equal(A.toarray(), before)
    assert np.abs(B.toarray() - exact).max() < 1e-13 * np.abs(exact).max()
    assert ("symmetric" in repr(B)) == (term in ("mass", "scattered and symmetric"))
    check_products(B)
    for factor in [hf.lu, hf.cholesky] if term == "mass" else [hf.lu]:
        for tol in 1e-3, 1e-10:
            F = factor(B, tol=tol)
            assert spectral_norm(F.L @ (F.U @ np.eye(len(exact))) - exact) <= tol * spectral_norm(exact)
    inverse = np.linalg.inv(exact)
    assert spectral_norm(hf.inverse(B, tol=1e-6).toarray() - inverse) <= 1e-6 * spectral_norm(inverse)
    hf.save(tmp_path / "B.hf", B)
    assert np.array_equal(hf.load(tmp_path / "B.hf").toarray(), B.toarray())


@pytest.mark.parametrize("format", MATRICES)
def test_each_way_to_write_it(format):
    A, S = MATRICES[format], TERMS["advection"]
    a, s = A.toarray(), S.toarray()
    repeats = sparse.coo_matrix(([1, 2], ([0, 0], [1, 1])), A.shape)
    for B, exact in [
        (S + A * np.float32(2), s + 2 * a),
        (S - A, s - a),
        (A / 4 - sparse.dia_array(S), a / 4 - s),
        (np.float64(-1e60) * A + S + S.T, -1e60 * a + s + s.T),
        (0 * A + S, s),
        (-3 * (A + S) + 0 * S, -3 * (a + s)),
        (A + repeats, a + repeats.toarray()),
    ]:
        assert type(B) is type(A) and np.abs(B.toarray() - exact).max() <= 1e-14 * np.abs(exact).max()
    x = np.arange(len(a))
    for lazy, exact in (1j * A, 1j * a), (A - 2 * A, -a), (A + A.T, 2 * a):
        assert isinstance(lazy, LinearOperator) and np.allclose(lazy @ x, exact @ x)
    with pytest.raises(ValueError, match=r"shape \(2, 2\) cannot be added"):
        A + sparse.eye(2)
    with pytest.raises(TypeError, match="real numbers"):
        A + 1j * S
    with pytest.raises(ValueError, match="finite"):
        A + np.nan * S


@pytest.mark.slow
@pytest.mark.parametrize("kind", [hf.HMatrix, hf.H2Matrix])
@pytest.mark.parametrize("size", [1, 30, 400])
def test_unsymmetric_matrices_and_single_blocks(kind, size):
    points = np.random.default_rng(size).random((size, 2))
    kernel = np.exp(-np.linalg.norm(points[:, None] - points, axis=2))
    S = sparse.random(size, size, density=min(1, 3 / size), random_state=1)
    for matrix in kernel, kernel * (1 + points[:, 0]):
        A = kind.from_dense(matrix, hf.Partition.from_points(points), tol=1e-5)
        for term in S, sparse.eye(size):
            assert np.abs((term - 2 * A).toarray() - term.toarray() + 2 * A.toarray()).max() < 1e-11


@pytest.mark.parametrize("format", ["h", "h2"])
@pytest.mark.parametrize("dtype", ["uint8", "int8", "bool", "float32"])
@pytest.mark.parametrize("kind", [scipy.sparse.csr_array, scipy.sparse.coo_matrix])
def test_sparse_operands_of_any_type(format, dtype, kind):
    A = hf.FractionalLaplacian(hf.meshes.interval(0.02), 0.5).assemble(format)
    dense, x = A.toarray(), np.arange(A.shape[0])
    full = (-128 if dtype == "int8" else 1) * np.eye(len(x), k=1)
    S = kind(full.astype(dtype))
    assert (A - S).toarray() == pytest.approx(dense - full)
    assert (S - A).toarray() == pytest.approx(full - dense)
    for product, exact in (S @ A, full @ dense), (A @ S, dense @ full):
        assert isinstance(product, scipy.sparse.linalg.LinearOperator)
        assert product @ x == pytest.approx(exact @ x)


@pytest.mark.parametrize("format", MATRICES)
def test_sum_of_two_compressed_matrices(format, tmp_path):
    A = MATRICES[format]
    other = hf.FractionalLaplacian(OPERATOR.mesh, 0.2)
    B = other.assemble(format, 1e-7, other.partition(leaf_size=12))
    for first, second in (A, B), (A + TERMS["advection"], -B), (A, -A), (A, A):
        C = first + second
        exact = first.toarray() + second.toarray()
        assert type(C) is type(A)
        assert np.abs(C.toarray() - exact).max() < 1e-13 * A.toarray().max()
    assert (A + A).nbytes < 2.1 * A.nbytes
    C = A + B
    x = np.cos(np.arange(A.shape[0]))
    assert hf.cholesky(C, tol=1e-12).solve(A @ x + B @ x) == pytest.approx(x, abs=1e-9)
    hf.save(tmp_path / "C.hf", C)
    assert np.array_equal(hf.load(tmp_path / "C.hf").toarray(), C.toarray())
    for unlike in other.assemble(format), MATRICES["h" if format == "h2" else "h2"]:
        assert (A + unlike) @ x == pytest.approx(A @ x + unlike @ x)


@pytest.mark.parametrize("format", MATRICES)
def test_a_sum_keeps_the_small_rows_of_a_graded_mesh(format):
    mesh = hf.meshes.interval(0.02, grading=6)
    A, B = (hf.FractionalLaplacian(mesh, s).assemble(format) for s in (0.05, 0.1))
    exact = A.toarray() + B.toarray()
    weights = exact.diagonal() ** -0.5
    assert spectral_norm(weights * ((A + B).toarray() - exact) * weights[:, None]) < 1e-13


@pytest.mark.parametrize("format", MATRICES)
def test_products_with_a_diagonal_matrix(format):
    A = MATRICES[format]
    a = A.toarray()
    d = 10 ** np.random.default_rng(0).uniform(-1, 1, len(a))
    D = sparse.diags_array(d)
    mask = sparse.csr_matrix(np.diag(d > 1))
    for B, exact in [
        (D @ A, d[:, None] * a),
        (A @ D, a * d),
        (D @ A @ D, d[:, None] * a * d),
        (D @ (2 * (A @ -D)), -2 * d[:, None] * a * d),
        (mask @ (A + TERMS["advection"]), (d > 1)[:, None] * (a + TERMS["advection"])),
    ]:
        assert type(B) is type(A)
        assert np.abs(B.toarray() - exact).max() <= 1e-14 * np.abs(exact).max()
        check_products(B)
    x = np.cos(np.arange(len(a)))
    assert hf.lu(D @ A, tol=1e-12).solve(d * (a @ x)) == pytest.approx(x, abs=1e-8)
    assert hf.cholesky(D @ A @ D, tol=1e-12).solve(d * (a @ (d * x))) == pytest.approx(x, abs=1e-8)
    assert (1j * D) @ A @ x == pytest.approx(1j * d * (a @ x))
