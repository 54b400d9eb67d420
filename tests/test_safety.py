"""Memory, Ctrl-C, callbacks that fail, odd arrays and Python's threads."""

import itertools
import os
import re
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest
from cases import kernel_matrix, needs_h2tools, point_cloud
from scipy.linalg import lu_factor
from scipy.sparse.linalg import LinearOperator

import pyhfrac as hf
from pyhfrac._support import memory as _memory
from pyhfrac._support import output as _output
from pyhfrac.matrix import dense
from pyhfrac.matrix.h import blocks

own_allocator = pytest.mark.skipif(
    sys.platform != "linux" or "asan" in os.environ.get("LD_PRELOAD", ""),
    reason="needs Linux's accounts of memory, which AddressSanitizer upsets",
)


@cache
def problem():
    operator = hf.FractionalLaplacian(hf.meshes.disc(0.07), 0.5)
    partition = operator.partition(2, 16)
    return operator, operator.assemble("h", 1e-9, partition), operator.assemble("h2", 1e-9, partition)


@pytest.mark.parametrize("name", hf.meshes.__all__)
@pytest.mark.parametrize("h", [1e-11, 1e-200, 5e-324])
def test_a_mesh_that_cannot_fit(name, h):
    with pytest.raises(MemoryError, match=r"a mesh of .* cells needs about .*use a larger mesh size"):
        getattr(hf.meshes, name)(*[[(0, 0), (1, 0), (0, 1)]] * (name == "polygon"), h=h)


def test_matrices_that_cannot_fit(monkeypatch):
    mesh = hf.meshes.interval(2 / 200_001)
    operator = hf.FractionalLaplacian(mesh, 0.5)
    monkeypatch.setattr(_memory, "available", lambda: 10e9)
    for call in (lambda: operator.assemble("dense")), (lambda: hf.solve(mesh, 0.5, format="dense")):
        with pytest.raises(
            MemoryError, match=r"200,000 × 200,000 needs about 320 GB .* 10 GB is free; use format='h2'"
        ):
            call()
    with pytest.raises(MemoryError, match=r"320 GB.*fewer entries"):
        operator.entries(np.arange(200_000), np.arange(200_000))
    with pytest.raises(MemoryError, match=r"320 GB.*smaller leaf_size"):
        hf.HMatrix.from_entries(operator.entries, operator.partition(leaf_size=10**6))
    monkeypatch.setattr(_memory, "available", lambda: 1e8)
    with pytest.raises(MemoryError, match=r"200,000 unknowns, even compressed.*coarser mesh"):
        hf.solve(mesh, 0.5)


def test_work_stops_where_memory_ends(monkeypatch):
    operator, H, H2 = problem()
    monkeypatch.setattr(_memory, "SMALL", 0)
    monkeypatch.setattr(_memory, "available", lambda: 1.02 * H.near.data.nbytes)
    for call in (
        H2.toarray,
        operator.mesh.refine,
        lambda: hf.inverse(H, 2, method="svd"),
        lambda: hf.cholesky(H),
    ):
        with pytest.raises(MemoryError, match="needs about"):
            call()
    monkeypatch.setattr(_memory, "available", lambda: 1.5 * H.nbytes)
    monkeypatch.setattr(blocks, "expected_far_size", lambda *arguments: 10**15)  # a mere guess refuses nothing
    assert hf.cholesky(H, tol=1e-6).logdet() == pytest.approx(hf.cholesky(H2, tol=1e-6).logdet())


