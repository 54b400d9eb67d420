"""Data count as they are written: narrow, brief, unbounded or strong."""

import numpy as np
import pytest
import sweep_data
import truth
from cases import matrices, random_mesh, slow
from scipy.integrate import quad
from scipy.interpolate import interp1d
from scipy.linalg import eigh
from scipy.special import gamma

import pyhfrac as hf
from pyhfrac.mesh.locate import Locator
from pyhfrac.space.search import Lattice

LINE = hf.meshes.interval(0.05)


def gaussian(centre, width):
    centre = np.atleast_1d(centre)
    height = (2 * np.pi * width**2) ** (-len(centre) / 2)
    return lambda x: height * np.exp(-((x - centre) ** 2).sum(axis=1) / (2 * width**2))


@pytest.mark.parametrize("seed", [0, 1, 2, *map(slow, range(3, 14))])
@pytest.mark.parametrize("kind", sweep_data.KINDS)
def test_first_cases_of_the_sweep(kind, seed):
    assert kind(seed) <= 1


@pytest.mark.parametrize(
    "mesh",
    [hf.Mesh([0, 1, 2, 3], [[0, 1], [2, 3]]), hf.meshes.lshape(0.5), random_mesh(30, 0), hf.meshes.ball(0.5)],
    ids=repr,
)
def test_the_lattice_fills_the_domain_and_keeps_within_it(mesh):
    lattice = Lattice(mesh)
    assert Locator(mesh).covers(lattice.points[::7]).all()
    assert len(lattice.points) * lattice.spacing**mesh.dim == pytest.approx(mesh.measure, rel=3e-3)


def test_a_narrow_source_gives_greens_function():
    s, x, y = 0.75, np.array([-0.5, 0]), np.array([0.3, 0.1])
    square = ((x - y) ** 2).sum()
    integral = quad(lambda t: t ** (s - 1) / (1 + t), 0, (1 - x @ x) * (1 - y @ y) / square)[0]
    green = square ** (s - 1) / (4**s * np.pi * gamma(s) ** 2) * integral
    assert hf.solve(hf.meshes.disc(0.05), s, gaussian(y, 1e-3))(x) == pytest.approx(green, rel=5e-3)


@pytest.mark.parametrize(("thickness", "tol"), [(1e-2, 1e-4), (1e-4, 1e-2)])
def test_a_peak_in_a_strip_that_is_too_thin_for_the_lattice(thickness, tol):
    """Pieces are as thin as their cells, so that in the thinner strip they run out."""
    square = hf.meshes.square(0.5)
    turn = np.array([[0.8, 0.6], [-0.6, 0.8]])
    operator = hf.FractionalLaplacian(hf.Mesh(square.points * [1, thickness] @ turn, square.cells), 0.5)
    peak = gaussian(0.123, 1e-3)
    assert operator.load(lambda x: peak(x @ turn.T[:, :1])).sum() == pytest.approx(1.5 * thickness, rel=tol)


def test_a_peak_counts_beside_a_jump_and_a_wall():
    operator = hf.FractionalLaplacian(hf.meshes.square(0.25), 0.5)
    peak = gaussian([-0.31, 0.17], 1e-3)

    def wall(x):
        return 1e6 * (np.hypot(x[:, 0] - 0.5, x[:, 1]) < 0.3)

    is_left = operator.mesh.points[operator.mesh.dofs, 0] < 0
    assert operator.mass(lambda x: wall(x) - peak(x))[is_left][:, is_left].sum() == pytest.approx(-1, rel=1e-2)


def test_a_narrow_drift_and_a_narrow_nonlinear_term():
    peak = gaussian(0.313, 1e-3)
    operator = hf.FractionalLaplacian(LINE, 0.75)
    x = LINE.points[LINE.dofs, 0]
    assert (operator.advection(peak) @ x).sum() == pytest.approx(1, rel=1e-8)
    linear = hf.solve(LINE, 0.75, reaction=peak)
    assert hf.solve(LINE, 0.75, nonlinear=lambda x, u: peak(x) * u).distance(linear) < 1e-6
    (late,) = hf.evolve(LINE, 0.75, 0.0, [20], 1.0, step=1, nonlinear=lambda x, u: peak(x) * u)
    assert late.distance(linear) < 1e-5


