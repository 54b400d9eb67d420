"""The product by Ewald's method, and the problems that choose it."""

from functools import cache
from unittest import mock

import mpmath
import numpy as np
import pytest
import sweep_ewald
from cases import DATA, exact_energy, mapped, slow
from scipy.linalg import eigvalsh
from sweep_ewald import product_of, relative_error
from threadpoolctl import threadpool_limits

import pyhfrac as hf
from pyhfrac.assembly.ewald import splitting
from pyhfrac.assembly.ewald.plan import faster_plan, plan_with_range
from pyhfrac.kernels.power import Power
from pyhfrac.solvers import system
from pyhfrac.space.space import Space


def spacing(mesh):
    return (mesh.measure / len(mesh.points)) ** (1 / mesh.dim)


@pytest.mark.parametrize(("dim", "s"), [(2, 0.001), (2, 0.999), (3, 0.5), (3, 0.9)])
def test_kernels_are_their_integrals(dim, s):
    order = 3 - s - dim / 2
    top = 2 * dim - 2
    x = np.array([1e-9, 0.3, 12.0])
    kernels = splitting.reduced_kernels(dim, s, x)
    for k, square in enumerate(x):

        def along_rays(weight, square=square):
            return float(mpmath.quad(lambda t: weight(t) * mpmath.expint(order, square * t * t), [0, 1]))

        assert kernels[top][k] == pytest.approx(float(mpmath.expint(order, square)), rel=1e-11)
        assert kernels[top - 1][k] == pytest.approx(along_rays(lambda t: top * t ** (top - 1)), rel=1e-11)
        twice = along_rays(lambda t: top * (top - 1) * t ** (top - 2) * (1 - t))
        assert kernels[top - 2][k] == pytest.approx(twice, rel=1e-11)


@pytest.mark.parametrize("name", ["lshape", slow("two_islands")])
@pytest.mark.parametrize("tol", [1e-4, 1e-8])
def test_reference_matrices(name, tol, simd):
    reference = np.load(DATA / f"{name}.npz")
    mesh = hf.Mesh(reference["points"], reference["cells"])
    for s, A in zip(reference["s"], reference["A"], strict=True):
        product = product_of(plan_with_range(Space(mesh), Power(s), tol, 1.2 * spacing(mesh)))
        assert relative_error(product, A) < tol
        assert np.allclose(product.diagonal() / A.diagonal(), 1.15, atol=0.15)


@pytest.mark.parametrize(("s", "tol"), [(0.5, 1e-4), slow(0.05, 1e-6), slow(0.95, 1e-7)])
def test_tetrahedra(s, tol, simd):
    mesh = hf.meshes.ball(0.34)
    product = product_of(plan_with_range(Space(mesh), Power(s), tol, 0.7 * spacing(mesh)))
    assert relative_error(product, hf.FractionalLaplacian(mesh, s, tol / 100).assemble("dense")) < tol


@pytest.mark.parametrize("seeds", [[1, 3], slow(range(10, 25)), slow([143, 253, 278])])
def test_sweep(seeds):
    taken = [outcome for outcome in map(sweep_ewald.outcome, seeds) if outcome.share is not None]
    assert len(taken) > len(seeds) / 5 and not [outcome for outcome in taken if outcome.share > 1]


@pytest.mark.slow
def test_long_facets_that_overlap():
    """Their centroids lie several ranges apart, and yet their means are large."""
    mesh = mapped(sweep_ewald.with_a_layer(hf.meshes.square(0.08), 0.1), lambda points: points * [1, 15])
    product = product_of(plan_with_range(Space(mesh), Power(0.98), 1e-4, spacing(mesh)))
    assert relative_error(product, hf.FractionalLaplacian(mesh, 0.98, 1e-12).assemble("dense")) < 1e-4


def test_the_product_is_symmetric_and_does_not_depend_on_the_threads():
    mesh = hf.meshes.lshape(0.012)
    x, y = np.random.default_rng(0).standard_normal((2, len(mesh.dofs)))
    images = []
    for threads in 1, 3:
        with threadpool_limits(threads):
            product = product_of(faster_plan(Space(mesh), Power(0.6), 1e-4, 8))
            images.append(product @ np.column_stack([x, y]))
    assert np.abs(images[0] - images[1]).max() < 1e-13 * np.abs(images[0]).max()
    assert y @ images[0][:, 0] == pytest.approx(x @ images[0][:, 1], rel=1e-9)


def islands():
    disc = hf.meshes.disc(0.05)
    return hf.Mesh(np.vstack([disc.points, disc.points + 300]), np.vstack([disc.cells, disc.cells + len(disc.points)]))


def with_a_sliver():
    mesh = hf.meshes.square(0.05)
    points = mesh.points.copy()
    corners = next(cell for cell in mesh.cells if np.isin(cell, mesh.dofs).all())
    points[corners[0]] += (1 - 1e-7) * (points[corners[1:]].mean(axis=0) - points[corners[0]])
    return hf.Mesh(points, mesh.cells)


