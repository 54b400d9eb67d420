"""Potentials, drift and nonlinear terms in `solve` and `eigenpairs`."""

import math
from functools import cache

import numpy as np
import pytest
import scipy.linalg
import skfem
from cases import drift_matrix, fixed_load, random_mesh, slow
from scipy.special import ai_zeros
from test_apply import bump, image_of_bump
from test_exterior import gaussian, load_of_gaussian

import pyhfrac as hf


def swirl(x):
    return 1 + np.roll(x, 1, axis=1) * np.arange(-1, x.shape[1] - 1)


def wave(x):
    return 1 + np.cos(3 * x[:, 0])


def cubic(x, u):
    return (2 + x[:, 0]) * u**3


@pytest.mark.parametrize(
    ("mesh", "kind", "element"),
    [
        (hf.meshes.interval(0.3, 2), skfem.MeshLine, skfem.ElementLineP1()),
        (random_mesh(30, 0), skfem.MeshTri, skfem.ElementTriP1()),
        (hf.meshes.ball(0.5), skfem.MeshTet, skfem.ElementTetP1()),
    ],
)
def test_forms_are_those_of_another_library(mesh, kind, element):
    basis = skfem.Basis(kind(mesh.points.T.copy(), mesh.cells.T.copy()), element, intorder=4)

    def at(function, x):
        return function(np.asarray(x).reshape(len(x), -1).T).T.reshape(-1, *x.shape[1:])

    def weight(x):
        return x[:, 0] ** 2 - 0.3

    mass = skfem.BilinearForm(lambda u, v, w: at(weight, w.x)[0] * u * v).assemble(basis)
    advection = skfem.BilinearForm(lambda u, v, w: (at(swirl, w.x) * u.grad).sum(axis=0) * v).assemble(basis)
    operator = hf.FractionalLaplacian(mesh, 0.5)
    inner = np.ix_(mesh.dofs, mesh.dofs)
    assert np.allclose(operator.mass(weight).toarray(), mass.toarray()[inner], rtol=0, atol=1e-13)
    for b in swirl, swirl(mesh.points):
        assert np.allclose(operator.advection(b).toarray(), advection.toarray()[inner], rtol=0, atol=1e-13)
    linear = operator.mass(lambda x: 1j * x[:, 0]).toarray()
    for V in mesh.points[:, 0], hf.interpolate(mesh, mesh.points[:, 0]):
        assert np.allclose(1j * operator.mass(V).toarray(), linear, rtol=0, atol=1e-13)


@pytest.mark.parametrize(("mesh", "degree"), [(hf.meshes.interval(0.4), 2), (hf.meshes.interval(0.4), 3)])
def test_advection_differentiates_a_polynomial(mesh, degree):
    operator = hf.FractionalLaplacian(mesh, 0.5, degree=degree)
    u = hf.interpolate(mesh, lambda x: 1 - x[:, 0] ** 2, degree)
    assert np.allclose(
        operator.advection(lambda x: x[:, 0]) @ u.coefficients, operator.load(lambda x: -2 * x[:, 0] ** 2)
    )


TERMS = {
    "potential": {"reaction": lambda x: 3 * np.sin(2 * x[:, 0]) - 0.5},
    "complex": {"reaction": lambda x: x[:, 0] - 3j},
    "drift": {"drift": swirl},
    "nonlinear": {"nonlinear": cubic},
    "all": {"reaction": lambda x: -x[:, 0], "drift": swirl, "nonlinear": cubic},
}


def manufactured(s, reaction=lambda x: 0, drift=lambda x: 0, nonlinear=lambda x, u: 0):
    """The f for u = (1 − |x|²)^(1+s)."""

    def f(x):
        u = bump(s)(x)
        gradient = -2 * (1 + s) * x * u[:, None] ** (s / (1 + s))
        return image_of_bump(x, s) + (drift(x) * gradient).sum(axis=1) + reaction(x) * u + nonlinear(x, u)

    return f


