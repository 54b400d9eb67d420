"""The `pyhfrac` command, and how it reports. The work is in `commands.py`."""

import json
import logging
import math
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial

from .._support import checks
from ..solvers.distributed import launch
from ..solvers.team import Team
from .arguments import UsageError, parse

_SHARED_COMMANDS = ("solve", "eigenpairs", "evolve")


def main(argv: Sequence[str] | None = None) -> int:
    """Runs one command. The exit status is 0, or 1 on bad input, 2 on bad usage, and 130 on Ctrl-C."""
    words = list(sys.argv[1:] if argv is None else argv)
    # This is decided before the words are parsed, since a rank that ended without starting MPI would leave the others
    # waiting for it.
    is_shared = bool(words) and words[0] in _SHARED_COMMANDS and "--no-mpi" not in words
    speaks = True

    def say(kind: str, message: object) -> None:
        if speaks:
            print(f"pyhfrac: {kind}:", *map(checks.printable, str(message).split()), file=sys.stderr)

    try:
        with warnings.catch_warnings(), launch.world() if is_shared else nullcontext(Team()) as team:
            # All ranks have the same warnings, errors and results.
            speaks = team.is_first
            arguments = parse(words)
            arguments.team = team
            arguments.progress = sys.stderr.isatty()
            # The deprecations of our dependencies are not the user's concern.
            warnings.simplefilter("ignore", DeprecationWarning)
            warnings.showwarning = lambda message, *where, **more: say("warning", message)
            if arguments.command not in _SHARED_COMMANDS and launch.in_a_job():
                say("warning", f"{arguments.command} does not share its work among ranks; this one does all of it")
            # The progress tells all that the log does.
            with nullcontext() if arguments.progress else _logging_to(partial(say, "warning")):
                figures, lines = arguments.run(arguments)
    except (ValueError, TypeError, OSError, MemoryError, ImportError) as error:
        say("error", str(error) or type(error).__name__)
        if isinstance(error, UsageError):
            sys.exit(2)
        return 1
    except KeyboardInterrupt:
        say("error", "interrupted")
        if argv is None and not launch.in_a_job():
            # As a program, it does not wait for a thread that is within LAPACK.
            sys.stderr.flush()
            os._exit(130)
        return 130
    if speaks:
        print(json.dumps(_finite(figures)) if arguments.json else "\n".join(map(_printable, lines)))
    return 0


@contextmanager
def _logging_to(say: Callable[[str], None]) -> Iterator[None]:
    """Passes on the warnings in the library's log."""

    class Handler(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            say(record.getMessage())

    handler = Handler(logging.WARNING)
    log = logging.getLogger("pyhfrac")
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)


def _finite(value: object) -> object:
    """The figures with `None` for each that is infinite or NaN, which JSON cannot hold."""
    if isinstance(value, dict):
        return {name: _finite(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _printable(line: str) -> str:
    """The line, with escapes for control characters, and for what the terminal's encoding lacks."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return checks.printable(line).encode(encoding, "backslashreplace").decode(encoding)
