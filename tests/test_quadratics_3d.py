"""Degree 2 on tetrahedra: its entries, and everything that takes them."""

import json

import numpy as np
import precise_quadratics
import pytest
import skfem
from cases import DATA, entry_error, mapped, slow, spectral_norm
from scipy.linalg import eigh, expm
from skfem.models.poisson import laplace, mass
from test_terms import TERMS, gaussian, load_of_gaussian
from threadpoolctl import threadpool_limits

import pyhfrac as hf
from pyhfrac.assembly.cell_rules import cell_rules
from pyhfrac.mesh.cells import simplices
from pyhfrac.mesh.mesh import conforming
from pyhfrac.operator import operator_on
from pyhfrac.space.element import monomial_mean
from pyhfrac.space.space import Space

SMALL = hf.Mesh(precise_quadratics.POINTS, precise_quadratics.CELLS)


def dense(mesh, s, tol=None, degree=2):
    return hf.FractionalLaplacian(mesh, s, tol, degree=degree).assemble("dense")


def reference(name, s):
    with np.load(DATA / "quadratics_3d.npz") as data:
        mesh = hf.Mesh(data[f"{name}_points"], data["cells"])
        assert np.allclose(Space(mesh, 2).peaks(), mesh.points[data["functions"]].mean(axis=1), rtol=0, atol=1e-15)
        return mesh, data[f"{name}_A"][list(data["s"]).index(s)]


def layers(thinnest):
    """A cube of two boxes on an axis, whose lower half is so thin."""
    return mapped(hf.meshes.cube(1), lambda points: np.where(points < [-2, -2, 0], thinnest * points, points))


def energy_norm(A, x):
    return np.sqrt(x @ A @ x)


@pytest.mark.parametrize("s", precise_quadratics.ORDERS)
@pytest.mark.parametrize("name", precise_quadratics.STRETCHES)
def test_entries_meet_the_tolerance(name, s):
    mesh, exact = reference(name, s)
    for tol in 1e-3, 1e-6, 1e-8:
        assert entry_error(dense(mesh, s, tol), exact) <= tol
        assert entry_error(dense(mesh, s, tol, degree=1), exact[:3, :3]) <= tol
    assert (hf.kernels.fractional(s).diagonal_bound(Space(mesh, 2)) <= exact.diagonal()).all()


@pytest.mark.parametrize(("name", "s", "tol"), [("round", 0.02, 1e-12), ("long", 0.5, 1e-10), ("flat", 0.98, 1e-4)])
def test_each_instruction_set(name, s, tol, assembler_simd):
    mesh, exact = reference(name, s)
    assert entry_error(dense(mesh, s, tol), exact) <= tol


@pytest.mark.parametrize(("name", "s", "tol"), [("flat", 0.02, 1e-10), ("long", 0.98, 1e-12)])
def test_rounding_on_thin_cells_warns(name, s, tol):
    with pytest.warns(RuntimeWarning, match="thin cells"):
        dense(reference(name, s)[0], s, tol)


@pytest.mark.parametrize(
    ("mesh", "s"),
    [
        (SMALL, 0.5),
        (layers(2.0**-13), 0.02),
        slow(layers(2.0**-13), 0.98),
        slow(mapped(hf.meshes.cube(1), lambda points: points * [1, 1, 2.0**-13]), 0.500001),
        slow(mapped(hf.meshes.cube(1), lambda points: points * [1, 2.0**-13, 2.0**-13]), 0.3),
    ],
    ids=["round", "layers", "steep layers", "flat", "long"],
)
def test_a_function_has_one_energy_on_a_refinement(mesh, s):
    """The lattices have the parallel faces and edges that the reference lacks."""
    coarse = hf.FractionalLaplacian(mesh, s, 1e-8, degree=2)
    fine = hf.FractionalLaplacian(mesh.refine(), s, 1e-7, degree=2)
    P = np.column_stack([fine.space.interpolate("u", coarse.function(x)) for x in np.eye(coarse.shape[0])])
    assert entry_error(P.T @ fine.assemble("dense") @ P, coarse.assemble("dense")) < 1e-6


@pytest.mark.parametrize(("mesh", "s"), [(SMALL, 0.9), (layers(1e-3), 0.1)], ids=["round", "layers"])
def test_the_degree_that_measures_errors_holds_the_quadratics(mesh, s, assembler_simd):
    quadratic = hf.FractionalLaplacian(mesh, s, 1e-8, degree=2)
    cubic = operator_on(Space(mesh, 3), quadratic.kernel)
    P = np.column_stack([cubic.space.interpolate("u", quadratic.function(x)) for x in np.eye(quadratic.shape[0])])
    assert entry_error(P.T @ cubic.assemble("dense") @ P, quadratic.assemble("dense")) < 1e-6


