"""Wavefront's `.obj`: vertices `v`, faces `f` and polylines `l`.

Vertices count from 1, or, if negative, back from the latest. Normals, textures and materials change no cell.
"""

import re
from itertools import pairwise

import numpy as np

from . import text
from .contents import Contents, Labels, runs

_REFUSED = {"curv": "free-form curves", "surf": "free-form surfaces", "call": "calls of other files"}


def read(data: bytes) -> Contents:
    vertices = []
    cells = []
    for line in text.lines(re.sub(rb"\\[ \t]*\n", b" ", data)):
        keyword, *words = line.text.split()
        if keyword == "v":
            vertices.append(line._replace(text=" ".join(words)))
        elif keyword in ("f", "fo", "l"):
            nodes = [_vertex(word, len(vertices), line) for word in words]
            if len(nodes) < (2 if keyword == "l" else 3):
                raise line.error(f"{keyword!r} cannot have {len(nodes)} vertices")
            cells += [("line", list(ends)) for ends in pairwise(nodes)] if keyword == "l" else [("polygon", nodes)]
        elif keyword in _REFUSED:
            raise line.error(f"{_REFUSED[keyword]} cannot be read; export the mesh as polygons")
    flat = all(len(line.text.split()) == 2 for line in vertices)
    return Contents(text.table(vertices, 2 if flat else 3), runs(cells, Labels(np.arange(1, len(vertices) + 1))))


def _vertex(word: str, count: int, line: text.Line) -> int:
    number = word.partition("/")[0]
    if not re.fullmatch(r"[+-]?[0-9]{1,15}", number):
        raise line.error(f"{word[:40]!r} is not the number of a vertex")
    return int(number) + (count + 1 if int(number) < 0 else 0)
