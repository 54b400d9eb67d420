"""`accuracy=` against true solutions, from coarse, unstructured and turned meshes."""

import logging
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
import sweep_accuracy
import truth
from cases import DATA, mapped, needs_gmsh, slit, slow
from scipy.spatial.transform import Rotation

import pyhfrac as hf
from pyhfrac._support import memory
from pyhfrac.mesh import measures
from pyhfrac.mesh.refine import features
from pyhfrac.mesh.refine.layering import Layers, layered
from pyhfrac.problems.adaptive import rounds
from pyhfrac.problems.adaptive.design import Design
from pyhfrac.problems.adaptive.jumps import DataJumps
from pyhfrac.problems.equation import Equation

pytestmark = pytest.mark.filterwarnings("error")


def check(mesh, s, problem, accuracy, **options):
    """The energy is the one that the user sees, so the errors of the algebra and of the quadrature count."""
    u = hf.solve(mesh, s, problem.f, accuracy=accuracy, **options)
    assert abs(1 - u.energy / problem.energy) <= accuracy**2 and u.error <= accuracy, (mesh, s, accuracy)
    assert np.array_equal(u.mesh.points[: len(mesh.points)], mesh.points)
    assert u.mesh.measure == pytest.approx(mesh.measure, rel=1e-11)
    return u


@pytest.mark.parametrize("seeds", [range(1), slow(range(1, 30)), slow(range(30, 56))])
def test_interval(seeds):
    for seed in seeds:
        rng = np.random.default_rng(seed)
        s = rng.uniform(0.05, 0.95)
        degree = [None, None, 2, 1][seed % 4]
        accuracy = 1e-5 if seed % 4 == 0 else 10 ** rng.uniform(-2 - (degree or 3), -1)
        mesh = truth.unstructured("interval", rng.uniform(0.1, 1), seed)
        peak = truth.gaussian(1, s, 10 ** rng.uniform(-3, -0.8))
        for problem in truth.constant("interval", s), peak, truth.step(s, rng.uniform(-0.7, 0.7)):
            check(mesh, s, problem, accuracy, degree=degree)


@needs_gmsh
@pytest.mark.parametrize("seed", [0, *map(slow, range(1, 15))])
def test_plane(seed):
    rng = np.random.default_rng(seed)
    domain = "lshape" if seed % 3 == 2 else "square"
    s = rng.choice(truth.orders(domain))
    mesh = truth.unstructured(domain, rng.uniform(0.25, 1.2), seed)
    degree, accuracy = [(None, 3e-2), (None, 1e-2), (None, 1e-3), (1, 2e-2), (2, 5e-3)][seed % 5]
    u = check(mesh, s, truth.constant(domain, s), accuracy, degree=degree)
    hf.Mesh(u.mesh.points, u.mesh.cells)


@needs_gmsh
@pytest.mark.slow
def test_four_digits_on_the_square():
    check(truth.unstructured("square", 0.6, seed=1), 0.5, truth.constant("square", 0.5), 1e-4)


@needs_gmsh
@pytest.mark.slow
def test_cube():
    check(truth.unstructured("cube", 0.6, seed=1), 0.5, truth.constant("cube", 0.5), 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("s", [0.25, 0.75])
def test_coarsest_cube(s):
    mesh = mapped(hf.meshes.cube(1), lambda points: points @ Rotation.random(random_state=2).as_matrix())
    assert check(mesh, s, truth.constant("cube", s), 0.05).degree == 2


@pytest.mark.slow
@pytest.mark.parametrize(("s", "width"), [(0.2, 0.02), (0.5, 0.002), (0.85, 0.01)])
def test_a_narrow_peak(s, width):
    check(mapped(hf.meshes.square(0.7), lambda x: x + np.array([0.11, 0.04])), s, truth.gaussian(2, s, width), 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "s"),
    [
        (lambda x: np.hypot(x[:, 0] - 0.2, x[:, 1]) < 0.45, 0.6),
        (lambda x: x[:, 0] + 0.3 * x[:, 1] > 0.1, 0.75),
        (lambda x: np.hypot(x[:, 0] - 0.31, x[:, 1] + 0.17) ** -0.9, 0.5),
    ],
    ids=["disc", "half", "pole"],
)
def test_rough_loads_against_a_finer_solution(f, s):
    fine = hf.solve(hf.meshes.square(0.6), s, f, accuracy=3e-3)
    check(hf.meshes.square(0.8), s, truth.Truth(f, fine.energy * (1 + fine.error**2)), 1e-2)


