"""`estimate=True` against the true error."""

import numpy as np
import pytest
import sweep_accuracy
import truth
from cases import mapped, needs_gmsh, slit, slow
from scipy.integrate import quad

import pyhfrac as hf
from pyhfrac.problems.solution import supported_digits
from pyhfrac.space.projection import project
from pyhfrac.space.space import Space

pytestmark = pytest.mark.filterwarnings("error")


def check(mesh, s, problem, tol, degree=1):
    u = hf.solve(mesh, s, problem.f, tol, degree=degree, estimate=True)
    assert 0.67 <= u.error / truth.error_of(u, problem) <= 2, (mesh, s, degree)
    assert u.indicators.shape == (len(mesh.cells),) and np.linalg.norm(u.indicators) == pytest.approx(u.error)


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("seeds", [range(1, 2), slow(range(2, 30))])
def test_interval(degree, seeds):
    for seed in seeds:
        rng = np.random.default_rng(seed)
        s = rng.uniform(0.1, 0.9)
        mesh = truth.unstructured("interval", 10 ** rng.uniform(-1.3, -0.6), seed)
        mesh = mesh.graded(rng.choice([1, 2, degree + 2, 2 * degree + 1]))
        smooth = truth.weighted_polynomial(s, lambda x: 1 - x**2)
        for problem in truth.constant("interval", s), smooth:
            check(mesh, s, problem, 1e-11, degree)
        check(mesh, s, truth.step(s, rng.uniform(-0.5, 0.5)), 1e-11, degree)


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("s", [0.15, 0.5])
def test_a_jump_at_a_vertex(s, degree):
    mesh = hf.meshes.interval(0.1, 2 * degree + 1)
    check(mesh, s, truth.step(s, np.sort(mesh.points[:, 0])[len(mesh.points) // 2 + 1]), 1e-11, degree)


@needs_gmsh
@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("seed", [1, *map(slow, range(2, 9))])
def test_plane(degree, seed):
    rng = np.random.default_rng([seed, degree])
    domain = "lshape" if seed % 4 == 0 else "square"
    s = rng.choice(truth.orders(domain))
    mesh = truth.unstructured(domain, rng.uniform(0.1, 0.22) * degree, seed)
    for grading in [1] if seed == 1 else [1, rng.uniform(1.5, 2 * degree + 1)]:
        check(mesh.graded(grading), s, truth.constant(domain, s), 1e-5, degree)
    if seed > 5 and domain == "square":
        check(mesh.refine(), s, truth.gaussian(2, s, 0.27), 1e-6, degree)


@needs_gmsh
@pytest.mark.slow
@pytest.mark.parametrize("s", truth.orders("cube"))
def test_cube(s):
    for mesh in hf.meshes.cube(0.34), hf.meshes.cube(0.4, 2), truth.unstructured("cube", 0.4, seed=1):
        check(mesh, s, truth.constant("cube", s), 3e-3)


@pytest.mark.slow
@pytest.mark.parametrize("s", [0.1, 0.9])
def test_small_and_large_orders_in_3d(s):
    check(hf.meshes.cube(0.15), s, truth.gaussian(3, s, 0.37), 3e-3)


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize(("s", "reaction"), [(0.2, 3), (0.5, 30), (0.8, 1e4), (0.5, 1e8)])
def test_reaction(degree, s, reaction):
    gaussian = truth.gaussian(1, s, 0.2)
    energy = gaussian.energy + reaction * (np.pi * 0.02) ** 0.5
    problem = truth.Truth(lambda x: gaussian.f(x) + reaction * np.exp(-25 * x[:, 0] ** 2), energy)
    u = hf.solve(
        hf.meshes.interval(0.03 * degree), s, problem.f, 1e-11, degree=degree, reaction=reaction, estimate=True
    )
    assert 0.67 <= u.error / truth.error_of(u, problem) <= 2
    fine = hf.solve(hf.meshes.interval(0.02, 6), s, degree=3, tol=1e-10, reaction=reaction)
    u = hf.solve(hf.meshes.interval(0.07, 2), s, degree=degree, reaction=reaction, estimate=True)
    assert 0.67 <= u.error / (1 - u.energy / fine.energy) ** 0.5 <= 2


def test_the_estimate_changes_nothing_else_and_has_no_unit():
    mesh = hf.meshes.lshape(0.25)
    plain = hf.solve(mesh, 0.4, lambda x: 2 + x[:, 0])
    assert plain.error is None and plain.indicators is None
    loads = [lambda x: 2 + x[:, 0], 2 + mesh.points[:, 0], hf.interpolate(mesh, lambda x: 2 + x[:, 0], 2), 0.0]
    u, *others, zero = hf.solve(mesh, 0.4, loads, estimate=True)
    assert np.array_equal(u.values, plain.values) and zero.error == 0 and not zero.indicators.any()
    for size, height in (1e-30, 1e100), (1e40, 1e-90):
        scaled = mapped(mesh, lambda x, size=size: size * x)
        others.append(hf.solve(scaled, 0.4, lambda x, a=size, b=height: b * (2 + x[:, 0] / a), estimate=True))
    for other in others:
        np.testing.assert_allclose(other.indicators, u.indicators, rtol=1e-5)


@pytest.mark.slow
def test_a_well_at_the_middle_of_an_edge_shows_whatever_its_parity():
    def well(x):
        return 4000 * ((x - [-0.125, -0.25]) ** 2).sum(axis=1)

    fine = hf.solve(hf.meshes.square(0.5), 0.3, reaction=well, accuracy=0.025)
    u = hf.solve(hf.meshes.square(0.25), 0.3, reaction=well, degree=2, estimate=True)
    assert u.error == pytest.approx((1 - u.energy / fine.energy) ** 0.5, rel=0.15)


def test_a_peak_that_the_mesh_misses_shows_in_the_indicators():
    mesh = hf.meshes.square(0.5)
    u = hf.solve(mesh, 0.5, lambda x: 1 + 1e5 * np.exp(-(((x - [0.3, 0.1]) / 0.003) ** 2).sum(axis=1)), estimate=True)
    assert u.error > 0.9
    np.testing.assert_allclose(mesh.points[mesh.cells[u.indicators.argmax()]].mean(axis=0), [1 / 3, 1 / 6])


@pytest.mark.parametrize("s", [0.25, slow(0.5)])
def test_a_slit_without_capacity_counts_as_an_error(s):
    check(slit(0), s, truth.constant("square", s), 1e-6)


# The later ones have a peak that is nearly smooth, two narrow wells, a fast wave, two skins, and a jump at a small s.
SEEDS = [*range(10), 173, 196, 270466, 518, 980, 493100, 813374]


@pytest.mark.parametrize(
    ("dim", "seed"),
    [*((1, seed) for seed in SEEDS), *(slow(1, seed) for seed in range(10, 40)), slow(2, 0), slow(2, 27)],
)
def test_hard_meshes_data_and_kernels(dim, seed):
    outcome = sweep_accuracy.run(dim, seed)
    assert not outcome.warning
    assert outcome.holds, outcome


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_adaptive_quadrature(degree):
    space = Space(hf.meshes.square(0.7), degree)
    angular = 8 * quad(lambda t: np.cos(t) ** -0.8 / 0.8, 0, np.pi / 4)[0]
    for f, integral, tol in [
        (lambda x: np.hypot(*x.T) < 0.6, 0.36 * np.pi, 1e-5),
        (lambda x: np.hypot(*x.T) ** -1.2, angular, 1e-7),
        (lambda x: np.exp(-(((x - 0.123) / 0.002) ** 2).sum(axis=1)), 4e-6 * np.pi, 1e-7),
    ]:
        projection = project(space, f, tol).over(1.0)
        assert 4 * projection.means[:, :3].sum(axis=1).mean() == pytest.approx(integral, rel=5 * tol)
    # The projection and the details are orthogonal, and make up the whole.
    squares = (projection.means @ space.element.inverse_mass * projection.means).sum(axis=1) + projection.details.sum(0)
    assert 4 * squares.mean() == pytest.approx(2e-6 * np.pi, rel=1e-3)


def test_a_loose_accuracy_on_a_fine_mesh_prints_only_true_digits():
    fine = hf.solve(hf.meshes.interval(0.5), 0.5, accuracy=1e-4).mesh
    u = hf.solve(fine, 0.5, accuracy=0.1)
    text = repr(u).split("energy ")[1].split(",")[0]
    assert u.error < 1e-4
    assert float(text) == pytest.approx(np.pi / 2, abs=10.0 ** -len(text.split(".")[1]))


def test_supported_digits():
    cases = [(1.81901532, 4e-7), (-0.012345, 2e-3), (1234.5, 0.5), (9.99996, 5e-6), (2.5e20, 1e-2)]
    assert [supported_digits(*case) for case in cases] == ["1.819015", "-0.0123", "1e+03", "10.000", "2.5e+20"]