def in_a_new_process(code):
    start = "import resource, psutil, numpy as np, pyhfrac as hf\n"
    result = subprocess.run([sys.executable, "-c", start + code], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


@own_allocator
def test_a_failed_native_allocation():
    """A checkerboard fails the audit of a far block, which is then fetched whole, into a workspace of 1.2 GB."""
    code = """
points = np.repeat([0.0, 1.0], 12_000)
from pyhfrac.matrix.h import _cross
from pyhfrac.matrix import _source
board = _source.Source(lambda rows, cols: 1.0 * ((rows[:, None] + cols) % 2))
filler = _cross.Filler(board, np.arange(24_000), points[:, None], 1)
hf.solve(hf.meshes.disc(0.2), 0.5, format="h")
resource.setrlimit(resource.RLIMIT_AS, 2 * [psutil.Process().memory_info().vms + 500_000_000])
try:
    filler.far(np.array([[0, 12_000, 12_000, 12_000, 0, 0]]), np.ones(24_000), 1e-6, None)
except MemoryError as error:
    print(error)
print(hf.solve(hf.meshes.disc(0.2), 0.5, format="h"))
"""
    # The block has 1,152,000,000 bytes, and some more are for its alignment.
    assert re.match(r"cannot allocate 11520000\d\d bytes of workspace\n<Solution", in_a_new_process(code))


@pytest.mark.slow
@own_allocator
def test_two_hundred_rounds_do_not_grow_the_process():
    code = """
import ctypes, gc
mesh = hf.meshes.disc(0.13)
for k in range(320):
    operator = hf.FractionalLaplacian(mesh, 0.5)
    A = operator.assemble(["h", "h2"][k % 2], 1e-6, operator.partition(3, 8))
    [hf.cholesky, hf.lu][k // 2 % 2](A, rank=4).solve(np.ones(A.shape[0]))
    if k in (119, 319):
        # Freed pages that the allocator keeps come and go, and its arenas settle within a hundred rounds.
        gc.collect()
        ctypes.CDLL(None).malloc_trim(0)
        print(psutil.Process().memory_info().rss)
"""
    before, after = map(int, in_a_new_process(code).split())
    assert after - before < 2e6


CALLS = {
    "dense": lambda op, H, H2: op.assemble("dense"),
    "h": lambda op, H, H2: op.assemble("h").toarray(),
    "h2": lambda op, H, H2: op.assemble("h2").toarray(),
    "solve": lambda op, H, H2: hf.solve(op.mesh, 0.5, format="h2").values,
    "lu": lambda op, H, H2: hf.lu(H, rank=8).solve(np.ones((H.shape[0], 40))),
    "inverse": lambda op, H, H2: hf.inverse(H2, rank=8, format="h2").diagonal(),
    "svd": lambda op, H, H2: hf.inverse(H, rank=3, method="svd").diagonal(),
}


@pytest.mark.parametrize("name", CALLS)
def test_ctrl_c_leaves_the_objects_usable(name):
    """The signal comes later and later, until the call is through. benchmarks/interrupts.py measures the delay."""
    expected, stops = CALLS[name](*problem()), 0
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        for step in itertools.count():
            try:
                signal.setitimer(signal.ITIMER_REAL, 1e-3 * 3**step)
                result = CALLS[name](*problem())
                signal.setitimer(signal.ITIMER_REAL, 0)
                break
            except KeyboardInterrupt:
                stops += 1
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
    assert stops > 0
    np.testing.assert_allclose(result, expected, rtol=0, atol=1e-9 * np.abs(expected).max())


@pytest.mark.parametrize("kernel", ["definite", "skewed", "indefinite"])
def test_dense_arithmetic_in_strips(kernel, monkeypatch):
    points = point_cloud("plane", 150)
    M = kernel_matrix(kernel.removeprefix("in"), points) - {"indefinite": 2.5, "skewed": 4}.get(kernel, 0) * np.eye(150)
    monkeypatch.setattr(dense, "_STEP", 150 * 40**2)
    for ours, theirs in zip(dense.lu(M), lu_factor(M), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-10)
    inverse = dense.inverse(M)
    np.testing.assert_allclose(inverse @ M, np.eye(150), atol=1e-10)
    assert np.array_equal(inverse, inverse.T) == dense.is_symmetric(M) == (kernel != "skewed")


class Trouble(Exception):
    pass


@pytest.mark.parametrize("kind", [Trouble, KeyboardInterrupt, StopIteration, np.linalg.LinAlgError])
@pytest.mark.parametrize("user", ["h", "h2", pytest.param("mcbh", marks=needs_h2tools), "f", "norm"])
def test_a_callback_fails_as_itself(user, kind):
    points = point_cloud("line", 500)
    M, partition, error = kernel_matrix("skewed", points), hf.Partition.from_points(points, leaf_size=60), kind("mine")

    def run(failing_call):
        calls = itertools.count()

        def guarded(value):
            if next(calls) == failing_call:
                raise error
            return value

        def entries(rows, cols):
            return guarded(M[np.ix_(rows, cols)])

        {
            "h": lambda: hf.HMatrix.from_entries(entries, partition, 1e-3),
            "h2": lambda: hf.H2Matrix.from_entries(entries, partition, 1e-3),
            "mcbh": lambda: hf.H2Matrix.from_entries(entries, partition, 1e-3, "mcbh"),
            "f": lambda: hf.solve(hf.meshes.disc(0.5), 0.5, lambda x: guarded(1)),
            "norm": lambda: hf.norm2(LinearOperator(M.shape, lambda x: guarded(M @ x), M.T.dot, dtype=float)),
        }[user]()
        return next(calls)

    for failing_call in np.linspace(0, run(None) - 1, 4).astype(int):
        with pytest.raises(kind) as caught:
            run(failing_call)
        assert caught.value is error


def forms(array):
    """The same values, held in other ways."""
    read_only = array.copy()
    read_only.flags.writeable = False
    unaligned = np.frombuffer(b"\0" + array.tobytes(), array.dtype, offset=1).reshape(array.shape)
    strided = np.repeat(array[::-1], 2, axis=-1)[::-1][..., ::2]
    yield from (read_only, unaligned, strided, np.asfortranarray(array), array.tolist())
    yield from (array.astype(kind) for kind in (">i2", "u8", *[">f8", "f4", "g"] * (array.dtype.kind == "f")))


def test_odd_arrays_give_the_same_results():
    (operator, H, H2), rng, square = problem(), np.random.default_rng(0), hf.meshes.square(0.5)
    points, X = 2 * square.points + 2, rng.integers(9, size=(H.shape[0], 5)).astype(float)
    M, F = rng.integers(9, size=(25, 25)) + 50 * np.eye(25), hf.cholesky(H)
    partition, u = hf.Partition.from_points(points, leaf_size=3), hf.solve(hf.Mesh(points, square.cells), 0.5)
    for call, array in [
        *((call, x) for call in (H.dot, H2.dot, H2.T.dot, F.solve) for x in (X, X[:, 0])),
        (lambda p: hf.solve(hf.Mesh(p, square.cells), 0.5).values, points),
        (lambda cells: hf.Mesh(points, cells).dofs, square.cells),
        (lambda p: np.hstack(hf.Partition.from_points(p, leaf_size=3).far[0]), points),
        (lambda f: hf.solve(square, 0.5, f).values, M[0]),
        (lambda rows: operator.entries(rows, rows), np.arange(9)),
        (lambda M: hf.H2Matrix.from_dense(M, partition).toarray(), M),
        (lambda M: hf.inverse(M, rank=1, method="svd", partition=partition).toarray(), M),
        (lambda M: hf.inverse_error(M, np.eye(25)).value, M),
        (u, points),
    ]:
        expected = call(array)
        for form in forms(array):
            np.testing.assert_allclose(call(form), expected, rtol=1e-10, atol=1e-12)
            assert np.array_equal(form, array)
    assert all(np.isnan(A @ np.append(np.nan, X[1:, 0])).all() for A in (H, H2))


@pytest.mark.parametrize(("spoil", "message"), [(1j, "real numbers"), (np.nan, "finite"), (np.inf, "finite")])
def test_complex_and_infinite_arrays_are_refused(spoil, message):
    mesh, partition = hf.meshes.square(1), hf.Partition.from_points(np.arange(9))
    M = np.eye(9) + spoil
    for call in [
        lambda: hf.Mesh(M[:, :2], mesh.cells),
        lambda: hf.Partition.from_points(M[0]),
        lambda: hf.evolve(mesh, 0.5, 1.0, [1], M[0]),
        lambda: hf.solve(mesh, 0.5)(M[:, :2]),
        lambda: hf.HMatrix.from_dense(M, partition),
        lambda: hf.H2Matrix.from_entries(lambda rows, cols: M[np.ix_(rows, cols)], partition),
        lambda: hf.inverse(M, partition=partition, method="svd"),
        lambda: hf.inverse_error(M, np.eye(9)),
        lambda: hf.norm2(M),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()


def test_python_threads_share_every_kind_of_object():
    (operator, H, H2), b = problem(), np.arange(problem()[1].shape[0] * 6.0).reshape(-1, 6)
    F = hf.lu(H2)
    jobs = [lambda: H @ b, lambda: H2 @ b, lambda: H2 @ b[:, 0], lambda: F.solve(b), lambda: F.L @ b, H2.toarray]
    jobs += [lambda: operator.entries(range(50), range(500)), lambda: hf.inverse(H2, rank=3) @ b]
    expected = [job() for job in jobs]
    with ThreadPoolExecutor(6) as pool:
        for result, single in zip(pool.map(lambda job: job(), 4 * jobs), 4 * expected, strict=True):
            np.testing.assert_allclose(result, single, rtol=0, atol=1e-12 * np.abs(single).max())


def test_a_folder_that_takes_no_files_is_noticed_first(tmp_path, monkeypatch):
    def refuse(**options):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(_output.tempfile, "mkdtemp", refuse)
    with pytest.raises(OSError, match=r"u\.vtu: cannot be written.*No space"):
        _output.require_writable(tmp_path / "u.vtu")
