"""How time and memory grow on the unit disc, at s = 0.7, for H-matrices and for the factors of H and H²."""

import resource
from collections.abc import Callable, Sequence
from functools import partial
from itertools import product

import numpy as np
from common import Setting, best_time, duration, peak_bytes, table

import pyhfrac as hf

Figures = dict[str, tuple[float, str]]  # each with its text


def measure(unknowns: int) -> Figures:
    mesh, repeats = hf.meshes.disc(np.sqrt(3 / unknowns)), 2 if unknowns < 100_000 else 1
    A = hf.FractionalLaplacian(mesh, 0.7).assemble("h", 1e-8)
    row = {"unknowns": (len(mesh.dofs), f"{len(mesh.dofs):,}")}
    row |= {"the matrix, to 1e-8": megabytes(A.nbytes), "the peak of its assembly": megabytes(peak_bytes())}
    for (name, factorize), digits in product([("Cholesky", hf.cholesky), ("LU", hf.lu)], (4, 6)):
        seconds, factors = best_time(partial(factorize, A, 10.0**-digits), 2, repeats)
        row[f"{name} to 1e-{digits}"] = seconds, duration(seconds)
        if name == "Cholesky":
            row[f"its factor to 1e-{digits}"] = megabytes(factors.nbytes)
        del factors
    return row


def measure_skeleton(unknowns: int) -> Figures:
    mesh = hf.meshes.disc(np.sqrt(3 / unknowns))
    A = hf.FractionalLaplacian(mesh, 0.7).assemble("h2", 1e-6)
    size = A.shape[0]
    del mesh
    repeats = 3
    before = user_time()
    seconds, factors = best_time(partial(hf.cholesky, A, 1e-4), 2, repeats)
    computing = (user_time() - before) / repeats
    row = {"unknowns": (size, f"{size:,}"), "the matrix, to 1e-6": megabytes(A.nbytes)}
    row["Cholesky to 1e-4"] = seconds, duration(seconds)
    row["its user time on both cores"] = computing, duration(computing)
    row["its factor"] = megabytes(factors.nbytes)
    row["the peak, with the matrix"] = megabytes(peak_bytes())
    for threads, name in (2, "two threads"), (1, "one thread"):
        seconds, _ = best_time(partial(factors.solve, np.ones(size)), threads, 3)
        row[f"a solve, on {name}"] = seconds, duration(seconds)
    return row


def user_time() -> float:
    """The CPU time of all threads so far, without what the system has spent on handing out pages."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_utime


def megabytes(size: int) -> tuple[float, str]:
    return size, f"{size / 1e6:,.0f} MB"


def tables(setting: Setting) -> list[str]:
    return growth_table(setting, measure, (16_000, 64_000, 256_000))


def skeleton(setting: Setting) -> list[str]:
    return growth_table(setting, measure_skeleton, (64_000, 256_000, 1_000_000))


def growth_table(setting: Setting, work: Callable[[int], Figures], sizes: Sequence[int]) -> list[str]:
    results = list(setting.each(work, (200, 400) if setting.small else sizes))
    growth = {name: results[-1][name][0] / results[0][name][0] for name in results[0]}
    header, *rows = ([name, *(result[name][1] for result in results)] for name in growth)
    return [table([*header, "growth"], [[*row, f"{growth[row[0]] / growth['unknowns']:.2f}"] for row in rows])]
