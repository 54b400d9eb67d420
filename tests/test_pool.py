"""The pool of threads: its order, its errors, and Ctrl-C."""

import _thread
import os
import signal
import subprocess
import sys
import threading
import time
from functools import partial

import numpy as np
import pytest

from pyhfrac._support import runtime


@pytest.mark.parametrize("count", [0, 1, 500])
def test_results_come_in_order(count):
    with runtime.thread_limit(3), runtime.workers() as pool:
        assert list(pool.map(pow, range(count), [2] * count)) == [k**2 for k in range(count)]


def test_an_error_comes_in_its_place_and_drops_the_rest():
    started, results = [], []

    def work(k):
        started.append(k)
        time.sleep(0.01)
        return 1 / (k - 2)

    with pytest.raises(ZeroDivisionError), runtime.thread_limit(2), runtime.workers() as pool:
        results.extend(pool.map(work, range(3000)))
    pool.shutdown()
    assert results == [-0.5, -1] and len(started) < 3000


def test_ctrl_c_at_any_item_is_an_interrupt_and_leaves_no_thread():
    def work(k, interrupted):
        if k == interrupted:
            _thread.interrupt_main()
        time.sleep(0)

    before = set(threading.enumerate())
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        for interrupted in np.random.default_rng(0).integers(100, 200, 100):
            with pytest.raises(KeyboardInterrupt), runtime.thread_limit(2), runtime.workers() as pool:
                list(pool.map(partial(work, interrupted=interrupted), range(2000)))
    finally:
        signal.signal(signal.SIGINT, previous)
    for thread in set(threading.enumerate()) - before:
        thread.join(30)
        assert not thread.is_alive()


BOUND = """
import os, threading
cores = os.sched_getaffinity(0)
import pyhfrac as hf
from pyhfrac._support import runtime
together = threading.Barrier(2)

def own_cores(_):
    together.wait()
    hf.meshes.square(0.5).refine()
    return os.sched_getaffinity(0)

with runtime.workers() as pool:
    print(list(pool.map(own_cores, range(2))) == [cores, cores], runtime.cores() == cores)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells the cores")
def test_binding_openmps_threads_leaves_the_pool_all_cores():
    environment = {**os.environ, "OMP_PROC_BIND": "true", "OMP_NUM_THREADS": "2"}
    assert subprocess.check_output([sys.executable, "-c", BOUND], env=environment, text=True) == "True True\n"
