"""The optional libraries that read some formats, and the process that one is given if it can crash."""

import importlib
import importlib.util
import io
import subprocess
import sys
from pathlib import Path
from types import ModuleType

import numpy as np

INSTALL = 'pip install ".[files]"'

Arrays = dict[str, np.ndarray]

_PACKAGES = {"vtkmodules": "vtk"}


def is_installed(module: str) -> bool:
    return importlib.util.find_spec(module) is not None


def require(module: str, purpose: str) -> None:
    if not is_installed(module):
        package = _PACKAGES.get(module, module)
        raise ImportError(f"{purpose} needs {package}; in pyhfrac's checkout run {INSTALL}, or pip install {package}")


def load(module: str, purpose: str) -> ModuleType:
    require(module, purpose)
    return importlib.import_module(module)


def run_apart(script: str, argument: str = "", data: bytes = b"") -> Arrays:
    """The arrays from a script in this folder, or a `ChildProcessError` with its last words.

    The script gets `argument`, then our search path for modules, and `data` as its input. It writes `.npy` arrays:
    the names, and then an array for each.
    """
    command = [sys.executable, str(Path(__file__).with_name(script)), argument, *sys.path]
    child = subprocess.run(command, input=data, capture_output=True)
    if child.returncode < 0:
        raise ChildProcessError("a crash")
    if child.returncode:
        raise ChildProcessError(child.stderr.decode(errors="replace").strip().rpartition("\n")[2])
    stream = io.BytesIO(child.stdout)
    return {name: np.load(stream) for name in np.load(stream).tolist()}
