"""Checks `accuracy` and `u.error` against the true error, on random problems: `python tests/sweep_accuracy.py`.

The truth is an exact solution, a reference energy, or a solution with a tenth of the error. On a line, the distance
from that is taken with the dense matrix of the union of both meshes.
"""

import argparse
import math
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import truth

import pyhfrac as hf
from pyhfrac.kernels import fractional, local
from pyhfrac.space.space import HIGHEST_DEGREE

BAND = (0.67, 2)
SUMS = [(fractional(0.25) + 0.5 * fractional(0.75), 1.150974247), (0.1 * local() + fractional(0.5), 1.288755893)]


class Problem(NamedTuple):
    mesh: hf.Mesh
    kernel: hf.kernels.Kernel
    options: dict = {}  # noqa: RUF012
    true_error: Callable[[hf.Solution], float] | None = None  # by default, from a finer solution


class Outcome(NamedTuple):
    title: str
    accuracy: float | None
    estimate: float
    error: float
    warning: str

    @property
    def holds(self):
        is_met = self.accuracy is None or self.error <= self.accuracy
        return is_met and BAND[0] <= self.estimate / self.error <= BAND[1]


def line(*runs):
    """The mesh of some intervals, each given by its points."""
    starts = np.cumsum([0, *map(len, runs)])
    cells = np.concatenate([start + np.arange(len(run) - 1) for start, run in zip(starts, runs, strict=False)])
    return hf.Mesh(np.concatenate(runs), cells[:, None] + [0, 1])


def ticks(rng, start=-1.0, stop=1.0):
    count = rng.integers(3, 25)
    inner = (np.arange(1, count) + rng.uniform(-0.4, 0.4, count - 1)) / count
    return start + (stop - start) * np.array([0, *inner, 1])


def any_order(rng, least=0.05):
    return rng.uniform(least, 0.95)


def by_energy(energy):
    return lambda u: abs(1 - u.energy / energy) ** 0.5


def thin_wall(rng):
    s, x, skin = any_order(rng), ticks(rng), 10 ** rng.uniform(-9, -2.5)
    mesh = line(np.sort([*x, skin - 1, 1 - skin * rng.uniform(0.1, 1)]))
    return Problem(mesh, fractional(s), {}, by_energy(truth.constant("interval", s).energy))


def slivers(rng):
    s, x = any_order(rng), ticks(rng)
    mesh = line(np.sort([*x, *(x[1:-1] + 10 ** rng.uniform(-6, -3, len(x) - 2))[::2]]))
    return Problem(mesh, fractional(s), {}, by_energy(truth.constant("interval", s).energy))


def gap(rng):
    place, width = rng.uniform(-0.5, 0.5), 10 ** rng.uniform(-10, -1)
    return Problem(line(ticks(rng, stop=place), ticks(rng, start=place + width)), fractional(any_order(rng)))


def peak(rng):
    centre, width, height = rng.uniform(-0.9, 0.9), 10 ** rng.uniform(-4.3, -1), rng.choice([0, 1])
    f = lambda x: height + np.exp(-(((x[:, 0] - centre) / width) ** 2)) / width  # noqa: E731
    return Problem(line(ticks(rng)), fractional(any_order(rng)), {"f": f})


def jump(rng):
    s = any_order(rng)
    step = truth.step(s, rng.uniform(-0.8, 0.8))
    return Problem(line(ticks(rng)), fractional(s), {"f": step.f}, by_energy(step.energy))


def singular_potential(rng):
    s, centre = any_order(rng), rng.uniform(-0.8, 0.8)
    power, strength = rng.uniform(0.1, 0.7), 10 ** rng.uniform(-1, 1.5)
    if rng.random() < 0.3:
        # A well must be weak beside the operator, or the problem is not coercive.
        power, strength = power * min(1, s), -rng.uniform(0.05, 0.25)
    V = lambda x: strength * np.maximum(np.abs(x[:, 0] - centre), 1e-300) ** -power  # noqa: E731
    return Problem(line(ticks(rng)), fractional(s), {"reaction": V})


def deep_potential(rng):
    s, place, height = any_order(rng), rng.uniform(-0.6, 0.6), 10 ** rng.uniform(1, 7)
    potentials = [lambda x: height * (x[:, 0] > place), lambda x: height * (x[:, 0] - place) ** 2, height, -0.85]
    return Problem(line(ticks(rng)), fractional(s), {"reaction": potentials[rng.integers(4)]})


def drift(rng):
    s = any_order(rng, least=0.5)
    # The layer at the outflow is about b^(−1/(2s − 1)) thick, which double precision must hold.
    b = rng.choice([-1, 1]) * 10 ** rng.uniform(-1, min(2, 0.1 + 6 * (2 * s - 1)))
    return Problem(line(ticks(rng)), fractional(s), {"drift": b})


