"""What the ranks of `test_mpi.py` run: `mpiexec -n 3 python ranks.py JOB FOLDER`. Each leaves its results there."""

import itertools
import os
import pickle
import signal
import sys
import time
import tracemalloc
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np

import pyhfrac as hf
from pyhfrac._support import runtime as _runtime
from pyhfrac.assembly import budget
from pyhfrac.problems import galerkin
from pyhfrac.solvers.distributed import assembly, close, views
from pyhfrac.solvers.distributed.halo import gathered
from pyhfrac.solvers.distributed.multigrid import SpreadMultigrid
from pyhfrac.solvers.distributed.ranks import Ranks
from pyhfrac.solvers.distributed.shares import Shares
from pyhfrac.solvers.distributed.team import together
from pyhfrac.solvers.stepping.tr_bdf2 import Stepper
from pyhfrac.solvers.system import System
from pyhfrac.space.space import Space


def bar(length):
    """Tetrahedra, with 2 × 2 × `length` unknowns: far blocks at little cost."""
    cube = hf.meshes.cube(2 / (length + 1))
    inside = (cube.points[:, 1:] < -1 + 6.01 / (length + 1)).all(axis=1)
    used, cells = np.unique(cube.cells[inside[cube.cells].all(axis=1)], return_inverse=True)
    return hf.Mesh(cube.points[used], cells.reshape(-1, 4))


def corner():
    square = hf.meshes.square(0.07)
    points = (square.points + 1) / 2
    return hf.Mesh(points * points.max(axis=1, keepdims=True) ** 3, square.cells)


def wave(x):
    return np.cos(3 * x[:, 0])


# The domain lies off the centre, so that the ranks' shares of it differ.
COLLAR = {
    "reaction": 2.0,
    "domain": lambda x: np.hypot(x[:, 0] - 0.4, x[:, 1]) < 0.4,
    "exterior": lambda x: 1 - (x**2).sum(1),
}
TWO_ORDERS = hf.kernels.fractional(0.25) + 0.5 * hf.kernels.fractional(0.75)
PROFILES = hf.kernels.fractional(0.4, tempering=2) + hf.kernels.radial(1.0, horizon=0.3)
CLOSED = hf.kernels.fractional(0.45).regional()
MIXED = 0.1 * hf.kernels.local() + hf.kernels.fractional(0.5)
PROBLEMS = {
    "one unknown": (lambda: hf.meshes.square(1.0), {"s": 0.5, "tol": 1e-8}),
    "two leaves": (lambda: hf.meshes.disc(0.2), {"s": 0.3, "tol": 1e-8}),
    "one leaf in 3D": (lambda: hf.meshes.cube(0.6), {"s": 0.5, "tol": 1e-4}),
    "interval": (lambda: hf.meshes.interval(0.005, 3), {"s": 0.8, "tol": 1e-7, "f": wave}),
    "L-shape": (lambda: hf.meshes.lshape(0.045), {"s": 0.75, "tol": 1e-7, "f": wave}),
    "corner": (corner, {"s": 0.25, "tol": 1e-6}),
    "collar": (lambda: hf.meshes.disc(0.07), {"s": 0.6, "tol": 1e-6, "f": [1.0, wave], **COLLAR}),
    "quadratic": (lambda: hf.meshes.lshape(0.3).graded(3), {"s": 0.6, "tol": 1e-6, "f": wave, "degree": 2}),
    "quadratic collar": (lambda: hf.meshes.disc(0.15), {"s": 0.3, "tol": 1e-6, "degree": 2, **COLLAR}),
    "cubic": (lambda: hf.meshes.interval(0.02, 5), {"s": 0.8, "tol": 1e-7, "degree": 3}),
    "layers": (lambda: hf.meshes.square(0.2, 5), {"s": 0.3, "tol": 1e-6}),
    "two orders": (lambda: hf.meshes.square(0.1, 2), {"kernel": TWO_ORDERS, "tol": 1e-6, "f": wave}),
    "mixed": (lambda: hf.meshes.disc(0.15), {"kernel": MIXED, "tol": 1e-6, "degree": 2, "exterior": wave}),
    "local": (lambda: hf.meshes.disc(0.07), {"kernel": hf.kernels.local(), "tol": 1e-6}),
    "horizon": (lambda: hf.meshes.disc(0.05), {"kernel": hf.kernels.fractional(0.6, horizon=0.9), "tol": 1e-6}),
    "regional": (lambda: hf.meshes.disc(0.05), {"kernel": CLOSED, "tol": 1e-6, "f": lambda x: x[:, 0]}),
    "regional layers": (
        lambda: hf.meshes.lshape(0.2, 2),
        {"kernel": (PROFILES + MIXED).regional(), "tol": 1e-6, "degree": 2, "f": wave, "reaction": 0.01},
    ),
    "profiles": (lambda: hf.meshes.lshape(0.15), {"kernel": PROFILES, "tol": 1e-6, "degree": 2, "exterior": wave}),
    "bar": (lambda: bar(40), {"s": 0.7, "tol": 1e-4, "f": wave}),
    "quadratic bar": (lambda: bar(12), {"s": 0.4, "tol": 1e-4, "f": wave, "degree": 2}),
}


