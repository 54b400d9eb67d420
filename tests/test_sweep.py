"""The first problems of sweep.py, and the kinds of problem that come closest to a miss."""

from types import SimpleNamespace

import numpy as np
import pytest
import sweep
from cases import DATA, mapped, slow, spectral_norm

import pyhfrac as hf
from pyhfrac.assembly.budget import for_matrix
from pyhfrac.assembly.matrices import compressed
from pyhfrac.space.space import Space


@pytest.mark.parametrize("seed", [1, 2, 3, *map(slow, range(4, 12))])
def test_no_tol_is_missed_in_silence(seed):
    cases = list(sweep.Problem(seed, scale=0.4).cases())
    assert len(cases) == 12 and not [case for case in cases if case.silent_miss]


@pytest.mark.parametrize(("seed", "radial"), [(3, False), slow(5, False), slow(1029, True)])
def test_nor_is_one_of_a_regional_kernel(seed, radial):
    cases = list(sweep.Problem(seed, scale=0.3, radial=radial, regional=True).cases())
    assert len(cases) == 12
    assert not [case for case in cases if case.silent_miss]


def test_rounding_does_not_add_up_along_rows():
    """By the facet-jump formula alone each entry here would be good to 1e-12, and their errors together would not."""
    mesh = mapped(hf.meshes.disc(0.17), lambda points: points * [22, 1])
    A = sweep.reference_matrix(mesh, 0.02)
    weights = A.diagonal() ** -0.5
    error = hf.FractionalLaplacian(mesh, 0.02).assemble("h", 1e-12).toarray() - A
    assert spectral_norm(error * weights * weights[:, None]) <= 1e-12


def test_h_matrices_meet_tolerances_below_the_noise_of_their_entries():
    mesh = hf.read_mesh(DATA / "graded_square.npz")
    operator = hf.FractionalLaplacian(mesh, 0.9, 1e-12)
    A = operator.assemble("dense")
    weights = A.diagonal() ** -0.5
    assert spectral_norm((operator.assemble("h", 1e-12).toarray() - A) * weights * weights[:, None]) <= 1e-12
    exact = np.linalg.solve(A, operator.load(1))
    error = hf.solve(mesh, 0.9, tol=1e-11, format="h").values[mesh.dofs] - exact
    assert sweep.norm_in(A, error) <= 1e-11 * sweep.norm_in(A, exact)


@pytest.mark.parametrize("s", [0.02, 0.3])
def test_solutions_on_a_stretched_lattice(s):
    """There the errors of close entries have one sign, and for a small s they reach the solution in full."""
    mesh = mapped(hf.meshes.lshape(0.105), lambda points: points * [26, 1])
    A = sweep.reference_matrix(mesh, s)
    exact = np.linalg.solve(A, hf.FractionalLaplacian(mesh, s).load(1))
    for tol in 1e-5, 1e-6, 1e-7, 1e-8:
        error = hf.solve(mesh, s, tol=tol, format="h2").coefficients - exact
        assert sweep.norm_in(A, error) <= tol * sweep.norm_in(A, exact)


def test_crosses_find_every_group_of_nearly_equal_rows():
    """On this mesh each line of vertices across the stretch is such a group."""
    mesh = mapped(hf.meshes.lshape(0.0789), lambda points: points * [2370, 1])
    A = sweep.reference_matrix(mesh, 0.669)
    weights = A.diagonal() ** -0.5
    budget = for_matrix("h", Space(mesh), bound=3e-14, smoothness=0.3)
    operator = hf.FractionalLaplacian(mesh, 0.669)
    H = compressed(operator.space, operator.kernel, "h", budget, operator.partition(), progress=False)
    assert spectral_norm((H.toarray() - A) * weights * weights[:, None]) <= 3e-14


def test_rough_data_on_the_tiniest_cells_takes_very_short_first_steps():
    mesh = hf.meshes.interval(0.05, 7)
    M = hf.FractionalLaplacian(mesh, 0.95).mass().toarray()
    matrices = SimpleNamespace(A=sweep.reference_matrix(mesh, 0.95), M=M)
    start = np.ones(len(M))
    exact = sweep.Problem.inverse_laplace(matrices, lambda z: M @ start, 0.5)
    error = hf.evolve(mesh, 0.95, 1.0, [0.5], tol=1e-5)[0].coefficients - exact
    assert sweep.norm_in(M, error) <= 1e-5 * sweep.norm_in(M, start)


@pytest.mark.slow
def test_an_edge_beside_a_face_whose_plane_passes_very_near():
    """Boundary edges of a jittered cube are parallel to faces inside. Near s = 1, the tips of their cones count."""
    mesh, _, _ = sweep.draw_mesh(np.random.default_rng(66), scale=1.0)
    A = hf.FractionalLaplacian(mesh, 0.98, 1e-10).assemble("dense")
    weights = A.diagonal() ** -0.5
    error = hf.FractionalLaplacian(mesh, 0.98).assemble("h2", 1e-7).toarray() - A
    assert spectral_norm(error * weights * weights[:, None]) <= 1e-7
