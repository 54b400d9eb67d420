"""Checks of arguments, each with a message that names the cause, and warnings that point at the caller's line."""

import inspect
import math
import numbers
import warnings
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

Given = TypeVar("Given")

_PACKAGE = __name__.partition(".")[0]


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issues a warning that points at the caller's own line, however deep within the package it arises."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == _PACKAGE:
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def warn_of_accuracy(message: str) -> None:
    """Tells that a result may miss its tolerance. The manual promises a `RuntimeWarning` for that."""
    warn(message, RuntimeWarning)


def printable(text: str) -> str:
    """The text with escapes for its control characters. Names from a file could otherwise command a terminal."""
    return "".join(each if each.isprintable() else each.encode("unicode_escape").decode() for each in text)


def point_text(point: np.ndarray, digits: int) -> str:
    """The coordinates of a point, as a message gives them."""
    listing = ", ".join(f"{x:.{digits}g}" for x in point)
    return f"({listing})"


def number(name: str, value: object, low: float = 0.0, high: float = math.inf) -> float:
    """The value as a float, which must lie strictly between `low` and `high`."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {value!r}")
    if not low < float(value) < high:
        raise ValueError(f"{name} must lie in the open interval ({low:g}, {high:g}), but it is {value}")
    return float(value)


def at_least(name: str, value: object, smallest: float) -> float:
    """The value as a finite float, which must not be below `smallest`."""
    result = number(name, value, low=-math.inf)
    if result < smallest:
        raise ValueError(f"{name} must be at least {smallest:g}, but it is {value}")
    return result


def tolerance(value: object, smallest: float) -> float:
    """The argument `tol`, which must lie from `smallest` up to 1."""
    tol = number("tol", value, 0, 1)
    if tol < smallest:
        raise ValueError(f"tol = {tol:g} is below {smallest:g}, the smallest that double precision allows here")
    return tol


def integer(name: str, value: object, smallest: int) -> int:
    """The value as an int, which must not be below `smallest`."""
    if not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < smallest:
        raise ValueError(f"{name} must be at least {smallest}, but it is {value}")
    return int(value)


def choice(name: str, value: str, allowed: tuple[str, ...]) -> str:
    """The value, which must be one of the `allowed` words."""
    if value not in allowed:
        raise ValueError(f"{name} must be {' or '.join(map(repr, allowed))}, not {value!r}")
    return value


def assembled(name: str, matrix: object) -> None:
    """Refuses an operator that is passed in the place of its matrix."""
    if hasattr(matrix, "assemble"):
        raise TypeError(f"{name} is a {type(matrix).__name__}, which is not assembled yet; pass its .assemble()")


def real_array(
    name: str, values: ArrayLike, *, or_complex: bool = False, points: np.ndarray | None = None
) -> np.ndarray:
    """The values as a finite array of float64, or of complex128. They are copied only if they have another type.

    If the values belong to `points`, one to each, a message names the point.
    """
    assembled(name, values)
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries; fill them first")
    array = np.asarray(values)
    is_complex = or_complex and array.dtype.kind == "c"
    if array.dtype.kind not in "biuf" and not is_complex:
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}")
    array = array.astype(complex if is_complex else float, copy=False)
    if not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist()
        place = f"index {where}"
        if points is not None and array.shape[:1] == points.shape[:1]:
            place = f"the point {point_text(points[where[0]], 9)}"
        raise ValueError(f"{name} must be finite, but has NaN or infinity at {place}")
    return array


def coordinates(name: str, values: ArrayLike) -> np.ndarray:
    """The values as points of shape (n, d). The shape (n,) stands for points on a line."""
    points = real_array(name, values)
    if points.ndim == 1:
        points = points[:, None]
    if points.ndim != 2 or points.size == 0:
        raise ValueError(f"{name} must have shape (n, d) with n, d ≥ 1, not {np.shape(values)}")
    return points


def indices(name: str, values: ArrayLike, size: int) -> np.ndarray:
    """The values as a new int64 array of indices in [0, size)."""
    array = np.asarray(values)
    if array.size and array.dtype.kind not in "iu":
        raise TypeError(f"{name} must hold integer indices, not {array.dtype}")
    if array.size and (array.min() < 0 or array.max() >= size):
        where = np.argwhere((array < 0) | (array >= size))[0]
        raise ValueError(f"index {array[tuple(where)]} in {name}{where.tolist()} is out of range 0 to {size - 1}")
    return array.astype(np.int64, order="C")


def frozen(array: np.ndarray) -> np.ndarray:
    """Makes the array read-only, and returns it."""
    array.flags.writeable = False
    return array


def given(name: str, value: Given | None) -> Given:
    """An argument that has a default only because the optional `s` stands before it."""
    if value is None:
        raise TypeError(f"the argument {name} is missing")
    return value