def exterior(rng):
    place, width, frequency = rng.uniform(1.05, 6), 10 ** rng.uniform(-2, 0), rng.uniform(0.5, 4)
    data = [
        lambda x: x[:, 0] > 0,
        lambda x: np.abs(x[:, 0] - place - width) < width,
        lambda x: np.cos(frequency * x[:, 0]),
        lambda x: 1 / (1 + (x[:, 0] - place) ** 2),
    ]
    options = {"f": rng.choice([0.0, 1.0]), "exterior": data[rng.integers(4)]}
    return Problem(line(ticks(rng)), fractional(any_order(rng)), options)


def sum_of_kernels(rng):
    second = local() if rng.random() < 0.4 else fractional(any_order(rng))
    kernel = fractional(any_order(rng)) + 10 ** rng.uniform(-4, 1) * second
    return Problem(line(ticks(rng)), kernel, {"f": lambda x: np.exp(x[:, 0])})


def lattice(rng, x, y, kept=lambda centres: np.ones(len(centres), bool), turn=True):
    """A product of two rows of points, cut into triangles, and turned."""
    points = np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1).reshape(-1, 2)
    corners = (np.arange(len(x) - 1)[:, None] * len(y) + np.arange(len(y) - 1)).reshape(-1, 1)
    cells = np.vstack([corners + np.array([0, len(y), len(y) + 1]), corners + np.array([0, len(y) + 1, 1])])
    used, cells = np.unique(cells[kept(points[cells].mean(axis=1))], return_inverse=True)
    angle = turn * rng.uniform(0, np.pi)
    rotation = [[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]]
    return hf.Mesh(points[used] @ rotation, cells.reshape(-1, 3))


def few_ticks(rng):
    return np.array([-1, rng.uniform(-0.6, -0.2), rng.uniform(0.2, 0.6), 1])


def on_the_square(rng, mesh):
    if rng.random() < 0.3:
        kernel, energy = SUMS[rng.integers(2)]
        return Problem(mesh, kernel, {}, by_energy(energy))
    s = rng.choice(truth.orders("square"))
    return Problem(mesh, fractional(s), {}, by_energy(truth.constant("square", s).energy))


def thin_wall_2d(rng):
    x, y = (np.sort([*few_ticks(rng), *(np.array([-1, 1]) * (1 - 10 ** rng.uniform(-6, -1.5)))]) for _ in "xy")
    return on_the_square(rng, lattice(rng, x, y))


def slivers_2d(rng):
    x = few_ticks(rng)
    return on_the_square(rng, lattice(rng, np.sort([*x, x[1] + 10 ** rng.uniform(-5, -2)]), few_ticks(rng)))


def gap_2d(rng):
    width = 10 ** rng.uniform(-8, -2)
    mesh = lattice(rng, [-1, -0.5, 0, width, 0.5, 1], [-0.5, 0, 0.5], lambda c: (c[:, 0] < 0) | (c[:, 0] > width))
    return Problem(mesh, fractional(any_order(rng)))


def small_hole_2d(rng):
    width = 10 ** rng.uniform(-4, -1.5)
    x = [-1, -0.4, 0, width, 1]
    return Problem(lattice(rng, x, x, lambda c: ((c < 0) | (c > width)).any(axis=1)), fractional(any_order(rng)))


def peak_2d(rng):
    """The solution is a Gaussian, with a potential or a drift in some cases."""
    s, width = any_order(rng), 10 ** rng.uniform(-2.3, -0.9)
    gaussian = truth.gaussian(2, s, width)
    b = rng.uniform(-1, 1, 2) * (s >= 0.5) * rng.integers(2)
    V = rng.integers(2) * 10 ** rng.uniform(0, 3)
    square = lattice(rng, few_ticks(rng), few_ticks(rng))

    def bell(x):
        return np.exp(-(x**2).sum(axis=1) / width**2)

    def symmetric_part(x):
        return gaussian.f(x) + V * bell(x)

    def true_error(u):
        energy = gaussian.energy + V * np.pi * width**2 / 2
        operator = hf.FractionalLaplacian(u.mesh, s, degree=u.degree)
        x = u.coefficients
        own = x @ (operator.assemble("h2", 1e-8) @ x) + V * u.norm() ** 2
        return (1 + (own - 2 * operator.load(symmetric_part) @ x) / energy) ** 0.5

    options = {"f": lambda x: symmetric_part(x) - 2 / width**2 * (x @ b) * bell(x), "reaction": V, "drift": b}
    return Problem(square, fractional(s), options, true_error)


def jump_2d(rng):
    normal, offset = rng.standard_normal(2), rng.uniform(-0.3, 0.3)
    options = {"f": lambda x: 1 + 2.0 * (x @ normal > offset)}
    if rng.random() < 0.4:
        options = {"reaction": lambda x: 10.0 * (x @ normal > offset)}
    return Problem(lattice(rng, few_ticks(rng), few_ticks(rng)), fractional(any_order(rng, least=0.3)), options)


