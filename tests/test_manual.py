"""Every example, and every block of code in the README and the docs, at a small size."""

import doctest
import re
import runpy
import shlex
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import meshio
import numpy as np
import pytest
from cases import ROOT, mpiexec, needs_gmsh, needs_mpi
from matplotlib.image import imread

import pyhfrac as hf
from pyhfrac import cli

# The arguments of each example, and a part of what it must print.
SMALL = {
    "adaptive_mesh.py": (["--accuracy", "0.05"], "energy 1.55"),
    "allen_cahn.py": (["--size", "0.1"], "t = 0.9: energy"),
    "escape_probability.py": (["--size", "0.05"], "s = 0.5: u(0.5) = 0.66"),
    "closed_box.py": (["--size", "0.2"], "regional: 100% of the mass stays"),
    "fit_order.py": (["--size", "0.15"], "s = 0.3"),
    "four_kernels.py": (["--accuracy", "0.1"], "constant out to 0.5: energy 1.6"),
    "kernel_ranks.py": (["--size", "0.1"], "fractional(0.5, horizon=0.25): "),
    "green_annulus.py": (["--size", "0.2"], "G(probe, source) = 0.0086"),
    "harmonic_oscillator.py": (["--accuracy", "1e-3"], "λ = 1.01879"),
    "obstacle.py": (["--size", "0.02"], "s = 0.5: u(0) = 0.267"),
    "compare_formats.py": (["--sizes", "0.2", "0.1"], "271  inverse skeleton  1e-08"),
    "rank_by_size.py": (["--sizes", "1000", "2000"], "# skeleton: the rank for 0.01 is"),
    "solve_disc.py": (["--size", "0.1"], "relative error in the energy norm: 0.207"),
    "solve_ball.py": (["--size", "0.34"], "relative error in the energy norm: 0.409"),
    "paper_experiment.py": (["--meshes", "square_coarse"], "1302    928   1320"),
    "factor_and_invert.py": (["--size", "0.08"], "preconditioned at rank 1: energy 0.48086"),
    "eigenfunctions.py": (["--size", "0.2"], "eigenvalues: 2.02008 3.481"),
    "diffusion.py": (["--size", "0.2"], "max u = 0.228"),
    "exterior_data.py": (["--rings", "6", "12"], "error 5.1e-03, rate 1.33"),
    "graded_meshes.py": (["--levels", "2"], "disc, grading 2: rate 0.49; error 5.0e-02"),
    "higher_degree.py": (["--size", "0.17"], "quasi-uniform, degree 2, 529 unknowns"),
    "layers.py": (["--size", "0.4"], "grading 3"),
    "polygon.py": (["--size", "0.3"], "area 3.120; energies 0.6"),
}
MARKS = {"polygon": [needs_gmsh], "layers": [needs_gmsh], "higher_degree": [pytest.mark.slow]}
MARKS |= dict.fromkeys(["adaptive_mesh", "four_kernels", "paper_experiment", "rank_by_size"], (pytest.mark.slow,))
MARKS |= dict.fromkeys(
    ["allen_cahn", "escape_probability", "fit_order", "harmonic_oscillator", "obstacle"], (pytest.mark.slow,)
)
SCRIPTS = [
    pytest.param(path, id=path.name, marks=MARKS.get(path.stem, []))
    for path in sorted((ROOT / "examples").glob("*.py"))
]


def check_results(variables):
    """No function is zero or infinite, whether a variable holds it or a file in the current folder does."""
    values = [each for value in variables.values() for each in (value if isinstance(value, list) else [value])]
    fields = [value.values for value in values if isinstance(value, hf.Function)]
    for path in Path().glob("*.vtu"):
        saved = meshio.read(path).point_data
        assert saved, path
        fields += saved.values()
    assert all(0 < np.abs(field).max() < np.inf for field in fields), "a solution is zero or not finite"


@pytest.mark.parametrize("script", SCRIPTS)
def test_example(script, tmp_path, monkeypatch, capsys):
    arguments, expected = SMALL[script.name]
    monkeypatch.setattr(sys, "argv", [script.name, *arguments, "--plot", str(tmp_path / "plot.png")])
    monkeypatch.chdir(tmp_path)
    check_results(runpy.run_path(str(script), run_name="__main__"))
    assert expected in capsys.readouterr().out
    assert imread(tmp_path / "plot.png").std() > 0.05


