"""How time and memory grow on the unit disc, at s = 0.7: assembly to 1e-8, and Cholesky and LU to 1e-4 and 1e-6."""

from functools import partial
from itertools import product

import numpy as np
from common import Setting, best_time, duration, peak_bytes, table

import pyhfrac as hf


def measure(unknowns: int) -> dict[str, tuple[float, str]]:
    """Each figure, and its text."""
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


def megabytes(size: int) -> tuple[float, str]:
    return size, f"{size / 1e6:,.0f} MB"


def tables(setting: Setting) -> list[str]:
    results = list(setting.each(measure, (200, 400) if setting.small else (16_000, 64_000, 256_000)))
    growth = {name: results[-1][name][0] / results[0][name][0] for name in results[0]}
    header, *rows = ([name, *(result[name][1] for result in results)] for name in growth)
    return [table([*header, "growth"], [[*row, f"{growth[row[0]] / growth['unknowns']:.2f}"] for row in rows])]
