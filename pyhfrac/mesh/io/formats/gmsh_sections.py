"""The sections of a Gmsh file, from `$Name` to `$EndName`, as streams of numbers in text or in binary."""

import re
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from . import text
from .contents import whole

_START = re.compile(rb"^[ \t]*\$(\w+)[ \t\r]*\n", re.MULTILINE)
_FORMAT = re.compile(rb"\s*(2\S*|4|4\.[012])[ \t]+([01])[ \t]+([48])[ \t\r]*\n")
_ORDERS = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}
_CHUNK = 1 << 22  # bytes between two chances for Ctrl-C

Types = dict[str, np.dtype]


class Section:
    """Lines of text come first, and then numbers of the kinds "int", "size" and "double"."""

    def __init__(self, name: str, data: bytes, start: int, stop: int, version: float, types: Types) -> None:
        self.name = name
        self.version = version
        self.binary = bool(types)
        self._data = data
        self._start = start
        self._stop = stop
        self._types = types
        self._taken = 0

    def mismatch(self) -> ValueError:
        return ValueError(f"the section ${self.name} does not hold what its counts announce; is the file damaged?")

    def line(self) -> str:
        start = self._start
        self._start = self._data.find(b"\n", self._start, self._stop) + 1
        if not self._start:
            raise self.mismatch()
        return self._data[start : self._start].decode(errors="replace").strip()

    def count_line(self) -> int:
        line = ""
        while not line:
            line = self.line()
        if not re.fullmatch("[0-9]{1,18}", line):
            raise ValueError(f"the section ${self.name} has {line[:40]!r} in the place of a count")
        return int(line)

    def take(self, kind: str, count: int) -> np.ndarray:
        return self._records(self._types[kind], count) if self.binary else self._words(count)

    def integers(self, kind: str, count: int) -> list[int]:
        return whole(self.take(kind, count), f"the counts of ${self.name}").tolist()

    def tagged(self, count: int, width: int) -> tuple[np.ndarray, np.ndarray]:
        """Rows of one integer and `width` doubles."""
        if not self.binary:
            rows = self._words(count * (1 + width)).reshape(count, 1 + width)
            return rows[:, 0], rows[:, 1:]
        rows = self._records(np.dtype([("tag", self._types["int"]), ("row", self._types["double"], (width,))]), count)
        return rows["tag"], rows["row"]

    def rest(self, kind: str) -> np.ndarray:
        if self.binary:
            return self.take(kind, (self._stop - self._start) // self._types[kind].itemsize)
        return self._words(len(self._numbers) - self._taken)

    def close(self) -> None:
        """Checks that nothing is left over, which would be lost without a word."""
        if self._data[self._start : self._stop].strip() if self.binary else len(self.rest("double")):
            raise self.mismatch()

    def _records(self, dtype: np.dtype, count: int) -> np.ndarray:
        start = self._start
        self._start += count * dtype.itemsize
        if not start <= self._start <= self._stop:
            raise self.mismatch()
        return np.frombuffer(self._data, dtype, count, start)

    def _words(self, count: int) -> np.ndarray:
        start = self._taken
        self._taken += count
        if not start <= self._taken <= len(self._numbers):
            raise self.mismatch()
        return self._numbers[start : self._taken]

    @cached_property
    def _numbers(self) -> np.ndarray:
        parts = [np.empty(0)]
        start = self._start
        while start < self._stop:
            stop = self._data.find(b"\n", start + _CHUNK, self._stop) + 1 or self._stop
            chunk = self._data[start:stop]
            try:
                if not chunk.isspace():
                    parts.append(np.loadtxt([chunk.replace(b"\n", b" ")], comments=None, ndmin=1))
            except ValueError:  # The slow way names the line.
                rows = enumerate(chunk.decode(errors="replace").split("\n"), self._data.count(b"\n", 0, start) + 1)
                lines = [text.Line(*row) for row in rows]
                parts.append(np.array([text.number(word, line) for line in lines for word in line.text.split()]))
            start = stop
        return np.concatenate(parts)


def sections(data: bytes) -> Iterator[Section]:
    """The sections after $MeshFormat."""
    place = 0
    version = 0.0
    types = Types()
    while start := _START.search(data, place):
        name = start[1].decode()
        place = data.find(b"$End" + start[1], start.end())
        if place < 0:
            raise ValueError(f"the section ${name} has no $End{name}; is the file truncated?")
        if name == "MeshFormat":
            version, types = _format(data[start.end() : place])
            if version == 4.0 and re.search(rb"\$Nodes\s+\d+ \d+ \d+ \d+ *\n", data):  # Some write 4 for 4.1.
                version = 4.1
        elif version:
            yield Section(name, data, start.end(), place, version, types)
        place += 1


def _format(body: bytes) -> tuple[float, Types]:
    """The version, 2 or from 4.0 to 4.2, and the types of a binary file, whose integer 1 tells the byte order."""
    header = _FORMAT.match(body)
    if not header:
        raise ValueError("the section $MeshFormat cannot be read; the versions 2 and 4.0 to 4.2 are known")
    version = 2.0 if header[1].startswith(b"2") else float(header[1])
    if header[2] == b"0":
        return version, {}
    order = _ORDERS.get(body[header.end() :][:4])
    if not order:
        raise ValueError("the section $MeshFormat cannot be read")
    codes = {"int": "i4", "size": f"u{int(header[3])}", "double": "f8"}
    return version, {kind: np.dtype(order + code) for kind, code in codes.items()}
