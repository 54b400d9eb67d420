"""The values of (−Δ)^s u at points."""

import math
from itertools import product

import numpy as np
import pytest
from cases import mapped, random_mesh, slow

import pyhfrac as hf
from pyhfrac.mesh.cells.quadrature import simplex_rule
from pyhfrac.space.space import Space


def bump(s):
    return lambda x: np.maximum(1 - (x**2).sum(axis=1), 0) ** (1 + s)


def image_of_bump(x, s):
    d = x.shape[1]
    factor = 4**s * math.gamma(2 + s) * math.gamma(d / 2 + s) / math.gamma(d / 2)
    return factor * (1 - (1 + 2 * s / d) * (x**2).sum(axis=1))


@pytest.mark.parametrize(
    ("domain", "degree", "h", "most"),
    [
        ("interval", 1, 0.02, 0.4),
        ("interval", 2, 0.05, 1e-3),
        slow("interval", 3, 0.05, 1e-3),
        slow("disc", 1, 0.07, 1),
        slow("disc", 2, 0.125, 1e-2),
        slow("disc", 3, 0.17, 2e-3),
        slow("ball", 1, 0.25, 2),
        slow("ball", 2, 0.25, 3e-2),
    ],
)
@pytest.mark.parametrize("s", [0.2, 0.5, 0.75])
def test_closed_form(domain, degree, h, most, s):
    """At the centres of cells the error falls like h^(p + 1 − 2s), or like that of the singular boundary."""
    errors = []
    for size in h, h / 2:
        mesh = getattr(hf.meshes, domain)(size)
        x = mesh.points[mesh.cells].mean(axis=1)
        x = x[np.linalg.norm(x, axis=1) < 0.6]
        x = x[:: 1 + len(x) // 300]
        operator = hf.FractionalLaplacian(mesh, s, degree=degree)
        errors.append(np.sqrt(np.mean((operator.apply(bump(s), x) - image_of_bump(x, s)) ** 2)))
    assert errors[1] < most and np.log2(errors[0] / errors[1]) > 0.8 * min(degree + 1 - 2 * s, 2)


def singular_rule(dim, count, power):
    """A rule on the simplex whose points crowd toward all facets."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    near, far = (1 + nodes) ** power, (1 - nodes) ** power
    t, rest = near / (near + far), far / (near + far)
    weights = weights * 2 * power * t * rest / (1 - nodes**2)
    places = np.array(list(product(range(count), repeat=dim)))
    left = np.cumprod(np.column_stack([np.ones(len(places)), rest[places]]), axis=1)
    barycentric = left * np.column_stack([t[places], np.ones(len(places))])
    return barycentric, math.factorial(dim) * weights[places].prod(axis=1) * left[:, :-1].prod(axis=1)


@pytest.mark.parametrize(
    ("make", "degree", "s", "count", "power", "tol"),
    [
        (lambda: hf.meshes.interval(0.1, 2), 1, 0.5, 30, 3, 1e-6),
        (lambda: hf.meshes.interval(0.02), 3, 0.2, 45, 3, 1e-8),
        slow(lambda: hf.meshes.interval(0.2, 2), 2, 0.75, 30, 4, 1e-4),
        slow(lambda: hf.meshes.lshape(0.25), 1, 0.5, 14, 2, 1e-3),
        slow(lambda: random_mesh(14, 0), 1, 0.25, 20, 2, 1e-5),
        slow(lambda: hf.meshes.disc(0.5), 2, 0.4, 16, 2, 3e-4),
        slow(lambda: hf.meshes.square(1.0).graded(3), 3, 0.25, 30, 2, 1e-4),
        slow(lambda: hf.meshes.cube(0.67), 1, 0.25, 8, 2, 3e-3),
        slow(lambda: hf.meshes.cube(1), 2, 0.25, 12, 2, 1e-3),
        slow(lambda: mapped(hf.meshes.cube(1), lambda points: points * [1, 0.1, 1e-3]), 2, 0.1, 14, 2, 3e-3),
    ],
)
def test_tested_with_the_basis_functions_it_gives_the_product(make, degree, s, count, power, tol):
    mesh = make()
    operator = hf.FractionalLaplacian(mesh, s, degree=degree)
    space = Space(mesh, degree)
    A = operator.assemble("dense")
    scales = np.sqrt(A.diagonal())
    x = np.random.default_rng(0).standard_normal(space.size) / scales
    barycentric, weights = singular_rule(mesh.dim, count, power)
    values = operator.apply(x, barycentric @ mesh.points[mesh.cells])
    tested = space.from_means(values * weights @ space.element.basis(barycentric), slice(None))
    assert np.abs((tested - A @ x) / scales).max() < tol


@pytest.mark.parametrize(
    ("make", "degree", "tol"),
    [
        (lambda: hf.meshes.interval(0.01, 2), 2, 1e-8),
        slow(lambda: hf.meshes.lshape(0.06), 1, 1e-7),
        slow(lambda: hf.meshes.square(0.3).graded(5), 3, 1e-6),
        slow(lambda: hf.meshes.ball(0.25), 1, 1e-4),
        slow(lambda: mapped(hf.meshes.ball(0.5), lambda points: points * [1, 1, 0.05]), 2, 1e-4),
    ],
)
@pytest.mark.parametrize("s", [0.05, 0.5, 0.95])
def test_outside_it_is_the_plain_integral(make, degree, tol, s, simd):
    mesh = make()
    d = mesh.dim
    u = hf.solve(mesh, s, lambda x: 2 + x[:, 0], tol=1e-2, degree=degree)
    directions = np.random.default_rng(0).standard_normal((40, d))
    x = directions / np.abs(directions).max(axis=1, keepdims=True) * np.geomspace(1.5, 30, 40)[:, None]
    barycentric, weights = simplex_rule(d, 8 if d < 3 else 4)
    y = (barycentric @ mesh.points[mesh.cells]).reshape(-1, d)
    charges = (u.on_cells(barycentric) * weights * mesh.volumes[:, None]).ravel()
    C = 4**s * s * math.gamma(s + d / 2) / (math.pi ** (d / 2) * math.gamma(1 - s))
    exact = np.array([-C * charges @ np.linalg.norm(y - point, axis=1) ** (-d - 2 * s) for point in x])
    assert np.abs(hf.FractionalLaplacian(mesh, s).apply(u, x) - exact).max() < tol * np.abs(u.values).max()


@pytest.mark.slow
@pytest.mark.parametrize("s", [0.25, 0.75])
def test_an_adapted_solution_has_a_small_residual(s):
    u = hf.solve(hf.meshes.lshape(0.5), s, accuracy=3e-3)
    x = np.random.default_rng(0).uniform(-0.9, -0.1, (50, 2))
    assert np.median(np.abs(hf.FractionalLaplacian(hf.meshes.lshape(0.5), s).apply(u, x) - 1)) < 0.01


@pytest.mark.parametrize(
    "make", [lambda: hf.meshes.interval(0.25), lambda: hf.meshes.disc(0.5), slow(lambda: hf.meshes.cube(0.67))]
)
def test_points_on_facets(make):
    mesh = make()
    x = np.vstack([mesh.points, mesh.points[mesh.cells[:, 1:]].mean(axis=1)])
    u = np.random.default_rng(0).standard_normal(len(mesh.dofs))
    operator = hf.FractionalLaplacian(mesh, 0.1)
    assert np.allclose(operator.apply(u, x), operator.apply(u, x + 1e-9 * np.pi ** np.arange(mesh.dim)), atol=1e-4)
    with pytest.warns(RuntimeWarning, match="lie on facets"):
        values = hf.FractionalLaplacian(mesh, 0.5).apply(u, [*mesh.points[mesh.dofs], np.full(mesh.dim, 2.0)])
    assert np.isnan(values[:-1]).all() and np.isfinite(values[-1])


def test_shapes_scales_and_bad_input():
    mesh = hf.meshes.interval(0.25)
    operator = hf.FractionalLaplacian(mesh, 0.75)
    hat = np.eye(7)[0]
    x = np.array([[0.25, 0.3, 7.0]])
    values = operator.apply(hat, x)
    assert values.shape == (1, 3) and operator.apply(hat, 0.3) == values[0, 1] and operator.apply(hat, []).shape == (0,)
    assert np.allclose(operator.apply(1j * hat, x), 1j * values) and not operator.apply(0.0, x).any()
    tiny = hf.FractionalLaplacian(hf.Mesh(1e-60 * mesh.points, mesh.cells), 0.75)
    assert np.allclose(tiny.apply(1e100 * hat, 1e-60 * x), 1e190 * values, rtol=1e-9, atol=0)
    with pytest.warns(UserWarning, match="reaches 1 on the boundary"):
        assert operator.apply(hf.interpolate(mesh, 1.0), 0.1) == operator.apply(1.0, 0.1)
    with pytest.raises(ValueError, match="function in 2D"):
        operator.apply(hf.interpolate(hf.meshes.disc(0.5), 0.0), x)
    with pytest.raises(ValueError, match="one value for each"):
        operator.apply(np.ones(3), x)
    with pytest.raises(ValueError, match="finite"):
        operator.apply(hat, [np.nan])


@pytest.mark.slow
def test_the_work_is_near_linear(monkeypatch):
    """It is counted as pairs of a point and a source."""
    pairs = []

    class Counting:
        def __init__(self, *arguments):
            pass

        def take_simplices(self, *arguments):
            pass

        def add_points(self, points, charges, runs, targets, out):
            pairs.append(np.diff(runs).sum() * len(targets))

        def add_simplices(self, numbers, targets, out):
            pairs.append(5 * len(numbers) * len(targets))

    monkeypatch.setattr("pyhfrac.assembly.radial.potentials.RadialPotentials", Counting)
    per_point = []
    for h in 0.016, 0.008:
        mesh = hf.meshes.disc(h)
        pairs.clear()
        hf.FractionalLaplacian(mesh, 0.25).apply(bump(0.25), mesh.points)
        per_point.append(sum(pairs) / len(mesh.points))
    assert per_point[1] < 1.5 * per_point[0]


@pytest.mark.parametrize("mesh", [hf.meshes.interval(0.1), hf.meshes.square(0.25), hf.meshes.cube(1.0)], ids=repr)
@pytest.mark.parametrize("s", [0.1, 0.7])
def test_distant_points(mesh, s):
    operator, dim = hf.FractionalLaplacian(mesh, s), mesh.dim
    u = hf.solve(mesh, s, lambda x: 2 + x[:, 0], 1e-3)
    distances = np.array([1e4, 1e9, 1e40, 1e300, 1.7e308])
    points = np.vstack([distances[:, None] * np.eye(dim)[0], [0.111, 0.23, 0.37][:dim]])
    values = operator.apply(u, points)
    constant = 4**s * s * math.gamma(s + dim / 2) / (math.pi ** (dim / 2) * math.gamma(1 - s))
    assert values[:-1] == pytest.approx(-constant * u.integral() * distances ** -(dim + 2 * s), rel=1e-4, abs=0)
    assert values[-1] == operator.apply(u, points[-1])


def test_exterior_data_are_honoured_or_refused():
    mesh, points = hf.meshes.interval(0.01, 2), [0.303, 2.0]
    operator, plain = hf.FractionalLaplacian(mesh, 0.25), hf.solve(mesh, 0.25)
    u = hf.solve(mesh, 0.25, exterior=3.0)
    for function, factor in (u, 1), (2 * u - plain + 1, 1), (-u / 2, -0.5):
        assert operator.apply(function, points) == pytest.approx(factor * operator.apply(plain, points), abs=1e-6)
    # These data vanish on the boundary.
    v = hf.solve(mesh, 0.25, exterior=lambda x: x[:, 0] > 2)
    for function in v, 2 * v + plain:
        with pytest.raises(ValueError, match="a function as its exterior data"):
            operator.apply(function, points)
