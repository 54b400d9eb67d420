"""What the subcommands do. Each returns its figures, for `--json`, and the same as lines of text."""

import re
import time
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._support import _machine, checks, memory, runtime
from ..assembly.matrices import require_room_for_matrix
from ..mesh import measures, selection
from ..mesh.io import files, writing
from ..mesh.io.series import earlier_frames, frame_paths
from ..mesh.mesh import Mesh, polygon_of
from ..problems import evolution, spectrum, stationary
from ..problems.solution import Solution
from ..solvers.team import Team
from ..space.function import write_functions
from ..space.space import HIGHEST_DEGREE, Space, checked_space
from ..studies.formats import compare_formats
from ..studies.ranks import RankStudy, rank_study
from . import formula, inputs, kernel_options, outputs, pictures, reports
from .reports import Figures

Outcome = tuple[Figures, list[str]]

_USUAL_EIGENPAIRS = 6
_USUAL_FRAMES = 10
_USUAL_REFINEMENTS = 2
_MOST_REFINED = 10_000  # unknowns, when `compare` chooses the sizes
_BYTES_PER_FRAME = 1000  # even on the smallest mesh


def solve(arguments: Namespace) -> Outcome:
    team = _team_of(arguments)
    given = _problem(arguments)
    texts = arguments.f or ["1"]
    sources = [given.function("-f", text) for text in texts]
    domain = None if arguments.domain is None else given.region("--domain", arguments.domain)
    exterior = None if arguments.exterior is None else given.function("--exterior", arguments.exterior)
    guess = None if arguments.guess is None else given.function("--guess", arguments.guess)

    start = time.perf_counter()
    with outputs.saving_partial(arguments.output, _save):
        solutions: Any = stationary.solve(
            given.mesh,
            f=iter(sources),
            tol=arguments.tol,
            format=arguments.format,
            kernel=kernel_options.kernel_of(arguments),
            accuracy=arguments.accuracy,
            estimate=arguments.estimate,
            degree=arguments.degree,
            guess=guess,
            domain=domain,
            exterior=exterior,
            comm=team,
            progress=arguments.progress,
            **given.lower_order(arguments),
        )
    columns = _columns(solutions) | {"iterations": [u.iterations for u in solutions]}
    figures = {
        **_mesh_figures(solutions[0], arguments),
        **kernel_options.figures(arguments),
        **_unwrapped(columns),
        "seconds": _seconds_since(start),
        **_machine_figures(team),
    }

    _save(arguments.output, solutions)
    left_side = _left_side(arguments)
    right_sides = [text.replace("$", r"\$") for text in texts]
    mesh_panels = _mesh_panels(solutions[0])
    if len(texts) == 1:
        panels = pictures.side_by_side(solutions[0].plot, *mesh_panels)
        pictures.draw(arguments.plot, f"{left_side} = {right_sides[0]}", panels)
    else:
        panels = pictures.gallery(solutions, [f"f = {text}" for text in right_sides], further=mesh_panels)
        pictures.draw(arguments.plot, f"{left_side} = f", panels)
    lines = reports.lines(figures | _unwrapped(reports.with_supported_digits(columns, solutions)))
    return figures, lines + reports.written(arguments.output, arguments.plot)


def _left_side(arguments: Namespace) -> str:
    """The left side of the equation, for a title."""
    terms = [] if arguments.drift is None else [f"({', '.join(formula.components(arguments.drift))})·∇u"]
    if arguments.reaction != "0":
        is_plain = re.fullmatch(r"[\w.]+", arguments.reaction)
        terms.append(f"{arguments.reaction} u" if is_plain else f"({arguments.reaction}) u")
    terms += [] if arguments.nonlinear is None else [f"({arguments.nonlinear})"]
    return " + ".join(
        [f"${kernel_options.operator_symbol(arguments)}\\,u$", *(term.replace("$", r"\$") for term in terms)]
    )


