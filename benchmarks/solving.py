"""`solve` on the disc and on the ball, and the other solvers beside it, from the mesh to the result."""

from collections.abc import Callable
from functools import partial
from itertools import groupby

import numpy as np
from common import Setting, best_time, duration, peak_bytes, table
from scipy.special import gamma

import pyhfrac as hf

Case = tuple[Callable[[float], hf.Mesh], float, int]  # the domain, s, and 1 / h


def solution(case: Case) -> dict[str, str]:
    """The squared energy error is the exact energy minus that of the solution, and is proportional to h."""
    domain, s, rings = case
    mesh = domain(1 / rings)
    d, size = mesh.dim, len(mesh.dofs)
    exact = gamma(d / 2) * np.pi ** (d / 2) / (4**s * gamma(d / 2 + s) * gamma(1 + s + d / 2))
    seconds, u = best_time(lambda: hf.solve(mesh, s, tol=1e-4), 2, 1)
    row = {"unknowns": f"{size:,}", "time": duration(seconds), "peak memory": f"{peak_bytes() / 1e9:.2f} GB"}
    row |= {"iterations": str(u.iterations), "squared error / h": f"{(1 - u.energy / exact) * rings:.4f}"}
    return row


def by_size(setting: Setting, cases: list[Case]) -> list[str]:
    """Columns for the sizes of the first s, which has the most."""
    header, rows = [], []
    for s, group in groupby(zip(cases, setting.each(solution, cases), strict=True), lambda pair: pair[0][1]):
        results = [result for _, result in group]
        sizes, *lines = ([name, *(result[name] for result in results)] for name in results[0])
        header = header or ["", *sizes]
        rows += [[f"s = {s}" * (k == 0), *line] for k, line in enumerate(lines)]
    return [table(header, rows)]


def disc(setting: Setting) -> list[str]:
    sizes = {0.75: [4, 8], 0.25: [4]} if setting.small else {0.75: [36, 72, 144, 289, 578], 0.25: [36, 72, 144, 289]}
    return by_size(setting, [(hf.meshes.disc, s, rings) for s in sizes for rings in sizes[s]])


def ball(setting: Setting) -> list[str]:
    sizes = {0.75: [2]} if setting.small else {0.75: [8, 15, 30], 0.5: [8, 15], 0.25: [8, 15]}
    return by_size(setting, [(hf.meshes.ball, s, rings) for s in sizes for rings in sizes[s]])


def threads(setting: Setting) -> list[str]:
    """The runs on one and on two threads take turns."""
    sizes = [("disc", 8)] if setting.small else [("disc", 578), ("ball", 20)]
    rows = []
    for domain, rings in sizes:
        mesh = getattr(hf.meshes, domain)(1 / rings)
        work = partial(hf.solve, mesh, 0.75, tol=1e-4)
        one, two = np.min([[best_time(work, count, 1)[0] for count in (1, 2)] for _ in range(2)], axis=0)
        rows.append([f"{domain}, {len(mesh.dofs):,}", duration(one), duration(two), f"{one / two:.2f}"])
    return [table(["unknowns", "one thread", "two threads", "ratio"], rows)]


def orbiting(points: np.ndarray, t: float) -> np.ndarray:
    """A narrow source that moves, so that earlier states help little with the next."""
    return np.exp(-50 * np.hypot(points[:, 0] - 0.5 * np.cos(6 * t), points[:, 1] - 0.5 * np.sin(6 * t)) ** 2)


def problems(setting: Setting) -> list[str]:
    times, rows = np.linspace(0.01, 1, 100), []
    tasks = {
        "disc_16k": {
            "100 steps from u0 = 1": partial(hf.evolve, u0=1, times=times, step=0.01),
            "100 steps with a narrow source that moves": partial(hf.evolve, u0=0, times=times, f=orbiting, step=0.01),
            "steps chosen for `tol`, from u0 = 1": partial(hf.evolve, u0=1, times=times),
            "20 right-hand sides": partial(hf.solve, f=[partial(orbiting, t=k) for k in range(20)]),
        },
        "disc_64k": {"10 eigenpairs": partial(hf.eigenpairs, k=10)},
    }
    for name, works in tasks.items():
        mesh = setting.mesh(name)
        units = {s: best_time(partial(hf.solve, mesh, s), 2, 2)[0] for s in (0.25, 0.75)}
        rows.append([f"{len(mesh.dofs):,}", "one `solve`", *map(duration, units.values())])
        for title, work in works.items():
            seconds = {s: best_time(partial(work, mesh, s), 2, 1)[0] for s in units}
            rows.append(["", title, *(f"{duration(seconds[s])} ({seconds[s] / units[s]:.1f})" for s in units)])
    return [table(["unknowns", "task", "s = 0.25", "s = 0.75"], rows)]
