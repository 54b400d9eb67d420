"""What the words of a command line stand for: a mesh, functions on it, and a part of it."""

import contextlib
import difflib
import math
import re
from argparse import Namespace
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import meshes
from ..mesh import selection
from ..mesh.io import files
from ..mesh.io.writing import Fields
from ..mesh.mesh import Mesh, graded_with_steps, refined_with_step, require_room_for_cells
from ..mesh.refine.refinement import Refinement
from ..space.function import on_any_mesh
from ..space.space import checked_degree
from . import formula

DOMAINS = meshes.__all__

_SAMPLE_SIZE = 0.25  # of the coarse mesh that tells a built-in domain's measure and dimension
_CHEAP_SIZE = 0.05  # A coarser domain is meshed at once, since that takes no time.
_TELLING_GAIN = 10_000  # cells; from so many on, a place gains them at a steady rate


class Input(NamedTuple):
    """A mesh, the point fields of its file, and all files that were read for it."""

    mesh: Mesh
    fields: Fields
    sources: Sequence[Path] = ()

    def function(self, option: str, text: str, *, time: bool = False) -> Any:
        """What the text of an option stands for: a number, a point field or a formula."""
        with contextlib.suppress(ValueError):
            return float(text)
        scalars = files.scalar_fields(self.fields)
        if text in scalars:
            return files.field_values(text, self.mesh, scalars[text])
        if text in self.fields:
            raise ValueError(f"the field {text!r} is not one real number a point")
        known = ", ".join(map(repr, scalars)) or "none"
        complaint = f"{option} {text!r} is no number, no point field (the mesh has {known}), and"
        return self._formula(text, complaint, time=time)

    def drift(self, text: str) -> Callable[[np.ndarray], np.ndarray]:
        """What the text of `--drift` stands for: a number, a point field or a formula for each axis."""
        mesh = self.mesh
        frame = mesh.provenance.frame
        # The vector is given along the axes of the file, in whose space the mesh may lie aslant.
        axes = np.eye(mesh.dim) if frame is None else frame.axes
        parts = [on_any_mesh("--drift", self.function("--drift", part), mesh) for part in formula.components(text)]
        if not mesh.dim <= len(parts) <= axes.shape[1] or axes[:, len(parts) :].any():
            count = axes.shape[1] if axes[:, mesh.dim :].any() else mesh.dim
            raise ValueError(f"--drift {text!r} must have {count} components, with commas between them, as in '-y, x'")

        def b(points: np.ndarray) -> np.ndarray:
            columns = [part(points) if callable(part) else np.full(len(points), part) for part in parts]
            return np.column_stack(columns) @ axes[:, : len(parts)].T

        return b

    def nonlinear(self, text: str) -> Callable[..., np.ndarray]:
        """What the text of `--nonlinear` stands for."""
        return self._formula(text, f"--nonlinear {text!r} is", solution=True)

    def lower_order(self, arguments: Namespace) -> dict[str, Any]:
        """What `--reaction`, `--drift` and `--nonlinear` stand for."""
        drift = None if arguments.drift is None else self.drift(arguments.drift)
        nonlinear = None if arguments.nonlinear is None else self.nonlinear(arguments.nonlinear)
        return {"reaction": self.function("--reaction", arguments.reaction), "drift": drift, "nonlinear": nonlinear}

    def region(self, option: str, text: str) -> selection.Region:
        """What the text of an option stands for: a physical group, or a formula that is 1 within."""
        groups = self.mesh.provenance.groups
        for key in groups:
            if str(key) == text:
                return key
        complaint = f"{option} {text!r} is no physical group (the mesh has {selection.listed(groups) or 'none'})"
        if text.isdigit():
            advice = '; the option takes a place, and "--refine all --refine all" halves every edge twice'
            raise ValueError(complaint + advice if option == "--refine" else complaint)
        return self._formula(text, f"{complaint}, and")

    def curved(self, text: str) -> "Input":
        """The input with the true boundary of `--level`."""
        return self._replace(mesh=self.mesh.curved(self._formula(text, f"--level {text!r} is")))

    def refined(self, text: str) -> "Input":
        """The input after one `--refine`, with its fields interpolated."""
        old = self.mesh
        marked = None
        if text != "all":
            region = self.region("--refine", text)
            marked = selection.region("--refine", region, old.points, old.cells, old.provenance.groups)
        mesh, step = refined_with_step(old, marked)
        return self._moved(mesh, [step])

    def graded(self, grading: float) -> "Input":
        """The input after `--grading`, with its fields interpolated."""
        return self._moved(*graded_with_steps(self.mesh, grading))

    def _moved(self, mesh: Mesh, steps: list[Refinement]) -> "Input":
        fields = {name: values.astype(float) for name, values in files.scalar_fields(self.fields).items()}
        for step in steps:
            fields = {name: step.with_new_points(values) for name, values in fields.items()}
        return self._replace(mesh=mesh, fields=fields)

    def _formula(
        self, text: str, complaint: str, *, time: bool = False, solution: bool = False
    ) -> Callable[..., np.ndarray]:
        frame = self.mesh.provenance.frame
        try:
            return formula.parse(text, time=time, solution=solution, place=None if frame is None else frame.place)
        except ValueError as error:
            raise ValueError(f"{complaint} no formula: {error}") from None


