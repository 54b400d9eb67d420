"""Checks every promise of a `tol` on random problems, against dense linear algebra on a far more accurate matrix.

    python tests/sweep.py --seconds 3600

A problem is a mesh, a degree and an order s, or with `--radial` a kernel of another shape, which `--regional`
confines to the domain. It depends on its seed alone, so a miss is repeated by `--first SEED --count 1`. A case is one
call on it. It may miss its `tol` only with a warning. test_sweep.py runs the first problems.
"""

import argparse
import contextlib
import itertools
import sys
import time
import warnings
from collections import defaultdict
from functools import partial
from typing import NamedTuple

import numpy as np
from cases import cornered, entry_error, mapped, spectral_norm, strip
from scipy.linalg import cho_factor, cho_solve, eigh, lu_factor, lu_solve

import pyhfrac as hf
from pyhfrac.assembly import budget
from pyhfrac.assembly.entries import KernelTables
from pyhfrac.mesh.measures import diameter, heights
from pyhfrac.space.space import Space

DOMAINS = {1: ["interval"], 2: ["square", "lshape", "disc", "corner", "strip", "layers"], 3: ["cube", "ball"]}
UNKNOWNS = {1: (100, 900), 2: (400, 1600), 3: (15, 64)}
FEWEST_UNKNOWNS = 12
STRONGEST_GRADING = {1: 5, 2: 6, 3: 4}
MOST_STRETCH = {1: 1, 2: 1e6, 3: 1e3}
DEGREES = {1: [1, 2, 3], 2: [1, 1, 2, 2, 3], 3: [1, 2]}
THIN_COST = {1: 1, 2: 2, 3: np.inf}  # the most by which thin cells lessen the unknowns
REFERENCE_TOL = {1: 1e-16, 2: 1e-15, 3: 1e-14}
TIGHTEST_RADIAL_TOL_3D = 1e-6  # A tighter one takes too long for a sweep.


class Case(NamedTuple):
    promise: str
    tol: float
    error: float
    warned: bool

    @property
    def silent_miss(self):
        return not (self.error <= self.tol or self.warned)


def jittered(mesh, amount, rng):
    """Each interior vertex moves toward a random point of one of its cells, as far as no cell turns over."""
    owner = np.zeros(len(mesh.points), int)
    shuffled = rng.permutation(len(mesh.cells))
    owner[mesh.cells[shuffled]] = shuffled[:, None]
    weights = rng.dirichlet(np.ones(mesh.dim + 1), len(mesh.dofs))
    targets = np.einsum("vc,vcx->vx", weights, mesh.points[mesh.cells[owner[mesh.dofs]]])
    shifts = np.zeros(mesh.points.shape)
    shifts[mesh.dofs] = amount * (targets - mesh.points[mesh.dofs])

    def volumes(points):
        return np.linalg.det(points[mesh.cells[:, 1:]] - points[mesh.cells[:, :1]])

    while (crushed := volumes(mesh.points + shifts) / volumes(mesh.points) < 0.1).any():
        shifts[mesh.cells[crushed]] /= 2
    return hf.Mesh(mesh.points + shifts, mesh.cells)


def thinness(mesh):
    """The mean ratio of a cell's largest height to its least."""
    lengths = heights(mesh)
    return (lengths.max(axis=1) / lengths.min(axis=1)).mean()


def narrow_strip(h, grading):
    """About as many unknowns as a square has, in two rows that are graded toward one end."""
    length = 2 + int(2 / h**2)
    return mapped(strip(length, 3), lambda points: points * (1 + (grading - 1) * points[:, :1] / length))


def domain(name, h, grading):
    if name == "corner":
        return cornered(h, grading)
    if name == "layers":
        return jittered(hf.meshes.lshape(min(h, 0.5)), 0.3, np.random.default_rng(0)).graded(grading)
    if name == "strip":
        return narrow_strip(h, grading)
    return getattr(hf.meshes, name)(h, grading)