def solutions(comm):
    return {name: hf.solve(make(), comm=comm, **options) for name, (make, options) in PROBLEMS.items()}


ADAPTIVE = {"s": 0.4, "f": [1.0, wave], "reaction": 1.0, "accuracy": 0.02, "degree": 2}


def adaptive(comm):
    """To an accuracy, and then with memory for only one round on rank 1."""
    mesh = hf.meshes.square(0.7)
    results = {"solutions": hf.solve(mesh, comm=comm, **ADAPTIVE)}
    rounds, original = [], galerkin.new_system

    def failing(operator, *arguments, **options):
        """The richer spaces that measure the errors have a higher degree."""
        if operator.degree == 1:
            rounds.append(operator)
        if len(rounds) > 1 and comm.rank == 1:
            raise MemoryError("full")
        return original(operator, *arguments, **options)

    with mock.patch.object(galerkin, "new_system", failing), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results["best"] = hf.solve(mesh, 0.5, accuracy=1e-2, degree=1, comm=comm)
    return results | {"warnings": [str(each.message) for each in caught]}


def cubic(x, u):
    return u**3 - 3 * u


def lopsided(x):
    """No symmetry leaves the sign of a mode open."""
    return np.exp(x[:, 0]) + (1 + x[:, 0]) * x[:, 1] ** 3


def with_terms(comm):
    """Each term in each problem. Without `comm`, the same in dense algebra."""
    mesh, line = hf.meshes.disc(0.12), hf.meshes.interval(0.01)
    options = {"comm": comm, "format": "h2" if comm else "dense"}
    drift, wall = {"drift": [1.0, 0.5]}, {"reaction": lambda x: 1e3 * (x[:, 0] > 0.3)}
    everything = {"reaction": wave, "nonlinear": cubic, "exterior": wave, **options}
    collar = {"domain": lambda x: abs(x[:, 0]) < 0.5, "exterior": lambda x: 1 - x[:, 0] ** 2}
    return {
        "wall": hf.solve(mesh, 0.5, **wall, **options),
        "indefinite": hf.solve(mesh, 0.75, wave, reaction=-9, **options),
        "complex": hf.solve(mesh, 0.75, lambda x: 1j * wave(x), reaction=lambda x: 20j * x[:, 1], **drift, **options),
        "complex f": hf.solve(mesh, 0.75, 1 + 2j, **options),
        "collar": hf.solve(line, 0.6, drift=9.0, nonlinear=cubic, **collar, **options),
        "everything": hf.solve(mesh, 0.75, **drift, **everything, estimate=True),
        "constant": hf.solve(mesh, 0.3, exterior=2.0, **options),
        "accuracy": hf.solve(hf.meshes.interval(0.5), 0.75, **everything, accuracy=1e-3),
        "eigenpairs": hf.eigenpairs(mesh, 0.5, 1, **wall, **options)[1],
        "many eigenpairs": hf.eigenpairs(hf.meshes.interval(0.1), 0.5, 9, **options)[1][0],
        "adapted eigenpairs": hf.eigenpairs(hf.meshes.interval(0.5), 0.5, 1, reaction=wave, accuracy=1e-3, **options)[
            1
        ],
        "eigenpairs of a sum": hf.eigenpairs(mesh, k=1, kernel=TWO_ORDERS, **options)[1],
        "regional eigenpairs": hf.eigenpairs(mesh, k=2, kernel=CLOSED, reaction=lopsided, **options)[1],
        "regional steps": hf.evolve(mesh, u0=wave, times=[0.1], kernel=CLOSED, step=0.02, tol=1e-6, **options),
        "steps of a sum": hf.evolve(mesh, u0=wave, times=[0.1], kernel=MIXED, step=0.02, tol=1e-6, **options),
        "steps": hf.evolve(mesh, 0.75, wave, [0.1], step=0.02, tol=1e-6, **drift, **everything),
        "chosen steps": hf.evolve(hf.meshes.interval(0.03), 0.6, 1.0, [0.3], drift=0.5, tol=3e-5, **options),
    }


