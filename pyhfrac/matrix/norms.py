"""The spectral norm of an operator, with bounds, by the bidiagonalization of Golub and Kahan (1965).

After k steps from a random unit vector v, the bidiagonal matrix, with entries αᵢ and βᵢ, has singular values θᵢ ≤ ‖A‖₂.
The next Lanczos vector is p(AᵀA) v, with p(t) = Π (t − θᵢ²) / (αᵢ βᵢ), and has length 1. So |γ| p(‖A‖₂²) ≤ 1, where γ
is the part of v along the top singular vector. As γ² has the distribution Beta(½, (n − 1)/2), |γ| ≥ δ except with a
known probability, and then ‖A‖₂² is at most the largest root of p(t) = 1/δ. This one event serves every k, so the
iteration may stop as soon as its bounds are close. This upper bound is that of Hochstenbach (2013).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import norm, svdvals
from scipy.optimize import brentq
from scipy.sparse import issparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from scipy.special import betaincinv

from .._support import checks, runtime

Seed = int | np.random.Generator | None

ROUNDING_MARGIN = 10  # of an allowance for rounding, over what is measured at one vector

_FAILURE = 1.5e-7  # the probability that an upper bound fails; `inverse_error` rests on up to six of them
_SPREAD = 1.02  # upper / lower at which to stop
_MOST_STEPS = 200  # twice what the worst spectrum needs at n = 10⁹
_ROUNDING = 1e-13  # of the norm, in the iteration itself
_INEXACT = 0.7  # a factor that is no power of two, and so changes how a vector is rounded
_OWN_STREAM = 0x6E6F726D  # is joined to each seed
_LOG_NOTHING = -40.0  # The exponential of this is lost beside 1.


@dataclass(frozen=True)
class Estimate:
    """A norm, with bounds. It converts to a float, and formats like one.

    Attributes
    ----------
    value : float
        The estimate, which is within about 2% of both bounds.
    lower : float
        At most the norm.
    upper : float
        At least the norm, except with a probability under 10⁻⁶.

    Examples
    --------
    >>> norm = hf.norm2(np.diag([1.0, 2.0, 3.0]))
    >>> print(f"{norm:.1f}", norm.lower <= 3 <= norm.upper)
    3.0 True
    """

    value: float
    lower: float
    upper: float

    def __float__(self) -> float:
        return self.value

    def __format__(self, spec: str) -> str:
        return format(self.value, spec) if spec else str(self)

    def __str__(self) -> str:
        return f"{self.value:.4g} (between {self.lower:.4g} and {self.upper:.4g})"

    def widened(self, slack: float) -> "Estimate":
        """The estimate for an operator that was applied with an error of norm up to `slack`."""
        return Estimate(self.value, max(0.0, self.lower - slack), self.upper + slack)


def generator(seed: Seed) -> np.random.Generator:
    """A stream of its own for each integer, since the caller's matrix may well come from `default_rng(seed)`."""
    return np.random.default_rng([int(seed), _OWN_STREAM] if isinstance(seed, int | np.integer) else seed)


def as_operator(name: str, op: Any) -> LinearOperator:
    if not (issparse(op) or hasattr(op, "matvec")):
        op = checks.real_array(name, op)
    if len(op.shape) != 2 or 0 in op.shape:
        raise ValueError(f"{name} must be a matrix or a LinearOperator, but its shape is {op.shape}")
    operator = aslinearoperator(op)
    try:
        operator.rmatvec(np.zeros(operator.shape[0]))
    except NotImplementedError as error:
        raise TypeError(f"a norm needs products with the transpose; give {name} an rmatvec") from error
    return operator


def norm2(op: Any, seed: Seed = 0) -> Estimate:
    """Estimate the spectral norm ‖op‖₂ to 2%, with bounds.

    Parameters
    ----------
    op : LinearOperator, sparse matrix or array_like
        A real matrix. An operator must have products with its transpose too.
    seed : int, numpy.random.Generator or None, optional
        For the random start vector. `None` draws a fresh one.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> print(hf.norm2(np.diag([1.0, -3.0, 2.0])))
    3 (between 3 and 3)
    """
    operator = as_operator("op", op)
    rng = generator(seed)
    x = rng.standard_normal(operator.shape[1])
    return above_noise(operator, rng, rounding(operator, x / np.linalg.norm(x)))


