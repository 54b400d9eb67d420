"""What the subcommands do. Each returns its figures, for `--json`, and the same as lines of text."""

import os
import time
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from . import _machine, _runtime, meshes, solver, studies
from .matrix.trees import has_h2tools
from .mesh import files
from .mesh.mesh import Mesh

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Figures = dict[str, Any]
Report = tuple[Figures, list[str]]

DOMAINS = meshes.__all__


def solve(arguments: Namespace, progress: bool) -> Report:
    _check_outputs(arguments, arguments.output)
    if arguments.output:
        files.output_format(arguments.output)
    mesh, start = _mesh(arguments.mesh), time.perf_counter()
    u = solver.solve(mesh, arguments.s, arguments.f, arguments.tol, arguments.format, progress=progress)
    figures = {
        "unknowns": len(mesh.dofs),
        "s": arguments.s,
        "energy": u.energy,
        "min": float(u.values.min()),
        "max": float(u.values.max()),
        "iterations": u.iterations,
        "seconds": round(time.perf_counter() - start, 3),
        **_machine_figures(),
    }
    if arguments.output:
        u.save(arguments.output)
    _draw(arguments.plot, f"$(-\\Delta)^{{{arguments.s:g}}}\\,u = {arguments.f:g}$", u.plot)
    return figures, _lines(figures) + _written(arguments.output, arguments.plot)


def inverse(arguments: Namespace, progress: bool) -> Report:
    _check_outputs(arguments, arguments.csv)
    mesh, start = _mesh(arguments.mesh), time.perf_counter()
    options = {"methods": arguments.methods.split(","), "eta": arguments.eta, "leaf_size": arguments.leaf_size}
    study = studies.rank_study(mesh, arguments.s, arguments.ranks, progress=progress, **options)
    figures: Figures = {
        "unknowns": len(mesh.dofs),
        "s": arguments.s,
        "far_blocks": len(study.partition.far),
        "near_blocks": len(study.partition.near),
        "depth": study.partition.depth,
        "sparsity": study.partition.sparsity,
        "inverse_norm": study.inverse_norm,
        "seconds": round(time.perf_counter() - start, 3),
    }
    lines = [*_lines(figures), "", *_table(study), *(f"note: {note}" for note in study.notes)]
    figures["notes"] = study.notes
    figures["curves"] = {
        method: {
            "ranks": [point.rank for point in points],
            "errors": [point.error.value for point in points],
            "lower": [point.error.lower for point in points],
            "upper": [point.error.upper for point in points],
            "bytes": [point.nbytes for point in points],
            "rate": study.rate(method),
        }
        for method, points in study.curves().items()
    }
    if arguments.csv:
        study.save_csv(arguments.csv)
    _draw(arguments.plot, f"{len(mesh.dofs)} unknowns, s = {arguments.s:g}", study.plot, study.plot_memory)
    return figures, lines + _written(arguments.csv, arguments.plot)


def info(arguments: Namespace, progress: bool) -> Report:
    _check_outputs(arguments, None)
    mesh = _mesh(arguments.mesh)
    first, second = np.triu_indices(mesh.dim + 1, 1)
    lengths = np.linalg.norm(mesh.points[mesh.cells[:, first]] - mesh.points[mesh.cells[:, second]], axis=2)
    figures = {
        "dimension": mesh.dim,
        "points": len(mesh.points),
        "cells": len(mesh.cells),
        "unknowns": len(mesh.dofs),
        "measure": mesh.measure,
        "shortest_edge": float(lengths.min()),
        "longest_edge": float(lengths.max()),
        "dense_bytes": 8 * len(mesh.dofs) ** 2,
        **_machine_figures(),
    }
    _draw(arguments.plot, f"{len(mesh.cells)} cells", mesh.plot)
    return figures, _lines(figures) + _written(arguments.plot)


def _mesh(text: str) -> Mesh:
    name, _, size = text.partition(":")
    if name not in DOMAINS or Path(text).is_file():
        return files.read_mesh(text)
    try:
        h = float(size)
    except ValueError:
        raise ValueError(f"{text}: a built-in domain needs a mesh size, as in {name}:0.05") from None
    mesh: Mesh = getattr(meshes, name)(h)
    return mesh


def _machine_figures() -> Figures:
    return {
        "threads": _runtime.threads(),
        "simd": "avx2" if _machine.uses_avx2() else "baseline",
        "toolkit": "h2tools" if has_h2tools() else "builtin",
    }


def _check_outputs(arguments: Namespace, output: str | None) -> None:
    """Before the work, so that none is lost to a mistyped path."""
    for path in map(Path, filter(None, [output, arguments.plot])):
        if not path.parent.is_dir():
            raise FileNotFoundError(f"{path}: the folder {path.parent} does not exist")
        if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
            raise PermissionError(f"{path}: cannot be written")
        if path.resolve() == Path(arguments.mesh).resolve():
            raise ValueError(f"{path}: this is the mesh file, whose other data would be lost; choose another name")
    if arguments.plot:
        from matplotlib.backend_bases import FigureCanvasBase

        if Path(arguments.plot).suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
            raise ValueError(f"{arguments.plot}: a picture needs an extension such as .png, .pdf or .svg")


def _draw(path: str | None, title: str, *panels: Callable[["Axes"], object]) -> None:
    if path:
        from matplotlib.figure import Figure  # without pyplot, which would look for a screen

        figure = Figure(figsize=(2 + 4.4 * len(panels), 4.8), layout="compressed")
        for panel, ax in zip(panels, figure.subplots(1, len(panels), squeeze=False)[0], strict=True):
            panel(ax)
        figure.suptitle(title)
        figure.savefig(path, dpi=150, bbox_inches="tight")


def _lines(figures: Figures) -> list[str]:
    return [
        f"{name.replace('_', ' '):<15}{value:{'.9g' if isinstance(value, float) else ''}}"
        for name, value in figures.items()
    ]


def _written(*paths: str | None) -> list[str]:
    return [f"wrote {path}" for path in paths if path]


def _table(study: studies.RankStudy) -> list[str]:
    curves = study.curves()
    rates = [study.rate(method) for method in curves]
    lines = ["    " + "".join(f"{studies.METHODS[method]:>22}" for method in curves)]
    lines.append("rank" + f"{'error':>13}{'MB':>9}" * len(curves))
    for row in zip(*curves.values(), strict=True):
        lines.append(f"{row[0].rank:4}" + "".join(f"{p.error.value:13.2e}{p.nbytes / 1e6:9.1f}" for p in row))
    lines.append(("   b" + "".join(f"{'-' if b is None else f'{b:.1f}':>13}{'':9}" for b in rates)).rstrip())
    return [*lines, "b is the rate in the fit error = C exp(-b r^(1/3))"]