@pytest.mark.parametrize("mesh", [SMALL, layers(1e-2)], ids=["round", "layers"])
def test_limits_are_the_mass_and_stiffness_of_scikit_fem(mesh):
    basis = skfem.Basis(skfem.MeshTet1(mesh.points.T.copy(), mesh.cells.T.copy()), skfem.ElementTetP2(), intorder=5)
    operator = hf.FractionalLaplacian(mesh, 0.5, degree=2)
    values = np.column_stack([operator.function(x)(basis.doflocs.T) for x in np.eye(operator.shape[0])])
    M, K = (values.T @ form.assemble(basis) @ values for form in (mass, laplace))
    assert operator.shape[0] == basis.N - len(basis.get_dofs().flatten())
    assert entry_error(operator.mass().toarray(), M) < 1e-13
    assert entry_error(dense(mesh, 1e-12, 1e-9), M) < 1e-9
    assert entry_error(dense(mesh, 1 - 1e-12, 1e-9), K) < 1e-9


@pytest.mark.parametrize("s", [0.2, 0.9])
def test_lips_that_overlap_in_a_slit(s):
    """Bisection may give the lips different diagonals, so that cells touch where they have no vertex."""
    upper = mapped(hf.meshes.cube(2 / 3), lambda points: points + np.array([0, 0, 1]))
    lower = upper.points * [-1, 1, -1]
    cells = np.vstack([upper.cells, upper.cells + len(lower)])
    touching, apart = (conforming(np.vstack([upper.points, lower - [0, 0, gap]]), cells) for gap in (0, 1e-9))
    assert entry_error(dense(touching, s), dense(apart, s)) < 1e-6


def test_any_submatrix_and_any_threads():
    mesh = hf.meshes.ball(0.5)
    operator = hf.FractionalLaplacian(mesh, 0.7, 1e-4, degree=2)
    rows, cols = np.random.default_rng(0).integers(operator.shape[0], size=(2, 9))
    block = operator.entries(rows, cols)
    A = operator.assemble("dense")
    scales = A.diagonal() ** 0.5
    assert (np.abs(block - A[np.ix_(rows, cols)]) <= 1e-4 * np.outer(scales[rows], scales[cols])).all()
    with threadpool_limits(1):
        assert np.array_equal(dense(mesh, 0.7, 1e-4), A)


@pytest.mark.parametrize("factor", [1e-60, 1e60])
def test_scaling_and_moving(factor):
    moved = mapped(SMALL, lambda points: factor * (points[:, ::-1] + 1e5))
    assert entry_error(dense(moved, 0.3), factor**2.4 * dense(SMALL, 0.3)) < 2e-6


def test_the_rules_have_their_degrees():
    rules = cell_rules(3, 0)
    for (_, along, second, third), (start, size) in zip(
        np.ndindex(rules.places.shape[:-1]), rules.places.reshape(-1, 2), strict=True
    ):
        padded = size + -size % 16
        points = rules.values[start : start + 3 * padded].reshape(3, -1)[:, :size]
        weights = rules.values[start + 3 * padded :][:size]
        corners = tuple(1 + k % 3 for k in range(min(along, 2 * second + 1, 2 * third + 1)))
        if size:
            assert weights @ points[[k - 1 for k in corners]].prod(axis=0) == pytest.approx(
                monomial_mean(3, corners), rel=1e-13, abs=0
            )


@pytest.fixture(scope="module")
def bar():
    """A mesh that is long enough for far blocks, with layers at one side; its operator; and its matrix."""
    cube = hf.meshes.cube(0.125)
    kept = cube.cells[(cube.points[cube.cells, 1:] < -0.74).all(axis=(1, 2))]
    used, cells = np.unique(kept, return_inverse=True)
    points = 8 * (cube.points[used] + 1)
    points[:, 2] = (points[:, 2] / 2) ** 5
    operator = hf.FractionalLaplacian(hf.Mesh(points, cells.reshape(-1, 4)), 0.6, 1e-9, degree=2)
    return operator.mesh, operator, operator.assemble("dense")


