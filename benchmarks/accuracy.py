"""The true error for f = 1 and s = ½ against the unknowns and the time, by degree, beside PyNucleus if it is given.

    python benchmarks/accuracy.py --pynucleus PYTHON --plot docs/images/accuracy.png

Both sides run on one thread. Our times run from the mesh to the solution, and the peer's cover only its assembly. For
any discrete function with the coefficients x, the squared error in the energy norm is E − 2 b·x + xᵀ A x, where E is
the true energy. So the errors of the peer's quadrature count, and so do ours.
"""

import argparse
import json
import tempfile
from functools import partial
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import peers
from common import HERE, best_time, duration, table
from scipy.spatial import KDTree

import pyhfrac as hf
from pyhfrac.space.space import Space

S = 0.5
SOLVER_SHARE = 0.1  # of the expected error, as the `tol` of a solve


class Curve(NamedTuple):
    degree: int
    grading: float
    cells: tuple[int, ...]  # 1 / h


OURS = {
    "interval": [
        Curve(1, 1, (8, 32, 128, 512, 2048)),
        Curve(1, 4, (8, 16, 32, 64, 128, 256)),
        Curve(2, 6, (8, 16, 32, 64)),
        Curve(3, 7.5, (4, 8, 16)),
    ],
    "square": [
        Curve(1, 1, (4, 8, 16, 32, 64)),
        Curve(1, 4, (4, 8, 16, 32)),
        Curve(2, 6, (2, 4, 8, 16)),
        Curve(3, 7.5, (2, 4, 8)),
    ],
}
THEIRS = {
    "interval": [Curve(1, 1, (8, 32, 128, 512)), Curve(1, 4, (8, 16, 32, 64)), Curve(2, 6, (8, 16, 32))],
    "square": [Curve(1, 1, (4, 8, 16, 32)), Curve(1, 2, (4, 8, 16)), Curve(1, 4, (4, 8)), Curve(2, 2, (2, 4, 8))],
}


class Point(NamedTuple):
    unknowns: int
    seconds: float
    error: float


def true_energy(domain: str) -> float:
    if domain == "interval":
        return np.pi / 2
    cases = json.loads((HERE.parent / "tests" / "data" / "true_values.json").read_text())
    return next(case["energy"] for case in cases if (case["domain"], case["s"]) == (domain, S))


def true_error(domain: str, operator: hf.FractionalLaplacian, x: np.ndarray) -> float:
    A = operator.assemble("dense") if len(x) < 4000 else operator.assemble("h2", 1e-10)
    return float(np.sqrt(1 - (2 * operator.load(1.0) @ x - x @ (A @ x)) / true_energy(domain)))


def ours(domain: str, mesh: hf.Mesh, curve: Curve, cells: int) -> Point:
    rate = min(curve.grading / 2, curve.degree + 1 - S)
    tol = SOLVER_SHARE * min(0.1 * cells**-rate, 1e-2)
    solve = partial(hf.solve, mesh, S, tol=tol, degree=curve.degree)
    seconds, u = best_time(solve, threads=1, repeats=1 if len(mesh.cells) > 2000 else 3)
    operator = hf.FractionalLaplacian(mesh, S, 1e-12 if mesh.dim == 1 else 1e-10, degree=curve.degree)
    return Point(operator.shape[0], seconds, true_error(domain, operator, u.coefficients))


def theirs(python: str, domain: str, mesh: hf.Mesh, curve: Curve, _: int) -> Point:
    space = Space(mesh, curve.degree)
    with tempfile.TemporaryDirectory() as folder:
        files = Path(folder, "mesh.npz"), Path(folder, "u.npz")
        mesh.save(files[0])
        seconds = peers.run(python, HERE / "solve_pynucleus.py", files[0], S, curve.degree, files[1])["seconds"]
        with np.load(files[1]) as solution:
            values = solution["values"][KDTree(solution["nodes"]).query(space.peaks())[1]]
    operator = hf.FractionalLaplacian(mesh, S, degree=curve.degree)
    return Point(space.size, seconds, true_error(domain, operator, space.coefficients(values)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--pynucleus", metavar="PYTHON", help="an interpreter that has PyNucleus")
    parser.add_argument("--small", action="store_true", help="only the two coarsest meshes of each curve")
    parser.add_argument("--plot", default="accuracy.png")
    options = parser.parse_args()
    codes = [("pyhfrac", OURS, ours, {"marker": "o"})]
    if options.pynucleus:
        style = {"marker": "s", "linestyle": "--", "fillstyle": "none"}
        codes.append(("PyNucleus", THEIRS, partial(theirs, options.pynucleus), style))

    figure, axes = plt.subplots(2, 2, figsize=(12.5, 8), sharey="row", layout="constrained")
    colours: dict[tuple[int, float], str] = {}
    rows = []
    for (by_size, by_time), domain in zip(axes, OURS, strict=True):
        for name, curves, measure, style in codes:
            for curve in curves[domain]:
                counts = curve.cells[: 2 if options.small else None]
                meshes = [getattr(hf.meshes, domain)(1 / count, curve.grading) for count in counts]
                points = [measure(domain, mesh, curve, count) for mesh, count in zip(meshes, counts, strict=True)]
                unknowns, seconds, errors = np.transpose(points)
                colour = colours.setdefault((curve.degree, curve.grading), f"C{len(colours)}")
                label = f"{name}, degree {curve.degree}, grading {curve.grading:g}"
                by_size.loglog(unknowns, errors, color=colour, label=label, **style)
                by_time.loglog(seconds, errors, color=colour, **style)
                rate = np.log(errors[-2] / errors[-1]) / np.log(counts[-1] / counts[-2])
                last = [f"{points[-1].unknowns:,}", f"{errors[-1]:.1e}", duration(seconds[-1]), f"{rate:.2f}"]
                rows.append([domain, name, curve.degree, f"{curve.grading:g}", *last])
        by_size.set(title=domain, xlabel="unknowns", ylabel="true relative error in the energy norm")
        by_time.set(title=domain, xlabel="seconds on one thread")
        by_time.legend(*by_size.get_legend_handles_labels(), loc="center left", bbox_to_anchor=(1, 0.5))
    figure.savefig(options.plot, dpi=100)
    print(table(["domain", "code", "degree", "grading", "unknowns", "error", "time", "rate in h"], rows), end="")


if __name__ == "__main__":
    main()
