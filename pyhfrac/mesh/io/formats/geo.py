"""Gmsh's `.geo`, a script that describes a geometry, which Gmsh then meshes.

Gmsh runs in a process of its own. It has one global state, which the caller may be using; it takes over Ctrl-C; and a
script can end its process. `geo_guard.py` first makes sure that it does nothing beyond that.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from ...curves import patches
from .. import curved_cells
from . import geo_guard, gmsh, libraries
from .contents import Contents

_NO_LIBRARY = 3
_NO_CURVES = 4
_PIECES = 8  # of each side of a plane mesh


def read(path: Path) -> Contents:
    geo_guard.check(path)
    libraries.require("gmsh", "meshing a polygon or a .geo file")
    with tempfile.TemporaryDirectory(prefix="pyhfrac-") as folder:
        result = Path(folder, "result.msh")
        script = Path(__file__).with_name("_rungmsh.py").read_text(encoding="utf-8")
        command = [sys.executable, "-c", script, str(path.absolute()), str(_PIECES * patches.DEGREE)]
        run = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, cwd=folder, check=False)
        cause = run.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        if run.returncode == _NO_LIBRARY:
            advice = "on Debian and Ubuntu it needs libglu1-mesa, libgl1, libxcursor1, libxft2 and libxinerama1"
            raise ImportError(f"Gmsh is installed, but does not load ({cause}); {advice}")
        if run.returncode == _NO_CURVES:
            contents = gmsh.read(result.read_bytes())
            note = f"took the straight cells for the domain, since Gmsh did not give its curves ({cause})"
            return contents._replace(notes=[*contents.notes, note])
        if run.returncode or not result.exists():
            ending = f"it ended with status {run.returncode}" if run.returncode else "the script ends Gmsh with Exit"
            raise ValueError(f"Gmsh gave no mesh: {cause or ending}")
        return gmsh.read(result.read_bytes())._replace(patches=_patches(Path(folder)))


def _patches(folder: Path) -> patches.Patches | None:
    """Those of the geometry, from the further file that the script has left, if any."""
    if (folder / "surface.msh").exists():
        surface = gmsh.read((folder / "surface.msh").read_bytes())
        return curved_cells.of_surface(surface.points, surface.blocks)
    if not (folder / "sides.npy").exists():
        return None
    samples = np.load(folder / "sides.npy")
    shares = np.linspace(0, 1, samples.shape[1])[:, None]
    offsets = samples - (samples[:, :1] + shares * (samples[:, -1:] - samples[:, :1]))
    # The lattice of a piece runs from its second corner to its first.
    places = patches.DEGREE * np.arange(_PIECES)[:, None] + patches.lattice(2, patches.DEGREE)[:, 1]
    corners = (samples - offsets)[:, places[:, [-1, 0]]]
    return patches.Patches(corners.reshape(-1, 2, 3), offsets[:, places].reshape(-1, patches.DEGREE + 1, 3))
