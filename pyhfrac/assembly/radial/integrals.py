"""A radial kernel and its antiderivatives, as tables over the distances of one mesh. They give three forms:

    a(u, v) = −∬ u(x) v(y) γ(r) = ∬ ∇u(x)·∇v(y) G(r) = ∬ Δu(x) Δv(y) H(r),    ΔG = γ,    −ΔH = G.

The first holds as a finite part, in which ∫₀^r γ tᵈ⁻¹ dt stands for −∫_r^∞ γ tᵈ⁻¹ dt. That is also the flux of G, so
G vanishes beyond a horizon. There γ jumps, and so do the second derivative of G and the fourth of H. If H is made to
vanish there too, then −ΔH = G − c δ for the integral c of G, and the third form needs c ∫ ∇u·∇v besides.

A function that jumps at the boundary has an infinite energy for s ≥ ½, of which the forms give a finite part. A
regional kernel subtracts another such part. Both rest on one integral ∫ γ tᵈ dt, whose constant then drops out.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...kernels.octaves import Octaves, slow_envelope
from ...kernels.profiles import Radial

# The gradient form is taken from this s on. It then loses at most a factor of 40 on cells of 1:10⁸, and the form
# without derivatives a factor of 5 near its pole.
GRADIENT_FORM_FROM = 0.4

_CLOSEST = 1e-14  # of the least height or the horizon. Below it, each function is continued as a power.
_MOST_OCTAVES = 500  # of r², on either side of the horizon or of 1
_TINY = np.finfo(float).tiny
_CONE_ROUGHNESS = 8  # over the size of a mean along rays


class PieceTable(NamedTuple):
    """The fields of `Pieces` in `simd/tables.h`."""

    rows: np.ndarray
    first: int
    bits: int
    scale: float
    low: float
    high: float


class Integrand(NamedTuple):
    """The kernel K of one form, as the fields of `Radial` in `simd/radial/radial.h`."""

    kernel: PieceTable
    roughness: np.ndarray
    sharpness: float
    horizon: float
    vanishes: bool
    kink_order: int
    jump_bits: float


def octaves_for(term: Radial, low: float, high: float, bits: int) -> Octaves:
    """Those that cover some distances."""
    first, last = (math.floor(2 * math.log2(radius / term.length)) for radius in (low, high))
    if max(-first, last) > _MOST_OCTAVES:
        raise ValueError(f"the distances within the mesh are out of all proportion to the kernel {term!r}")
    return Octaves(term.length, first, max(last + 1, first + 2), bits)


def pieces_of(grid: Octaves, rows: np.ndarray, unit: float) -> PieceTable:
    """For distances that are measured in a unit."""
    first = (grid.low + np.finfo(float).maxexp - 1) << grid.bits
    highest = float(np.nextafter(2.0**grid.high, 0))
    return PieceTable(np.ascontiguousarray(rows), first, grid.bits, (unit / grid.length) ** 2, 2.0**grid.low, highest)


class Antiderivatives:
    """For distances up to `farthest`, between cells of the least height `thinnest`. H vanishes at about `usual`, or
    with `inward` beyond the horizon.

    If it `is_regional`, the finite parts depend on `farthest` alone, and so agree between the patches of a mesh. A
    kernel that `is_cut` ends with the table. That changes no regional form, and lets its terms cancel less.
    """

    def __init__(
        self,
        term: Radial,
        thinnest: float,
        usual: float,
        farthest: float,
        *,
        inward: bool = False,
        is_regional: bool = False,
        is_cut: bool = False,
    ) -> None:
        self.term = term
        self.local_part = term.second_moment(term.dim) / (2 * term.dim) if inward else 0.0  # c
        self.grid = octaves_for(term, _CLOSEST * min(thinnest, term.reach), farthest, term.bits)
        self._usual = self.grid.octave_of(usual)
        self._end = self.grid.octave_of(min(term.reach, 2 * farthest) * 1.01)
        self._is_regional = is_regional
        self._is_cut = is_cut

    @cached_property
    def density(self) -> np.ndarray:
        """γ."""
        return self.term.density(self.grid.radii)

    @cached_property
    def flux(self) -> np.ndarray:
        """G′ / r = −r^(−d) ∫_r^∞ γ tᵈ⁻¹ dt."""
        grid = self.grid
        tail = 0.0 if self._is_cut else self.term.tail(1.01 * grid.length * 2 ** (grid.high / 2))
        return grid.ray_means(self.density, self.term.dim - 1, anchor=len(grid.starts), value=-tail)

    @cached_property
    def first(self) -> np.ndarray:
        """G."""
        return self.grid.radii**2 * self.grid.ray_means(self.flux, 1, anchor=self._end)

    @cached_property
    def second(self) -> np.ndarray:
        """H."""
        grid = self.grid
        slopes = grid.ray_means(self.first, self.term.dim - 1, anchor=self._end if self.local_part else None)
        return -(grid.radii**2) * grid.ray_means(slopes, 1, anchor=self._end if self.local_part else self._usual)

    def pin_first(self, radius: float, value: float) -> None:
        """Gives G another constant, by its value at the start of an octave."""
        anchor = self.grid.octave_of(1.01 * radius)
        self.first = self.grid.radii**2 * self.grid.ray_means(self.flux, 1, anchor=anchor, value=value)

    def first_at_zero(self) -> float:
        """G(0) if that is finite, or else its finite part for a regional kernel in 1D."""
        if self._is_regional:
            return float((self.first - self.grid.radii**2 * self._flux_cone(1))[-1, -1, -1])
        return float((self.first - self.grid.radii**2 * self.grid.ray_means(self.flux, 1))[0, 0, 0])

    def integrand(self, derivatives: int, cones: int, unit: float, factor: float = 1.0) -> Integrand:
        """The kernel of the form with so many derivatives on each side, for coordinates in a unit of length.

        It is multiplied by `factor`, and followed by its means ∫₀¹ tⁿ K(t r) dt for n below `cones`.
        """
        term = self.term
        K = -self.density if derivatives == 0 else self.first if derivatives == 1 else self.second
        means = [self._cone(K, n) if derivatives == 0 else self._mean(K, n, derivatives) for n in range(cones)]
        tables = factor * unit ** (2 * term.dim - 2 * derivatives) * np.array([K, *means])
        integrand = self._tabulated(tables, unit, 2 * derivatives, factor * self._jump() * unit ** (2 * term.dim))
        return integrand._replace(vanishes=integrand.vanishes and (derivatives < 2 or self.local_part > 0))

    def outflow(self, cones: int, unit: float, factor: float, spacing: float) -> Integrand:
        """The same for K = −G′ / r. With n·(y − x) as a factor, its integral over the boundary is that of γ outside.

        That factor is at most r. The roughness for Gauss's rules includes it, and also the number of facets within
        r, which lie `spacing` units apart, and whose errors add up.
        """
        term = self.term
        tables = -factor * unit ** (2 * term.dim) * np.array([self.flux, *map(self._flux_cone, range(cones))])
        jump = factor * self._jump() * unit ** (2 * term.dim + 1) / term.reach
        crowds = np.maximum(self.grid.starts / unit / spacing, 1) ** (term.dim - 1)
        return self._tabulated(tables, unit, 1, jump, gauss_factors=2 * self.grid.starts / unit * crowds)

    def _tabulated(
        self, tables: np.ndarray, unit: float, kink_order: int, jump: float, gauss_factors: np.ndarray | float = 1.0
    ) -> Integrand:
        """From the values of K and of its means. Its derivative of the `kink_order` has a `jump` at the horizon."""
        term = self.term
        grid = self.grid
        K, *means = tables
        has_horizon = math.isfinite(term.reach)
        for_gauss, _ = grid.roughness(grid.function(K), term.sharpness, is_cut=has_horizon)
        # The panels of a prism look at the distance of each pole alone, and so must allow for what lies beyond it.
        # They are not exact for the polynomials either, and so the constant part of K counts too.
        for_prisms = np.maximum(slow_envelope(for_gauss, rise=1 / 2, fall=math.inf), np.abs(K).max(axis=(1, 2)))
        for_cones = [_CONE_ROUGHNESS * np.abs(mean).max(axis=(1, 2)) for mean in means]
        bits = np.log2(np.array([gauss_factors * for_gauss, for_prisms, *for_cones]) + _TINY)
        rising = np.maximum.accumulate(bits, axis=1)
        falling = np.maximum.accumulate(bits[:, ::-1], axis=1)[:, ::-1]
        return Integrand(
            kernel=pieces_of(grid, grid.polynomials(tables), unit),
            roughness=np.stack([rising, falling], axis=1),
            sharpness=term.sharpness**2,
            horizon=(term.reach / unit) ** 2,
            vanishes=has_horizon,
            kink_order=kink_order,
            jump_bits=math.log2(jump + _TINY),
        )

    def _jump(self) -> float:
        """The largest γ near the horizon. Where that falls to zero, its slope jumps instead."""
        if self.grid.high <= 0 or math.isinf(self.term.reach):
            return 0.0
        near = self.density[-self.grid.low - 1]
        return float((near * (self.grid.radii[-self.grid.low - 1] / self.term.reach) ** self.term.power).max())

    def _mean(self, K: np.ndarray, n: int, derivatives: int) -> np.ndarray:
        """Those that diverge are not needed, since they belong to smaller faces than the form has."""
        dim = self.term.dim
        if self._is_regional and derivatives == 1 and n == dim - 2:
            # A facet of the boundary meets itself. This follows by parts.
            return (K - self.grid.radii**2 * self._flux_cone(dim)) / (dim - 1)
        power = self.term.dim + 2 if self.local_part and derivatives == 2 else max(self.term.power, self.term.dim)
        is_finite = n + 1 + 2 * derivatives > power
        return self.grid.ray_means(K, n) if is_finite else np.zeros(K.shape)

    def _cone(self, K: np.ndarray, n: int) -> np.ndarray:
        """The finite part, for the form without derivatives. For n = d, any constant drops out of the form."""
        dim = self.term.dim
        if n < dim:
            return -self.flux if n == dim - 1 else np.zeros(K.shape)
        if n == dim and self._is_regional:
            return self.grid.ray_means(K, n, anchor=None if self.term.order < GRADIENT_FORM_FROM else self._end)
        if n == dim:
            return self.grid.ray_means(K, n, anchor=0 if self.term.order < 1 / 2 else self._end)
        return self.grid.ray_means(K, n)

    def _flux_cone(self, n: int) -> np.ndarray:
        """For n = d it follows by parts, and for n = d − 1 any constant drops out."""
        dim = self.term.dim
        if n < dim:
            return self.grid.ray_means(self.flux, n, anchor=self._end) if n == dim - 1 else np.zeros(self.flux.shape)
        return self.flux + self._cone(-self.density, n) if n == dim else self.grid.ray_means(self.flux, n)
