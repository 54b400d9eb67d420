"""Data on all of space outside the mesh."""

import math

import numpy as np
import pytest
import truth
from cases import needs_gmsh, random_mesh, slit, slow
from scipy.integrate import quad
from scipy.special import betainc

import pyhfrac as hf
from pyhfrac.mesh.collar import collar_of

X = np.linspace(-0.9, 0.9, 37)


def to_the_right(x):
    return x[:, 0] > 1


@pytest.mark.parametrize("s", [0.1, 0.5, 0.9])
@pytest.mark.parametrize(
    ("mesh", "options", "most"),
    [
        (hf.meshes.interval(0.02, 3), {}, 1e-4),
        slow(hf.meshes.interval(0.002), {"format": "h2"}, 1e-3),
        slow(hf.meshes.interval(0.1, 6), {"degree": 3, "format": "h"}, 1e-5),
        slow(hf.meshes.interval(1.0), {"accuracy": 1e-3}, 1e-3),
    ],
)
def test_escape_probability(s, mesh, options, most):
    u = hf.solve(mesh, s, 0.0, exterior=to_the_right, **options)
    assert np.abs(u(X) - betainc(s, s, (1 + X) / 2)).max() < most
    assert u([-1.0, 1.0, 2.0]) == pytest.approx([0, 1, 0], abs=1e-12)


@pytest.mark.parametrize("g", [1.0, lambda x: np.ones(len(x))], ids=["number", "function"])
@pytest.mark.parametrize(
    ("make", "degree", "s", "format"),
    [
        (lambda: hf.meshes.disc(0.3), 1, 0.5, "dense"),
        slow(lambda: hf.meshes.disc(0.1, 2), 1, 0.02, "h2"),
        slow(lambda: hf.meshes.lshape(0.5).graded(4), 3, 0.98, "h"),
        slow(lambda: hf.meshes.ball(0.34), 1, 0.3, "h2"),
        slow(lambda: hf.meshes.ball(0.6), 2, 0.7, "dense"),
    ],
)
def test_a_constant_stays(g, make, degree, s, format):
    u = hf.solve(make(), s, 0.0, exterior=g, degree=degree, format=format)
    assert np.abs(u.values - 1).max() < 1e-9 and u.distance(1.0) < 1e-9


def beyond_radius(dim, s, radius, r):
    """u at the distance r from the centre of the unit ball, for g = 1 beyond a radius, by the Poisson kernel."""
    factor = 2 * math.sin(math.pi * s) / math.pi * (1 - r**2) ** s
    # The mean of |x − y|^(−d) over the sphere |y| = R is R^(2−d) / (R² − r²), and t = R^(−2s).
    return (
        factor
        / (2 * s)
        * quad(lambda t: (1 - t ** (1 / s)) ** -s / (1 - r**2 * t ** (1 / s)), 0, radius ** (-2 * s))[0]
    )


@pytest.mark.slow
@pytest.mark.parametrize("s", [0.1, 0.5, 0.9])
@pytest.mark.parametrize(
    ("domain", "h", "most"), [("interval", 0.02, 1e-4), ("disc", 0.05, 1e-3), ("ball", 0.2, 1.5e-2)]
)
def test_poisson_kernel_for_a_jump_at_a_distance(s, domain, h, most):
    mesh = getattr(hf.meshes, domain)(h, 2)
    u = hf.solve(mesh, s, 0.0, 1e-4, exterior=lambda x: np.linalg.norm(x, axis=1) > 1.5)
    radii = np.array([0, 0.3, 0.6])
    exact = [beyond_radius(mesh.dim, s, 1.5, r) for r in radii]
    assert u(radii[:, None] * np.full(mesh.dim, mesh.dim**-0.5)) == pytest.approx(exact, abs=most)


@pytest.mark.slow
@pytest.mark.parametrize("s", [0.25, 0.75])
def test_a_jump_that_meets_the_boundary(s):
    """The Poisson kernel of the disc is integrated over the half plane x₁ > 0, with t = (R² − 1)^(1−s)."""

    def exact(a):
        def over_angles(R):
            return 4 / (R**2 - a**2) * math.atan((R + a) / (R - a))

        inner = quad(lambda t: over_angles(math.sqrt(1 + t ** (1 / (1 - s)))), 0, np.inf)[0] / (2 - 2 * s)
        return math.sin(math.pi * s) / math.pi**2 * (1 - a**2) ** s * inner

    u = hf.solve(hf.meshes.disc(0.04, 2), s, 0.0, 1e-4, exterior=lambda x: (1 + np.sign(x[:, 0])) / 2)
    places = np.array([-0.6, 0, 0.4, 0.8])
    assert u(places[:, None] * [1, 0]) == pytest.approx([exact(a) for a in places], abs=3e-3)


def gaussian(x):
    return np.exp(-((x - 0.3) ** 2).sum(axis=1))


