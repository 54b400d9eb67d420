import json
import multiprocessing
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.sparse import csr_array
from threadpoolctl import threadpool_info, threadpool_limits

import pyhfrac as hf
from pyhfrac._support import _machine
from pyhfrac._support import blas as _blas
from pyhfrac._support import cgroups as _cgroups
from pyhfrac._support import memory as _memory
from pyhfrac._support import runtime as _runtime
from pyhfrac._support._threaded import ThreadedMatrix


def energy():
    return hf.solve(hf.meshes.disc(0.05), 0.7, format="h").energy


@pytest.mark.parametrize(("threads", "simd"), [("1", "baseline"), ("3", "")])
def test_environment_picks_threads_and_kernels(threads, simd):
    command = [sys.executable, "-m", "pyhfrac", "solve", "disc:0.05", "-s", "0.7", "--format", "h", "--json"]
    environment = {**os.environ, "OMP_NUM_THREADS": threads, "PYHFRAC_SIMD": simd}
    figures = json.loads(subprocess.run(command, env=environment, capture_output=True, check=True).stdout)
    assert figures["energy"] == pytest.approx(energy(), rel=1e-6)
    assert figures["simd"] == "baseline" or not simd
    assert figures["threads"] == int(threads) or _machine.openmp_threads() == 1


def test_python_threads_share_a_matrix_and_restore_blas():
    before, b = threadpool_info(), np.ones((1141, 5))
    A = hf.FractionalLaplacian(hf.meshes.disc(0.05), 0.5).assemble()
    with ThreadPoolExecutor(4) as pool:
        for result in pool.map(lambda _: A @ hf.cholesky(A, tol=1e-10).solve(b), range(8)):
            np.testing.assert_allclose(result, b, atol=1e-7)
    assert threadpool_info() == before


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_does_not_hang():
    expected = energy()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(energy).get(timeout=120) == pytest.approx(expected, rel=1e-6)


def test_an_interrupt_stops_a_factorization(monkeypatch):
    """Ctrl-C arrives in the calling thread, while it reports progress."""
    from pyhfrac.matrix.arithmetic import _tasks

    def interrupt(amount):
        raise KeyboardInterrupt

    A, wait = hf.FractionalLaplacian(hf.meshes.disc(0.02), 0.5).assemble(), _tasks.wait
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(_tasks, "wait", lambda workers, timeout: wait(workers, 0))
        bar = SimpleNamespace(n=0, update=interrupt)
        patch.setattr(_runtime, "progress_bar", contextmanager(lambda *arguments, **options: (yield bar)))
        hf.lu(A, rank=20)
    b = np.ones(A.shape[0])
    np.testing.assert_allclose(A @ hf.cholesky(A).solve(b), b, atol=1e-6)


def test_the_library_is_silent(capfd, monkeypatch):
    monkeypatch.setattr(_runtime, "_DELAY", 0)
    energy()
    assert capfd.readouterr() == ("", "")
    hf.solve(hf.meshes.disc(0.1), 0.5, progress=True)
    assert "assembling" in capfd.readouterr().err


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def in_a_thread(job):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(job).result()


@pytest.fixture
def three_blas_threads():
    """Set so that no thread has the control of them, as at the start of a program."""
    before = {library: library.num_threads for library in _blas._controller().lib_controllers}
    _blas._set(dict.fromkeys(before, 3))
    yield
    _blas._set(before)


def threads_while_serial():
    with _runtime.serial_blas():
        return blas_threads()


def test_blas_is_serial_from_any_thread_and_stays_the_users_to_limit(three_blas_threads):
    def limited():
        with threadpool_limits(2, "blas"):
            return blas_threads()

    assert threads_while_serial() == in_a_thread(threads_while_serial) == {1} and blas_threads() == {3}
    assert in_a_thread(limited) == {2} and blas_threads() == {3}
    with threadpool_limits(2, "blas"):
        assert _runtime.watched(threads_while_serial, print) == {1} and blas_threads() == {2}
    with _runtime.workers() as pool:
        assert pool.submit(blas_threads).result() == {1}


