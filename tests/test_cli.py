import csv
import fcntl
import json
import os
import pty
import re
import shlex
import struct
import subprocess
import sys
import termios
from itertools import product
from pathlib import Path

import meshio
import numpy as np
import pytest
from cases import DATA, needs_gmsh, slit
from matplotlib.image import imread

import pyhfrac as hf
from pyhfrac.cli import main
from pyhfrac.matrix.trees.toolkit import has_h2tools


@pytest.fixture
def run(capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line):
        try:
            status = main(shlex.split(line))
        except SystemExit as exit:
            status = exit.code
        return status, *capfd.readouterr()

    return run


def test_solve(run):
    status, out, err = run("solve lshape:0.1 -s 0.5 -f 2 -o u.vtu --plot u.png --json")
    u = hf.solve(hf.meshes.lshape(0.1), 0.5, 2)
    assert (status, err) == (0, "") and json.loads(out)["energy"] == pytest.approx(u.energy)
    np.testing.assert_allclose(meshio.read("u.vtu").point_data["u"], u.values)
    assert imread("u.png").std() > 0.1
    status, out, _ = run("solve u.vtu -s 0.5 -f 2 --format h")
    assert status == 0 and f"{u.energy:.5f}"[:-1] in out


def test_accuracy_prints_only_true_digits(run):
    status, out, err = run("solve interval:1 -s 0.5 --accuracy 2e-3 -o u.vtu --plot u.png")
    figures = dict(line.split(maxsplit=1) for line in out.splitlines())
    assert (status, err) == (0, "") and float(figures["error"]) < 2e-3 and figures["degree"] == "3"
    assert figures["energy"] in ("1.57079", "1.57080") and figures["max"] in ("1.00", "1.000")
    assert hf.read_function("u.vtu").degree == 3 and imread("u.png").shape[1] > 2 * imread("u.png").shape[0]
    assert json.loads(run("solve interval:1 -s 0.5 --accuracy 2e-2 -o u.dat --json")[1])["degree"] == 1

    out = run("solve interval:0.1 -s 0.5 -f 1 -f x --estimate --plot u.png --json")[1]
    expected = hf.solve(hf.meshes.interval(0.1), 0.5, [1, lambda x: x[:, 0]], estimate=True)
    assert json.loads(out)["error"] == pytest.approx([u.error for u in expected])
    assert "energy         1.5\n" in run("solve interval:0.1 -s 0.5 --estimate")[1]

    out = run("eigenpairs interval:1 -s 0.5 -k 2 --accuracy 1e-2 --plot modes.png")[1]
    assert re.search(r"^1 +1\.157(8|7\d) +\d\.\de-03$", out, re.MULTILINE)
    assert max(json.loads(run("eigenpairs interval:1 -s 0.5 --accuracy 1e-2 --json")[1])["errors"]) < 1e-2


def test_several_sources_with_a_reaction_and_exterior_data(run):
    options = "-f 1 -f -x --reaction 2 --domain 'hypot(x, y) < 0.75' --exterior -1+x^2+y^2"
    status, out, err = run(f"solve disc:0.25 --grading 2 -s 0.5 {options} -o u.vtu --plot u.png --json")
    data = {"reaction": 2, "domain": lambda x: np.hypot(*x.T) < 0.75, "exterior": lambda x: (x**2).sum(axis=1) - 1}
    solutions = hf.solve(hf.meshes.disc(0.25, 2), 0.5, [1, lambda x: -x[:, 0]], **data)
    assert (status, err) == (0, "") and json.loads(out)["energy"] == pytest.approx([u.energy for u in solutions])
    np.testing.assert_allclose(meshio.read("u.vtu").point_data["u2"], solutions[1].values, atol=1e-12)