@pytest.mark.parametrize(
    ("make", "degree", "tol", "products"),
    [
        (lambda: hf.meshes.interval(0.001), 1, 1e-4, 8),
        (lambda: hf.meshes.disc(0.05), 2, 1e-4, 8),
        (lambda: hf.meshes.disc(0.05), 1, 1e-10, 8),
        (lambda: hf.meshes.disc(0.01), 1, 1e-6, 1000),
        (lambda: hf.meshes.square(0.05, 4), 1, 1e-4, 8),
        (lambda: mapped(hf.meshes.square(0.05), lambda points: points * [1, 300]), 1, 1e-4, 8),
        (islands, 1, 1e-4, 8),
        (with_a_sliver, 1, 1e-4, 8),
    ],
)
def test_what_does_not_suit_it_is_declined(make, degree, tol, products):
    assert faster_plan(Space(make(), degree), Power(0.5), tol, products) is None


def without_h2():
    return mock.patch.object(system, "assembled", side_effect=AssertionError("a matrix was assembled"))


MESH = hf.meshes.lshape(0.042)


@cache
def dense():
    operator = hf.FractionalLaplacian(MESH, 0.7)
    return operator, operator.assemble("dense")


def distance(x, exact, A):
    return np.sqrt(abs(np.vdot(x - exact, A @ (x - exact)) / np.vdot(exact, A @ exact)))


@pytest.mark.parametrize(
    ("tol", "V", "b"), [(1e-6, 0, 0), slow(1e-2, 0, 0), slow(2e-8, 30, 0), slow(1e-5, 1j - 6, 0), slow(1e-6, 1, 2)]
)
def test_solve(tol, V, b):
    operator, A = dense()
    sources = [1.0, np.random.default_rng(0).standard_normal(len(MESH.points))]
    B = A + operator.mass(V) + operator.advection([b, 0])
    with without_h2():
        solutions = hf.solve(MESH, 0.7, sources, tol, reaction=V, drift=[b, 0] if b else None)
    for f, u in zip(sources, solutions, strict=True):
        assert distance(u.coefficients, np.linalg.solve(B, operator.load(f)), A) < tol


@pytest.mark.slow
def test_further_problems():
    operator, A = dense()
    with without_h2():
        values, _ = hf.eigenpairs(MESH, 0.7, 1, tol=1e-4)
    assert values[0] == pytest.approx(eigvalsh(A, operator.mass().toarray())[0], rel=1e-4)
    calls = [
        lambda **options: hf.solve(MESH, 0.7, 9.0, 1e-5, nonlinear=lambda x, u: u**3, **options),
        lambda **options: hf.solve(MESH, 0.7, tol=1e-5, exterior=lambda x: x[:, 0] > 0, **options),
        lambda **options: hf.solve(MESH, 0.7, tol=1e-5, domain=lambda x: x[:, 0] < 0, **options),
        lambda **options: hf.evolve(MESH, 0.7, 1.0, [0.1], step=0.02, tol=1e-5, **options)[0],
    ]
    for call in calls:
        with without_h2():
            u = call()
        assert u.distance(call(format="dense")) < 1e-5 * u.norm()


def test_points_in_no_cell_may_lie_anywhere():
    stray = hf.Mesh(np.vstack([MESH.points + 1e4, [[-1e30, 1e30]]]), MESH.cells)
    with without_h2():
        assert hf.solve(stray, 0.7, tol=1e-4).energy == pytest.approx(hf.solve(MESH, 0.7, tol=1e-4).energy, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("s", [0.1, 0.9])
def test_tol_holds_on_a_large_mesh(s):
    """There the condition number is large, and an error that met u rather than Δu would show."""
    mesh = hf.meshes.disc(0.008)
    A = hf.FractionalLaplacian(mesh, s).assemble("h2", 1e-7)
    sources = [lambda x, wave=wave: np.cos(wave * x[:, 0]) for wave in (0, 10, 100)]
    with without_h2():
        solutions = hf.solve(mesh, s, sources, 1e-5)
    for u, exact in zip(solutions, hf.solve(mesh, s, sources, 1e-7, "h2"), strict=True):
        assert distance(u.coefficients, exact.coefficients, A) < 1e-5
    assert 0 < 1 - solutions[0].energy / exact_energy(2, s) < 0.008


@pytest.mark.parametrize("gap", [0, slow(1e-6), slow(1e-3)])
def test_a_slit_is_solved_in_either_way(gap):
    half = mapped(hf.meshes.square(0.07), lambda points: points + np.array([1 + gap, 0]))
    mesh = hf.Mesh(
        np.vstack([half.points, half.points * [-1, 1]]), np.vstack([half.cells, half.cells + len(half.points)])
    )
    operator = hf.FractionalLaplacian(mesh, 0.9)
    A = operator.assemble("dense")
    assert len(A) > 1500 and faster_plan(Space(mesh), Power(0.9), 1e-5, 8)
    assert distance(hf.solve(mesh, 0.9, tol=1e-5).coefficients, np.linalg.solve(A, operator.load(1.0)), A) < 1e-5
