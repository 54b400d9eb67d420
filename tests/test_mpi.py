import json
import pickle
import subprocess
import sys
from functools import cache

import meshio
import numpy as np
import pytest
import ranks
from cases import cornered, matrices, mpiexec, needs_h2tools, needs_mpi, slow, spectral_norm

import pyhfrac as hf
from pyhfrac import cli
from pyhfrac.solvers.distributed.shares import Shares

PYHFRAC = [sys.executable, "-m", "pyhfrac"]


def launch(job, size, folder, **options):
    return mpiexec("-n", size, sys.executable, ranks.__file__, job, folder, **options)


def results_of(job, size, folder, **options):
    finished = launch(job, size, folder, **options)
    assert (finished.returncode, finished.stderr) == (0, "")
    return [pickle.loads((folder / f"{rank}.pickle").read_bytes()) for rank in range(size)]


def listed(solutions):
    return solutions if isinstance(solutions, list) else [solutions]


@cache
def serial(name):
    """The matrix of the energy norm, and the solutions from a dense factorization."""
    make, options = ranks.PROBLEMS[name]
    kernel = options.get("kernel") or hf.kernels.fractional(options["s"])
    exact = listed(hf.solve(make(), **options | {"tol": options["tol"] / 30, "format": "dense"}))
    operator = hf.NonlocalOperator(exact[0].mesh, kernel, 1e-4, degree=options.get("degree", 1))
    return operator.assemble("dense") + options.get("reaction", 0) * operator.mass(), exact


@needs_mpi
@pytest.mark.parametrize("size", [slow(1), 2, slow(3), slow(4)])
def test_ranks_give_the_serial_solution(size, tmp_path):
    first, *others = results_of("solutions", size, tmp_path, env={"OMP_NUM_THREADS": str(1 + (size == 2))})
    for name, (_, options) in ranks.PROBLEMS.items():
        A, exact = serial(name)
        for k, (u, v) in enumerate(zip(listed(first[name]), exact, strict=True)):
            error, x = (u - v).coefficients, v.coefficients
            assert error @ A @ error <= options["tol"] ** 2 * (x @ A @ x), name
            assert u.iterations <= (19 if "degree" in options else 14), name
            assert u.energy == pytest.approx(v.energy, rel=10 * options["tol"]), name
            assert all(np.array_equal(listed(other[name])[k].values, u.values) for other in others), name


@needs_mpi
@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 3])
def test_ranks_serve_each_term_and_each_problem(size, tmp_path):
    first, *others = results_of("with_terms", size, tmp_path)
    for name, exact in ranks.with_terms(None).items():
        for k, (u, v) in enumerate(zip(listed(first[name]), listed(exact), strict=True)):
            assert u.distance(v) <= (6e-5 if name == "chosen steps" else 5e-6) * v.norm(), name
            assert all(np.array_equal(listed(other[name])[k].values, u.values) for other in others), name


@needs_mpi
@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 3])
def test_ranks_reach_an_accuracy_or_stop_together(size, tmp_path):
    first, *others = results_of("adaptive", size, tmp_path)
    finer = hf.solve(hf.meshes.square(0.7), **ranks.ADAPTIVE | {"accuracy": 3e-3, "degree": 3})
    for k, (u, v) in enumerate(zip(first["solutions"], finer, strict=True)):
        assert 0.67 < u.error / (1 - u.energy / v.energy) ** 0.5 < 2 and u.error < 0.02
        assert all(np.array_equal(other["solutions"][k].values, u.values) for other in others)
    for each in first, *others:
        assert len(each["warnings"]) == 1 and "too little memory" in each["warnings"][0]
        assert each["best"].error == first["best"].error > 1e-2