@pytest.mark.slow
def test_formulas_for_each_term(run):
    mesh = hf.meshes.disc(0.34)
    options = "-s 0.75 --reaction -x --drift '-y, max(x, 0)' --nonlinear '-u + y*u^3' --exterior '1/(1 + x^2)' --json"
    terms = {
        "reaction": lambda x: -x[:, 0],
        "drift": lambda x: np.column_stack([-x[:, 1], np.maximum(x[:, 0], 0)]),
        "nonlinear": lambda x, u: -u + x[:, 1] * u**3,
        "exterior": lambda x: 1 / (1 + x[:, 0] ** 2),
    }
    status, out, err = run(f"solve disc:0.34 {options} -f 0.5 --guess 1 --plot u.png")
    assert (status, err) == (0, "") and imread("u.png").std() > 0.05
    assert json.loads(out)["energy"] == pytest.approx(hf.solve(mesh, 0.75, 0.5, guess=1, **terms).energy)
    out = run(f"evolve disc:0.34 {options} --u0 1 --times 0.2 --step 0.1")[1]
    assert json.loads(out)["max"] == pytest.approx([hf.evolve(mesh, 0.75, 1, [0.2], step=0.1, **terms)[0].values.max()])
    out = run("eigenpairs disc:0.34 -s 0.5 -k 2 --reaction -x --json")[1]
    assert json.loads(out)["eigenvalues"] == pytest.approx(hf.eigenpairs(mesh, 0.5, 2, reaction=terms["reaction"])[0])
    energies = {
        json.loads(run(f"solve disc:0.34 -s 0.9 --drift {b} --json")[1])["energy"] for b in ("-1,0", "'(-1, 0)'")
    }
    assert list(energies) == pytest.approx([hf.solve(mesh, 0.9, drift=[-1, 0]).energy])
    status, _, err = run("evolve interval:1 -s 0.5 --u0 5 --until 1 --nonlinear -u^2")
    assert status == 1 and "blows up at about t = 0.32" in err


@pytest.mark.filterwarnings("ignore:.*quadrilaterals")
def test_physical_groups_and_refinement(run):
    path = DATA / "gmsh" / "order1_4.1_binary_parametric.msh"
    assert "groups         'both', 1, 2\n" in run(f"info {path}")[1]
    out = run(f"solve {path} -s 0.5 --refine all --refine 2 --refine 'y < 0.3' --domain 2 --json")[1]
    mesh = hf.read_mesh(path).refine().refine(lambda x: x[:, 0] > 1).refine(lambda x: x[:, 1] < 0.3)
    assert json.loads(out)["energy"] == pytest.approx(hf.solve(mesh, 0.5, domain=2).energy)
    assert "'3' is no physical group (the mesh has 'both', 1, 2)" in run(f"solve {path} -s 0.5 --domain 3")[2]


@needs_gmsh
def test_polygon(run):
    out = run("info polygon:0.5 --vertices '-1,0 2,0 2, 1 -1,1' --hole '0,.2 1,.2 0,.6' --json")[1]
    assert json.loads(out)["measure"] == pytest.approx(2.8)


def test_eigenpairs(run):
    status, out, err = run("eigenpairs lshape:0.25 -s 0.5 -k 2 -o modes.vtu --plot modes.png --json")
    values, modes = hf.eigenpairs(hf.meshes.lshape(0.25), 0.5, 2)
    assert (status, err) == (0, "") and json.loads(out)["eigenvalues"] == pytest.approx(values)
    assert imread("modes.png").std() > 0.1 and f"{values[1]:.6f}"[:-1] in run("eigenpairs modes.vtu -s 0.5")[1]
    out = run("solve modes.vtu -s 0.5 -f u1 --refine 'x < 0' --json")[1]
    mesh = modes[0].mesh.refine(lambda x: x[:, 0] < 0)
    assert json.loads(out)["energy"] == pytest.approx(hf.solve(mesh, 0.5, modes[0](mesh.points)).energy)


