"""Eigenpairs, diffusion and many right-hand sides, each beside one `solve` on the same mesh."""

import argparse
from functools import partial

import numpy as np
from common import HERE, best_time

import pyhfrac as hf


def orbiting(points: np.ndarray, t: float) -> np.ndarray:
    """A narrow source that moves, so that earlier states help little with the next."""
    return np.exp(-50 * np.hypot(points[:, 0] - 0.5 * np.cos(6 * t), points[:, 1] - 0.5 * np.sin(6 * t)) ** 2)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-s", type=float, nargs="+", default=[0.25, 0.75])
    times, sources = np.linspace(0.01, 1, 100), [partial(orbiting, t=k) for k in range(20)]
    tasks = {
        "disc_16k": {
            "100 steps from u0 = 1": partial(hf.evolve, u0=1, times=times, step=0.01),
            "100 steps with a moving source": partial(hf.evolve, u0=0, times=times, f=orbiting, step=0.01),
            "chosen steps from u0 = 1": partial(hf.evolve, u0=1, times=times),
            "20 right-hand sides": partial(hf.solve, f=sources),
        },
        "disc_64k": {"10 eigenpairs": partial(hf.eigenpairs, k=10)},
    }
    for s in parser.parse_args().s:
        for name, works in tasks.items():
            mesh = hf.read_mesh(HERE / "meshes" / f"{name}.npz")
            unit, _ = best_time(partial(hf.solve, mesh, s), 2, 2)
            print(f"{name}, s = {s}: one solve {unit:.1f} s")
            for title, work in works.items():
                seconds, result = best_time(partial(work, mesh, s), 2, 1)
                steps = f", {result.steps} steps, {result[-1].iterations} iterations" if "steps" in title else ""
                print(f"  {title}: {seconds:.1f} s, {seconds / unit:.1f} solves{steps}", flush=True)
