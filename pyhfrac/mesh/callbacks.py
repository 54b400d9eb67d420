"""Calls the user's functions of points.

Such a function takes points of shape (n, d), and gives n values. If it gives one number, it is either a constant, such
as `lambda x: 1.0`, or was written for a single point, such as `lambda x: np.linalg.norm(x)`. No sample of values tells
these apart, since a narrow peak looks constant. But a constant does not look at its argument.
"""

import inspect
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from .._support import checks

SOLUTION_NAMES = ("u", "U", "uh", "u_h")

_RETRIED_POINTS = 7  # more than the dimension, so that rows and columns cannot be confused
_REPEATABLE = 1e-3  # of the largest value; a function in single precision may round by the size of its input


class _Untouchable:
    """An argument that raises `TypeError` at any use."""

    def __getattr__(self, name: str) -> NoReturn:
        raise TypeError(name)

    def __array__(self, *arguments: object, **options: object) -> NoReturn:
        raise TypeError("__array__")

    def __eq__(self, other: object) -> NoReturn:
        raise TypeError("__eq__")


def evaluate(name: str, f: Callable[..., ArrayLike], points: np.ndarray, *further: float) -> Any:
    """f(points, *further), or the values at one point after another if f was written for that."""
    values = f(points.copy(), *further)  # f may change its argument.
    if np.ndim(values) > 0:
        values = np.array(values, subok=True)  # f may return the same buffer from its next call.
        warn_of_mixing(name, lambda some: f(points[some], *further), len(points), np.asarray(values))
        return values
    if ignores_points(f, *further):
        return values
    try:
        return [f(point, *further) for point in points.copy()]
    except (IndexError, ValueError, AssertionError):  # It does want a table of points, so each is a table of one row.
        return [f(row, *further) for row in points[:, None].copy()]


def parameters(f: Any) -> list[inspect.Parameter]:
    """Those of a function that tells them, else none."""
    try:
        return list(inspect.signature(f).parameters.values())
    except (TypeError, ValueError):
        return []


def accepts(f: Any, count: int) -> bool:
    """Whether a function can be called with so many arguments, as far as it tells."""
    try:
        signature = inspect.signature(f)
    except (TypeError, ValueError):
        return True
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True


def require_points_only(name: str, f: Any) -> None:
    """Refuses a function that also wants the time or the solution."""
    if callable(f) and not accepts(f, 1):
        raise TypeError(f"{name} must be a function of the points alone; it cannot depend on the time or on u")
    warn_of_solution_as_points(name, f)


def warn_of_solution_as_points(name: str, f: Any) -> None:
    """In 1D, `lambda u: u - u**3` is a valid function of the points."""
    for first in parameters(f)[:1]:
        if first.name in SOLUTION_NAMES:
            checks.warn(f"{name} gets the points as its argument {first.name!r}; it cannot depend on the solution")


def is_random(f: Callable[..., ArrayLike], points: np.ndarray, *further: float) -> bool:
    """Whether f gives a few of the points other values when it is asked again, as noise does."""
    some = points[:_RETRIED_POINTS]
    return not np.array_equal(evaluate("f", f, some, *further), evaluate("f", f, some, *further))


def ignores_points(f: Callable[..., ArrayLike], *further: ArrayLike) -> bool:
    """Whether f does not look at its first argument."""
    try:
        f(_Untouchable(), *further)
    except (TypeError, AssertionError):
        return False
    return True


def warn_of_mixing(name: str, at: Callable[[np.ndarray], ArrayLike], count: int, values: np.ndarray) -> None:
    """Warns if a few points get other values by themselves than `values` has for them. Random values do not count.

    `at` gives the values for some of the `count` points, by their indices.
    """
    if count <= _RETRIED_POINTS or len(values) != count or values.dtype.kind not in "biuf":
        return
    some = np.arange(_RETRIED_POINTS) * (count - 1) // (_RETRIED_POINTS - 1)
    try:
        again = np.array(at(some), float)
    except (IndexError, ValueError, AssertionError):  # It serves these very points alone.
        return
    if again.shape != values[some].shape or np.array_equal(again, values[some]):
        return
    if not (np.isfinite(again).all() and np.isfinite(values[some]).all()):
        return
    size = max(np.abs(again).max(), np.abs(values).max())
    if np.abs(again - values[some]).max() > _REPEATABLE * size and np.array_equal(again, at(some)):
        checks.warn(f"{name} gives a point another value among other points; does a norm or a sum lack axis=1?")
