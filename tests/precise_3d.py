"""A slow stiffness matrix for tetrahedra in general position, in long double, that shares no code with the library.

It has no Gauss rule on triangles, no expansion and no choice by distance. Euler's identity takes every pair of faces
down to edge-face pairs, and those to polygons seen from a point, which are line integrals. The kernel is
(|x − y|^(1−2s) − 1) / (½ − s). Run this file to write `data/slivers_3d.npz` again.
"""

from functools import cache
from itertools import combinations
from pathlib import Path

import mpmath
import numpy as np
from scipy.spatial import Delaunay

REAL = np.longdouble
ORDERS = [0.05, 0.5, 0.500001, 0.95]


def dot(a, b):
    return (a * b).sum(axis=-1)


@cache
def gauss_legendre():
    with mpmath.workprec(100):
        rule = mpmath.calculus.quadrature.GaussLegendre(mpmath.mp).calc_nodes(5, 100)  # 48 points
        x, w = np.array([[REAL(str(value)) for value in node] for node in rule]).T
    return (1 + x) / 2, w / 2


def polygon_means(corners, betas):
    """The kernel's mean over each polygon, from the origin. Along an edge at the distance D, t = D sinh u."""
    normal = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 1])
    length = np.sqrt(dot(normal, normal))
    normal, area = normal / length[:, None], length * (corners.shape[1] - 2) / 2
    height = dot(corners[:, 0], normal)[:, None] ** 2 + REAL(1e-80)
    nodes, weights = gauss_legendre()

    def primitive(x):  # of the kernel, as a function of the squared distance
        log = np.log(x)
        return np.array([x * ((np.expm1(beta * log) / beta if beta else log) - 1) / (1 + beta) for beta in betas])

    total, at_foot = 0, primitive(height)
    for k in range(corners.shape[1]):
        start, end = corners[:, k - 1], corners[:, k]
        tangent = (end - start) / np.sqrt(dot(end - start, end - start))[:, None]
        offset = dot(np.cross(start, tangent), normal)[:, None]
        distance = np.sqrt(height + offset**2)
        low, high = (np.arcsinh(dot(point, tangent)[:, None] / distance) for point in (start, end))
        for a, b in (low, np.clip(0, low, high)), (np.clip(0, low, high), high):
            u = a + (b - a) * nodes
            radius = offset**2 + (distance * np.sinh(u)) ** 2 + REAL(1e-80)
            radial = (primitive(height + radius) - at_foot) / (2 * radius)
            total += (offset * radial * distance * np.cosh(u) * (b - a)) @ weights
    return total / area


def coordinates(corners, point):
    """Barycentric, in a triangle."""
    a, b, z = (end - corners[..., 0, :] for end in (corners[..., 1, :], corners[..., 2, :], point))
    dual = np.cross(a, b) / dot(np.cross(a, b), np.cross(a, b))[..., None]
    t, u = dot(z, np.cross(b, dual)), dot(z, np.cross(dual, a))
    return np.stack([1 - t - u, t, u], axis=-1)


def common_point(points, first, faces):
    """For each pair, the coordinates in both of a shared vertex, or else of a point that both spans have."""
    P, Q = points[first][:, None], points[faces][None]
    heights = dot(P - Q[:, :, :1], np.cross(Q[:, :, 1] - Q[:, :, 0], Q[:, :, 2] - Q[:, :, 0])[:, :, None])
    slopes = heights - heights.mean(axis=-1, keepdims=True)
    own = 1 / REAL(first.shape[1]) - slopes * (heights.mean(axis=-1) / dot(slopes, slopes))[..., None]
    other = coordinates(Q, (own[..., None] * P).sum(axis=-2))
    same = (first[:, None, :, None] == faces[None, :, None, :]).reshape(len(first), len(faces), -1)
    i, j = np.divmod(same.argmax(axis=-1), 3)
    touch = same.any(axis=-1, keepdims=True)
    return np.where(touch, np.eye(first.shape[1])[i], own), np.where(touch, np.eye(3)[j], other)


