"""`cholesky` and `lu` of an H²-matrix."""

import re
import warnings
from unittest.mock import Mock

import numpy as np
import pytest
from cases import cornered, graded, kernel_matrix, point_cloud, slow, spectral_norm
from scipy.sparse import csr_array, eye_array
from scipy.sparse.linalg import cg
from test_arithmetic import check_against_lapack, product

import pyhfrac as hf
from pyhfrac._support import _machine, runtime
from pyhfrac.matrix.arithmetic.skeleton import elimination, plan
from pyhfrac.matrix.h2 import conversion

BOTH = [hf.lu, hf.cholesky]
MESHES_OF_4000 = {
    "interval": lambda: hf.meshes.interval(0.0005),
    "graded interval": lambda: graded(hf.meshes.interval(0.0005), 2),
    "disc": lambda: hf.meshes.disc(0.027),
    "graded square": lambda: hf.meshes.square(0.047, 3),
    "corner": lambda: cornered(0.031, 3),
    "ball": lambda: hf.meshes.ball(0.095),
    "graded cube": lambda: hf.meshes.cube(0.15, 2),
}


def nested(M, points, leaf_size=12):
    return hf.H2Matrix.from_dense(M, hf.Partition.from_points(points, leaf_size=leaf_size), tol=1e-13)


def check(A, tolerances, factorizations):
    check_against_lapack(A, tolerances, factorizations, invert=False)


def stored(F):
    return F.factors.stored


@pytest.mark.slow
@pytest.mark.parametrize("s", [0.1, 0.5, 0.9])
@pytest.mark.parametrize("name", MESHES_OF_4000)
def test_stiffness_matrices_of_4000_unknowns(name, s):
    mesh = MESHES_OF_4000[name]()
    # The factors are those of the compressed matrix, however close that is to the true one.
    A = hf.FractionalLaplacian(mesh, s).assemble("h2", tol=1e-4 if mesh.dim == 3 else 1e-10)
    # An error E moves log det A by trace(A⁻¹ E). In 1D at s = 0.9, where cond(A) is over 10⁶, that can pass tol · N.
    ill_conditioned = mesh.dim == 1 and s == 0.9
    check_against_lapack(A, [1e-3, 1e-6, 1e-9], BOTH, invert=False, relative_logdet=ill_conditioned)


@pytest.mark.parametrize("seed", [*range(12), *map(slow, range(12, 80))])
def test_every_tolerance_is_met_or_warned_of(seed, simd):
    rng = np.random.default_rng(seed)
    dim = 1 + seed % 2
    mesh = [hf.meshes.interval(rng.uniform(0.002, 0.01)), hf.meshes.disc(rng.uniform(0.06, 0.1))][dim - 1]
    operator = hf.FractionalLaplacian(graded(mesh, rng.choice([1, 2])), rng.uniform(0.02, 0.98))
    partition = operator.partition(rng.choice([1, 2, 4]), rng.integers(4, 40))
    A = operator.assemble("h2", 10 ** rng.uniform(-11, -5), partition)
    A = 10 ** rng.uniform(-3, 3) * A + rng.choice([0, 10]) * operator.mass()
    skewed = A + operator.advection(rng.standard_normal(dim) * A.diagonal().min())
    for matrix, factorize in (A, hf.cholesky), (A, hf.lu), (skewed, hf.lu):
        M = matrix.toarray()
        for tol in 10 ** rng.uniform(-12, -1), 1e-14:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                F = factorize(matrix, tol=tol)
            assert tol == 1e-14 or not caught
            assert spectral_norm(M - product(F)) <= (1e-12 if caught else tol) * spectral_norm(M)


@pytest.mark.parametrize("kernel", ["definite", "compact", "skewed"])
@pytest.mark.parametrize("cloud", ["line", "plane", "space", "lopsided", "repeated"])
def test_any_partition(cloud, kernel):
    points = point_cloud(cloud, 901)
    check(nested(kernel_matrix(kernel, points), points), [1e-3, 1e-9], [hf.lu] if kernel == "skewed" else BOTH)


@pytest.mark.parametrize(("n", "leaf_size"), [(1, 1), (2, 1), (3, 5), (61, 1), (130, 3), (700, 300)])
def test_odd_sizes(n, leaf_size, simd):
    points = point_cloud("plane", n)
    check(nested(kernel_matrix("definite", points), points, leaf_size), [1e-8], [hf.cholesky])
    check(nested(kernel_matrix("skewed", points), points, leaf_size), [1e-8], [hf.lu])


def test_a_very_deep_tree():
    points = 0.5 ** np.arange(300.0)[:, None]
    A = nested(kernel_matrix("definite", points), points, 1)
    assert A.partition.depth > 140
    check(A, [1e-6], BOTH)


@pytest.mark.parametrize("scale", [1e-250, 1e250])
def test_any_scale(scale):
    points = point_cloud("plane", 500)
    M = kernel_matrix("definite", points)
    for A in nested(scale * M, points), scale * nested(M, points):
        for factorize in BOTH:
            assert spectral_norm(M - product(factorize(A, tol=1e-7)) / scale) <= 1e-7 * spectral_norm(M)


