"""Checks that narrow data, short pulses and strong drifts count as they should, down to the manual's floors.

    python tests/sweep_data.py --seeds 140

Each case depends on its seed alone, and gives its error over the error that is allowed. test_data.py runs the first.
"""

import argparse

import numpy as np
from scipy.linalg import eigh
from scipy.spatial.transform import Rotation
from scipy.special import erfc, erfcx

import pyhfrac as hf

ELEMENTS = [(1, 1), (2, 1), (3, 1), (1, 2), (2, 2), (1, 3), (2, 3)]  # dimensions and degrees
NARROWEST = {1: 1 / 2000, 2: 1 / 2000, 3: 1 / 200}  # σ, over the width of the domain
BRIEFEST = 1 / 1000  # of the run
_GRID_POINTS = {1: 4001, 2: 301, 3: 61}


def operator_of(seed, rng):
    """On a ball or a cube of width 2, which may be turned, or have layers."""
    dim, degree = ELEMENTS[seed % len(ELEMENTS)]
    name = rng.choice({1: ["interval"], 2: ["disc", "square"], 3: ["ball", "cube"]}[dim])
    mesh = getattr(hf.meshes, name)(rng.uniform(*{1: (0.05, 0.4), 2: (0.25, 0.6), 3: (0.4, 0.7)}[dim]))
    if dim < 3 and rng.random() < 0.3:
        mesh = mesh.graded(2)
    if name in ("disc", "ball"):
        turn = Rotation.from_rotvec(rng.normal(size=3) * [dim == 3, dim == 3, 1]).as_matrix()[:dim, :dim]
        mesh = hf.Mesh(mesh.points @ turn, mesh.cells)
    return hf.FractionalLaplacian(mesh, rng.uniform(0.1, 0.9), 1e-5 if dim == 3 else 1e-9, degree=degree)


class Gaussian:
    """Of mass 1, at the floor or a little above, and anywhere that the ball of radius 0.85 holds it."""

    def __init__(self, dim, rng):
        self.width = 2 * NARROWEST[dim] * (1 if rng.random() < 0.6 else rng.uniform(1, 6))
        direction = rng.normal(size=dim)
        self.centre = (0.85 - 6 * self.width) * rng.random() ** (1 / dim) * direction / np.linalg.norm(direction)

    def __call__(self, x):
        squares = ((x - self.centre) ** 2).sum(axis=1) / self.width**2
        return np.exp(-squares / 2) / (2 * np.pi * self.width**2) ** (len(self.centre) / 2)

    def mean_of(self, function):
        """By a plain grid."""
        dim = len(self.centre)
        axes = np.meshgrid(*[np.linspace(-6, 6, _GRID_POINTS[dim])] * dim)
        points = self.centre + self.width * np.stack(axes, axis=-1).reshape(-1, dim)
        weights = self(points)
        return weights @ function(points) / weights.sum()


def background_of(rng):
    """Zero, a constant, or a smooth function."""
    size = rng.choice([0, 1, 5])
    rate = rng.choice([0, 2])
    return lambda x: size * (1.5 + np.cos(rate * x[:, 0]))


def narrow(seed):
    """A Gaussian as a source, as a potential and as a start, each in the weak form for one random test function."""
    rng = np.random.default_rng([1, seed])
    operator = operator_of(seed, rng)
    mesh, s, degree = operator.mesh, operator.s, operator.degree
    peak, background = Gaussian(mesh.dim, rng), background_of(rng)
    x = rng.uniform(0.5, 1.5, operator.shape[0])
    v = operator.function(x)
    A = operator.assemble("dense")

    def data(points):
        return background(points) + peak(points)

    options = {"degree": degree, "tol": 1e-5 if mesh.dim == 3 else 1e-8}
    u = hf.solve(mesh, s, data, **options)
    as_source = x @ (A @ u.coefficients - operator.load(background)) / peak.mean_of(v)
    w = hf.solve(mesh, s, 1.0, reaction=data, **options)
    rest = operator.load(1.0) - (A + operator.mass(background)) @ w.coefficients
    as_potential = x @ rest / peak.mean_of(lambda points: v(points) * w(points))
    (start,) = hf.evolve(mesh, s, data, [0], degree=degree, tol=1e-2)
    as_start = x @ (operator.mass() @ start.coefficients - operator.load(background)) / peak.mean_of(v)
    return np.abs(np.array([as_source, as_potential, as_start]) - 1).max() / (1e-2 if mesh.dim == 3 else 1e-3)