def test_evolve(run):
    line = "evolve interval:0.1 -s 0.5 --u0 -x -f 'x*t' --until 1 --frames 2 --step 0.1 -o u.pvd --plot u.png --json"
    status, out, err = run(line)
    series = hf.evolve(hf.meshes.interval(0.1), 0.5, lambda x: -x, [0, 0.5, 1], lambda x, t: x * t, step=0.1)
    assert (status, err) == (0, "") and json.loads(out)["max"] == pytest.approx([u.values.max() for u in series])
    assert "u_0002.vtu" in Path("u.pvd").read_text() and imread("u.png").std() > 0.05
    assert "\n0.25  " in run("evolve u_0002.vtu -s 0.5 --u0 u --times 0.25,2")[1]
    assert "this is the mesh file" in run("evolve u_0002.vtu -s 0.5 --u0 u --until 1 -o u.pvd")[2]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve disc:0.5 -s 0.5 -f t", "'t' is none of x, y, z, pi, e"),
        ("solve disc:0.5 -s 0.5 --domain plate", "no physical group (the mesh has none), and no formula"),
        ("solve disc:0.5 -s 0.5 --domain x", "true or false"),
        ("solve disc:0.5 -s 0.5 --hole '0,0 1,0 0,1'", "belong to the domain polygon:H"),
        ("info polygon:0.5", "needs its corners"),
        ("info polygon:0.5 --vertices 0,0,1", "expected points as in"),
        ("solve cube:0.5 -s 0.5 --degree 3", "degree = 3 is not supported in 3D"),
        ("solve disc:0.5 -s 0.5 --degree 2 -o u.dat", "cannot hold a function of degree 2"),
        ("solve disc:0.5 -s 0.5 --accuracy 0", "accuracy must lie in the open interval"),
        ("evolve disc:0.5 -s 0.5 --u0 1", "--times --until is required"),
        ("evolve disc:0.5 -s 0.5 --u0 1 --times 1 --frames 2", "--frames belongs to --until"),
        ("evolve disc:0.5 -s 0.5 --u0 1 --until 1 -o u.vtu", "saved as .pvd"),
        ("evolve disc:0.5 -s 0.5 --u0 1 --until 1 --frames 100000000000000", "needs about"),
        ("evolve disc:0.5 -s 0.5 --u0 1 --until 1 -f 1/t", "no finite value at"),
    ],
)
def test_bad_problems(run, line, message):
    status, out, err = run(line)
    assert status in (1, 2) and out == "" and message in err and err.count("\n") == 1


def test_right_hand_sides(run):
    """The mesh stands upright in its file, whose coordinates the formula must use."""
    mesh = hf.meshes.disc(0.2)
    (x, y), unused = mesh.points.T, [[np.nan]]
    points = np.vstack([np.column_stack([x, 5 + 0 * x, y]), [9, 9, 9]])
    fields = {"heat flux": np.append(1 - x + 2 * y, unused), "gap": np.append(x * np.nan, 0), "wind": points}
    meshio.write_points_cells("my part.vtu", points, [("triangle", mesh.cells)], point_data=fields)
    expected = hf.solve(mesh, 0.5, 1 - x + 2 * y).energy
    for f in "heat flux", "-x + 2*z + y/5", "-x+z*2+1":
        status, out, err = run(f"solve 'my part.vtu' -s 0.5 -f '{f}' --json")
        assert (status, err) == (0, "") and json.loads(out)["energy"] == pytest.approx(expected)
    assert json.loads(run("solve disc:0.2 -s 0.5 -f -1e3 --json --plot u.svg")[1])["max"] == 0
    assert json.loads(run("info 'my part.vtu' --json")[1])["point_fields"] == ["heat flux", "gap"]
    for f, cause in ("heat", "has 'heat flux', 'gap'"), ("gap", "'gap' must be finite"), ("wind", "not one real"):
        assert cause in run(f"solve 'my part.vtu' -s 0.5 -f {f}")[2]


@pytest.mark.filterwarnings("always:.*merged")
def test_notes_go_to_standard_error(run):
    mesh = slit(0.0)
    np.savez("slit", points=mesh.points, cells=mesh.cells)
    status, out, err = run("info slit.npz --json")
    assert (status, json.loads(out)["unknowns"]) == (0, 25)
    assert err == "pyhfrac: warning: slit.npz: merged 3 coincident vertices\n"
    assert json.loads(run("info slit.npz --json --no-merge")[1])["unknowns"] == 22


def test_inverse(run):
    status, out, err = run("inverse square:0.08 -s 0.5 --ranks 1,3,6 --csv r.csv --plot r.png --json")
    curves = json.loads(out)["curves"]
    with Path("r.csv").open() as file:
        errors = [float(row["error"]) for row in csv.DictReader(file)]
    assert (status, err) == (0, "") and imread("r.png").std() > 0.05
    assert errors == [error for method in ("svd", "arithmetic", "lu") for error in curves[method]["errors"]]
    assert f"{errors[1]:.2e}" in run("inverse square:0.08 -s 0.5 --ranks 1,3,6 --methods svd")[1]


def test_inverse_without_far_blocks(run):
    status, out, err = run("inverse disc:0.5 -s 0.5 --plot r.png --json")
    assert (status, err) == (0, "") and json.loads(out)["curves"]["svd"]["rate"] is None