class SmallLeaves(hf.FractionalLaplacian):
    """So that far blocks of shared clusters hold close entries."""

    def partition(self, toolkit):
        return super().partition(eta=4.0, leaf_size=3, toolkit=toolkit)


def assemble(team, operator, tol):
    """This rank's rows of the matrix, the whole diagonal, and the owner of each unknown."""
    backend = team.compressed(operator, "h2", budget.for_matrix("h2", operator.space, tol), progress=False)
    return backend.matrix, backend.diagonal, backend.rows.owners


def matrices(comm):
    """A matrix and a preconditioner, column by column, and the bytes of a larger matrix and of its product."""
    with together(comm) as team:
        A, diagonal, owners = assemble(team, SmallLeaves(bar(14), 0.5), 1e-4)
        columns = np.eye(len(owners))[:, owners == team.rank]
        results = {"A": [gathered(team, owners, A @ x) for x in columns], "diagonal": diagonal}

        mesh = hf.meshes.disc(0.2, grading=3)
        owners = np.random.default_rng(0).integers(team.size, size=len(mesh.dofs))  # the worst split
        with mock.patch("pyhfrac.solvers.distributed.multigrid._FEWEST_SPREAD", 20):
            B = SpreadMultigrid(team, Space(mesh), hf.kernels.fractional(0.5), owners).preconditioner(0.0)
        X = np.random.default_rng(1).standard_normal((len(owners), 12))
        results["XBX"] = X.T @ np.column_stack([gathered(team, owners, B(x[owners == team.rank])) for x in X.T])

        for rings in 30, 60:
            A, _, _ = assemble(team, hf.FractionalLaplacian(hf.meshes.disc(1 / rings), 0.5), 1e-3)
            before = team.bytes_sent
            A @ np.ones(A.shape[0])
            results[rings] = A.nbytes, team.bytes_sent - before
    return results


def thin_on_one_side(h):
    """Layers at the left side of a rectangle."""
    square = hf.meshes.square(h)
    x, y = square.points.T
    return hf.Mesh(np.column_stack([1.5 * np.where(x < 0, (1 + x) ** 4 - 1, x), y]), square.cells)


def swept(seed):
    """An operator that is large enough for stand-ins, with its leaves, and a tolerance."""
    rng = np.random.default_rng(seed)
    meshes = [
        lambda: hf.meshes.disc(0.02),
        lambda: hf.meshes.interval(0.001, 3),
        lambda: hf.meshes.lshape(0.025),
        lambda: hf.meshes.square(0.06, 3),
        lambda: thin_on_one_side(0.03),
        lambda: bar(150),
    ]
    mesh = meshes[seed % len(meshes)]()
    operator = hf.FractionalLaplacian(mesh, rng.uniform(0.05, 0.95))
    operator.partition = partial(operator.partition, leaf_size=6 if mesh.dim == 3 else 12)
    return operator, 10 ** rng.uniform(-6 if mesh.dim == 3 else -9, -3)