def face_means(points, faces, betas):
    edges, edges_of = np.unique(faces[:, [[1, 2], [0, 2], [0, 1]]].reshape(-1, 2), axis=0, return_inverse=True)
    edges_of, beta = edges_of.reshape(-1, 3), np.array(betas)[:, None, None]
    point_face = polygon_means((points[faces] - points[:, None, None]).reshape(-1, 3, 3), betas)
    point_face = point_face.reshape(-1, len(points), len(faces))
    a, b = np.triu_indices(len(edges), 1)
    edge_edge = np.zeros((len(betas), len(edges), len(edges)), REAL)
    corners = points[edges[a][:, [0, 1, 1, 0]]] - points[edges[b][:, [0, 0, 1, 1]]]
    edge_edge[:, a, b] = edge_edge[:, b, a] = polygon_means(corners, betas)

    own, other = common_point(points, edges, faces)
    ends = sum(own[..., k] * point_face[:, edges[:, 1 - k]] for k in range(2))
    edge_face = (ends + 2 * dot(other, edge_edge[:, :, edges_of]) - 2) / (3 + 2 * beta)
    nodes, weights = gauss_legendre()
    for e, f in np.argwhere(np.abs(own).max(axis=-1) > 300):  # nearly parallel, so the identity would cancel
        on_edge = points[edges[e, 0]] + nodes[:, None] * (points[edges[e, 1]] - points[edges[e, 0]])
        edge_face[:, e, f] = polygon_means(points[faces[f]] - on_edge[:, None], betas) @ weights
    own, other = common_point(points, faces, faces)
    sums = sum(own[..., k] * edge_face[:, edges_of[:, k]] for k in range(3))
    sums += sum(other[..., k] * edge_face[:, edges_of[:, k]].swapaxes(1, 2) for k in range(3))
    return (2 * sums - 2) / (4 + 2 * beta)


def stiffness_matrices(points, cells, orders):
    """Over the interior vertices, for each s."""
    points, cells = points.astype(REAL), np.sort(cells)
    faces, faces_of, sharing = np.unique(
        cells[:, list(combinations(range(4), 3))].reshape(-1, 3), axis=0, return_inverse=True, return_counts=True
    )
    jumps = np.zeros((len(faces), len(points)), REAL)
    for cell, its_faces in zip(cells, faces_of.reshape(-1, 4)[:, ::-1], strict=True):  # face k is opposite to vertex k
        a, b, c = points[faces[its_faces]].swapaxes(0, 1)
        normals = np.cross(b - a, c - a)
        rise = dot(normals, points[cell] - a)[:, None]
        jumps[np.ix_(its_faces, cell)] += (np.sign(rise) * normals / 2) @ (normals / rise).T
    jumps = np.delete(jumps, np.unique(faces[sharing == 1]), axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):  # where a shared vertex is taken instead
        means = face_means(points, faces, [0.5 - REAL(s) for s in orders])
    factors = [-mpmath.gamma(s + 0.5) / (2 ** (4 - 2 * s) * mpmath.pi**1.5 * mpmath.gamma(2 - s)) for s in orders]
    return np.array([float(c) * jumps.T @ E @ jumps for c, E in zip(factors, means, strict=True)], float)


def flattened(points, cells, thickness):
    """Moves one vertex for each thickness toward an opposite face, until a cell has that share of its volume left."""
    points, fixed = points.copy(), set()

    def volumes(points):
        return np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]])

    shares = list(thickness)
    for cell in cells[np.abs(volumes(points)).argsort()]:
        normal = np.cross(*(points[cell[2:]] - points[cell[1]]))
        moved = points.copy()
        moved[cell[0]] -= (
            (1 - shares[-1]) * normal * dot(points[cell[0]] - points[cell[1]], normal) / dot(normal, normal)
        )
        if not fixed & set(cell) and (volumes(moved) * volumes(points) > 0).all() and np.abs(points[cell]).max() < 1:
            points, fixed = moved, fixed | set(cell)
            shares.pop()
            if not shares:
                return points
    raise ValueError("too few cells can be flattened")


def sliver_meshes():
    """Delaunay meshes of random points within a rough sphere. In the second, three slivers are made thinner still."""
    for name, count, thickness in ("random", 50, None), ("flattened", 40, [1e-2, 1e-3, 1e-4]):
        rng = np.random.default_rng(count)
        shell = rng.standard_normal((16, 3))
        shell *= (3 + 0.1 * rng.random((16, 1))) / np.linalg.norm(shell, axis=1, keepdims=True)
        points = np.vstack([rng.uniform(-1, 1, (count, 3)), shell])
        cells = Delaunay(points).simplices
        yield name, flattened(points, cells, thickness) if thickness else points, cells


if __name__ == "__main__":
    arrays = {"s": ORDERS}
    for name, points, cells in sliver_meshes():
        matrices = stiffness_matrices(points, cells, ORDERS)
        arrays |= {f"{name}_points": points, f"{name}_cells": cells, f"{name}_A": matrices}
    np.savez_compressed(Path(__file__).parent / "data" / "slivers_3d.npz", **arrays)