def well_2d(rng):
    """A smooth potential whose well may be far narrower than the cells."""
    centre, height = rng.uniform(-0.5, 0.5, 2), 10 ** rng.uniform(1, 6)
    options = {"reaction": lambda x: height * ((x - centre) ** 2).sum(axis=1)}
    x = np.linspace(-1, 1, rng.integers(4, 8))
    return Problem(lattice(rng, x, x), fractional(any_order(rng, least=0.3)), options)


def cube(rng):
    s = rng.choice(truth.orders("cube"))
    return Problem(hf.meshes.cube(rng.uniform(0.5, 1)), fractional(s), {}, by_energy(truth.constant("cube", s).energy))


ON_A_LINE = [thin_wall, slivers, gap, peak, jump, singular_potential, deep_potential, drift, exterior, sum_of_kernels]
IN_THE_PLANE = [thin_wall_2d, slivers_2d, gap_2d, small_hole_2d, peak_2d, jump_2d, well_2d]
KINDS = {1: ON_A_LINE, 2: IN_THE_PLANE, 3: [cube]}


def distance(u, fine, problem):
    """The relative distance of two solutions on a line, in the norm of the manual."""
    x = np.union1d(u.mesh.points, fine.mesh.points)
    x = x[np.append(True, np.diff(x) > 1e-14)]
    ends = np.sort(u.mesh.points[u.mesh.facets.boundary()].ravel()).reshape(-1, 2)
    runs = [np.array([low, *x[(x > low + 1e-14) & (x < high - 1e-14)], high]) for low, high in ends]
    operator = hf.NonlocalOperator(line(*runs), problem.kernel, degree=3)
    V = problem.options.get("reaction", 0.0)
    A = operator.assemble("dense") + operator.mass((lambda y: np.maximum(V(y), 0)) if callable(V) else max(V, 0))
    d = hf.interpolate(operator.mesh, lambda y: u(y) - fine(y), 3).coefficients
    if "exterior" in problem.options:
        size = max(abs(fine.energy), problem.kernel.usual_rate(u.mesh) * fine.norm() ** 2)
    else:
        whole = hf.interpolate(operator.mesh, fine, 3).coefficients
        size = whole @ A @ whole
    return (d @ A @ d / size) ** 0.5


def run(dim, seed):
    """Half of the problems are solved to an accuracy, and the others on their own mesh."""
    rng = np.random.default_rng([dim, seed])
    kind = KINDS[dim][seed % len(KINDS[dim])]
    problem = kind(rng)
    is_adaptive = rng.random() < 1 / 2
    accuracy = 10 ** rng.uniform(*{1: (-3.3, -1), 2: (-1.6, -1), 3: (-1.3, -0.6)}[dim]) if is_adaptive else None
    degree = rng.choice([None, None, 1, 2] if is_adaptive else [1, 2, 3][: HIGHEST_DEGREE[dim]])
    if degree == 1 and accuracy:
        accuracy = accuracy**0.6
    title = f"{dim}D, seed {seed}: {kind.__name__}, {problem.kernel}, degree {degree}"
    options = {"kernel": problem.kernel, **problem.options}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tol = None if is_adaptive else 1e-8 if dim < 3 else 1e-4
        u = hf.solve(problem.mesh, accuracy=accuracy, estimate=True, degree=degree, tol=tol, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if problem.true_error:
            error = problem.true_error(u)
        else:
            fine = hf.solve(problem.mesh, accuracy=min(u.error, 0.2) / 10, **options)
            error = distance(u, fine, problem) if dim == 1 else by_energy(fine.energy * (1 + fine.error**2))(u)
    return Outcome(title, accuracy, u.error, error, "; ".join({str(each.message) for each in caught}))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dim", type=int, default=1, choices=KINDS)
    parser.add_argument("--seeds", type=int, nargs=2, default=[0, 100], metavar=("FIRST", "STOP"))
    arguments = parser.parse_args()
    outcomes = []
    for seed in range(*arguments.seeds):
        start = time.perf_counter()
        outcomes.append(outcome := run(arguments.dim, seed))
        verdict = "warns" if outcome.warning else "ok" if outcome.holds else "MISS"
        figures = f"accuracy {outcome.accuracy or 0:.1e}, error {outcome.error:.1e}, estimate {outcome.estimate:.1e}"
        print(
            f"{verdict} {outcome.title}; {figures}; {time.perf_counter() - start:.1f} s {outcome.warning}", flush=True
        )
    quiet = [each for each in outcomes if not each.warning]
    ratios = [each.estimate / each.error for each in quiet]
    shares = [each.error / each.accuracy for each in quiet if each.accuracy]
    print(f"{len(outcomes)} cases, of which {len(outcomes) - len(quiet)} warn")
    print(
        f"estimate over error from {min(ratios):.2f} to {max(ratios):.2f}; error over accuracy up to {max(shares):.2f}"
    )
    return not all(each.holds for each in quiet)


if __name__ == "__main__":
    raise SystemExit(main())