def sweep(comm, seeds):
    """For each seed, ‖D^(−½) (A − B) D^(−½)‖₂ / tol for the spread B, and the share of unknowns that this rank sees."""
    results = []
    for seed in seeds:
        operator, tol = swept(seed)
        size = operator.shape[0]
        with together(comm) as team:
            # With fewer stand-ins than usual, even these small meshes have many.
            fewer = mock.patch.dict(views._HALVINGS, {1: 1, 2: 2, 3: 2})
            with fewer, mock.patch.object(views, "stand_ins", wraps=views.stand_ins) as stand_ins:
                B, diagonal, owners = assemble(team, operator, tol)
            # Each rank has some rows of the exact matrix.
            own = np.flatnonzero(owners == team.rank)
            exact = hf.FractionalLaplacian(operator.mesh, operator.s, tol / 30).entries(own, np.arange(size))
            x = np.random.default_rng(0).standard_normal(size)
            for _ in range(25):
                x = x / np.linalg.norm(x) / np.sqrt(diagonal)
                x = gathered(team, owners, exact @ x - B @ x[own]) / np.sqrt(diagonal)
        results.append((np.linalg.norm(x) / tol, stand_ins.call_args[0][1].mean()))
    return results


def short_sweep(comm):
    return sweep(comm, [0, 1])


def long_sweep(comm):
    return sweep(comm, range(2, 12))


def balance(comm):
    """The pairs that this rank computes and the unknowns that it owns, on a mesh with thin cells at one side."""
    operator = hf.FractionalLaplacian(thin_on_one_side(0.04), 0.5)
    with together(comm) as team, mock.patch.object(close, "_computed", wraps=close._computed) as computed:
        A, _, _ = assemble(team, operator, 1e-5)
    return computed.call_args[0][2].nnz, A.shape[0]


def iterations(comm):
    meshes = [hf.meshes.disc(0.02), hf.meshes.disc(0.008), hf.meshes.square(0.03, 3)]
    return [hf.solve(mesh, 0.75, tol=1e-4, comm=comm, format="h2").iterations for mesh in meshes]


def replicated(comm, domain="disc", rings=80):
    """The most bytes for each unknown, the mesh's included, that `solve` holds on a rank which has no share.

    That is what is left of any rank's memory as their number grows.
    """
    hf.solve(hf.meshes.disc(0.1), 0.3, comm=comm)  # This imports whatever is needed.
    if comm.rank:
        tracemalloc.start()
    mesh = getattr(hf.meshes, domain)(1 / int(rings))
    size = len(mesh.dofs)
    tracemalloc.reset_peak()
    with (
        mock.patch.object(Shares, "_balanced_cuts", lambda *_: np.array([0, size, size])),
        mock.patch.object(close, "_makers", lambda *_: np.zeros(size, np.int32)),
    ):
        hf.solve(mesh, 0.3, tol=1e-2, comm=comm)
    return tracemalloc.get_traced_memory()[1] / size, size


class Unpicklable(Exception):
    def __init__(self, first, second):
        super().__init__(first + second)
        self.hook = lambda: None


def raising(error):
    def function(*arguments, **options):
        raise error

    return function


def outcome(comm, mesh, patch=None, **options):
    start = time.perf_counter()
    try:
        with patch or warnings.catch_warnings():
            hf.solve(mesh, **{"s": 0.5, "tol": 1e-3, **options}, comm=comm)
    except BaseException as error:
        return type(error).__name__, str(error), time.perf_counter() - start
    return "", "", 0


def failing_before(step):
    steps, original = itertools.count(), Ranks._step

    def counted(team, title):
        if next(steps) == step:
            raise OSError(f"before step {step}")
        return original(team, title)

    return mock.patch.object(Ranks, "_step", counted)


def endless_work():
    cancelled = []
    _runtime.watched(lambda: any(cancelled or time.sleep(0.01) for _ in range(6000)), lambda: cancelled.append(True))