@needs_mpi
def test_shares_add_up_to_the_matrix(tmp_path):
    results = results_of("matrices", 4, tmp_path)
    A, exact, XBX = np.array(results[0]["A"]), matrices(ranks.bar(14), 0.5)[0], results[0]["XBX"]
    weights = exact.diagonal() ** -0.5
    assert spectral_norm(weights * (A - exact) * weights[:, None]) <= 1e-4
    np.testing.assert_allclose([A, np.diag(results[0]["diagonal"])], [A.T, np.diag(A.diagonal())], atol=1e-15)
    assert np.abs(XBX - XBX.T).max() < 1e-12 * XBX.max() and np.linalg.eigvalsh(XBX)[0] > 0

    (_, fewer), (held, sent) = (np.array([each[rings] for each in results]).T for rings in (30, 60))
    whole = hf.FractionalLaplacian(hf.meshes.disc(1 / 60), 0.5).assemble("h2", 1e-3).nbytes
    assert held.max() <= 0.3 * whole and whole <= held.sum() <= 1.01 * whole
    assert sent.sum() <= 2.6 * fewer.sum()  # like the cuts' length, not like the unknowns


@needs_mpi
@pytest.mark.parametrize(("job", "size"), [("short_sweep", 3), pytest.param("long_sweep", 4, marks=pytest.mark.slow)])
def test_stand_ins_keep_the_tolerance(job, size, tmp_path):
    errors, seen = np.array(results_of(job, size, tmp_path)).T
    assert errors.max() <= 1 and (seen.min(axis=1) < 0.8).all()


@needs_mpi
def test_the_close_entries_of_thin_cells_are_shared(tmp_path):
    pairs, unknowns = np.array(results_of("balance", 3, tmp_path)).T
    assert pairs.max() < 2 * pairs.mean() and pairs.min() > pairs.mean() / 3
    # The first rank's blocks find their close entries in the table, and so it takes more of them.
    assert unknowns[0] > 1.1 * unknowns[-1]


@needs_mpi
@pytest.mark.slow
def test_the_spread_hierarchy_needs_about_the_iterations_of_the_serial_one(tmp_path):
    spread = np.array(results_of("iterations", 6, tmp_path)[0])
    assert (spread <= np.array(ranks.iterations(None)) + 3).all()


@needs_mpi
def test_a_rank_without_a_share_holds_little_more_than_the_mesh(tmp_path):
    assert results_of("replicated", 2, tmp_path)[1][0] <= 400


@needs_mpi
def test_an_error_on_one_rank_is_raised_on_all(tmp_path):
    first, odd, last = results_of("failures", 3, tmp_path)
    assert odd["callback"][:2] == ("Unpicklable", "bad luck")
    for results in first, last:
        assert results["callback"][:2] == ("RuntimeError", "on rank 1: Unpicklable: bad luck")
        assert results["interrupt"][:2] == ("KeyboardInterrupt", "on rank 1: KeyboardInterrupt")
        for name, kind in ("argument", "ValueError"), ("no mesh", "TypeError"), ("during work", "MemoryError"):
            assert results[name][:2] == (kind, f"on rank 1: {odd[name][1]}") and odd[name][0] == kind
        assert results["during work"][2] < 60  # the work was cancelled, not finished
        for (kind, message, _), (_, cause, _) in zip(results["steps"], odd["steps"], strict=True):
            assert (kind, message) == ("OSError", f"on rank 1: {cause}") and cause.startswith("before step")
    for results in first, odd, last:
        for name in "mesh", "points", "s", "kernel", "f":
            assert (
                results[f"other {name}"][1] == f"every rank must pass the same {name}, but rank 1 differs from rank 0"
            )
        assert results["other steps"][:2] == ("RuntimeError", "the ranks have taken different steps")
        assert "cannot be spread over 3 ranks" in results["format"][1]
        assert results["afterwards"] == pytest.approx(hf.solve(hf.meshes.disc(0.2), 0.5).energy, rel=1e-6)


@needs_mpi
@pytest.mark.parametrize(("job", "message"), [("killed", ""), ("within_exchange", "on rank 1, within an exchange")])
def test_what_cannot_be_agreed_on_ends_the_job(job, message, tmp_path):
    finished = launch(job, 2, tmp_path)
    assert finished.returncode != 0 and message in finished.stderr and not list(tmp_path.iterdir())


