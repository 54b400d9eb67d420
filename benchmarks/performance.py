"""Measures every table of docs/performance.md, beside whichever peers are installed. Leave the machine idle."""

import argparse
import platform
import re
import tempfile
from pathlib import Path

import assembly
import bandwidth
import lattice
import peers
import ranks
import reading
import scaling
import solving
from common import HERE, Setting

from pyhfrac._support import _machine


def caption(part: str) -> str:
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    machine = f"{names[0] if names else platform.machine()}, with {_machine.simd()}"
    return f"\n*`python benchmarks/performance.py --parts {part}`, on {machine}.*\n"


PARTS = {
    "assembly": assembly.tables,
    "arithmetic": lattice.arithmetic_table,
    "inverse": lattice.inverse_table,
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
    """Each of a part's tables follows a comment with its name, and has a caption."""
    fresh = (each + caption(part) for each in tables)
    pattern = rf"(<!-- {part} -->\n)(\|.*\n)+\n\*.*\n"
    return re.sub(pattern, lambda old: old[1] + next(fresh), page, count=len(tables))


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
