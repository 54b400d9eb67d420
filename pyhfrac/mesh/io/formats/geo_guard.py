"""Refuses a Gmsh script that would run a program or write a file, by itself or through the files that it reads.

The script is cut into tokens as Gmsh cuts it, and every token counts, whether or not its branch would be taken.
"""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from . import ledger

_TOKEN = re.compile(
    rb"""(//[^\n]*|/\*.*?(?:\*/|\Z)|\s+)|"[^"]*"?|'[^']*'?|[A-Za-z_]\w*|[\d.]+[eE][+-]?\d+|.""", re.DOTALL
)
# Gmsh skips a branch by other rules than it reads by. So it may go on after any of these words, even within a string.
_RESUMPTION = re.compile(rb"EndIf|EndFor|ElseIf|Else|Return")
_LONGEST_STRING = 1000  # Gmsh ends a longer one early, and takes its rest for commands.
_DEEPEST = 10

_RUNS = "runs a program"
_WRITES = "writes a file"
_COMMANDS = {  # These are followed by a string, or by a function or a view, whose names start with a capital.
    **dict.fromkeys([b"System", b"SystemCall", b"NonBlockingSystemCall"], _RUNS),
    **dict.fromkeys([b"Save", b"Print", b"CreateDir"], _WRITES),
}
_WORDS = {
    **dict.fromkeys([b"OnelabRun", b"ExternalProcess"], _RUNS),
    **dict.fromkeys([b"AdaptMesh", b"LogFileName", b"ErrorFileName", b"TmpFileName"], _WRITES),
    **dict.fromkeys([b"SessionFileName", b"OptionsFileName"], _WRITES),
    **dict.fromkeys([b"StringToName", b"S2N"], "computes a name, which may be that of any command"),
}
_HARMLESS_PLUGINS = (b"Crack", b"AnalyseMeshQuality", b"MathEval", b"MeshSubEntities", b"MeshVolume", b"NewView")
_MERGES = (b"Merge", b"MergeWithBoundingBox")
_COMPANIONS = (".opt", ".vis")  # with options, and from Gmsh 5 on with colours
_PROGRAMS = (".gz", ".py", ".m", ".exe", ".pro")  # Merging these starts a shell or a solver.
# Gmsh merges these by readers of their own, and takes most other files for scripts.
_DATA = (".stl", ".brep", ".iges", ".igs", ".step", ".stp", ".unv", ".vtk", ".mesh", ".med", ".bdf", ".nas", ".ply")
_DATA_HEADERS = (b"$MeshFormat", b"$PostFormat", b"$View")


def check(path: Path) -> None:
    _check_script(path, 0)
    _check_companions(path, 0)


def _check_companions(path: Path, depth: int) -> None:
    """Gmsh also runs the scripts of these names, beside each file that it opens or merges."""
    for suffix in _COMPANIONS:
        other = Path(f"{path}{suffix}")
        if other.is_file():
            _check_merged(other, depth + 1)


def _check_merged(path: Path, depth: int) -> None:
    ledger.note(path)
    with path.open("rb") as file:
        start = file.read(max(map(len, _DATA_HEADERS)))
    if path.suffix not in (*_DATA, *map(str.upper, _DATA)) and not start.startswith(_DATA_HEADERS):
        _check_script(path, depth)
    _check_companions(path, depth)


def _check_script(path: Path, depth: int) -> None:
    if depth > _DEEPEST:
        raise ledger.TooLarge(f"files include each other more than {_DEEPEST} deep")
    ledger.note_inclusion(path)
    script = path.read_bytes()
    if b"\0" in script:
        raise ValueError(f"{path.name} should be a script, but holds binary data")
    for place, token in _all_tokens(script):
        fault = _fault(token, _tokens(script, place + len(token))) or _included_fault(path, script, place, token, depth)
        if fault:
            line = 1 + script.count(b"\n", 0, place)
            raise ValueError(
                f"line {line} of {path.name}: {fault}, which reading a mesh must not do; take that out, or run Gmsh on "
                "the script yourself and read its .msh file"
            )


def _tokens(script: bytes, start: int) -> Iterator[tuple[int, bytes]]:
    """The place and the text of each token from some place on, without blanks and comments."""
    return ((found.start(), found[0]) for found in _TOKEN.finditer(script, start) if not found[1])


def _all_tokens(script: bytes) -> Iterator[tuple[int, bytes]]:
    """Those that Gmsh can meet, from whichever place it goes on."""
    seen = set()
    for start in [0, *(found.end() for found in _RESUMPTION.finditer(script))]:
        for place, token in _tokens(script, start):
            if place in seen:
                break
            seen.add(place)
            # Most tokens are numbers and signs, which do nothing.
            if token[:1].isupper() or len(token) > _LONGEST_STRING:
                yield place, token


def _is_argument(token: bytes) -> bool:
    return token.startswith((b'"', b"'")) or token[:1].isupper()


def _fault(token: bytes, following: Iterator[tuple[int, bytes]]) -> str | None:
    """What a token would do that is not allowed."""
    words = (word for _, word in following)
    if len(token) > _LONGEST_STRING:
        return f"a string of more than {_LONGEST_STRING} characters may hide commands"
    if token in _WORDS:
        return f"{token.decode()} {_WORDS[token]}"
    if token in _COMMANDS and _is_argument(next(words, b"")):
        return f"{token.decode()} {_COMMANDS[token]}"
    if token == b"Plugin" and next(words, b"") == b"(" and (name := next(words, b"")) not in _HARMLESS_PLUGINS:
        return f"Plugin({name.decode(errors='replace')}) may write a file"
    if token == b"Printf":
        depth = 0
        for word in words:
            depth += (word == b"(") - (word == b")")
            if depth == 0:
                return f"Printf with > {_WRITES}" if next(words, b"") == b">" else None
    return None


def _included_fault(path: Path, script: bytes, place: int, token: bytes, depth: int) -> str | None:
    """Checks the file that a token includes or merges, if it does, and tells why that cannot be done."""
    if token != b"Include" and token not in _MERGES:
        return None
    words = (word for _, word in _tokens(script, place + len(token)))
    name = next(words, b"")
    if not _is_argument(name):
        return None
    if name[:1].isupper():
        return f"{token.decode()} computes the name of a file, which may run a program"
    other = path.parent / os.fsdecode(name[1:-1])
    if token in _MERGES and other.suffix.lower() in _PROGRAMS:
        return f"{token.decode()} of a {other.suffix} file {_RUNS}"
    if re.match(rb"\\|.:[/\\]", name[1:]):
        return f"{token.decode()} names a path of Windows, and so a file that cannot be checked"
    if os.path.isfile(other):  # noqa: PTH113  (Unlike Path's test, this one takes any name.)
        (_check_merged if token in _MERGES else _check_script)(other, depth + 1)
    elif os.path.lexists(other):
        return f"{token.decode()} names something that is no file, and so cannot be checked"
    return None
