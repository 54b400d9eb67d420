from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
import sweep
from cases import matrices
from scipy.linalg import eigh, expm

import pyhfrac as hf
from pyhfrac.matrix import dense
from pyhfrac.solvers import gradients, system
from pyhfrac.solvers.stepping import control

MESHES = {1: hf.meshes.interval(0.05, 2), 2: hf.meshes.disc(0.17), 3: hf.meshes.cube(0.5)}


def coefficients(series):
    return np.array([u.values[u.mesh.dofs] for u in series])


def norms(rows, M):
    return np.sqrt(((rows @ M) * rows).sum(axis=-1))


def ramp(points):
    return 1 + points[:, 0]


@pytest.mark.parametrize("format", ["dense", "h2"])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_second_order_against_the_matrix_exponential(dim, format):
    """With y = (sin 3t, cos 3t), the system for (u, y) is autonomous."""
    mesh, s, counts = MESHES[dim], 0.6, np.array([8, 16, 32, 64])
    (A, M), n = matrices(mesh, s), len(mesh.dofs)
    generator = np.zeros((n + 2, n + 2))
    generator[:n, :n], generator[n:, n:] = -np.linalg.solve(M, A), [[0, 3], [-3, 0]]
    generator[:n, n] = np.linalg.solve(M, hf.FractionalLaplacian(mesh, s).load(ramp))
    exact = (expm(0.5 * generator) @ np.append(np.ones(n), [0, 1]))[:n]
    options = {"f": lambda x, t: np.sin(3 * t) * ramp(x), "tol": 1e-6, "format": format}
    runs = [hf.evolve(mesh, s, 1, [0.5], step=0.5 / count, **options) for count in counts]
    errors = [norms(coefficients(run)[0] - exact, M) / norms(exact, M) for run in runs]
    assert np.polyfit(np.log(counts), np.log(errors), 1)[0] == pytest.approx(-2, abs=0.06)
    assert errors[-1] < 1e-4 and [run.steps for run in runs] == counts.tolist()


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_an_eigenfunction_decays_at_its_rate(dim):
    values, modes = hf.eigenpairs(MESHES[dim], 0.4, 2)
    for value, u in zip(values, modes, strict=True):
        series = hf.evolve(u.mesh, 0.4, u, np.array([0, 0.3, 1, 3]) / value)
        for t, state in zip(series.times, series, strict=True):
            np.testing.assert_allclose(state.values, np.exp(-value * t) * u.values, atol=1e-5 * u.values.max())
            assert state.energy == pytest.approx(value * np.exp(-2 * value * t), rel=1e-3)


def test_one_long_step_damps_everything():
    """The trapezoidal rule alone would keep the size of u."""
    mesh = MESHES[1]
    noise = np.random.default_rng(0).standard_normal(len(mesh.points))
    (u,) = hf.evolve(mesh, 0.9, noise, 1e9, f=1, step=1e9)
    np.testing.assert_allclose(u.values, hf.solve(mesh, 0.9).values, atol=2e-6)


SOURCES = {  # a function of time, and the solution of y′ + λ y = that, from 0
    "constant": (lambda t: 1, lambda w, t: -np.expm1(-w * t) / w),
    "wave": (
        lambda t: np.cos(9 * t),
        lambda w, t: ((np.exp(9j * t) - np.exp(-w * t)) / (w + 9j)).real,
    ),
    # The first step is 1/16 long, and this jump weighs the same in it as in its two halves.
    "switch": (lambda t: t > 0.025, lambda w, t: -np.expm1(-w * max(t - 0.025, 0)) / w),
}


@pytest.mark.parametrize("name", SOURCES)
@pytest.mark.parametrize(("dim", "s", "start"), [(1, 0.9, 0), (2, 0.1, 0), (2, 0.7, 1)])
def test_chosen_steps_meet_the_tolerance(dim, s, start, name):
    mesh, (signal, response) = MESHES[dim], SOURCES[name]
    A, M = matrices(mesh, s)
    rates, V = eigh(A, M)
    first, load = start * V.T @ M.sum(axis=1), V.T @ hf.FractionalLaplacian(mesh, s).load(ramp)

    def exact(times):
        return np.array([V @ (first * np.exp(-rates * t) + load * response(rates, t)) for t in times])

    peak = norms(exact(np.linspace(0, 1, 50)), M).max()
    for tol, format, times in (1e-2, "h", [1e-3, 0.7, 1]), (1e-4, "dense", [0.5, 1]):
        series = hf.evolve(mesh, s, start, times, lambda x, t: signal(t) * ramp(x), tol=tol, format=format)
        assert norms(coefficients(series) - exact(times), M).max() <= tol * peak
        assert series.steps < 50 + 5 / tol**0.5


def test_the_matrix_is_assembled_and_factored_once(monkeypatch):
    calls = []
    for owner, name in (system, "assembled"), (dense, "cholesky"):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *args, f=original, n=name, **more: calls.append(n) or f(*args, **more))
    hf.evolve(MESHES[2], 0.5, 1, np.linspace(0, 1, 31), lambda x, t: np.sin(40 * t * x[:, 0]), step=0.01)
    assert calls == ["assembled", "cholesky", "cholesky"]  # the first factor estimates the conditioning


