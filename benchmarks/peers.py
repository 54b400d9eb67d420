"""Finds the peers, and runs our drivers for them. Each driver prints one JSON line last."""

import importlib.util
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

from common import HERE, ONE_THREAD


def find(pynucleus: str | None, h2lib: Path | None, folder: Path) -> dict[str, list[object]]:
    """The command for each peer that is installed. One that is named but does not link is an error."""
    found: dict[str, list[object]] = {}
    if pynucleus or importlib.util.find_spec("PyNucleus_fem"):
        found["PyNucleus"] = [pynucleus or sys.executable, HERE / "time_pynucleus.py"]
    if shutil.which("cc") and not _link("time_hmat", folder, "-lhmat"):
        found["hmat-oss"] = [folder / "time_hmat"]
    if h2lib:
        flags = "-DUSE_BLAS", f"-I{h2lib / 'Library'}", h2lib / "libh2.a", "-llapack", "-lblas"
        if complaint := _link("time_h2lib", folder, *flags):
            sys.exit(f"{h2lib}: no H2Lib with BLAS was built there\n{complaint}")
        found["H2Lib"] = [folder / "time_h2lib"]
    return found


def run(*command: object) -> dict[str, float]:
    """The peers use one thread, and BLAS threads only slow them."""
    finished = subprocess.run(list(map(str, command)), env=os.environ | ONE_THREAD, check=True, stdout=subprocess.PIPE)
    return json.loads(finished.stdout.splitlines()[-1])


def _link(driver: str, folder: Path, *flags: object) -> str:
    """The compiler's complaint, if it fails."""
    command = ["cc", "-O2", HERE / f"{driver}.c", *flags, "-lm", "-o", folder / driver]
    finished = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    return finished.stderr or "failed" if finished.returncode else ""