def read(arguments: Namespace, format: str | None) -> Input:
    """The input that the options for the mesh name. A built-in domain is not meshed if its matrix cannot fit."""
    text = arguments.mesh
    name = text.partition(":")[0]
    built_in = name in DOMAINS and not Path(text).is_file()
    if not built_in and re.fullmatch(r"[\w-]+:[\d.,eE+-]+", text) and not Path(text).exists():
        guess = "".join(f"; did you mean {match}?" for match in difflib.get_close_matches(name.lower(), DOMAINS, 1))
        raise ValueError(f"{text}: no such file, and {name!r} is none of {', '.join(DOMAINS)}{guess}")
    if (arguments.vertices or arguments.hole) and not (built_in and name == "polygon"):
        raise ValueError("--vertices and --hole belong to the domain polygon:H")
    if built_in:
        result = Input(_domain(arguments, format), {})
    else:
        result = Input(*files.read_with_fields(text, merge=not arguments.no_merge))
    if arguments.level is not None:
        result = result.curved(arguments.level)
    result = _with_refinements(result, arguments.refine)
    # Layers come last, since refining them would halve their cells along the boundary too.
    if not built_in and arguments.grading != 1:
        result = result.graded(arguments.grading)
    return result


def _with_refinements(given: Input, places: list[str]) -> Input:
    """The input after each `--refine`. What the rest of them would grow to is refused as soon as it can be told."""
    dim = given.mesh.dim
    gains: dict[str, int] = {}  # the cells that each place added the last time
    for done, place in enumerate(places):
        rest = places[done:]
        before = len(given.mesh.cells)
        require_room_for_cells(before * _power(2**dim, rest.count("all")), dim, "give --refine less often")
        given = given.refined(place)
        gain = len(given.mesh.cells) - before
        if gains.get(place, 0) >= _TELLING_GAIN:
            rate = min(gain / gains[place], 2**dim)
            require_room_for_cells(gain * _power(rate, rest.count(place) - 1), dim, "give --refine less often")
        gains[place] = gain
    return given


def _power(base: float, exponent: int) -> float:
    """A product gives infinity where a power would raise an error."""
    return math.prod([float(base)] * exponent)


def _domain(arguments: Namespace, format: str | None) -> Mesh:
    text = arguments.mesh
    name, _, size = text.partition(":")
    try:
        h = float(size)
    except ValueError:
        if re.fullmatch(r"\d*,\d+", size):
            raise ValueError(f"{text}: write decimals with a point, as in {text.replace(',', '.')}") from None
        raise ValueError(f"{text}: a built-in domain needs a mesh size, as in {name}:0.05") from None
    if name == "polygon":
        if not arguments.vertices:
            raise ValueError(f'{text}: a polygon needs its corners, as in --vertices "0,0 2,0 0,1"')
        return meshes.polygon(arguments.vertices, arguments.hole, h, arguments.grading)
    domain = getattr(meshes, name)
    if format and 0 < h < _CHEAP_SIZE:
        sample = domain(_SAMPLE_SIZE)
        degree = 1 if arguments.degree is None else checked_degree(arguments.degree, sample.dim)
        unknowns = sample.measure * _power(degree / h, sample.dim)
        try:
            arguments.team.fitting_format(unknowns, sample.dim, format)
        except MemoryError as error:
            raise MemoryError(f"{text}: {error}") from None
    return domain(h, grading=arguments.grading)
