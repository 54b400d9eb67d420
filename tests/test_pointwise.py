"""Point sources, the matrix of point values, gradients, and the slope at the boundary."""

import math

import numpy as np
import pytest
import truth
from cases import random_mesh, slow
from scipy.integrate import quad

import pyhfrac as hf

pytestmark = pytest.mark.filterwarnings("error")

SPACES = [
    (hf.meshes.interval(0.3), 3),
    (random_mesh(30, 0), 2),
    (hf.meshes.disc(0.4), 3),
    (hf.meshes.annulus(0.4), 1),
    (hf.meshes.ball(0.5), 1),
]


def green(x, y, s):
    """Green's function of the unit ball, by the formula of Riesz."""
    x, y = np.atleast_1d(x), np.atleast_1d(y)
    dim = len(x)
    square = ((x - y) ** 2).sum()
    reach = (1 - x @ x) * (1 - y @ y) / square
    factor = math.gamma(dim / 2) / (4**s * np.pi ** (dim / 2) * math.gamma(s) ** 2)
    return factor * square ** (s - dim / 2) * quad(lambda t: t ** (s - 1) / (1 + t) ** (dim / 2), 0, reach)[0]


def some_function(mesh, degree):
    operator = hf.FractionalLaplacian(mesh, 0.5, degree=degree)
    rng = np.random.default_rng(0)
    return operator, operator.function(rng.standard_normal(operator.shape[0])), rng.uniform(-1, 1, (400, mesh.dim))


@pytest.mark.parametrize(("mesh", "degree"), SPACES)
def test_the_matrix_of_values_and_its_transpose(mesh, degree):
    operator, u, points = some_function(mesh, degree)
    E = operator.evaluation(points)
    np.testing.assert_allclose(E @ u.coefficients, u(points), atol=1e-12)
    inside = np.flatnonzero(u(points))[:5]
    weights = np.arange(1.0, 6)
    np.testing.assert_allclose(operator.load(hf.dirac(points[inside], weights)), weights @ E[inside], atol=1e-12)
    assert operator.evaluation(np.full((2, mesh.dim), 7.0)).nnz == 0


@pytest.mark.parametrize(("mesh", "degree"), SPACES)
def test_the_gradient_is_the_derivative_of_the_values(mesh, degree):
    _, u, points = some_function(mesh, degree)
    differences = np.column_stack([u(points + step) - u(points - step) for step in 1e-7 * np.eye(mesh.dim)]) / 2e-7
    np.testing.assert_allclose(u.gradient(points), differences, rtol=1e-4, atol=1e-5)
    assert u.gradient(np.full((2, 3, mesh.dim), 7.0)).shape == (2, 3, mesh.dim)
    assert u(np.empty((0, mesh.dim))).shape == (0,)


@pytest.mark.parametrize("s", [0.3, slow(0.7)])
def test_a_point_source_converges_to_greens_function(s):
    source = np.array([0.31, -0.2])
    places = np.array([[-0.4, 0.3], [0.0, 0.9], [0.7, 0.2]])
    exact = np.array([green(x, source, s) for x in places])
    solutions = [hf.solve(hf.meshes.disc(h, 4), s, hf.dirac(source), degree=2) for h in (0.1, 0.05)]
    coarse, fine = (np.abs(u(places) / exact - 1).max() for u in solutions)
    assert fine < coarse / 2
    assert fine < 5e-3


@pytest.mark.parametrize(("s", "place"), [(0.75, 0.0), (0.9, 0.3137), (0.7, -0.71)])
def test_a_point_source_on_a_line_takes_an_accuracy(s, place):
    u = hf.solve(hf.meshes.interval(0.5), s, hf.dirac(place, 2.0), accuracy=2e-2)
    error = math.sqrt(1 - u.energy / (4 * truth.green_at_centre(s) * (1 - place**2) ** (2 * s - 1)))
    assert error <= 2e-2
    assert 0.67 < u.error / error < 2
    assert u(0.5) == pytest.approx(2 * green(0.5, place, s), rel=1e-3)


def test_point_sources_among_other_arguments():
    mesh = hf.meshes.square(0.25)
    sources = [hf.dirac([0.1, 0.2]), hf.dirac([0.1, 0.2], 1j), 1.0]
    u, imaginary, _ = hf.solve(mesh, 0.5, sources, domain=lambda x: x[:, 0] < 0.5, reaction=2.0)
    np.testing.assert_allclose(imaginary.values, 1j * u.values, atol=1e-12)
    assert u.energy == pytest.approx(u([0.1, 0.2]))
    (late,) = hf.evolve(mesh, 0.5, 0.0, [20], hf.dirac([0.1, 0.2]))
    assert late.distance(hf.solve(mesh, 0.5, hf.dirac([0.1, 0.2]))) < 1e-4


@pytest.mark.parametrize(
    ("mesh", "options", "message"),
    [
        (hf.meshes.square(0.5), {"f": hf.dirac([0, 0]), "accuracy": 0.1}, "cannot take a dirac source"),
        (hf.meshes.interval(0.5), {"f": hf.dirac(0), "estimate": True}, "finite energy only in 1D and for s > 1/2"),
        (hf.meshes.square(0.5), {"f": hf.dirac([2, 0])}, r"\(2, 0\) of dirac lies outside"),
        (hf.meshes.square(0.5), {"f": hf.dirac([0, 0, 0])}, r"shape \(n, 2\)"),
        (hf.meshes.square(0.5), {"f": hf.dirac([0, 0], [1, 2])}, "one for each of 1 points"),
        (hf.meshes.square(0.5), {"reaction": hf.dirac([0, 0])}, "reaction"),
    ],
)
def test_refusals(mesh, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        hf.solve(mesh, 0.5, **options)


@pytest.mark.parametrize("s", [0.1, 0.5, 0.9])
def test_the_slope_at_the_ends_of_an_interval(s):
    slope = 2**s / math.gamma(1 + 2 * s)
    mesh = hf.meshes.interval(0.5)
    u = hf.solve(mesh, s, accuracy=1e-3, exterior=3.0)
    np.testing.assert_allclose(u.normal_derivative([-1, 0.7, 5]), slope, rtol=1e-2)
    inner = hf.solve(hf.Mesh(2 * mesh.points, mesh.cells), s, accuracy=1e-3, domain=lambda x: np.abs(x[:, 0]) < 1)
    np.testing.assert_allclose(inner.normal_derivative([-1, 1.2]), slope, rtol=1e-2)


def test_pohozaevs_identity_on_the_square():
    s = 0.5
    u = hf.solve(hf.meshes.square(0.7), s, accuracy=3e-3)
    x = np.linspace(-1, 1, 401)
    slopes = u.normal_derivative(np.column_stack([(x[1:] + x[:-1]) / 2, np.ones(400)]))
    assert 8 * math.gamma(1 + s) ** 2 * np.mean(slopes**2) == pytest.approx(
        3 * truth.constant("square", s).energy, 1e-2
    )
