"""Gmsh's `.geo`, a script that describes a geometry, which Gmsh then meshes.

Gmsh runs in a process of its own. It has one global state, which the caller may be using; it takes over Ctrl-C; and a
script can end its process. `geo_guard.py` first makes sure that it does nothing beyond that.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

from . import geo_guard, gmsh, libraries
from .contents import Contents

_NO_LIBRARY = 3
_PROGRAM = f"""
import sys
try:
    import gmsh
    gmsh.initialize(readConfigFiles=False)
except Exception as error:
    print(error, file=sys.stderr)
    sys.exit({_NO_LIBRARY})
try:
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.open(sys.argv[1])
    if not any(len(gmsh.model.mesh.getElementTypes(dim)) for dim in (2, 3) if dim >= gmsh.model.getDimension()):
        gmsh.model.mesh.generate(3)
    if not len(gmsh.model.mesh.getElementTypes()):
        sys.exit("the script defines no geometry")
    gmsh.option.setNumber("Mesh.MshFileVersion", 4.1)
    for name in "Binary", "SaveAll":
        gmsh.option.setNumber("Mesh." + name, 1)
    gmsh.write(sys.argv[2])
except Exception as error:
    sys.exit(str(error))
"""


def read(path: Path) -> Contents:
    geo_guard.check(path)
    libraries.require("gmsh", "meshing a polygon or a .geo file")
    with tempfile.TemporaryDirectory(prefix="pyhfrac-") as folder:
        result = Path(folder, "result.msh")
        command = [sys.executable, "-c", _PROGRAM, str(path.absolute()), str(result)]
        run = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, cwd=folder, check=False)
        cause = run.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        if run.returncode == _NO_LIBRARY:
            advice = "on Debian and Ubuntu it needs libglu1-mesa, libgl1, libxcursor1, libxft2 and libxinerama1"
            raise ImportError(f"Gmsh is installed, but does not load ({cause}); {advice}")
        if run.returncode or not result.exists():
            ending = f"it ended with status {run.returncode}" if run.returncode else "the script ends Gmsh with Exit"
            raise ValueError(f"Gmsh gave no mesh: {cause or ending}")
        return gmsh.read(result.read_bytes())