@pytest.mark.parametrize("name", TERMS)
@pytest.mark.parametrize(
    ("domain", "degree", "grading", "h", "rate"),
    [
        ("interval", 1, 1, 0.05, 2),
        slow("interval", 2, 2, 0.1, 3),
        slow("interval", 3, 3, 0.1, 4),
        slow("disc", 1, 1, 0.1, 2),
        slow("disc", 2, 1, 0.2, 2),  # The polygon is that far from the disc.
        slow("ball", 1, 1, 0.25, 2),
    ],
)
def test_manufactured_solutions(name, domain, degree, grading, h, rate):
    """On meshes of the ball that are cheap to solve on, not even the interpolant has reached its rate of 2 yet."""
    s = 0.75
    errors = []
    for size in h, h / 2:
        mesh = getattr(hf.meshes, domain)(size, grading)
        tol = 1e-3 if domain == "ball" else 1e-8
        u = hf.solve(mesh, s, manufactured(s, **TERMS[name]), tol, degree=degree, **TERMS[name])
        errors.append([v.distance(bump(s)) for v in (u, hf.interpolate(mesh, bump(s), degree))])
    own_rate, interpolants_rate = np.log2(np.divide(*errors))
    assert own_rate > (interpolants_rate - 0.1 if domain == "ball" else rate - 0.3)
    assert errors[1][0] < 2 * (h / 2) ** rate


@pytest.mark.slow
@pytest.mark.parametrize("name", TERMS)
@pytest.mark.parametrize(("domain", "h"), [("lshape", 0.2), ("cube", 0.5)])
def test_manufactured_solutions_with_exterior_data(name, domain, h):
    terms = {"reaction": lambda x: 0, "drift": lambda x: 0 * x, "nonlinear": lambda x, u: 0} | TERMS[name]

    def f(x):
        u = gaussian(x)
        slope = -2 * ((x - 0.3) * terms["drift"](x)).sum(axis=1)
        return load_of_gaussian(x.shape[1], 0.75)(x) + (slope + terms["reaction"](x)) * u + terms["nonlinear"](x, u)

    meshes = [getattr(hf.meshes, domain)(size) for size in (h, h / 2)]
    coarse, fine = (
        hf.solve(mesh, 0.75, f, 1e-3, exterior=gaussian, **TERMS[name]).distance(gaussian) for mesh in meshes
    )
    assert np.log2(coarse / fine) > 1.9


MESHES = {
    "interval": (lambda: hf.meshes.interval(0.02, 3), 1),
    "cubic": (lambda: hf.meshes.interval(0.05, 2), 3),
    "random": (lambda: random_mesh(250, 0), 1),
    "layers": (lambda: hf.meshes.lshape(0.5).graded(3), 2),
    "ball": (lambda: hf.meshes.ball(0.34), 1),
}


@cache
def dense(name, s):
    make, degree = MESHES[name]
    mesh = make()
    operator = hf.FractionalLaplacian(mesh, s, 1e-12 if mesh.dim < 3 else 1e-7, degree=degree)
    A = operator.assemble("dense")
    return operator, A, 1 / scipy.linalg.eigvalsh(operator.mass().toarray(), A)[::-1]


def dense_solution(operator, A, f, reaction=0.0, drift=None, nonlinear=None):
    """By LAPACK, and for the cubic term by Newton's method with its true derivative."""
    B = A + operator.mass(reaction) + drift_matrix(operator, drift)
    b = operator.load(lambda x: np.real(f(x))) + 1j * operator.load(lambda x: np.imag(f(x)))
    x = np.linalg.solve(B, b if b.imag.any() else b.real)
    for _ in range(30 if nonlinear else 0):
        load, derivative = fixed_load(operator, lambda y, u: (cubic(y, u), 3 * (2 + y[:, 0]) * u**2), x)
        step = np.linalg.solve(B + derivative, b.real - B @ x - load)
        x += step
        if np.abs(step).max() < 1e-13 * np.abs(x).max():
            break
    return x