@pytest.mark.parametrize("accuracy", [1e-2, 1e-4])
def test_eigenpairs_on_the_interval(accuracy):
    """The values are those of Kulczycki, Kwaśnicki, Małecki and Stós (2010)."""
    values, modes = hf.eigenpairs(hf.meshes.interval(1), 0.5, 3, accuracy=accuracy)
    np.testing.assert_allclose(values, [1.157773883697, 2.754754742216, 4.316801066594], rtol=accuracy**2)
    assert all(u.error <= accuracy and u.norm() == pytest.approx(1) for u in modes)


@needs_gmsh
@pytest.mark.slow
@pytest.mark.parametrize("s", [0.25, 0.75])
def test_eigenpairs_on_the_square(s):
    values, _ = hf.eigenpairs(truth.unstructured("square", 0.6, seed=2), s, 3, accuracy=1e-3)
    np.testing.assert_allclose(values, np.array(truth.VALUES["square", s]["eigenvalues"])[[0, 1, 1]], rtol=1e-6)


@pytest.mark.parametrize("k", [1, 2])
def test_a_double_well_has_even_and_odd_states(k):
    """Their eigenvalues are so close that a lopsided mesh mixes them."""
    mesh = sweep_accuracy.line(np.array([-5, -3.3, -2.2, -0.3, 0.9, 2.0, 3.9, 5]))
    _, modes = hf.eigenpairs(mesh, 0.7, k, accuracy=1e-2, reaction=lambda x: 4 * (x[:, 0] ** 2 - 9) ** 2)
    for u, sign in zip(modes, (1, -1), strict=False):
        assert u.distance(lambda x, u=u, sign=sign: sign * u(-x)) / 2 < 1e-2


def test_a_multiple_eigenvalue_has_the_error_of_its_space():
    values, modes = hf.eigenpairs(mapped(hf.meshes.square(0.7), lambda x: x + 0.1), 0.5, 2, accuracy=0.05)
    excess = values / truth.VALUES["square", 0.5]["eigenvalues"][:2] - 1
    assert (excess < 0.05**2).all()
    np.testing.assert_allclose([u.error for u in modes], np.sqrt(excess), rtol=0.3)


@pytest.mark.parametrize("accuracy", [5e-2, slow(1e-2)])
@pytest.mark.parametrize(("kernel", "energy"), sweep_accuracy.SUMS, ids=["two orders", "mixed"])
def test_sums_of_kernels(kernel, energy, accuracy):
    u = hf.solve(hf.meshes.square(0.7), kernel=kernel, accuracy=accuracy)
    error = abs(1 - u.energy / energy) ** 0.5
    assert error <= accuracy
    assert 0.67 < u.error / error < 2


@pytest.mark.slow
def test_a_spot_between_the_points_of_the_first_search():
    """For s = ½, a unit source on a small disc has about its energy in free space."""
    radius = 0.0015

    def spot(x):
        return (np.hypot(x[:, 0] - 0.23, x[:, 1] + 0.11) < radius) / (np.pi * radius**2)

    u = hf.solve(hf.meshes.square(0.7), 0.5, spot, accuracy=0.1)
    assert u.energy == pytest.approx(8 / (3 * np.pi**2 * radius), rel=0.012)


def test_map_coordinates():
    mesh = mapped(hf.meshes.interval(0.5), lambda x: x + 5.5e6)
    check(mesh, 0.5, truth.constant("interval", 0.5), 1e-3)


