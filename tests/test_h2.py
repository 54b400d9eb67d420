import tracemalloc
from functools import cache

import numpy as np
import pytest
from cases import (
    check_kernel,
    check_products,
    cornered,
    graded,
    kernel_matrix,
    mapped,
    point_cloud,
    random_mesh,
    slow,
    spectral_norm,
    strip,
)
from sweep import reference_matrix

import pyhfrac as hf
from pyhfrac.matrix.h2.nested import GrowingArray

MESHES = {
    "disc": lambda: hf.meshes.disc(0.035),
    "graded disc": lambda: graded(hf.meshes.disc(0.045), 2),
    "graded corner": lambda: cornered(0.045, 3),
    "random": lambda: random_mesh(1500, 0),
    "interval": lambda: hf.meshes.interval(0.001),
    "graded interval": lambda: graded(hf.meshes.interval(0.001), 3),
}
TOLS = (1e-4, 1e-6, 1e-8)


def from_entries(M, partition, tol, **options):
    return hf.H2Matrix.from_entries(lambda rows, cols: M[np.ix_(rows, cols)], partition, tol=tol, **options)


@cache
def square(s):
    return hf.FractionalLaplacian(hf.meshes.square(0.05), s).assemble("h2", 1e-12)


@pytest.mark.parametrize("s", [slow(0.1), slow(0.5), 0.9])
@pytest.mark.parametrize("name", MESHES)
def test_assembly_of_h_and_h2_meets_its_tolerance(name, s):
    operator = hf.FractionalLaplacian(MESHES[name](), s)
    A = operator.assemble("dense")
    scale = np.sqrt(np.outer(A.diagonal(), A.diagonal()))
    for format in "h", "h2":
        sizes = []
        for tol in TOLS:
            matrix = operator.assemble(format, tol=tol)
            error = A - matrix.toarray()
            assert spectral_norm(error) <= tol * A.max()  # no entry exceeds the norm
            assert spectral_norm(error / scale) <= tol
            sizes.append(matrix.nbytes)
        assert sizes[0] < sizes[1] < sizes[2] < 0.45 * A.nbytes


@pytest.mark.parametrize(
    ("mesh", "s", "leaf_size"),
    [
        (lambda: hf.meshes.interval(0.001), 0.1, 32),
        (lambda: hf.meshes.interval(0.004, grading=4), 0.1, 16),
        (lambda: strip(1500, 2), 0.02, 8),
    ],
    ids=["interval", "graded interval", "strip"],
)
def test_the_most_distant_far_field_is_sampled_on_long_domains(mesh, s, leaf_size):
    operator = hf.FractionalLaplacian(mesh(), s)
    A = reference_matrix(operator.mesh, s)
    scale = np.sqrt(np.outer(A.diagonal(), A.diagonal()))
    for tol in 1e-11, 1e-12:
        matrix = operator.assemble("h2", tol, operator.partition(leaf_size=leaf_size))
        assert spectral_norm((A - matrix.toarray()) / scale) <= tol


@pytest.mark.parametrize(("eta", "leaf_size"), [(3, 1), (0.5, 5), (20, 12), (2, 150), (2, 10**6)])
def test_any_partition(eta, leaf_size, simd):
    operator = hf.FractionalLaplacian(hf.meshes.lshape(0.06), 0.6)
    A, H2 = operator.assemble("dense"), operator.assemble("h2", 1e-7, operator.partition(eta, leaf_size))
    assert spectral_norm(A - H2 @ np.eye(len(A))) <= 1e-7 * spectral_norm(A)
    assert np.array_equal(H2.toarray(), H2.toarray().T)


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_assembly_scales_with_the_mesh(factor):
    H2 = hf.FractionalLaplacian(mapped(hf.meshes.square(0.05), lambda p: factor * p), 0.25).assemble("h2", 1e-7)
    exact = factor**1.5 * square(0.25).toarray()
    assert spectral_norm(exact - H2.toarray()) <= 1e-7 * exact.max()


def test_assembly_takes_linear_memory():
    def peak_per_unknown(h):
        operator = hf.FractionalLaplacian(hf.meshes.interval(h), 0.5)
        tracemalloc.start()
        operator.assemble("h2", tol=1e-8)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak / operator.shape[0]

    assert peak_per_unknown(2e-5) < 1.05 * peak_per_unknown(2e-4)


@pytest.mark.parametrize("kernel", ["definite", "skewed"])
@pytest.mark.parametrize(("tol", "precision"), [(1e-5, np.float32), (1e-12, np.float64)])
def test_products(kernel, tol, precision, simd):
    points = point_cloud("lopsided", 801)
    H2 = hf.H2Matrix.from_dense(kernel_matrix(kernel, points), hf.Partition.from_points(points, leaf_size=9), tol=tol)
    assert H2.storage.couplings.dtype == precision
    check_products(H2)


@pytest.mark.parametrize("kernel", ["definite", "compact", "skewed"])
@pytest.mark.parametrize("cloud", ["line", "plane", "space", "lopsided", "repeated"])
def test_other_kernels_meet_their_tolerance(cloud, kernel):
    check_kernel(hf.H2Matrix, kernel, point_cloud(cloud, 900))


def test_tall_couplings():
    """Noise has full rank, here above the rows of a strip that a product widens at a time."""
    M, partition = np.random.default_rng(0).random((600, 600)), hf.Partition.from_points(np.arange(600), leaf_size=40)
    H2 = hf.H2Matrix.from_dense(M, partition, tol=1e-6)
    assert H2.max_rank > 128 and spectral_norm(M - H2 @ np.eye(600)) <= 1e-6 * spectral_norm(M)


