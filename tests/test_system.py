"""A `System` takes any sparse term, in each format, on a part of the space, and on ranks."""

import pickle
import sys

import numpy as np
import pytest
from cases import mpiexec, needs_mpi
from scipy.sparse import diags_array

import pyhfrac as hf
from pyhfrac.solvers.distributed.team import together
from pyhfrac.solvers.system import new_system
from pyhfrac.solvers.team import Team
from pyhfrac.solvers.terms import SparseTerm

TOL = 1e-7
MESH = hf.meshes.lshape(0.07)
OPERATOR = hf.FractionalLaplacian(MESH, 0.6)
LOAD = OPERATOR.load(lambda x: np.cos(3 * x[:, 0]))


def potential(space):
    """A term that is no multiple of the mass matrix: it varies in space, and has a part of second order."""
    weight = diags_array(5 * np.linalg.norm(space.peaks(), axis=1))
    return SparseTerm(
        (weight @ space.mass() @ weight + 0.01 * space.stiffness()).tocsr(), least=0.0, floor=0.0, most=50.0
    )


def left_half(space):
    return space.within(np.flatnonzero(MESH.points[MESH.cells].mean(axis=1)[:, 0] < 0))


def solutions(format, team):
    system = new_system(OPERATOR, TOL / 2, format, team, progress=False, plain_only=False)
    term = potential(system.space)
    solvers = [system.solver(term), system.solver(term, left_half(system.space)), system.solver()]
    return [solver(LOAD, TOL / 2).x for solver in solvers]


def check(results):
    A = OPERATOR.assemble("dense")
    space = OPERATOR.space
    with_term = A + potential(space).matrix
    everything = np.arange(space.size)
    problems = [(with_term, everything), (with_term, space.places(left_half(space))), (A, everything)]
    for x, (matrix, free) in zip(results, problems, strict=True):
        exact = np.zeros(space.size)
        exact[free] = np.linalg.solve(matrix[np.ix_(free, free)], LOAD[free])
        assert (x - exact) @ matrix @ (x - exact) <= TOL**2 * (exact @ matrix @ exact)


@pytest.mark.parametrize("format", ["dense", "h", "h2"])
def test_sparse_term(format):
    check(solutions(format, Team()))


@needs_mpi
def test_sparse_term_on_ranks(tmp_path):
    finished = mpiexec("-n", 3, sys.executable, __file__, tmp_path / "results")
    assert (finished.returncode, finished.stderr) == (0, "")
    check(pickle.loads((tmp_path / "results").read_bytes()))


if __name__ == "__main__":
    from pathlib import Path

    from mpi4py import MPI

    with together(MPI.COMM_WORLD) as team:
        results = solutions("h2", team)
    if team.rank == 0:
        Path(sys.argv[1]).write_bytes(pickle.dumps(results))