def test_several_loads_with_a_reaction():
    s, reaction = 0.3, 40.0
    gaussian = truth.gaussian(1, s, 0.05)
    mesh = hf.meshes.interval(0.5)
    loads = [lambda x: gaussian.f(x) + reaction * np.exp(-400 * x[:, 0] ** 2), np.abs(mesh.points[:, 0]), 0]
    u, v, zero = hf.solve(mesh, s, loads, reaction=reaction, accuracy=1e-3)
    assert u.mesh is v.mesh and max(u.error, v.error) < 1e-3 and zero.error == 0 and not zero.values.any()
    assert u.energy == pytest.approx(gaussian.energy + reaction * (np.pi / 800) ** 0.5, rel=1e-6)
    fine = hf.solve(hf.meshes.interval(0.01, 5), s, lambda x: np.abs(x[:, 0]), 1e-10, degree=3, reaction=reaction)
    assert v.energy == pytest.approx(fine.energy, rel=1e-6)


def middle(x):
    return np.abs(x).max(axis=1) < 1


@pytest.mark.parametrize("dim", [1, slow(2)])
def test_a_domain_within_the_mesh(dim):
    mesh = mapped(hf.meshes.interval(0.5) if dim == 1 else hf.meshes.square(0.5), lambda x: 2 * x)
    problem = truth.constant("interval" if dim == 1 else "square", 0.5)
    u = check(mesh, 0.5, problem, 1e-4 if dim == 1 else 3e-3, domain=middle)
    assert not u.indicators[~middle(u.mesh.points[u.mesh.cells].mean(axis=1))].any()


@pytest.mark.parametrize("s", [0.25, 0.5, 0.8])
def test_exterior_data(s):
    """The solution on (−2, 2) is its own exterior data for (−1, 1), and the rest is that for a constant load there."""

    def outer(x):
        return (4 - x[:, 0] ** 2).clip(0) ** s

    factor = truth.constant("interval", s).energy / truth.weighted_integral(s)
    mesh = mapped(hf.meshes.interval(0.25), lambda x: 2 * x)
    u = hf.solve(mesh, s, 1 / factor + 3, domain=middle, exterior=outer, accuracy=1e-3)
    exact = hf.interpolate(u.mesh.refine(), lambda x: outer(x) + 3 * factor * (1 - x[:, 0] ** 2).clip(0) ** s, 3)
    assert u.error < 1e-3 and u.distance(exact) < 1e-3 * exact.norm()


@pytest.mark.parametrize("s", [0.3, 0.5, 0.75, 0.9])
def test_a_cut_interval(s):
    """A point has no capacity up to s = ½. Beyond that, a multiple of Green's function takes u to zero there."""
    mesh = hf.Mesh([-1.0, -0.5, 0, 0, 0.5, 1], [(0, 1), (1, 2), (3, 4), (4, 5)])
    energy = truth.constant("interval", s).energy
    if s > 0.5:
        energy -= (energy / truth.weighted_integral(s)) ** 2 / truth.green_at_centre(s)
    u = check(mesh, s, truth.Truth(1.0, energy), 3e-3)
    assert u.values[2] == u.values[3] and (u.values[2] == 0) == (s > 0.5)


@pytest.mark.slow
def test_a_slit():
    check(slit(0), 0.5, truth.constant("square", 0.5), 1e-2)
    fine = hf.solve(slit(0), 0.8, accuracy=4e-3)
    check(slit(0), 0.8, truth.Truth(1.0, fine.energy * (1 + fine.error**2)), 1e-2)


@needs_gmsh
@pytest.mark.slow
@pytest.mark.parametrize("shape", ["wedge", "200 sides", "no interior vertex"])
def test_awkward_polygons(shape):
    angles = np.radians([0, 5]) if shape == "wedge" else 2 * np.pi * np.arange(200) / 200
    corners = np.column_stack([np.cos(angles), np.sin(angles)])
    if shape == "no interior vertex":
        mesh = hf.Mesh([(0, 0), (1, 0), (0.2, 0.7)], [(0, 1, 2)])
    else:
        mesh = hf.meshes.polygon([(0, 0), *corners] if shape == "wedge" else corners, h=0.3)
    fine = hf.solve(mesh, 0.5, accuracy=2.5e-3)
    check(mesh, 0.5, truth.Truth(1.0, fine.energy * (1 + fine.error**2)), 1e-2)


