"""Tables of points and of cells, as programs and people save them."""

import numpy as np
import pytest
from samples import put

import pyhfrac as hf
from pyhfrac.mesh.io.files import read_with_fields

SQUARE = hf.meshes.square(0.5)
POINTS, CELLS = SQUARE.points * [1.5, 0.75] + [0.125, 0], SQUARE.cells

pytestmark = pytest.mark.filterwarnings("ignore:.*cut .* into")


def table(rows, separator=",", header=None, first=None, decimal=".", quote=""):
    """`first` numbers the rows from there."""
    numbered = [row if first is None else [first + k, *row] for k, row in enumerate(np.asarray(rows).tolist())]
    lines = [separator.join(f"{quote}{word}{quote}".replace(".", decimal) for word in row) for row in numbered]
    return "\n".join(lines if header is None else [header.replace(",", separator), *lines]) + "\n"


def read(folder, points, cells, names=("nodes.csv", "elements.csv")):
    return hf.read_mesh(put(folder, dict(zip(names, [points, cells], strict=True))))


def check(mesh, points=POINTS, cells=CELLS):
    assert np.array_equal(mesh.points[mesh.cells], points[cells])


@pytest.mark.parametrize(
    "style",
    [
        {"separator": ","},
        {"separator": ", "},
        {"separator": "\t"},
        {"separator": "  "},
        {"separator": ";", "decimal": ","},
        {"separator": "\t", "decimal": ","},
        {"separator": " ", "decimal": ","},
        {"separator": ",", "decimal": ",", "quote": '"'},
    ],
    ids=str,
)
@pytest.mark.parametrize("base", [0, 1])
@pytest.mark.parametrize("numbers", [(None, None), (0, 0), (1, None), (None, 1), (1, 101)], ids=str)
@pytest.mark.parametrize("has_header", [False, True])
def test_separators_numbers_and_headers(style, base, numbers, has_header, tmp_path):
    names = zip(["x,y", "n1,n2,n3"], numbers, strict=True)
    headers = [(header if first is None else f"id,{header}") if has_header else None for header, first in names]
    points = table(POINTS, header=headers[0], first=numbers[0], **style)
    check(read(tmp_path, points, table(CELLS + base, header=headers[1], first=numbers[1], **style)))


@pytest.mark.parametrize(
    ("points", "cells"),
    [
        (table(POINTS, header=",0,1", first=0), table(CELLS, header=",0,1,2", first=0)),
        (table(POINTS, header="0,1"), table(CELLS, header="0,1,2")),
        (table(POINTS, header="0,1"), table(CELLS + 1, header="0,1,2")),
        (table(POINTS, "\t", ",x,y", 0), table(CELLS + 1, "\t", ",a,b,c", 0)),
        (table(POINTS, " ", '"x","y"', 1), table(CELLS + 1, " ", '"V1","V2","V3"', 1)),
        (table(POINTS, " ", "# x,y"), table(1.0 * CELLS, " ", "% cells")),
        (table(POINTS[:, ::-1], header="Y (mm),X (mm)"), table(CELLS, header="Node 1,Node 2,Node 3")),
        ("Mesh 7, coarse,\n,\n" + table(POINTS, header="x,y").replace("\n", "\n,\n\n") + "End,\n", table(CELLS)),
        ("sep=;\n" + table(POINTS, ";").replace("\n", ";;\r\n"), "32\n" + table(CELLS)),
        (table(POINTS, header="x,y").replace("\n", ",steel\n"), table(CELLS).replace("\n", " % a cell\n")),
        (table(np.c_[POINTS, np.arange(25)][::-1], header="x,y,ID"), table(CELLS[:, ::-1], header="n3,n2,n1")),
        (table(POINTS.T), table(CELLS.T + 1)),
        (table(np.c_[7 * np.arange(25) + 3, POINTS][::-1]), table(7 * CELLS + 3)),
    ],
    ids=[
        *("pandas", "pandas without index", "the same from 1", "pandas with tabs", "R", "NumPy", "columns by name"),
        *("title and empty rows", "Excel", "text", "columns in any order", "in columns", "labels"),
    ],
)
def test_habits_of_programs(points, cells, tmp_path):
    check(read(tmp_path, points, cells))