def test_a_nonlinear_term_may_refuse_values_that_u_never_takes():
    table = interp1d([290, 400], [0, 110])
    u = hf.solve(LINE, 0.5, exterior=300.0, nonlinear=lambda x, u: (1 + x[:, 0]) * table(u) / 100)
    assert 300 <= u.values.min() <= u.values.max() < 301


def test_a_narrow_start():
    (coarse,), (fine,) = (hf.evolve(hf.meshes.interval(h), 0.5, gaussian(0.025, 0.01), [0.5]) for h in (0.05, 0.005))
    assert coarse(0.0) == pytest.approx(fine(0.0), rel=3e-3)


def test_a_start_in_the_space_stays_as_it_is():
    def u0(x):
        return 3 - x[:, 0] ** 2

    assert hf.evolve(LINE, 0.5, u0, [0], degree=2, exterior=2.0)[0].distance(u0) < 1e-12


def test_noise_is_not_averaged_away():
    noise = np.random.default_rng(0).standard_normal
    start, later = hf.evolve(LINE, 0.5, lambda x: noise(len(x)), [0, 0.1], lambda x, t: noise(len(x)), step=0.01)
    assert 0.7 < start.coefficients.std() < 1.3
    assert 0 < later.norm() < start.norm()


def response(starts, length, end):
    """The norm of u for f = 1 within some pulses."""
    operator = hf.FractionalLaplacian(LINE, 0.5)
    rates, modes = eigh(*matrices(LINE, 0.5))
    gains = np.exp(-np.outer(end - starts - length, rates)).sum(axis=0) * -np.expm1(-rates * length) / rates
    return np.linalg.norm(gains * (operator.load(1.0) @ modes))


@pytest.mark.parametrize(
    ("starts", "length", "end", "step", "tol"),
    [
        ([0.77], 0.001, 1, None, 1e-5),
        ([0.2, 0.77], 0.001, 1, 0.01, 1e-2),
        slow(np.arange(64) + 0.5, 0.25, 64, None, 1e-4),
        (np.arange(64) + 0.5, 0.25, 64, 0.125, 1e-2),
    ],
)
def test_pulses(starts, length, end, step, tol):
    starts = np.array(starts)
    (u,) = hf.evolve(LINE, 0.5, 0.0, [end], lambda x, t: float(((starts < t) & (t < starts + length)).any()), step=step)
    assert u.norm() == pytest.approx(response(starts, length, end), rel=tol)


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "background"), [(1, 0), (2, 1)])
def test_a_narrow_source_that_moves(dim, background):
    """It acts like a point source."""
    mesh = hf.meshes.interval(0.25) if dim == 1 else hf.meshes.square(0.5)
    operator = hf.FractionalLaplacian(mesh, 0.5)
    rates, modes = eigh(*matrices(mesh, 0.5))
    times = (np.arange(4000) + 0.5) / 4000

    def place(t):
        return np.array([t - 0.45, 0.3 * t + 0.1])[:dim]

    loads = np.array([operator.function(mode)(place(times).T) for mode in modes.T]).T
    loads += background * operator.load(1.0) @ modes
    exact = modes @ (np.exp(-np.outer(1 - times, rates)) * loads).mean(axis=0)
    (u,) = hf.evolve(mesh, 0.5, 0.0, [1], lambda x, t: background + gaussian(place(t), 1e-3)(x), step=0.01)
    assert np.abs(u.coefficients - exact).max() < 2e-3 * exact.max()


def test_a_narrow_source_that_flickers_beside_a_steady_one():
    mesh, peak = hf.meshes.square(0.5), gaussian([0.31, 0.17], 1e-3)
    together, steady, flicker = (
        hf.evolve(mesh, 0.5, 0.0, [1], f, tol=1e-4)[0]
        for f in (lambda x, t: 1 + np.sin(9 * t) * peak(x), 1.0, lambda x, t: np.sin(9 * t) * peak(x))
    )
    assert flicker.norm() > 0.05
    assert together.distance(steady + flicker) < 3e-4