PAGES = {path: path.read_text() for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
SIZES = {"interval": 0.02, "square": 0.17, "lshape": 0.15, "disc": 0.15, "cube": 0.7, "ball": 0.5}


def blocks(page):
    """The language and the code of each, with coarse meshes."""
    for language, code in re.findall(r"^```(\w*)\n(.*?)^```", PAGES[page], re.DOTALL | re.MULTILINE):
        yield (
            language,
            re.sub(rf"\b({'|'.join(SIZES)})(:|\((?:h=)?)[\d.]+", lambda m: f"{m[1]}{m[2]}{SIZES[m[1]]}", code),
        )


def marks_of(code):
    by_word = dict.fromkeys(["benchmarks/", "accuracy", "scripts/demo", "mpiexec"], pytest.mark.slow)
    by_word |= {"polygon": needs_gmsh, "mpi": needs_mpi}
    return [mark for word, mark in by_word.items() if word in code]


BLOCKS = [
    pytest.param(
        page,
        language,
        code,
        id=f"{page.stem}-{k}",
        marks=marks_of(code),
    )
    for page in PAGES
    for k, (language, code) in enumerate(blocks(page))
    if not code.startswith("# job.py")  # the block after it starts it
]


@pytest.mark.parametrize(("page", "language", "code"), BLOCKS)
def test_block(page, language, code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert language in ("python", "sh")
    if language == "python":
        variables = {}
        exec(code, variables)
        check_results(variables)
        assert all(Path(name).stat().st_size for name in re.findall(r'save\("(.*?)"', code))
        return
    hf.solve(hf.meshes.lshape(0.15), 0.5).save("part.msh")
    Path("job.py").write_text("".join(text for _, text in blocks(page) if text.startswith("# job.py")))
    for line in code.replace("\\\n", " ").splitlines():
        run(*(words := shlex.split(line, comments=True)))
        outputs = [name for option, name in pairwise(words) if option in ("-o", "--plot", "--csv")]
        assert all(Path(name).stat().st_size for name in outputs)
        check_results({})


@pytest.mark.parametrize(
    ("language", "code"),
    [
        ("python", "import pyhfrac as hf; u = hf.solve(hf.meshes.disc(0.5), 0.5, f=0.0)"),
        ("python", "import pyhfrac as hf; hf.solve(hf.meshes.disc(0.5), 0.5, f=0.0).save('u.vtu')"),
        ("sh", "pyhfrac solve part.msh -s 0.5 -f 0 -o u.vtu"),
    ],
)
def test_a_zero_solution_fails_its_block(language, code, tmp_path, monkeypatch):
    with pytest.raises(AssertionError, match="a solution is zero"):
        test_block(ROOT / "README.md", language, code, tmp_path, monkeypatch)


@pytest.mark.parametrize("page", [page for page in PAGES if "~~~pycon" in PAGES[page]], ids=lambda page: page.stem)
def test_session(page, tmp_path, monkeypatch):
    """Blocks between tildes continue each other, run at their own size, and must print what the page shows."""
    monkeypatch.chdir(tmp_path)
    session = "\n".join(re.findall(r"^~~~pycon\n(.*?)^~~~", PAGES[page], re.DOTALL | re.MULTILINE))
    report = []
    doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(session, {}, page.name, None, 0), out=report.append)
    assert not report, "".join(report)


def run(program, *words):
    if program == "pyhfrac":
        assert all((ROOT / word).is_file() for word in words if word.endswith(".npz"))
        words = ["part.msh" if word.endswith(".npz") else word for word in words]
        assert cli.main(words + ["--refinements", "0"] * (words[0] == "compare")) == 0
    elif program == "mpiexec":
        interpreters = {"python": [sys.executable], "pyhfrac": [sys.executable, "-m", "pyhfrac"]}
        finished = mpiexec(*words[:2], *interpreters[words[2]], *words[3:])
        assert (finished.returncode, finished.stderr) == (0, "") and "energy" in finished.stdout
    elif program == "python" and words[0].startswith("examples/"):  # `test_example` runs it
        assert (ROOT / words[0]).is_file() and Path(words[0]).name in SMALL and len(words) == 1
    elif program == "python":
        Path("docs").mkdir(exist_ok=True)
        assert subprocess.check_output([sys.executable, ROOT / words[0], *words[1:], "--small"])
        if "--output" in words:
            check_new_tables(Path(words[-1]).read_text(), (ROOT / words[-1]).read_text())
    elif program == "scripts/demo":
        if Path(sys.prefix) != ROOT / ".venv":
            pytest.skip("the demo would build the package; scripts/test has done that when it runs this")
        subprocess.run([ROOT / program], check=True)
        assert imread("u.png").std() > 0.05 and Path("u.vtu").exists()
    else:  # which runs these tests
        assert program == "scripts/test"


def check_new_tables(new, old):
    """The benchmark has replaced each table that it stands for, and nothing else."""
    new, old = (np.array(re.split(r"(<!-- \w+ -->\n(?:\|.*\n)+\n\*.*\n)", page)) for page in (new, old))
    assert len(new) > 10 and np.array_equal(new[::2], old[::2])
    assert all(a != b for a, b in zip(new[1::2], old[1::2], strict=True) if not a.startswith("<!-- mpi"))


def test_the_reference_has_each_public_name():
    listed = re.findall(r"^\.\. auto\w+:: ([\w.]+)", (ROOT / "docs" / "reference.rst").read_text(), re.MULTILINE)
    assert set(hf.__all__) <= {part for name in listed for part in name.split(".")}


def test_each_cited_work_is_in_the_bibliography():
    """A citation is a name before a year, as in "Bey (1995)" or "(Bank and others, 1985)"."""
    bibliography = ROOT / "docs" / "bibliography.md"
    entries = [" ".join(entry.split()) for entry in re.split(r"\n- |\n\n", PAGES[bibliography])]
    sources = [path for path in (ROOT / "pyhfrac").rglob("*") if path.suffix in (".py", ".pyx", ".h", ".c")]
    texts = [path.read_text() for path in sources] + [PAGES[page] for page in PAGES if page != bibliography]
    pattern = r"([A-Z]\w+)(?: and others)?(?:,\s+|\s+\()((?:19|20)\d\d)[);]"
    cited = {citation for text in texts for citation in re.findall(pattern, text)}
    assert len(cited) > 30
    assert [(name, year) for name, year in cited if not any(name in e and f"({year})" in e for e in entries)] == []


def test_links():
    for page, text in PAGES.items():
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
            path = (page.parent / target).resolve() if target else page
            headings = re.findall(r"^#+ (.*)", PAGES.get(path, ""), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
            assert path.exists() and anchor in ["", *anchors], (page.name, target, anchor)
    assert all(f"(docs/{page.name})" in PAGES[ROOT / "README.md"] for page in PAGES if page.parent.name == "docs")