def draw_mesh(rng, scale):
    """A mesh, a degree and their description. Thin cells are slower, so a mesh of them has fewer unknowns."""
    dim = rng.choice([1, 2, 3], p=[0.25, 0.65, 0.1])
    name = rng.choice(DOMAINS[dim])
    grading = rng.choice([1, rng.uniform(1, STRONGEST_GRADING[dim])])
    jitter = rng.choice([0, rng.uniform(0, 0.6)])
    stretch = rng.choice([1, MOST_STRETCH[dim] ** rng.random()])
    degree = int(rng.choice(DEGREES[dim]))
    wanted = scale * rng.uniform(*UNKNOWNS[dim]) / degree**dim
    # Strong layers on a strong stretch would be too thin for the coordinates.
    grading = min(grading, 3) if stretch > 1000 or name == "corner" else grading
    for h in 0.93 ** np.arange(200):
        mesh = mapped(domain(name, h, grading), lambda points: points * [stretch, 1, 1][:dim])
        if len(mesh.dofs) * min(thinness(mesh) ** 0.7, THIN_COST[dim]) >= wanted and len(mesh.dofs) >= FEWEST_UNKNOWNS:
            break
    mesh = jittered(mesh, jitter, rng)
    shape = f"grading {grading:.2f}, jitter {jitter:.2f}, stretch {stretch:.3g}"
    return mesh, degree, f"{name}({h:.3g}), {shape}, degree {degree}"


def leading_bits(X, axis):
    """The part of X whose products with another such part, summed along `axis`, are exact in double precision."""
    shift = 2.0**32 * 2 ** np.ceil(np.log2(np.abs(X).max(axis=axis, keepdims=True)))
    return (X + shift) - shift


def precise_residual(B, A, X):
    """B − A X, with six digits more than the plain product gives (Ozaki, Ogita, Oishi and Rump, 2012)."""
    A_high = leading_bits(A, axis=1)
    X_high = leading_bits(X, axis=0)
    return (B - A_high @ X_high) - (A_high @ (X - X_high) + (A - A_high) @ X)


def precise_solve(A, b):
    factor = cho_factor(A)
    x = cho_solve(factor, b)
    return x + cho_solve(factor, (b - A.astype(np.longdouble) @ x).astype(float))


def draw_kernel(rng, mesh, s):
    """Its lengths lie between a tenth of the usual cell and twice the domain."""
    cell = np.median(heights(mesh).max(axis=1))
    width, horizon = np.exp(rng.uniform(np.log(cell / 10), np.log(2 * diameter(mesh)), 2)).tolist()
    power = float(rng.choice([0, 1, mesh.dim, mesh.dim + 2 * s]))
    profiles = {
        "a Gaussian": lambda r: np.exp(-((r / width) ** 2)),
        "a ring": lambda r: 0.1 * np.exp(-r / width) + np.exp(-(((r - width) / (0.3 * width)) ** 2)),
        "a slow tail": lambda r: (1 + r / width) ** -(mesh.dim + 0.5),
        "a cone": lambda r: 1 - r / horizon,
    }
    name = rng.choice(list(profiles))
    profiles[name].__name__ = f"{name} of the width {width:.3g}"
    choices = [
        hf.kernels.fractional(s, horizon=horizon),
        hf.kernels.fractional(s, tempering=1 / width),
        hf.kernels.fractional(s, horizon=horizon, tempering=1 / width).normalized(),
        hf.kernels.radial(1.0, power=power, horizon=horizon),
        hf.kernels.radial(profiles[name], power=power, horizon=horizon),
        hf.kernels.radial(profiles[name], power=power, horizon=horizon if name == "a cone" else np.inf),
        hf.kernels.fractional(s) + hf.kernels.radial(1.0, horizon=horizon).normalized() * horizon ** (2 - 2 * s),
    ]
    return choices[rng.integers(len(choices))]


