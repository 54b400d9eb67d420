"""The tables of `simd/multipole.h`, for a kernel K(z) = C |z|^(−ν) between hats, or between cells. Any other
radial kernel has a measured size in the place of that power, which bounds its derivatives in the same way.

This is a Cartesian Taylor expansion, as in the treecode of Lindsay and Krasny (2001), in the moments of both sides.
The expansion of order p errs by its first omitted terms, those of degree n = p + 1 and p + 2:

    C mᵢ mⱼ r^(−ν) · (ν)ₙ / n! · E[(w·e)ⁿ] / rⁿ,    w = u − v,  e the worst direction.

The moments of w are bounded by those of a slightly skewed Gaussian of variance σ² = σᵢ² + σⱼ². The error is held under
tol √(AᵢᵢAⱼⱼ) · 4σ²/r². The last factor makes it summable along a row, where it keeps one sign.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import gamma, poch

from ..._support import memory, runtime
from .. import budget
from ..powers import PowerTable, power_table
from ..radial.far import RadialKernel
from ..radial.integrals import PieceTable
from ._moments import FIELDS, FIRST_MOMENT

# describe(part, records, order) fills the position, the mass, the radius and the moments of some records.
Describe = Callable[[slice, np.ndarray, int], None]
Moments = dict[int, np.ndarray]  # E[(u·e)ⁿ] / n! for each degree n, by direction e and record

_RECORDS_AT_ONCE = 1 << 11
_DIRECTIONS = {2: 8, 3: 64}  # in which the moments are compared with the Gaussian's, by the number of axes


class DecayingPower(NamedTuple):
    """K(z) = factor · |z|^(−whole−2s) in `dim` dimensions, for |z|² within the range `squared_distances`."""

    dim: int
    factor: float
    whole: int
    s: float
    squared_distances: np.ndarray


class Expansion(NamedTuple):
    """The fields for separated hats of `Hats` in `simd/hats.h`."""

    dim: int
    order: int
    records: np.ndarray  # a row for each hat or cell
    kernel: PowerTable | PieceTable
    horizon: float | None  # None for a power
    decay: float
    factor: float
    separation: float
    odd_error: np.ndarray  # the constants of the omitted term of degree p + 1 over the error allowed, at p / 2
    even_error: np.ndarray  # the same for the degree p + 2

    @property
    def radii(self) -> np.ndarray:
        """The radius of each support, around its centroid."""
        return self.records[:, FIELDS["radius"]]

    def reach(self) -> float:
        """A distance between centroids from which on every pair is served. Each omitted term gets half of the error."""
        largest = {name: self.records[:, FIELDS[name]].max() for name in ("amplitude", "variance", "skew")}
        half = self.order // 2
        size = 2 * largest["amplitude"] ** 2 * (2 * largest["variance"]) ** (half - 1)
        odd = (size * self.odd_error[half] * largest["skew"]) ** (1 / (self.decay + self.order - 1))
        even = (size * self.even_error[half] * 2 * largest["variance"]) ** (1 / (self.decay + self.order))
        return float(max(odd, even, 2 * self.radii.max() / self.separation))


def expand(
    kernel: DecayingPower | RadialKernel, describe: Describe, amplitudes: np.ndarray, allowed: np.ndarray
) -> Expansion:
    """The tables for errors up to `allowed` at the orders 2, 4, .... `amplitudes` are the masses over √diagonal."""
    order = 2 * len(allowed)
    table: PowerTable | PieceTable
    if isinstance(kernel, RadialKernel):
        _, decay, table, horizon = kernel
        factor = -1.0
    else:
        decay = kernel.whole + 2 * kernel.s
        table = power_table(-kernel.whole / 2, kernel.s, *kernel.squared_distances)
        horizon = None
        factor = kernel.factor
    records = _records(describe, len(amplitudes), order, max(kernel.dim, 2), decay)
    records[:, FIELDS["amplitude"]] = amplitudes

    half = np.arange(1, len(allowed) + 1)
    scale = abs(factor) / allowed / 4
    odd = scale * poch(decay, 2 * half + 1) / (2.0 ** (half - 1) * gamma(half))
    even = scale * poch(decay, 2 * half + 2) / (2.0 ** (half + 1) * gamma(half + 2))
    return Expansion(
        dim=kernel.dim,
        order=order,
        records=records,
        kernel=table,
        horizon=horizon,
        decay=decay,
        factor=factor,
        separation=budget.SEPARATION[kernel.dim],
        odd_error=np.append(0, odd),
        even_error=np.append(0, even),
    )


def exponents(degree: int, axes: int) -> np.ndarray:
    """The multi-indices α of a degree, in the order of a record's moments."""
    if axes == 1:
        return np.array([[degree]])
    return np.array([[degree - rest, *alpha] for rest in range(degree + 1) for alpha in exponents(rest, axes - 1)])


