import tracemalloc

import numpy as np
import pytest
from cases import check_kernel, check_products, kernel_matrix, point_cloud, spectral_norm

import pyhfrac as hf


def from_entries(M, partition, tol, **options):
    return hf.HMatrix.from_entries(lambda rows, cols: M[np.ix_(rows, cols)], partition, tol=tol, **options)


@pytest.mark.parametrize("leaf_size", [1, 5, 150, 10**6])
def test_any_leaf_size(leaf_size, simd):
    operator = hf.FractionalLaplacian(hf.meshes.lshape(0.08), 0.6)
    A, H = operator.assemble("dense"), operator.assemble("h", 1e-7, operator.partition(3, leaf_size)).toarray()
    assert np.array_equal(H, H.T) and spectral_norm(A - H) <= 1e-7 * spectral_norm(A)


def test_assembly_never_holds_the_dense_matrix():
    operator = hf.FractionalLaplacian(hf.meshes.interval(1e-4), 0.5)
    tracemalloc.start()
    H = operator.assemble("h", tol=1e-6)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert H.nbytes < peak < 8 * H.shape[0] ** 2 / 20


@pytest.mark.parametrize("kernel", ["definite", "skewed"])
def test_products(kernel, simd):
    points = point_cloud("lopsided", 801)
    H = hf.HMatrix.from_dense(kernel_matrix(kernel, points), hf.Partition.from_points(points, leaf_size=9), tol=1e-5)
    check_products(H)


def test_from_dense_is_the_blockwise_best():
    points = point_cloud("plane", 400)
    M, partition = kernel_matrix("skewed", points), hf.Partition.from_points(points, leaf_size=20)
    for rank in (0, 3):
        H = hf.HMatrix.from_dense(M, partition, rank=rank)
        error = M - H.toarray()
        assert H.max_rank == rank and H.partition is partition
        assert not any(error[np.ix_(*block)].any() for block in partition.near)
        for block in partition.far:
            sigma = np.append(np.linalg.svd(M[np.ix_(*block)], compute_uv=False), [0] * 3)
            assert np.linalg.norm(error[np.ix_(*block)], 2) == pytest.approx(sigma[rank], abs=1e-13)


@pytest.mark.parametrize("kernel", ["definite", "compact", "skewed"])
@pytest.mark.parametrize("cloud", ["line", "plane", "space", "lopsided", "repeated"])
def test_other_kernels_meet_their_tolerance(cloud, kernel):
    check_kernel(hf.HMatrix, kernel, point_cloud(cloud, 1500))


def test_cross_approximation_is_not_fooled_by_zeros():
    """Even and odd points do not interact, and most rows are zero."""
    points, index = point_cloud("line", 2000), np.arange(2000)
    M = kernel_matrix("definite", points) * (index[:, None] % 2 == index % 2) * (index[:, None] % 7 == 0)
    H = from_entries(M, hf.Partition.from_points(points), 1e-8)
    assert spectral_norm(M - H.toarray()) <= 1e-8 * spectral_norm(M)


@pytest.mark.parametrize("factor", [0, 1e-200, 1e200])
def test_extreme_scales(factor):
    points = point_cloud("plane", 300)
    M = factor * kernel_matrix("skewed", points)
    H = from_entries(M, hf.Partition.from_points(points, leaf_size=10), 1e-6)
    assert spectral_norm(M - H.toarray()) <= 1e-6 * spectral_norm(M)


def test_symmetric_storage_halves_the_memory():
    points = point_cloud("plane", 1000)
    M, partition = kernel_matrix("definite", points), hf.Partition.from_points(points, leaf_size=16)
    half, whole = from_entries(M, partition, 1e-6, symmetric=True), from_entries(M, partition, 1e-6)
    assert half.nbytes < 0.55 * whole.nbytes and "symmetric" in repr(half) and f"up to {half.max_rank}" in repr(half)
    assert spectral_norm(M - half.toarray()) <= 1e-6 * spectral_norm(M)


def test_bad_callbacks_and_arguments():
    partition, calls = hf.Partition.from_points(point_cloud("plane", 300), leaf_size=10), iter(range(150))

    def failing(rows, cols):
        return np.ones((len(rows), len(cols))) / {k: 1 for k in range(100)}[next(calls)]

    with pytest.raises(KeyError):
        hf.HMatrix.from_entries(failing, partition)
    with pytest.raises(ValueError, match="must return shape"):
        hf.HMatrix.from_entries(lambda rows, cols: np.ones(3), partition)
    with pytest.raises(ValueError, match="finite"):
        from_entries(np.full((300, 300), np.inf), partition, 1e-3)
    with pytest.raises(ValueError, match="not both"):
        hf.HMatrix.from_dense(np.eye(300), partition, rank=1, tol=0.1)
    with pytest.raises(ValueError, match="partition is for"):
        hf.HMatrix.from_dense(np.eye(3), partition)


def test_picture_shows_every_block_and_its_rank():
    H = hf.FractionalLaplacian(hf.meshes.interval(0.005), 0.5).assemble()
    ax = H.plot()
    far, near = ax.collections
    assert (len(far.get_paths()), len(near.get_paths())) == (len(H.partition.far), len(H.partition.near))
    assert max(int(label.get_text()) for label in ax.texts) == H.max_rank