@pytest.mark.parametrize("factor", [0, 1e-200, 1e-40, 1e40, 1e200])
def test_extreme_scales(factor):
    points = point_cloud("plane", 300)
    M = factor * kernel_matrix("skewed", points)
    H2 = from_entries(M, hf.Partition.from_points(points, leaf_size=10), 1e-6)
    assert spectral_norm(M - H2.toarray()) <= 1e-6 * spectral_norm(M)


def test_from_hmatrix_by_tol_and_by_rank():
    H = hf.FractionalLaplacian(hf.meshes.disc(0.035), 0.4).assemble("h", 1e-10)
    A, norm = H.toarray(), spectral_norm(H)
    for tol in (1e-4, 1e-8, 1e-14):
        H2 = hf.H2Matrix.from_hmatrix(H, tol=tol)
        assert spectral_norm(A - H2.toarray()) <= tol * norm and H2.partition is H.partition
    capped = [hf.H2Matrix.from_hmatrix(H, rank=rank) for rank in (0, 3, 9, 27)]
    errors = np.array([spectral_norm(A - H2.toarray()) for H2 in capped])
    assert [H2.max_rank for H2 in capped] == [0, 3, 9, 27] and (errors[1:] < errors[:-1] / 10).all()


def test_a_kernel_of_low_rank_gets_bases_of_that_rank():
    points = point_cloud("plane", 600)
    M = (1 + points @ points.T) ** 2  # spanned by the six monomials up to degree 2
    H2 = hf.H2Matrix.from_dense(M, hf.Partition.from_points(points, leaf_size=20), tol=1e-12)
    assert H2.max_rank == 6 and spectral_norm(M - H2.toarray()) <= 1e-12 * spectral_norm(M)


@pytest.mark.parametrize("s", [slow(0.1), 0.9])
@pytest.mark.parametrize("name", ["disc", "graded corner", "interval", "graded interval"])
def test_inverse_meets_its_tolerance(name, s):
    A = hf.FractionalLaplacian(MESHES[name](), s).assemble("h2", 1e-10)
    exact = np.linalg.inv(A.toarray())
    norm = spectral_norm(exact)
    for tol in TOLS:
        B = hf.inverse(A, tol=tol, format="h2")
        assert isinstance(B, hf.H2Matrix) and spectral_norm(exact - B.toarray()) <= tol * norm


@pytest.mark.parametrize("method", ["arithmetic", slow("svd")])
def test_error_of_the_inverse_falls_exponentially_in_the_rank(method):
    A, ranks, errors = square(0.5), np.array([4, 9, 16, 25, 36]), []
    exact = np.linalg.inv(A.toarray())
    for rank in ranks:
        B = hf.inverse(A, rank=rank, format="h2", method=method)
        errors.append(spectral_norm(exact - B.toarray()))
        assert B.max_rank == rank
    estimate = hf.inverse_error(A, B)
    assert estimate.lower <= 1.01 * errors[-1] and errors[-1] <= estimate.upper
    assert np.polyfit(np.sqrt(ranks), np.log(errors), 1)[0] < -2 and errors[-1] < 1e-6 * spectral_norm(exact)


@pytest.mark.parametrize("factorize", [hf.lu, hf.cholesky])
def test_factorizations_take_it(factorize):
    A = square(0.5)
    M = A.toarray()
    for tol in (1e-3, 1e-10):
        F = factorize(A, tol=tol)
        assert spectral_norm(M - F.L @ (F.U @ np.eye(len(M)))) <= tol * spectral_norm(M)
    assert F.logdet() == pytest.approx(np.linalg.slogdet(M)[1], rel=1e-10)
    assert isinstance(hf.inverse(A, rank=2), hf.HMatrix) and np.array_equal(A.toarray(), M)


def test_a_nonsymmetric_inverse():
    points = point_cloud("lopsided", 700)
    A = from_entries(kernel_matrix("skewed", points), hf.Partition.from_points(points, leaf_size=16), 1e-10)
    exact = np.linalg.inv(A.toarray())
    assert spectral_norm(exact - hf.inverse(A, tol=1e-6, format="h2").toarray()) <= 1e-6 * spectral_norm(exact)


def test_bad_arguments():
    partition = hf.Partition.from_points(point_cloud("plane", 30))
    with pytest.raises(ValueError, match="method must be 'cross' or 'mcbh'"):
        from_entries(np.eye(30), partition, 1e-3, method="aca")
    with pytest.raises(TypeError, match="must be an HMatrix, not ndarray"):
        hf.H2Matrix.from_hmatrix(np.eye(30))
    with pytest.raises(ValueError, match="not both"):
        hf.H2Matrix.from_dense(np.eye(30), partition, rank=1, tol=0.1)
    with pytest.raises(ValueError, match="partition is for"):
        hf.H2Matrix.from_dense(np.eye(3), partition)


def test_picture_and_repr():
    H2 = hf.FractionalLaplacian(hf.meshes.interval(0.005), 0.5).assemble("h2")
    far, near = H2.plot().collections
    assert (len(far.get_paths()), len(near.get_paths())) == (len(H2.partition.far), len(H2.partition.near))
    assert f"H2Matrix 399×399, symmetric: ranks up to {H2.max_rank} " in repr(H2)


@pytest.mark.parametrize("sizes", [[], [5], [1 << 20, 1 << 20], [700_000, 0, 1_500_001]])
def test_a_growing_array_hands_over_all_its_values(sizes):
    array = GrowingArray(np.int32)
    for size in sizes:
        used = array.size
        array.extend(size)[:] = np.arange(used, used + size)
    assert np.array_equal(array.close(), np.arange(sum(sizes)))
