"""Slips that a user makes. Each gets the right result, or a message that says what happened."""

import json
import os
import shutil
import subprocess
import sys
import warnings
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from cases import slow

import pyhfrac as hf
from pyhfrac import cli

DISC = hf.meshes.disc(0.2)
SQUARE = hf.meshes.square(0.25)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_a_function_of_one_point_has_the_right_energy():
    u = hf.solve(hf.meshes.disc(0.05), 0.5, lambda x: np.exp(-(np.linalg.norm(x) ** 2)))
    assert u.energy == pytest.approx(0.6511, abs=5e-5)


@pytest.mark.parametrize("mesh", [hf.meshes.interval(0.2), slow(DISC)], ids=repr)
@pytest.mark.parametrize(
    ("one", "many"),
    [
        (lambda x: float(np.linalg.norm(x - 0.3) < 0.2), lambda x: np.linalg.norm(x - 0.3, axis=1) < 0.2),
        (lambda x: np.linalg.norm(x, np.inf), lambda x: np.abs(x).max(axis=1)),
        (lambda x: np.sum(x[:, 0] ** 2), lambda x: x[:, 0] ** 2),
        (lambda x: 2.0 if x.shape[1] else 0.0, 2.0),
    ],
)
def test_functions_of_one_point(one, many, mesh):
    operator = hf.FractionalLaplacian(mesh, 0.5)
    np.testing.assert_allclose(operator.load(one), operator.load(many), rtol=1e-13)


@pytest.mark.slow
def test_initial_values_sources_and_regions_of_one_point():
    def results(length):
        (u,) = hf.evolve(DISC, 0.5, length, [0.1], lambda x, t: t * length(x), step=0.05)
        v = hf.solve(DISC, 0.5, domain=lambda x: length(x) < 0.6, exterior=lambda x: 1 - length(x))
        return np.append(u.values, v.values)

    np.testing.assert_allclose(results(np.linalg.norm), results(lambda x: np.hypot(*x.T)), atol=1e-12)


def test_a_constant_is_not_called_for_each_point():
    calls = []
    u = hf.solve(DISC, 0.5, lambda x: calls.append(1) or 1.0)
    assert u.energy == pytest.approx(hf.solve(DISC, 0.5).energy, rel=1e-12) and len(calls) < 20


def test_a_norm_over_all_points_is_reported():
    with pytest.warns(UserWarning, match="lack axis=1") as caught:
        hf.solve(DISC, 0.5, lambda x: x[:, 0] * np.exp(-(np.linalg.norm(x) ** 2)))
    assert caught[0].filename == __file__
    noise = np.random.default_rng(0).standard_normal
    assert hf.solve(DISC, 0.5, lambda x: noise(len(x))).energy > 0


def test_a_function_may_reuse_its_buffer():
    buffer, operator = np.empty(1 << 20), hf.FractionalLaplacian(DISC, 0.5)
    assert np.array_equal(
        operator.load(lambda x: np.exp(x[:, 0], buffer[: len(x)])), operator.load(lambda x: np.exp(x[:, 0]))
    )


def test_a_source_cannot_depend_on_the_solution():
    with pytest.raises(TypeError, match="cannot depend on the solution u"):
        hf.evolve(DISC, 0.5, 1, [1], lambda x, u: u - u**3)
    with pytest.warns(UserWarning, match="the time as its argument 'y'"):
        hf.evolve(DISC, 0.5, 1, [1], lambda x, y: y, step=1)
    line = hf.meshes.interval(0.5)
    with pytest.warns(UserWarning, match="the points as its argument 'u'"):
        hf.evolve(line, 0.5, 1, [1], lambda u: u - u**3, step=1)
    with pytest.warns(UserWarning, match="the points as its argument 'u'"):
        hf.solve(line, 0.5, lambda u: u - u**3)
    assert hf.evolve(line, 0.5, 0, [1], lambda x, tau: tau, step=1)[0].energy > 0


@pytest.mark.parametrize("kind", [int, np.uint8, float])
def test_masks_of_zeros_and_ones(kind):
    mask = SQUARE.points[SQUARE.cells].mean(axis=1)[:, 0] > 0
    assert np.array_equal(SQUARE.refine(mask.astype(kind)).cells, SQUARE.refine(mask).cells)
    assert hf.solve(SQUARE, 0.5, domain=mask.astype(kind)).energy == hf.solve(SQUARE, 0.5, domain=mask).energy


