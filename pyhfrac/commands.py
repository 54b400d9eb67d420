"""What the subcommands do. Each returns its figures, for `--json`, and the same as lines of text."""

import time
from argparse import Namespace
from pathlib import Path

import numpy as np

from . import _checks, _machine, _output, _runtime, comparison, meshes, reports, solver, studies
from .matrix.trees import has_h2tools
from .mesh import files
from .mesh.mesh import Mesh
from .reports import Figures

Report = tuple[Figures, list[str]]

DOMAINS = meshes.__all__
_MOST_REFINED = 10_000  # unknowns, when `compare` chooses the sizes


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
    title = f"$(-\\Delta)^{{{arguments.s:g}}}\\,u = {arguments.f:g}$"
    reports.draw(arguments.plot, title, reports.side_by_side(u.plot))
    return figures, reports.lines(figures) + reports.written(arguments.output, arguments.plot)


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
    lines = [*reports.lines(figures), "", *reports.rank_table(study), *(f"note: {note}" for note in study.notes)]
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
    title = f"{len(mesh.dofs)} unknowns, s = {arguments.s:g}"
    reports.draw(arguments.plot, title, reports.side_by_side(study.plot, study.plot_memory))
    return figures, lines + reports.written(arguments.csv, arguments.plot)


def compare(arguments: Namespace, progress: bool) -> Report:
    _check_outputs(arguments, arguments.csv)
    sizes, chosen = [_mesh(arguments.mesh)], arguments.refinements is not None
    for _ in range(_checks.integer("--refinements", arguments.refinements, 0) if chosen else 2):
        if chosen or len(sizes[-1].dofs) * 2 ** sizes[-1].dim <= _MOST_REFINED:
            sizes.append(sizes[-1].refine())
    formats = None if arguments.formats is None else arguments.formats.split(",")
    result = comparison.compare_formats(sizes, arguments.s, arguments.tols, formats, progress=progress)
    figures = {"s": arguments.s, **_machine_figures()}
    lines = [*reports.lines(figures), "", str(result), *reports.written(arguments.csv, arguments.plot)]
    if arguments.csv:
        result.save_csv(arguments.csv)
    reports.draw(arguments.plot, f"s = {arguments.s:g}", result.plot)
    return figures | {"rows": [row._asdict() for row in result.rows], "notes": result.notes}, lines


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
    reports.draw(arguments.plot, f"{len(mesh.cells)} cells", reports.side_by_side(mesh.plot))
    return figures, reports.lines(figures) + reports.written(arguments.plot)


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
        "simd": _machine.simd(),
        "toolkit": "h2tools" if has_h2tools() else "builtin",
    }


def _check_outputs(arguments: Namespace, output: str | None) -> None:
    """Before the work, so that none is lost to a mistyped path."""
    for path in filter(None, [output, arguments.plot]):
        _output.require_writable(path)
        if Path(path).resolve() == Path(arguments.mesh).resolve():
            raise ValueError(f"{path}: this is the mesh file, whose other data would be lost; choose another name")
    if arguments.plot:
        reports.require_picture_format(arguments.plot)