@pytest.mark.parametrize("format", ["h", "h2"])
def test_formats_factors_and_inverses(bar, format):
    _, operator, A = bar
    weights = A.diagonal() ** -0.5
    matrix = operator.assemble(format, 1e-5, operator.partition(leaf_size=10))
    assert len(matrix.partition.far) > 10
    assert spectral_norm(weights[:, None] * (matrix.toarray() - A) * weights) <= 1e-5
    x = weights * np.random.default_rng(0).standard_normal(len(A))
    assert energy_norm(A, hf.cholesky(matrix, tol=1e-8).solve(A @ x) - x) < 1e-3 * energy_norm(A, x)
    exact = np.linalg.inv(matrix.toarray())
    assert spectral_norm(hf.inverse(matrix, tol=1e-4).toarray() - exact) <= 1e-4 * spectral_norm(exact)


@pytest.mark.parametrize(("format", "tol"), [("dense", 1e-2), ("h", 1e-4), ("h2", 1e-6)])
def test_solve(bar, format, tol):
    mesh, operator, A = bar
    sources = [1.0, lambda x: np.cos(5 * x.sum(axis=1))]
    for u, f in zip(hf.solve(mesh, 0.6, sources, tol, format, degree=2), sources, strict=True):
        exact = np.linalg.solve(A, operator.load(f))
        assert energy_norm(A, u.coefficients - exact) <= tol * energy_norm(A, exact)


def test_eigenpairs_and_evolve(bar):
    mesh, operator, A = bar
    M = operator.mass().toarray()
    values, _ = hf.eigenpairs(mesh, 0.6, 2, tol=1e-4, format="h2", degree=2)
    assert values == pytest.approx(1 / eigh(M, A, eigvals_only=True)[:-3:-1], rel=1e-4)
    u0 = hf.interpolate(mesh, 1.0, 2)
    (u,) = hf.evolve(mesh, 0.6, 1.0, [0.1], degree=2, tol=1e-3)
    exact = expm(-0.1 * np.linalg.solve(M, A)) @ u0.coefficients
    assert u.distance(operator.function(exact)) <= 1e-3 * u0.norm()


def test_a_sum_of_kernels():
    kernel = hf.kernels.fractional(0.5) + 2 * hf.kernels.local()
    mesh, exact = reference("round", 0.5)
    A = hf.NonlocalOperator(mesh, kernel, degree=2).assemble("dense")
    assert entry_error(A, exact + 2 * Space(mesh, 2).stiffness().toarray()) < 1e-6


def test_a_plot_shows_the_section():
    u = hf.interpolate(hf.meshes.cube(1), lambda x: 5 - ((x - 0.25) ** 2).sum(axis=1), 2)
    assert u.values.max() < 4.9
    assert u.plot().collections[0].zmax == pytest.approx(5)


@pytest.mark.parametrize("name", [*map(slow, TERMS)])
def test_each_term_with_exterior_data(name):
    """The solution is a Gaussian, and the error is about that of its interpolant."""
    terms = {"reaction": lambda x: 0, "drift": lambda x: 0 * x, "nonlinear": lambda x, u: 0} | TERMS[name]

    def f(x):
        u = gaussian(x)
        slope = -2 * ((x - 0.3) * terms["drift"](x)).sum(axis=1)
        return load_of_gaussian(3, 0.75)(x) + (slope + terms["reaction"](x)) * u + terms["nonlinear"](x, u)

    mesh = hf.meshes.cube(0.5)
    u = hf.solve(mesh, 0.75, f, 1e-3, exterior=gaussian, degree=2, **TERMS[name])
    assert u.distance(gaussian) < 1.3 * hf.interpolate(mesh, gaussian, 2).distance(gaussian)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_function_from_a_file_whose_cells_were_turned_over(degree, tmp_path):
    u = hf.interpolate(SMALL, lambda x: np.exp(x @ [1, 2, 0.5]), degree)
    u.save(tmp_path / "u.vtu")
    back = hf.read_function(tmp_path / "u.vtu")
    assert (simplices.signed_volumes(back.mesh.points, back.mesh.cells) > 0).all()
    assert not np.array_equal(back.mesh.cells, SMALL.cells)
    operator = hf.FractionalLaplacian(SMALL, 0.5, degree=2)
    assert operator.load(back) == pytest.approx(operator.load(u))
    assert operator.mass(back).toarray() == pytest.approx(operator.mass(u).toarray())
    assert hf.interpolate(SMALL, back, 2).distance(u) < 1e-13


@pytest.mark.slow
def test_the_lowest_eigenvalue_of_the_ball_to_an_accuracy():
    (record,) = [r for r in json.loads((DATA / "ball_eigenvalues.json").read_text()) if (r["dim"], r["s"]) == (3, 0.5)]
    values, (mode,) = hf.eigenpairs(hf.meshes.ball(0.6), 0.5, 1, accuracy=0.15)
    assert mode.degree == 2
    assert values[0] == pytest.approx(record["first"], rel=0.15**2)