@pytest.mark.parametrize(("s", "b"), [(0.75, 2.0), (0.5, 1.0)])
@pytest.mark.parametrize("degree", [1, 3])
def test_a_mild_drift_has_the_plain_galerkin_solution(s, b, degree):
    operator = hf.FractionalLaplacian(LINE, s, degree=degree)
    x = np.linalg.solve(operator.assemble("dense") + operator.advection(b), operator.load(1.0))
    assert hf.solve(LINE, s, drift=b, degree=degree).coefficients == pytest.approx(x, abs=1e-7)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_strong_drift_keeps_the_rate_of_a_smooth_solution(degree):
    def exact(x):
        return np.exp(-((x[:, 0] / 0.2) ** 2))

    def f(x):
        return truth.gaussian(1, 0.3, 0.2).f(x) - 100 * 2 * x[:, 0] / 0.04 * exact(x)

    coarse, fine = (
        hf.solve(hf.meshes.interval(h), 0.3, f, 1e-8, drift=100.0, degree=degree).distance(exact) for h in (0.02, 0.01)
    )
    assert np.log2(coarse / fine) > degree + 0.5


def test_a_strong_drift_keeps_constant_exterior_data():
    assert hf.solve(hf.meshes.disc(0.34), 0.5, 0.0, drift=[30, 40], exterior=2.0, degree=2).distance(2.0) < 1e-7


UNBOUNDED = {
    "at the boundary": lambda x: -0.1 / (1 - np.abs(x[:, 0])) ** 1.5,
    "and a wall": lambda x: -0.1 / (1 - np.abs(x[:, 0])) ** 1.5 + 1e4 * (np.abs(x[:, 0] - 0.3) < 0.1),
    "within": lambda x: -3 / np.abs(x[:, 0] - 0.123) ** 0.6,
    "a narrow room": lambda x: 1e13 * (np.abs(x[:, 0]) > 0.019),
}


@pytest.mark.parametrize("format", ["dense", slow("h2")])
@pytest.mark.parametrize("name", UNBOUNDED)
def test_unbounded_potentials(name, format):
    mesh, V = hf.meshes.interval(0.01, 4), UNBOUNDED[name]
    operator = hf.FractionalLaplacian(mesh, 0.75)
    A, M = matrices(mesh, 0.75)
    B, b = A + operator.mass(V), operator.load(1.0)
    inverses, modes = eigh(M, B + 100 * M)
    kept = inverses > 1e-10 * inverses.max()
    rates, modes = 1 / inverses[kept] - 100, modes[:, kept] / np.sqrt(inverses[kept])
    assert hf.eigenpairs(mesh, 0.75, 2, format=format, reaction=V)[0] == pytest.approx(rates[:-3:-1], rel=1e-6)

    u = hf.solve(mesh, 0.75, format=format, reaction=V)
    x = np.linalg.solve(B, b)
    assert (u.coefficients - x) @ A @ (u.coefficients - x) < 1e-12 * (x @ A @ x)
    assert u.iterations < 60

    series = hf.evolve(mesh, 0.75, 0.0, [0.2], 1.0, tol=1e-4, format=format, reaction=V)
    exact = operator.function(modes @ (-np.expm1(-0.2 * rates) / rates * (b @ modes)))
    assert series[0].distance(exact) < 1e-4 * exact.norm()


def test_a_nonlinear_term_is_checked_as_a_source_is():
    mesh = hf.meshes.square(0.5)
    for g in lambda x, u: np.linalg.norm(x) * u, lambda x, u: u * np.linalg.norm(u):
        with pytest.warns(UserWarning, match="nonlinear gives a point another value.*axis=1"):
            hf.solve(mesh, 0.5, nonlinear=g)
    with pytest.raises(ValueError, match="not finite for the first guess"):
        hf.solve(mesh, 0.5, nonlinear=lambda x, u: np.ma.log(u))
    masked, plain = (hf.solve(mesh, 0.5, nonlinear=lambda x, u, f=f: f(u), guess=1) for f in (np.ma.log, np.log))
    assert masked.distance(plain) == 0


@pytest.mark.parametrize("name", ["f", "reaction", "drift"])
def test_a_message_about_nan_names_the_point(name):
    with pytest.raises(ValueError, match=rf"{name}\(points\) must be finite.* at the point \(0\.9"):
        hf.solve(LINE, 0.5, **{name: lambda x: np.where(x[:, 0] > 0.9, np.nan, 1)})
