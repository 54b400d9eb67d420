from itertools import combinations

import numpy as np
import pytest
from cases import random_mesh, rings, slit
from scipy.optimize import linprog
from scipy.spatial import Delaunay
from scipy.stats import ortho_group

import pyhfrac as hf
from pyhfrac._support import runtime
from pyhfrac.mesh.cells import boxes, conformity, topology

CUBE = np.array([[x, y, z] for z in (0, 1) for y in (0, 1) for x in (0, 1)], float)
KUHN = np.array([[0, a, a + b, 7] for a in (1, 2, 4) for b in (1, 2, 4) if a != b])

MAPS = {
    "as it is": lambda p: p,
    "tiny": lambda p: 1e-9 * p,
    "huge": lambda p: 1e9 * p,
    "on a map": lambda p: p + 4e6,
    "stretched and turned": lambda p: p * np.geomspace(1, 1e-5, p.shape[1]) @ turn(p.shape[1], 0),
}
each_map = pytest.mark.parametrize("move", MAPS.values(), ids=MAPS)


@pytest.fixture(params=["one thread", "three threads"], autouse=True)
def threads(request, monkeypatch):
    """Each test also takes the way of a large mesh."""
    if request.param == "three threads":
        monkeypatch.setattr(conformity, "_FEWEST_CELLS_FOR_THREADS", 0)
        monkeypatch.setattr(topology, "_CELLS_PER_THREAD", 1)
    with runtime.thread_limit(3):
        yield


def turn(dim, seed):
    return ortho_group.rvs(dim, random_state=seed) if dim > 1 else np.eye(1)


def box(dim):
    return [hf.meshes.interval(0.25), hf.meshes.square(0.25), hf.Mesh(2 * CUBE - 1, KUHN).refine().refine()][dim - 1]


def together(mesh, points, cells):
    return np.vstack([mesh.points, points]), np.vstack([mesh.cells, len(mesh.points) + np.array(cells)])


@each_map
def test_good_meshes_pass(move):
    cloud, square = np.random.default_rng(0).random((300, 3)), box(2)
    for points, cells in [
        *(
            (mesh.points, mesh.cells)
            for mesh in (box(1), box(3), random_mesh(300, 0), rings(12), slit(0.0), slit(5e-5))
        ),
        (cloud, Delaunay(cloud).simplices),
        (cloud[:, :2], Delaunay(cloud[:, :2]).simplices),
        together(square, square.points + 2, square.cells),  # they touch at a corner
        together(square, square.points + np.array([2, 0]), square.cells),  # along an edge, with matching vertices
        together(square, square.points + np.array([2 + 1e-4, 0.1]), square.cells),  # nearly, and without
        together(box(3), box(3).points + np.array([2, 0, 0]), box(3).cells),
    ]:
        assert len(hf.Mesh(move(points), cells).cells) == len(cells)


@each_map
@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize(("factor", "shift"), [(1, 0), (1, 0.77), (0.01, 0.123), (1, 1.9)], ids=str)
def test_pieces_that_overlap(dim, factor, shift, move):
    mesh = box(dim)
    points, cells = together(mesh, factor * mesh.points + shift * np.array([1, 0.93, 0.81])[:dim], mesh.cells)
    with pytest.raises(ValueError, match=r"cells \d+ and \d+ overlap"):
        hf.Mesh(move(points), cells)


def test_a_fan_that_winds_twice():
    angle, k = 4 * np.pi * np.arange(9) / 9, np.arange(9)
    points = np.vstack([np.column_stack([np.cos(angle), np.sin(angle)]), [0, 0]])
    with pytest.raises(ValueError, match="overlap"):
        hf.Mesh(points, np.column_stack([k, (k + 1) % 9, 9 + 0 * k]))