def reference_matrix(mesh, kernel, degree=1, tol=None):
    """A, more accurately than any `tol` may ask. The kernel may be an order."""
    tol = tol or REFERENCE_TOL[mesh.dim]
    kernel = kernel if isinstance(kernel, hf.kernels.Kernel) else hf.kernels.fractional(kernel)
    space = Space(mesh, degree, is_free=kernel.is_free)
    tables = KernelTables(space, kernel, budget.for_single_entries(mesh.dim, tol, degree))
    everything = np.arange(tables.size)
    return tables.assembler().submatrix(everything, everything)


def norm_in(matrix, x):
    return np.sqrt(x @ matrix @ x)


class Problem:
    """Each `check_` method yields (name, tol, call, measure), where measure(call()) is what `tol` bounds."""

    def __init__(self, seed, scale=1.0, *, radial=False, regional=False):
        self.rng = np.random.default_rng(seed)
        self.mesh, self.degree, description = draw_mesh(self.rng, scale)
        self.s = float(self.rng.choice([0.02, 0.98, *self.rng.uniform(0.02, 0.98, 6)]))
        kernel = draw_kernel(self.rng, self.mesh, self.s) if radial else hf.kernels.fractional(self.s)
        if regional:
            has_trace = kernel.in_dimension(self.mesh.dim).order > 0.5
            kernel = kernel.regional(dirichlet=has_trace and self.rng.random() < 0.4)
        self.operator = hf.NonlocalOperator(self.mesh, kernel, degree=self.degree)
        self.kernel = self.operator.kernel
        self.description = f"seed {seed}: {description}, {kernel}, {self.operator.shape[0]} unknowns"
        self.tightest = TIGHTEST_RADIAL_TOL_3D if (radial or regional) and self.mesh.dim == 3 else 0.0
        self.A = reference_matrix(self.mesh, self.kernel, self.degree, self.tightest / 1000)
        self.M = self.operator.mass().toarray()
        self.lift = 0.0  # This multiple of M makes A definite.
        if kernel.is_free:
            self.take_out_constants()
        self.partition = self.operator.partition(self.rng.uniform(1, 3), int(self.rng.choice([8, 20, 48])))

    def take_out_constants(self):
        """Even rounding gives the constant an energy, which on a strongly graded mesh is not small."""
        z = self.operator.space.constant()
        d = z * self.A.diagonal() / (z @ self.A.diagonal())
        projection = np.eye(len(z)) - np.outer(z, d)
        self.A = projection.T @ self.A @ projection
        rate = self.kernel.usual_rate(self.mesh)
        self.lift = 1 / eigh(self.M, self.A + rate * self.M, eigvals_only=True)[-2] - rate

    def draw_tol(self, smallest):
        """The smallest itself in one case of four."""
        smallest = max(smallest, self.tightest)
        return smallest if self.rng.random() < 0.25 else 10 ** self.rng.uniform(np.log10(smallest), -2)

    def draw_field(self):
        """A constant, a wave, or noise, as values at the mesh points."""
        points = self.mesh.points / np.abs(self.mesh.points).max(axis=0)
        wave = np.cos(points @ self.rng.uniform(-6, 6, self.mesh.dim) + self.rng.uniform(0, 6))
        return [np.ones(len(points)), wave, self.rng.standard_normal(len(points))][self.rng.integers(3)]

    def draw_format(self):
        return str(self.rng.choice(["dense", "h", "h2"], p=[0.2, 0.4, 0.4]))

    def check_entries(self):
        tol = self.draw_tol(1e-12)
        call = partial(hf.NonlocalOperator(self.mesh, self.kernel, tol, degree=self.degree).assemble, "dense")
        yield "entries", tol, call, partial(entry_error, exact=self.A)

    def check_assemble(self):
        weights = self.A.diagonal() ** -0.5

        def measure(matrix):
            error = matrix.toarray() - self.A
            return max(spectral_norm(error) / spectral_norm(self.A), spectral_norm(error * weights * weights[:, None]))

        for format in "h", "h2":
            tol = self.draw_tol(1e-12)
            yield f"assemble {format}", tol, partial(self.operator.assemble, format, tol, self.partition), measure

    def check_solve(self):
        for format in "dense", "h", "h2":
            tol = self.draw_tol(1e-12)
            f = self.draw_field()
            reaction = self.rng.choice([0, 0, 10 ** self.rng.uniform(-2, 4)])
            matrix = self.A + reaction * self.M
            if self.lift and not reaction:
                # The solution of mean zero is that of a matrix with a further term of rank one.
                f = f if np.ptp(f) else self.mesh.points[:, 0]
                f = f - hf.Function(self.mesh, f).integral() / self.mesh.measure
                masses = self.operator.load(1.0)
                matrix = matrix + self.lift / self.mesh.measure * np.outer(masses, masses)
            exact = precise_solve(matrix, self.operator.load(f))

            def measure(u, matrix=matrix, exact=exact):
                return norm_in(matrix, u.coefficients - exact) / norm_in(matrix, exact)

            yield (
                f"solve {format}",
                tol,
                partial(
                    hf.solve, self.mesh, None, f, tol, format, kernel=self.kernel, degree=self.degree, reaction=reaction
                ),
                measure,
            )

    def check_arithmetic(self):
        formats = self.rng.choice(["h", "h2"], 2)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # These promises are about the matrix as it came out.
            compressed = self.operator.assemble(
                formats[0], max(10 ** self.rng.uniform(-11, -8), self.tightest), self.partition
            )
        if self.lift:
            compressed = compressed + self.lift * self.operator.mass()
        A = compressed.toarray()
        identity = np.eye(len(A))
        inverse = cho_solve(cho_factor(A), identity)

        def measure_factors(factors):
            return spectral_norm(A - factors.L @ (factors.U @ identity)) / spectral_norm(A)

        def measure_inverse(B):
            return spectral_norm(inverse @ precise_residual(identity, A, B.toarray())) / spectral_norm(inverse)

        for factorize in hf.cholesky, hf.lu:
            tol = self.draw_tol(1e-14)
            yield factorize.__name__, tol, partial(factorize, compressed, tol=tol), measure_factors
        tol = self.draw_tol(1e-14)
        yield f"inverse {formats[1]}", tol, partial(hf.inverse, compressed, tol=tol, format=formats[1]), measure_inverse

    def check_eigenpairs(self):
        tol = self.draw_tol(1e-12)
        size = len(self.A)
        k = int(self.rng.integers(1, min(9, size)))
        A = self.A + self.lift * self.M
        vectors = eigh(self.M, A, subset_by_index=(size - k, size - 1))[1].astype(np.longdouble)
        exact = np.sort((vectors * (A @ vectors)).sum(axis=0) / (vectors * (self.M @ vectors)).sum(axis=0))

        def measure(result):
            values = result[0] + self.lift
            errors = list(np.abs(values / exact - 1))
            for value, mode in zip(values, result[1], strict=True):
                x = mode.coefficients
                errors.append(norm_in(A, x - precise_solve(A, value * self.M @ x)) / norm_in(A, x))
            return float(max(errors))

        call = partial(
            hf.eigenpairs, self.mesh, None, k, tol, self.draw_format(), kernel=self.kernel, degree=self.degree
        )
        yield "eigenpairs", tol, call, measure

    def check_evolve(self):
        """With a steady source, or with one that doubles during the run."""
        u0 = self.draw_field()
        g = self.draw_field() * self.rng.choice([0, 1])
        end = 10 ** self.rng.uniform(-1.5, 0.5)
        times = end * np.array([0.25, 1])
        start = self.operator.space.interpolate("u0", u0)
        b = self.operator.load(g)
        slope = self.rng.choice([0, 1 / end])
        f = g
        if slope:
            direction = self.rng.uniform(-3, 3, self.mesh.dim) / np.abs(self.mesh.points).max(axis=0)
            b = self.operator.load(lambda x: np.cos(x @ direction))

            def f(x, t):
                return (1 + slope * t) * np.cos(x @ direction)

        def measure(series, exact):
            errors = [norm_in(self.M, u.coefficients - x) for u, x in zip(series, exact, strict=True)]
            return max(errors) / max(norm_in(self.M, x) for x in [start, *exact])

        call = partial(
            hf.evolve, self.mesh, None, u0, times, f, kernel=self.kernel, degree=self.degree, format=self.draw_format()
        )
        # The tightest take tens of thousands of steps, so they are drawn less often.
        tol = self.draw_tol(1e-9 if self.rng.random() < 0.15 else 1e-6)
        exact = [self.inverse_laplace(lambda z: self.M @ start + b * (1 / z + slope / z**2), t) for t in times]
        yield "evolve", tol, partial(call, tol=tol), partial(measure, exact=exact)
        tol = self.draw_tol(1e-12)
        states = self.equal_steps(start, lambda t: (1 + slope * t) * b, end / 8, 8)
        yield "evolve with step", tol, partial(call, tol=tol, step=end / 8), partial(measure, exact=states[2::6])

    def inverse_laplace(self, right_side, t, nodes=36):
        """Of (z M + A)⁻¹ right_side(z), on the parabola of Trefethen, Weideman and Schmelzer (2006), to 1e-13."""
        total = 0
        weights = (self.M.diagonal() / t + self.A.diagonal()) ** -0.5
        for angle in (np.arange(nodes // 2) + 0.5) * 2 * np.pi / nodes:
            z = nodes / t * (0.1309 - 0.1194 * angle**2 + 0.25j * angle)
            factor = lu_factor((z * self.M + self.A) * weights * weights[:, None])
            x = weights * lu_solve(factor, weights * right_side(z))
            total = total + np.exp(z * t) * (0.25j - 2 * 0.1194 * angle) * x
        return 2 * total.imag / t

    def equal_steps(self, u, load, length, count):
        """The states of TR-BDF2, from t = 0 on."""
        gamma = 2 - np.sqrt(2)
        shifted = self.M * 2 / (gamma * length)
        states = [u]
        for t in length * np.arange(count):
            v = 2 * precise_solve(self.A + shifted, shifted @ u + (load(t) + load(t + gamma * length)) / 2) - u
            u = precise_solve(self.A + shifted, shifted @ (v + (np.sqrt(2) - 1) / 2 * (v - u)) + load(t + length))
            states.append(u)
        return states

    def cases(self):
        checks = [getattr(self, name) for name in vars(Problem) if name.startswith("check_")]
        for promise, tol, call, measure in itertools.chain.from_iterable(check() for check in checks):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                result = call()
            warned = any(note.category is RuntimeWarning and "encountered" not in str(note.message) for note in caught)
            yield Case(promise, tol, measure(result), warned)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--seconds", type=float, default=3600)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=10**9, help="the most problems")
    parser.add_argument("--scale", type=float, default=1.0, help="of the numbers of unknowns")
    parser.add_argument("--radial", action="store_true", help="draw kernels with horizons, tempering and profiles")
    parser.add_argument("--regional", action="store_true", help="confine the kernels to the domain")
    arguments = parser.parse_args()
    by_promise = defaultdict(list)
    end = time.monotonic() + arguments.seconds
    with contextlib.suppress(KeyboardInterrupt):  # The table then tells of the cases so far.
        for seed in range(arguments.first, arguments.first + arguments.count):
            if time.monotonic() > end:
                break
            problem = Problem(seed, arguments.scale, radial=arguments.radial, regional=arguments.regional)
            print(problem.description, file=sys.stderr, flush=True)
            for case in problem.cases():
                by_promise[case.promise].append(case)
                if case.silent_miss:
                    print(f"MISSED seed {seed}: {case}", flush=True)
    print(f"{'promise':18}{'cases':>7}{'warned':>8}{'missed':>8}  largest error / tol without a warning")
    for promise, cases in by_promise.items():
        worst = max((case.error / case.tol for case in cases if not case.warned), default=0)
        warned = sum(case.warned for case in cases)
        print(f"{promise:18}{len(cases):7}{warned:8}{sum(case.silent_miss for case in cases):8}  {worst:.2f}")
    return any(case.silent_miss for cases in by_promise.values() for case in cases)


if __name__ == "__main__":
    raise SystemExit(main())
