"""Newton's method, and the terms of lower order in time."""

import re
from unittest import mock

import numpy as np
import pytest
from cases import drift_matrix, fixed_load, slow
from scipy.integrate import solve_ivp
from test_terms import swirl

import pyhfrac as hf
from pyhfrac.solvers import system

MESH = hf.meshes.interval(0.05)


def residual(u, s, g, f=0.0):
    operator = hf.FractionalLaplacian(u.mesh, s)
    image = operator.assemble("dense") @ u.coefficients
    return (
        np.abs(image + fixed_load(operator, lambda x, v: (g(x, v) - f, 0), u.coefficients)[0]).max()
        / np.abs(image).max()
    )


@pytest.mark.parametrize("format", ["dense", slow("h2")])
@pytest.mark.parametrize(
    ("g", "f", "guess"),
    [
        (lambda x, u: np.exp(u), 1e4, None),  # A full step would overflow.
        (lambda x, u: 10 * np.arctan(30 * u), 1.0, 1.0),  # Full steps would cycle.
        (lambda x, u: np.sqrt(u), 1.0, 0.5),
        (lambda x, u: -1e5 * np.maximum(0.5 - 2 * x[:, 0] ** 2 - u, 0), 0.0, None),
        (lambda x, u: -(u**3), 0.0, lambda x: 2 * np.exp(-4 * x[:, 0] ** 2)),  # a saddle of the energy
        (lambda x, u: 1e100 * u**3, 1e-50, None),
    ],
)
def test_hard_terms_on_one_assembly(g, f, guess, format):
    with mock.patch.object(system, "assembled", wraps=system.assembled) as assemble:
        u = hf.solve(MESH, 0.75, f, 1e-8, format, nonlinear=g, guess=guess)
    assert residual(u, 0.75, g, f) < 1e-6 and assemble.call_count == 1


def test_the_guess_picks_the_solution():
    def g(x, u):
        return 10 * (u**3 - u)

    plus, minus, zero = (hf.solve(MESH, 0.5, 0.0, nonlinear=g, guess=guess) for guess in (1, -1, 0.01))
    assert plus.values.max() > 0.9 and (plus + minus).norm() < 1e-6 and zero.norm() < 1e-9


@pytest.mark.parametrize("format", ["dense", slow("h2")])
def test_no_solution_raises(format):
    with pytest.raises(RuntimeError, match=r"Newton.*may have no solution"):
        hf.solve(MESH, 0.5, 0.0, format=format, nonlinear=lambda x, u: -3 * np.exp(u))


def test_a_function_may_change_its_arguments():
    def g(x, u):
        x += 1
        u **= 3
        return u

    assert hf.solve(MESH, 0.5, nonlinear=g).distance(hf.solve(MESH, 0.5, nonlinear=lambda x, u: u**3)) < 1e-12


def start(x):
    return np.sin(4 * x[:, 0] + 1) * (1 - (x**2).sum(axis=1))


IN_TIME = {
    "growth": {"reaction": lambda x: -8 * np.cos(3 * x[:, 0])},
    "drift": {"drift": swirl},
    "Allen-Cahn": {"nonlinear": lambda x, u: 20 * (u**3 - u)},
    "all": {"reaction": 2, "drift": swirl, "nonlinear": lambda x, u: 3 * x[:, 0] * u**2, "f": 1.0},
}
TIMES = [0, 0.2, 0.8]


def errors_in_time(mesh, s, terms, runs):
    """Against SciPy's integrator on the dense system, relative to the largest norm."""
    operator = hf.FractionalLaplacian(mesh, s)
    M = operator.mass().toarray()
    B = operator.assemble("dense") + operator.mass(terms.get("reaction", 0))
    B += drift_matrix(operator, terms.get("drift"))
    inverse = np.linalg.inv(M)

    def slope(t, x):
        g = terms.get("nonlinear", lambda y, u: 0 * u)
        return inverse @ (fixed_load(operator, lambda y, u: (terms.get("f", 0) - g(y, u), 0), x)[0] - B @ x)

    x0 = inverse @ operator.load(start)
    exact = solve_ivp(slope, (0, TIMES[-1]), x0, "DOP853", TIMES, rtol=1e-9, atol=1e-11).y.T
    peak = max(np.sqrt(x @ M @ x) for x in exact)
    differences = [[u.coefficients for u in hf.evolve(mesh, s, start, TIMES, **terms, **run)] - exact for run in runs]
    return [max(np.sqrt(e @ M @ e) for e in each) / peak for each in differences]


