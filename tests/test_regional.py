"""Kernels that are confined to the domain: their entries against the double integral, and their problems."""

import itertools
import math
import pickle

import numpy as np
import precise_radial
import precise_regional
import pytest
import skfem
import sweep
from cases import entry_error, slit, slow, spectral_norm, strip
from scipy.linalg import eigh, expm
from scipy.special import beta, betainc, gamma
from skfem.models import laplace

import pyhfrac as hf
from pyhfrac import cli
from pyhfrac.kernels import fractional, local, radial
from pyhfrac.mesh import slits

CLOSED = fractional(0.75).regional()


def constant_of(dim, s):
    return 4**s * s * gamma(s + dim / 2) / (np.pi ** (dim / 2) * gamma(1 - s))


def first(x):
    return x[:, 0]


def dense(mesh, kernel, tol=None, degree=1):
    return hf.NonlocalOperator(mesh, kernel, tol, degree=degree).assemble("dense")


def line(*runs):
    starts = np.cumsum([0, *map(len, runs)])
    cells = [np.column_stack([np.arange(a, b - 1), np.arange(a + 1, b)]) for a, b in itertools.pairwise(starts)]
    return hf.Mesh(np.concatenate(runs)[:, None], np.vstack(cells))


def small_mesh(dim):
    if dim == 1:
        return line([-1, -0.9, -0.6, -0.1, 0.2], [0.5, 0.8, 1])
    if dim == 2:
        points = [[0, 0], [1, 0.1], [0.6, 0.9], [-0.4, 0.9], [-1, 0], [-0.5, -0.8], [1.6, 0.9]]
        return hf.Mesh(points, [[0, 1, 2], [0, 2, 3], [0, 3, 4], [0, 4, 5], [1, 6, 2]])
    paths = [np.cumsum([0, *steps]) for steps in itertools.permutations([1, 2, 4])]
    return hf.Mesh(np.indices((2, 2, 2)).reshape(3, -1).T @ [[1, 0.1, 0.1], [0, 0.9, 0.1], [0.1, 0, 1.1]], paths)


def basis_of(space):
    columns = np.vstack([np.eye(space.size), np.zeros(space.size)])[space.cell_unknowns()]
    return lambda cell, barycentric: space.element.basis(barycentric) @ columns[cell]


@pytest.mark.parametrize(
    ("dim", "degree", "s", "rate"),
    [
        *((1, 3, s, rate) for s in (0.02, 0.3, 0.45, 0.5, 0.98) for rate in (0, 2)),
        (2, 1, 0.5, 0),
        (2, 2, 0.2, 0),
        (2, 1, 0.8, 2),
        (3, 1, 0.5, 0),
        slow(2, 3, 0.45, 0),
        slow(2, 3, 0.1, 2),
        slow(2, 2, 0.98, 0),
        slow(3, 2, 0.2, 0),
        slow(3, 1, 0.8, 2),
    ],
)
def test_entries_are_the_double_integral(dim, degree, s, rate):
    mesh = small_mesh(dim)
    tol = 1e-10 if dim < 3 else 1e-5
    operator = hf.NonlocalOperator(mesh, fractional(s, tempering=rate).regional(), tol, degree=degree)
    exact = precise_regional.gram(
        mesh,
        basis_of(operator.space),
        lambda r: constant_of(dim, s) * np.exp(-rate * r),
        dim + 2 * s,
        n={1: 24, 2: 14, 3: 10}[dim],
        degree=degree,
    )
    assert entry_error(operator.assemble("dense"), exact) < tol


def energy_of_a_slope(dim, profile, power, horizon):
    """a(x₁, x₁) on (−1, 1)ᵈ is ½ ∫ γ z₁² Π (2 − |zₖ|) dz. By symmetry, z₁² stands for r² / d."""
    means = {1: [4, -2], 2: [8 * np.pi, -16, 2], 3: [32 * np.pi, -24 * np.pi, 16, -1]}[dim]  # of the product, by power
    return precise_radial.from_zero(
        lambda r: r**2 * np.polynomial.polynomial.polyval(r, means) / (2 * dim), profile, power, dim, horizon
    )


