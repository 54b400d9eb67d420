"""The first problems of sweep.py, and a mesh whose entries are noisier than the tightest tolerances."""

import numpy as np
import pytest
import sweep
from cases import DATA, mapped, slow, spectral_norm

import pyhfrac as hf


@pytest.mark.parametrize("seed", [1, 2, 3, *map(slow, range(4, 12))])
def test_no_tol_is_missed_in_silence(seed):
    cases = list(sweep.Problem(seed, scale=0.4).cases())
    assert len(cases) == 12 and not [case for case in cases if case.silent_miss]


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
