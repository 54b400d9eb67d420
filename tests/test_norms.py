from functools import cache

import numpy as np
import pytest
import scipy.sparse
from cases import cornered, kernel_matrix, point_cloud
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import pyhfrac as hf


def check(estimate, exact):
    assert estimate.lower <= exact <= estimate.upper <= 1.5 * estimate.lower
    assert estimate.value == pytest.approx(exact, rel=0.02)


def spectrum(kind, n, rng):
    """Singular values, of which the largest is 1."""
    return [
        lambda: 0.7 ** np.arange(n),
        lambda: np.append(1 - 1e-4 * np.arange(12), 0.9 * rng.random(n))[:n],
        lambda: np.cos(np.linspace(0, 1.5, n)),
        lambda: np.append(1, np.full(n - 1, 0.97)),
        lambda: 1.0 * (np.arange(n) < 3),
    ][kind]()


def with_spectrum(sigma, m, n, rng):
    U, V = (np.linalg.qr(rng.standard_normal((size, len(sigma))))[0] for size in (m, n))
    return U * sigma @ V.T


@pytest.mark.parametrize("seed", range(60))
def test_norm2(seed):
    rng = np.random.default_rng(seed)
    (m, n), scale = rng.integers(1, 4 if seed < 10 else 300, size=2), 10 ** rng.uniform(-200, 200)
    check(hf.norm2(scale * with_spectrum(spectrum(seed % 5, min(m, n), rng), m, n, rng), seed=seed), scale)


def test_one_large_value_among_many():
    check(hf.norm2(scipy.sparse.diags_array(np.append(1, np.linspace(0, 0.95, 200_000)))), 1)


@cache
def problem(kind):
    if kind == 3:
        points = point_cloud("plane", 350)
        H = hf.HMatrix.from_dense(kernel_matrix("skewed", points), hf.Partition.from_points(points, leaf_size=12))
    else:
        mesh, s = [(hf.meshes.disc(0.09), 0.75), (cornered(0.1, 2), 0.3), (hf.meshes.interval(0.006), 0.6)][kind]
        operator = hf.FractionalLaplacian(mesh, s)
        H = operator.assemble("h", 1e-10, operator.partition(2, 12))
    A = H.toarray()
    rough = np.linalg.inv(A)
    # A Newton step in extended precision, so that the reference is sharper than what it checks.
    correction = rough @ (np.eye(len(A)) - A.astype(np.longdouble) @ rough).astype(float)
    return H, rough + correction, np.linalg.norm(rough, 2)


@pytest.mark.parametrize("seed", range(200))
def test_inverse_error(seed):
    """Errors from 10⁻¹ down to 10⁻¹⁰ of ‖A⁻¹‖: made with a chosen spectrum, or those of real inverses and factors."""
    rng = np.random.default_rng(seed)
    H, exact, norm = problem(seed % 4)
    kind, size = seed // 4 % 7, 10.0 ** -(1 + seed // 20)
    if kind < 5:
        B = explicit = exact + size * norm * with_spectrum(spectrum(kind, len(exact), rng), *exact.shape, rng)
    else:
        B = hf.inverse(H, tol=max(size, 1e-8)) if kind == 5 else hf.lu(H, rank=1 + seed // 70).inv
        explicit = B @ np.eye(len(exact))
    check(hf.inverse_error(H, B, seed=seed), np.linalg.norm(exact - explicit, 2))


def test_inverse_error_of_an_array_and_at_rounding_level():
    H, exact, norm = problem(0)
    check(hf.inverse_error(H.toarray(), 1.001 * exact), 0.001 * norm)
    estimate = hf.inverse_error(H, exact)
    assert estimate.lower == 0 < estimate.upper < 1e-13 * norm


def test_residual_norms():
    H, _, _ = problem(0)
    B, F, identity = hf.inverse(H, rank=3), hf.lu(H, rank=3), np.eye(H.shape[0])
    for op in (aslinearoperator(identity) - B @ H, H - F.L @ F.U):
        check(hf.norm2(op), np.linalg.norm(op @ identity, 2))


def test_an_operator_of_pure_rounding_has_no_lower_bound():
    H, _, _ = problem(0)
    estimate = hf.norm2(H - aslinearoperator(H.toarray()))
    assert estimate.lower == 0 < estimate.upper < 1e-13


def test_estimate_is_seeded_and_prints():
    M = np.random.default_rng(0).standard_normal((200, 200))
    assert hf.norm2(M, seed=3) == hf.norm2(M, seed=3) != hf.norm2(M, seed=4)
    assert hf.norm2(np.zeros((3, 3))) == hf.Estimate(0, 0, 0)
    estimate = hf.Estimate(2.0, 1.5, 2.5)
    assert (float(estimate), f"{estimate:.1e}", f"{estimate}") == (2.0, "2.0e+00", "2 (between 1.5 and 2.5)")


def test_bad_operators():
    with pytest.raises(TypeError, match="rmatvec"):
        hf.norm2(LinearOperator((3, 3), lambda x: x))
    with pytest.raises(TypeError, match="give B an rmatvec"):
        hf.inverse_error(np.eye(3), LinearOperator((3, 3), lambda x: x))
    with pytest.raises(ValueError, match="finite"):
        hf.norm2([[np.nan]])
    with pytest.raises(ValueError, match="one size"):
        hf.inverse_error(np.eye(3), np.eye(2))
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        hf.inverse_error(np.ones((3, 3)), np.eye(3))
