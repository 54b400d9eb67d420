"""The words of the command line."""

import argparse
import math
import re
from collections.abc import Callable, Sequence
from typing import NoReturn

from .. import __version__
from ..assembly.matrices import FORMATS
from ..studies.formats import TOLS
from ..studies.ranks import RANKS, USUAL_METHODS
from . import commands, inputs

_FORMULA_OPTIONS = (
    "-f",
    "--u0",
    "--exterior",
    "--domain",
    "--refine",
    "--reaction",
    "--drift",
    "--nonlinear",
    "--guess",
    "--level",
    "--kernel",
)


class UsageError(ValueError):
    pass


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {self.prog} --help)")


def _listed(kind: type, plural: str) -> Callable[[str], list[object]]:
    """The parser of a list with commas."""

    def parse(text: str) -> list[object]:
        try:
            return [kind(word) for word in text.split(",")]
        except ValueError:
            raise argparse.ArgumentTypeError(f"expected {plural} with commas between them, not {text!r}") from None

    return parse


def _corners(text: str) -> list[tuple[float, float]]:
    try:
        return [(float(x), float(y)) for x, y in (word.split(",") for word in re.sub(r"\s*,\s*", ",", text).split())]
    except ValueError:
        raise argparse.ArgumentTypeError(f'expected points as in "0,0 2,0 0,1", not {text!r}') from None


def _mesh_options(sub: argparse.ArgumentParser) -> None:
    add = sub.add_argument_group("the mesh").add_argument
    domains = ", ".join(inputs.DOMAINS)
    add("mesh", metavar="MESH", help=f"a mesh or .geo file, or NAME:H such as disc:0.05 ({domains})")
    add("--no-merge", action="store_true", help="keep coincident vertices apart, as at a slit")
    add("--level", metavar="F", help="the true domain is where this formula is negative, as in 'x^2 + y^2 - 1'")
    add("--grading", type=float, default=1.0, help="of layers toward the boundary (default 1, none; try 2)")
    where = "refine the cells of a physical group, those where a formula holds, or all; may be repeated"
    add("--refine", action="append", default=[], metavar="WHERE", help=where)
    add("--vertices", type=_corners, metavar="POINTS", help='of polygon:H, as in "0,0 2,0 0,1"')
    add("--hole", type=_corners, action="append", default=[], metavar="POINTS", help="in polygon:H; may be repeated")


def _kernel_options(sub: argparse.ArgumentParser) -> None:
    group = sub.add_argument_group("the kernel")
    kind = group.add_mutually_exclusive_group(required=True)
    kind.add_argument("-s", type=float, help="the order, between 0 and 1")
    kind.add_argument("--kernel", metavar="PROFILE", help="a smooth formula in the distance r, such as 'exp(-r^2)'")
    group.add_argument("--power", type=float, metavar="P", help="--kernel is multiplied by r^-P (default 0)")
    group.add_argument("--horizon", type=float, default=math.inf, help="the distance at which the kernel ends")
    group.add_argument("--tempering", type=float, default=0.0, metavar="RATE", help="multiplies it by exp(-RATE r)")
    group.add_argument("--normalized", action="store_true", help="scale it so that it tends to -Laplace as it narrows")
    group.add_argument("--regional", action="store_true", help="confine it to the domain, so that nothing flows out")
    group.add_argument("--dirichlet", action="store_true", help="with --regional, u = 0 on the boundary instead")


def _solver_options(sub: argparse.ArgumentParser, tol: str, norm: str, output: str) -> None:
    sub.add_argument("-o", "--output", metavar="FILE", help=f"save {output}")
    sub.add_argument("--tol", type=float, default=tol, help=f"relative error of the algebra {norm} (default {tol})")
    sub.add_argument("--format", choices=("auto", *FORMATS), default="auto", help="of the matrix (default auto)")
    sub.add_argument("--no-mpi", action="store_true", help="work alone, even under mpiexec or srun")


def _term_options(sub: argparse.ArgumentParser, function: str) -> None:
    add = sub.add_argument_group("further terms on the left side").add_argument
    add("--reaction", default="0", metavar="V", help=f"V u: {function}")
    add("--drift", metavar="B", help="B . grad u: one of those for each axis, such as '-y, x'")
    add("--nonlinear", metavar="G", help="a formula in u, x, y, z, such as 'u^3 - u'")


