"""Checks `accuracy` on curved domains against their true energies: `python tests/sweep_curves.py`.

Each domain starts from a coarse, turned mesh, and each way of knowing a boundary is among them.
"""

import argparse
import math
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import meshio
import numpy as np
import truth
from scipy.spatial.transform import Rotation
from scipy.special import hyp2f1
from truth import ball_solution

import pyhfrac as hf


class Domain(NamedTuple):
    mesh: hf.Mesh
    s: float
    energy: float
    exact: Callable[[np.ndarray], np.ndarray] | None = None


def ellipse_factor(s, a, b):
    """u is this multiple of (1 − x²/a² − y²/b²)^s."""
    return a ** (2 * s) / (4**s * math.gamma(1 + s) ** 2 * hyp2f1(-s, 0.5, 1, 1 - a**2 / b**2))


def ellipse_energy(s, a, b):
    return math.pi * a * b / (1 + s) * ellipse_factor(s, a, b)


def turn(rng, dim=2):
    if dim == 3:
        return Rotation.random(random_state=rng.integers(2**31)).as_matrix()
    return Rotation.from_euler("z", rng.uniform(0, 2 * np.pi)).as_matrix()[:2, :2]


def from_script(text):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "part.geo").write_text(text)
        return hf.read_mesh(Path(folder, "part.geo"))


def turned_shape(rng, shape, size):
    """That of a script that builds the surface 1."""
    rotation = f"Rotate {{{{0, 0, 1}}, {{0, 0, 0}}, {rng.uniform(0, 6)}}} {{ Surface{{1}}; }}"
    return from_script(f'SetFactory("OpenCASCADE"); {shape} {rotation} Mesh.MeshSizeMax = {size};\n')


def unit_sphere(x):
    return (x**2).sum(axis=1) - 1


def built_in_disc(rng):
    s = rng.uniform(0.1, 0.9)
    exact, energy = ball_solution(2, s)
    return Domain(hf.meshes.disc(rng.uniform(0.3, 1.2)), s, energy, exact)


def disc_by_level(rng, s):
    straight = hf.meshes.disc(rng.uniform(0.3, 1.2))
    exact, energy = ball_solution(2, s)
    return Domain(hf.Mesh(straight.points @ turn(rng), straight.cells).curved(unit_sphere), s, energy, exact)


def low_order(rng):
    return disc_by_level(rng, 0.1)


def high_order(rng):
    return disc_by_level(rng, 0.9)


def built_in_ellipse(rng):
    s = rng.uniform(0.2, 0.8)
    return Domain(hf.meshes.ellipse(rng.uniform(0.3, 0.9), (1, 0.25)), s, ellipse_energy(s, 1, 0.25))


def ellipse_in_a_script(rng):
    s = rng.uniform(0.2, 0.8)
    return Domain(turned_shape(rng, "Disk(1) = {0, 0, 0, 1, 0.25};", 0.4), s, ellipse_energy(s, 1, 0.25))


def built_in_annulus(rng):
    return Domain(hf.meshes.annulus(rng.uniform(0.3, 0.9)), 0.5, truth.constant("annulus", 0.5).energy)


def annulus_in_a_script(rng):
    shape = "Disk(2) = {0, 0, 0, 1}; Disk(3) = {0, 0, 0, 0.5}; "
    shape += "BooleanDifference(1) = { Surface{2}; Delete; }{ Surface{3}; Delete; };"
    return Domain(turned_shape(rng, shape, 0.5), 0.5, truth.constant("annulus", 0.5).energy)


def half_disc_by_level(rng):
    disc = hf.meshes.disc(rng.uniform(0.3, 0.9))
    rotation = turn(rng)
    straight = hf.Mesh(disc.points @ rotation, disc.cells[disc.points[disc.cells, 1].mean(axis=1) > 0])
    mesh = straight.curved(lambda x: np.maximum(unit_sphere(x), -x @ rotation[1]))
    return Domain(mesh, 0.5, truth.constant("half disc", 0.5).energy)


def cells_of_second_order(rng):
    """24 parabolas cover so nearly a disc that their energy follows from their area, to 1e-8."""
    space = hf.interpolate(hf.meshes.disc(0.25), 0.0, degree=2).space
    points = space.node_points() @ turn(rng)
    on_rim = np.setdiff1d(space.nodes.of_cell, space.nodes.carriers)
    points[on_rim] /= np.linalg.norm(points[on_rim], axis=1, keepdims=True)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* for the curved boundary")
        path = Path(folder, "part.vtu")
        meshio.write(path, meshio.Mesh(np.pad(points, [(0, 0), (0, 1)]), [("triangle6", space.nodes.of_cell)]))
        mesh = hf.read_mesh(path)
    half = math.pi / 24
    area = 24 * math.sin(half) * (math.cos(half) + 4 / 3 * (1 - math.cos(half)))
    s = rng.uniform(0.2, 0.8)
    return Domain(mesh, s, ball_solution(2, s)[1] * (area / math.pi) ** (1 + s))


def built_in_ball(rng):
    return Domain(hf.meshes.ball(rng.uniform(0.5, 1)), 0.5, ball_solution(3, 0.5)[1])


def ball_by_level(rng):
    straight = hf.meshes.ball(0.5)
    mesh = hf.Mesh(straight.points @ turn(rng, 3), straight.cells).curved(unit_sphere)
    return Domain(mesh, 0.25, ball_solution(3, 0.25)[1])


IN_THE_PLANE = [
    built_in_disc,
    low_order,
    high_order,
    built_in_ellipse,
    ellipse_in_a_script,
    built_in_annulus,
    annulus_in_a_script,
    half_disc_by_level,
    cells_of_second_order,
]
KINDS = {2: IN_THE_PLANE, 3: [built_in_ball, ball_by_level]}


class Outcome(NamedTuple):
    accuracy: float
    estimate: float
    error: float
    distance: float  # in L², relative; 0 if no exact solution is known

    @property
    def holds(self):
        return max(self.error, self.distance, self.estimate) <= self.accuracy and self.estimate >= 0.67 * self.error


def run(kind, accuracy, seed):
    domain = kind(np.random.default_rng(seed))
    u = hf.solve(domain.mesh, domain.s, accuracy=accuracy)
    distance = 0.0 if domain.exact is None else u.distance(domain.exact) / u.norm()
    return Outcome(accuracy, u.error, abs(1 - u.energy / domain.energy) ** 0.5, distance)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dim", type=int, default=2, choices=KINDS)
    parser.add_argument("--accuracy", type=float, default=1e-2)
    parser.add_argument("--seeds", type=int, nargs=2, default=[0, 9], metavar=("FIRST", "STOP"))
    arguments = parser.parse_args()
    kinds = KINDS[arguments.dim]
    outcomes = []
    for seed in range(*arguments.seeds):
        start = time.perf_counter()
        kind = kinds[seed % len(kinds)]
        outcomes.append(outcome := run(kind, arguments.accuracy, seed))
        figures = f"error {outcome.error:.1e}, estimate {outcome.estimate:.1e}, distance {outcome.distance:.1e}"
        seconds = time.perf_counter() - start
        print(
            f"{'ok' if outcome.holds else 'MISS'} seed {seed}, {kind.__name__}: {figures}; {seconds:.1f} s", flush=True
        )
    ratios = [each.estimate / each.error for each in outcomes]
    worst = max(each.error / each.accuracy for each in outcomes)
    print(f"estimate over error from {min(ratios):.2f} to {max(ratios):.2f}; error over accuracy up to {worst:.2f}")
    return not all(each.holds for each in outcomes)


if __name__ == "__main__":
    raise SystemExit(main())
