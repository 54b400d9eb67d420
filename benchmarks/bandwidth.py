"""Products with matrices far larger than the caches, beside the rate at which BLAS's `ddot` reads memory."""

from functools import partial

import numpy as np
from common import THREADS, Setting, best_time, duration, table

import pyhfrac as hf

ROUNDS = 10  # in turn, so that all see the same moods of the machine


def tables(setting: Setting) -> list[str]:
    operator = hf.FractionalLaplacian(setting.mesh("disc_64k"), 0.7)
    x, stream = np.ones(operator.shape[0]), np.ones((2, 500 * operator.shape[0]))
    H, H2 = operator.assemble("h", 1e-6), operator.assemble("h2", 1e-6)
    names, sizes = ["`ddot`", "H", "H²"], np.array([stream.nbytes, H.nbytes, H2.nbytes])
    works = [partial(np.dot, *stream), partial(H.dot, x), partial(H2.dot, x)]
    rows = [[name, f"{size / 1e6:.0f}"] for name, size in zip(names, sizes, strict=True)]
    for threads in THREADS:
        # Enough repeats to outlast the spinning of the other library's threads.
        times = np.min([[best_time(work, threads, 10)[0] for work in works] for _ in range(ROUNDS)], axis=0)
        for row, seconds, rate in zip(rows, times, sizes / times, strict=True):
            row.append(f"{duration(seconds)}, {rate / 1e9:.1f} GB/s, {rate * times[0] / sizes[0]:.0%}")
    return [table(["product", "MB", "two threads", "one thread"], rows)]
