"""Files are written atomically: a reader sees the old file or the new one, and a failure leaves the old."""

import csv
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from . import signals

FilePath = str | os.PathLike[str]

_DRAFT = ".pyhfrac-"


def require_writable(path: FilePath) -> None:
    """Raises an error that names the cause, unless the file can be written."""
    folder = Path(path).resolve().parent
    if not folder.is_dir():
        raise FileNotFoundError(f"{path}: the folder {Path(path).parent} does not exist")
    if Path(path).is_dir():
        raise IsADirectoryError(f"{path}: cannot be written, since it is a folder")
    if Path(path).exists() and not os.access(path, os.W_OK):
        raise PermissionError(f"{path}: cannot be written, since it is read-only")
    if not _is_stream(Path(path)):
        # Only trying tells of a full disk, or of a folder that is closed even to root.
        try:
            with signals.deferred():
                Path(tempfile.mkdtemp(prefix=_DRAFT, dir=folder)).rmdir()
        except OSError as error:
            raise PermissionError(
                f"{path}: cannot be written, since its folder takes no new files ({error.strerror})"
            ) from error


@contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """A draft of the same name, which takes the place of `path` if the block ends without an exception."""
    with replacing_all([Path(path)]) as (draft,):
        yield draft


@contextmanager
def replacing_all(paths: Sequence[Path], stale: Sequence[Path] = ()) -> Iterator[list[Path]]:
    """The same for several files, which change together or not at all. With them, the `stale` ones are removed."""
    for path in paths:
        require_writable(path)
    # The file that a link points at is replaced, so that the link stays a link.
    targets = {path: path.resolve() for path in paths if not _is_stream(path)}
    folders: dict[Path, Path] = {}
    with signals.unwinding():
        try:
            with signals.deferred():
                for parent in {path.parent for path in (*targets.values(), *stale)}:
                    folders[parent] = Path(tempfile.mkdtemp(prefix=_DRAFT, dir=parent))
            drafts = {path: folders[target.parent] / path.name for path, target in targets.items()}
            yield [drafts.get(path, path) for path in paths]
            for path, draft in drafts.items():
                _finish(draft, targets[path])
            with signals.deferred():
                removals = [(path, None) for path in stale]
                _exchange([*removals, *zip(targets.values(), drafts.values(), strict=True)], folders)
        finally:
            with signals.deferred():
                for folder in folders.values():
                    shutil.rmtree(folder, ignore_errors=True)


def _finish(draft: Path, target: Path) -> None:
    with draft.open("rb+") as file:
        os.fsync(file.fileno())
    if target.exists():
        shutil.copymode(target, draft)


def _exchange(changes: list[tuple[Path, Path | None]], folders: dict[Path, Path]) -> None:
    """Puts each draft in the place of its target, or nothing. The last completes it, and a failure undoes it."""
    with ExitStack() as undo:
        for number, (target, draft) in enumerate(changes, 1):
            if number < len(changes) and os.path.lexists(target):
                old = folders[target.parent] / f"{_DRAFT}{number}"
                target.replace(old)
                undo.callback(old.replace, target)
            elif number < len(changes):
                undo.callback(target.unlink, missing_ok=True)
            if draft is not None:
                draft.replace(target)
        undo.pop_all()


def write_csv(path: FilePath, header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    with replacing(path) as draft, draft.open("w", newline="") as file:
        csv.writer(file).writerows([header, *rows])


def _is_stream(path: Path) -> bool:
    """Whether the path is a pipe or a device, which cannot be replaced."""
    return path.exists() and not path.is_file()
