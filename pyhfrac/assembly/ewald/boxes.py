"""Facets, sorted into boxes by their centroids: small *bins* to find neighbours, and large *tiles* as tasks."""

from typing import NamedTuple

import numpy as np


class Bins(NamedTuple):
    """They are in C order, and bin k holds the places start[k] to start[k + 1] of the sorted facets."""

    shape: list[int]
    widths: list[float]
    start: np.ndarray


class Tiles(NamedTuple):
    """Those that are not empty, by colour. No two of one colour touch."""

    members: np.ndarray  # Tile k has the facets members[start[k] : start[k + 1]], increasing.
    start: np.ndarray
    colour_start: np.ndarray  # the first tile of each colour

    def each(self) -> list[np.ndarray]:
        return np.split(self.members, self.start[1:-1])


def sort_into_bins(centres: np.ndarray, widths: list[float]) -> tuple[Bins, np.ndarray]:
    """The bins, and the order of the facets in them."""
    places, shape = _places(centres, widths)
    keys = np.ravel_multi_index(places, shape)
    start = np.append(0, np.cumsum(np.bincount(keys, minlength=np.prod(shape))))
    return Bins(shape, widths, start), keys.argsort(kind="stable")


def sort_into_tiles(centres: np.ndarray, width: float) -> Tiles:
    places, shape = _places(centres, [width] * 3)
    count = np.prod(shape)
    colours = sum((place & 1) << axis for axis, place in enumerate(places))
    keys = colours * count + np.ravel_multi_index(places, shape)
    sizes = np.bincount(keys)
    filled = np.flatnonzero(sizes)
    # NumPy sorts short integers in linear time.
    members = keys.astype(np.min_scalar_type(filled[-1])).argsort(kind="stable").astype(np.int32)
    return Tiles(members, np.append(0, np.cumsum(sizes[filled])), np.searchsorted(filled, count * np.arange(2**3 + 1)))


def _places(centres: np.ndarray, widths: list[float]) -> tuple[list[np.ndarray], list[int]]:
    """The box of each facet on each axis, and the number of boxes on each axis."""
    places = [(x / width).astype(np.int64) for x, width in zip(centres.T, widths, strict=True)]
    return places, [int(place.max()) + 1 for place in places]
