"""The `pyhfrac` command: its arguments, and how it reports. The work is in `commands.py`."""

import argparse
import json
import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import NoReturn

from . import __version__, commands, comparison, studies
from .laplacian import FORMATS


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"pyhfrac: error: {message} (see {self.prog} --help)\n")


def _listed(kind: type, plural: str) -> Callable[[str], list[object]]:
    def parse(text: str) -> list[object]:
        try:
            return [kind(word) for word in text.split(",")]
        except ValueError:
            raise argparse.ArgumentTypeError(f"expected {plural} with commas between them, not {text!r}") from None

    return parse


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="pyhfrac", description="The integral fractional Laplacian on a bounded domain.")
    parser.add_argument("--version", action="version", version=f"pyhfrac {__version__}")
    subparsers = parser.add_subparsers(required=True, dest="command")

    def command(name: str, summary: str, picture: str) -> argparse.ArgumentParser:
        sub = subparsers.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        sub.set_defaults(run=getattr(commands, name))
        domains = ", ".join(commands.DOMAINS)
        sub.add_argument("mesh", metavar="MESH", help=f"a mesh file, or NAME:H such as disc:0.05 ({domains})")
        sub.add_argument("--no-merge", action="store_true", help="keep coincident vertices apart, as at a slit")
        if name != "info":
            sub.add_argument("-s", type=float, required=True, help="the order, between 0 and 1")
        sub.add_argument("--plot", metavar="FILE", help=f"draw {picture} (.png, .pdf, .svg)")
        sub.add_argument("--json", action="store_true", help="print the figures as one JSON object")
        return sub

    solve = command("solve", "solve (-Laplace)^s u = f in the domain, with u = 0 outside", "the solution")
    solve.add_argument("-f", default="1", help="a number (default 1), a point field of MESH, or a formula in x, y, z")
    solve.add_argument("-o", "--output", metavar="FILE", help="save the solution (.vtu, .vtk, .msh, .xdmf, ...)")
    solve.add_argument("--tol", type=float, default=1e-6, help="relative error in the energy norm (default 1e-6)")
    solve.add_argument("--format", choices=("auto", *FORMATS), default="auto", help="of the matrix (default auto)")

    study = command("inverse", "measure the error of H-matrix inverses by block rank", "the errors and the memory")
    study.add_argument("--csv", metavar="FILE", help="save the table")
    integers, numbers = _listed(int, "integers"), _listed(float, "numbers")
    study.add_argument("--ranks", type=integers, default=studies.RANKS, help="default 1,2,4,8,12,16,20,27")
    study.add_argument("--methods", default=",".join(studies.USUAL_METHODS), help="default %(default)s; also h2")
    study.add_argument("--eta", type=float, default=2.0, help="admissibility parameter (default 2)")
    study.add_argument("--leaf-size", type=int, default=20, help="of the cluster tree (default 20)")

    compare = command("compare", "compare dense, H and H2 matrices, for A and its inverse", "the costs")
    compare.add_argument("--csv", metavar="FILE", help="save the table")
    compare.add_argument("--tols", type=numbers, default=comparison.TOLS, help="default 1e-4,1e-6,1e-8")
    compare.add_argument("--formats", help="of dense,h,h2,mcbh (default: all that are installed and fit)")
    compare.add_argument("--refinements", type=int, metavar="K", help="also on K refined meshes (default: up to 2)")

    command("info", "describe a mesh", "the mesh")
    return parser


def _say(kind: str, message: object) -> None:
    print(f"pyhfrac: {kind}:", *str(message).split(), file=sys.stderr)


def _attach_formula(argv: Sequence[str]) -> list[str]:
    """argparse would take the value in `-f -x` for an option."""
    words: list[str] = []
    for word in argv:
        if words[-1:] == ["-f"] and re.match(r"-(?!-|[fhos]$)", word):
            words[-1] = f"-f={word}"
        else:
            words.append(word)
    return words


def main(argv: Sequence[str] | None = None) -> int:
    """Exits with 0, with 1 on bad input, with 2 on bad usage, and with 130 on Ctrl-C."""
    arguments = _parser().parse_args(_attach_formula(sys.argv[1:] if argv is None else argv))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # those of our dependencies are not the user's concern
            warnings.showwarning = lambda message, *where, **more: _say("warning", message)
            figures, lines = arguments.run(arguments, sys.stderr.isatty())
    except (ValueError, TypeError, OSError, MemoryError, ImportError) as error:
        _say("error", str(error) or type(error).__name__)
        return 1
    except KeyboardInterrupt:
        _say("error", "interrupted")
        if argv is None:  # as a program, it does not wait for a thread that is still within LAPACK
            sys.stderr.flush()
            os._exit(130)
        return 130
    print(json.dumps(figures) if arguments.json else "\n".join(lines))
    return 0