@needs_mpi
@pytest.mark.parametrize("options", [[], ["-pmi-port"]])
def test_command(options, tmp_path):
    words = ["solve", "disc:0.1", "-s", "0.5", "-o", "u.vtu", "--json"]
    finished = mpiexec(*options, "-n", 3, *PYHFRAC, *words, cwd=tmp_path)
    figures, exact = json.loads(finished.stdout), hf.solve(hf.meshes.disc(0.1), 0.5)
    assert (finished.returncode, finished.stderr, figures["ranks"]) == (0, "", 3)
    np.testing.assert_allclose(meshio.read(tmp_path / "u.vtu").point_data["u"], exact.values, atol=1e-5)


@needs_mpi
@pytest.mark.parametrize(
    ("second", "message"),
    [(["lost.msh", "-s", "0.5"], "on rank 1: lost.msh"), (["disc:0.2"], "--kernel is required")],
)
def test_command_fails_on_one_rank(second, message, tmp_path):
    first = ["disc:0.2", "-s", "0.5", "-o", "u.vtu"]
    finished = mpiexec("-n", 1, *PYHFRAC, "solve", *first, ":", "-n", 1, *PYHFRAC, "solve", *second, cwd=tmp_path)
    assert finished.returncode != 0 and not finished.stdout and not list(tmp_path.iterdir())
    assert finished.stderr.count("\n") == 1 and message in finished.stderr


def test_command_without_mpi4py(monkeypatch, capsys):
    monkeypatch.setenv("PMI_SIZE", "4")
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    words = ["solve", "disc:0.5", "-s", "0.5"]
    assert cli.main(words) == 1 and "pip install mpi4py" in capsys.readouterr().err
    assert cli.main([*words, "--no-mpi"]) == 0 and not capsys.readouterr().err
    assert cli.main(["info", "disc:0.5"]) == 0 and "info does not share its work" in capsys.readouterr().err


@needs_mpi
@needs_h2tools
def test_mpi_starts_only_when_it_is_asked_for():
    program = """if True:
        import sys, pytest, pyhfrac as hf
        mesh = hf.meshes.disc(0.3)
        hf.solve(mesh, 0.5, format="h2")
        assert "h2tools" in sys.modules and "mpi4py" not in sys.modules
        pytest.raises(TypeError, hf.solve, mesh, 0.5, comm=4).match("comm must be")
        from mpi4py import MPI
        pytest.raises(ValueError, hf.solve, mesh, 0.5, comm=MPI.COMM_WORLD.Split(MPI.UNDEFINED)).match("COMM_NULL")
    """
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("size", [2, 7, 500])
def test_each_block_has_one_rank(size):
    tree = hf.FractionalLaplacian(cornered(0.03, 3), 0.5).partition().trees
    shares = Shares(tree, size, np.ones(len(tree.order), bool))
    near = np.vstack([shares.near(rank) for rank in range(size)])
    far = np.vstack([shares.crossing_pairs(), *map(shares.inner_pairs, range(size))])
    for kept, pairs in (near, tree.near), (far, tree.far):
        assert sorted(kept.tolist()) == pairs[pairs[:, 0] >= pairs[:, 1]].tolist()
    assert not shares.shared[tree.first_child == 0].any() and shares.cuts[[0, -1]].tolist() == [0, len(tree.order)]
    assert np.diff(shares.cuts).max() <= 1.25 * len(tree.order) / size + 48


@needs_mpi
def test_ranks_with_other_arguments_raise_together(tmp_path):
    for results in results_of("differences", 2, tmp_path):
        assert len(results) == 5
        for name, message in results.items():
            assert f"the same {name.partition(',')[0]}," in message


@needs_mpi
def test_each_rank_keeps_the_finished_times(tmp_path):
    assert results_of("partial_work", 2, tmp_path) == [[0.2, 0.4]] * 2


@needs_mpi
@pytest.mark.slow
def test_parcels_may_pass_two_gibibytes(tmp_path):
    assert results_of("large_parcel", 2, tmp_path) == [(7, 2**31 + 8)] * 2
