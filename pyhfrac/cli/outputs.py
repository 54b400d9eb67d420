"""The files that a command writes. They are checked before the work, so that none of it is lost, and nothing else."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .._support import checks, output


def check(paths: Sequence[str | Path | None]) -> list[Path]:
    """The paths that are given. Each must be writable, and a file of its own."""
    given = [Path(path) for path in paths if path]
    seen = set()
    for path in given:
        output.require_writable(path)
        if path.resolve() in seen:
            raise ValueError(f"{path}: two outputs have this name, and one would overwrite the other")
        seen.add(path.resolve())
    return given


def protect(sources: Sequence[Path], paths: Sequence[Path]) -> None:
    """Refuses to replace or remove any file that was read for the mesh."""
    read = set(map(_identity, sources))
    for path in paths:
        if path.exists() and _identity(path) in read:
            raise ValueError(f"{path}: this is the mesh file, or one of them, and would be lost; choose another name")


@contextmanager
def saving_partial(path: str | None, save: Callable[[str, Any], None]) -> Iterator[None]:
    """If the block fails, or is interrupted, the work that it has finished is still written."""
    try:
        yield
    except BaseException as error:
        partial = getattr(error, "partial", None)
        if path and partial:
            try:
                save(path, partial)
                checks.warn(f"the work did not finish; what was done of it is in {path}")
            except (OSError, ValueError) as failure:
                checks.warn(f"the work did not finish, and what was done of it could not be saved: {failure}")
        raise


def _identity(path: Path) -> tuple[int, int]:
    """It is the same for all names of a file, whatever their case or their links."""
    status = path.stat()
    return status.st_dev, status.st_ino
