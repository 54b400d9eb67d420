"""Cuts quadrilaterals and other polygons into triangles, by clipping the best ear of each until one is left.

For a quadrilateral that picks the diagonal whose worse triangle is the better, so it is right for those too that are
not convex, or that have three corners on a line.
"""

import numpy as np

from ..cells.simplices import determinants

MOST_CORNERS = 64


def cut(points: np.ndarray, polygons: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Triangles between the polygons' own corners, and the polygon of each. Corners that coincide count once."""
    if polygons.shape[1] > MOST_CORNERS:
        raise ValueError(f"a polygon has {polygons.shape[1]} corners, and the limit is {MOST_CORNERS}; mesh it")
    triangles = []
    parents = []
    rows = np.arange(len(polygons))
    while polygons.shape[1] > 3:
        corners = points[polygons]
        repeated = (corners == np.roll(corners, 1, axis=1)).all(axis=2)
        scores = np.where(repeated, np.inf, _ear_scores(corners))
        # The scores are rounded, so that all cells of a grid are cut alike.
        tip = scores.round(6).argmax(axis=1)
        size = polygons.shape[1]
        hopeless = ~(scores.max(axis=1) > 0)
        if hopeless.any():
            raise ValueError(f"the cell with vertices {polygons[hopeless][0].tolist()} crosses itself, or has no area")
        ears = np.take_along_axis(polygons, (tip[:, None] + [-1, 0, 1]) % size, axis=1)
        parents.append(rows[~repeated[rows, tip]])
        triangles.append(ears[parents[-1]])
        polygons = polygons[np.arange(size) != tip[:, None]].reshape(-1, size - 1)
    return np.concatenate([polygons, *triangles]), np.concatenate([rows, *parents])


def _quality(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    """Twice the signed area over the sum of the squared sides."""
    sides = np.stack([b - a, c - a, c - b], axis=2)
    areas = determinants(sides[:, :, :2].reshape(-1, 2, 2)).reshape(sides.shape[:2])
    return areas / np.maximum((sides**2).sum(axis=(2, 3)), np.finfo(float).tiny)


def _ear_scores(corners: np.ndarray) -> np.ndarray:
    """The score of each corner, which is positive if it is convex, and all other corners lie outside its triangle."""
    corners = corners - corners[:, :1]
    before = np.roll(corners, 1, axis=1)
    after = np.roll(corners, -1, axis=1)
    turn = np.sign((corners[..., 0] * after[..., 1] - corners[..., 1] * after[..., 0]).sum(axis=1, keepdims=True))
    sides = [(before, after), (corners, before), (after, corners)][: 1 if corners.shape[1] == 4 else 3]
    scores = turn * _quality(before, corners, after)
    for step in range(2, corners.shape[1] - 1):
        other = np.roll(corners, -step, axis=1)
        scores = np.minimum(scores, np.max([turn * _quality(a, b, other) for a, b in sides], axis=0))
    return scores
