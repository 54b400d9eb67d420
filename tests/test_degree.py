"""Elements of degree 2 and 3, through everything that takes a `degree`."""

import json
import pickle

import meshio
import numpy as np
import pytest
from cases import DATA, random_mesh, slit, slow, spectral_norm
from scipy.linalg import eigh, expm
from scipy.special import gamma

import pyhfrac as hf
from pyhfrac import cli
from pyhfrac.operator import operator_on
from pyhfrac.space.space import Space

TRUE = {(case["domain"], case["s"]): case for case in json.loads((DATA / "true_values.json").read_text())}
CASES = [(hf.meshes.interval(0.25), 2), (hf.meshes.interval(0.25), 3), (random_mesh(30, 0), 2), (random_mesh(30, 0), 3)]
CASES += [(hf.meshes.ball(0.6).curved(None), 2)]


def true_energy(domain, s):
    return np.pi / (4**s * gamma(s + 0.5) * gamma(s + 1.5)) if domain == "interval" else TRUE[domain, s]["energy"]


def true_error(u, domain, s):
    return np.sqrt(1 - u.energy / true_energy(domain, s))


def polynomial(degree):
    return lambda x: (1 + x.sum(axis=1)) ** degree - x[:, 0] ** 2


def energy_norm(A, x):
    return np.sqrt(x @ A @ x)


