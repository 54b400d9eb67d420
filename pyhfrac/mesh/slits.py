"""Slits: parts of the boundary that have the domain on both sides."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from . import measures
from .locate import Locator
from .mesh import Mesh, conforming


def is_lip(mesh: Mesh) -> np.ndarray:
    """Whether each facet is one side of a slit."""
    facets = mesh.facets
    result = np.zeros(len(facets.sharing), bool)
    if len(_coincident(mesh)):
        centres = mesh.points[facets.boundary()].mean(axis=1)
        found = np.concatenate([points for points, _, _ in Locator(mesh).search(centres)])
        result[facets.sharing == 1] = np.bincount(found, minlength=len(centres)) > 1
    return result


def sewn(mesh: Mesh) -> Mesh:
    """The mesh with its slits closed, if their two sides have the same vertices, and otherwise the mesh itself."""
    if not is_lip(mesh).any():
        return mesh
    kept, merged = _coincident(mesh).T
    successors = np.arange(len(mesh.points))
    np.minimum.at(successors, merged, kept)
    try:
        cells = Mesh(mesh.points, successors[mesh.cells]).cells
    except ValueError:
        return mesh
    provenance = mesh.provenance
    return conforming(mesh.points, cells, replace(provenance, twins=provenance.with_twins(successors)))


def _coincident(mesh: Mesh) -> np.ndarray:
    """The pairs of vertices on the boundary that are one point, each with the lower number first."""
    rim = measures.rim(mesh)
    points = mesh.points[rim] / np.abs(mesh.points[rim]).max()
    return rim[KDTree(points).query_pairs(measures.SAME_POINT, output_type="ndarray")]
