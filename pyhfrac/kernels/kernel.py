"""A kernel as a value: a sum of terms with positive weights, and what follows from their symbols."""

from __future__ import annotations

import copy
import math
import numbers
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from enum import Enum
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import roots_legendre

from .._support import checks
from ..mesh import measures, slits
from ..mesh.mesh import Mesh
from ..space.space import Space
from .families import Family, Normalized, OrderNeedsDimension, bound
from .power import Power, distance_power
from .profiles import USUAL_SHARPNESS, Radial
from .term import Term

Tabulated = Power | Radial  # the terms whose entries and values come from the assembler

# The mean of a symbol over a ball is taken by Gauss's rule in a root of the radius, in which a power is smooth enough.
_NODES, _WEIGHTS = roots_legendre(24)
_ROOT = 6
_WIDEST_FELT = 0.7  # of a function's frequency; see `diagonal_bound`


class _Region(Enum):
    """Where y ranges. Each value is the call that makes it."""

    WHOLE_SPACE = ""
    FREE = ".regional()"
    DIRICHLET = ".regional(dirichlet=True)"


class Kernel:
    """The kernel of a nonlocal operator. It is immutable, knows no mesh, and serves in any dimension.

    `fractional`, `radial` and `local` make one. Kernels can be added, and multiplied and divided by positive numbers.

    Parameters
    ----------
    terms : mapping
        The positive weight of each `Term`.

    Examples
    --------
    >>> hf.kernels.fractional(0.25) + hf.kernels.local() / 10
    fractional(0.25) + 0.1 * local()
    """

    # With this, a NumPy number on the left of an operator leaves the operation to this class.
    __array_ufunc__ = None

    def __init__(self, terms: Mapping[Term, float]) -> None:
        if not (isinstance(terms, Mapping) and terms and all(isinstance(term, Term) for term in terms)):
            raise TypeError(f"terms must give the weights of one Term or more, as in {{term: 1.0}}, not {terms!r}")
        weights = {term: checks.number("the weight of a kernel", weight) for term, weight in terms.items()}
        # With a fixed order of the terms, equal kernels round alike.
        self._given = dict(sorted(weights.items(), key=lambda item: _place(item[0])))
        self._terms = self._given
        self._by_dimension: dict[int, dict[Term, float]] = {}
        self._region = _Region.WHOLE_SPACE

    def _with_terms(self, terms: Mapping[Term, float]) -> Kernel:
        result = Kernel(terms)
        result._region = self._region
        return result

    def in_dimension(self, dim: int) -> Kernel:
        """The same kernel, with its terms made for one dimension. All that follows, but for `symbol`, needs that.

        :meta private:
        """
        result = copy.copy(self)
        result._terms = self._terms_in(dim)  # noqa: SLF001
        result._require_boundary_values()  # noqa: SLF001
        return result

    def _terms_in(self, dim: int) -> dict[Term, float]:
        if dim not in self._by_dimension:
            self._by_dimension[dim] = bound(self._given, dim)
        return self._by_dimension[dim]

    def normalized(self) -> Kernel:
        """Return the multiple with ∫ r² γ = 2d, whose operator tends to −Δ as the kernel narrows.

        Raises
        ------
        ValueError
            If that integral is infinite. For a profile without a horizon, this shows only once the dimension is known.

        Examples
        --------
        >>> kernel = hf.kernels.radial(1.0, horizon=0.1).normalized()
        >>> kernel.symbol([1.0, 2.0], dim=2).round(2)
        array([1.  , 3.99])
        """
        if any(isinstance(term, Power) for term in self._given):
            raise ValueError(f"{self!r} cannot be normalized: ∫ r² γ is infinite; give it a horizon or a tempering")
        return self._with_terms({Normalized(tuple(self._given.items()), repr(Kernel(self._given))): 1.0})

    def regional(self, *, dirichlet: bool = False) -> Kernel:
        """Return the kernel whose y ranges over the domain alone, so that nothing flows out.

        The nodes on the boundary then carry unknowns, after the others, and the operator takes constants to zero.

        Parameters
        ----------
        dirichlet : bool, optional
            Whether u vanishes on the boundary instead. That needs an order above 1/2.

        Examples
        --------
        >>> kernel = hf.kernels.fractional(0.5).regional()
        >>> series = hf.evolve(hf.meshes.interval(0.1), kernel=kernel, u0=lambda x: x[:, 0] > 0, times=[0, 1, 50])
        >>> [round(u.integral(), 10) for u in series], series[-1](0.9).round(4).item()
        ([1.0, 1.0, 1.0], 0.5)
        """
        if not isinstance(dirichlet, bool | np.bool_):
            raise TypeError(f"dirichlet must be True or False, not {dirichlet!r}; it sets u to 0 on the boundary")
        result = Kernel(self._given)
        result._region = _Region.DIRICHLET if dirichlet else _Region.FREE
        with suppress(OrderNeedsDimension):
            result._require_boundary_values()
        return result

    def _require_boundary_values(self) -> None:
        if self._region is _Region.DIRICHLET and not self.feels_slits:
            raise ValueError(
                f"{self!r} has the order {self.order:g}, but dirichlet=True needs one above 1/2: functions of finite "
                "energy have no values on the boundary otherwise; leave dirichlet out"
            )

    @property
    def is_regional(self) -> bool:
        """Whether y ranges over the domain alone.

        :meta private:
        """
        return self._region is not _Region.WHOLE_SPACE

    @property
    def is_free(self) -> bool:
        """Whether u takes any values on the boundary, and constants have no energy.

        :meta private:
        """
        return self._region is _Region.FREE

    def require_inverse(self, purpose: str) -> None:
        """Refuses a kernel whose matrix is singular.

        :meta private:
        """
        if self.is_free:
            raise ValueError(
                f"{purpose} needs the inverse of the matrix, but {self!r} takes constants to zero; give dirichlet=True"
            )

    def require_fitting(self, mesh: Mesh) -> None:
        """Refuses a mesh on which the operator cannot be formed.

        :meta private:
        """
        if self.is_regional and self.reaches_by_entries:
            raise ValueError(f"{self!r} has a Term with entries of its own, which cannot be confined to the domain")
        if self.is_free and self.reach > 0 and slits.is_lip(mesh).any():
            raise ValueError(
                f"the mesh has a slit, which {self!r} jumps across as if it were not there; close the slit, or widen "
                "it to a gap"
            )

    @property
    def order(self) -> float:
        """The highest order s of a term. The energy is that of H^s, and solutions fall like dist^s at the boundary."""
        return max(term.order for term in self._terms)

    @property
    def least_order(self) -> float:
        """The symbol nowhere grows more slowly than |ξ| to twice this power.

        :meta private:
        """
        return min(term.least_order for term in self._terms)

    @property
    def bounds_derivatives(self) -> bool:
        """Whether L is at least as strong as a first derivative. It then bounds a drift, and is infinite at a kink.

        :meta private:
        """
        return self.order >= 1 / 2

    @property
    def needs_inflow_data(self) -> bool:
        """Whether L is too weak to stand in for the values of u where a drift enters through a free boundary.

        :meta private:
        """
        return self.is_free and not self.feels_slits

    @property
    def feels_slits(self) -> bool:
        """Whether a surface has a capacity, so that u vanishes on a slit.

        :meta private:
        """
        return self.order > 1 / 2

    @property
    def tabulated(self) -> dict[Tabulated, float]:
        """The weight of each term whose entries and values come from the assembler.

        :meta private:
        """
        return {term: weight for term, weight in self._terms.items() if isinstance(term, Tabulated)}

    @property
    def horizons(self) -> list[float]:
        """The distances at which a term ends, the local one apart.

        :meta private:
        """
        return sorted({term.reach for term in self._terms} - {0.0, math.inf})

    @property
    def reach(self) -> float:
        """The distance beyond which all terms vanish.

        :meta private:
        """
        return max(term.reach for term in self._terms)

    @property
    def others(self) -> dict[Term, float]:
        """The weight of each term that computes its own entries and values.

        :meta private:
        """
        return {term: weight for term, weight in self._terms.items() if term not in self.tabulated}

    @property
    def reaches_by_entries(self) -> bool:
        """Whether a term joins distant points by entries of its own. Ewald's method and data beyond the mesh need γ.

        :meta private:
        """
        return any(term.reach > 0 for term in self.others)

    @property
    def steepness(self) -> float:
        """How many times faster than a power the kernel varies, against the distance.

        :meta private:
        """
        return max((USUAL_SHARPNESS / term.sharpness for term in self._terms if isinstance(term, Radial)), default=1.0)

    @property
    def summit(self) -> float:
        """The greatest distance at which a term still rises.

        :meta private:
        """
        return max((term.summit for term in self._terms if isinstance(term, Radial)), default=0.0)

    @property
    def boundary_law(self) -> Callable[[np.ndarray], np.ndarray] | None:
        """The function of the distance from the boundary that solutions are a multiple of there, if they vanish.

        :meta private:
        """
        if self.is_free:
            return None
        return partial(distance_power, 2 * self.order - 1 if self.is_regional else self.order)

    def feels_points(self, dim: int) -> bool:
        """Whether a point has a capacity, so that a source there has a finite energy.

        :meta private:
        """
        return 2 * self.order > dim

    def symbol(self, frequencies: ArrayLike, dim: int) -> Any:
        """Return the factor by which the operator multiplies a wave of each frequency ξ, in `dim` dimensions.

        Examples
        --------
        >>> (hf.kernels.fractional(0.5) + hf.kernels.local()).symbol([1, 2, 3], dim=2)
        array([ 2.,  6., 12.])
        """
        given = np.abs(np.asarray(frequencies, float))
        return sum(weight * term.symbol(given, dim) for term, weight in self._terms_in(dim).items())

    def smooth_symbol(self, frequencies: ArrayLike, dim: int) -> Any:
        """A function that is close to the symbol, is quick to evaluate, and never falls. It is the same for a power.

        :meta private:
        """
        given = np.abs(np.asarray(frequencies, float))
        return sum(weight * term.smooth_symbol(given, dim) for term, weight in self._terms_in(dim).items())

    def decay(self, distances: np.ndarray, dim: int) -> np.ndarray:
        """The least falling bound of γ r^(d+2s) along some rising distances, over its largest value. A power has 1.

        :meta private:
        """
        terms = self.tabulated
        if self.reaches_by_entries or not any(isinstance(term, Radial) for term in terms):
            return np.ones(len(distances))
        densities = np.zeros(len(distances))
        for term, weight in terms.items():
            densities += weight * (term.density(distances, dim) if isinstance(term, Power) else term.density(distances))
        against_power = densities * (distances / distances[-1]) ** (dim + 2 * max(term.order for term in terms))
        bound = np.maximum.accumulate(against_power[::-1])[::-1] + np.finfo(float).tiny
        return bound / bound[0]

    def usual_rate(self, mesh: Mesh) -> float:
        """The size of the lowest eigenvalues: the mean of the symbol over a ball of the volume (2π)ᵈ / |Ω|.

        Unless the kernel is regional, it is the lower bound of Berezin, Li and Yau; see the review by Frank (2017).

        :meta private:
        """
        d = mesh.dim
        ball = math.pi ** (d / 2) / math.gamma(d / 2 + 1)
        radius = 2 * math.pi / (ball * mesh.measure) ** (1 / d)
        roots = (_NODES + 1) / 2
        shares = _WEIGHTS * roots ** (_ROOT * d - 1)
        return float(np.average(self.smooth_symbol(radius * roots**_ROOT, d), weights=shares))

    def release_rates(self, rises: np.ndarray, depths: np.ndarray, dim: int) -> np.ndarray:
        """How fast the energy grows as the boundary moves out, where a solution `rises` so much within some depths.

        For u = A dist^s, that is Γ(1 + s)² A² (Djitte, Fall and Weth, 2021).

        :meta private:
        """
        return math.gamma(1 + self.order) ** 2 * np.abs(rises) ** 2 * self.smooth_symbol(1 / depths, dim)

    def diagonal_bound(self, space: Space) -> np.ndarray:
        """A lower estimate of each Aᵢᵢ: half of Σ_T m σ(√(k / m)), for the symbol σ, m = ∫_T φᵢ² and k = ∫_T |∇φᵢ|².

        That sum is exact for −Δ and for the identity. A regional kernel loses its part beyond half the depth of the
        domain. And a support that is narrower than its wavelength, as in a sharp corner, meets only a part of the rest.

        :meta private:
        """
        element = space.element
        dim = space.dim
        masses = space.mesh.volumes[:, None] * element.mass.diagonal()
        energies = np.tensordot(space.hat_stiffness(), element.stiffness.diagonal(), 2)
        frequencies = np.sqrt(energies) / np.sqrt(masses)
        symbols = self.smooth_symbol(frequencies, dim)
        if self.is_regional:
            lost = self.smooth_symbol(np.minimum(_WIDEST_FELT * frequencies, 2 / measures.depth(space.domain)), dim)
            symbols = np.maximum(symbols - lost, np.finfo(float).eps * symbols)
            symbols *= np.minimum(masses ** (1 / dim) * frequencies, 1) ** dim
        return 0.5 * space.sum_over_supports(masses * symbols)

    def only(self, term: Term) -> Kernel:
        """The kernel of one term, in the same region.

        :meta private:
        """
        return self._with_terms({term: 1.0})

    def __add__(self, other: Kernel) -> Kernel:
        if not isinstance(other, Kernel):
            return NotImplemented
        if other._region is not self._region:
            raise ValueError(
                f"{self!r} and {other!r} differ at the boundary, and have no sum; add plain kernels, and make their "
                "sum regional"
            )
        terms: Any = Counter(self._given)
        terms.update(other._given)
        return self._with_terms(terms)

    def __radd__(self, other: int) -> Kernel:
        """Lets `sum` start from 0."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __mul__(self, factor: float) -> Kernel:
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        factor = checks.number("the factor of a kernel", factor)
        return self._with_terms({term: factor * weight for term, weight in self._given.items()})

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Kernel:
        return self * (1 / checks.number("the divisor of a kernel", divisor))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Kernel) and (self._given, self._region) == (other._given, other._region)

    def __hash__(self) -> int:
        return hash(frozenset(self._given.items()))

    def __repr__(self) -> str:
        terms = self._given.items()
        text = " + ".join(repr(term) if weight == 1 else f"{weight!r} * {term!r}" for term, weight in terms)
        return (f"({text})" if self.is_regional and len(terms) > 1 else text) + self._region.value


def _place(term: Term) -> tuple[float, str]:
    """Terms are listed by their order, as far as that is known without a dimension."""
    return (-1.0 if isinstance(term, Family) else term.order), repr(term)