def eigenpairs(arguments: Namespace) -> Outcome:
    team = _team_of(arguments)
    given = _problem(arguments)
    mesh = given.mesh
    reaction = given.function("--reaction", arguments.reaction)
    kernel = kernel_options.kernel_of(arguments)
    k = arguments.k
    if k is None:
        k = _USUAL_EIGENPAIRS
        if not arguments.accuracy:
            k = min(k, checked_space(mesh, arguments.degree, is_free=kernel.is_free).size)
    options = {"accuracy": arguments.accuracy, "degree": arguments.degree, "progress": arguments.progress}
    start = time.perf_counter()
    with outputs.saving_partial(arguments.output, lambda path, pairs: _save(path, pairs[1])):
        values, modes = spectrum.eigenpairs(
            mesh,
            k=k,
            tol=arguments.tol,
            format=arguments.format,
            kernel=kernel,
            reaction=reaction,
            comm=team,
            **options,
        )
    figures = {
        **_mesh_figures(modes[0], arguments),
        **kernel_options.figures(arguments),
        "iterations": modes[0].iterations,
        "seconds": _seconds_since(start),
        **_machine_figures(team),
    }
    _save(arguments.output, modes)
    errors = _errors(modes)
    shown = reports.with_supported_digits({"k": range(1, k + 1), "eigenvalue": values, **errors}, modes)
    texts = shown["eigenvalue"] if errors else [f"{value:.6g}" for value in values]
    titles = [f"$\\lambda_{{{number}}}$ = {text}" for number, text in enumerate(texts, 1)]
    panels = pictures.gallery(modes[: pictures.MOST_PANELS], titles, further=_mesh_panels(modes[0]))
    pictures.draw(arguments.plot, kernel_options.title(arguments), panels)
    lines = [*reports.lines(figures), "", *reports.table(shown), *reports.written(arguments.output, arguments.plot)]
    return figures | {"eigenvalues": values.tolist()} | ({"errors": errors["error"]} if errors else {}), lines


def evolve(arguments: Namespace) -> Outcome:
    team = _team_of(arguments)
    times = _times(arguments)
    paths = [arguments.output, *frame_paths(arguments.output, len(times))] if arguments.output else []
    earlier = earlier_frames(arguments.output) if arguments.output else []
    given = _input(arguments, arguments.format, *paths, removed=earlier)
    u0 = given.function("--u0", arguments.u0)
    f = given.function("-f", arguments.f, time=True)
    exterior = None if arguments.exterior is None else given.function("--exterior", arguments.exterior)

    options = {name: getattr(arguments, name) for name in ("degree", "step", "tol", "format", "progress")}
    options |= given.lower_order(arguments)
    start = time.perf_counter()
    with outputs.saving_partial(arguments.output, lambda path, frames: frames.save(path)):
        series = evolution.evolve(
            given.mesh,
            u0=u0,
            times=times,
            f=f,
            kernel=kernel_options.kernel_of(arguments),
            exterior=exterior,
            comm=team,
            **options,
        )
    figures = {
        "unknowns": series[0].unknowns,
        **kernel_options.figures(arguments),
        "steps": series.steps,
        "iterations": series[-1].iterations,
        "seconds": _seconds_since(start),
        **_machine_figures(team),
    }
    if arguments.output:
        series.save(arguments.output)
    frames = pictures.gallery(series, [f"t = {t:g}" for t in series.times], one_scale=True)
    pictures.draw(arguments.plot, kernel_options.title(arguments), frames)
    columns = {"time": series.times.tolist(), **_columns(series)}
    lines = [*reports.lines(figures), "", *reports.table(columns), *reports.written(arguments.output, arguments.plot)]
    return figures | columns, lines


def _times(arguments: Namespace) -> list[float]:
    if arguments.times is not None:
        if arguments.frames is not None:
            raise ValueError("--frames belongs to --until, not to --times")
        return arguments.times
    frames = checks.integer("--frames", _USUAL_FRAMES if arguments.frames is None else arguments.frames, 1)
    memory.require(_BYTES_PER_FRAME * frames, f"a series of {frames} frames", "ask for fewer")
    return np.linspace(0, checks.number("--until", arguments.until), frames + 1).tolist()


