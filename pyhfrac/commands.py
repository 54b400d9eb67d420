"""What the subcommands do. Each returns its figures, for `--json`, and the same as lines of text."""

import contextlib
import math
import time
from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from . import _checks, _machine, _output, _runtime, comparison, formula, meshes, reports, solver, studies
from .matrix.trees import has_h2tools
from .mesh import files
from .mesh.elements import Field
from .mesh.mesh import Mesh
from .reports import Figures

Report = tuple[Figures, list[str]]
Fields = Mapping[str, np.ndarray]

DOMAINS = meshes.__all__
_MOST_REFINED = 10_000  # unknowns, when `compare` chooses the sizes


def solve(arguments: Namespace, progress: bool) -> Report:
    _check_outputs(arguments, arguments.output)
    if arguments.output:
        files.output_format(arguments.output)
    mesh, fields = _mesh(arguments, arguments.format)
    f, start = _right_hand_side(arguments.f, mesh, fields), time.perf_counter()
    u = solver.solve(mesh, arguments.s, f, arguments.tol, arguments.format, progress=progress)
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
    title = f"$(-\\Delta)^{{{arguments.s:g}}}\\,u$ = " + arguments.f.replace("$", r"\$")
    reports.draw(arguments.plot, title, reports.side_by_side(u.plot))
    return figures, reports.lines(figures) + reports.written(arguments.output, arguments.plot)


def inverse(arguments: Namespace, progress: bool) -> Report:
    _check_outputs(arguments, arguments.csv)
    mesh, start = _mesh(arguments, "h")[0], time.perf_counter()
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
            "exponent": study.exponent(method),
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
    sizes, chosen = [_mesh(arguments, "h")[0]], arguments.refinements is not None
    count = _checks.integer("--refinements", arguments.refinements, 0) if chosen else 2
    if chosen:
        dim = sizes[0].dim
        solver.fitting_format(len(sizes[0].dofs) * 2.0 ** (dim * min(count, 64)), dim, "h")
    for _ in range(count):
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
    mesh, fields = _mesh(arguments, None)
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
    names = list(_scalar_fields(fields))
    lines = reports.lines(figures | ({"point_fields": ", ".join(names)} if names else {}))
    reports.draw(arguments.plot, f"{len(mesh.cells)} cells", reports.side_by_side(mesh.plot))
    return figures | {"point_fields": names}, lines + reports.written(arguments.plot)


def _mesh(arguments: Namespace, format: str | None) -> tuple[Mesh, Fields]:
    """A built-in domain is not even meshed if its matrix, in that format, cannot fit."""
    text = arguments.mesh
    name, _, size = text.partition(":")
    if name not in DOMAINS or Path(text).is_file():
        return files.read_with_fields(text, not arguments.no_merge)
    try:
        h = float(size)
    except ValueError:
        raise ValueError(f"{text}: a built-in domain needs a mesh size, as in {name}:0.05") from None
    domain = getattr(meshes, name)
    if format and 0 < h < 0.05:
        sample = domain(0.25)
        try:
            solver.fitting_format(math.prod([sample.measure, *[1 / h] * sample.dim]), sample.dim, format)
        except MemoryError as error:
            raise MemoryError(f"{text}: {error}") from None
    return domain(h), {}


def _scalar_fields(fields: Fields) -> Fields:
    return {name: a.ravel() for name, a in fields.items() if a.size == len(a) and a.dtype.kind in "biuf"}


def _right_hand_side(text: str, mesh: Mesh, fields: Fields) -> Field:
    with contextlib.suppress(ValueError):
        return float(text)
    scalars = _scalar_fields(fields)
    if text in scalars:
        values = np.zeros(len(mesh.points))
        values[mesh.cells] = scalars[text][mesh.cells]  # a point in no cell needs no value
        return _checks.real_array(f"the field {text!r}", values)
    if text in fields:
        raise ValueError(f"the field {text!r} is not one real number a point")
    try:
        function = formula.parse(text)
    except ValueError as error:
        known = f"the mesh has {', '.join(map(repr, scalars)) or 'none'}"
        raise ValueError(f"-f {text!r} is no number, no point field ({known}), and no formula: {error}") from None
    frame = mesh._frame
    return function if frame is None else lambda points: function(frame.place(points))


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
