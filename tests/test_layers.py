"""`Mesh.graded`, which cuts any mesh into layers."""

import json

import numpy as np
import pytest
import sweep
from cases import DATA, mapped, random_mesh, slit
from scipy.spatial import Delaunay

import pyhfrac as hf
from pyhfrac import cli
from pyhfrac.mesh import measures
from pyhfrac.mesh.refine import features


def without(mesh, removed):
    return hf.Mesh(mesh.points, mesh.cells[~removed(mesh.points[mesh.cells].mean(axis=1))])


def convex_hull(count, dim, seed):
    points = np.random.default_rng(seed).standard_normal((count, dim))
    return hf.Mesh(points, Delaunay(points).simplices)


def jittered(mesh, seed=0):
    return sweep.jittered(mesh, 0.4, np.random.default_rng(seed))


MESHES = {
    "one interval": lambda: hf.Mesh([0, 1], [(0, 1)]),
    "two intervals": lambda: without(hf.meshes.interval(0.1), lambda x: np.abs(x[:, 0]) < 0.3),
    "one triangle": lambda: hf.Mesh([(0, 0), (1, 0), (0, 1)], [(0, 1, 2)]),
    "all on the boundary": lambda: hf.Mesh([(0, 0), (1, 0), (2, 1), (1, 2), (0, 1)], [(0, 1, 2), (0, 2, 3), (0, 3, 4)]),
    "random": lambda: random_mesh(80, 1),
    "slit": lambda: slit(0.0),
    "hole": lambda: jittered(without(hf.meshes.square(0.2), lambda x: np.abs(x).max(axis=1) < 0.4)),
    "touching corners": lambda: without(hf.meshes.square(0.5), lambda x: x.prod(axis=1) < 0),
    "graded already": lambda: hf.meshes.lshape(0.25, grading=3),
    "far from the origin": lambda: mapped(hf.meshes.disc(0.2), lambda p: p + 1e5),
    "one tetrahedron": lambda: hf.Mesh(np.vstack([np.zeros(3), np.eye(3)]), [(0, 1, 2, 3)]),
    "cube": lambda: jittered(hf.meshes.cube(0.4)),
    "notched cube": lambda: jittered(without(hf.meshes.cube(0.5), lambda x: (x > 0).all(axis=1))),
    "cavity": lambda: without(hf.meshes.cube(0.4), lambda x: np.abs(x).max(axis=1) < 0.2),
    **{f"hull {seed}": lambda seed=seed: convex_hull(25, 2 + seed % 2, seed) for seed in range(6)},
}


def boundary_measure(mesh):
    corners = mesh.points[mesh.facets.boundary()]
    sides = corners[:, 1:] - corners[:, :1]
    return np.sqrt(np.abs(np.linalg.det(sides @ sides.transpose(0, 2, 1)))).sum()


@pytest.mark.parametrize("grading", [1.5, 3])
@pytest.mark.parametrize("name", MESHES)
def test_the_domain_stays_and_the_mesh_conforms(name, grading):
    mesh = MESHES[name]()
    graded = mesh.graded(grading)
    checked = hf.Mesh(graded.points, graded.cells)
    assert np.array_equal(graded.points[: len(mesh.points)], mesh.points)
    assert checked.measure == pytest.approx(mesh.measure, rel=1e-10)
    assert boundary_measure(checked) == pytest.approx(boundary_measure(mesh), rel=1e-8)
    assert np.isin(graded.cells, graded.dofs).any(axis=1).all()
    assert len(graded.cells) > len(mesh.cells)


@pytest.mark.parametrize(
    "mesh", [hf.meshes.interval(0.05), jittered(hf.meshes.lshape(0.1)), hf.meshes.ball(0.2)], ids=repr
)
def test_the_layers_lie_along_the_whole_boundary(mesh):
    graded = mesh.graded(3)
    boundary = mesh.facets.boundary()
    beside = graded.cells[np.isin(graded.cells, measures.rim(graded)).any(axis=1)]
    depths = features.distances(graded.points, boundary, 1.0)[beside].max(axis=1)
    assert depths.max() < 0.03 * measures.edge_lengths(mesh).mean()