@pytest.mark.parametrize("excess", [None, 0.4, 1.5])
@pytest.mark.parametrize(
    ("mesh", "horizon"),
    [
        (hf.meshes.interval(0.05, 3), 0.3),
        (hf.meshes.square(0.1), 0.03),
        (hf.meshes.square(0.1), 1.7),
        (hf.meshes.square(0.4, 4), 0.5),
        slow(hf.meshes.cube(0.7), 1.0),
    ],
)
def test_a_horizon_gives_a_linear_function_its_energy(mesh, horizon, excess):
    power = 0 if excess is None else mesh.dim + excess
    tol = 1e-10 if mesh.dim < 3 else 1e-6
    operator = hf.NonlocalOperator(mesh, radial(lambda r: 2 - r, power=power, horizon=horizon).regional(), tol)
    A = operator.assemble("dense")
    x = operator.space.interpolate("u", first)
    exact = energy_of_a_slope(mesh.dim, lambda r: 2 - r, power, horizon)
    assert abs(x @ A @ x - exact) < tol * (x**2 @ A.diagonal())


@pytest.mark.parametrize(
    ("mesh", "kernel", "degree"),
    [
        (hf.meshes.interval(0.01, 4), fractional(0.5), 2),
        (hf.meshes.disc(0.04), fractional(0.75), 1),
        (hf.meshes.annulus(0.1), fractional(0.1), 1),
        (hf.meshes.lshape(0.3, 4), fractional(0.45) + local(), 2),
        (hf.meshes.disc(0.08), radial(1.0, horizon=100.0), 1),
        slow(hf.meshes.ball(0.4), fractional(0.6), 1),
    ],
)
def test_rows_sum_to_zero_in_each_format(mesh, kernel, degree):
    tol = 1e-7 if mesh.dim < 3 else 1e-4
    operator = hf.NonlocalOperator(mesh, kernel.regional(), tol, degree=degree)
    one = operator.space.interpolate("u", 1.0)
    for format in "h", "h2":
        A = operator.assemble(format, tol)
        roots = np.sqrt(A.diagonal())
        assert np.linalg.norm(A @ one / roots) < tol * np.linalg.norm(roots * one)


def outflow_of_a_polygon(x, corners, s):
    """κ = C / 2s ∫ ρ^(−2s) dθ, for the distance ρ to the boundary of a convex polygon, which is h / cos θ on a side."""
    total = 0
    for start, end in zip(corners, np.roll(corners, -1, axis=0), strict=True):
        along = (end - start) / np.linalg.norm(end - start)
        height = (x - start) @ [-along[1], along[0]]
        for corner, sign in (end, 1), (start, -1):
            t = (corner - x) @ along
            angle = np.sign(t) * beta(0.5, s + 0.5) / 2 * betainc(0.5, s + 0.5, t**2 / (t**2 + height**2))
            total += sign * angle * height ** (-2 * s)
    return constant_of(2, s) / (2 * s) * total


@pytest.mark.parametrize("s", [0.2, 0.5, 0.8])
def test_the_interior_block_lacks_the_potential_of_the_exterior(s):
    mesh = hf.meshes.square(0.05)
    whole = hf.FractionalLaplacian(mesh, s)
    A = whole.assemble("dense")
    size = len(A)
    block = dense(mesh, fractional(s).regional())[:size, :size]
    corners = np.array([[-1.0, -1], [1, -1], [1, 1], [-1, 1]])
    # A fixed rule does not resolve κ in the cells at the boundary, which the double integral above checks.
    points, W = whole.space.quadrature(8)
    inner = np.flatnonzero(np.abs(mesh.points[mesh.dofs]).max(axis=1) < 0.92)
    P = W.multiply(outflow_of_a_polygon(points, corners, s)) @ whole.evaluation(points)
    assert np.abs((A - block - P)[inner]).max() < 2e-10 * A.diagonal().min()
    if s > 0.5:
        assert entry_error(dense(mesh, fractional(s).regional(dirichlet=True)), block) < 2e-10


def test_the_boundary_comes_after_all_other_unknowns():
    mesh = hf.meshes.square(0.5)
    operator = hf.NonlocalOperator(mesh, CLOSED, degree=2)
    inner = hf.FractionalLaplacian(mesh, 0.75, degree=2).space.peaks()
    rim = np.setdiff1d(np.arange(len(mesh.points)), mesh.dofs)
    assert np.array_equal(operator.space.peaks()[: len(inner) + len(rim)], np.vstack([inner, mesh.points[rim]]))
    rows = [0, len(inner), operator.shape[0] - 1]
    assert np.allclose(operator.entries(rows, rows), operator.assemble("dense")[np.ix_(rows, rows)], rtol=0, atol=1e-9)
    u = pickle.loads(pickle.dumps(operator.function(np.arange(operator.shape[0]))))
    assert np.allclose(u.coefficients, np.arange(operator.shape[0]))