def test_overlapping_calls_restore_blas(three_blas_threads):
    entered, left = threading.Event(), threading.Event()

    def second():
        with _runtime.serial_blas():
            entered.set()
            left.wait(60)
            return blas_threads()

    with ThreadPoolExecutor(1) as pool:
        with _runtime.serial_blas():
            later = pool.submit(second)
            entered.wait(60)
        left.set()
        assert later.result() == {1}
    assert blas_threads() == {3}


def test_a_blas_with_a_limit_for_each_thread(monkeypatch):
    class Library(threading.local):
        internal_api = "mkl"
        num_threads = 8

        def __hash__(self):
            return 0

        def set_num_threads(self, count):
            self.num_threads = count

    library = Library()
    controller = SimpleNamespace(lib_controllers=[library], select=_blas._controller().select)
    monkeypatch.setattr(_blas, "_controller", lambda: controller)

    def within_and_after():
        with _runtime.serial_blas():
            within = library.num_threads
        return within, library.num_threads

    with _runtime.workers() as pool:
        assert pool.submit(lambda: library.num_threads).result() == 1 and in_a_thread(within_and_after) == (1, 8)
        assert library.num_threads == 1
    assert library.num_threads == 8


GROUPS = {
    "version 2": {
        "membership": "0::/job/step\n",
        "job/step/memory.max": "max\n",
        "job/step/cpu.max": "max 100000\n",
        "job/memory.max": "9000000000\n",
        "job/memory.current": "8999000000\n",
        "job/memory.stat": "anon 5\nactive_file 3000000\ninactive_file 4000000\n",
        "job/cpu.max": "250000 100000\n",
    },
    "version 1": {
        "membership": "4:memory:/job/step\n3:cpuset:/\n2:cpu,cpuacct:/job/step\n0::/\n",
        "memory/job/step/memory.limit_in_bytes": "9223372036854771712\n",
        "memory/job/memory.limit_in_bytes": "9000000000\n",
        "memory/job/memory.usage_in_bytes": "8999000000\n",
        "memory/job/memory.stat": "inactive_file 0\ntotal_active_file 3000000\ntotal_inactive_file 4000000\n",
        "cpu/job/step/cpu.cfs_quota_us": "-1\n",
        "cpu/job/step/cpu.cfs_period_us": "100000\n",
        "cpu/cpu.cfs_quota_us": "300000\n",
        "cpu/cpu.cfs_period_us": "100000\n",
    },
}


@pytest.mark.parametrize("version", GROUPS)
def test_limits_of_control_groups(version, tmp_path, monkeypatch):
    """Other processes have filled the job's memory but for 1 MB, and 7 MB of cached files."""
    for name, text in GROUPS[version].items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(_cgroups, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(_cgroups, "HIERARCHY", tmp_path)
    assert (_cgroups.cpu_quota.__wrapped__(), _memory.available()) == (3, 8e6)
    with _memory.shared_among(4):
        assert _memory.available() == 2e6


@pytest.mark.parametrize("shape", [(300,), (300, 4), (300, 40, 50), (7, 300), (5, 300, 60)])
def test_a_threaded_product_is_the_dense_one_on_any_number_of_threads(shape):
    rng = np.random.default_rng(0)
    dense = rng.standard_normal((200, 300)) * (rng.random((200, 300)) < 0.02)
    array = np.asfortranarray(rng.standard_normal(shape))
    axis = shape.index(300)
    products = []
    for threads in 1, 3:
        with _runtime.thread_limit(threads):
            products.append(ThreadedMatrix(csr_array(dense)).along(array, axis))
    assert np.array_equal(*products)
    np.testing.assert_allclose(products[0], np.moveaxis(np.tensordot(dense, array, (1, axis)), 0, axis), atol=1e-13)