def test_indices_that_look_like_a_mask():
    pair = hf.Mesh([0, 1, 2], [[0, 1], [1, 2]])
    assert len(pair.refine([0, 1]).cells) == 4 and pair.refine([1, 1]).measure == 2
    with pytest.warns(UserWarning, match="81 of them for 128 cells"):
        SQUARE.refine((SQUARE.points[:, 0] > 0).astype(int))


def test_a_mesh_that_follows_the_domain_keeps_its_cells():
    assert "9 unknowns" in repr(hf.solve(SQUARE, 0.5, domain=lambda x: np.abs(x).max(axis=1) < 0.5))
    assert "19 unknowns" in repr(hf.solve(DISC, 0.5, domain=lambda x: np.hypot(*x.T) < 0.6))


@pytest.mark.parametrize("name", ["interval", "square", "lshape", "disc", "cube", "ball"])
def test_a_number_of_cells_as_the_mesh_size(name):
    with pytest.warns(UserWarning, match=r"for 32 cells across, use h = 0\.0625"):
        getattr(hf.meshes, name)(32)


def run(capsys, *words):
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        return cli.main(words), *capsys.readouterr()


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        (["square:32"], 0, "use h = 0.0625"),
        (["disk:0.2"], 1, "did you mean disc?"),
        (["disc:0,2"], 1, "with a point, as in disc:0.2"),
        (["disc:0.5", "--drift", "1"], 1, "--drift '1' must have 2 components"),
        (["disc:0.5", "--nonlinear", "v^2"], 1, "'v' is none of x, y, z, u"),
        (["disc:0.5", "--refine", "2"], 1, "--refine all --refine all"),
    ],
)
def test_messages_of_the_command(words, status, message, capsys):
    result, _, errors = run(capsys, "solve", "-s", "0.5", *words)
    assert result == status and message in errors


def test_the_command_counts_the_unknowns_of_the_domain(capsys):
    words = ["solve", "square:0.25", "-s", "0.5", "--json", "--domain", "x>0 and y>0"]
    status, output, errors = run(capsys, *words)
    assert (status, json.loads(output)["unknowns"], errors) == (0, 9, "")


def test_messages_of_the_library(tmp_path):
    operator, u = hf.FractionalLaplacian(DISC, 0.5), hf.solve(DISC, 0.5)
    A, x = operator.assemble(), u.values[DISC.dofs]
    with pytest.raises(TypeError, match="only the command line reads formulas"):
        hf.solve(DISC, 0.5, "1+x^2")
    with pytest.raises(ValueError, match=r"first coordinate is x\[:, 0\]"):
        hf.solve(DISC, 0.5, lambda x: x[0] ** 2 + x[1] ** 2)
    for slip in (
        *(hf.cholesky, hf.lu, hf.inverse, hf.norm2),
        *(lambda op: op @ x, lambda op: x @ op, lambda op: hf.inverse_error(op, A), lambda op: hf.save(tmp_path, op)),
    ):
        with pytest.raises(TypeError, match=r"not assembled yet.*\.assemble\(\)"):
            slip(operator)
    for apply in A.__matmul__, hf.cholesky(A).solve, hf.lu(A).inv.dot:
        for argument in u, u.values:
            with pytest.raises((TypeError, ValueError), match=r"u\.coefficients"):
                apply(argument)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
@pytest.mark.parametrize("name", [b"caf\xe9.pvd", b"a\x01&<b.pvd", "é 網.pvd".encode()])
def test_a_series_with_an_odd_name(name, tmp_path, capsys):
    path = tmp_path / os.fsdecode(name)
    assert run(capsys, "evolve", "disc:0.5", "-s", "0.5", "--u0", "1", "--times", "0,1", "-o", str(path))[0] == 0
    frames = [tmp_path / frame.get("file") for frame in ElementTree.parse(path).iter("DataSet")]
    assert len(frames) == 2 and all(hf.read_mesh(frame).dim == 2 for frame in frames)


def test_the_installed_copy_serves_within_a_checkout(tmp_path):
    (installed,) = map(Path, hf.__path__)
    shutil.copytree(installed, tmp_path / "pyhfrac", ignore=shutil.ignore_patterns("*.so", "__pycache__"))
    program = "import pyhfrac as hf; print(hf.studies.__file__, hf.comparison.Row, hf.solve(hf.meshes.disc(1), 0.5))"
    environment = {**os.environ, "PYTHONPATH": str(installed.parent)}
    output = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, env=environment, text=True)
    assert output.startswith(str(installed / "studies"))
