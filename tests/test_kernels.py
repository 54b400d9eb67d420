"""Kernels as values: sums and multiples of `fractional` and `local`, and a term of the reader's own."""

import pickle
import re
from functools import cache
from unittest import mock

import numpy as np
import pytest
import scipy.linalg
import skfem
from cases import ROOT, slow, spectral_norm
from scipy.integrate import quad
from skfem.models.poisson import laplace

import pyhfrac as hf
from pyhfrac.assembly import entries
from pyhfrac.kernels import Kernel, fractional, local
from pyhfrac.solvers import system

TWO_ORDERS = fractional(0.25) + 0.5 * fractional(0.75)
MIXED = 0.1 * local() + fractional(0.5)
KERNELS = {"two orders": TWO_ORDERS, "mixed": MIXED, "local": 3 * local(), "multiple": 1e-3 * fractional(0.4)}
SPACES = {
    "line": (hf.meshes.interval(0.01, grading=2), 1),
    "cubic line": (hf.meshes.interval(0.04), 3),
    "plane": (hf.meshes.lshape(0.08), 1),
    "quadratic plane": (hf.meshes.square(0.25), 2),
    "space": (hf.meshes.cube(0.4), 1),
}
each_kernel = pytest.mark.parametrize("name", KERNELS)


def wave(x):
    return np.cos(3 * x[:, 0])


@cache
def stiffness(place):
    mesh, degree = SPACES[place]
    return hf.NonlocalOperator(mesh, local(), degree=degree).assemble("dense")


@cache
def power(place, s):
    mesh, degree = SPACES[place]
    return hf.FractionalLaplacian(mesh, s, 1e-8 if mesh.dim == 3 else 1e-12, degree=degree).assemble("dense")


def summed(name, place):
    """The matrix, from those of its terms."""
    return {
        "two orders": lambda: power(place, 0.25) + 0.5 * power(place, 0.75),
        "mixed": lambda: 0.1 * stiffness(place) + power(place, 0.5),
        "local": lambda: 3 * stiffness(place),
        "multiple": lambda: 1e-3 * power(place, 0.4),
    }[name]()


def energy_error(A, x, exact):
    return np.sqrt(abs(np.vdot(x - exact, A @ (x - exact)) / np.vdot(exact, A @ exact)))


def test_kernels_are_values():
    assert fractional(0.5) + fractional(0.5) == 2 * fractional(0.5) == np.float64(4) * fractional(0.5) / 2
    assert sum([local() / 10, fractional(0.5)]) == MIXED == pickle.loads(pickle.dumps(MIXED))
    assert len({MIXED, fractional(0.5) + 0.1 * local(), TWO_ORDERS}) == 2
    assert eval(repr(TWO_ORDERS)) == TWO_ORDERS
    assert (TWO_ORDERS.order, MIXED.order) == (0.75, 1)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda mesh: 0 * local(), ValueError, "factor of a kernel"),
        (lambda mesh: -1 * local(), ValueError, "factor of a kernel"),
        (lambda mesh: local() + 1, TypeError, "unsupported operand"),
        (lambda mesh: fractional(1), ValueError, "s must"),
        (lambda mesh: Kernel({}), TypeError, "one Term or more"),
        (lambda mesh: hf.solve(mesh), TypeError, "either the order s or a kernel"),
        (lambda mesh: hf.solve(mesh, 0.5, kernel=MIXED), TypeError, "not both"),
        (lambda mesh: hf.solve(mesh, MIXED), TypeError, "kernel=..."),
        (lambda mesh: hf.solve(mesh, kernel=0.5), TypeError, "must be a Kernel"),
        (lambda mesh: hf.NonlocalOperator(mesh, 0.5), TypeError, "must be a Kernel"),
        (lambda mesh: hf.eigenpairs(mesh, 0.5), TypeError, "argument k is missing"),
        (lambda mesh: hf.evolve(mesh, kernel=MIXED, u0=1.0), TypeError, "argument times is missing"),
    ],
)
def test_refusals(call, error, message):
    with pytest.raises(error, match=message):
        call(hf.meshes.interval(0.25))


@pytest.mark.parametrize(
    ("mesh", "kind", "element"),
    [
        (hf.meshes.interval(0.1, grading=2), skfem.MeshLine, skfem.ElementLineP1),
        (hf.meshes.disc(0.2, grading=2), skfem.MeshTri, skfem.ElementTriP1),
        (hf.meshes.ball(0.5), skfem.MeshTet, skfem.ElementTetP1),
    ],
)
def test_local_is_the_stiffness_matrix_of_scikit_fem(mesh, kind, element):
    basis = skfem.Basis(kind(mesh.points.T.copy(), mesh.cells.T.copy()), element())
    exact = laplace.assemble(basis).toarray()[np.ix_(mesh.dofs, mesh.dofs)]
    operator = hf.NonlocalOperator(mesh, local())
    for A in operator.assemble("dense"), operator.assemble("h").toarray(), operator.assemble("h2").toarray():
        assert np.abs(A - exact).max() < 1e-13 * exact.max()