def test_groups_and_files_survive(tmp_path):
    with pytest.warns(UserWarning, match="quadrilaterals"):
        mesh = hf.read_mesh(DATA / "gmsh" / "order1_4.1_binary_parametric.msh")
    u = hf.solve(mesh, 0.75, domain=2, accuracy=0.05)
    for key, cells in mesh.provenance.groups.items():
        area = u.mesh.volumes[u.mesh.provenance.groups[key]].sum()
        assert area == pytest.approx(mesh.volumes[cells].sum(), rel=1e-12)
    u.save(tmp_path / "u.vtu")
    assert hf.read_function(tmp_path / "u.vtu").distance(u) == 0 and pickle.loads(pickle.dumps(u)).error == u.error


@pytest.mark.parametrize("dim", [2, slow(3)])
def test_collapsed_layers_are_prisms_and_conform(dim):
    rng = np.random.default_rng(0)
    mesh = hf.meshes.square(0.4) if dim == 2 else hf.meshes.cube(0.5)
    is_inner = np.isin(np.arange(len(mesh.points)), mesh.dofs)[:, None]
    turn, _ = np.linalg.qr(rng.standard_normal((dim, dim)))
    mesh = mapped(mesh, lambda x: (x + 0.08 * is_inner * rng.uniform(-1, 1, x.shape)) @ turn)
    plan = Layers(
        lambda mesh, _: features.boundary(mesh.points, mesh.cells), 1e-7 if dim == 2 else 1e-4, 5, 1, one_sided=True
    )
    result, _ = layered(mesh, np.ones(len(mesh.cells), bool), [plan])
    assert hf.Mesh(result.points, result.cells).measure == pytest.approx(2**dim, rel=1e-12)
    depths = 1 - np.abs(result.points @ turn.T).max(axis=1)
    for end in plan.ends(3)[1:]:
        assert 0.7 < np.count_nonzero(np.abs(depths / end - 1) < 0.4) / len(measures.rim(mesh)) < 1.3


@needs_gmsh
@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_no_cell_is_far_thinner_than_the_first_layer(seed):
    rng = np.random.default_rng(seed)
    mesh = truth.unstructured(["square", "lshape"][seed % 2], 0.6, seed)
    for _ in range(4):
        mesh = mesh.refine(rng.random(len(mesh.cells)) < 0.25)
    inside = np.ones(len(mesh.cells), bool)
    result, _ = Design(
        mesh, inside, hf.kernels.fractional(0.5), 3, 1e-9, DataJumps(mesh, inside, []), only_in_collar=False
    ).mesh()
    assert measures.heights(result).min() > 1e-13


def test_rounding_ends_with_the_best_solution():
    with pytest.warns(RuntimeWarning, match="accuracy = 1e-09 was not reached: rounding"):
        u = hf.solve(hf.meshes.interval(0.5), 0.5, accuracy=1e-9)
    assert 1e-9 < u.error < 1e-5 and u.energy == pytest.approx(np.pi / 2, rel=1e-10)
    with pytest.warns(RuntimeWarning, match="rounding"):
        u = hf.solve(mapped(hf.meshes.interval(0.5), lambda x: x + 1e8), 0.5, accuracy=1e-4)
    assert 0.67 < u.error / (1 - u.energy / (np.pi / 2)) ** 0.5 < 2 and u.error < 1e-2


def test_an_infinite_energy_ends_with_a_warning():
    with pytest.warns(RuntimeWarning, match="was not reached"):
        u = hf.solve(hf.meshes.interval(0.5), 0.1, lambda x: np.abs(x[:, 0]) ** -0.8, accuracy=1e-2)
    assert u.error > 1e-2


