"""Text as editors and other systems save it, and the tables of numbers in it."""

import codecs
import gzip
import os
import re
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from . import ledger
from .contents import whole

_CHUNK = 1 << 20
_MARKS = [  # UTF-32's begins like UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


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
    encoding = _wide_encoding(data)
    if encoding:
        narrow = data.decode(encoding, "replace").encode()
        data = data if is_binary(narrow) else narrow
    if is_binary(data):
        return data
    while data.startswith(codecs.BOM_UTF8):
        data = data.removeprefix(codecs.BOM_UTF8)
    if not data.isascii():
        try:
            data.decode()
        except UnicodeDecodeError:  # It is in some code page, and which one matters to names alone.
            data = data.decode("latin-1").encode()
        data = data.replace("\N{NO-BREAK SPACE}".encode(), b" ")
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    data = data.rstrip(b"\x1a \t\n").lstrip(b" \t")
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


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, as a mark tells, or as the zeros between the first characters do."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even = data[:16:2]
    odd = data[1:16:2]
    if odd and all(even) and not any(odd):
        return "utf-16-le"
    if odd and all(odd) and not any(even):
        return "utf-16-be"
    return None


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
