"""The places where solutions are singular whatever f is, and how strongly.

Within the distance r of such a place lies a share r^β of the energy. Elements of degree p and thickness h, at that
distance, leave the squared error r^β (h / r)^(2p + 3 − 2s). It is the same in all layers for μ = (2p + 3 − 2s) / β.
"""

from typing import NamedTuple

import numpy as np

from ...kernels import Kernel
from ...mesh import slits
from ...mesh.mesh import Mesh, conforming
from ...mesh.refine import features
from ...mesh.refine.layering import FeatureFinder, Layers

# These numbers gave the fewest unknowns for an error on the interval, the square, the L-shape and the cube. They affect
# only the time, since the estimate decides when a mesh is good enough.
_BOUNDARY_SHARES = {1: 0.5, 2: 0.5, 3: 0.7}
_MINOR_SHARE = 0.12
_JUMP_SHARE = 0.25
_SPARE_EXPONENT = 0.5
_OFFSET_PER_DEGREE = 0.38
_BOUNDARY_STRENGTHS = {1: 1.3, 2: 2.6, 3: 2.4}
_FREE_STRENGTH = 0.03  # of those
_RIDGE_STRENGTHS = {2: 1.3, 3: 0.0}  # Layers along the edges of a solid are costly, and wait until errors ask for them.
_CONVEX_LAYER_DECAY = 2.2  # stands for β in the exponent
_CONVEX_OFFSET = 0.3
_REENTRANT_SLOPE = 0.7  # of β, in s
_WEAKEST_DECAY = 0.25  # A lower β would give one layer after another too thin for double precision.


class Singularity(NamedTuple):
    """One kind of place."""

    find: FeatureFinder
    decay: float  # β
    exponent: float  # μ
    offset: float  # j₀ of `layering.Layers`
    share: float  # of the squared error, for all its layers together
    strength: float  # For f = 1, a first layer as thick as the domain is deep would have about this squared error.
    one_sided: bool = False  # whether only the cells of the domain need layers

    @property
    def is_ridge(self) -> bool:
        return self.find in (_convex_ridges, _reentrant_ridges)

    @property
    def is_boundary(self) -> bool:
        return self.find is _boundary

    def layers(self, thinnest: float) -> Layers:
        return Layers(self.find, thinnest, self.exponent, self.offset, self.one_sided)


def singularities(
    dim: int, kernel: Kernel, degree: int, find_jumps: FeatureFinder, *, only_in_collar: bool
) -> list[Singularity]:
    """In the order in which their layers are cut. The numbers of a ridge are those of a right angle, roughly."""
    s = kernel.order
    order = 2 * degree + 3 - 2 * s
    boundary = Singularity(
        _boundary,
        decay=1,
        exponent=order - _SPARE_EXPONENT,
        offset=_OFFSET_PER_DEGREE * degree,
        share=_BOUNDARY_SHARES[dim],
        strength=_BOUNDARY_STRENGTHS[dim] * ((1 - s**2) / (degree + 1)) ** 2,
        one_sided=True,
    )
    result = []
    if dim > 1:
        ridge = boundary._replace(share=_MINOR_SHARE, one_sided=False)
        strength = _RIDGE_STRENGTHS[dim] / (degree + 1) ** 4
        convex = ridge._replace(find=_convex_ridges, decay=2 + s, strength=2 * (1 - s) ** 3 * strength)
        result.append(convex._replace(exponent=order / _CONVEX_LAYER_DECAY, offset=_CONVEX_OFFSET))
        reentrant = ridge._replace(find=_reentrant_ridges, decay=2 - _REENTRANT_SLOPE * s, strength=s**2 * strength)
        result.append(reentrant._replace(exponent=order / (2 - s)))
    # Both sides of a slit see u ~ dist^(2s − 1). The offset keeps the ratio of the first two layers moderate.
    decay = max(2 * s - 1, _WEAKEST_DECAY)
    steep = boundary._replace(decay=decay, exponent=boundary.exponent / decay, offset=(1 + boundary.offset) / decay - 1)
    if kernel.feels_slits and not kernel.is_regional:
        result.append(steep._replace(find=_lips, share=_MINOR_SHARE))
    # Across a jump of the data, u ~ dist^(2s). Its layers wait until errors ask for them.
    mild = boundary._replace(decay=1 + 2 * s, exponent=max(order / (1 + 2 * s), 2))
    result.append(mild._replace(find=find_jumps, share=_JUMP_SHARE, strength=0.0, one_sided=False))
    # A regional kernel has the law of a slit where u vanishes, and that of a jump where u is free.
    if kernel.is_free:
        result.append(mild._replace(strength=_FREE_STRENGTH * boundary.strength))
    else:
        result.append(steep if kernel.is_regional else boundary)
    if only_in_collar:
        result.append(boundary._replace(find=_collar_rim, share=_MINOR_SHARE, strength=0.0, one_sided=False))
    return result


def _convex_ridges(mesh: Mesh, inside: np.ndarray) -> np.ndarray:
    return features.convex_ridges(mesh.points, mesh.cells[inside])


def _reentrant_ridges(mesh: Mesh, inside: np.ndarray) -> np.ndarray:
    return features.reentrant_ridges(mesh.points, mesh.cells[inside])


def _lips(mesh: Mesh, inside: np.ndarray) -> np.ndarray:
    domain = conforming(mesh.points, mesh.cells[inside])
    return domain.facets.vertices[slits.is_lip(domain)]


def _boundary(mesh: Mesh, inside: np.ndarray) -> np.ndarray:
    return features.boundary(mesh.points, mesh.cells[inside])


def _collar_rim(mesh: Mesh, inside: np.ndarray) -> np.ndarray:
    """The boundary of the mesh outside the domain, where exterior data end."""
    facets = mesh.facets.within(np.flatnonzero(~inside))
    is_outer = np.zeros(len(facets.sharing), bool)
    is_outer[facets.of_cell] = mesh.facets.sharing[mesh.facets.of_cell[~inside]] == 1
    return facets.vertices[is_outer]