@pytest.mark.parametrize(
    ("degree", "s", "grading", "bound"),
    [(1, 0.5, 4, 1e-3), (2, 0.5, 6, 1e-4), (2, 0.25, 6.5, 1e-4), (2, 0.75, 5.5, 1e-4), (3, 0.75, 7, 1e-4)],
)
def test_rate_on_the_interval(degree, s, grading, bound):
    sizes = 0.025 * degree * np.array([1, 0.5])
    errors = [
        true_error(hf.solve(hf.meshes.interval(h, grading), s, tol=1e-12, degree=degree), "interval", s) for h in sizes
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(degree + 1 - s, abs=0.25) and errors[1] < bound


@pytest.mark.slow
@pytest.mark.parametrize(
    ("degree", "s", "grading", "bound"), [(1, 0.5, 4, 1e-2), (2, 0.5, 6, 1e-3), (2, 0.75, 5, 2e-3)]
)
def test_rate_on_the_square(degree, s, grading, bound):
    meshes = [hf.meshes.square(h, grading) for h in (0.125, 0.0625)]
    errors = [true_error(hf.solve(mesh, s, tol=1e-8, degree=degree), "square", s) for mesh in meshes]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(degree + 1 - s, abs=0.25) and errors[1] < bound


@pytest.mark.parametrize(
    ("mesh", "degree"), [(hf.meshes.square(0.25, 6), 2), (hf.meshes.interval(0.02, 5), 3)], ids=repr
)
def test_formats_factors_and_inverses(mesh, degree):
    operator = hf.FractionalLaplacian(mesh, 0.3, degree=degree)
    A = operator.assemble("dense")
    weights = A.diagonal() ** -0.5
    x = np.random.default_rng(0).standard_normal(len(A))
    for format in "h", "h2":
        matrix = operator.assemble(format, 1e-7, operator.partition(leaf_size=20))
        assert len(matrix.partition.far) > 10
        assert np.abs(weights * (matrix @ (weights * x) - A @ (weights * x))).max() <= 1e-7 * np.linalg.norm(x)
    b = A @ (weights * x)
    assert energy_norm(A, hf.cholesky(matrix, tol=1e-12).solve(b) - weights * x) < 1e-4 * energy_norm(A, weights * x)


@pytest.mark.parametrize("s", [0.1, 0.5, 0.9])
@pytest.mark.parametrize("mesh", [hf.meshes.interval(0.3, 6), hf.meshes.square(1.0, 6)], ids=["interval", "square"])
def test_the_degree_that_measures_errors_holds_the_cubics(mesh, s, simd):
    cubic = hf.FractionalLaplacian(mesh, s, degree=3)
    quartic = operator_on(Space(mesh, 4), cubic.kernel)
    P = np.column_stack([quartic.space.interpolate("u", cubic.function(x)) for x in np.eye(cubic.shape[0])])
    A = cubic.assemble("dense")
    scales = A.diagonal() ** -0.5
    assert np.abs(scales[:, None] * (P.T @ quartic.assemble("dense") @ P - A) * scales).max() < 1e-8


def test_inverse_and_rank_study():
    mesh = hf.meshes.square(0.2)
    operator = hf.FractionalLaplacian(mesh, 0.5, degree=2)
    A = operator.assemble("h", 1e-10, operator.partition(leaf_size=12))
    exact = np.linalg.inv(operator.assemble("dense"))
    assert spectral_norm(hf.inverse(A, tol=1e-6).toarray() - exact) <= 1e-6 * spectral_norm(exact)
    study = hf.studies.rank_study(mesh, 0.5, [1, 3, 6], degree=2, methods=["svd"], leaf_size=12)
    assert study.inverse_norm == pytest.approx(spectral_norm(exact), rel=0.02) and study.rate("svd") > 3


@pytest.mark.parametrize("format", ["dense", slow("h"), "h2"])
def test_solve_with_every_option(format):
    mesh = hf.meshes.square(0.25).graded(2)
    operator = hf.FractionalLaplacian(mesh, 0.6, degree=2)
    A = operator.assemble("dense") + 3 * operator.mass()
    sources = [1.0, mesh.points[:, 0], polynomial(2), hf.interpolate(mesh, polynomial(3), 3)]
    for u, f in zip(hf.solve(mesh, 0.6, sources, 1e-7, format, degree=2, reaction=3), sources, strict=True):
        exact = np.linalg.solve(A, operator.load(f))
        assert u.degree == 2 and u.iterations < 20
        assert energy_norm(A, u.coefficients - exact) <= 1e-7 * energy_norm(A, exact)


@pytest.mark.parametrize("format", ["dense", "h2"])
@pytest.mark.parametrize(
    ("mesh", "degree"),
    [(hf.meshes.square(0.25), 2), (hf.meshes.interval(0.05), 3), slow(hf.meshes.cube(0.5), 2)],
    ids=repr,
)
def test_exterior_data(mesh, degree, format):
    """A function of the space solves the problem whose data are its own."""
    operator = hf.FractionalLaplacian(mesh, 0.4, 1e-10, degree=degree)
    exact = hf.interpolate(mesh, lambda x: np.prod(1 - x**2, axis=1) * np.exp(x[:, 0]), degree)
    f = operator.function(np.linalg.solve(operator.mass().toarray(), operator.assemble("dense") @ exact.coefficients))
    options = {"domain": lambda x: np.abs(x).max(axis=1) < 0.5, "exterior": exact}
    u = hf.solve(mesh, 0.4, f, 1e-9, format, degree=degree, **options)
    assert u.distance(exact) < 1e-8 and u.plot().has_data()


@pytest.mark.parametrize("format", ["dense", "h2"])
def test_eigenvalues_of_the_square(format):
    values, modes = hf.eigenpairs(hf.meshes.square(0.5, grading=7), 0.5, 3, format=format, degree=2)
    first, second = TRUE["square", 0.5]["eigenvalues"]
    assert (values > [first, second, second]).all() and values == pytest.approx([first, second, second], rel=3e-3)
    assert [mode.norm() for mode in modes] == pytest.approx([1, 1, 1]) and modes[0](np.zeros(2)) > 0
    operator = hf.FractionalLaplacian(modes[0].mesh, 0.5, degree=2)
    discrete = 1 / eigh(operator.mass().toarray(), operator.assemble("dense"), eigvals_only=True)[:-4:-1]
    assert values == pytest.approx(discrete, rel=1e-6)


@pytest.mark.parametrize("format", ["dense", "h2"])
def test_evolve(format, tmp_path):
    mesh = hf.meshes.disc(0.3)
    operator = hf.FractionalLaplacian(mesh, 0.5, degree=2)
    u0 = hf.interpolate(mesh, 1.0, 2)
    series = hf.evolve(mesh, 0.5, 1.0, [0.3], degree=2, tol=1e-4, format=format)
    exact = expm(-0.3 * np.linalg.solve(operator.mass().toarray(), operator.assemble("dense"))) @ u0.coefficients
    assert series[0].distance(operator.function(exact)) <= 1e-4 * u0.norm()
    series.save(tmp_path / "heat.pvd")
    assert hf.read_function(tmp_path / "heat_0000.vtu").distance(series[0]) == 0


@pytest.mark.parametrize(("mesh", "degree"), CASES, ids=repr)
def test_a_function_holds_the_polynomials_of_its_degree(mesh, degree):
    p = polynomial(degree)
    u = hf.interpolate(mesh, p, degree)
    points = mesh.points[mesh.cells].mean(axis=1) * 0.9 + 0.1 * mesh.points[mesh.cells[:, 0]]
    zero = hf.interpolate(mesh, 0.0)
    assert u.degree == degree and np.array_equal(u.values, p(mesh.points))
    assert u(points) == pytest.approx(p(points)) and u.distance(p) < 1e-13
    assert u.norm() == pytest.approx(zero.distance(p))
    assert (u + 1).norm() ** 2 - u.norm() ** 2 == pytest.approx(2 * u.integral() + mesh.measure)
    assert hf.interpolate(mesh.refine(), u, degree).distance(u) < 1e-12
    linear = hf.interpolate(mesh, u)
    assert (linear - u / 2).degree == degree and (linear - u / 2)(points) == pytest.approx(
        linear(points) - p(points) / 2
    )
    assert hf.interpolate(mesh, linear.values, degree).distance(linear) < 1e-13


@pytest.mark.parametrize(("mesh", "degree"), CASES, ids=repr)
def test_coefficients_and_loads(mesh, degree):
    operator = pickle.loads(pickle.dumps(hf.FractionalLaplacian(mesh, 0.5, degree=degree)))
    x = np.random.default_rng(0).standard_normal(operator.shape[0])
    u = operator.function(x)
    assert u.coefficients == pytest.approx(x) and np.array_equal(u.values[mesh.dofs], x[: len(mesh.dofs)])
    assert operator.load(u) == pytest.approx(operator.mass() @ x)
    assert operator.load(lambda points: u(points)) == pytest.approx(operator.mass() @ x)
    assert operator.load(mesh.points[:, 0]) == pytest.approx(operator.load(lambda points: points[:, 0]))
    assert operator.load(1.0) @ x == pytest.approx(u.integral())


@pytest.mark.parametrize("suffix", [".vtu", ".vtk", ".msh", ".npz", ".xdmf"])
@pytest.mark.parametrize(("mesh", "degree"), [*CASES, (slit(0.0), 2)], ids=repr)
@pytest.mark.filterwarnings("ignore:.*as on a slit")
def test_saved_functions_return(mesh, degree, suffix, tmp_path):
    operator = hf.FractionalLaplacian(mesh, 0.5, degree=degree)
    u = operator.function(np.random.default_rng(0).standard_normal(operator.shape[0]))
    path = tmp_path / f"u{suffix}"
    if (suffix, degree) == (".xdmf", 3):
        with pytest.raises(ValueError, match=r"cannot hold a function of degree 3; save it as \.vtu"):
            u.save(path)
        return
    u.save(path)
    back = hf.read_function(path)
    assert back.degree == degree and np.array_equal(back.coefficients, u.coefficients) and (back - u).norm() == 0


@pytest.mark.parametrize(("mesh", "degree"), CASES, ids=repr)
def test_vtk_interpolates_as_we_do(mesh, degree, tmp_path):
    vtk = pytest.importorskip("vtk")
    u = hf.interpolate(mesh, lambda x: np.sin(5 * x.sum(axis=1)), degree)
    u.save(tmp_path / "u.vtu")
    reader = vtk.vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(tmp_path / "u.vtu"))
    reader.Update()
    values = meshio.read(tmp_path / "u.vtu").point_data["u"]
    for k in range(len(mesh.cells)):
        cell = reader.GetOutput().GetCell(k)
        point = [0.0] * 3
        weights = [0.0] * cell.GetNumberOfPoints()
        cell.EvaluateLocation(vtk.reference(0), [0.23, 0.41 * (mesh.dim > 1), 0.17 * (mesh.dim > 2)], point, weights)
        theirs = np.dot(weights, values[[cell.GetPointId(i) for i in range(len(weights))]])
        assert theirs == pytest.approx(u([point[: mesh.dim]])[0], abs=1e-12)


