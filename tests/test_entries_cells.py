"""The entries that are summed over pairs of cells: those of a higher degree, and those of thin cells."""

import numpy as np
import precise
import pytest
import skfem
from cases import entry_error, mapped, random_mesh, rings, slit, slow, spectral_norm
from precise_bubbles import Reference
from skfem.models.poisson import laplace, mass

import pyhfrac as hf
from pyhfrac.space.space import Space

ORDERS = [0.02, 0.5, slow(0.500001), slow(0.98)]
TURN = np.array([[0.6, 0.8], [-0.8, 0.6]])  # After it no coordinate shows a thickness exactly.


def dense(mesh, s, tol=None, degree=1):
    return hf.FractionalLaplacian(mesh, s, tol, degree=degree).assemble("dense")


def stretched(mesh, ratio):
    return mapped(mesh, lambda points: points * [1, 1 / ratio] @ TURN)


def abrupt():
    """Very thin cells lie right on top of thick ones, in both directions."""
    ticks = np.array([[0, 1e-6, 1, 1 + 1e-7, 2, 3], [0, 1e-8, 2e-8, 1, 1 + 1e-5, 2]])
    return mapped(hf.meshes.square(0.4), lambda p: ticks[[0, 1], np.rint(2.5 * (p + 1)).astype(int)] @ TURN)


def ragged_interval():
    return hf.Mesh(np.cumsum(1e-9 ** np.random.default_rng(0).random(30)), np.arange(29)[:, None] + [0, 1])


MESHES = {
    "interval": lambda: hf.meshes.interval(0.1),
    "graded interval": lambda: hf.meshes.interval(0.2, grading=9),
    "ragged interval": ragged_interval,
    "uniform": lambda: hf.meshes.square(0.3),
    "graded": lambda: mapped(hf.meshes.square(0.5, grading=6), lambda points: points @ TURN),
    "stretched": lambda: stretched(hf.meshes.square(0.4), 1e6),
    "stretched slivers": lambda: stretched(random_mesh(25, 3), 1e8),
    "abrupt": abrupt,
    "layers": lambda: hf.meshes.lshape(1).graded(5),
    "rings": lambda: rings(20),
    "slit": lambda: slit(0.0),
}


def check_against_reference(mesh, s, degree):
    """Looks at the entries that move most with the tolerance, and at those of the smallest function."""
    reference = Reference(mesh, s)
    factors = [[vertex for vertex in row if vertex >= 0] for row in Space(mesh, degree).factors().tolist()]
    A = dense(mesh, s, degree=degree)
    scale = np.sqrt(np.outer(A.diagonal(), A.diagonal()))
    smallest = hf.FractionalLaplacian(mesh, s, degree=degree).mass().diagonal().argmin()
    pairs = {(smallest, smallest)}
    for tol in 1e-3, 1e-6, 1e-9:
        error = (dense(mesh, s, tol, degree) - A) / scale
        assert np.abs(error).max() <= tol and spectral_norm(error) <= 3 * tol
        pairs.add(np.unravel_index(np.abs(error).argmax(), A.shape))
    for i, j in pairs:
        assert abs(A[i, j] - reference.entry(factors[i], factors[j])) <= 1e-10 * scale[i, j]
    assert (hf.kernels.fractional(s).diagonal_bound(Space(mesh, degree)) <= A.diagonal()).all()


@pytest.mark.parametrize("s", ORDERS)
@pytest.mark.parametrize("name", ["graded interval", slow("uniform"), slow("graded"), "stretched"])
def test_degree_2(name, s):
    check_against_reference(MESHES[name](), s, 2)


@pytest.mark.slow
@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("s", [0.02, 0.39, 0.4, 0.98])
@pytest.mark.parametrize("name", MESHES)
def test_every_degree_on_every_mesh(name, s, degree):
    check_against_reference(MESHES[name](), s, degree)


@pytest.mark.parametrize(("name", "s"), [("ragged interval", 0.5), ("ragged interval", 0.2), slow("abrupt", 0.3)])
def test_degree_3(name, s):
    check_against_reference(MESHES[name](), s, 3)


@pytest.mark.parametrize("s", ORDERS)
@pytest.mark.parametrize("name", ["stretched", slow("stretched slivers"), slow("abrupt")])
def test_hats_on_thin_cells(name, s):
    check_against_reference(MESHES[name](), s, 1)


@pytest.mark.parametrize(("s", "degree"), [(0.3, 1), slow(0.7, 1), slow(0.3, 2), (0.7, 2)])
def test_every_kernel_to_the_smallest_tolerance(s, degree, simd):
    mesh = stretched(hf.meshes.square(0.7), 1e4)
    A = dense(mesh, s, 1e-12, degree)
    reference = Reference(mesh, s)
    factors = [[vertex for vertex in row if vertex >= 0] for row in Space(mesh, degree).factors().tolist()]
    for i, j in (0, 0), (1, -1):
        assert abs(A[i, j] - reference.entry(factors[i], factors[j])) <= 1e-12 * np.sqrt(A[i, i] * A[j, j])


