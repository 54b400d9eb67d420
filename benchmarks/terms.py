"""What the terms of lower order, exterior data, sums of matrices and values at points cost."""

import argparse
from collections.abc import Iterator
from functools import partial

import numpy as np
from common import HERE, best_time, duration, table

import pyhfrac as hf

THREADS = 2
ORDERS = (0.25, 0.5, 0.75)
TERMS = {
    "none": {},
    "V = 100 x²": {"reaction": lambda x: 100 * x[:, 0] ** 2},
    "V = 10⁶ for x > 0.3": {"reaction": lambda x: 1e6 * (x[:, 0] > 0.3)},
    "V = −3 + i y²": {"reaction": lambda x: -3 + 1j * x[:, 1] ** 2},
    "b = (1, ½)": {"drift": [1.0, 0.5]},
    "g = 10 u³": {"nonlinear": lambda x, u: 10 * u**3},
    "exterior 1 / (1 + x²)": {"exterior": lambda x: 1 / (1 + x[:, 0] ** 2)},
}
# The start, the rate 1 / ε, and the step.
ALLEN_CAHN = [("waves", 10, 0.01), ("noise", 25, 0.01), ("noise", 50, 0.02)]


def iteration_rows(meshes: list[hf.Mesh]) -> Iterator[list[object]]:
    for name, terms in TERMS.items():
        runs = {
            s: [best_time(partial(hf.solve, mesh, s, format="h2", **terms), THREADS, repeats=1) for mesh in meshes]
            for s in ORDERS
        }
        counts = [", ".join(str(u.iterations) for _, u in runs[s]) for s in ORDERS]
        yield [name, *counts, duration(runs[0.5][-1][0])]


def allen_cahn_rows(mesh: hf.Mesh, steps: int) -> Iterator[list[object]]:
    solve, _ = best_time(partial(hf.solve, mesh, 0.5, format="h2"), THREADS, repeats=3)
    starts = {
        "waves": np.sin(5 * mesh.points[:, 0]) * np.cos(4 * mesh.points[:, 1]) / 2,
        "noise": np.random.default_rng(0).uniform(-0.5, 0.5, len(mesh.points)),
    }
    for start, rate, step in ALLEN_CAHN:
        times = step * np.arange(steps + 1)
        options = {"step": step, "nonlinear": lambda x, u, rate=rate: rate * (u**3 - u)}
        seconds, series = best_time(partial(hf.evolve, mesh, 0.5, starts[start], times, **options), THREADS, repeats=1)
        wells = [hf.interpolate(mesh, lambda x, u=u: u(x) ** 2, degree=2).distance(1.0) ** 2 for u in series]
        energies = np.array([u.energy for u in series]) / 2 + rate / 4 * np.array(wells)
        rises = np.count_nonzero(np.diff(energies) > 0)
        yield [start, rate, step, duration(seconds), f"{seconds / solve:.1f}", rises]


def sum_rows(mesh: hf.Mesh) -> Iterator[list[object]]:
    operator = hf.FractionalLaplacian(mesh, 0.5)
    for format in "h", "h2":
        assembly, A = best_time(partial(operator.assemble, format), THREADS, repeats=2)
        terms = [operator.mass(), operator.advection([1.0, 0.5])]
        seconds = [best_time(lambda A=A, S=S: 0.3 * A + S, THREADS, repeats=3)[0] for S in terms]
        yield [f'`"{format}"`', duration(assembly), *(f"{duration(each)} ({each / assembly:.2f})" for each in seconds)]


def value_rows(sizes: list[tuple[str, float]]) -> Iterator[list[object]]:
    for domain, h in sizes:
        mesh = getattr(hf.meshes, domain)(h)
        operator = hf.FractionalLaplacian(mesh, 0.5)
        count = operator.shape[0]
        rng = np.random.default_rng(0)
        points = mesh.points[mesh.cells[rng.choice(len(mesh.cells), count, replace=False)]].mean(axis=1)
        seconds, _ = best_time(partial(operator.apply, rng.standard_normal(count), points), THREADS, repeats=1)
        yield [domain, f"{count:,}", duration(seconds), f"{1e6 * seconds / count:.0f} µs"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="tiny sizes, to see that all runs")
    small = parser.parse_args().small
    meshes = [hf.meshes.disc(0.25 if small else 0.055)]
    meshes += [hf.read_mesh(HERE / "meshes" / f"disc_{size}.npz") for size in ([] if small else ["4k", "16k"])]
    print(*(len(mesh.dofs) for mesh in meshes), "unknowns\n")
    print(table(["term", *(f"s = {s}" for s in ORDERS), "time"], iteration_rows(meshes)), flush=True)
    header = ["start", "1 / ε", "step", "time", "in solves", "rises of the energy"]
    print(table(header, allen_cahn_rows(meshes[-1], 3 if small else 100)), flush=True)
    print(table(["format", "assembly", "S = M", "S for a drift"], sum_rows(meshes[-1])), flush=True)
    sizes = [("disc", 0.028), ("disc", 0.014), ("disc", 0.007), ("ball", 0.125), ("ball", 0.0625)]
    print(table(["mesh", "unknowns and points", "time", "a point"], value_rows([("disc", 0.2)] if small else sizes)))


if __name__ == "__main__":
    main()
