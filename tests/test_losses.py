"""No failure, signal or slip loses finished work, or a file of the user's."""

import json
import shutil
import signal
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from cases import DATA, needs, needs_gmsh

import pyhfrac as hf
from pyhfrac import cli
from pyhfrac.problems.adaptive import rounds
from pyhfrac.problems.equation import Equation
from pyhfrac.problems.spectrum import _Spectrum
from pyhfrac.solvers.stepping.tr_bdf2 import Stepper

LINE = hf.meshes.interval(0.25)
INPUTS = DATA / "inputs"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line):
        with warnings.catch_warnings():
            warnings.simplefilter("always")
            return cli.main(line.split()), *capsys.readouterr()

    return run


def interrupt(monkeypatch, owner, name, after):
    """Ctrl-C comes in the call after so many. Returns the list of the calls."""
    original, calls = getattr(owner, name), []

    def counted(*arguments, **options):
        if len(calls) == after:
            raise KeyboardInterrupt
        calls.append(1)
        return original(*arguments, **options)

    monkeypatch.setattr(owner, name, counted)
    return calls


@pytest.mark.parametrize("step", [None, 0.002])
def test_the_times_before_a_blow_up_meet_their_tolerance(step):
    options = {"nonlinear": lambda x, u: -(u**2), "step": step, "tol": 1e-4}
    with pytest.raises(RuntimeError, match="blows up") as caught:
        hf.evolve(LINE, 0.5, 3.0, [0, 0.1, 0.2, 0.3, 1, 2], **options)
    partial = caught.value.partial
    assert partial.times.tolist() == [0, 0.1, 0.2, 0.3]
    exact = hf.evolve(LINE, 0.5, 3.0, partial.times, **options | {"tol": 1e-6})
    assert max(u.distance(v) for u, v in zip(partial, exact, strict=True)) < 1e-4 * exact[-1].norm()
    assert partial[-1].energy == pytest.approx(exact[-1].energy, rel=1e-3)


@pytest.mark.parametrize("step", [None, 0.01])
def test_ctrl_c_keeps_the_finished_times(step, monkeypatch):
    times = np.linspace(0, 1, 11)
    with monkeypatch.context() as patch:
        calls = interrupt(patch, Stepper, "_step", after=-1)
        whole = hf.evolve(LINE, 0.5, 1.0, times, step=step)
    interrupt(monkeypatch, Stepper, "_step", after=len(calls) - 2)
    with pytest.raises(KeyboardInterrupt) as caught:
        hf.evolve(LINE, 0.5, 1.0, times, step=step)
    assert [u.values.tolist() for u in caught.value.partial] == [u.values.tolist() for u in whole[:-1]]


def test_ctrl_c_keeps_the_best_solution_so_far(monkeypatch):
    calls = interrupt(monkeypatch, Equation, "solve", after=1)
    for f, kind in (1.0, hf.Solution), ([1.0, np.cos], list):
        calls.clear()
        with pytest.raises(KeyboardInterrupt) as caught:
            hf.solve(LINE, 0.5, f, accuracy=1e-5)
        assert type(caught.value.partial) is kind
    assert caught.value.partial[0].energy == pytest.approx(np.pi / 2, rel=1e-5)
    with pytest.raises(KeyboardInterrupt) as caught:
        hf.solve(LINE, 0.5, accuracy=1e-5)
    assert caught.value.partial is None


def test_an_estimate_that_fails_keeps_the_solution(monkeypatch):
    interrupt(monkeypatch, Equation, "_difference", after=0)
    with pytest.raises(KeyboardInterrupt) as caught:
        hf.solve(LINE, 0.5, estimate=True)
    assert np.array_equal(caught.value.partial.values, hf.solve(LINE, 0.5).values)
    assert caught.value.partial.error is None


def test_the_command_foretells_a_long_run(run, monkeypatch):
    monkeypatch.setattr(rounds, "_HOUR", 1e-6)
    status, _, errors = run("solve interval:0.5 -s 0.5 --accuracy 1e-3 --degree 1")
    assert status == 0
    assert errors.startswith("pyhfrac: warning: accuracy = 0.001 needs about")


