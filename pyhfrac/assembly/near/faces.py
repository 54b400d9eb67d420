"""The tables for close, round cells in 3D, which `simd/triangles/` reads.

With β = ½ − s and L(x) = (x^β − 1) / β, the Laplacian of L(|z|²) is 4 (1 − s) |z|^(−1−2s). So Gauss's theorem, on both
cells, turns the mean of `cells.py` into one over their faces, whose outward normals times their areas are N:

    |T| |T′| m(T, T′) = −c′ / (4 − 4s) · Σ N_F · N_G · mean of L(|x − y|²) over F × G.

Each pair of faces serves four pairs of cells, and has only four dimensions. But on thin cells the terms cancel, and
faces come too close for Gauss's rules. Those pairs are left to `cell_pairs.py`.
"""

from typing import NamedTuple

import numpy as np

from ...mesh.cells import topology
from .. import budget
from .._layout import SCRAMBLE
from ..far.expansion import DecayingPower
from ..powers import PowerTable, logarithm_table, register_table
from ..quadrature import SimplexRules, simplex_rules

# The Gauss sums take L at ratios of squared distances, which stay within this range.
_RATIOS = (0.5, 2.0**9)


class FaceTables(NamedTuple):
    """The fields of `FaceTables` in `simd/triangles/faces.h`."""

    records: np.ndarray  # a `Face` in each row
    cells: np.ndarray
    sides: np.ndarray
    logarithm: PowerTable
    rules: SimplexRules
    registers: np.ndarray
    gauss_rate: tuple[float, float]
    factor: float  # −c′ / (4 − 4s)
    bit: float  # An error of 2^(−bits) in a pair's mean moves entries by about this much of √(AᵢᵢAⱼⱼ).


def tabulate_faces(
    points: np.ndarray,
    facets: topology.Faces,
    gradients: np.ndarray,
    slopes: np.ndarray,
    s: float,
    kernel: DecayingPower,
    tol: float,
) -> FaceTables:
    """The tables for pairs of faces that each add an error of at most `tol` to an entry.

    `gradients` are |T| ∇λ, and `kernel` is that between cells. `slopes` are each cell's largest |∇φᵢ|, weighted as
    its errors count.
    """
    # The faces are taken in the order of their first cells, so that neighbours are near in memory.
    first, last = facets.sides()
    order = first.argsort()
    first = first[order]
    last = last[order]
    vertices = facets.vertices[order]
    owners = np.column_stack([first // 4, np.where(last > first, last // 4, len(slopes))]).astype(np.int32)
    sides = np.empty(facets.of_cell.shape, np.int32)
    sides.flat[last] = 2 * np.arange(len(order)) + 1
    sides.flat[first] = 2 * np.arange(len(order))

    factor = -kernel.factor / (4 - 4 * s)
    # Face k of a cell lies opposite to its corner 3 − k, whose gradient points inward.
    normals = -3 * gradients[first // 4, 3 - first % 4]
    bits = np.log2(np.append(slopes, 0)[owners].max(axis=1) * np.sqrt(-factor / tol))

    beta = 0.5 - s
    low, high = kernel.squared_distances
    logarithm = logarithm_table(beta, min(low, _RATIOS[0]), max(high, _RATIOS[1]), unit=1.0)
    return FaceTables(
        records=_records(points, vertices, normals, bits),
        cells=owners,
        sides=sides,
        logarithm=logarithm,
        rules=simplex_rules(),
        registers=register_table(beta),
        gauss_rate=(budget.GAUSS_RATE_OFFSET, budget.GAUSS_RATE_SLOPE),
        factor=factor,
        bit=tol,
    )


def _records(points: np.ndarray, vertices: np.ndarray, normals: np.ndarray, bits: np.ndarray) -> np.ndarray:
    corners = points[vertices]
    half_squares = ((corners - np.roll(corners, 1, axis=1)) ** 2).sum(axis=2).max(axis=1) / 4
    records = np.column_stack([corners.reshape(-1, 9), normals, half_squares, bits, np.zeros(len(vertices))])
    # The last field is a mask, in which the six leading bits of a hash choose one bit for each vertex.
    hashes = vertices.astype(np.uint64) * np.uint64(SCRAMBLE) >> np.uint64(64 - 6)
    records.view(np.uint64)[:, -1] = np.bitwise_or.reduce(np.uint64(1) << hashes, axis=1)
    return records