def test_the_local_kernel_gets_natural_boundary_conditions():
    mesh = hf.meshes.lshape(0.25)
    operator = hf.NonlocalOperator(mesh, local().regional())
    K = laplace.assemble(skfem.Basis(skfem.MeshTri(mesh.points.T.copy(), mesh.cells.T.copy()), skfem.ElementTriP1()))
    order = operator.space.nodes.carriers
    assert np.allclose(operator.assemble("dense"), K.toarray()[np.ix_(order, order)], rtol=0, atol=1e-13)
    nearly = dense(mesh, fractional(1 - 1e-7).regional())
    assert entry_error(nearly, operator.assemble("dense")) < 1e-5


def test_a_slit_is_a_wall_only_for_dirichlet_data():
    mesh = slit(0.0)
    kernel = fractional(0.75)
    sewn = slits.sewn(mesh)
    # The lips' normals cancel, so that the potential of the exterior is that of the mesh without the slit.
    potential, of_sewn = (dense(each, kernel) - dense(each, kernel.regional(dirichlet=True)) for each in (mesh, sewn))
    places = np.searchsorted(sewn.dofs, mesh.dofs)
    assert np.allclose(potential, of_sewn[np.ix_(places, places)], rtol=0, atol=1e-9)
    with pytest.raises(ValueError, match="slit"):
        hf.NonlocalOperator(mesh, kernel.regional())


@pytest.fixture(scope="module")
def box():
    operator = hf.NonlocalOperator(hf.meshes.lshape(0.1), CLOSED)
    return operator, operator.assemble("dense"), operator.mass().toarray()


@pytest.mark.parametrize("format", ["dense", "h", "h2"])
def test_a_load_of_mean_zero_gets_the_solution_of_mean_zero(box, format):
    operator, A, M = box
    mesh = operator.mesh
    f = hf.interpolate(mesh, first)
    f = f - f.integral() / mesh.measure
    u = hf.solve(mesh, kernel=CLOSED, f=f, format=format)
    exact = np.linalg.solve(A + np.outer(M.sum(axis=0), M.sum(axis=0)), operator.load(f))
    assert sweep.norm_in(A + M, u.coefficients - exact) < 1e-6 * sweep.norm_in(A, exact)
    assert abs(u.integral()) < 1e-13
    assert u.iterations < 15


@pytest.mark.parametrize("format", ["dense", "h2"])
@pytest.mark.parametrize(
    "terms",
    [
        {"reaction": 1e-9},
        {"reaction": 3.0},
        {"reaction": -0.2},
        {"reaction": 1j},
        {"reaction": lambda x: 1.0 * (x[:, 0] < -0.8)},
        {"reaction": 1.0, "drift": [0.5, 0.0]},
    ],
)
def test_terms_of_lower_order(box, format, terms):
    operator, A, _ = box
    u = hf.solve(operator.mesh, kernel=CLOSED, f=lambda x: np.exp(x[:, 0]), format=format, **terms)
    S = operator.mass(terms["reaction"]) + operator.advection(terms.get("drift", [0, 0]))
    # The constant part is split off, since even the dense matrix has too few digits for a tiny reaction.
    basis = np.eye(len(A))
    basis[:, 0] = 1
    B = basis.T @ A @ basis
    B[0] = 0
    B[:, 0] = 0
    exact = basis @ np.linalg.solve(B + basis.T @ S @ basis, basis.T @ operator.load(lambda x: np.exp(x[:, 0])))
    assert np.abs(u.coefficients - exact).max() < 1e-5 * np.abs(exact).max()


@pytest.mark.parametrize("format", ["dense", "h2"])
def test_newton_finds_the_constant_that_only_the_nonlinear_term_holds(format):
    u = hf.solve(hf.meshes.disc(0.2), kernel=CLOSED, f=8.0, nonlinear=lambda x, u: u**3, format=format)
    assert np.allclose(u.values, 2, rtol=1e-6)


