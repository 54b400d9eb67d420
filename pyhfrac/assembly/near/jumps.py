"""The tables for close hats of degree 1 in 2D, where `simd/jumps.h` evaluates the facet-jump formula

    A = c Jᵀ E J,    E_FG = ∫_F ∫_G |x − y|^(2−2s),    c = Γ(s − 1) / (2^(4−2s) π Γ(2 − s)).

J holds the jumps of the hats' normal derivatives across the edges. It annihilates |x − y|^(2m) for m = 0 and 1, and c
has poles at s = 1 and 0. So the nearer even power is subtracted: with ε = 1 − s − m and a length ℓ, the kernel becomes
ε ℓ^(2ε) x^m L(x / ℓ²) at x = |x − y|², where L(x) = (x^ε − 1) / ε.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gamma

from ...mesh.cells import topology
from ...space.space import NONE
from .._layout import MAX_TERMS
from ..powers import PowerTable, logarithm_table
from ..quadrature import TensorRules, tensor_rules
from ..scaling import ScaledProblem, power_of_two


class Jumps(NamedTuple):
    """The fields for close hats in 2D of `Hats` in `simd/hats.h`."""

    s: float
    factor: float  # c ε ℓ^(2ε)
    length: float  # ℓ
    points: np.ndarray
    rules: TensorRules
    edges: np.ndarray
    star_start: np.ndarray
    star: np.ndarray
    edge_bits: np.ndarray
    variation: np.ndarray
    even_power: int  # m
    logarithm: PowerTable
    series: np.ndarray


def tabulate_jumps(problem: ScaledProblem, radii: np.ndarray) -> Jumps:
    """`radii` are those of the hats' supports."""
    s = problem.s
    even_power = int(s < 0.5)
    epsilon = (1 - even_power) - s
    # This ℓ keeps the subtracted power below the true one at every distance that occurs between close hats.
    length = power_of_two(4 * radii.max() if even_power else radii.min())
    factor = gamma(1 + s) / (2 ** (4 - 2 * s) * np.pi * gamma(2 - s)) / (1 - s if even_power else -s)
    factor *= problem.entry_unit

    edges = topology.diamonds(problem.mesh.cells, problem.mesh.facets)
    star_start, star = problem.space.stars(edges)
    variation = _variation(problem)
    low, high = problem.squared_distances
    return Jumps(
        s=s,
        factor=factor * length ** (2 * epsilon),
        length=length,
        points=problem.points,
        rules=tensor_rules(),
        edges=edges,
        star_start=star_start,
        star=star,
        edge_bits=_edge_bits(problem, edges, variation, factor),
        variation=variation,
        even_power=even_power,
        logarithm=logarithm_table(epsilon, low, high, length**2),
        series=_edge_series(even_power, epsilon),
    )


def _variation(problem: ScaledProblem) -> np.ndarray:
    """A bound of ‖Δφᵢ‖₁ / √Aᵢᵢ for each hat: the slope on each of its cells, times that cell's perimeter."""
    slopes = 1 / problem.heights
    perimeters = 2 * problem.mesh.volumes[:, None] * slopes.sum(axis=1, keepdims=True)
    return problem.space.sum_over_supports(perimeters * slopes) / np.sqrt(problem.diagonal)


def _edge_bits(problem: ScaledProblem, edges: np.ndarray, variation: np.ndarray, factor: float) -> np.ndarray:
    """Each edge's part of the bits that a pair of edges needs. The parts of the two edges add up."""
    hats = np.append(problem.space.numbers(), NONE)[edges]
    largest = np.append(variation, 0)[hats].max(axis=1)
    # An edge without a hat is never used, and 1 keeps its logarithm finite.
    return np.log2(np.where(largest > 0, largest, 1)) + math.log2(abs(factor) / problem.budget.edges) / 2


def _edge_series(even_power: int, epsilon: float) -> np.ndarray:
    """The coefficients of y^j in pₖ(y), for `series_means` in `simd/edges.h`.

    With q = m + ε, the mean of (1 + 2u √(Qy) + u²Q)^q over |u| ≤ ½ has the term

        (q choose k + j) (k + j choose 2j) 4^(j−k) / (2k + 1) · Q^k y^j.

    The table holds its change from ε = 0, over ε.
    """
    factors = [1 if i == even_power else even_power - i + epsilon for i in range(2 * MAX_TERMS)]
    binomials = np.cumprod(np.array(factors) / np.arange(1, 2 * MAX_TERMS + 1))
    binomials[0] = 1
    pairs = [(k, j) for k in range(1, MAX_TERMS + 1) for j in range(k + 1)]
    return np.array([binomials[k + j - 1] * math.comb(k + j, 2 * j) / 4 ** (k - j) / (2 * k + 1) for k, j in pairs])
