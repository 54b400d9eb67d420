"""Text as editors and other systems save it, and the tables of numbers in it."""

import gzip
import os
import re
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import chardet
import numpy as np

from . import ledger
from .contents import whole

_CHUNK = 1 << 20
# Any other code page passes as one of the last two, which matters to names alone.
_ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "iso8859-1"]


class Line(NamedTuple):
    number: int
    text: str
    file: str = ""  # if the mesh has more than one

    def error(self, message: str) -> ValueError:
        return ValueError(f"line {self.number}{self.file and f' of {self.file}'}: {message}")


def load(path: Path) -> bytes:
    """The file, unpacked if it is a `.gz`. If it is text, then in UTF-8 with plain line ends and no mark."""
    ledger.note_inclusion(path)
    data = _unpacked(path) if path.suffix.lower() == ".gz" else path.read_bytes()
    found = chardet.detect(data, max_bytes=max(len(data), 1), include_encodings=_ENCODINGS)
    text = data.decode(found["encoding"] or "iso8859-1", "replace")
    if "\0" in text:
        return data
    text = text.lstrip("\N{BYTE ORDER MARK}").replace("\N{NO-BREAK SPACE}", " ")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    data = text.rstrip("\x1a \t\n").lstrip(" \t").encode()
    return data and data + b"\n"


def _unpacked(path: Path) -> bytes:
    """The first pass only measures, and so takes no memory."""
    try:
        with gzip.open(path) as file:
            while chunk := file.read(_CHUNK):
                ledger.take(len(chunk))
            file.seek(0)
            return file.read()
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise ValueError(f"cannot be unpacked ({error})") from error


def is_binary(data: bytes) -> bool:
    return b"\0" in data


def undeclared(xml: bytes) -> bytes:
    """The XML without its declaration, since `load` has made it UTF-8 whatever that says."""
    return re.sub(rb"\A\s*<\?xml[^>]*>", b"", xml)


def find_included(path: Path, name: str) -> Path | None:
    """The file that `path` means by `name`, which may have been written on Windows."""
    candidates = path.parent / name, Path(name), path.parent / name.replace("\\", "/")
    return next(filter(os.path.isfile, candidates), None)  # Unlike Path's test, this one takes any name.


def lines(data: bytes, file: str = "", comment: str | None = "#", *, keep_indent: bool = False) -> list[Line]:
    """The lines that are not blank, without their comments."""
    if is_binary(data):
        raise ValueError(f"{file or 'the file'} should be text, but holds binary data")
    texts = data.decode().split("\n")
    uncommented = (text.partition(comment)[0] for text in texts) if comment else texts
    stripped = map(str.rstrip if keep_indent else str.strip, uncommented)
    return [Line(number, text, file) for number, text in enumerate(stripped, 1) if text]


def number(word: str, line: Line) -> float:
    try:
        # Fortran writes 1D-3, and Python would take 1_0.
        return float(word.lower().replace("d", "e").replace("_", "?"))
    except ValueError:
        advice = "; write decimals with a point, and part numbers by spaces" if "," in word else ""
        raise line.error(f"{word.strip()[:40]!r} is not a number{advice}") from None


def counts(line: Line, fewest: int) -> list[int]:
    """The integers of a header."""
    words = line.text.split()
    if len(words) >= fewest and all(word.isascii() and word.isdigit() and len(word) < 16 for word in words):
        return list(map(int, words))  # This is several times faster, and some formats have such a line for each cell.
    values = np.array([number(word, line) for word in words])
    if len(values) < fewest or (values < 0).any():
        raise line.error(f"expected {fewest} or more counts, not {line.text[:40]!r}")
    return whole(values, "counts").tolist()


def section(lines: Sequence[Line], start: int, count: int, what: str, *, last: bool = False) -> Sequence[Line]:
    """`count` lines from `start` on, which an error calls `what`. With `last`, no line may follow them."""
    if last and len(lines) > start + count:
        raise lines[start + count].error(f"the header announces {count} {what}, but more follow")
    if len(lines) < start + count:
        raise lines[-1].error(f"the file ends after {len(lines) - start} of its {count} {what}; is it truncated?")
    return lines[start : start + count]


def counted(lines: Sequence[Line], start: int, what: str, *, last: bool = False) -> Sequence[Line]:
    """The lines after the one at `start`, which has their count."""
    (head,) = section(lines, start, 1, f"count of {what}")
    return section(lines, start + 1, counts(head, 1)[0], what, last=last)


def integers(lines: Sequence[Line], columns: int) -> np.ndarray:
    return whole(table(lines, columns), "numbers of items")


def table(lines: Sequence[Line], columns: int) -> np.ndarray:
    """The first `columns` numbers of each line."""
    if not lines:
        return np.empty((0, columns))
    try:
        if columns <= len(lines[0].text):
            return np.loadtxt((line.text for line in lines), comments=None, usecols=range(columns), ndmin=2)
    except ValueError:
        pass  # The slow way names the line.
    rows = []
    for line in lines:
        rows.append([number(word, line) for word in line.text.split()[:columns]])
        if len(rows[-1]) < columns:
            raise line.error(f"expected {columns} numbers, but found {len(rows[-1])}")
    return np.array(rows)