@pytest.mark.parametrize(("degree", "element"), [(2, skfem.ElementTriP2), (3, skfem.ElementTriP3)])
def test_local_has_the_eigenvalues_of_scikit_fem_at_higher_degrees(degree, element):
    mesh = hf.meshes.lshape(0.5)
    basis = skfem.Basis(skfem.MeshTri(mesh.points.T.copy(), mesh.cells.T.copy()), element())
    free = np.ix_(*2 * [basis.complement_dofs(basis.get_dofs())])
    mass = skfem.BilinearForm(lambda u, v, _: u * v).assemble(basis)
    exact = scipy.linalg.eigvalsh(laplace.assemble(basis).toarray()[free], mass.toarray()[free])
    assert hf.eigenpairs(mesh, k=5, kernel=local(), degree=degree)[0] == pytest.approx(exact[:5], rel=1e-10)


@each_kernel
@pytest.mark.parametrize("place", ["line", "cubic line", "plane", slow("quadratic plane"), slow("space")])
def test_each_format_meets_its_tolerance(name, place):
    mesh, degree = SPACES[place]
    exact = summed(name, place)
    weights = exact.diagonal() ** -0.5
    operator = hf.NonlocalOperator(mesh, KERNELS[name], degree=degree)
    assert np.abs(weights * (operator.assemble("dense") - exact) * weights[:, None]).max() <= operator.tol
    rows, cols = [5, 3, 5], [4, 5, 40]
    assert np.abs(operator.entries(rows, cols) - exact[np.ix_(rows, cols)]).max() <= operator.tol * exact.max()
    for format in "h", "h2":
        for tol in [1e-3, 1e-6] if mesh.dim == 3 else [1e-3, 1e-9]:
            A = operator.assemble(format, tol, operator.partition(leaf_size=8))
            assert spectral_norm(weights * (A.toarray() - exact) * weights[:, None]) <= tol


@pytest.mark.parametrize("format", ["h", "h2"])
def test_a_sum_is_compressed_once_from_one_table_for_each_order(format):
    operator = hf.NonlocalOperator(hf.meshes.disc(0.1), TWO_ORDERS + fractional(0.25) + local())
    partition = operator.partition()
    with mock.patch.object(entries, "TermTables", wraps=entries.TermTables) as tables:
        operator.assemble(format, 1e-4, partition)
    assert [call.args[2].order for call in tables.call_args_list] == [0.25, 0.75]


@each_kernel
@pytest.mark.parametrize("format", ["dense", "h", "h2"])
@pytest.mark.parametrize("place", ["line", "plane", slow("cubic line"), slow("quadratic plane"), slow("space")])
def test_each_problem(name, format, place):
    mesh, degree = SPACES[place]
    A = summed(name, place)
    operator = hf.NonlocalOperator(mesh, KERNELS[name], degree=degree)
    M, b = operator.mass().toarray(), operator.load(wave)
    options = {"kernel": KERNELS[name], "degree": degree, "format": format, "tol": 1e-5}

    u = hf.solve(mesh, f=wave, **options)
    assert energy_error(A, u.coefficients, np.linalg.solve(A, b)) <= 1e-5
    assert u.iterations <= 25

    values, vectors = scipy.linalg.eigh(A, M)
    assert hf.eigenpairs(mesh, k=3, **options)[0] == pytest.approx(values[:3], rel=1e-5)

    time = 0.5 / values[0]
    (v,) = hf.evolve(mesh, u0=u, times=[time], **options | {"tol": 1e-4})
    exact = vectors @ (np.exp(-time * values) * (vectors.T @ M @ u.coefficients))
    assert v.distance(operator.function(exact)) <= 1e-4 * u.norm()


@each_kernel
@pytest.mark.parametrize("format", ["dense", "h2"])
def test_terms_of_lower_order(name, format):
    mesh, _ = SPACES["plane"]
    A = summed(name, "plane")
    scale = KERNELS[name].symbol(1.0, 2)
    operator = hf.NonlocalOperator(mesh, KERNELS[name])
    drift = [0.3 * scale, 0.0]
    whole = A + operator.mass(lambda x: 40 * scale * wave(x) ** 2) + operator.advection(drift)
    u = hf.solve(mesh, kernel=KERNELS[name], reaction=lambda x: 40 * scale * wave(x) ** 2, drift=drift, format=format)
    assert energy_error(A, u.coefficients, np.linalg.solve(whole, operator.load(1.0))) <= 1e-5


