"""The time to a true accuracy from coarse, unstructured and turned meshes, and the cost of an estimate alone."""

import argparse
import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from common import best_time, duration, table, truth

import pyhfrac as hf

S = 0.5
SIZE = 0.6  # of the cells of the given mesh
ACCURACIES = {
    "interval": [1e-5],
    "square": [1e-2, 1e-3, 1e-4],
    "lshape": [1e-2, 1e-3],
    "disc": [1e-2, 1e-3],
}
REPEATED_SECONDS = 10  # A shorter run is made three times.
THREADS = 2


def accuracy_rows(accuracies: dict[str, list[float]]) -> Iterator[list[object]]:
    for domain, values in accuracies.items():
        mesh = hf.meshes.disc(SIZE) if domain == "disc" else truth.unstructured(domain, SIZE, seed=3)
        for accuracy in values:
            work = partial(hf.solve, mesh, S, accuracy=accuracy)
            seconds, u = best_time(work, THREADS, repeats=1)
            if seconds < REPEATED_SECONDS:
                seconds = min(seconds, best_time(work, THREADS, repeats=2)[0])
            error = math.sqrt(abs(1 - u.energy / truth.constant(domain, S).energy))
            errors = [f"{accuracy:.0e}", f"{u.error:.1e}", f"{error:.1e}"]
            yield [domain, *errors, f"{len(u.coefficients):,}", duration(seconds)]


def wave(x: np.ndarray) -> np.ndarray:
    return np.cos(3 * x[:, 0])


def estimate_rows(*, small: bool) -> Iterator[list[object]]:
    cases = [("interval", 1e-3, 1, 1), ("square", 0.04, 1, 1), ("square", 0.01, 1, 1), ("square", 0.15, 6, 2)]
    cases += [("square", 0.3, 7, 3), ("cube", 0.2, 1, 1)]
    for domain, h, grading, degree in cases[: 1 if small else None]:
        work = partial(hf.solve, getattr(hf.meshes, domain)(h, grading), S, degree=degree)
        plain, u = best_time(work, THREADS, repeats=3)
        further = [best_time(partial(work, f, estimate=True), THREADS, repeats=2)[0] / plain for f in (1.0, wave)]
        yield [
            f"`{domain}({h}, {grading})`",
            degree,
            f"{len(u.coefficients):,}",
            *(f"{ratio:.1f}" for ratio in further),
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="only the interval")
    small = parser.parse_args().small
    rows = accuracy_rows({"interval": [1e-3]} if small else ACCURACIES)
    print(table(["domain", "`accuracy`", "`u.error`", "true error", "unknowns", "time"], rows), flush=True)
    print(table(["mesh", "degree", "unknowns", "f = 1", "f = cos 3x"], estimate_rows(small=small)))


if __name__ == "__main__":
    main()