def test_corners_are_graded_along_the_boundary_too():
    mesh = hf.meshes.lshape(0.125).graded(4)
    rim = mesh.points[measures.rim(mesh)]
    reentrant, convex, side = (np.sort(np.linalg.norm(rim - x, axis=1))[1] for x in [(0, 0), (-1, -1), (0, -1)])
    assert 5 * reentrant < convex < side / 5 and side == 0.125


def test_distances_are_exact():
    mesh = jittered(hf.meshes.cube(0.4))
    points = np.random.default_rng(0).uniform(-1, 1, (200, 3))
    gaps = np.sort(1 - np.abs(points), axis=1)
    for find, codimension in (features.boundary, 1), (features.convex_ridges, 2), (features.tips, 3):
        found = features.distances(np.vstack([mesh.points, points]), find(mesh.points, mesh.cells), np.inf)[-200:]
        assert found == pytest.approx(np.linalg.norm(gaps[:, :codimension], axis=1))


@pytest.mark.slow
@pytest.mark.parametrize(("degree", "grading", "sizes"), [(1, 4, (0.25, 0.125)), (2, 6, (0.5, 0.25))])
def test_the_error_falls_at_nearly_the_best_rate(degree, grading, sizes):
    (true,) = (
        c["energy"]
        for c in json.loads((DATA / "true_values.json").read_text())
        if (c["domain"], c["s"]) == ("lshape", 0.5)
    )
    meshes = [jittered(hf.meshes.lshape(h / 2)) for h in sizes]
    coarse, fine = (hf.solve(mesh.graded(grading), 0.5, degree=degree) for mesh in meshes)
    errors = [np.sqrt(1 - u.energy / true) for u in (coarse, fine)]
    assert np.log2(errors[0] / errors[1]) > degree and errors[1] < 0.02 / degree and fine.iterations < 20


def test_groups_and_fields_pass_to_the_layers(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    flat = jittered(hf.meshes.square(0.25))
    left = np.flatnonzero(flat.points[flat.cells].mean(axis=1)[:, 0] < 0)
    tilted = flat.points @ [[0.6, 0, 0.8], [0, 1, 0]]
    np.savez("part.npz", points=tilted, cells=flat.cells, g=tilted[:, 1] + 2, **{"group name left": left})
    mesh = hf.read_mesh("part.npz")
    graded = mesh.graded(3)
    assert graded.volumes[graded.provenance.groups["left"]].sum() == pytest.approx(mesh.volumes[left].sum())
    energies = []
    for f in "g", "y + 2":
        assert not cli.main(["solve", "part.npz", "-s", "0.5", "--grading", "3", "-f", f, "--json", "-o", "u.npz"])
        figures = json.loads(capsys.readouterr().out)
        energies.append(figures["energy"])
    assert figures["unknowns"] == len(graded.dofs) and energies[0] == pytest.approx(energies[1])
    with np.load("u.npz") as saved:
        assert np.abs(saved["points"] @ [0.8, 0, -0.6]).max() < 1e-14


def test_a_function_is_found_everywhere_in_turned_layers():
    mesh = mapped(hf.meshes.square(0.5), lambda p: p @ [[0.6, 0.8], [-0.8, 0.6]]).graded(7)
    midpoints = mesh.points[mesh.facets.vertices].mean(axis=1)
    assert hf.interpolate(mesh, 1.0, 2)(midpoints) == pytest.approx(1)


def test_a_grading_of_one_changes_nothing():
    mesh = random_mesh(30, 0)
    assert np.array_equal(mesh.graded(1).cells, mesh.cells)


@pytest.mark.parametrize(
    ("grading", "message"),
    [(0.5, "at least 1"), ("2", "real number"), (np.nan, "grading must"), (30, "too thin"), (1e9, "too thin")],
)
def test_bad_gradings(grading, message):
    with pytest.raises((TypeError, ValueError), match=message):
        hf.meshes.square(0.25).graded(grading)