@pytest.mark.parametrize(
    "names", [("L_Vertices_2.TXT", "L_Triangles_2.TXT"), ("t.tsv", "p.tsv"), ("coordinates.dat", "elements3.dat")]
)
def test_either_file_may_be_named(names, tmp_path):
    tables = [table(POINTS), table(CELLS)]
    check(read(tmp_path, *(tables[::-1] if names[0] == "t.tsv" else tables), names))


def test_further_columns_are_fields_and_groups(tmp_path):
    points = table(np.c_[POINTS, 3 * POINTS[:, 0]], header="x,y,heat")
    cells = table(np.c_[CELLS, 1 + (np.arange(32) >= 16)], header="a,b,c,material")
    mesh, fields, _ = read_with_fields(put(tmp_path, {"nodes.csv": points, "cells.csv": cells}), merge=True)
    check(mesh)
    assert np.array_equal(fields["heat"], 3 * POINTS[:, 0])
    assert "3 unknowns" in repr(hf.solve(mesh, 0.5, domain=2))


@pytest.mark.parametrize(
    "mesh",
    [hf.meshes.interval(0.25), hf.meshes.cube(1.0), hf.Mesh([[0, 0], [1, 0], [1, 1], [0, 1]], [[0, 1, 2], [0, 2, 3]])],
    ids=repr,
)
@pytest.mark.parametrize("numbers", [(None, None), (1, None), (None, 1), (1, 1)], ids=str)
def test_each_dimension(mesh, numbers, tmp_path):
    points, cells = table(mesh.points, first=numbers[0]), table(mesh.cells + 1, first=numbers[1])
    check(read(tmp_path, points, cells), mesh.points, mesh.cells)


def test_a_ring_whose_first_corners_count_up(tmp_path):
    angles = np.arange(8) * np.pi / 4
    points = np.vstack([radius * np.c_[np.cos(angles), np.sin(angles)] for radius in (1, 2, 3)])
    quads = np.array(
        [[k + 8 * r, (k + 1) % 8 + 8 * r, (k + 1) % 8 + 8 * r + 8, k + 8 * r + 8] for r in (0, 1) for k in range(8)]
    )
    assert read(tmp_path, table(points), table(quads + 1)).measure == pytest.approx(16 * 2**0.5)


@pytest.mark.parametrize("base", [0, 1])
def test_unused_points_at_both_ends(base, tmp_path):
    check(read(tmp_path, table(np.vstack([[9, 9], POINTS, [9, 9]])), table(CELLS + 1 + base)))


@pytest.mark.parametrize(
    ("points", "cells", "message"),
    [
        ("0,00\n0,25\n0,50\n", "1,2\n2,3\n", "two columns, or one with decimal commas"),
        ("0;0\n1,250;0\n0;750\n", "1;2;3\n", "1,250 may have decimals or thousands"),
        ("0;0\n1,5;0\n0;0.5\n", "1;2;3\n", "decimals with a comma, as 1,5, and with a point"),
        ("0,1\n0,0\n1,0\n", "0,1,2\n", "may be data, or may number the columns"),
        ("0.0\n1.0\n2.0\n3.0\n", "1,2\n2,3\n", "from 0 or from 1"),
        (table(POINTS) + "1,2,3\n" + table(POINTS), table(CELLS), "line 26 of nodes.csv: expected 2 numbers"),
        (table(POINTS) + "1,\n" + table(POINTS), table(CELLS), "line 26 of nodes.csv: '' is not a number"),
        ("7\n" + table(POINTS), table(CELLS), "line 1 of nodes.csv: '7' may be a title, or a row"),
        (table(POINTS), "a,b,c\n#N/A,2,3\n" + table(CELLS), "line 2 of elements.csv: .*a row that lacks a number"),
        (table(POINTS), table(CELLS / 2), "entries of elements.csv must be whole"),
        (table(POINTS), "a,b,c\n", "no table beside it has the cells"),
    ],
    ids=range(11),
)
def test_an_ambiguous_or_faulty_table_says_why(points, cells, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, points, cells)
