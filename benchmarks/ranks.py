"""H² assembly, its product and the preconditioner on single-threaded MPI ranks, which run this file as a script.

What every rank holds is measured on a rank without a share, by the job `replicated` of `tests/ranks.py`.

The projection takes the bytes as proportional to the area of the cuts. Those of a d-cube with N unknowns, cut into P
cubes, have d (P^(1/d) − 1) N^(1 − 1/d).
"""

import importlib.util
import json
import os
import runpy
import shutil
import sys
from pathlib import Path
from time import perf_counter

import numpy as np
import peers
from common import HERE, Setting, duration, peak_bytes, table

import pyhfrac as hf
from pyhfrac.assembly import budget
from pyhfrac.solvers.distributed.ranks import import_mpi
from pyhfrac.solvers.distributed.team import together

S = 0.7
TOL = {2: 1e-6, 3: 1e-4}
PROJECTED = {2: 1e7, 3: 3e6}  # unknowns, on 1,000 ranks


def on_each_rank(domain: str, rings: str) -> None:
    comm, idle, sent = import_mpi().COMM_WORLD, peak_bytes(), [0, 0]
    mesh = getattr(hf.meshes, domain)(1 / int(rings))
    operator, tol = hf.FractionalLaplacian(mesh, S), TOL[mesh.dim]
    with together(comm) as team:
        comm.Barrier()
        start = perf_counter()
        # One rank runs the serial code, with the tree builder that several ranks use.
        operator.partition = lambda toolkit="builtin", build=operator.partition: build(toolkit=toolkit)
        backend = team.compressed(operator, "h2", budget.for_matrix("h2", operator.space, tol), progress=False)
        seconds = perf_counter() - start
        A = backend.matrix
        B = backend.multigrid.preconditioner(0.0)
        for k, work in enumerate([A.dot, B] if team.size > 1 else []):
            before = team.bytes_sent
            work(np.ones(A.shape[0]))
            sent[k] = team.bytes_sent - before
    figures = {"seconds": seconds, "held": A.nbytes, "peak": peak_bytes() - idle, "product": sent[0], "cycle": sent[1]}
    if each := comm.gather(figures):
        sizes = {"unknowns": len(mesh.dofs), "dim": mesh.dim}
        print(json.dumps({name: [rank[name] for rank in each] for name in figures} | sizes))


def on_an_idle_rank(domain: str, rings: str) -> None:
    comm = import_mpi().COMM_WORLD
    per_unknown, unknowns = runpy.run_path(str(HERE.parent / "tests" / "ranks.py"))["replicated"](comm, domain, rings)
    if comm.rank:
        print(json.dumps({"bytes": per_unknown, "unknowns": unknowns}))


def cuts(dim: int, unknowns: float, ranks: int) -> float:
    return dim * (ranks ** (1 / dim) - 1) * unknowns ** (1 - 1 / dim)


def median_run(runs: list[dict]) -> dict:
    return sorted(runs, key=lambda run: max(run["seconds"]))[len(runs) // 2]


def tables(setting: Setting) -> list[str]:
    launcher = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    if not launcher or not importlib.util.find_spec("mpi4py"):
        print("MPI is left out, since mpi4py or mpiexec is missing", file=sys.stderr)
        return []
    measured = []
    replicated = []
    projected = []
    for domain, rings, idle_rings in [("disc", 12, 12)] if setting.small else [("disc", 293, 293), ("ball", 20, 30)]:
        repeats: dict[int, list[dict]] = {}
        for ranks in [1, 4] if setting.small else [1, 2] * 5 + [4]:
            run = peers.run(launcher, "-n", ranks, sys.executable, __file__, "share", domain, rings)
            repeats.setdefault(ranks, []).append(run)
        runs = {ranks: median_run(each) for ranks, each in repeats.items()}
        idle = peers.run(launcher, "-n", 2, sys.executable, __file__, "idle", domain, idle_rings)
        one, four = runs[1], runs[4]
        size, dim, whole = one["unknowns"], one["dim"], one["held"][0]
        for ranks, run in runs.items():
            seconds, held = max(run["seconds"]), max(run["held"])
            time = f"{duration(seconds)}, {one['seconds'][0] / seconds:.2f}×" if ranks <= os.cpu_count() else ""
            row = [f"{domain}, {size:,}" * (ranks == 1), ranks, time, f"{held / 1e6:.0f} MB, {held / whole:.1%}"]
            traffic = [f"{sum(run[name]) / 1e3:,.0f} kB" for name in ("product", "cycle") if ranks > 1]
            measured.append([*row, f"{max(run['peak']) / 1e6:,.0f} MB", *traffic])
        large = PROJECTED[dim]
        sent, held = sum(four["product"]) * cuts(dim, large, 1000) / cuts(dim, size, 4), whole * large / size
        replicated.append([f"{domain}, {idle['unknowns']:,}", f"{idle['bytes']:,.0f}"])
        memory = [f"{held / 1e9:.0f} MB", f"{idle['bytes'] * large / 1e9:.1f} GB"]
        projected.append([f"{domain}, {large:,.0f}", f"{sent / 1e6:,.0f} kB", *memory])
    header = ["unknowns", "ranks", "assembly", "largest share", "largest peak", "a product sends", "V-cycles send"]
    guesses = ["projected for 1,000 ranks", "a rank sends, a product", "its share", "what every rank holds"]
    return [table(header, measured), table(["unknowns", "bytes for each"], replicated), table(guesses, projected)]


if __name__ == "__main__":
    {"share": on_each_rank, "idle": on_an_idle_rank}[sys.argv[1]](*sys.argv[2:])
