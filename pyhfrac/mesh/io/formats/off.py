"""The Object File Format, of which meshio reads triangles alone.

After the word OFF come the counts of vertices and faces. A vertex has three coordinates, and a face the number of its
corners and then those, from 0. Colours and normals may follow on the same lines.
"""

import re
from itertools import groupby

import numpy as np

from . import text
from .contents import Block, Contents, Labels, whole


def read(data: bytes) -> Contents:
    lines = text.lines(data)
    keyword = re.match(r"(ST)?C?N?OFF\s*", lines[0].text) if lines else None
    if keyword is None:
        raise ValueError("an OFF file starts with the word OFF")
    lines[0] = lines[0]._replace(text=lines[0].text[keyword.end() :])
    start = 2 if not lines[0].text and len(lines) > 1 else 1
    vertex_count, face_count = text.counts(lines[start - 1], 2)[:2]
    points = text.table(text.section(lines, start, vertex_count, "vertices"), 3)
    faces = text.section(lines, start + vertex_count, face_count, "faces", last=True)
    sizes = whole(text.table(faces, 1)[:, 0], "counts of corners")
    labels = Labels(np.arange(vertex_count))
    blocks = []
    for size, run in groupby(zip(sizes.tolist(), faces, strict=True), lambda face: face[0]):
        rows = [line for _, line in run]
        if size < 1:
            raise rows[0].error(f"a face cannot have {size} corners")
        blocks.append(Block({1: "vertex", 2: "line"}.get(size, "polygon"), labels(text.table(rows, 1 + size)[:, 1:])))
    return Contents(points, blocks)