def _moment_start(degree: int, axes: int) -> int:
    """Where the moments of a degree start in a record. Those of the degrees 0 and 1 are not stored."""
    return FIRST_MOMENT[axes] + math.comb(degree - 1 + axes, axes) - 1 - axes


def _records(describe: Describe, count: int, order: int, axes: int, decay: float) -> np.ndarray:
    width = _moment_start(order + 1, axes)
    memory.require(8 * count * width, "the table of moments", "use a looser tol or a coarser mesh")
    records = np.empty((count, width))
    for start in range(0, count, _RECORDS_AT_ONCE):
        part = slice(start, min(start + _RECORDS_AT_ONCE, count))
        describe(part, records[part], order)

    def summarize(part: slice) -> None:
        _summarize(records[part], order, axes, decay)

    with runtime.serial_blas():
        runtime.in_parts(summarize, count, _RECORDS_AT_ONCE)
    return records


def _directions(axes: int) -> np.ndarray:
    """Unit vectors that are spread evenly over half of the circle, or along a Fibonacci spiral over half the sphere."""
    count = _DIRECTIONS[axes]
    if axes == 2:
        angle = np.pi * np.arange(count) / count
        return np.column_stack([np.cos(angle), np.sin(angle)])
    height = (np.arange(count) + 0.5) / count
    angle = np.pi * (3 - 5**0.5) * np.arange(count)
    radius = np.sqrt(1 - height**2)
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), height])


@cache
def _monomials(degree: int, axes: int) -> np.ndarray:
    """e^α, for each direction e and each multi-index α of a degree."""
    return (_directions(axes)[:, None] ** exponents(degree, axes)).prod(axis=2)


def _summarize(records: np.ndarray, order: int, axes: int, decay: float) -> None:
    """Fills the fields that follow from the moments: the dominating Gaussian, and in 3D the tails."""
    moments = {
        n: _monomials(n, axes) @ records[:, _moment_start(n, axes) : _moment_start(n + 1, axes)].T
        for n in range(2, order + 1)
    }
    records[:, FIELDS["variance"]], records[:, FIELDS["skew"]] = _dominating_gaussian(moments, order)
    if axes == 3:
        records[:, FIELDS["tails"] : FIRST_MOMENT[3]] = 0
        for k in range(2, order // 2 + 3):
            records[:, FIELDS["tails"] + k - 2] = _tail(moments, k, decay)


def _dominating_gaussian(moments: Moments, order: int) -> tuple[np.ndarray, np.ndarray]:
    """σ² and κ such that E[exp(t u·e)] is at most (1 + κσ²t³) exp(σ²t²/2), term by term, in each direction e."""
    largest = {n: np.abs(values).max(axis=0) for n, values in moments.items()}
    halves = range(1, order // 2 + 1)
    variance = 2 * np.max([(largest[2 * k] * math.factorial(k)) ** (1 / k) for k in halves], axis=0)
    skew = np.max([largest[2 * k + 1] * math.factorial(k - 1) / (variance / 2) ** k for k in halves[:-1]], axis=0)
    return variance, skew / 2


def _tail(moments: Moments, k: int, decay: float) -> np.ndarray:
    """τ such that (2τ / r²)^k is the mean over directions of the terms of degree n = 2k, between a hat and its copy.

    That mean is (ν − 1)ₙ E[(w·e)ⁿ] / (n! rⁿ). Moments beyond the order count for little, and are left out.
    """
    n = 2 * k
    total = 2 * moments[n].sum(axis=0) if n in moments else 0
    for low in range(2, k + 1):
        if low in moments and n - low in moments:
            copies = 1 if low == k else 2
            total += (-1) ** low * copies * np.einsum("er,er->r", moments[low], moments[n - low])
    mean = poch(decay - 1, n) * total / len(moments[2])
    return np.maximum(mean, 0) ** (1 / k) / 2