def load_of_gaussian(dim, s):
    return lambda x: truth.gaussian(dim, s, 1.0).f(x - 0.3)


def ring():
    return hf.meshes.polygon(truth.OUTLINES["square"], [[(-0.4, -0.3), (0.5, -0.2), (0.1, 0.5)]], 0.4)


def notched():
    return hf.meshes.polygon([(-1, -1), (1, -1), (1, -0.03), (-0.2, 0), (1, 0.03), (1, 1), (-1, 1)], h=0.4)


def islands():
    square = hf.meshes.square(0.5)
    points = np.vstack([square.points / 2 - [0.51, 0], square.points / 2 + [0.51, 0.1]])
    return hf.Mesh(points, np.vstack([square.cells, square.cells + len(square.points)]))


@pytest.mark.parametrize("s", [0.2, slow(0.8)])
@pytest.mark.parametrize(
    ("make", "degree"),
    [
        (lambda: hf.meshes.interval(0.2), 1),
        (lambda: hf.meshes.interval(0.2), 3),
        slow(lambda: hf.meshes.lshape(0.2), 1),
        slow(lambda: hf.meshes.lshape(0.25), 2),
        slow(lambda: hf.meshes.square(0.5), 3),
        slow(islands, 2),
        pytest.param(ring, 1, marks=[pytest.mark.slow, needs_gmsh]),
        pytest.param(notched, 2, marks=[pytest.mark.slow, needs_gmsh]),
        slow(lambda: hf.meshes.cube(0.5), 1),
    ],
)
def test_decaying_data_converge_like_their_interpolant(s, make, degree):
    errors = []
    for mesh in make(), make().refine():
        u = hf.solve(
            mesh, s, load_of_gaussian(mesh.dim, s), 1e-7 if mesh.dim < 3 else 1e-3, exterior=gaussian, degree=degree
        )
        errors.append(u.distance(gaussian))
        assert errors[-1] < 1.3 * hf.interpolate(mesh, gaussian, degree).distance(gaussian)
    assert np.log2(errors[0] / errors[1]) > degree + 0.7


@pytest.mark.slow
@pytest.mark.parametrize("make", [lambda: hf.meshes.interval(0.1), lambda: random_mesh(60, 1)])
@pytest.mark.parametrize("s", [0.6, 0.9])
def test_growing_data(make, s):
    mesh = make()
    u = hf.solve(mesh, s, 0.0, exterior=lambda x: 2 + x[:, 0])
    assert np.abs(u.values - 2 - mesh.points[:, 0]).max() < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("mesh", [hf.meshes.interval(0.02), hf.meshes.disc(0.1)])
@pytest.mark.parametrize("s", [0.3, 0.7])
def test_data_that_oscillate_for_ever(mesh, s):
    def wave(x):
        return np.cos(x[:, 0])

    assert hf.solve(mesh, s, wave, exterior=wave).distance(wave) < 2e-3


@pytest.mark.parametrize(("s", "k"), [(0.1, 3), slow(0.5, 3), slow(0.3, 6)])
def test_a_wave_that_a_lattice_aliases(s, k):
    def wave(x):
        return np.cos(k * x[:, 0])

    u = hf.solve(hf.meshes.disc(0.15), s, lambda x: k ** (2 * s) * wave(x), exterior=lambda x: 2 + wave(x), degree=3)
    assert u.distance(lambda x: 2 + wave(x)) < 1e-5 * k**2


def test_a_wave_is_resolved_to_the_accuracy():
    def wave(x):
        return np.sin(2 * x[:, 0] + 1)

    u = hf.solve(hf.meshes.interval(0.5), 0.15, lambda x: 2**0.3 * wave(x), exterior=wave, accuracy=1e-4)
    assert u.distance(wave) < 1e-4 * u.norm()


@pytest.mark.parametrize(("centre", "radius"), [((-1.1, 1.2), 0.02), slow((4, -9), 0.4)])
def test_a_small_spot(centre, radius):
    """The value at the centre of a disc is the Poisson kernel's integral over the spot."""
    s = 0.4
    u = hf.solve(hf.meshes.disc(0.08), s, 0.0, exterior=lambda y: np.hypot(*(y - centre).T) < radius)
    square = np.dot(centre, centre)
    assert u([0, 0]) == pytest.approx(np.sin(np.pi * s) / np.pi * radius**2 / (square * (square - 1) ** s), rel=0.03)


