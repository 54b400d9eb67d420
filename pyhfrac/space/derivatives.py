"""The Laplacian of a finite element function that vanishes on the boundary, as a distribution.

It is the usual Laplacian within each cell, plus a layer on each facet F. The density of that layer is the sum of −∇u·n
over the one or two cells at F, for their outward normals n.
"""

import numpy as np

from ..mesh.cells import simplices
from .space import Space


def laplacian_of(space: Space, nodal: np.ndarray, facet_points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The densities at some barycentric points of each facet, and at the corners of each cell."""
    mesh = space.mesh
    element = space.element
    hat_gradients = simplices.gradients(mesh.points, mesh.cells) / mesh.volumes[:, None, None]
    # This takes the values at a cell's nodes to those of ∂/∂λₐ.
    partials = np.einsum("in,kia->nak", element.from_nodal, element.partials(element.nodes))

    def gradient(values: np.ndarray) -> np.ndarray:
        """By cell, node and axis. Without its constant part, a function cancels less."""
        return np.einsum("cak,cax->ckx", np.tensordot(values - values[:, :1], partials, 1), hat_gradients)

    slopes = gradient(nodal[space.nodes.of_cell])
    within = sum(gradient(slopes[..., axis])[:, : mesh.dim + 1, axis] for axis in range(mesh.dim))

    facets = mesh.facets
    layers = np.zeros((len(facets.sharing), len(facet_points)))
    # The facets of a cell stand in the reverse order of the corners that they leave out.
    for corner, own in enumerate(facets.of_cell.T[::-1]):
        inward = hat_gradients[:, corner] / np.hypot.reduce(hat_gradients[:, corner], axis=1, initial=0)[:, None]
        places = facet_points @ (facets.vertices[own, :, None] == mesh.cells[:, None])
        np.add.at(layers, own, np.einsum("cqk,ckx,cx->cq", element.lagrange(places), slopes, inward))
    return layers, np.asarray(within)