def test_the_command_writes_what_is_finished_and_still_fails(run, monkeypatch):
    status, _, errors = run("evolve interval:0.25 -s 0.5 --u0 3 --nonlinear=-u^2 --times 0,0.1,0.2,5 -o u.pvd")
    assert (status, len(list(Path().glob("u_*.vtu")))) == (1, 3)
    assert "is in u.pvd" in errors
    assert "blows up" in errors
    for command, owner, field in ("solve", Equation, "u"), ("eigenpairs -k 2", _Spectrum, "u2"):
        interrupt(monkeypatch, owner, "solve", after=1)
        assert run(f"{command} interval:0.25 -s 0.5 --accuracy 1e-5 -o u.vtu")[0] == 130
        assert hf.read_function("u.vtu", field).norm() > 0.9


@pytest.mark.parametrize(
    ("folder", "files", "line"),
    [
        ("p1afem", ["coordinates.dat", "elements.dat"], "solve coordinates.dat -s 0.5 -o elements.dat"),
        ("table", ["nodes.csv", "elements.csv"], "inverse nodes.csv -s 0.5 --csv ./elements.csv"),
        pytest.param(
            "",
            ["vtk_par.pvtu", "vtk_par_0.vtu", "vtk_par_1.vtu"],
            "eigenpairs vtk_par.pvtu -s 0.5 -o vtk_par_1.vtu",
            marks=needs("vtkmodules"),
        ),
    ],
)
def test_no_file_of_the_input_is_overwritten(folder, files, line, run):
    for name in files:
        shutil.copyfile(INPUTS / folder / name, name)
    status, _, errors = run(line)
    assert (status, "is the mesh file" in errors) == (1, True)
    assert Path(files[-1]).read_bytes() == (INPUTS / folder / files[-1]).read_bytes()


@needs_gmsh
def test_a_file_that_a_script_merges_is_not_overwritten(run):
    hf.meshes.square(0.5).save("part.msh")
    Path("part.geo").write_text('Merge "part.msh";\n')
    assert "is the mesh file" in run("solve part.geo -s 0.5 -o part.msh")[2]


def test_a_frame_that_is_the_input_is_not_removed(run):
    hf.evolve(LINE, 0.5, 1.0, [0, 1, 2], step=1).save("u.pvd")
    assert "is the mesh file" in run("evolve u_0002.vtu -s 0.5 --u0 u --times 1 -o u.pvd")[2]


def test_two_outputs_cannot_share_a_name(run):
    Path("link.png").symlink_to("u.vtu")
    assert "two outputs" in run("inverse square:0.5 -s 0.5 --csv a.png --plot ./a.png")[2]
    assert "two outputs" in run("solve square:0.5 -s 0.5 -o u.vtu --plot link.png")[2]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_shorter_series_removes_the_frames_of_the_longer_alone(tmp_path):
    hf.evolve(LINE, 0.5, 1.0, [0, 1, 2, 3], step=1).save(tmp_path / "u.pvd")
    for name in "u_0007.vtu", "mesh.vtu":
        (tmp_path / name).write_text("mine")
    index = (tmp_path / "u.pvd").read_text()
    (tmp_path / "u.pvd").write_text(index.replace("u_0003.vtu", "mesh.vtu"))
    hf.evolve(LINE, 0.5, 1.0, [0, 1], step=1).save(tmp_path / "u.pvd")
    assert sorted(contents(tmp_path)) == ["mesh.vtu", "u.pvd", "u_0000.vtu", "u_0001.vtu", "u_0003.vtu", "u_0007.vtu"]


@pytest.mark.parametrize("after", range(6))
def test_a_failure_while_a_series_is_put_in_place_leaves_the_old_one(after, tmp_path, monkeypatch):
    hf.evolve(LINE, 0.5, 1.0, [0, 1, 2], step=1).save(tmp_path / "u.pvd")
    before, replace, calls = contents(tmp_path), Path.replace, iter(range(100))
    monkeypatch.setattr(Path, "replace", lambda *paths: 1 / 0 if next(calls) == after else replace(*paths))
    with pytest.raises(ZeroDivisionError):
        hf.evolve(LINE, 0.5, 2.0, [0, 1], step=1).save(tmp_path / "u.pvd")
    assert contents(tmp_path) == before