@pytest.mark.parametrize("seed", [0, *map(slow, range(1, 60))])
def test_tol_is_met(seed):
    rng = np.random.default_rng(seed)
    name = list(MESHES)[seed % 5]
    s = [0.75, 0.15, 0.5, 0.95][seed // 5 % 4]
    operator, A, values = dense(name, s)
    k = rng.integers(8)
    k += np.argmax(np.diff(values[k : k + 4]))
    between = (values[k] + values[k + 1]) / 2
    size = 10 ** rng.uniform(0, 4)
    cases = [
        {"reaction": lambda x: size * (x[:, 0] > 0.3)},
        {"reaction": lambda x: size * (x**2).sum(axis=1) - values[0] / 2},
        {"reaction": -between},
        {"reaction": lambda x: -between + 1j * x[:, 0] ** 2, "drift": swirl},
        {"drift": lambda x: size**0.5 * swirl(x), "reaction": size**0.5},
        {"nonlinear": cubic},
        {"nonlinear": cubic, "drift": swirl, "reaction": wave},
    ]
    for terms in cases:
        f = wave if "nonlinear" in terms or rng.random() < 0.7 else lambda x: np.exp(2j * x[:, 0])
        tol = 10 ** rng.uniform(-4 if name == "ball" else -8, -1)
        format = rng.choice(["dense", "h", "h2", "h2"])
        u = hf.solve(operator.mesh, s, f, tol, format, degree=operator.degree, **terms)
        x = dense_solution(operator, A, f, **terms)
        error = u.coefficients - x
        assert abs(np.vdot(error, A @ error)) <= tol**2 * abs(np.vdot(x, A @ x)), (list(terms), tol, format)


@pytest.mark.slow
@pytest.mark.parametrize("format", ["dense", "h2"])
@pytest.mark.parametrize(
    "terms", [{"reaction": wave}, {"drift": swirl, "reaction": 1}, {"nonlinear": cubic}, {"reaction": -1.2}]
)
def test_the_smallest_tol_is_met_or_warned_of(format, terms, recwarn):
    operator = hf.FractionalLaplacian(hf.meshes.interval(0.02), 0.3, 1e-12)
    A = operator.assemble("dense")
    x = dense_solution(operator, A, wave, **terms)
    error = hf.solve(operator.mesh, 0.3, wave, 1e-12, format, **terms).coefficients - x
    is_warned = any("may be missed" in str(warning.message) for warning in recwarn)
    assert error @ A @ error <= (1e-10 if is_warned else 1e-12) ** 2 * (x @ A @ x)


@pytest.mark.slow
@pytest.mark.parametrize("s", [0.25, 0.5, 0.75])
@pytest.mark.parametrize(
    "terms",
    [*TERMS.values(), {"reaction": lambda x: 1e5 * (x[:, 0] > 0)}, {"reaction": lambda x: 1j - 2.5 * wave(x)}],
    ids=[*TERMS, "wall", "indefinite"],
)
def test_iterations_do_not_grow(s, terms):
    counts = [hf.solve(hf.meshes.interval(h), s, format="h2", **terms).iterations for h in (1e-2, 1e-3, 2e-4)]
    assert max(counts) <= 1.5 * counts[0] + 5


@pytest.mark.parametrize("format", ["dense", slow("h2")])
def test_singular_problems_say_so(format):
    mesh = hf.meshes.interval(0.05)
    values, _ = hf.eigenpairs(mesh, 0.5, 2, tol=1e-12)
    # The second eigenfunction is odd, so that f = 1 alone would not show it.
    for value in values:
        with pytest.raises(np.linalg.LinAlgError, match="the problem is singular"):
            hf.solve(mesh, 0.5, tol=1e-4, format=format, reaction=-value)
        with pytest.warns(RuntimeWarning, match="nearly singular"):
            hf.solve(mesh, 0.5, format=format, reaction=-value * (1 + 1e-5))


def test_a_drift_that_dominates_leaves_no_oscillation():
    mesh = hf.meshes.interval(0.02)
    for u in hf.solve(mesh, 0.25, drift=1.0), hf.evolve(mesh, 0.25, 0.0, [9], 1.0, drift=1.0, step=0.5)[0]:
        assert np.diff(u.values[u.values.argmax() :]).max() < 0.01
        assert u.values.max() < 0.86
    # A smooth solution keeps its accuracy, however large the Péclet number is.
    smooth = hf.solve(mesh, 0.25, manufactured(0.25, drift=lambda x: 1), drift=1.0)
    assert smooth.distance(bump(0.25)) < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize("format", ["dense", "h2"])
@pytest.mark.parametrize("name", TERMS)
def test_terms_within_a_domain(name, format):
    """With data in a collar, the terms are asked for within the domain alone."""

    def within(function):
        def checked(x, *further):
            assert np.abs(x).max() < 0.5
            return function(x, *further)

        return checked

    terms = {key: within(function) for key, function in TERMS[name].items()}
    options = {"domain": lambda x: abs(x[:, 0]) < 0.5, "exterior": bump(0.75), "format": format, "estimate": True}
    u = hf.solve(hf.meshes.interval(0.01), 0.75, manufactured(0.75, **TERMS[name]), **options, **terms)
    assert u.distance(bump(0.75)) < 3e-4 and 1e-4 < u.error < 2e-2


@pytest.mark.parametrize("degree", [1, slow(2)])
def test_a_complex_solution_is_a_function(degree, tmp_path):
    mesh = hf.meshes.disc(0.34).curved(None)
    real, imaginary = hf.solve(mesh, 0.5, [wave, 2.0], degree=degree)
    u = hf.solve(mesh, 0.5, lambda x: wave(x) + 2j, degree=degree)
    assert u([0.1, 0.2]) == pytest.approx(real([0.1, 0.2]) + 1j * imaginary([0.1, 0.2]))
    assert u.norm() == pytest.approx(math.hypot(real.norm(), imaginary.norm())) == (1j * u).norm()
    assert u.integral() == pytest.approx(real.integral() + 1j * imaginary.integral())
    assert u.distance(real) == pytest.approx(imaginary.norm()) == u.distance(lambda x: real(x) + 0j)
    assert hf.interpolate(mesh.refine(), u, degree).distance(u) < 1e-12 and "j," in repr(u) and "complex" in repr(-u)
    assert hf.solve(mesh, 0.5, u, degree=degree).values.imag.max() > 0 and u.plot().collections
    u.save(tmp_path / "u.vtu")
    assert hf.read_function(tmp_path / "u.vtu").distance(u) == 0
    assert hf.read_function(tmp_path / "u.vtu", "u_imag").distance(imaginary) < 1e-12
    for call in lambda: hf.evolve(mesh, 0.5, u, [1], degree=degree), lambda: hf.eigenpairs(mesh, 0.5, 1, reaction=u):
        with pytest.raises(TypeError, match="real numbers"):
            call()


def energy_distance(u, v, s, reaction):
    """In the norm of (−Δ)^s + V₊, relatively, on a mesh that has the vertices of both."""
    points = np.union1d(u.mesh.points, v.mesh.points)
    points = points[np.diff(points, prepend=-np.inf) > 1e-13]
    mesh = hf.Mesh(points, np.arange(len(points) - 1)[:, None] + [0, 1])
    operator = hf.FractionalLaplacian(mesh, s, degree=3)
    A = operator.assemble("dense") + operator.mass(lambda x: np.maximum(np.real(reaction(x)), 0))
    x, y = (hf.interpolate(mesh, each, 3).coefficients for each in (u, v))
    return math.sqrt(abs(np.vdot(x - y, A @ (x - y)) / np.vdot(y, A @ y)))


COERCIVE = TERMS | {
    "wall": {"reaction": lambda x: 300.0 * (x[:, 0] > 0.31)},
    "well": {"reaction": lambda x: -2.0 * (abs(x[:, 0]) < 0.13)},
    "close to an eigenvalue": {"reaction": lambda x: np.full(len(x), -0.9)},
}


@pytest.mark.slow
@pytest.mark.parametrize("s", [0.3, 0.5, 0.8])
@pytest.mark.parametrize("name", COERCIVE)
def test_accuracy_and_estimates(name, s):
    terms = COERCIVE[name] | ({"reaction": lambda x: 1 + np.sin(2 * x[:, 0])} if name == "potential" else {})
    if "drift" in terms and s < 0.5:
        with pytest.raises(ValueError, match="accuracy need s ≥ 1/2 with a drift"):
            hf.solve(hf.meshes.interval(0.5), s, accuracy=0.01, **terms)
        return
    terms = terms | ({"drift": 0.3} if "drift" in terms else {})
    reaction = terms.get("reaction", lambda x: 0)
    fine = hf.solve(hf.meshes.interval(0.5), s, wave, accuracy=1e-4, **terms)
    for accuracy in 3e-2, 2e-3:
        u = hf.solve(hf.meshes.interval(0.5), s, wave, accuracy=accuracy, **terms)
        assert energy_distance(u, fine, s, reaction) < accuracy
    u = hf.solve(hf.meshes.interval(0.03), s, wave, estimate=True, **terms)
    assert 0.6 < u.error / energy_distance(u, fine, s, reaction) < 3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["complex", "all"])