@pytest.mark.parametrize("free", [slow(3e7), 2e6])
def test_memory_ends_with_the_best_solution(free, monkeypatch):
    monkeypatch.setattr(memory, "SMALL", 0)
    monkeypatch.setattr(memory, "available", lambda: free)
    with pytest.warns(RuntimeWarning, match="not reached: there is too little memory") as caught:
        u = hf.solve(hf.meshes.square(0.5), 0.5, accuracy=1e-4)
    assert Path(caught[0].filename) == Path(__file__) and f"{u.error:.1e}" in str(caught[0].message)
    assert 0.67 < u.error / truth.error_of(u, truth.constant("square", 0.5)) < 2


def test_a_round_that_does_not_fit_is_made_smaller(monkeypatch):
    solve = Equation.solve
    sizes = []

    def limited(self, operator, *rest):
        sizes.append(operator.space.size)
        if operator.space.size > 4 * sizes[0]:
            raise MemoryError("full")
        return solve(self, operator, *rest)

    monkeypatch.setattr(Equation, "solve", limited)
    with pytest.warns(RuntimeWarning, match="too little memory"):
        u = hf.solve(hf.meshes.interval(0.5), 0.5, accuracy=1e-5, degree=1)
    assert sizes[0] < u.unknowns <= 4 * sizes[0] < max(sizes)


def test_the_best_round_is_returned(caplog):
    """The layer at the outflow is too thin for double precision, and the last rounds are spoilt by rounding."""
    with caplog.at_level(logging.INFO, "pyhfrac"), pytest.warns(RuntimeWarning, match="was not reached"):
        u = hf.solve(hf.meshes.interval(0.5), 0.5, drift=50.0, accuracy=0.1)
    assert float(f"{u.error:.1e}") == min(map(float, re.findall(r"error (\S+)", caplog.text)))
    assert u(0.0) == pytest.approx(np.sin(np.arctan2(1, 50)), rel=0.02)


def test_a_long_run_is_foretold_after_the_second_round(caplog, monkeypatch):
    monkeypatch.setattr(rounds, "_HOUR", 1e-6)
    with caplog.at_level(logging.INFO, "pyhfrac"):
        u = hf.solve(hf.meshes.interval(0.5), 0.5, accuracy=1e-3, degree=1)
    outlook = caplog.records[2]
    assert outlook.levelno == logging.WARNING
    foretold = int(re.search(r"needs about ([\d,]+) unknowns", outlook.message)[1].replace(",", ""))
    assert 1 / 2 < foretold / u.unknowns < 2


def test_progress_and_the_start_from_the_last_round(capfd):
    options = {"format": "h2", "degree": 2}
    u = hf.solve(hf.meshes.interval(0.5), 0.75, accuracy=1e-4, progress=True, **options)
    lines = re.findall(r"round (\d): ([\d,]+) unknowns, error (\S+)", capfd.readouterr().err)
    assert 1 < len(lines) < 5 and lines[-1][1:] == (f"{len(u.coefficients):,}", f"{u.error:.1e}")
    assert u.iterations < hf.solve(u.mesh, 0.75, tol=5e-10, **options).iterations


def test_bad_arguments():
    mesh = hf.meshes.interval(0.5)
    for options, message in [
        ({"accuracy": 0}, "accuracy must lie"),
        ({"accuracy": "high"}, "accuracy must be a real number"),
        ({"accuracy": 0.1, "degree": 4}, "degree = 4 is not supported"),
        ({"accuracy": 0.1, "format": "sparse"}, "format"),
        ({"accuracy": 0.1, "f": [1, 2]}, "one value for each of 5 mesh points"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            hf.solve(mesh, 0.5, **options)


def test_a_first_round_that_meets_the_accuracy_is_the_last(caplog):
    with caplog.at_level("INFO", logger="pyhfrac"):
        u = hf.solve(hf.meshes.interval(0.05), 0.5, accuracy=0.1, degree=1)
    assert u.error < 0.08
    assert len(caplog.records) == 1
