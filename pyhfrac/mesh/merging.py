"""Finds vertices that coincide, to the precision of a file."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from . import topology

_COINCIDENT = 2e-8  # of the diameter: parts that were saved with nine digits, and then moved, differ by that
_OF_AN_EDGE = 1e-3  # at most, so that the tiny cells of a graded mesh survive


def twins(points: np.ndarray, cells: np.ndarray, rounding: float) -> np.ndarray:
    """For each point, the first vertex that coincides with it. Unless cells overlap, those are on the boundary."""
    facets, first = topology.faces(cells, cells.shape[1] - 1), np.arange(len(points))
    rim = np.unique(facets.boundary())
    if len(rim) == 0:
        return first
    near = cells[np.isin(cells, rim).any(axis=1)]
    shortest = np.full(len(points), np.inf)
    for step in range(1, cells.shape[1]):
        np.minimum.at(shortest, near, np.hypot.reduce(points[near] - points[np.roll(near, step, axis=1)], 2, initial=0))

    sites, site_of = np.unique(points[rim], axis=0, return_inverse=True)  # a k-d tree is slow on equal points
    site_of, diameter = site_of.ravel(), np.hypot.reduce(np.ptp(sites, axis=0)) or 1.0
    radii = np.full(len(sites), _COINCIDENT * diameter + rounding)
    np.minimum.at(radii, site_of, _OF_AN_EDGE * shortest[rim])
    unit = 2.0 ** np.frexp(diameter)[1]  # keeps squares in range
    found = KDTree(sites / unit).query_ball_point(sites / unit, radii / unit)
    rows = np.repeat(np.arange(len(sites)), [len(row) for row in found])
    links = coo_array((np.ones(len(rows)), (rows, np.concatenate(found))), (len(sites),) * 2)
    group = connected_components(links.multiply(links.T), directed=False)[1][site_of]
    first[rim] = rim[np.unique(group, return_index=True)[1][group]]
    return first