def test_the_lips_of_a_slit_need_not_match():
    mesh = mapped(slit(0.0), lambda points: points @ TURN)
    mesh = mesh.refine(lambda x: (np.abs(x @ TURN.T - [-0.5, 0.15]) < [0.5, 0.15]).all(axis=1))
    assert entry_error(dense(mesh, 0.35, degree=2), dense(mesh, 0.35, 1e-12, degree=2)) <= 1e-10


def test_unreachable_tolerance_warns():
    with pytest.warns(RuntimeWarning, match="thin cells"):
        dense(stretched(hf.meshes.square(1.0), 1e8), 0.39, 1e-12, degree=3)


def test_the_two_references_agree():
    mesh = random_mesh(20, 1)
    first, second = mesh.dofs[:2].tolist()
    assert Reference(mesh, 0.3).entry([first], [second]) == pytest.approx(precise.entry(mesh, 0.3, 0, 1), rel=1e-14)


@pytest.mark.parametrize("s", ORDERS)
@pytest.mark.parametrize(("name", "degree"), [("interval", 3), ("uniform", 2), slow("layers", 2), ("stretched", 2)])
def test_a_function_has_one_energy_on_a_mesh_and_on_its_refinement(name, degree, s):
    mesh = MESHES[name]()
    if name == "stretched":
        # The midpoints of turned cells round, which would change the function.
        mesh = mapped(hf.meshes.square(0.5), lambda points: points * [1, 2.0**-20])
    coarse = hf.FractionalLaplacian(mesh, s, degree=degree)
    fine = hf.FractionalLaplacian(mesh.refine(), s, degree=degree)
    x = np.random.default_rng(0).standard_normal(coarse.shape[0])
    y = hf.interpolate(fine.mesh, coarse.function(x), degree).coefficients
    assert y @ fine.assemble("dense") @ y == pytest.approx(x @ coarse.assemble("dense") @ x, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("mesh", "element"),
    [
        (hf.meshes.interval(0.2, grading=2), skfem.ElementLineP2()),
        (random_mesh(30, 0), skfem.ElementTriP2()),
        (hf.meshes.lshape(0.5), skfem.ElementTriP3()),
    ],
    ids=["line", "triangle", "cubic"],
)
def test_limits_are_the_mass_and_stiffness_of_scikit_fem(mesh, element):
    degree = element.maxdeg
    theirs = (skfem.MeshLine1 if mesh.dim == 1 else skfem.MeshTri1)(mesh.points.T.copy(), mesh.cells.T.copy())
    basis = skfem.Basis(theirs, element)
    operator = hf.FractionalLaplacian(mesh, 0.5, degree=degree)
    values = np.column_stack([operator.function(x)(basis.doflocs.T) for x in np.eye(operator.shape[0])])
    M, K = (values.T @ form.assemble(basis) @ values for form in (mass, laplace))
    assert operator.shape[0] == basis.N - len(basis.get_dofs().flatten())
    assert entry_error(operator.mass().toarray(), M) < 1e-13
    assert entry_error(dense(mesh, 1e-13, degree=degree), M) < 1e-10
    assert entry_error(dense(mesh, 1 - 1e-13, degree=degree), K) < 1e-10


@pytest.mark.parametrize("mesh", [hf.meshes.interval(0.002), hf.meshes.disc(0.2, grading=4)], ids=repr)
def test_the_hats_come_first_and_any_block_is_the_same(mesh):
    operator = hf.FractionalLaplacian(mesh, 0.45, degree=2)
    A = dense(mesh, 0.45, degree=2)
    hats = len(mesh.dofs)
    assert np.array_equal(A, A.T) and entry_error(A[:hats, :hats], dense(mesh, 0.45)) < 2e-10
    rng = np.random.default_rng(0)
    scale = A.diagonal() ** 0.5
    for each in operator, hf.FractionalLaplacian(mesh, 0.45):
        # The later calls find the table of all close entries.
        for m, n in [(1, 1), (3, 150), (131, 70), (400, 400), (5, 5)]:
            rows, cols = (rng.integers(each.shape[0], size=count) for count in (m, n))
            error = each.entries(rows, cols) - A[rows][:, cols]
            assert (np.abs(error) <= 2e-10 * np.outer(scale[rows], scale[cols])).all()


@pytest.mark.parametrize("factor", [1e-60, 1e60])
@pytest.mark.parametrize(("name", "s"), [("interval", 0.45), ("uniform", 0.2)])
def test_scaling(name, s, factor):
    mesh = MESHES[name]()
    scaled = dense(mapped(mesh, lambda points: factor * points), s, degree=2)
    assert entry_error(scaled / factor ** (mesh.dim - 2 * s), dense(mesh, s, degree=2)) < 2e-10