def inverse(arguments: Namespace) -> Outcome:
    mesh = _input(arguments, "h", arguments.csv).mesh
    options = {name: getattr(arguments, name) for name in ("degree", "eta", "leaf_size", "tol", "progress")}
    start = time.perf_counter()
    study = rank_study(
        mesh,
        ranks=arguments.ranks,
        kernel=kernel_options.kernel_of(arguments),
        methods=arguments.methods.split(","),
        **options,
    )
    figures: Figures = {
        "unknowns": study.partition.shape[0],
        **kernel_options.figures(arguments),
        "far_blocks": len(study.partition.far),
        "near_blocks": len(study.partition.near),
        "depth": study.partition.depth,
        "sparsity": study.partition.sparsity,
        "inverse_norm": study.inverse_norm,
        "seconds": _seconds_since(start),
    }
    if arguments.csv:
        study.save_csv(arguments.csv)
    title = f"{study.partition.shape[0]} unknowns, {kernel_options.title(arguments)}"
    pictures.draw(arguments.plot, title, pictures.side_by_side(study.plot, study.plot_memory))
    lines = [*reports.lines(figures), "", *reports.rank_table(study), *(f"note: {note}" for note in study.notes)]
    figures |= {"notes": study.notes, "curves": _curves(study)}
    return figures, lines + reports.written(arguments.csv, arguments.plot)