@pytest.mark.parametrize("format", ["dense", "h2"])
def test_the_lowest_eigenvalue_is_zero(box, format):
    operator, A, M = box
    values, modes = hf.eigenpairs(operator.mesh, kernel=CLOSED, k=4, format=format)
    assert values[0] == 0
    assert values[1:] == pytest.approx(eigh(A, M, eigvals_only=True)[1:4], rel=1e-6)
    assert np.allclose(modes[0].values, 3**-0.5, rtol=1e-6)
    X = np.column_stack([u.coefficients for u in modes])
    assert spectral_norm(X.T @ M @ X - np.eye(4)) < 1e-10


@pytest.mark.parametrize("format", ["dense", "h", "h2"])
def test_a_thousand_steps_keep_the_mass(format):
    mesh = hf.meshes.disc(0.15)
    start, end = hf.evolve(
        mesh, kernel=CLOSED, u0=lambda x: x[:, 0] > 0.3, times=[0, 1], step=1e-3, tol=1e-2, format=format
    )
    assert end.integral() == pytest.approx(start.integral(), rel=1e-11)
    assert 0.01 < np.ptp(end.values) < 0.5


def test_chosen_steps_follow_the_exponential_to_the_mean(box):
    operator, A, M = box
    series = hf.evolve(operator.mesh, kernel=CLOSED, u0=operator.mesh.points[:, 0], times=[0, 0.5, 1e4], format="h2")
    start = series[0].coefficients
    exact = expm(-0.5 * np.linalg.solve(M, A)) @ start
    assert sweep.norm_in(M, series[1].coefficients - exact) < 1e-5 * series[0].norm()
    assert np.allclose(series[2].values, series[0].integral() / 3, rtol=0, atol=1e-6)


def load_of_a_parabola(s):
    """L x² on (−1, 1). With z = y − x, it is −C p.v. ∫ (2 x z + z²) |z|^(−1−2s) dz."""

    def f(points):
        x = points[:, 0]
        odd_part = ((1 - x) ** (1 - 2 * s) - (1 + x) ** (1 - 2 * s)) / (1 - 2 * s)
        return -constant_of(1, s) * (2 * x * odd_part + ((1 - x) ** (2 - 2 * s) + (1 + x) ** (2 - 2 * s)) / (2 - 2 * s))

    return f


def test_a_parabola_solves_its_own_load():
    u = hf.solve(hf.meshes.interval(0.25), kernel=fractional(0.3).regional(), f=load_of_a_parabola(0.3), degree=2)
    assert u.distance(lambda x: x[:, 0] ** 2 - 1 / 3) < 1e-8


@pytest.mark.parametrize(
    ("mesh", "kernel", "accuracy", "finer"),
    [
        (hf.meshes.interval(0.5), fractional(0.1).regional(), 1e-3, 2e-5),
        (hf.meshes.interval(0.5), fractional(0.9).regional(), 1e-3, 2e-5),
        (hf.meshes.interval(0.5), radial(1.0, horizon=0.3).regional(), 1e-3, 2e-5),
        (hf.meshes.interval(0.5), fractional(0.8).regional(dirichlet=True), 1e-2, 5e-4),
        slow(hf.meshes.lshape(0.5), CLOSED, 1e-2, 1e-3),
        slow(hf.meshes.disc(0.5), CLOSED, 3e-2, 5e-3),
    ],
)
def test_accuracy_is_met(mesh, kernel, accuracy, finer):
    u, better = (
        hf.solve(mesh, kernel=kernel, f=lambda x: np.sin(3 * x[:, 0]), reaction=0.5, accuracy=each)
        for each in (accuracy, finer)
    )
    assert math.sqrt(abs(1 - u.energy / better.energy)) < accuracy
    assert u.error < accuracy


def test_the_error_is_true_where_layers_gain_slowly():
    """The energy errs like the thinnest layer to the power 2s − 1, and so can be extrapolated."""
    kernel = fractional(0.55).regional(dirichlet=True)
    energies = []
    for digits in 8, 12:
        x = np.geomspace(10.0**-digits, 1, 4 * digits + 1)
        energies.append(hf.solve(line(np.unique([-1, *(x - 1), *(1 - x), 1])), kernel=kernel, degree=3).energy)
    exact = energies[1] + (energies[1] - energies[0]) / (10**0.4 - 1)
    with pytest.warns(RuntimeWarning, match="rounding"):
        u = hf.solve(hf.meshes.interval(0.5), kernel=kernel, accuracy=0.17)
    assert u.error == pytest.approx(math.sqrt(1 - u.energy / exact), rel=0.05)


