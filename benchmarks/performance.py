"""Measures every table of docs/performance.md, beside whichever peers are installed. Leave the machine idle."""

import argparse
import platform
import re
import tempfile
from pathlib import Path

import assembly
import bandwidth
import lattice
import numpy as np
import peers
import ranks
import reading
import scaling
import scipy
import solving
from common import HERE, Setting, table

from pyhfrac._support import _machine


def machine(setting: Setting) -> list[str]:
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    versions = f"{platform.python_version()}, {np.__version__}, {scipy.__version__}"
    row = [names[0] if names else platform.machine(), _machine.simd(), versions, ", ".join(setting.peers) or "none"]
    return [table(["CPU", "kernels", "Python, NumPy, SciPy", "peers"], [row])]


PARTS = {
    "machine": machine,
    "assembly": assembly.tables,
    "arithmetic": lattice.tables,
    "bandwidth": bandwidth.tables,
    "disc": solving.disc,
    "ball": solving.ball,
    "threads": solving.threads,
    "reading": reading.tables,
    "mpi": ranks.tables,
    "problems": solving.problems,
    "skeleton": scaling.skeleton,
    "scaling": scaling.tables,
}


def with_tables(page: str, part: str, tables: list[str]) -> str:
    """Each of a part's tables follows a comment with its name."""
    fresh = iter(tables)
    return re.sub(rf"(<!-- {part} -->\n)(\|.*\n)+", lambda old: old[1] + next(fresh), page, count=len(tables))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--small", action="store_true", help="tiny sizes, to see that all runs")
    parser.add_argument("--output", type=Path, metavar="FILE", help="write the page, with the new tables in it")
    parser.add_argument("--pynucleus", metavar="PYTHON", help="an interpreter that has PyNucleus, if this one has not")
    parser.add_argument("--h2lib", type=Path, metavar="FOLDER", help="where H2Lib was built")
    options, page = parser.parse_args(), (HERE.parent / "docs" / "performance.md").read_text()
    with tempfile.TemporaryDirectory() as folder:
        setting = Setting(options.small, peers.find(options.pynucleus, options.h2lib, Path(folder)), Path(folder))
        for part in options.parts:
            tables = PARTS[part](setting)
            print(f"## {part}\n", *tables, sep="\n", flush=True)
            page = with_tables(page, part, tables)
            if options.output:
                options.output.write_text(page)


if __name__ == "__main__":
    main()
