"""One table of numbers, as MATLAB, NumPy, pandas, R and spreadsheets save it.

It may have a title, a header, comments, empty rows and columns, and columns of text. Its separator is a semicolon, a
tab, a comma or blanks, and its decimal mark a point or a comma.
"""

import csv
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from . import text
from .text import Line

_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)([eEdD][+-]?\d+)?|[+-]?(nan|inf)", re.IGNORECASE)
_COMMENT = re.compile(r"%|#(?![A-Z/0]+[!?]?(?:[,;\t]|\s+\d|$))")  # but not the error of a spreadsheet, such as #N/A
_LINES_LOOKED_AT = 100  # for the layout


class Table(NamedTuple):
    """The columns that hold numbers."""

    file: str
    values: np.ndarray
    names: list[str] | None  # from the header
    words: list[list[str]]  # of the first rows, as they are written
    separator: str | None


def read(path: Path) -> Table | None:
    """The table, unless it is empty."""
    data = text.load(path).replace("\N{MINUS SIGN}".encode(), b"-")
    lines = [line for line in text.lines(data, path.name, None, keep_indent=True) if line.text.strip(',;"\t ')]
    # A comment before the data may be their header.
    bare = [_COMMENT.split(line.text, maxsplit=1)[0] for line in lines]
    separator = _separator([each for each in bare if re.search(r"\d", each)][:_LINES_LOOKED_AT])
    rows = _split(bare, separator)
    patterns = [_numeric_columns(row) for row in rows[:_LINES_LOOKED_AT] + rows[-_LINES_LOOKED_AT:]]
    if not any(patterns):
        return None
    # Of two patterns that are as frequent, the later is that of the data.
    columns = Counter(filter(None, reversed(patterns))).most_common(1)[0][0]
    first = next(k for k, row in enumerate(rows) if _numeric_columns(row) == columns)
    last = next(k for k in reversed(range(len(rows))) if _numeric_columns(rows[k]))
    body = [k for k in range(first, last + 1) if any(rows[k]) and rows[k] not in rows[:first]]
    _check_preamble(lines[:first], rows[:first], rows[first], len(body))
    words = [_numbers_of(rows[k], columns, lines[k]) for k in body]
    values = _values(words, [lines[k] for k in body], separator)
    names = _header(lines[:first], separator, columns, len(rows[first]))
    return Table(path.name, values, names, words[:_LINES_LOOKED_AT], separator)


def _separator(lines: list[str]) -> str | None:
    """The first of the usual ones that most lines have. `None` stands for blanks."""
    unquoted = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in lines]
    for separator, pattern in (";", ";"), ("\t", "^[^ ]*\t[^ ]*$"), (None, r"\d\s+[+-]?[\d.]"), (",", ","):
        if 2 * sum(bool(re.search(pattern, line)) for line in unquoted) > len(lines):
            return separator
    return None


def _split(lines: list[str], separator: str | None) -> list[list[str]]:
    if separator is None:
        return [line.replace('"', " ").split() for line in lines]
    try:
        rows = [next(csv.reader([line], delimiter=separator, skipinitialspace=True), []) for line in lines]
    except csv.Error as error:
        raise ValueError(f"not a table ({error})") from error
    return [[word.strip() for word in row] for row in rows]


def _numeric_columns(row: list[str]) -> tuple[int, ...]:
    return tuple(k for k, word in enumerate(row) if _NUMBER.fullmatch(word))


def _check_preamble(lines: list[Line], rows: list[list[str]], first_row: list[str], count: int) -> None:
    """Refuses a line before the data that may be a damaged row. One may count the rows, or number the columns."""
    filled = [(line, row) for line, row in zip(lines, rows, strict=True) if any(row)]
    for line, row in filled:
        words = list(filter(None, row))
        numbers = len(_numeric_columns(words))
        if numbers == len(words):
            is_counting = words == list(map(str, range(len(words)))) and len(words) >= len(first_row) - 1
            is_doubtful = not (is_counting or words[0] == str(count))
        else:
            is_last = line is filled[-1][0]
            is_doubtful = is_last and len(row) == len(first_row) and 2 * numbers >= len(_numeric_columns(first_row))
        if is_doubtful:
            raise line.error(
                f"{line.text[:40]!r} may be a title, or a row that lacks a number; complete it, or start it with #"
            )


def _numbers_of(row: list[str], columns: tuple[int, ...], line: Line) -> list[str]:
    if len(row) == len(columns):
        return row
    if len(row) <= columns[-1] or not set(_numeric_columns(row)) <= set(columns):
        raise line.error(
            f"expected {len(columns)} numbers, as in the other lines, but found {len(_numeric_columns(row))}"
        )
    return [row[k] for k in columns]


def _values(words: list[list[str]], lines: list[Line], separator: str | None) -> np.ndarray:
    flat = " ".join(" ".join(row) for row in words)
    if "," in flat or separator == ";":
        decimal = _decimal_mark(flat.split(), lines[0].file)
        marks = str.maketrans({",": "", ".": "", decimal: "."})
        words = [[word.translate(marks) for word in row] for row in words]
    try:
        return np.array(words, float)
    except ValueError:  # The slow way names the line.
        return np.array([[text.number(word, line) for word in row] for row, line in zip(words, lines, strict=True)])


def _decimal_mark(words: list[str], file: str) -> str:
    """The other mark parts thousands. One that may do either in each of its places is refused."""
    marked = {mark: [word for word in words if mark in word] for mark in ",."}
    is_grouping = {
        mark: all(re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d*)?", word) for word in marked[mark])
        for mark, other in (",.", ".,")
    }
    decimals = [mark for mark in ",." if not is_grouping[mark]]
    if len(decimals) == 2:
        raise ValueError(
            f"{file} has decimals with a comma, as {marked[','][0]}, and with a point, as {marked['.'][0]}"
        )
    doubtful = marked[","] + marked["."]
    if not decimals and 0 < len(doubtful) < len(words):
        raise ValueError(
            f"in {file}, {doubtful[0]} may have decimals or thousands; save the numbers without marks between "
            "thousands, and with other than three decimals"
        )
    return decimals[0] if decimals else "," if marked[","] else "."


def _header(preamble: list[Line], separator: str | None, columns: tuple[int, ...], width: int) -> list[str] | None:
    """The names of the columns, from the last line before the data that has one for each."""
    for line in reversed(preamble):
        (row,) = _split([re.sub(r"^\s*[#%]+ *", "", line.text)], separator)
        if len(row) == width - 1 and columns[-1] == width - 1:
            # R gives the column of the rows' own numbers no name.
            row = ["first column", *row]
        if columns[-1] < len(row) <= width and all(row[k] for k in columns[1:]):
            return [row[k] for k in columns]
    return None
