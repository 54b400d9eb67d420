"""Terms as the caller writes them, which become those of `profiles.py` once the dimension is known."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache, partial

import numpy as np

from .power import kernel_constant
from .profiles import Profile, Radial
from .term import Term

_POWERS_KEPT = 16


class OrderNeedsDimension(ValueError):
    """The order of a profile was asked for, before the kernel has met a mesh."""


class Family(Term):
    """It stands for other terms in each dimension."""

    @abstractmethod
    def in_dimension(self, dim: int) -> Mapping[Term, float]: ...

    @property
    def order(self) -> float:
        raise OrderNeedsDimension(f"the order of {self!r} depends on the dimension; ask the kernel of an operator")

    def symbol(self, frequencies: np.ndarray, dim: int) -> np.ndarray:
        return np.sum(
            [weight * term.symbol(frequencies, dim) for term, weight in self.in_dimension(dim).items()], axis=0
        )


@dataclass(frozen=True)
class Tempered(Family):
    """γ = C r^(−d−2s) exp(−rate · r) within the horizon."""

    s: float
    horizon: float
    rate: float

    @property
    def order(self) -> float:
        return self.s

    def in_dimension(self, dim: int) -> Mapping[Term, float]:
        return {self.profile(dim): 1.0}

    def profile(self, dim: int) -> Radial:
        profile = partial(_decay, kernel_constant(dim, self.s), self.rate)
        return Radial(profile, dim + 2 * self.s, self.horizon, dim, repr(self))

    def __repr__(self) -> str:
        return _call("fractional", repr(self.s), horizon=self.horizon, tempering=self.rate)


@dataclass(frozen=True)
class Profiled(Family):
    """γ = profile(r) r^(−power) within the horizon. A function may have no hash, so its `identity` stands for it."""

    profile: Profile | float = field(compare=False)
    identity: float
    power: float
    horizon: float

    def in_dimension(self, dim: int) -> Mapping[Term, float]:
        profile = self.profile if callable(self.profile) else partial(_decay, self.profile, 0.0)
        return {Radial(profile, self.power, self.horizon, dim, repr(self)): 1.0}

    def __repr__(self) -> str:
        name = getattr(self.profile, "__name__", None) or repr(self.profile)
        return _call("radial", name, power=self.power, horizon=self.horizon)


@dataclass(frozen=True)
class Normalized(Family):
    """The multiple of a sum of terms with ∫ r² γ = 2d."""

    terms: tuple[tuple[Term, float], ...]
    name: str

    @property
    def order(self) -> float:
        return max(term.order for term, _ in self.terms)

    def in_dimension(self, dim: int) -> Mapping[Term, float]:
        terms = bound(dict(self.terms), dim)
        moment = sum(weight * term.second_moment(dim) for term, weight in terms.items())
        if math.isinf(moment):
            raise ValueError(
                f"{self!r} does not exist: ∫ r² γ is infinite in {dim}D; give the kernel a horizon or a tempering"
            )
        return {term: 2 * dim * weight / moment for term, weight in terms.items()}

    def __repr__(self) -> str:
        is_plain = len(self.terms) == 1 and self.terms[0][1] == 1
        return f"{self.name if is_plain else f'({self.name})'}.normalized()"


@lru_cache(_POWERS_KEPT)
def power_profile(s: float, dim: int) -> Radial:
    """The kernel of (−Δ)^s, for the methods that serve any profile."""
    return Tempered(s, math.inf, 0.0).profile(dim)


def bound(terms: Mapping[Term, float], dim: int) -> dict[Term, float]:
    """A weighted sum in one dimension."""
    result: dict[Term, float] = {}
    for term, weight in terms.items():
        for part, share in (term.in_dimension(dim) if isinstance(term, Family) else {term: 1.0}).items():
            result[part] = result.get(part, 0.0) + weight * share
    return result


def _decay(factor: float, rate: float, radii: np.ndarray) -> np.ndarray:
    return factor * np.exp(-rate * radii)


def _call(name: str, first: str, **keywords: float) -> str:
    """A keyword that is 0 or infinite has its default."""
    given = [f"{keyword}={value!r}" for keyword, value in keywords.items() if 0 != value != math.inf]
    return f"{name}({', '.join([first, *given])})"