@pytest.mark.parametrize("dim", [2, 3])
def test_two_simplices_against_linear_programming(dim):
    """They overlap if some point has all its barycentric coordinates, in both, above t > 0."""
    outcomes = []
    for points in np.random.default_rng(dim).random((100, 2, dim + 1, dim)):
        to_weights = np.hstack(np.linalg.inv(np.dstack([points, np.ones((2, dim + 1))]))).T
        constraints = np.column_stack([-to_weights[:, :dim], np.ones(2 * dim + 2)])
        depth = -linprog([0] * dim + [-1], constraints, to_weights[:, dim], bounds=(None, None)).fun
        try:
            hf.Mesh(points.reshape(-1, dim), np.arange(2 * dim + 2).reshape(2, -1))
            outcomes.append(False)
        except ValueError:
            outcomes.append(True)
        assert outcomes[-1] == (depth > 0) or abs(depth) < 1e-3
    assert 10 < sum(outcomes) < 90


def with_hanging_nodes(mesh, levels):
    """One inner cell is refined, and its neighbours are not."""
    cell = np.linalg.norm(mesh.points[mesh.cells].mean(axis=1), axis=1).argmin()
    fine = hf.Mesh(mesh.points[mesh.cells[cell]], [range(mesh.dim + 1)])
    for _ in range(levels):
        fine = fine.refine()
    number = np.append(mesh.cells[cell], len(mesh.points) + np.arange(len(fine.points) - mesh.dim - 1))
    cells = np.vstack([np.delete(mesh.cells, cell, axis=0), number[fine.cells]])
    return np.vstack([mesh.points, fine.points[mesh.dim + 1 :]]), cells


@each_map
@pytest.mark.parametrize("dim", [2, 3])
def test_hanging_nodes(dim, move):
    points, cells = with_hanging_nodes(box(dim), 1)
    with pytest.raises(ValueError, match=r"vertex (\d+) at .* is a hanging node") as fault:
        hf.Mesh(move(points), cells)
    assert int(str(fault.value).split()[1]) >= len(box(dim).points)


@pytest.mark.parametrize("levels", [1, 2])
@pytest.mark.parametrize("seed", range(5))
def test_hanging_nodes_saved_with_five_digits(levels, seed):
    points, cells = with_hanging_nodes(box(2), levels)
    with pytest.raises(ValueError, match="hanging node"):
        hf.Mesh((points @ turn(2, seed)).round(5), cells)


def test_faces_that_are_cut_along_different_diagonals():
    points = np.vstack([CUBE, CUBE[1::2] + np.array([1, 0, 0])])
    mirrored = np.array([3, 9, 1, 8, 7, 11, 5, 10])[KUHN]
    with pytest.raises(ValueError, match=r"cells \d+ and \d+ are not conforming"):
        hf.Mesh(points, np.vstack([KUHN, mirrored]))


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_boxes_against_all_pairs(dim):
    rng = np.random.default_rng(0)
    lower = [rng.integers(0, 100, (dim, n)) for n in (500, 900)]
    few, many = (boxes.Boxes(1.0 * low, 1.0 * low + rng.geometric(0.2, low.shape) - 1) for low in lower)
    meets = (few.lower[..., None] <= many.upper[:, None]) & (few.upper[..., None] >= many.lower[:, None])
    assert sorted(np.hstack(list(boxes.meeting(few, many))).T.tolist()) == np.argwhere(meets.all(axis=0)).tolist()


@pytest.mark.parametrize("size", [1, 2, 3])
@pytest.mark.parametrize("spread", [1, 10**12])
def test_faces_are_those_of_a_plain_sort(size, spread):
    """One vertex lies in hundreds of cells, and the numbers may be sparse."""
    rng = np.random.default_rng(0)
    cells = spread * np.array(
        [rng.permutation([0, *rng.choice(np.arange(1, 30), 3, replace=False)]) for _ in range(400)]
    )
    rows = np.sort(cells[:, list(combinations(range(4), size))], axis=2)
    vertices, sharing = np.unique(rows.reshape(-1, size), axis=0, return_counts=True)
    faces = topology.faces(cells, size)
    assert np.array_equal(faces.vertices, vertices) and np.array_equal(faces.sharing, sharing)
    assert np.array_equal(faces.vertices[faces.of_cell], rows)
