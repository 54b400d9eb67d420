"""Meshes that are not uniform: `grading=`, and the refinement of marked cells."""

import numpy as np
import pytest
from cases import exact_energy, needs_gmsh, random_mesh, slow
from scipy.spatial import KDTree

import pyhfrac as hf
from pyhfrac.mesh import measures as elements


def rebuilt(mesh):
    """Which checks that the cells conform."""
    return hf.Mesh(mesh.points, mesh.cells)


def smallest_angle(mesh):
    sides = mesh.points[mesh.cells] - mesh.points[np.roll(mesh.cells, 1, axis=1)]
    sides /= np.linalg.norm(sides, axis=2, keepdims=True)
    return np.arccos(-(sides * np.roll(sides, 1, axis=1)).sum(axis=2)).min()


@pytest.mark.parametrize("name", ["interval", "square", "lshape", "disc", "cube", "ball"])
@pytest.mark.parametrize(("h", "grading"), [(0.25, 2), (0.3, 1.5), (0.3, 5), (5, 2)])
@pytest.mark.filterwarnings("ignore:h = 5 is the length")
def test_graded_domains_fill_the_uniform_ones(name, h, grading):
    mesh, uniform = (getattr(hf.meshes, name)(h, value) for value in (grading, 1))
    assert rebuilt(mesh).measure == pytest.approx(uniform.measure, rel=1e-12)
    assert np.linalg.norm(np.diff(mesh.points[mesh.cells], axis=1), axis=2).max() <= 1.8 * h
    at_rim = np.isin(mesh.cells, elements.rim(mesh)).any(axis=1)
    assert elements.heights(mesh)[at_rim].min(axis=1).max() <= min(1.001 * h**grading, 1 / 16 + 1e-12) * 1.5


@pytest.mark.parametrize("s", [0.25, 0.5, 0.75])
@pytest.mark.parametrize(
    ("domain", "sizes"), [(hf.meshes.interval, [1 / 40, 1 / 320]), (hf.meshes.disc, [1 / 16, 1 / 28])]
)
def test_grading_doubles_the_rate(domain, sizes, s):
    rates, errors = {}, {}
    for grading in 1, 2:
        solutions = [hf.solve(domain(h, grading), s, tol=1e-7) for h in sizes]
        dim = solutions[0].mesh.dim
        errors[grading] = np.sqrt([1 - u.energy / exact_energy(dim, s) for u in solutions])
        rates[grading] = -np.polyfit(np.log([len(u.mesh.dofs) for u in solutions]), np.log(errors[grading]), 1)[0]
    assert rates[2] == pytest.approx(1 / dim, rel=0.04) and rates[2] == pytest.approx(2 * rates[1], rel=0.11)
    assert errors[2][-1] < 1.1 * sizes[-1]


@pytest.mark.parametrize(
    ("grading", "error", "message"),
    [(0.5, ValueError, "at least 1"), ("2", TypeError, "real number"), (12, ValueError, "too thin for double")],
)
def test_bad_grading(grading, error, message):
    for domain in hf.meshes.interval, hf.meshes.disc:
        with pytest.raises(error, match=message):
            domain(0.1, grading)


@pytest.mark.parametrize("first", [hf.meshes.lshape(0.5), hf.meshes.disc(0.5), random_mesh(12, 0)], ids=repr)
def test_marked_triangles_are_split_and_angles_stay_bounded(first):
    mesh, rng = first.curved(None), np.random.default_rng(0)
    for _ in range(25):
        centres = mesh.points[mesh.cells].mean(axis=1)
        marked = [np.linalg.norm(centres, axis=1).argmin(), *rng.integers(len(centres), size=3)]
        finer = rebuilt(mesh.refine(marked))
        assert np.array_equal(finer.points[: len(mesh.points)], mesh.points)
        corners = mesh.points[mesh.cells[marked]]
        midpoints = (corners + np.roll(corners, 1, axis=1)).reshape(-1, 2) / 2
        assert set(map(tuple, midpoints)) <= set(map(tuple, finer.points))
        mesh = finer
    assert mesh.measure == pytest.approx(first.measure, rel=1e-12) and len(mesh.cells) < 4000
    assert smallest_angle(mesh) >= smallest_angle(first) / 2 - 1e-6


def test_refinement_keeps_the_orientation_and_raises_the_energy():
    mesh = hf.meshes.square(0.4)
    finer = mesh.refine(lambda x: x[:, 0] + 0.3 * x[:, 1] > 0.5)
    assert (np.linalg.det(np.diff(finer.points[finer.cells], axis=1)) > 0).all()
    energies = [hf.solve(each, 0.5).energy for each in (mesh, finer, mesh.refine())]
    assert energies == sorted(energies) and len(mesh.cells) < len(finer.cells) < 2.5 * len(mesh.cells)


def test_ways_to_mark():
    line = hf.meshes.interval(0.5)
    for marked in [3], 3, [3, 3], [False, False, False, True], lambda x: x > 0.5, lambda x: 1.0 * (x[:, 0] > 0.5):
        assert line.refine(marked).points.ravel().tolist() == [-1, -0.5, 0, 0.5, 1, 0.75]
    disc = hf.meshes.disc(0.5)
    assert np.array_equal(disc.refine([]).cells, disc.cells)
    assert np.array_equal(disc.refine(range(len(disc.cells))).cells, disc.refine().cells)
    for marked, message in ([4], "out of range"), ([True], "one boolean for each of 4"), ([0.5], "integer indices"):
        with pytest.raises((ValueError, TypeError), match=message):
            line.refine(marked)


@pytest.mark.parametrize("seed", [0, slow(1), slow(2)])
def test_marked_tetrahedra_conform_and_keep_their_shapes(seed):
    rng = np.random.default_rng(seed)
    mesh = hf.meshes.ball(0.5) if seed % 2 else hf.meshes.cube(1)
    mesh = hf.Mesh(mesh.points + 0.05 * rng.uniform(-1, 1, mesh.points.shape), mesh.cells)
    first = mesh
    place = rng.uniform(-0.3, 0.3, 3)
    for _ in range(20 if seed else 8):
        marked = rng.choice(np.linalg.norm(mesh.points[mesh.cells].mean(axis=1) - place, axis=1).argsort()[:10], 2)
        finer = mesh.refine(marked)
        ends = mesh.points[mesh.cells[marked]]
        midpoints = ((ends[:, :, None] + ends[:, None]) / 2).reshape(-1, 3)
        assert KDTree(finer.points).query(midpoints)[0].max() < 1e-15
        mesh = finer

    def worst_shape(mesh):
        return (elements.edge_lengths(mesh).max(axis=1) / elements.heights(mesh).min(axis=1)).max()

    assert hf.Mesh(mesh.points, mesh.cells).measure == pytest.approx(first.measure, rel=1e-13)
    assert elements.edge_lengths(mesh).min() < 0.02 and len(mesh.cells) < 30_000
    assert worst_shape(mesh) < 4 * worst_shape(first)


@needs_gmsh
@pytest.mark.parametrize("short", [1e-6, 1e-10])
def test_an_outline_with_very_short_sides(short):
    outline = [
        (short, 0),
        (20, 0),
        (20, 10),
        (20, 10 + short),
        (20, 20),
        (10, 11),
        (10 - short, 11),
        (0, 20),
        (0, short),
    ]
    mesh = hf.meshes.polygon(outline, h=4)
    assert np.array_equal(mesh.points[: len(outline)], outline)
    assert mesh.measure == pytest.approx(310, rel=1e-7)