def pulses(seed):
    """A train of pulses, square or bell-shaped, wide or narrow in space, perhaps beside a source that oscillates."""
    rng = np.random.default_rng([2, seed])
    operator = operator_of(seed, rng)
    mesh = operator.mesh
    end = 10 ** rng.uniform(-1, 1.5)
    length = end * BRIEFEST * (1 if rng.random() < 0.6 else rng.uniform(1, 10))
    count = rng.integers(1, 6)
    starts = end * (np.arange(count) + rng.uniform(0.1, 0.8, count)) / count
    height = 10 ** rng.uniform(0, 2.5)
    is_square = rng.random() < 0.6
    spread = length / 2
    profile = Gaussian(mesh.dim, rng) if rng.random() < 0.4 else lambda x: 1 + x[:, 0]
    # The manual promises a pulse that is also narrow only where nothing else is.
    swing = 0 if isinstance(profile, Gaussian) else rng.choice([0, 1])
    frequency = rng.uniform(1, 10) / end

    def f(x, t):
        signal = ((starts < t) & (t < starts + length)) if is_square else np.exp(-(((t - starts) / spread) ** 2) / 2)
        return height * signal.sum() * profile(x) + swing * np.sin(frequency * t)

    M = operator.mass().toarray()
    rates, modes = eigh(operator.assemble("dense"), M)

    def exact(t):
        since = np.maximum(t - starts, 0)[:, None]
        if is_square:
            gains = (np.exp(-rates * np.maximum(since - length, 0)) - np.exp(-rates * since)) / rates
        else:
            ahead = (t - starts)[:, None] / spread
            z = (rates * spread - ahead) / np.sqrt(2)
            with np.errstate(over="ignore", invalid="ignore"):
                late = np.exp(rates * spread * (rates * spread / 2 - ahead)) * erfc(z)
                gains = spread * np.sqrt(np.pi / 2) * np.where(z > 0, np.exp(-(ahead**2) / 2) * erfcx(z), late)
        wave = ((np.exp(1j * frequency * t) - np.exp(-rates * t)) / (rates + 1j * frequency)).imag
        return height * gains.sum(axis=0) * pulse_load + swing * wave * even_load

    pulse_load, even_load = (operator.load(each) @ modes for each in (profile, 1.0))
    tol = 10 ** rng.uniform(-4, -2)
    times = [rng.uniform(0.3, 0.9) * end, end]
    series = hf.evolve(mesh, operator.s, 0.0, times, f, degree=operator.degree, tol=tol)
    peak = max(np.linalg.norm(exact(t)) for t in [*np.linspace(0, end, 50), *(starts + length)])
    errors = [np.linalg.norm(u.coefficients @ M @ modes - exact(t)) for u, t in zip(series, times, strict=True)]
    return max(errors) / (tol * peak)


def drift(seed):
    """On the ball, u may err half as much again as its interpolant, which has the same jump at the outflow.

    In 1D and for s = ½ the solution is known. Otherwise the drift is so strong that u is the time since the inflow.
    """
    rng = np.random.default_rng([3, seed])
    dim, degree = ELEMENTS[seed % len(ELEMENTS)]
    h = rng.uniform(*{1: (0.01, 0.05), 2: (0.12, 0.25), 3: (0.25, 0.4)}[dim])
    mesh = getattr(hf.meshes, ["interval", "disc", "ball"][dim - 1])(h)
    is_known = dim == 1 and rng.random() < 0.7
    s = 0.5 if is_known else rng.uniform(0.1, 0.7)
    speed = 10 ** rng.uniform(0.5 if is_known else 3.5, 5)
    direction = rng.normal(size=dim)
    direction /= np.linalg.norm(direction)
    a = np.arctan2(1, speed) / np.pi

    def exact(x):
        along = x @ direction
        if is_known:
            return np.sin(np.pi * a) * (1 - along) ** a * (1 + along) ** (1 - a)
        return (along + np.sqrt(np.maximum(1 - (x**2).sum(axis=1) + along**2, 0))) / speed

    options = {"drift": speed * direction, "degree": degree, "tol": 1e-3}
    if rng.random() < 0.7:
        u = hf.solve(mesh, s, **options)
    else:
        (u,) = hf.evolve(mesh, s, 0.0, [20 / speed], 1.0, **options)
    nodal = hf.interpolate(mesh, lambda x: exact(x) * (hats(mesh)(x) > 1e-9), degree)
    overshoot = u.values.max() / exact(0.999 * mesh.points).max()
    return max(u.distance(exact) / nodal.distance(exact) / 1.5, overshoot / 1.25)


def hats(mesh):
    """A function that is zero on the boundary of the cells alone, as far as the nodes of any degree can tell."""
    operator = hf.FractionalLaplacian(mesh.curved(None), 0.5, degree=1 if mesh.dim == 3 else 2)
    return operator.function(np.ones(operator.shape[0]))


KINDS = [narrow, pulses, drift]


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--seeds", type=int, default=140)
    parser.add_argument("--first", type=int, default=0)
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.seeds)
    for kind in KINDS:
        shares = np.array([kind(seed) for seed in seeds])
        misses = [seed for seed, share in zip(seeds, shares, strict=True) if not share <= 1]
        print(f"{kind.__name__}: {len(shares)} cases, at most {shares.max():.2f} of the allowance, misses {misses}")


if __name__ == "__main__":
    main()