def above_noise(op: LinearOperator, seed: Seed, noise: float, *, progress: bool = False) -> Estimate:
    """‖op‖₂ to 2%, for an operator that is applied with an error of norm up to `noise`."""
    return bracket(op, seed, _SPREAD, enough=noise, progress=progress).widened(noise)


def rounding(op: LinearOperator, x: np.ndarray) -> float:
    """An allowance for an operator that cancels, such as I − B A, from its departure from linearity at x."""
    departure = op @ (_INEXACT * x) / _INEXACT - op @ x
    return ROUNDING_MARGIN * float(norm(checks.real_array("the operator's product", departure)))


def bracket(op: LinearOperator, seed: Seed, spread: float, enough: float = 0.0, *, progress: bool = False) -> Estimate:
    """‖op‖₂, by an iteration that stops once upper ≤ spread · lower, or upper ≤ enough."""
    with runtime.progress_bar("Lanczos", None, progress=progress) as bar:

        def finished(estimate: Estimate) -> bool:
            bar.update()
            return estimate.upper <= max(spread * estimate.lower, enough)

        estimate = _lanczos(op, seed, _MOST_STEPS, finished)
    return estimate.widened(_ROUNDING * estimate.value)


def lower_bound(op: Any, steps: int = 6) -> float:
    """A quick lower bound of ‖op‖₂, which is seldom under nine tenths of it."""
    return _lanczos(aslinearoperator(op), seed=0, steps=steps, finished=lambda estimate: False).lower


def _orthonormalize(vector: np.ndarray, basis: list[np.ndarray]) -> float:
    """Appends the new direction in `vector` to `basis`, and returns its length: 0 if there is none."""
    vector = checks.real_array("the operator's product", vector).ravel()
    scale = np.abs(vector).max()
    if scale == 0 or len(basis) == len(vector):
        return 0.0
    vector = vector / scale
    lengths = []
    # BLAS's threads would still spin during the next product.
    with runtime.serial_blas():
        for _ in range(2):
            for known in basis:
                vector -= (known @ vector) * known
            lengths.append(float(np.linalg.norm(vector)))
    if lengths[1] <= lengths[0] / 2:
        # Only rounding is left.
        return 0.0
    basis.append(vector / lengths[1])
    return float(scale) * lengths[1]


def _lanczos(op: LinearOperator, seed: Seed, steps: int, finished: Callable[[Estimate], bool]) -> Estimate:
    n = op.shape[1]
    log_delta = np.log(betaincinv(0.5, (n - 1) / 2, _FAILURE)) / 2 if n > 1 else 0.0
    left: list[np.ndarray] = []
    right: list[np.ndarray] = []
    _orthonormalize(generator(seed).standard_normal(n), right)
    alphas = []
    betas = []
    while True:
        alphas.append(_orthonormalize(op.matvec(right[-1]), left))
        betas.append(_orthonormalize(op.rmatvec(left[-1]), right) if alphas[-1] else 0.0)
        theta = svdvals(np.diag(alphas) + np.diag(betas[:-1], 1))
        lower = float(theta[0])
        if betas[-1] == 0:
            # The subspace is invariant, and holds the top singular vector.
            return Estimate(lower, lower, lower)
        level = np.log(np.array([alphas, betas]) / lower).sum() - log_delta
        estimate = Estimate(lower, lower, lower * _largest_root(1 - (theta / lower) ** 2, level))
        if finished(estimate) or len(alphas) == steps:
            return estimate


def _largest_root(gaps: np.ndarray, level: float) -> float:
    """√(1 + x), where Σ log(x + gaps) = level. The gaps lie in [0, 1]."""

    def excess(log_x: float) -> float:
        return float(np.log(np.exp(log_x) + gaps).sum() - level)

    if excess(_LOG_NOTHING) >= 0:
        return 1.0
    log_x = brentq(excess, _LOG_NOTHING, level / len(gaps) + 1, xtol=1e-10)
    return float(np.sqrt(1 + np.exp(log_x)))