def _curves(study: RankStudy) -> Figures:
    return {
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


def compare(arguments: Namespace) -> Outcome:
    meshes = _refinements(_input(arguments, "h", arguments.csv).mesh, arguments.refinements)
    formats = None if arguments.formats is None else arguments.formats.split(",")
    result = compare_formats(
        meshes,
        tols=arguments.tols,
        formats=formats,
        kernel=kernel_options.kernel_of(arguments),
        progress=arguments.progress,
    )
    figures = {**kernel_options.figures(arguments), **_machine_figures(arguments.team)}
    if arguments.csv:
        result.save_csv(arguments.csv)
    pictures.draw(arguments.plot, kernel_options.title(arguments), result.plot)
    lines = [*reports.lines(figures), "", *str(result).splitlines(), *reports.written(arguments.csv, arguments.plot)]
    return figures | {"rows": [row._asdict() for row in result.rows], "notes": result.notes}, lines


def _refinements(mesh: Mesh, count: int | None) -> list[Mesh]:
    """The mesh and `count` refinements of it, or by default as many as stay small."""
    meshes = [mesh]
    if count is None:
        while len(meshes) <= _USUAL_REFINEMENTS and _unknowns(meshes[-1]) * 2**mesh.dim <= _MOST_REFINED:
            meshes.append(meshes[-1].refine())
        return meshes
    checks.integer("--refinements", count, 0)
    # The cap keeps the power in range, and lies far beyond any memory.
    require_room_for_matrix(_unknowns(mesh) * 2.0 ** (mesh.dim * min(count, 64)), mesh.dim, "h")
    for _ in range(count):
        meshes.append(meshes[-1].refine())
    return meshes


def info(arguments: Namespace) -> Outcome:
    given = _input(arguments, None)
    mesh = given.mesh
    lengths = measures.edge_lengths(mesh)
    unknowns = checked_space(mesh, arguments.degree).size
    figures = {
        "dimension": mesh.dim,
        "points": len(mesh.points),
        "cells": len(mesh.cells),
        "unknowns": unknowns,
        "measure": mesh.measure,
        "shortest_edge": float(lengths.min()),
        "longest_edge": float(lengths.max()),
        "dense_bytes": 8 * unknowns**2,
        **_machine_figures(arguments.team),
    }
    names = list(files.scalar_fields(given.fields))
    groups = mesh.provenance.groups
    listings = {"point_fields": ", ".join(names), "groups": selection.listed(groups)}
    lines = reports.lines(figures | {title: text for title, text in listings.items() if text})
    pictures.draw(arguments.plot, f"{len(mesh.cells)} cells", pictures.side_by_side(mesh.plot))
    return figures | {"point_fields": names, "groups": list(groups)}, lines + reports.written(arguments.plot)


def _team_of(arguments: Namespace) -> Team:
    """The ranks that share a command. The first writes for all."""
    team = arguments.team
    if not team.is_first:
        arguments.output = None
        arguments.plot = None
    return team


def _problem(arguments: Namespace) -> inputs.Input:
    """The input of a command that saves its solutions in one file."""
    if arguments.accuracy is None and arguments.degree is None:
        arguments.degree = 1
    if arguments.output:
        writing.require_degree(arguments.output, arguments.degree or 1)
    given = _input(arguments, arguments.format, arguments.output)
    if arguments.output and arguments.degree is None:
        # The library's own choice of a degree might be more than the file can hold.
        highest = writing.highest_degree(arguments.output)
        arguments.degree = highest if highest < HIGHEST_DEGREE[given.mesh.dim] else None
    return given


def _input(
    arguments: Namespace, format: str | None, *paths: str | Path | None, removed: Sequence[Path] = ()
) -> inputs.Input:
    """The input of a command that writes these files and its picture, and removes some others."""
    written = outputs.check([*paths, arguments.plot])
    if arguments.plot:
        pictures.require_format(arguments.plot)
    given = inputs.read(arguments, format)
    outputs.protect(given.sources, [*written, *removed])
    return given


def _save(path: str | None, solutions: list[Solution]) -> None:
    if path:
        names = ["u"] if len(solutions) == 1 else [f"u{k}" for k in range(1, len(solutions) + 1)]
        write_functions(path, dict(zip(names, solutions, strict=True)))


def _unknowns(mesh: Mesh) -> int:
    return Space(mesh).size


def _seconds_since(start: float) -> float:
    return round(time.perf_counter() - start, 3)


def _columns(solutions: list[Solution]) -> Figures:
    return {
        "energy": [u.energy for u in solutions],
        **_errors(solutions),
        "min": [float(u.nodal.min()) for u in solutions],
        "max": [float(u.nodal.max()) for u in solutions],
    }


def _errors(solutions: list[Solution]) -> Figures:
    return {} if solutions[0].error is None else {"error": [u.error for u in solutions]}


def _unwrapped(columns: Figures) -> Figures:
    """A column of one solution gives a plain figure."""
    return {name: values[0] if len(values) == 1 else values for name, values in columns.items()}


def _mesh_figures(u: Solution, arguments: Namespace) -> Figures:
    chosen = {} if arguments.accuracy is None else {"cells": len(u.mesh.cells), "degree": u.degree}
    return {"unknowns": u.unknowns, **chosen, **_domain_figures(u.mesh, is_followed=arguments.accuracy is not None)}


def _domain_figures(mesh: Mesh, *, is_followed: bool) -> Figures:
    """The domain that the figures hold for. A curved one `is_followed` with `--accuracy`."""
    if mesh.dim == 1:
        return {}
    if is_followed and mesh.provenance.boundary is not None:
        return {"solved": "on the curved domain"}
    polygon = polygon_of(mesh)
    count = polygon.count_flat_parts(mesh.points[polygon.rim])
    return {"solved": f"on a polygon of {count} sides" if mesh.dim == 2 else f"on a polyhedron of {count} faces"}


def _mesh_panels(u: Solution) -> list[pictures.Panel]:
    """A solution whose error is known is drawn beside its mesh."""
    if u.error is None:
        return []
    return [lambda ax: u.mesh.plot(ax).set_title(f"{len(u.mesh.cells):,} cells of degree {u.degree}")]


def _machine_figures(team: Team) -> Figures:
    return {"threads": runtime.threads(), "simd": _machine.simd(), **team.figures()}
