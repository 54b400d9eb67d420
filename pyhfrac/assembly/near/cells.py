"""The tables for close hats in 3D. One derivative on each side of the form gives

    Aᵢⱼ = Σ g_Ti · g_T′j m(T, T′),    g_Ti = |T| ∇φᵢ,    m(T, T′) = c′ · mean of |x − y|^(−1−2s) over T × T′,

with c′ = Γ(s + ½) / (2^(2−2s) π^(3/2) Γ(1 − s)). A cell is half as wide as a hat, and there are half as many cells as
faces, so most of these means come cheaply from the cells' moments. On a sliver, g is no larger than elsewhere.
"""

from typing import NamedTuple

import numpy as np

from ..._support import runtime
from ..._support._order import compact_order
from ...kernels.power import gradient_constant
from ...mesh.cells import simplices, topology
from ..far import _moments
from ..far.expansion import DecayingPower, Expansion, expand
from ..scaling import ScaledProblem, power_of_two
from .cell_pairs import CellFunctions
from .faces import FaceTables, tabulate_faces

_MOST_CELLS = 2**28  # Twice the number of faces must fit into 32 bits.


class Cells(NamedTuple):
    """The cells that have a wanted hat, sorted so that each aligned run of 8 is compact. Lengths are in a unit ℓ."""

    numbers: np.ndarray  # in the mesh
    unit: float  # ℓ
    hats: np.ndarray  # at each corner; one past the last hat for none
    gradients: np.ndarray  # g, by cell, corner and axis
    volumes: np.ndarray
    star_start: np.ndarray  # Hat i has the cells star[star_start[i] : star_start[i + 1]], increasing.
    star: np.ndarray
    expansion: Expansion
    faces: FaceTables


def tabulate_cells(problem: ScaledProblem, radii: np.ndarray, wanted: np.ndarray) -> Cells:
    """The tables for the hats `wanted`. `radii` are those of all hats, in the problem's unit."""
    mesh = problem.mesh
    s = problem.s
    size = problem.space.size
    if len(mesh.cells) >= _MOST_CELLS:
        raise MemoryError(f"the mesh has {len(mesh.cells)} cells; the limit in 3D is 2²⁸")
    # This ℓ keeps the constant that `faces.py` subtracts below the true power, at all distances between close cells.
    unit = problem.unit * power_of_two(radii.min() if s < 0.5 else 2 * radii.max())
    points = mesh.points / unit

    number = np.full(len(points), size, np.int32)
    number[problem.space.nodes.carriers[wanted]] = wanted
    chosen = np.flatnonzero((number[mesh.cells] < size).any(axis=1))
    chosen = chosen[compact_order(points[mesh.cells[chosen]].sum(axis=1))]
    vertices = mesh.cells[chosen]
    hats = number[vertices]
    star_start, corners = topology.incidence(hats, np.append(np.arange(size), -1), size)
    gradients = simplices.gradients(points, vertices)
    volumes = mesh.volumes[chosen] / unit**3

    # The errors on a hat's cells add up as if at random.
    gain = np.append(np.sqrt(np.diff(star_start) / problem.diagonal), 0)
    amplitudes = (np.linalg.norm(gradients, axis=2) * gain[hats]).max(axis=1)
    factor = gradient_constant(3, s) * unit**3 * unit ** (-2 * s)
    kernel = DecayingPower(3, factor, 1, s, problem.squared_distances * (problem.unit / unit) ** 2)

    def describe(part: slice, records: np.ndarray, order: int) -> None:
        _moments.describe_cells(points, vertices[part], order, records, runtime.threads())

    expansion = expand(kernel, describe, amplitudes, problem.budget.cells)
    facets = mesh.facets.within(chosen)
    faces = tabulate_faces(points, facets, gradients, amplitudes / volumes, s, kernel, problem.budget.faces)
    star = (corners // 4).astype(np.int32)
    return Cells(chosen, unit, hats, gradients, volumes, star_start, star, expansion, faces)


def constants_on(problem: ScaledProblem, cells: Cells, some: np.ndarray) -> CellFunctions:
    """One function on each of some of the cells, whose entries are the means m."""
    squared_unit = (cells.unit / problem.unit) ** 2
    sizes = np.linalg.norm(cells.gradients[some], axis=2) * np.append(problem.diagonal**-0.5, 0)[cells.hats[some]]
    weights = np.full((len(some), 1, 1, 1), squared_unit)
    unknowns = some[:, None].astype(np.int32)
    return CellFunctions(cells.numbers[some], unknowns, len(cells.hats), weights, squared_unit * sizes.max(axis=1))
