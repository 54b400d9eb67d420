"""Keeps account of the files that make up one mesh, and of how much they unfold to.

A small file can stand for any amount of data: by compression, by a count that it only announces, or by including
others again and again. The limits here lie far above what meshes need, and are checked before the memory is taken.
"""

import lzma
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from ...._support import memory

_FREE_BYTES = 256_000_000  # Data may unfold to this, and beyond it
_MOST_GROWTH = 100  # to so many times the size of their files.
_MOST_REPEATS = 100  # of one included file
_BYTES_PER_ITEM = 24  # of a point or a cell that is announced
_CHUNK = 1 << 20


class TooLarge(ValueError):
    """A limit is passed. No other reader may be tried."""


class Ledger:
    def __init__(self) -> None:
        self.openings: Counter[Path] = Counter()
        self.stored = 0  # bytes
        self.unfolded = 0


_current: ContextVar[Ledger] = ContextVar("ledger")


@contextmanager
def opened_for(path: Path) -> Iterator[Ledger]:
    """The account of all that is read within the block, which starts from one file."""
    token = _current.set(Ledger())
    try:
        note(path)
        yield _current.get()
    finally:
        _current.reset(token)


def _ledger() -> Ledger:
    """Outside `opened_for`, each call has an account of its own."""
    return _current.get(None) or Ledger()


def note(path: Path) -> None:
    """Enters a file that is read."""
    ledger = _ledger()
    path = path.resolve()
    if path not in ledger.openings:
        ledger.stored += path.stat().st_size
        ledger.openings[path] = 0


def note_inclusion(path: Path) -> None:
    """Enters a file whose contents count each time that it is named."""
    note(path)
    openings = _ledger().openings
    openings[path.resolve()] += 1
    if openings[path.resolve()] > _MOST_REPEATS:
        raise TooLarge(f"{path.name} is included more than {_MOST_REPEATS} times")
    take(path.stat().st_size)


def take(size: float) -> None:
    """Enters some bytes that the files unfold to."""
    ledger = _ledger()
    ledger.unfolded += int(size)
    limit = _FREE_BYTES + _MOST_GROWTH * ledger.stored
    if ledger.unfolded > limit:
        raise TooLarge(
            f"it announces or unpacks to more than {memory.amount(limit)}, the limit for "
            f"{memory.amount(ledger.stored)} of files; if it is a real mesh, save it unpacked, with all cells listed"
        )


def take_items(count: int) -> None:
    """The same for so many points or cells."""
    take(_BYTES_PER_ITEM * count)


def take_packed(data: bytes, unpacker: Any) -> None:
    """The same for what one of `zlib` or `lzma` makes of some data. A damaged stream is left to its reader."""
    try:
        while not unpacker.eof and (chunk := unpacker.decompress(data, _CHUNK)):
            take(len(chunk))
            data = getattr(unpacker, "unconsumed_tail", b"")
    except (zlib.error, lzma.LZMAError):
        return


def take_datasets(file: Any) -> None:
    """The same for all arrays of an HDF5 file, which need not store the values that they announce."""
    file.visititems(lambda name, item: take(getattr(item, "nbytes", 0)))