def test_compare(run):
    status, out, err = run("compare disc:0.15 -s 0.7 --tols 1e-3,1e-6 --refinements 1 --csv c.csv --plot c.png --json")
    rows, formats = json.loads(out)["rows"], {"dense", "h", "h2", *["mcbh"] * has_h2tools()}
    assert (status, err) == (0, "") and imread("c.png").std() > 0.05
    assert {(row["unknowns"], row["matrix"], row["format"]) for row in rows} == set(
        product((127, 547), ("A", "inverse"), formats)
    )
    assert all(row["error"] <= (row["tol"] or 1e-7) and row["build_seconds"] > 0 for row in rows)
    with Path("c.csv").open() as file:
        assert [float(row["error"]) for row in csv.DictReader(file)] == [row["error"] for row in rows]


def test_compare_measures_the_true_error(run):
    row = json.loads(run("compare disc:0.06 -s 0.7 --tols 1e-4 --formats h2 --refinements 0 --json")[1])["rows"][0]
    operator = hf.FractionalLaplacian(hf.meshes.disc(0.06), 0.7)
    A, H2 = operator.assemble("dense"), operator.assemble("h2", 1e-4)
    assert row["error"] == pytest.approx(np.linalg.norm(A - H2.toarray(), 2) / np.linalg.norm(A, 2), rel=0.05)
    assert (row["bytes"], row["max_rank"]) == (H2.nbytes, H2.max_rank)


def test_info(run):
    figures = json.loads(run("info interval:0.25 --json --plot mesh.svg")[1])
    assert (figures["dimension"], figures["unknowns"], figures["measure"], figures["longest_edge"]) == (1, 7, 2, 0.25)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("solve disc:0.5 -s 1.5", "s must lie in"),
        ("solve disc:0.5 -s nan", "s must lie in"),
        ("solve disc:0.5 -s half", "invalid float"),
        ("solve disc:0.5", "-s --kernel is required"),
        ("solve disc -s 0.5", "needs a mesh size"),
        ("solve disc:-1 -s 0.5", "h must"),
        ("solve missing.msh -s 0.5", "missing.msh: no such file"),
        ("solve nan.npz -s 0.5", "NaN"),
        ("solve range.npz -s 0.5", "out of range"),
        ("solve flat.npz -s 0.5", "degenerate"),
        ("solve bare.npz -s 0.5", "no interior vertex"),
        ("solve disc:0.5 -s 0.5 -o nowhere/u.vtu", "does not exist"),
        ("solve disc:0.5 -s 0.5 -o u.stl", "can be saved as"),
        ("solve disc:0.5 -s 0.5 --plot u", "extension"),
        ("inverse bare.npz -s 0.5 --csv bare.npz", "is the mesh file"),
        ("inverse disc:0.5 -s 0.5 --ranks a", "integers"),
        ("inverse disc:0.5 -s 0.5 --methods qr", "method must be"),
        ("compare disc:0.5 -s 0.5 --formats h3", "format must be"),
        ("compare disc:0.5 -s 0.5 --tols 1e-20", "is below"),
        ("solve disc:0.5 -s 0.5 -f 'sqrt(x)'", "no finite value at (-"),
        ("solve disc:0.5 -s 0.5 -f nan", "f must be finite"),
        ("solve disc:0.5 -s 0.5 -f 2x", "syntax"),
        ("solve disc:1e-9 -s 0.5", "of memory"),
        ("solve disc:0.002 -s 0.5 --format dense", "use format='h2'"),
        ("info disc:1e-9", "use a larger mesh size"),
        ("compare disc:0.5 -s 0.5 --refinements 30", "of memory"),
        ("", "required"),
    ],
)
def test_bad_input_gives_one_line(run, line, cause):
    for name, points, last in [("nan", [0, np.nan], 1), ("range", [0, 1], 2), ("flat", [1, 1], 1), ("bare", [0, 1], 1)]:
        np.savez(name, points=points, cells=[[0, last]])
    status, out, err = run(line)
    assert status != 0 and out == "" and err.count("\n") == 1
    assert err.startswith("pyhfrac: error:") and cause in err


def test_progress_shows_on_a_terminal():
    """The bar's delay is removed, so that the test does not depend on the machine's speed."""
    code = "from pyhfrac._support import runtime as _runtime; from pyhfrac import cli; "
    code += "_runtime._DELAY = 0; cli.main('solve disc:0.1 -s 0.5 --format h'.split())"
    reader, terminal = pty.openpty()
    fcntl.ioctl(terminal, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
    subprocess.run([sys.executable, "-c", code], stderr=terminal, stdout=subprocess.DEVNULL, check=True)
    assert "near blocks:" in os.read(reader, 10_000).decode()
    os.close(reader)
    os.close(terminal)
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stderr == b""
