"""Finds vertices that coincide, to the precision of a file."""

from itertools import combinations

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ..cells.topology import Faces

_COINCIDENT = 2e-8  # of the diameter: parts that were saved with nine digits, and then moved, differ by that
_OF_AN_EDGE = 1e-3  # at most, so that the tiny cells of a graded mesh survive


def twins(points: np.ndarray, cells: np.ndarray, facets: Faces, rounding: float) -> np.ndarray:
    """For each point, the first vertex that coincides with it. Unless cells overlap, those are on the boundary."""
    first = np.arange(len(points))
    rim = np.unique(facets.boundary())
    if len(rim) == 0:
        return first
    # A k-d tree is slow on equal points, so each site stands in it once.
    sites, site_of = np.unique(points[rim], axis=0, return_inverse=True)
    site_of = site_of.ravel()
    diameter = np.hypot.reduce(np.ptp(sites, axis=0)) or 1.0
    radii = np.full(len(sites), _COINCIDENT * diameter + rounding)
    np.minimum.at(radii, site_of, _OF_AN_EDGE * _shortest_edges(points, cells, rim))

    # This unit keeps the squares of distances in range.
    unit = 2.0 ** np.frexp(diameter)[1]
    found = KDTree(sites / unit).query_ball_point(sites / unit, radii / unit)
    rows = np.repeat(np.arange(len(sites)), [len(row) for row in found])
    links = coo_array((np.ones(len(rows)), (rows, np.concatenate(found))), (len(sites), len(sites)))
    _, components = connected_components(links.multiply(links.T), directed=False)
    group = components[site_of]
    _, leaders = np.unique(group, return_index=True)
    first[rim] = rim[leaders[group]]
    return first


def _shortest_edges(points: np.ndarray, cells: np.ndarray, vertices: np.ndarray) -> np.ndarray:
    """The length of the shortest edge at each of some vertices."""
    is_wanted = np.zeros(len(points), bool)
    is_wanted[vertices] = True
    near = cells[is_wanted[cells].any(axis=1)]
    shortest = np.full(len(points), np.inf)
    for ends in combinations(near.T, 2):
        lengths = np.hypot.reduce(points[ends[1]] - points[ends[0]], axis=1, initial=0)
        for end in ends:
            np.minimum.at(shortest, end, lengths)
    return shortest[vertices]
