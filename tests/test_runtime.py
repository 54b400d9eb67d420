import json
import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest
from threadpoolctl import threadpool_info

import pyhfrac as hf
from pyhfrac import _machine, _runtime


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
    from pyhfrac.matrix import _tasks

    def interrupt(amount):
        raise KeyboardInterrupt

    A, wait = hf.FractionalLaplacian(hf.meshes.disc(0.02), 0.5).assemble(), _tasks.wait
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(_tasks, "wait", lambda workers, timeout: wait(workers, 0))
        bar = SimpleNamespace(n=0, update=interrupt)
        patch.setattr(_runtime, "progress_bar", contextmanager(lambda *arguments: (yield bar)))
        hf.lu(A, rank=20)
    b = np.ones(A.shape[0])
    np.testing.assert_allclose(A @ hf.cholesky(A).solve(b), b, atol=1e-6)


def test_the_library_is_silent(capfd, monkeypatch):
    monkeypatch.setattr(_runtime, "_DELAY", 0)
    energy()
    assert capfd.readouterr() == ("", "")
    hf.solve(hf.meshes.disc(0.1), 0.5, progress=True)
    assert "assembling" in capfd.readouterr().err