def test_a_full_basis_of_guesses_is_cut_back():
    mesh, options = hf.meshes.interval(0.01), {"step": 0.005, "tol": 1e-8}
    M = matrices(mesh, 0.5)[1]

    def source(x, t):
        return np.exp(-3000 * (x[:, 0] + 0.9 - 1.8 * t) ** 2)

    iterated, factored = (hf.evolve(mesh, 0.5, 0, 1, source, format=name, **options) for name in ("h2", "dense"))
    assert norms(coefficients(iterated) - coefficients(factored), M) < 1e-8 * norms(coefficients(factored), M)
    assert iterated[0].iterations > 300


def test_forms_of_the_data():
    mesh, times = MESHES[1], [0, 0.1]
    expected = coefficients(hf.evolve(mesh, 0.5, ramp(mesh.points), times, ramp))
    np.testing.assert_array_equal(expected[0], ramp(mesh.points)[mesh.dofs])

    def spoiling(x, t=0):
        x += 1
        return x

    for f in ramp(mesh.points), lambda x, t: ramp(x), lambda x, shift=1: x + shift, spoiling:
        np.testing.assert_allclose(coefficients(hf.evolve(mesh, 0.5, ramp(mesh.points), times, f)), expected, atol=1e-7)
    for scale in 1e-200, 1e100:
        scaled = hf.evolve(mesh, 0.5, scale * ramp(mesh.points), times, scale * ramp(mesh.points))
        np.testing.assert_allclose(coefficients(scaled) / scale, expected, atol=1e-7)
    coarse = hf.solve(hf.meshes.interval(0.5), 0.5)
    np.testing.assert_allclose(hf.evolve(mesh, 0.5, coarse, 0, np.sin)[0].values, coarse(mesh.points))
    assert not coefficients(hf.evolve(mesh, 0.5, 0, times)).any()


def test_a_series_for_paraview(tmp_path, monkeypatch):
    series = hf.evolve(MESHES[2], 0.5, 1, [0, 0.1, 1 / 3], tol=1e-2)
    series.save(tmp_path / "heat & co.pvd")
    index = ElementTree.parse(tmp_path / "heat & co.pvd").getroot()
    assert index.get("type") == "Collection"
    for entry, t, u in zip(index.iterfind("Collection/DataSet"), series.times, series, strict=True):
        assert float(entry.get("timestep")) == t
        np.testing.assert_array_equal(meshio.read(tmp_path / entry.get("file")).point_data["u"], u.values)
    with pytest.raises(ValueError, match=r"saved as \.pvd"):
        series.save(tmp_path / "heat.vtu")

    before, write = {path: path.read_bytes() for path in tmp_path.iterdir()}, meshio.write
    monkeypatch.setattr(meshio, "write", lambda path, *rest: 1 / 0 if "0002" in path.name else write(path, *rest))
    with pytest.raises(ZeroDivisionError):
        hf.evolve(MESHES[1], 0.5, 1, [0, 1, 2], tol=1e-2).save(tmp_path / "heat & co.pvd")
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_steps_do_not_shrink_for_ever(monkeypatch):
    monkeypatch.setattr(control, "_SHORTEST", 2.0**-8)
    with pytest.raises(ValueError, match=r"no step is short enough at t = 0\.[67]"):
        hf.evolve(hf.meshes.interval(0.5), 0.5, 0, 1, lambda x, t: t > 0.7, tol=1e-4)


def test_an_unfinished_iteration_warns(monkeypatch):
    monkeypatch.setattr(gradients, "MOST_STEPS", 1)
    with pytest.warns(RuntimeWarning, match="an iteration did not finish"):
        hf.evolve(MESHES[2], 0.5, 1, 1, step=0.5, format="h2")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"times": []}, "one time or more"),
        ({"times": [-1, 1]}, "cannot start at -1"),
        ({"times": [1, 3, 2]}, "2 follows 3"),
        ({"times": [np.inf]}, "times must be finite"),
        ({"times": [0, 1e-310]}, "too short for double precision"),
        ({"f": lambda t, x: t * x}, "points first and the time second"),
        ({"step": 0}, "step must lie"),
        ({"step": 1e-300}, "would take 1e.300 steps"),
        ({"tol": 1e-11}, "give a step"),
        ({"u0": [1, 2]}, "u0 must be a number or one value for each"),
        ({"f": lambda x, t: np.nan if t > 0.5 else 0}, "must be finite"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        hf.evolve(**{"mesh": hf.meshes.interval(0.5), "s": 0.5, "u0": 1, "times": [1]} | changes)


@pytest.mark.slow
def test_guesses_stay_good_over_tens_of_thousands_of_steps():
    mesh = hf.meshes.interval(0.035, 3.4)
    operator = hf.FractionalLaplacian(mesh, 0.98, degree=2)
    u0 = np.random.default_rng(0).standard_normal(len(mesh.points))
    (u,) = hf.evolve(mesh, 0.98, u0, [1.0], degree=2, tol=1e-9)
    # By then only the slowest modes are left, and those have all their digits.
    M = operator.mass().toarray()
    inverses, modes = eigh(M, sweep.reference_matrix(mesh, 0.98, degree=2), subset_by_value=(0.01, np.inf))
    start = hf.interpolate(mesh, u0, 2)
    exact = modes @ (np.exp(-1 / inverses) / inverses * (modes.T @ M @ start.coefficients))
    assert (u - operator.function(exact)).norm() < 1e-9 * start.norm()