def failures(comm):
    """Rank 1 alone goes wrong."""
    mesh, odd = hf.meshes.disc(0.2), comm.rank == 1

    def patch(owner, name, replacement):
        return mock.patch.object(owner, name, replacement) if odd else None

    slow = mock.patch.object(assembly, "assemble", raising(MemoryError("full")) if odd else lambda *_: endless_work())
    results = {
        "callback": outcome(comm, mesh, f=raising(Unpicklable("bad ", "luck")) if odd else wave),
        "argument": outcome(comm, mesh, s=2 if odd else 0.5),
        "no mesh": outcome(comm, None if odd else mesh),
        "interrupt": outcome(comm, mesh, f=raising(KeyboardInterrupt()) if odd else wave),
        "other mesh": outcome(comm, mesh.refine() if odd else mesh),
        "other points": outcome(comm, hf.Mesh(mesh.points * (1 + 1e-6 * odd), mesh.cells)),
        "other s": outcome(comm, mesh, s=0.6 if odd else 0.5),
        "other kernel": outcome(comm, mesh, s=None, kernel=(1 + odd) * MIXED),
        "other f": outcome(comm, mesh, f=0.0 if odd else 1.0),
        "other steps": outcome(comm, mesh, patch(System, "lowest", 1.0)),
        "during work": outcome(comm, mesh, slow),
        "format": outcome(comm, mesh, format="dense"),
        "steps": [outcome(comm, mesh, failing_before(step) if odd else None) for step in (*range(0, 40, 3), 60, 77)],
    }
    return results | {"afterwards": hf.solve(mesh, 0.5, comm=comm).energy}


def differences(comm):
    """Rank 1 alone has another argument."""
    mesh, odd = hf.meshes.interval(0.1), comm.rank == 1
    calls = {
        "f": lambda: hf.evolve(mesh, 0.5, 0.0, [1], lambda x, t: t * (1 + odd * (t > 0.9)), comm=comm),
        "nonlinear": lambda: hf.solve(mesh, 0.5, nonlinear=lambda x, u: u ** (3 - odd), comm=comm),
        "accuracy": lambda: hf.solve(mesh, 0.5, accuracy=0.1 if odd else None, comm=comm),
        "accuracy, of pairs": lambda: hf.eigenpairs(mesh, 0.5, 1, accuracy=None if odd else 0.1, comm=comm),
        "estimate": lambda: hf.solve(mesh, 0.5, estimate=odd, comm=comm),
    }
    results = {}
    for name, call in calls.items():
        try:
            call()
        except ValueError as error:
            results[name] = str(error)
    return results


def partial_work(comm):
    """Rank 1 alone is interrupted, in its fifth step."""
    steps, original = itertools.count(), Stepper.step

    def step(*arguments):
        if comm.rank and next(steps) == 4:
            raise KeyboardInterrupt
        return original(*arguments)

    try:
        with mock.patch.object(Stepper, "step", step):
            hf.evolve(hf.meshes.interval(0.1), 0.5, 1.0, [0.2, 0.4, 0.6], step=0.1, comm=comm)
    except KeyboardInterrupt as error:
        return error.partial.times.tolist()


def large_parcel(comm):
    """The last byte of more than 2 GiB that the first rank sends."""
    with together(comm) as team:
        parcel = np.zeros(2**31 + 8 if team.rank == 0 else 1, np.uint8)
        parcel[-1] = 7
        return int(team.deliver({1: parcel}).get(0, parcel)[-1]), len(team.each(parcel)[0])


def killed(comm):
    hf.solve(hf.meshes.disc(0.2), 0.5, lambda x: comm.rank and os.kill(os.getpid(), signal.SIGKILL), comm=comm)


def within_exchange(comm):
    with together(comm) as team:
        team.each(Unpicklable("a", "b") if comm.rank else None)


if __name__ == "__main__":
    from mpi4py import MPI

    warnings.simplefilter("error", RuntimeWarning)
    results = globals()[sys.argv[1]](MPI.COMM_WORLD)
    Path(sys.argv[2], f"{MPI.COMM_WORLD.rank}.pickle").write_bytes(pickle.dumps(results))