@pytest.mark.parametrize("degree", [1, 2])
def test_data_that_jump_at_a_vertex_of_the_boundary(degree):
    """By symmetry, the chance to leave upward from the centre is one half."""
    u = hf.solve(hf.meshes.square(0.5), 0.8, 0.0, exterior=lambda x: x[:, 1] > 0, degree=degree)
    assert u([0, 0]) == pytest.approx(0.5, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("s", [0.25, 0.5, 0.8])
@pytest.mark.parametrize("shape", ["interval", "lshape"])
def test_accuracy(shape, s):
    """The data add a smooth function to the solution for f = 1, whose error is known from its energy."""
    mesh = getattr(hf.meshes, shape)(0.5)
    load = load_of_gaussian(mesh.dim, s)
    u = hf.solve(mesh, s, lambda x: 1 + load(x), exterior=gaussian, accuracy=5e-3)
    plain = hf.solve(mesh, s, accuracy=2e-3)
    assert 5e-4 < u.error < 5e-3 and len(u.indicators) == len(u.mesh.cells)
    assert u.distance(lambda x: gaussian(x) + plain(x)) < 2e-3 * u.norm()


@pytest.mark.slow
@pytest.mark.parametrize("degree", [1, 2])
def test_in_time(degree):
    """u = G + exp(−t) w, for the Gaussian G and w = (1 − x²)^(1+s)."""
    s = 0.7

    def w(x):
        return np.maximum(1 - x[:, 0] ** 2, 0) ** (1 + s)

    def exact(x, t):
        return gaussian(x) + np.exp(-t) * w(x)

    def f(x, t):
        image = math.gamma(2 * s + 2) * (1 + s) / (1 + 2 * s) * (1 - (1 + 2 * s) * x[:, 0] ** 2)
        slope = -2 * (x[:, 0] - 0.3) * gaussian(x) - np.exp(-t) * 2 * (1 + s) * x[:, 0] * (1 - x[:, 0] ** 2) ** s
        u = exact(x, t)
        return load_of_gaussian(1, s)(x) + np.exp(-t) * (image - w(x)) + slope / 2 - u + u**3

    terms = {"drift": 0.5, "reaction": -1, "nonlinear": lambda x, u: u**3, "exterior": gaussian, "degree": degree}
    errors = []
    for h in 0.1, 0.05:
        series = hf.evolve(hf.meshes.interval(h, 2), s, lambda x: exact(x, 0), [0, 0.5], f, tol=1e-6, **terms)
        errors.append([u.distance(lambda x, t=t: exact(x, t)) for u, t in zip(series, series.times, strict=True)])
    assert (np.divide(*errors) > 0.8 * 2 ** (degree + 1)).all() and max(errors[1]) < 3e-3


def test_escape_is_the_limit_in_time():
    series = hf.evolve(hf.meshes.interval(0.04, 2), 0.3, 0.0, [1, 2, 30], exterior=to_the_right, step=0.5)
    assert np.abs(series[-1](X) - betainc(0.3, 0.3, (1 + X) / 2)).max() < 1e-3
    assert series[0].energy > series[1].energy > series[2].energy


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        islands,
        lambda: random_mesh(200, 3),
        lambda: hf.meshes.lshape(0.2, 4),
        lambda: hf.meshes.ball(0.3, 2),
        pytest.param(notched, marks=needs_gmsh),
        pytest.param(lambda: truth.unstructured("cube", 0.5), marks=needs_gmsh),
        lambda: without_a_corner(hf.meshes.cube(0.5)),
    ],
)
def test_a_collar_conforms(make):
    mesh = make()
    collar = collar_of(mesh)
    whole = hf.Mesh(collar.points, np.vstack([mesh.cells, *collar.layers]))
    assert np.isin(mesh.cells, whole.dofs).all()


def without_a_corner(mesh):
    return hf.Mesh(mesh.points, mesh.cells[(mesh.points[mesh.cells].mean(axis=1) < 0).any(axis=1)])


def test_bad_data():
    mesh = hf.meshes.interval(0.5)
    for g, error, message in [
        (lambda x: x[:, 0], ValueError, r"grows like \|x\|\^1,"),
        (np.ones(5), ValueError, "cannot be exterior data beyond the mesh"),
        (lambda x, t: t, TypeError, "exterior must be a function of the points alone"),
        (lambda x: np.where(x[:, 0] > 9, np.nan, 1), ValueError, r"exterior\(points\) must be finite"),
        (1j, TypeError, "exterior must be a real number"),
        ("x", TypeError, "only the command line reads formulas"),
    ]:
        with pytest.raises(error, match=message):
            hf.solve(mesh, 0.5, exterior=g)
    with pytest.raises(ValueError, match="as at a slit"):
        hf.solve(slit(0), 0.75, exterior=gaussian)
    assert hf.solve(slit(0), 0.75, 0.0, exterior=2).distance(2) < 1e-9


def test_data_are_asked_for_outside_alone():
    def g(x):
        assert np.abs(x).min() >= 1
        return 1 / (1 + np.exp(x[:, 0]))

    assert hf.solve(hf.meshes.interval(0.1), 0.4, 0.0, exterior=g)(0.0) == pytest.approx(0.5, abs=1e-7)