def test_eigenpairs_take_an_accuracy():
    values, modes = hf.eigenpairs(hf.meshes.interval(0.5), kernel=CLOSED, k=3, accuracy=1e-3)
    finer, _ = hf.eigenpairs(hf.meshes.interval(0.02, 3), kernel=CLOSED, k=3, degree=3, tol=1e-9)
    assert values == pytest.approx(finer, rel=1e-6)
    assert max(u.error for u in modes) < 1e-3


def test_a_regional_kernel_is_a_value():
    kernel = fractional(0.5, horizon=1)
    assert repr((2 * kernel + local()).regional()) == "(2.0 * fractional(0.5, horizon=1.0) + local()).regional()"
    assert kernel.regional() + 2 * local().regional() == (kernel + 2 * local()).regional()
    assert kernel.regional().normalized() == kernel.normalized().regional()
    assert len({local(), local().regional(), local().regional(dirichlet=True)}) == 3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda mesh: hf.solve(mesh, kernel=CLOSED, f=1.5), "the integral of f is 3, but must be 0"),
        (lambda mesh: hf.solve(mesh, kernel=CLOSED, f=lambda x: np.exp(-1e5 * x[:, 0] ** 2)), "is 0.0056"),
        (lambda mesh: fractional(0.5).regional(dirichlet=True), "needs one above 1/2"),
        (lambda mesh: hf.solve(mesh, kernel=radial(1.0, horizon=1).regional(dirichlet=True)), "needs one above 1/2"),
        (lambda mesh: CLOSED + local(), "make their sum regional"),
        (lambda mesh: hf.solve(mesh, kernel=CLOSED, exterior=1.0), "exterior= cannot go with"),
        (lambda mesh: hf.solve(mesh, kernel=CLOSED, domain=lambda x: x[:, 0] < 0), "domain= cannot go with"),
        (lambda mesh: hf.evolve(mesh, kernel=CLOSED, u0=0, times=[1], exterior=1.0), "exterior= cannot go with"),
        (lambda mesh: hf.solve(mesh, kernel=CLOSED, f=first, drift=1.0), "with a drift needs a reaction"),
        (lambda mesh: hf.solve(mesh, kernel=fractional(0.3).regional(), reaction=1, drift=1.0), "drift enters"),
        (lambda mesh: hf.NonlocalOperator(mesh, CLOSED).apply(1.0, [0.1]), "apply cannot take"),
        (lambda mesh: hf.solve(mesh, kernel=CLOSED, f=first).normal_derivative(1.0), "does not vanish"),
        (lambda mesh: hf.studies.rank_study(mesh, kernel=CLOSED), "takes constants to zero"),
        (
            lambda mesh: hf.solve(line([0, 1, 2], [4, 5]), kernel=radial(1.0, horizon=1).regional(), reaction=1),
            "2 parts",
        ),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call(hf.meshes.interval(0.25))


def test_the_command_takes_a_regional_kernel(tmp_path, capsys):
    words = ["solve", "interval:0.1", "-s", "0.75", "--regional", "-o", str(tmp_path / "u.npz")]
    for further, kernel in ([], CLOSED), (["--dirichlet"], fractional(0.75).regional(dirichlet=True)):
        assert not cli.main([*words, "-f", "x", *further])
        u = hf.solve(hf.meshes.interval(0.1), kernel=kernel, f=first)
        assert np.allclose(hf.read_function(tmp_path / "u.npz").values, u.values)
    assert cli.main(words)
    assert "the integral of f is 2" in capsys.readouterr().err


@pytest.mark.parametrize("unit", [1e-40, 1e40])
@pytest.mark.parametrize(("mesh", "s"), [(hf.meshes.interval(0.2), 0.5), (hf.meshes.square(0.2), 0.75)])
def test_a_power_has_no_scale(mesh, s, unit):
    kernel = fractional(s).regional()
    scaled = dense(hf.Mesh(unit * mesh.points, mesh.cells), kernel)
    assert entry_error(scaled / unit ** (mesh.dim - 2 * s), dense(mesh, kernel)) < 2e-10


def test_a_kernel_that_loses_nearly_all_to_the_exterior_warns_of_its_rounding():
    operator = hf.NonlocalOperator(strip(200, 3), fractional(1e-3).regional(), 1e-12)
    with pytest.warns(RuntimeWarning, match="rounding"):
        operator.assemble("dense")