def test_no_h_matrix_is_made(monkeypatch):
    A = hf.FractionalLaplacian(hf.meshes.disc(0.05), 0.5).assemble("h2")
    monkeypatch.delattr(conversion, "to_blocks")
    for factorize in BOTH:
        assert hf.inverse_error(A, factorize(A, tol=1e-9).inv).upper < 1e-6


def test_solves_and_products():
    points = point_cloud("plane", 600)
    B = np.random.default_rng(0).standard_normal((600, 141))
    M = kernel_matrix("skewed", points)
    for tol in 1e-3, 1e-13:
        F = hf.lu(nested(M, points), tol=tol)
        assert (stored(F).singles.any()) == (tol == 1e-3)
        P = product(F)
        for b in (B, B[:, 0], B[:, :1], B[:, :0], B[:, ::2], B[:, 0] + 1j * B[:, 1], np.arange(600)):
            np.testing.assert_allclose(P @ F.solve(b), b, atol=1e-9)
        np.testing.assert_allclose(P.T @ (F.inv.T @ B), B, atol=1e-10)
        np.testing.assert_allclose(F.U.T @ (F.L.T @ B), P.T @ B, atol=1e-10)
        assert F.logdet() == pytest.approx(np.linalg.slogdet(P)[1], abs=1e-9)


def test_cholesky_takes_a_matrix_that_is_symmetric_only_in_its_values():
    points = point_cloud("plane", 500)
    M = kernel_matrix("definite", points)
    A = hf.H2Matrix.from_entries(lambda rows, cols: M[np.ix_(rows, cols)], nested(M, points).partition, tol=1e-11)
    F = hf.cholesky(A, tol=1e-8)
    assert spectral_norm(M - product(F)) <= 1e-8 * spectral_norm(M)
    assert np.array_equal(F.L.T @ M[0], F.U @ M[0])


@pytest.mark.parametrize("factorize", BOTH)
@pytest.mark.parametrize("dim", [2, 3])
def test_threads_change_nothing(dim, factorize):
    """In the plane they share the runs of a stage, and in space also the blocks of a step."""
    if dim == 2:
        A = hf.FractionalLaplacian(hf.meshes.disc(0.02), 0.5).assemble("h2", 1e-5)
    else:
        points = point_cloud("space", 1500)
        A = nested(kernel_matrix("definite", points), points, 200)
    b = np.random.default_rng(0).standard_normal(A.shape[0])
    results = []
    for threads in 1, 2, 5:
        with runtime.thread_limit(threads):
            results.append(factorize(A, tol=1e-3).solve(b))
    assert np.array_equal(results[0], results[1]) and np.array_equal(results[0], results[2])


@pytest.mark.parametrize("cloud", ["plane", "lopsided", "space"])
def test_the_runs_of_a_stage_share_no_block(cloud):
    partition = hf.Partition.from_points(point_cloud(cloud, 3000), leaf_size=4)
    tree = partition.trees
    blocks, neighbours, (steps, runs, stages), *_ = plan.make_plan(tree, partition.nodes, plan.REACH)
    level_ends = tree.levels()[np.searchsorted(tree.levels(), np.arange(len(steps)), side="right")]
    rows, near = (np.split(pairs[:, 1], np.flatnonzero(np.diff(pairs[:, 0])) + 1) for pairs in (blocks, neighbours))
    planned = set(map(tuple, blocks.tolist()))
    for stage in range(len(stages) - 1):
        taken = set()
        for run in range(stages[stage], stages[stage + 1]):
            touched = set()
            for t in steps[runs[run] : runs[run + 1]].tolist():
                touched |= {(max(t, j), min(t, j)) for j in rows[t].tolist() if j < level_ends[t]}
                touched |= {(i, j) for i in near[t].tolist() for j in near[t].tolist() if i >= j}
            assert touched <= planned and not touched & taken
            taken |= touched
    assert np.diff(stages).max() > 1
    assert np.diff(runs).max() > 1 or cloud == "lopsided"


def test_memory_is_linear():
    sizes = []
    for h in 0.02, 0.01:
        A = hf.FractionalLaplacian(hf.meshes.disc(h), 0.5).assemble("h2", 1e-5)
        sizes.append(hf.cholesky(A, tol=1e-3).nbytes / A.shape[0])
    assert sizes[1] < 1.2 * sizes[0]


def test_the_arrays_grow(monkeypatch):
    monkeypatch.setattr(elimination, "_EXPECTED_SIZE", 0)
    points = point_cloud("plane", 400)
    check(nested(kernel_matrix("skewed", points), points), [1e-3, 1e-9], [hf.lu])


@pytest.mark.parametrize("factorize", BOTH)
def test_factors_improve_with_rank(factorize):
    A = hf.FractionalLaplacian(hf.meshes.disc(0.04), 0.5).assemble("h2", 1e-11)
    ranks = [0, 3, 10, 24]
    factorizations = [factorize(A, rank=rank) for rank in ranks]
    errors = [spectral_norm(A - F.L @ F.U) for F in factorizations]
    assert (np.diff(np.log10(errors)) < -0.8).all()
    assert [stored(F).kept.max() for F in factorizations] == ranks


