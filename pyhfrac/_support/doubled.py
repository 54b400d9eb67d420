"""Numbers of about 32 digits, each the unevaluated sum of two doubles (Dekker, 1971).

They serve where a double is too short: in tables that must be correctly rounded, and in the volumes of thin cells.
NumPy's `longdouble` would not do, since on some machines it is a double.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

_SPLITTER = 2.0**27 + 1


class Doubled:
    """An array of the numbers high + low, where `high` is the nearest double. Factors must be below 10³⁰⁰."""

    # With this, a NumPy array on the left of an operator leaves the operation to this class.
    __array_ufunc__ = None

    def __init__(self, high: ArrayLike, low: ArrayLike | None = None) -> None:
        self.high = np.asarray(high, float)
        self.low = np.zeros_like(self.high) if low is None else np.asarray(low, float)

    def __getitem__(self, key: Any) -> "Doubled":
        return Doubled(self.high[key], self.low[key])

    def __neg__(self) -> "Doubled":
        return Doubled(-self.high, -self.low)

    def __add__(self, other: "Doubled | ArrayLike") -> "Doubled":
        other = doubled(other)
        total = self.high + other.high
        share = total - self.high
        error = (self.high - (total - share)) + (other.high - share)
        return _normalized(total, error + (self.low + other.low))

    __radd__ = __add__

    def __sub__(self, other: "Doubled | ArrayLike") -> "Doubled":
        return self + -doubled(other)

    def __rsub__(self, other: ArrayLike) -> "Doubled":
        return -self + other

    def __mul__(self, other: "Doubled | ArrayLike") -> "Doubled":
        other = doubled(other)
        product = self.high * other.high
        a, a_rest = _halves(self.high)
        b, b_rest = _halves(other.high)
        error = ((a * b - product) + a * b_rest + a_rest * b) + a_rest * b_rest
        return _normalized(product, error + (self.high * other.low + self.low * other.high))

    __rmul__ = __mul__

    def __truediv__(self, other: "Doubled | ArrayLike") -> "Doubled":
        other = doubled(other)
        quotient = self.high / other.high
        return _normalized(quotient, (self - other * quotient).high / other.high)

    def __rtruediv__(self, other: ArrayLike) -> "Doubled":
        return doubled(other) / self


def doubled(value: Doubled | ArrayLike) -> Doubled:
    return value if isinstance(value, Doubled) else Doubled(value)


def _normalized(large: np.ndarray, small: np.ndarray) -> Doubled:
    high = large + small
    return Doubled(high, small - (high - large))


def _halves(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two numbers of 26 bits whose sum is x. Their products are exact."""
    spread = _SPLITTER * x
    upper = spread - (spread - x)
    return upper, x - upper
