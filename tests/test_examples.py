import re
import runpy
import sys

import pytest
from cases import ROOT, needs_gmsh
from matplotlib.image import imread

SMALL = {
    "compare_formats.py": (["--sizes", "0.2", "0.1"], "271  inverse h2      1e-08"),
    "solve_disc.py": (["--size", "0.1"], "relative error in the energy norm: 0.2"),
    "solve_ball.py": (["--size", "0.34"], "relative error in the energy norm: 0.40"),
    "paper_experiment.py": (["--meshes", "square_coarse"], "1302    928   1320"),
    "factor_and_invert.py": (["--size", "0.08"], "preconditioned at rank 1: energy 0.4"),
    "eigenfunctions.py": (["--size", "0.2"], "eigenvalues: 2.02"),
    "diffusion.py": (["--size", "0.2"], "max u = 0.0"),
    "exterior_data.py": (["--rings", "6", "12"], "rate 1.3"),
    "graded_meshes.py": (["--levels", "2"], "disc, grading 2: rate 0.49"),
    "polygon.py": (["--size", "0.3"], "area 3.120"),
}
SCRIPTS = [
    pytest.param(path, id=path.name, marks=[needs_gmsh] * (path.stem == "polygon"))
    for path in sorted((ROOT / "examples").glob("*.py"))
]


@pytest.mark.parametrize("script", SCRIPTS)
def test_example(script, tmp_path, monkeypatch, capsys):
    arguments, expected = SMALL[script.name]
    monkeypatch.setattr(sys, "argv", [script.name, *arguments, "--plot", str(tmp_path / "plot.png")])
    runpy.run_path(str(script), run_name="__main__")
    assert expected in capsys.readouterr().out and imread(tmp_path / "plot.png").std() > 0.05


def test_readme_example(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1], {})
    assert "between" in capsys.readouterr().out and (tmp_path / "u.vtu").exists()