SIGNALLED = """
import os, pathlib, signal, sys
import meshio, pyhfrac as hf
signal.signal(signal.SIGINT, signal.default_int_handler)  # A job in the background would ignore it.
owner, name = (pathlib.Path, "replace") if sys.argv[2] == "placing" else (meshio, "write")
original = getattr(owner, name)
def signalled(*words, **more):
    original(*words, **more)
    if name == "write" or pathlib.Path(words[1]).parent == pathlib.Path.cwd():
        os.kill(os.getpid(), int(sys.argv[1]))
setattr(owner, name, signalled)
hf.evolve(hf.meshes.interval(0.25), 0.5, 2.0, [0, 1], step=1).save("u.pvd")
"""


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("moment", ["drafting", "placing"])
def test_a_signal_leaves_one_whole_series_and_no_draft(moment, number, tmp_path):
    hf.evolve(LINE, 0.5, 1.0, [0, 1, 2], step=1).save(tmp_path / "u.pvd")
    before = contents(tmp_path)
    command = [sys.executable, "-c", SIGNALLED, str(int(number)), moment]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True).returncode == -number
    if moment == "drafting":
        assert contents(tmp_path) == before
    else:
        assert sorted(contents(tmp_path)) == ["u.pvd", "u_0000.vtu", "u_0001.vtu"]
        assert hf.read_function(tmp_path / "u_0000.vtu").values.max() == 2


SQUARE = 'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1};\n'


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ('SystemCall "touch made";', "SystemCall"),
        ('System /* a */ StrCat("touch ", "made");', "System"),
        ('NonBlockingSystemCall\n"touch made";', "NonBlockingSystemCall"),
        ('Mesh 2; Save "made.msh";', "Save"),
        ('Save View[0] "made.pos";', "Save"),
        ('CreateDir "made";', "CreateDir"),
        ('Printf("%g", (1)) >> "made";', "Printf"),
        ('OnelabRun("a", "touch made");', "OnelabRun"),
        ('Field[1] = ExternalProcess; Field[1].CommandLine = "touch made";', "ExternalProcess"),
        ('General.LogFileName = "made";', "LogFileName"),
        ('Plugin(Bubbles).OutputFile = "made"; Plugin(Bubbles).Run;', "Bubbles"),
        ('S2N[StrCat("Sys", "tem")] "touch made";', "S2N"),
        ("If (0) ' EndIf SystemCall \"touch made\"; // '", "SystemCall"),
        ('a = "//"; b = 1e1;SystemCall "touch made";', "SystemCall"),
        ('Include StrCat("mo", "re.geo");', "computes the name"),
        ('Merge "more.msh.gz";', ".gz file runs"),
    ],
)
@pytest.mark.parametrize("way", ["itself", "Include", "Merge", ".opt", ".vis"])
def test_a_script_may_neither_run_nor_write(line, name, way, tmp_path):
    (tmp_path / "sub").mkdir()
    other = f"part.geo{way}" if way.startswith(".") else "sub/more.pos"
    (tmp_path / other).write_text(f"// one\n{line}\n")
    (tmp_path / "part.geo").write_text(
        SQUARE + {"itself": line, ".opt": "", ".vis": ""}.get(way, f'{way} "{other}";') + "\n"
    )
    with pytest.raises(ValueError, match=f"line 2 of .*{name}"):
        hf.read_mesh(tmp_path / "part.geo")
    assert not list(tmp_path.rglob("made*"))


@needs_gmsh
def test_harmless_scripts_are_meshed(tmp_path):
    (tmp_path / "sizes.geo").write_text("Save = 0.5; Mesh.MeshSizeMax = Save; Mesh.SaveAll = 1; Print.Width = 9;\n")
    lines = [SQUARE, 'Include "sizes.geo"; // Save "a.msh";', '/* SystemCall "ls"; */ Printf("%g > 0", 2 > 1);']
    (tmp_path / "part.geo").write_text("\n".join([*lines, 'Physical Surface("Save Me") = {1};\n']))
    assert hf.read_mesh(tmp_path / "part.geo").measure == pytest.approx(1)


def test_json_has_no_infinity(run):
    def refuse(word):
        raise AssertionError(word)

    with np.errstate(over="ignore"):
        status, output, _ = run("solve interval:0.5 -s 0.5 -f 1e200 --json")
    assert (status, json.loads(output, parse_constant=refuse)["energy"]) == (0, None)


def test_names_from_a_file_cannot_command_the_terminal(run):
    mesh = hf.meshes.square(1.0)
    np.savez("a.npz", points=mesh.points, cells=mesh.cells, **{"a\x1b[2J\nb\x9b": np.ones(9)})
    Path("a.bdf").write_text("GRID,1\nCTRIA\x1b[2J,1,1\n")
    for line in "info a.npz", "solve a.npz -s 0.5 -f b", "info a.bdf":
        _, output, errors = run(line)
        assert "\\x1b[2J" in output + errors
        assert (output + errors).replace("\n", "").isprintable()
