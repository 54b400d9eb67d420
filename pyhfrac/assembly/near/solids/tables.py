"""Describes each tetrahedron for its Gauss rules and for the recurrences, and gathers the tables of those."""

from itertools import permutations
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from ... import budget
from ...scaling import ScaledProblem
from .lines import Lines, lines
from .panels import Panels, panels
from .programs import Programs, programs
from .recurrences import Recurrences, degree_of, recurrences

_SOLID = np.dtype([("spans", float, 3), ("vertex", np.int32, 4), ("corner", np.int8, 4), ("is_paired", np.int32)])
_SOFTENING = 1e-8  # of the least height. It moves no entry, but keeps finite the terms of lips that overlap in a slit.
_USUAL_DISTANCE = 0.3  # between two points of a tetrahedron, over its extent


class Directions(NamedTuple):
    """How the rules of `cell_rules.py` lie in each cell."""

    orders: np.ndarray  # the corners, as the rules number them
    squares: np.ndarray  # the squared length of each direction of the rules
    are_paired: np.ndarray


class Solids(NamedTuple):
    """The fields of `Solids` in `simd/solids/solids.h`."""

    records: np.ndarray  # a `Solid` for each cell
    vertex_bits: np.ndarray
    s: float
    softening: float
    gauss_rate: tuple[float, float]
    recurrences: Recurrences
    programs: Programs
    panels: Panels
    lines: Lines


def directions_of(corners: np.ndarray) -> Directions:
    """The last two corners have the shortest edge. The next shortest direction leads from that to the second corner,
    or else, in a paired cell, from the first corner to the second."""
    orders = np.array([order for order in permutations(range(4)) if order[2] < order[3]])
    lengths = np.square(corners[:, :, None] - corners[:, None]).sum(axis=3)

    def longest(*edges: tuple[int, int]) -> np.ndarray:
        return np.max([lengths[:, orders[:, first], orders[:, second]] for first, second in edges], axis=0)

    third = longest((2, 3))
    chained = longest((1, 2), (1, 3))
    second = np.minimum(chained, longest((0, 1)))
    best = np.where(third == third.min(axis=1, keepdims=True), second, np.inf).argmin(axis=1)[:, None]
    squares = np.column_stack([np.take_along_axis(each, best, axis=1) for each in (chained, second, third)])
    are_paired = squares[:, 1] < squares[:, 0]
    squares[:, 0] = lengths.max(axis=(1, 2))
    return Directions(orders[best[:, 0]], squares, are_paired)


def tabulate_solids(
    problem: ScaledProblem, q: int, cells: np.ndarray, directions: Directions, weights: np.ndarray
) -> Solids:
    """The tables for some cells of the mesh. An error in a mean counts with the `weights` of both its cells."""
    s = problem.s
    vertices = np.take_along_axis(problem.mesh.cells[cells], directions.orders, axis=1)
    records = np.empty(len(cells), _SOLID)
    records["spans"] = directions.squares / 4
    records["vertex"] = np.sort(vertices)
    records["corner"] = vertices.argsort()
    records["is_paired"] = directions.are_paired

    # The kernel is positive definite, so a mean over two cells is at most the geometric mean of their own ones.
    sizes = weights**2 * _own_means(problem, cells, np.sqrt(directions.squares[:, 0]))
    bits = (np.log2(sizes / problem.budget.cell_pairs) + budget.PRISM_BITS) / 2
    vertex_bits = np.full(len(problem.points), -np.inf)
    np.maximum.at(vertex_bits, vertices, bits[:, None])
    degree = degree_of(4, q)
    return Solids(
        records=records,
        vertex_bits=vertex_bits,
        s=s,
        softening=_SOFTENING * problem.heights.min() / problem.unit,
        gauss_rate=(budget.GAUSS_RATE_OFFSET, budget.GAUSS_RATE_SLOPE),
        recurrences=recurrences(q),
        programs=programs(degree),
        panels=panels(s, degree),
        lines=lines(s),
    )


def _own_means(problem: ScaledProblem, cells: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """About the mean of |x − y|^p over T × T, for p = −1 − 2s.

    That is ∫ P(r) rᵖ dr / r, for the share P of T within the distance r. It is a power between each two of T's extents.
    """
    thicknesses = problem.heights[cells].min(axis=1) / problem.unit
    widths = 6 * problem.mesh.volumes[cells] / problem.unit**3 / lengths / thicknesses
    extents = np.array([lengths, widths, thicknesses])
    shares = np.minimum(extents / extents[:, None], 1).prod(axis=0)
    values = shares * (_USUAL_DISTANCE * extents) ** (-1 - 2 * problem.s)
    between = values[1:] * exprel(np.log(values[:-1] / values[1:])) * np.abs(np.log(extents[:-1] / extents[1:]))
    return between.sum(axis=0) + values[2] / (2 - 2 * problem.s)