def _accuracy_option(sub: argparse.ArgumentParser) -> None:
    meaning = "true relative error in the energy norm, such as 1e-3; refines the mesh, and chooses --degree and --tol"
    sub.add_argument("--accuracy", type=float, help=meaning)
    sub.set_defaults(degree=None, tol=None)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="pyhfrac", description="The integral fractional Laplacian on a bounded domain.")
    parser.add_argument("--version", action="version", version=f"pyhfrac {__version__}")
    subparsers = parser.add_subparsers(required=True, dest="command")

    def command(name: str, summary: str, picture: str) -> argparse.ArgumentParser:
        sub = subparsers.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        sub.set_defaults(run=getattr(commands, name))
        _mesh_options(sub)
        if name != "info":
            _kernel_options(sub)
        if name != "compare":
            sub.add_argument(
                "--degree", type=int, default=1, help="of the elements: 1, 2 or 3 (default 1; 1 or 2 in 3D)"
            )
        sub.add_argument("--plot", metavar="FILE", help=f"draw {picture} (.png, .pdf, .svg)")
        sub.add_argument("--json", action="store_true", help="print the figures as one JSON object")
        return sub

    integers = _listed(int, "integers")
    numbers = _listed(float, "numbers")
    function = "a number, a point field of MESH, or a formula in x, y, z"

    solve = command("solve", "solve (-Laplace)^s u = f in the domain, with u = 0 or u = g outside", "the solution")
    solve.add_argument("-f", action="append", help=f"{function} (default 1); may be repeated")
    _term_options(solve, function)
    solve.add_argument("--guess", metavar="U", help="where Newton's method starts, given like -f (default 0)")
    solve.add_argument("--domain", metavar="WHERE", help="a physical group, or a formula such as 'hypot(x, y) < 0.5'")
    solve.add_argument(
        "--exterior", metavar="G", help="u outside the mesh, or in its cells outside --domain (default 0)"
    )
    _solver_options(solve, "1e-6", "in the energy norm", "the solution (.vtu, .msh, .xdmf, .npz, .csv, ...)")
    _accuracy_option(solve)
    solve.add_argument("--estimate", action="store_true", help="estimate the true error, without any refinement")

    eigen = command("eigenpairs", "find the lowest eigenvalues and eigenfunctions", "the eigenfunctions")
    eigen.add_argument("-k", type=int, help="how many (default 6)")
    eigen.add_argument("--reaction", default="0", metavar="V", help=f"adds V u to the operator: {function}")
    _solver_options(eigen, "1e-6", "for each pair", "the eigenfunctions (.vtu, .msh, .xdmf, .npz, .csv, ...)")
    _accuracy_option(eigen)

    evolve = command("evolve", "solve u_t + (-Laplace)^s u = f from t = 0 on", "u at some of the times")
    evolve.add_argument("--u0", required=True, help=f"u at t = 0: {function}")
    evolve.add_argument("-f", default="0", help="the same, and a formula may use t (default 0)")
    _term_options(evolve, function)
    evolve.add_argument("--exterior", metavar="G", help="u outside the mesh: a number or a formula (default 0)")
    when = evolve.add_mutually_exclusive_group(required=True)
    when.add_argument("--times", type=numbers, help="of the results, such as 0.1,0.5,2")
    when.add_argument("--until", type=float, metavar="T", help="results at equally spaced times from 0 to T")
    evolve.add_argument("--frames", type=int, help="how many of those follow t = 0 (default 10)")
    evolve.add_argument("--step", type=float, help="the longest step (default: chosen to meet --tol)")
    _solver_options(evolve, "1e-5", "in L2", "the series, for ParaView (.pvd)")

    study = command("inverse", "measure the error of H-matrix inverses by block rank", "the errors and the memory")
    study.add_argument("--csv", metavar="FILE", help="save the table")
    study.add_argument("--ranks", type=integers, default=RANKS, help="default 1,2,4,8,12,16,20,27")
    methods = ",".join(USUAL_METHODS)
    study.add_argument("--methods", default=methods, help="default %(default)s; also h2 and skeleton")
    study.add_argument("--tol", type=float, help="relative error of the matrix (default 1e-12, and 1e-9 in 3D)")
    study.add_argument("--eta", type=float, default=2.0, help="admissibility parameter (default 2)")
    study.add_argument("--leaf-size", type=int, default=20, help="of the cluster tree (default 20)")

    compare = command("compare", "compare dense, H and H2 matrices, for A and its inverse", "the costs")
    compare.set_defaults(degree=1)
    compare.add_argument("--csv", metavar="FILE", help="save the table")
    compare.add_argument("--tols", type=numbers, default=TOLS, help="default 1e-4,1e-6,1e-8")
    compare.add_argument("--formats", help="of dense,h,h2,mcbh (default: those installed that fit), and skeleton")
    compare.add_argument("--refinements", type=int, metavar="K", help="also on K refined meshes (default: up to 2)")

    command("info", "describe a mesh", "the mesh")
    return parser


def _attach_formula(argv: Sequence[str]) -> list[str]:
    """Joins each formula that starts with a minus to its option, since argparse would take it for another option."""
    words: list[str] = []
    for word in argv:
        if words and words[-1] in _FORMULA_OPTIONS and re.match(r"-(?!-|[fhkos]$)", word):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """The arguments, whose `run` is the function of the command."""
    return _parser().parse_args(_attach_formula(argv))