@pytest.mark.parametrize("name", ["two orders", "mixed", "local"])
def test_a_large_mesh_needs_no_compressed_matrix(name):
    mesh = hf.meshes.disc(0.025)
    exact = hf.solve(mesh, kernel=KERNELS[name], tol=1e-7, format="h2")
    with mock.patch.object(system, "assembled", side_effect=AssertionError("a matrix was assembled")):
        u = hf.solve(mesh, kernel=KERNELS[name], tol=1e-4)
    A = hf.NonlocalOperator(mesh, KERNELS[name]).assemble("h2", 1e-5)
    assert energy_error(A, u.coefficients, exact.coefficients) <= 1e-4
    assert u.iterations <= 10


@pytest.mark.parametrize("kernel", [fractional(0.6) + 0.5 * fractional(0.9), 0.1 * local() + fractional(0.7), local()])
def test_exterior_data_that_every_kernel_takes_to_zero(kernel):
    for mesh, within in (hf.meshes.interval(0.1), 1e-6), (hf.meshes.square(0.25), 2e-4):
        u = hf.solve(mesh, f=0.0, kernel=kernel, exterior=lambda x: 2 + x[:, 0], tol=1e-9)
        assert np.abs(u.values - 2 - mesh.points[:, 0]).max() < within


def test_values_of_a_sum():
    mesh = hf.meshes.interval(0.1)
    u = (1 + 2j) * hf.interpolate(mesh, lambda x: 1 - x[:, 0] ** 2, degree=2).coefficients
    points = [0.33, 1.7]
    of_power = hf.FractionalLaplacian(mesh, 0.5, degree=2).apply(u, points)
    values = hf.NonlocalOperator(mesh, MIXED, degree=2).apply(u, points)
    assert values - of_power == pytest.approx([0.2 + 0.4j, 0])


def test_studies():
    mesh = hf.meshes.interval(0.01)
    study = hf.studies.rank_study(mesh, kernel=MIXED, ranks=[1, 4], methods=["svd", "arithmetic"])
    assert study.kernel == MIXED
    assert all(first.error.value > 100 * last.error.value for first, last in study.curves().values())
    comparison = hf.comparison.compare_formats(mesh, kernel=TWO_ORDERS, tols=[1e-5], formats=["h", "h2"])
    assert max(row.error for row in comparison.rows) <= 1e-5


@pytest.mark.parametrize(("kernel", "exact"), [(TWO_ORDERS, 1.150974247), (MIXED, 1.288755893)])
def test_energies_on_the_square_converge(kernel, exact):
    """The values come from the kernels' symbols, to 3e-9. Theory gives the error h³, or a better one."""
    meshes = [hf.meshes.square(h, grading=3) for h in (0.25, 0.125)]
    errors = [1 - hf.solve(mesh, kernel=kernel, degree=2, tol=1e-7).energy / exact for mesh in meshes]
    assert 0 < errors[1] < errors[0] / 6
    assert errors[1] < 1e-4


@cache
def from_the_manual():
    """The variables of the file that adds a kernel."""
    page = (ROOT / "docs" / "extending.md").read_text()
    variables = {}
    exec(re.search(r"# gaussian.py\n(.*?)^```", page, re.DOTALL | re.MULTILINE)[1], variables)
    return variables


def test_the_readers_kernel_has_the_entries_of_its_symbol():
    h = 0.05
    term = from_the_manual()["Gaussian"](0.3)
    A = hf.NonlocalOperator(hf.meshes.interval(h), Kernel({term: 1.0})).assemble("dense")
    for k in 0, 1, 2, 9:
        # The constant part of the symbol gives the mass matrix, and the rest decays fast.
        def integrand(xi, k=k):
            return (
                (term.symbol(xi, 1) - term.total(1)) * (h * np.sinc(xi * h / 2 / np.pi) ** 2) ** 2 * np.cos(k * h * xi)
            )

        mass = {0: 2 * h / 3, 1: h / 6}.get(k, 0)
        assert A[3, 3 + k] == pytest.approx(term.total(1) * mass + quad(integrand, 0, 60)[0] / np.pi, rel=1e-8)


@pytest.mark.parametrize("place", ["line", "plane", slow("quadratic plane")])
def test_the_readers_kernel_in_each_format(place):
    mesh, degree = SPACES[place]
    kernel = from_the_manual()["kernel"]
    operator = hf.NonlocalOperator(mesh, kernel, degree=degree)
    A = operator.assemble("dense")
    exact = np.linalg.solve(A, operator.load(1.0))
    for format in "dense", "h", "h2":
        u = hf.solve(mesh, kernel=kernel, degree=degree, format=format)
        assert energy_error(A, u.coefficients, exact) <= 1e-6
    with pytest.raises(ValueError, match="cannot be summed for the kernel"):
        hf.solve(mesh, kernel=kernel, exterior=wave)
    with pytest.raises(ValueError, match="does not give them"):
        operator.apply(u, mesh.points[:1] + 5)