def test_accuracy_in_the_plane(name):
    u, fine = (hf.solve(hf.meshes.square(0.7), 0.7, wave, accuracy=each, **TERMS[name]) for each in (2e-2, 3e-3))
    assert u.error < 2e-2 and fine.error < 3e-3 and u.distance(fine) < 5e-3 * fine.norm()


@pytest.mark.parametrize("format", ["dense", slow("h2")])
def test_a_problem_that_is_not_coercive_has_no_estimate(format):
    for options in {"estimate": True, "reaction": -2}, {"accuracy": 0.1, "drift": lambda x: 9 * x}:
        with pytest.raises(ValueError, match="need a coercive problem"):
            hf.solve(hf.meshes.interval(0.05), 0.75, format=format, **options)


def line(half_width, h):
    mesh = hf.meshes.interval(h / half_width)
    return hf.Mesh(half_width * mesh.points, mesh.cells)


def test_harmonic_oscillator():
    """The eigenvalues of (−Δ)^½ + x² on the line are the zeros of Ai′(−x) and of Ai(−x), in turn."""
    zeros, derivative_zeros, *_ = ai_zeros(1)
    exact = -np.append(derivative_zeros, zeros)
    errors = [
        hf.eigenpairs(line(width, 0.4), 0.5, 2, reaction=lambda x: x[:, 0] ** 2, degree=3)[0] - exact
        for width in (5, 20)
    ]
    assert 0 < errors[1][0] < errors[0][0] / 100 and errors[1].max() < 2e-6


