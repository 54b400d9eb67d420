"""How time and memory grow on the unit disc, at s = 0.7: assembly to 1e-8, and Cholesky and LU to 1e-4 and 1e-6."""

from functools import partial
from itertools import product

import numpy as np
from common import best_time, in_fresh_processes, peak_bytes

import pyhfrac as hf

SIZES = (16_000, 64_000, 256_000)


def measure(unknowns: int) -> dict[str, float]:
    mesh = hf.meshes.disc(np.sqrt(3 / unknowns))
    seconds, A = best_time(lambda: hf.FractionalLaplacian(mesh, 0.7).assemble("h", 1e-8), 2, 2)
    peak = peak_bytes()
    row = {"unknowns": len(mesh.dofs), "assembly s": seconds, "matrix MB": A.nbytes / 1e6, "peak MB": peak / 1e6}
    for factorize, tol in product((hf.cholesky, hf.lu), (1e-4, 1e-6)):
        seconds, factors = best_time(partial(factorize, A, tol), 2, 2)
        name = f"{factorize.__name__} {tol:.0e}"
        row |= {f"{name} s": seconds, f"{name} MB": factors.nbytes / 1e6}
        del factors
    return row


if __name__ == "__main__":
    rows = list(in_fresh_processes(measure, SIZES))
    first, last = rows[0]["unknowns"], rows[-1]["unknowns"]
    for name in rows[0]:
        growth = rows[-1][name] / rows[0][name] / (last / first)
        print(f"{name:<18}" + "".join(f"{row[name]:11.2f}" for row in rows) + f"   per unknown x{growth:.2f}")
    print(f"N log^2 N grows per unknown x{(np.log(last) / np.log(first)) ** 2:.2f}")
