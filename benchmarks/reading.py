"""The time to read and check a large text file of Gmsh's, whose nodes and cells come in a random order."""

from functools import partial
from pathlib import Path

import numpy as np
from common import Setting, best_time, duration, table

import pyhfrac as hf

GMSH_TYPES = {2: 2, 3: 4}


def write_shuffled(mesh: hf.Mesh, path: Path) -> None:
    rng = np.random.default_rng(0)
    order = rng.permutation(len(mesh.points))
    points = np.pad(mesh.points[order], [(0, 0), (0, 3 - mesh.dim)])
    cells = 1 + order.argsort()[rng.permutation(mesh.cells)]
    with path.open("w") as file:
        print("$MeshFormat\n4.1 0 8\n$EndMeshFormat", file=file)
        print(f"$Nodes\n1 {len(points)} 1 {len(points)}\n{mesh.dim} 1 0 {len(points)}", file=file)
        np.savetxt(file, 1 + np.arange(len(points)), "%d")
        np.savetxt(file, points, "%.16g")
        print(f"$EndNodes\n$Elements\n1 {len(cells)} 1 {len(cells)}", file=file)
        print(mesh.dim, 1, GMSH_TYPES[mesh.dim], len(cells), file=file)
        np.savetxt(file, np.column_stack([1 + np.arange(len(cells)), cells]), "%d")
        print("$EndElements", file=file)


def tables(setting: Setting) -> list[str]:
    rows = []
    path = setting.folder / "large.msh"
    for domain, rings in [("disc", 8)] if setting.small else [("disc", 578), ("ball", 63)]:
        write_shuffled(getattr(hf.meshes, domain)(1 / rings), path)
        seconds, mesh = best_time(partial(hf.read_mesh, path), 2, 2)
        sizes = [f"{len(mesh.points):,}", f"{len(mesh.cells):,}", f"{path.stat().st_size / 1e6:.0f}"]
        rows.append([domain, *sizes, duration(seconds)])
    return [table(["mesh", "vertices", "cells", "MB", "time"], rows)]