@pytest.mark.parametrize("name", ["all", *(slow(name) for name in IN_TIME if name != "all")])
@pytest.mark.parametrize(("mesh", "format"), [(hf.meshes.interval(0.2), "dense"), slow(hf.meshes.disc(0.2), "h2")])
def test_second_order_in_time(name, mesh, format):
    coarse, fine = errors_in_time(mesh, 0.7, IN_TIME[name], [{"step": step, "format": format} for step in (0.02, 0.01)])
    assert 3.6 < coarse / fine < 4.6 and fine < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("name", IN_TIME)
@pytest.mark.parametrize(
    ("mesh", "s", "format", "tols"),
    [
        (hf.meshes.interval(0.1), 0.2, "dense", (1e-2, 1e-4, 1e-7)),
        (hf.meshes.disc(0.25), 0.8, "h2", (3e-3, 1e-5)),
        (hf.meshes.ball(0.5), 0.5, "h", (1e-3,)),
    ],
)
def test_chosen_steps_meet_tol(name, mesh, s, format, tols):
    errors = errors_in_time(mesh, s, IN_TIME[name], [{"tol": tol, "format": format} for tol in tols])
    assert (np.array(errors) < tols).all()


@pytest.mark.slow
def test_growth_from_a_tiny_start():
    values, (mode,) = hf.eigenpairs(MESH, 0.5, 1, 1e-10)
    (u,) = hf.evolve(MESH, 0.5, 1e-12 * mode, [1], reaction=-28, tol=1e-3)
    assert u.norm() == pytest.approx(1e-12 * np.exp(28 - values[0]), rel=1e-3)
    (u,) = hf.evolve(MESH, 0.5, 0.0, [2], lambda x, t: (t > 1) * mode(x), reaction=-9, tol=1e-3)
    assert u.norm() == pytest.approx(np.expm1(9 - values[0]) / (9 - values[0]), rel=1e-3)
    with pytest.raises(ValueError, match="beyond the range of double precision at t = 3"):
        hf.evolve(MESH, 0.5, mode, [5], reaction=-200, step=0.002)


@pytest.mark.slow
@pytest.mark.parametrize("step", [0.01, 0.04, None])
def test_the_energy_of_allen_cahn_never_rises(step):
    mesh = hf.meshes.disc(0.1)
    u0 = np.random.default_rng(0).uniform(-0.5, 0.5, len(mesh.points))
    options = {"step": step, "tol": 1e-4, "format": "h2", "nonlinear": lambda x, u: 25 * (u**3 - u)}
    series = hf.evolve(mesh, 0.5, u0, np.arange(26) * 0.04, **options)
    energies = [u.energy / 2 + 25 / 4 * (mesh.measure - 2 * u.norm() ** 2 + fourth_power(u)) for u in series]
    assert (np.diff(energies) < 0).all() and np.abs(series[-1].values).max() > 0.9


def fourth_power(u):
    return hf.interpolate(u.mesh, lambda x: u(x) ** 2, degree=2).norm() ** 2


@pytest.mark.slow
@pytest.mark.parametrize("step", [None, 0.01])
def test_a_blow_up_gives_its_time(step):
    """With one unknown, m x′ + a x = c x², whose solution is known."""
    operator = hf.FractionalLaplacian(hf.meshes.interval(1.0), 0.5)
    m, a, c = 2 / 3, operator.assemble("dense").item(), 1 / 2
    with pytest.raises(RuntimeError, match="blows up at about t = ") as caught:
        hf.evolve(operator.mesh, 0.5, 5.0, [0.1, 2], nonlinear=lambda x, u: -(u**2), step=step)
    time = float(re.search(r"t = ([\d.]+)", str(caught.value))[1])
    assert time == pytest.approx(-m / a * np.log(1 - a / (5 * c)), rel=2e-3)


@pytest.mark.slow
def test_other_failures_in_time():
    with pytest.raises(RuntimeError, match="at t = 0; give a shorter step"):
        hf.evolve(MESH, 0.5, 1.0, [8], nonlinear=lambda x, u: 3 * np.sqrt(u + 1e-3) - 0.1, step=8)
    with pytest.raises(RuntimeError, match=r"no step is short enough.*not finite"):
        hf.evolve(MESH, 0.5, 0.0, [1], 5.0, nonlinear=lambda x, u: np.where(u < 1, 0, np.nan))
    with pytest.raises(ValueError, match="not finite for u0"):
        hf.evolve(MESH, 0.5, -1.0, [1], nonlinear=lambda x, u: np.sqrt(u))
    with pytest.raises(TypeError, match="drift must be a function of the points alone"):
        hf.evolve(MESH, 0.5, 1.0, [1], drift=lambda x, t: t * x)
