"""What kernels with a horizon or a tempering cost, and regional ones, beside the pure power and beside PyNucleus.

python benchmarks/kernels.py --parts assembly growth peer --pynucleus PYTHON
"""

import argparse
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import peers
from common import HERE, THREADS, best_time, duration, table
from scipy.spatial import Delaunay

import pyhfrac as hf
from pyhfrac.kernels import Kernel, fractional, radial
from pyhfrac.kernels.power import kernel_constant

# Each is made anew for each run, so that its tables are timed too. Its argument is the size of a cell.
KERNELS: dict[str, Callable[[float], Kernel]] = {
    "the power": lambda h: fractional(0.75),
    "tempering 2": lambda h: fractional(0.75, tempering=2),
    "Gaussian": lambda h: radial(lambda r: np.exp(-(r**2) / 0.09)),
    "horizon 0.3 h": lambda h: fractional(0.75, horizon=0.3 * h),
    "horizon 3 h": lambda h: fractional(0.75, horizon=3 * h),
    "horizon 10 h": lambda h: fractional(0.75, horizon=10 * h),
    "constant, 10 h": lambda h: radial(1.0, horizon=10 * h),
    "regional": lambda h: fractional(0.75).regional(),
    "with `dirichlet`": lambda h: fractional(0.75).regional(dirichlet=True),
}
# Each has the domain, h, the degree and the tolerance.
MESHES = [("interval", 1e-4, 1, 1e-8), ("disc", 0.014, 1, 1e-8), ("disc", 0.04, 2, 1e-8), ("ball", 0.15, 1, 1e-4)]
GROWING = {name: KERNELS[name] for name in ("tempering 2", "Gaussian", "horizon 3 h", "constant, 10 h")}
GROWING["regional"] = KERNELS["regional"]
GROWING["horizon 0.2"] = lambda h: fractional(0.75, horizon=0.2)
SIZES = [1000, 16_000, 64_000, 250_000]
MOST_SIZES = {"horizon 0.2": 64_000}  # The next would not fit into the memory of a laptop.
HORIZON = 0.2
# These have no constant in front, as the peer's solutions. Each has the peer's formats, and our tolerance.
RACES = {
    "truncated": (lambda: radial(1.0, power=3.5, horizon=HORIZON), ["sparse", "H2"], 1e-6),
    "constant": (lambda: radial(1.0, horizon=HORIZON), ["sparse", "H2"], 1e-4),
    "tempered": (lambda: radial(lambda r: np.exp(-2 * r), power=3.5), ["H2"], 1e-6),
    "regional": (lambda: fractional(0.75).regional(dirichlet=True) / kernel_constant(2, 0.75), ["H2"], 1e-6),
}


def assembled(mesh: hf.Mesh, make: Callable[[], Kernel], degree: int, tol: float) -> hf.H2Matrix:
    return hf.NonlocalOperator(mesh, make(), degree=degree).assemble("h2", tol)


def assembly(options: argparse.Namespace) -> str:
    rows = []
    for name, h, degree, tol in MESHES:
        mesh = getattr(hf.meshes, name)(h)
        works = [partial(assembled, mesh, partial(make, h), degree, tol) for make in KERNELS.values()]
        seconds = np.min([[best_time(work, 2, 1)[0] for work in works] for _ in range(options.rounds)], axis=0)
        size = hf.NonlocalOperator(mesh, fractional(0.5), degree=degree).shape[0]
        ratios = [f"{each / seconds[0]:.1f}" for each in seconds[1:]]
        rows.append([f"`{name}({h})`", degree, f"{size:,}", f"{tol:.0e}", duration(seconds[0]), *ratios])
    return table(["mesh", "degree", "unknowns", "`tol`", *KERNELS], rows)


def growth(options: argparse.Namespace) -> str:
    rows = []
    for size in SIZES:
        h = np.sqrt(3 / size)
        mesh = hf.meshes.disc(h)
        unknowns = len(mesh.dofs)
        cells = []
        for name, make in GROWING.items():
            if size > MOST_SIZES.get(name, size):
                cells.append("")
                continue
            seconds, A = best_time(partial(assembled, mesh, partial(make, h), 1, 1e-6), 2, 1)
            figures = f"{1e6 * seconds / unknowns:.0f} µs, {A.nbytes / unknowns / 1000:.1f} kB"
            del A
            cells.append(f"{figures}, {hf.solve(mesh, kernel=make(h), f=lambda x: x[:, 0]).iterations}")
        rows.append([f"{unknowns:,}", *cells])
    return table(["unknowns", *GROWING], rows)


def with_a_collar(mesh: hf.Mesh) -> tuple[np.ndarray, np.ndarray]:
    """The points and the cells, with rings of like cells around the unit disc, out to the horizon."""
    rim = np.flatnonzero(np.hypot(*mesh.points.T) > 1 - 1e-9)
    rings = int(np.ceil(1.01 * HORIZON * len(rim) / (2 * np.pi)))
    further = np.multiply.outer(1 + 1.01 * HORIZON * np.arange(1, rings + 1) / rings, mesh.points[rim]).reshape(-1, 2)
    points = np.vstack([mesh.points, further])
    numbers = np.append(rim, np.arange(len(mesh.points), len(points)))
    cells = numbers[Delaunay(points[numbers]).simplices]
    return points, np.vstack([mesh.cells, cells[(cells >= len(mesh.points)).any(axis=1)]])


def peer(options: argparse.Namespace) -> str:
    mesh = hf.read_mesh(HERE / "meshes" / "disc_4k.npz")
    rows = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for kind, (make, formats, tol) in RACES.items():
            points, cells = (mesh.points, mesh.cells) if "sparse" not in formats else with_a_collar(mesh)
            np.savez(folder / "mesh.npz", points=points, cells=cells)
            times = {}
            for format in formats:
                words = HERE / "time_pynucleus_kernels.py", folder / "mesh.npz", kind, format, folder / f"{format}.npy"
                times[format] = peers.run(options.pynucleus, *words)["seconds"]
            best = min(times, key=times.__getitem__)
            work = partial(assembled, mesh, make, 1, tol)
            ours = [best_time(work, threads, options.rounds)[0] for threads in THREADS]
            operator = hf.NonlocalOperator(mesh, make())
            A = operator.assemble("dense")
            exact, own = (np.linalg.solve(each, operator.load(1.0)) for each in (A, work().toarray()))
            errors = [x - exact for x in (own, np.load(folder / f"{best}.npy")[mesh.dofs])]
            sizes = ", ".join(f"{np.sqrt(e @ A @ e / (exact @ A @ exact)):.1e}" for e in errors)
            ratios = [f"{duration(seconds)}, {times[best] / seconds:.0f}×" for seconds in ours]
            rows.append([kind, ", ".join(f"{format} {duration(times[format])}" for format in times), *ratios, sizes])
    return table(["kernel", "PyNucleus", "two threads", "one thread", "solution's error, ours and the peer's"], rows)


def main() -> None:
    parts = {part.__name__: part for part in (assembly, growth, peer)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--parts", nargs="+", choices=parts, default=["assembly", "growth"])
    parser.add_argument("--pynucleus", metavar="PYTHON", help="an interpreter that has PyNucleus")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    if "peer" in options.parts and not options.pynucleus:
        parser.error("the part peer needs --pynucleus")
    for name in options.parts:
        print(parts[name](options), flush=True)


if __name__ == "__main__":
    main()
