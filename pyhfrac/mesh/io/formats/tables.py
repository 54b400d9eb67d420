"""A mesh as tables of text side by side: one of its points, and one or more of its cells.

A header tells which columns hold coordinates, nodes, or the numbers of the rows. Without one, the values do.
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...cells import topology
from . import arrays, columns
from .columns import Table
from .contents import Contents, Labels, groups_by_tag, whole

SUFFIXES = (".csv", ".tsv", ".txt")  # and .dat, which other formats share

_OF_POINTS = "coordinates|coords|nodes|node|points|vertices|(?<![a-z])p$"
_OF_CELLS = "elements[34]?|elems?|cells|triangles|quads|tetrahedra|hexahedra|connectivity|faces|(?<![a-z])t$"
_FILE = re.compile(rf"(.*)(?:({_OF_POINTS})|{_OF_CELLS})(?![a-z])(.*)", re.IGNORECASE)
# These are names of columns.
_AXIS = re.compile(r"(?:coord\w*?|pos\w*?|node|point)?[\W_]*([xyz])(?:[\W_].*|coord.*)?", re.IGNORECASE)
_ROW_NUMBER = re.compile(
    r"unnamed.*|(node|point|vertex|element|elem|cell|triangle|n|e)?[\W_]*(id|index|idx|no|nr|num|number|label)?\W*",
    re.IGNORECASE,
)
_GROUP = re.compile(r"(mat|region|group|tag|label|marker|(sub)?domain|attr|phys|pid|zone|type).*", re.IGNORECASE)


class _Cells(NamedTuple):
    nodes: np.ndarray
    tags: np.ndarray | None


def recognizes(path: Path) -> bool:
    return _FILE.fullmatch(path.stem) is not None


def read(path: Path) -> Contents:
    points, *others = _tables_beside(path)
    has_counted_columns = _has_counted_columns(points, others)
    if has_counted_columns:
        points = points._replace(values=points.values[1:])
    if points.names is None and len(points.values) <= 3 and points.values.shape[1] > len(points.values) + 1:
        # The points stand in columns, as in MATLAB's PDE Toolbox.
        points, *others = (table._replace(values=table.values.T) for table in (points, *others))
    cells = {table.file: _cells(table, len(points.values), has_counted_columns=has_counted_columns) for table in others}
    tables = {file: each.nodes for file, each in cells.items()}
    coordinates, numbers, fields = _points(points, list(tables.values()))

    usual_first = 1 if path.suffix.lower() == ".dat" else None
    if numbers is not None and _counts_up(numbers) and numbers[0] in (0, 1):
        # These may be only the numbers of the rows, as pandas writes them, whatever the cells count from.
        usual_first = int(numbers[0])
    elif numbers is not None:
        tables = {file: Labels(numbers)(nodes) + 1 for file, nodes in tables.items()}
        usual_first = 1
    contents = arrays.from_tables(coordinates, tables, fields, usual_first)
    tags = [each.tags for each in cells.values() if each.tags is not None]
    return contents._replace(groups=groups_by_tag(np.concatenate(tags))) if len(tags) == len(cells) else contents


def _tables_beside(path: Path) -> list[Table]:
    """The table of the points, and those of the cells. Their names differ only in the word for what they hold."""
    own = _FILE.fullmatch(path.stem)
    advice = f"a mesh needs two tables side by side, such as nodes{path.suffix} and elements{path.suffix}"
    if own is None:
        raise ValueError(f"the name does not tell whether this table has points or cells; {advice}")
    of_points: list[Path] = []
    of_cells: list[Path] = []
    for beside in sorted(path.parent.iterdir()):
        name = _FILE.fullmatch(beside.stem)
        if name is None or beside.suffix.lower() != path.suffix.lower() or not beside.is_file():
            continue
        if (name[1].lower(), name[3].lower()) == (own[1].lower(), own[3].lower()):
            (of_points if name[2] else of_cells).append(beside)
    if own[2]:
        of_points = [path]
    if len(of_points) > 1:
        raise ValueError(
            f"both {of_points[0].name} and {of_points[1].name} may hold its points; name that file instead"
        )
    points = list(filter(None, map(columns.read, of_points)))
    cells = list(filter(None, map(columns.read, of_cells)))
    if not points or not cells:
        raise ValueError(f"no table beside it has the {'cells' if points else 'points'}; {advice}")
    return points + cells


def _counts_up(column: np.ndarray) -> bool:
    return len(column) > 1 and column[0] % 1 == 0 and bool((np.diff(column) == 1).all())


def _starts_by_counting(table: Table) -> bool:
    """Whether the first row is 0, 1, ..., which is the header that pandas gives columns without names."""
    return table.names is None and table.words[0] == list(map(str, range(len(table.words[0]))))


def _has_counted_columns(points: Table, cells: list[Table]) -> bool:
    """Whether the points have such a header. Beneath it, pandas writes each float with a decimal mark."""
    if not _starts_by_counting(points):
        return False
    is_float = [not word.lstrip("+-").isdigit() for row in points.words[1:] for word in row]
    if not any(is_float) and all(map(_starts_by_counting, cells)):
        raise ValueError(
            f"the first rows of {points.file} and {cells[0].file} may be data, or may number the columns; give the "
            "columns names, such as x,y and n1,n2,n3"
        )
    return all(is_float)


def _named_row_numbers(table: Table) -> list[int]:
    """The columns that number the rows, as their names tell."""
    named = [k for k, name in enumerate(table.names or []) if _ROW_NUMBER.fullmatch(name)]
    return [k for k in named if _are_labels(table.values[:, k])]


def _are_labels(column: np.ndarray) -> bool:
    return not (column % 1).any() and len(np.unique(column)) == len(column)


def _cells(table: Table, point_count: int, *, has_counted_columns: bool) -> _Cells:
    values = whole(table.values, f"the entries of {table.file}")
    if _starts_by_counting(table) and (has_counted_columns or values[1:].max(initial=0) == point_count):
        values = values[1:]
    names = table.names or [""] * values.shape[1]
    of_rows = _named_row_numbers(table)
    of_groups = [k for k, name in enumerate(names) if k not in of_rows and _GROUP.fullmatch(name)]
    of_nodes = [k for k in range(len(names)) if k not in of_rows + of_groups]
    corners = [re.fullmatch(r"\D*(\d{1,2})\D*", names[k]) for k in of_nodes]
    if all(corners):
        of_nodes = [of_nodes[k] for k in np.argsort([int(found[1]) for found in corners if found], kind="stable")]
    nodes = values[:, of_nodes]
    if not of_rows and _is_numbered(nodes, point_count):
        nodes = nodes[:, 1:]
    return _Cells(nodes, values[:, of_groups[0]] if of_groups else None)


def _is_numbered(cells: np.ndarray, point_count: int) -> bool:
    """Whether the first column numbers the cells. In a strip or a ring of cells, their first corners count up too."""
    first, rest = np.hsplit(cells, [1])
    width = cells.shape[1]
    if width < 3 or not (_counts_up(first.ravel()) or len(cells) == 1):
        return False
    if (first == rest).any() or first.max() > max(rest.max(), point_count):
        return True
    if width == 4:
        # Three corners of each quadrilateral would make triangles that share no edge.
        return bool(topology.faces(rest, 2).sharing.max() > 1)
    return len(cells) > 1 and width in (5, 7, 9, 11)


def _points(table: Table, cells: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray | None, dict[str, np.ndarray]]:
    """The coordinates, the number of each point if the table has that, and the further columns by their names."""
    values = table.values
    names = table.names or []
    are_lines = max(nodes.shape[1] for nodes in cells) == 2
    if are_lines and table.separator == "," and values.shape[1] == 2 and not names and not (values % 1).any():
        raise ValueError(
            f"{table.file} may have two columns, or one with decimal commas; give it a header, or use decimal points"
        )
    of_rows = _named_row_numbers(table)
    axes = {found[1].lower(): k for k, name in reversed(list(enumerate(names))) if (found := _AXIS.fullmatch(name))}
    has_spare_column = 0 not in axes.values() and values.shape[1] > (1 if are_lines else 2)
    if not of_rows and has_spare_column and _numbers_points(values, cells):
        of_rows = [0]
    others = [k for k in range(values.shape[1]) if k not in of_rows]
    chosen = [axes[axis] for axis in sorted(axes)] or others
    fields = {names[k]: values[:, k] for k in others if k not in chosen}
    return values[:, chosen], values[:, of_rows[-1]] if of_rows else None, fields


def _numbers_points(points: np.ndarray, cells: list[np.ndarray]) -> bool:
    """Whether the first column numbers the points: in their order, or by the labels that the cells use."""
    first = points[:, 0]
    if not _are_labels(first) or not np.ptp(points[:, 1:], axis=0).any():
        return False
    return _counts_up(first) or all(np.isin(nodes[:, :3], first).all() for nodes in cells)
