"""Installs h2tools 1.1.1 into this environment: `python -m pyhfrac.install_h2tools`.

h2tools is pure Python, but `pip install h2tools` fails. Its setup script needs `numpy.distutils`, which is gone from
Python 3.12 on, and it requires maxvolpy, which no longer builds and which its trees do not use. So pip is run without
dependencies, with a temporary stand-in for the modules that the script imports.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

VERSION = "1.1.1"

# Python runs this at start-up, in pip itself and in the process that builds the wheel.
_STAND_IN = f"""
import sys

if "pip" not in sys.orig_argv[:3]:
    from unittest.mock import MagicMock

    import setuptools

    def setup(name, description, url, license, **ignored):
        setuptools.setup(name=name, version={VERSION!r}, description=description, url=url, license=license,
                         packages=["h2tools"])

    for module in ("", ".command", ".core", ".misc_util"):
        sys.modules["numpy.distutils" + module] = MagicMock(setup=setup)
    sys.modules["distutils.dep_util"] = MagicMock()
"""


def main() -> int:
    pip = [sys.executable, "-m", "pip", "install", "--quiet"]
    with tempfile.TemporaryDirectory() as folder:
        # The build tools go to the same folder, so that the environment gains h2tools alone.
        if status := subprocess.call([*pip, "--no-warn-conflicts", "--target", folder, "setuptools>=70.1,<80"]):
            return status
        Path(folder, "sitecustomize.py").write_text(_STAND_IN)
        command = [*pip, "--no-deps", "--no-build-isolation", "--no-cache-dir", "--use-pep517", f"h2tools=={VERSION}"]
        return subprocess.call(command, env={**os.environ, "PYTHONPATH": folder})


if __name__ == "__main__":
    sys.exit(main())
