"""The cards of Nastran's bulk data: a name and its fields, from any number of lines and files.

A line holds eight fields of 8 characters, or, after a name with a star, four of 16; or its fields have commas between
them. A line that starts with a plus, a star, a comma or blanks continues the card before it.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from . import text
from .text import Line

_DEEPEST_INCLUDE = 10
_BEGIN = re.compile(r"\s*BEGIN\b", re.IGNORECASE)
_MAY_BE_MESH = re.compile("GR|C(?!ELAS|DAMP|MASS|ONM)", re.IGNORECASE)
_BARE_EXPONENT = re.compile(r"(?<=[\d.])(?=[+-])")  # as in 1.5-3


class Card(NamedTuple):
    line: Line
    name: str
    fields: list[str]

    def word(self, k: int) -> str:
        return self.fields[k] if k < len(self.fields) else ""

    def integer(self, k: int, blank: int = 0) -> int:
        word = self.word(k)
        if not re.fullmatch(r"[+-]?[0-9]{0,15}", word) or word in ("+", "-"):
            raise self.line.error(f"{self.name} has {word[:40]!r} in the place of an integer")
        return int(word) if word else blank

    def reals(self, start: int, count: int) -> list[float]:
        words = (self.word(k).replace(" ", "") or "0" for k in range(start, start + count))
        return [text.number(_BARE_EXPONENT.sub("e", word), self.line) for word in words]


def read(path: Path, data: bytes) -> tuple[list[Card], list[str]]:
    """The cards, and notes. A file without BEGIN BULK is all bulk data."""
    lines = list(_lines(path, data, 0))
    begins = [k for k, line in enumerate(lines) if _BEGIN.match(line.text)]
    for k in begins:
        if not re.fullmatch(r"\s*BEGIN\s+BULK\s*", lines[k].text, re.IGNORECASE):
            raise lines[k].error("superelements and other parts with their own numbering cannot be read")
    cards: list[Card] = []
    for line in lines[begins[0] + 1 if begins else 0 :]:
        if line.text.lstrip().upper().startswith("ENDDATA"):
            return cards, []
        if _is_include(line):
            raise line.error(f"the included file {_included_name(line)!r} does not exist")
        head, fields = _split(line)
        if head[:1] == "=":
            if cards and _MAY_BE_MESH.match(cards[-1].name):
                raise line.error("cards that are repeated by '=' cannot be read; write them out")
        elif head[:1] not in ("", "+", "*"):
            cards.append(Card(line, head.rstrip("* ").upper(), fields))
        elif cards:
            cards[-1].fields.extend(fields)
    return cards, ["the bulk data have no ENDDATA; is the file truncated?"] if begins else []


def _lines(path: Path, data: bytes, depth: int) -> Iterator[Line]:
    """The lines, with other files in the place of those that include them. A missing one matters only in bulk data."""
    lines = iter(text.lines(data, path.name if depth else "", "$", keep_indent=True))
    for line in lines:
        if line.text.lstrip().startswith(("#", "//")):
            continue
        if not _is_include(line):
            yield line
            continue
        while line.text.count("'") == 1 and (more := next(lines, None)):
            line = line._replace(text=line.text + more.text.strip())
        included = text.find_included(path, _included_name(line))
        if included is None:
            yield line
        elif depth == _DEEPEST_INCLUDE:
            raise line.error(f"files include each other more than {_DEEPEST_INCLUDE} deep")
        else:
            yield from _lines(included, text.load(included), depth + 1)


def _is_include(line: Line) -> bool:
    return line.text.lstrip()[:7].upper() == "INCLUDE"


def _included_name(line: Line) -> str:
    return line.text.lstrip()[7:].strip().strip("'\"")


def _split(line: Line) -> tuple[str, list[str]]:
    """The first field, and the data fields, filled up with blank ones to the end of the line."""
    if "," in line.text[:72]:
        head, *fields = (word.strip() for word in line.text.split(","))
        count = 4 if "*" in head else 8
        if len(fields) == count + 1 and fields[-1][:1] in ("", "+", "*"):  # The last marks a continuation.
            fields.pop()
        return head, fields + [""] * (-len(fields) % count if fields else count)
    row = line.text.expandtabs(8)
    head = row[:8].strip()
    if _MAY_BE_MESH.match(head) and re.match(r"\w+\s+[^\s*]", head):
        raise line.error("fields must stand in columns of 8 characters, or have commas between them")
    width = 16 if "*" in head else 8
    return head, [row[start : start + width].strip() for start in range(8, 72, width)]