@pytest.mark.parametrize("s", [0.02, 0.5, 0.98])
@pytest.mark.parametrize(
    "mesh",
    [hf.meshes.disc(0.02), graded(hf.meshes.disc(0.04), 2), cornered(0.04, 3), hf.meshes.interval(5e-4)],
    ids=repr,
)
def test_a_cheap_preconditioner_always_exists(mesh, s):
    operator = hf.FractionalLaplacian(mesh, s)
    A = operator.assemble("h2", tol=1e-8)
    for accuracy in {"tol": 0.1}, {"rank": 2}:
        assert cg(A, operator.load(1), rtol=1e-7, maxiter=60, M=hf.cholesky(A, **accuracy).inv)[1] == 0


@pytest.mark.parametrize("accuracy", [{"tol": 0.1}, {"rank": 1}, {"rank": 12}], ids=str)
def test_cholesky_survives_a_pivot_spoilt_by_truncation(accuracy):
    points = point_cloud("plane", 700)
    M = np.exp(-8 * ((points[:, None] - points) ** 2).sum(axis=2)) + 1e-6 * np.eye(700)
    F = hf.cholesky(nested(M, points), **accuracy)
    assert np.isfinite(F.logdet())
    assert stored(F).kept.max() <= accuracy.get("rank", 700)
    assert spectral_norm(M - product(F)) <= (1 if accuracy == {"rank": 1} else 0.1) * spectral_norm(M)


def test_indefinite_matrices():
    operator = hf.FractionalLaplacian(hf.meshes.disc(0.04), 0.5)
    A = operator.assemble("h2") - 20 * operator.mass()
    check(A, [1e-4, 1e-10], [hf.lu])
    for accuracy in {"tol": 1e-2}, {"rank": 2}:
        with pytest.raises(np.linalg.LinAlgError, match=r"not positive definite.*try lu"):
            hf.cholesky(A, **accuracy)


def test_a_step_without_a_pivot_is_left_to_the_parent():
    """Rows are shifted within each leaf, which leaves zeros on the diagonal."""
    points = np.arange(640.0)[:, None] / 640
    M = kernel_matrix("skewed", points).reshape(-1, 10, 640)[:, np.roll(np.arange(10), 3)].reshape(640, 640)
    np.fill_diagonal(M, 0)
    check(nested(M, points, 10), [1e-4, 1e-10], [hf.lu])
    swapped = np.eye(640).reshape(-1, 2, 10, 640)[:, ::-1].reshape(640, 640)
    check(nested(swapped, points, 10), [1e-10], [hf.lu])


@pytest.mark.parametrize("row", [0, 333, 1140])
def test_a_breakdown_names_its_row(row):
    A = hf.FractionalLaplacian(hf.meshes.disc(0.05), 0.5).assemble("h2")
    dent = csr_array(([-1.1 * A.diagonal()[row]], ([row], [row])), A.shape)
    with pytest.raises(np.linalg.LinAlgError, match="Cholesky broke down") as failure:
        hf.cholesky(A + dent, tol=1e-4)
    assert re.search(r"at row (\d+), with a pivot of -", str(failure.value))[1] == str(row)


@pytest.mark.parametrize("call", BOTH)
@pytest.mark.parametrize("accuracy", [{"tol": 1e-2}, {"tol": 1e-8}, {"rank": 3}], ids=str)
@pytest.mark.parametrize("kind", ["zero", "ones", "twin points"])
def test_singular_matrices_break_down(kind, accuracy, call):
    points = point_cloud("plane", 400)
    points[17] = points[301]
    matrices = {"zero": np.zeros((400, 400)), "ones": np.ones((400, 400))}
    A = nested(matrices.get(kind, kernel_matrix("definite", points) - np.eye(400)), points)
    with pytest.raises(np.linalg.LinAlgError, match=r"broke down at row \d+.*[Tt]ry"):
        call(A, **accuracy)
    assert np.isfinite(call(A + eye_array(400), **accuracy).logdet())


@pytest.mark.parametrize("call", BOTH)
@pytest.mark.parametrize("seed", range(12))
def test_a_null_vector_is_found_however_it_is_rotated(seed, call):
    points = point_cloud("plane", 400)
    twins = np.random.default_rng(seed).choice(400, 2, replace=False)
    points[twins[0]] = points[twins[1]]
    A = nested(kernel_matrix("definite", points) - np.eye(400), points)
    with pytest.raises(np.linalg.LinAlgError, match="broke down"):
        call(A, tol=1e-8)


@pytest.mark.parametrize("short", [False, True])
def test_freed_blocks_go_back_only_if_memory_is_short(short, monkeypatch):
    points = point_cloud("plane", 400)
    A = nested(kernel_matrix("definite", points), points)
    release = Mock(wraps=_machine.release_freed_memory)
    monkeypatch.setattr(_machine, "release_freed_memory", release)
    monkeypatch.setattr(elimination, "_LEVEL_SIZE", 10**12 if short else 1)
    check(A, [1e-6], [hf.cholesky])
    assert release.called == short
