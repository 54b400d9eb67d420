import json
import math

import numpy as np
import precise_3d
import pytest
from cases import DATA, entry_error, mapped
from scipy.spatial import Delaunay
from scipy.spatial.distance import cdist
from scipy.special import gamma
from threadpoolctl import threadpool_limits

import pyhfrac as hf
from pyhfrac.assembly.quadrature import MAX_DEGREE, simplex_rules
from pyhfrac.mesh.cells.quadrature import simplex_rule
from pyhfrac.space.space import Space


def dense(mesh, s, tol=None):
    return hf.FractionalLaplacian(mesh, s, tol).assemble("dense")


def slivers(name, s):
    with np.load(DATA / "slivers_3d.npz") as data:
        return hf.Mesh(data[f"{name}_points"], data[f"{name}_cells"]), data[f"{name}_A"][list(data["s"]).index(s)]


def test_lattice():
    for case in json.loads((DATA / "lattice_3d.json").read_text()):
        mesh = mapped(hf.meshes.cube(1 / 3), lambda p, case=case: 3 * p @ np.transpose(case["map"]))
        i, j = cdist([[0, 0, 0], np.dot(case["map"], case["offset"])], mesh.points[mesh.dofs]).argmin(axis=1)
        assert hf.FractionalLaplacian(mesh, case["s"]).entries([i], [j]) == pytest.approx(case["entry"], abs=5e-5)


@pytest.mark.parametrize("s", precise_3d.ORDERS)
@pytest.mark.parametrize("name", ["random", "flattened"])
def test_slivers_meet_the_default_tolerance(name, s):
    mesh, exact = slivers(name, s)
    assert hf.FractionalLaplacian(mesh, s).tol == 1e-6 and entry_error(dense(mesh, s), exact) <= 1e-6
    assert (hf.kernels.fractional(s).diagonal_bound(Space(mesh)) <= exact.diagonal()).all()


@pytest.mark.parametrize("tol", [1e-2, 1e-4, 1e-8])
def test_slivers_at_other_tolerances(tol):
    mesh, exact = slivers("flattened", 0.05)
    assert entry_error(dense(mesh, 0.05, tol), exact) <= tol


def test_every_kernel_to_all_digits(assembler_simd):
    points = np.random.default_rng(3).standard_normal((10, 3))
    mesh = hf.Mesh(points, Delaunay(points).simplices)
    exact = precise_3d.stiffness_matrices(points, mesh.cells, [0.7])[0]
    for tol in 1e-5, 1e-7, 1e-10, 1e-12:
        assert entry_error(dense(mesh, 0.7, tol), exact) <= tol


def test_rounding_that_adds_up_on_a_flat_lattice():
    mesh = mapped(hf.meshes.cube(1), lambda points: points * [1, 1, 0.02])
    exact = dense(mesh, 0.2, 1e-12)
    for tol in 3e-11, 1e-11:
        assert entry_error(dense(mesh, 0.2, tol), exact) <= tol


def test_unreachable_tolerance_warns():
    mesh = hf.meshes.cube(1)
    points = np.where(np.abs(mesh.points).any(axis=1, keepdims=True), mesh.points, [0.5 - 1e-8, -0.5, 0])
    with pytest.warns(RuntimeWarning, match="thin cells"):
        dense(hf.Mesh(points, mesh.cells), 0.05, 1e-9)


def test_limits_are_mass_and_stiffness():
    mesh, line, one = hf.meshes.cube(0.5), 2 * np.eye(3) - np.eye(3, k=1) - np.eye(3, k=-1), np.eye(3)
    seven_points = sum(np.kron(a, np.kron(b, c)) for a, b, c in [(line, one, one), (one, line, one), (one, one, line)])
    assert entry_error(dense(mesh, 1e-10), hf.FractionalLaplacian(mesh, 0.5).mass().toarray()) < 1e-6
    assert entry_error(dense(mesh, 1 - 1e-10), 0.5 * seven_points) < 1e-6


@pytest.mark.parametrize(("stretch", "s"), [([1, 1, 0.03], 0.3), ([1, 0.1, 0.1], 0.8)], ids=["layers", "needles"])
def test_a_hat_is_the_sum_of_its_refinements(stretch, s):
    """Such lattices have the parallel faces and edges that random points lack."""
    coarse = mapped(hf.meshes.cube(1), lambda p: p * stretch)
    fine = coarse.refine()
    weights = hf.FractionalLaplacian(coarse, 0.5).function([1])(fine.points[fine.dofs])
    used = np.flatnonzero(weights > 0.1)
    energy = weights[used] @ hf.FractionalLaplacian(fine, s).entries(used, used) @ weights[used]
    assert energy == pytest.approx(dense(coarse, s)[0, 0], rel=2e-6)


def test_separated_hats_against_plain_quadrature(assembler_simd):
    mesh, s, (rule, weights) = hf.meshes.ball(0.2), 0.3, simplex_rule(3, 4)

    def nodes(i):
        cells, corners = np.nonzero(mesh.cells == mesh.dofs[i])
        masses = mesh.volumes[cells, None] * weights * rule.T[corners]
        return (rule @ mesh.points[mesh.cells[cells]]).reshape(-1, 3), masses.ravel()

    i, constant = 0, 4**s * s * gamma(s + 1.5) / (np.pi**1.5 * gamma(1 - s))
    cols = cdist(mesh.points[mesh.dofs[[i]]], mesh.points[mesh.dofs])[0].argsort()[[120, 200, 300, -1]]
    x, u = nodes(i)
    exact = [-constant * u @ cdist(x, y) ** (-3 - 2 * s) @ v for y, v in map(nodes, cols)]
    for tol in 1e-5, 1e-7, 1e-9:
        row = hf.FractionalLaplacian(mesh, s, tol).entries([i], cols)[0]
        assert np.abs(row - exact).max() <= tol * hf.kernels.fractional(s).diagonal_bound(Space(mesh)).min()


@pytest.mark.parametrize("factor", [1e-60, 1e60])
def test_scaling_and_moving(factor):
    mesh = hf.meshes.ball(0.5)
    moved = mapped(mesh, lambda p: factor * (p[:, ::-1] + 1e5))
    assert entry_error(dense(moved, 0.3), factor**2.4 * dense(mesh, 0.3)) < 2e-6


def test_any_submatrix_and_any_threads():
    """The later calls find the table of all close entries."""
    mesh, exact = slivers("random", 0.5)
    operator, rng, scale = hf.FractionalLaplacian(mesh, 0.5, 1e-4), np.random.default_rng(0), exact.diagonal() ** 0.5
    for m, n in [(1, 1), (2, 9), (45, 3), (70, 60), (1, 50)]:
        rows, cols = rng.integers(len(exact), size=m), rng.integers(len(exact), size=n)
        assert (
            np.abs(operator.entries(rows, cols) - exact[rows][:, cols]) <= 1e-4 * np.outer(scale[rows], scale[cols])
        ).all()
    with threadpool_limits(1):
        assert np.array_equal(dense(mesh, 0.5, 1e-4), operator.assemble("dense"))


def test_triangle_rules_have_their_degrees():
    rules = simplex_rules()
    for degree, (start, size) in enumerate(rules.places[2 * (MAX_DEGREE + 1) :]):
        t, u, w = rules.values[start : start + 3 * (size + -size % 8)].reshape(3, -1)
        for a in range(degree + 1):
            exact = 2 / (math.comb(degree, a) * (degree + 1) * (degree + 2))
            assert abs(w @ (t**a * u ** (degree - a)) / exact - 1) < 1e-14