def test_a_foreign_file_of_second_order_gives_its_corners(tmp_path):
    hf.interpolate(hf.meshes.square(1.0), polynomial(2), 2).save(tmp_path / "u.vtu")
    file = meshio.read(tmp_path / "u.vtu")
    file.points[-1, :2] += 0.01
    file.write(tmp_path / "curved.vtu")
    with pytest.warns(UserWarning, match="only the corners"):
        assert hf.read_function(tmp_path / "curved.vtu").degree == 1


def test_a_plot_shows_the_curves_within_cells():
    u = hf.interpolate(hf.meshes.interval(1.0), polynomial(3), 3)
    x, y = u.plot().lines[0].get_data()
    assert len(x) > 100 and y == pytest.approx(polynomial(3)(x[:, None]))
    bubble = hf.solve(hf.Mesh([(0, 0), (1, 0), (1, 1), (0, 1)], [(0, 1, 2), (0, 2, 3)]), 0.5, degree=2)
    assert not bubble.values.any() and bubble.plot().collections[0].zmax == pytest.approx(bubble([0.5, 0.5]))


@pytest.mark.parametrize(
    "words",
    [
        "solve -s 0.5 -o u.vtu",
        "eigenpairs -s 0.5 -k 2 -o u.npz",
        "evolve -s 0.5 --u0 1 --until 0.1 --step 0.05",
        "inverse -s 0.5 --ranks 2",
        "info",
    ],
)
def test_the_command_line(words, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    command, *options = words.split()
    assert not cli.main([command, "square:0.5", "--degree", "2", "--json", *options])
    figures = json.loads(capsys.readouterr().out)
    assert figures["unknowns"] == 49
    if command == "solve":
        assert hf.read_function("u.vtu").integral() == pytest.approx(figures["energy"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hf.solve(hf.meshes.cube(0.5), 0.5, degree=3), "not supported in 3D; the highest is 2"),
        (lambda: hf.eigenpairs(hf.meshes.square(0.5), 0.5, 1, degree=4), "not supported in 2D; the highest is 3"),
        (lambda: hf.evolve(hf.meshes.square(0.5), 0.5, 1, [1], degree=0), "degree must be at least 1"),
        (lambda: hf.FractionalLaplacian(hf.meshes.square(0.5), 0.5, degree=2.0), "degree must be an integer"),
        (lambda: hf.solve(hf.Mesh([(0, 0), (1, 0), (0, 1)], [(0, 1, 2)]), 0.5, degree=2), "no interior vertex"),
        (lambda: hf.interpolate(hf.meshes.square(1.0), 1, 2).save("u.dat"), "cannot hold a function of degree 2"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
