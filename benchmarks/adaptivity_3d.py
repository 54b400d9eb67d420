"""The time to a true accuracy in 3D, for f = 1, from coarse meshes. All cases take half an hour and 16 GB."""

import argparse
import math
from functools import partial

from common import best_time, duration, table, truth
from scipy.spatial.transform import Rotation

import pyhfrac as hf

THREADS = 2
ORDERS = [0.25, 0.5, 0.75]
CASES = [
    *((domain, s, accuracy) for domain in ("cube", "ball") for accuracy in (5e-2, 2e-2) for s in ORDERS),
    *((domain, 0.5, 0.1) for domain in ("cube", "ball", "Fichera", "plate")),
]


def mesh_of(domain: str) -> hf.Mesh:
    """The Fichera corner is the cube without an octant, and the plate is 2 × 2 × 0.1."""
    if domain == "ball":
        return hf.meshes.ball(0.5)
    cube = hf.meshes.cube(1)
    points = cube.points * [1, 1, 0.05 if domain == "plate" else 1]
    is_octant = (cube.points[cube.cells].mean(axis=1) > 0).all(axis=1)
    cells = cube.cells[~is_octant] if domain == "Fichera" else cube.cells
    return hf.Mesh(Rotation.random(random_state=7).apply(points), cells)


def row(domain: str, s: float, accuracy: float) -> list[object]:
    seconds, u = best_time(partial(hf.solve, mesh_of(domain), s, accuracy=accuracy), THREADS, repeats=1)
    error = distance = ""
    if domain == "cube":
        error = f"{math.sqrt(abs(1 - u.energy / truth.constant(domain, s).energy)):.1e}"
    if domain == "ball":
        exact, energy = truth.ball_solution(3, s)
        error = f"{math.sqrt(abs(1 - u.energy / energy)):.1e}"
        distance = f"{u.distance(exact) / u.norm():.1e}"
    return [domain, s, f"{accuracy:.0e}", f"{u.error:.1e}", error, distance, f"{u.unknowns:,}", duration(seconds)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="only one loose accuracy")
    header = ["domain", "s", "`accuracy`", "`u.error`", "true error", "in L²", "unknowns", "time"]
    print(table(header, []), end="")
    for case in [("cube", 0.25, 0.3)] if parser.parse_args().small else CASES:
        print(table(header, [row(*case)]).strip().splitlines()[-1], flush=True)


if __name__ == "__main__":
    main()