@pytest.mark.slow
def test_eigenvalues_to_an_accuracy():
    values, _ = hf.eigenpairs(line(40, 20), 0.5, 1, reaction=lambda x: x[:, 0] ** 2, accuracy=1e-4)
    assert values[0] == pytest.approx(1.0187930, abs=5e-8)

    def well(x):
        return -20.0 * (abs(x[:, 0]) < 0.3125)

    # The first mesh follows the jumps, and the second does not.
    exact, _ = hf.eigenpairs(hf.meshes.interval(1 / 16), 0.5, 2, reaction=well, accuracy=1e-4)
    values, _ = hf.eigenpairs(hf.meshes.interval(0.4), 0.5, 2, reaction=well, accuracy=3e-3)
    assert np.abs((values - exact) / (exact + 20)).max() < 3e-3**2


@pytest.mark.parametrize("format", ["dense", slow("h2")])
@pytest.mark.parametrize(
    "reaction",
    [
        -100,
        lambda x: 1e3 * (x**2).sum(axis=1),
        slow(lambda x: -1 / np.hypot(x[:, 0] - 0.4, x[:, 1] - 0.6)),
        slow(lambda x: 1e6 * (x[:, 0] > 0.5)),
    ],
)
def test_eigenpairs_with_a_potential(reaction, format):
    operator, A, _ = dense("random", 0.75)
    M = operator.mass().toarray()
    exact = scipy.linalg.eigvalsh(A + operator.mass(reaction), M)[:3]
    values, modes = hf.eigenpairs(operator.mesh, 0.75, 3, 1e-7, format, reaction=reaction)
    X = np.array([u.coefficients for u in modes])
    assert values == pytest.approx(exact, rel=1e-7) and np.allclose(X @ M @ X.T, np.eye(3))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"reaction": [1, 2]}, ValueError, "reaction must be a number or one value for each"),
        ({"reaction": np.nan}, ValueError, "reaction must lie in"),
        ({"reaction": "x"}, TypeError, "only the command line reads formulas"),
        ({"reaction": lambda x, u: u}, TypeError, "reaction must be a function of the points alone"),
        ({"drift": 1.0}, ValueError, "drift must be one vector of 2 components"),
        ({"drift": lambda x: [-x[:, 1], x[:, 0]]}, ValueError, "np.column_stack"),
        ({"drift": [1j, 0]}, TypeError, "real numbers"),
        ({"nonlinear": 2.0}, TypeError, "nonlinear must be a function"),
        ({"nonlinear": lambda u: u**3}, TypeError, "the points first"),
        ({"nonlinear": lambda u, x: u**3}, TypeError, "the points first"),
        ({"nonlinear": np.sin}, TypeError, "the points first"),
        ({"nonlinear": lambda x, u: x}, ValueError, "one value for each"),
        ({"nonlinear": lambda x, u: 1j * u}, TypeError, "real numbers"),
        ({"nonlinear": cubic, "f": 1j}, TypeError, "nonlinear needs a real f"),
        ({"nonlinear": lambda x, u: np.log(u)}, ValueError, "not finite for the first guess"),
        ({"nonlinear": cubic, "guess": [1, 2]}, ValueError, "guess must be a number or one value"),
    ],
)
def test_bad_terms(options, error, message):
    with pytest.raises(error, match=message):
        hf.solve(hf.meshes.disc(0.5), 0.5, **options)
