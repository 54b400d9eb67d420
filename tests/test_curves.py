"""Meshes that know a curved boundary: how they learn it, follow it and keep it, and the solutions on their domains."""

import json
import math
import pickle
import subprocess
import sys
import warnings

import numpy as np
import pytest
import sweep_curves
import truth
from cases import DATA, needs_gmsh, slow
from sweep_curves import ellipse_energy, ellipse_factor, from_script, unit_sphere
from truth import ball_solution

import pyhfrac as hf
from pyhfrac import cli
from pyhfrac.mesh import measures

pytestmark = pytest.mark.filterwarnings("error")

ANGLES = np.linspace(0.05, 6.2, 36)
CIRCLE = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])
OCC = 'SetFactory("OpenCASCADE"); '


def rim(mesh):
    return mesh.points[measures.rim(mesh)]


def radii(points):
    return np.linalg.norm(points, axis=1)


def checked(mesh):
    """A new mesh is tested for overlaps and hanging nodes."""
    return hf.Mesh(mesh.points, mesh.cells)


def cylinder_level(x):
    return np.maximum(radii(x[:, :2]) - 1, np.abs(x[:, 2]) - 1)


def cylinder():
    """The cube, with its square sections bent into discs."""
    cube = hf.meshes.cube(0.5)
    points = cube.points.copy()
    points[:, :2] *= (np.abs(points[:, :2]).max(axis=1) / np.maximum(radii(points[:, :2]), 1e-300))[:, None]
    return hf.Mesh(points, cube.cells)


# How meshes follow their boundary


@pytest.mark.parametrize(
    ("mesh", "level", "tol"),
    [
        (hf.meshes.disc(1.0), unit_sphere, 1e-12),
        (hf.meshes.disc(0.3, grading=7), unit_sphere, 1e-12),
        (hf.meshes.disc(0.5).graded(5), unit_sphere, 1e-12),
        (hf.meshes.ellipse(0.6, (1, 0.25)), lambda x: unit_sphere(x / [1, 0.25]), 1e-11),
        (hf.meshes.annulus(0.9, 0.02), lambda x: (radii(x) - 1) * (radii(x) - 0.02), 1e-12),
        (hf.meshes.annulus(0.5, 0.9, grading=5), lambda x: (radii(x) - 1) * (radii(x) - 0.9), 1e-12),
        (hf.meshes.annulus(0.6).graded(6), lambda x: (radii(x) - 1) * (radii(x) - 0.5), 1e-12),
        (hf.meshes.ball(1.0), unit_sphere, 1e-5),
        (hf.meshes.ball(1.0, grading=4), unit_sphere, 1e-5),
        (cylinder().curved(cylinder_level), cylinder_level, 1e-4),
    ],
    ids=[
        "hexagon",
        "shells",
        "layers",
        "ellipse",
        "small hole",
        "thin ring",
        "graded ring",
        "ball",
        "skin",
        "cylinder",
    ],
)
def test_refinement_follows_the_boundary_and_tangles_no_layer(mesh, level, tol):
    partly = mesh.refine(np.random.default_rng(0).random(len(mesh.cells)) < 0.2)
    for finer in mesh.refine(), partly:
        checked(finer)
        assert np.abs(level(rim(finer))).max() < tol
    # The layers of this one have lost their common vertices, so that some of the new ones stop short of the curve.
    last = checked(partly.refine())
    assert np.abs(level(rim(last))).max() <= np.abs(level(rim(partly.curved(None).refine()))).max()


def test_old_vertices_stay_and_corners_stay_corners():
    mesh = sweep_curves.half_disc_by_level(np.random.default_rng(1)).mesh
    finer = mesh.refine().refine().refine()
    assert np.array_equal(finer.points[: len(mesh.points)], mesh.points)
    assert finer.measure == pytest.approx(np.pi / 2, rel=3e-3)
    adapted = hf.solve(mesh, 0.5, accuracy=0.05).mesh
    assert np.sort(radii(adapted.points[: len(mesh.points)] - mesh.points))[:3].max() < 1e-3
    assert adapted.measure == pytest.approx(np.pi / 2, rel=3e-4)


def test_the_ridges_of_a_solid_follow_their_curves():
    mesh = cylinder().curved(cylinder_level).refine().refine()
    assert mesh.measure == pytest.approx(2 * np.pi * np.sinc(2 / 64), rel=2e-4)


def test_without_its_curve_a_mesh_is_its_polygon():
    disc = hf.meshes.disc(0.5)
    polygon = disc.curved(None)
    assert polygon.refine().measure == pytest.approx(disc.measure)
    assert np.array_equal(hf.solve(polygon, 0.5).values, hf.solve(disc, 0.5).values)
    assert hf.solve(polygon, 0.5, accuracy=0.05).energy == pytest.approx(1.2416, rel=0.05**2)
    square = hf.meshes.square(0.5)
    assert np.array_equal(square.curved(lambda x: np.abs(x).max(axis=1) - 1).refine().points, square.refine().points)


def test_a_level_forgives_the_rounding_of_a_file():
    disc = hf.meshes.disc(0.4)
    u = hf.solve(hf.Mesh(disc.points.round(3), disc.cells).curved(unit_sphere), 0.5, accuracy=2e-2)
    assert u.energy == pytest.approx(4 / 3, rel=4e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hf.meshes.square(0.5).curved(unit_sphere), "does not change from negative to positive"),
        (lambda: hf.meshes.disc(0.5).curved(lambda x: -unit_sphere(x)), "must be negative within"),
        (lambda: hf.meshes.disc(0.5).curved(lambda x: x), "a value for each of"),
        (lambda: hf.meshes.disc(0.5).curved("x^2 + y^2 - 1"), "must be a function"),
        (lambda: hf.meshes.interval(0.5).curved(unit_sphere), "1D"),
        (lambda: hf.meshes.ellipse(0.5, 2), "two positive numbers"),
        (lambda: hf.meshes.annulus(0.5, 1), "inner must"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


# Files


@needs_gmsh
@pytest.mark.parametrize(
    ("script", "tol"),
    [
        (OCC + "Disk(1) = {0, 0, 0, 1};", 1e-12),
        (OCC + "Disk(1) = {0, 0, 0, 2}; Mesh.ScalingFactor = 0.5;", 1e-12),
        (
            "Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {-0.6, 0.8, 0}; Point(4) = {-0.6, -0.8, 0};"
            "Circle(1) = {2, 1, 3}; Circle(2) = {4, 1, 3}; Circle(3) = {4, 1, 2};"
            "Curve Loop(1) = {1, -2, 3}; Plane Surface(1) = {1};",
            1e-12,
        ),
        (
            "Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Line(1) = {1, 2};"
            "a[] = Extrude {{0, 0, 1}, {0, 0, 0}, 2 * Pi / 3} { Curve{1}; Layers{3}; };"
            "b[] = Extrude {{0, 0, 1}, {0, 0, 0}, 2 * Pi / 3} { Curve{a[0]}; Layers{3}; };"
            "Extrude {{0, 0, 1}, {0, 0, 0}, 2 * Pi / 3} { Curve{b[0]}; Layers{3}; } ",
            1e-9,
        ),
        (OCC + "Disk(1) = {0, 0, 0, 1}; ReverseMesh Curve{1};", 1e-12),
        (OCC + "Sphere(1) = {0, 0, 0, 1};", 1e-4),
    ],
    ids=["disc", "scaled", "arcs", "extruded", "reversed", "ball"],
)
def test_a_script_knows_its_geometry(script, tol):
    mesh = from_script(script + "Mesh.MeshSizeMin = 0.5; Mesh.MeshSizeMax = 0.6;\n")
    assert np.abs(radii(rim(mesh.refine())) - 1).max() < tol


@needs_gmsh
def test_a_flat_mesh_in_space_keeps_its_plane(tmp_path):
    mesh = from_script(OCC + "Disk(1) = {0, 0, 0, 1}; Rotate {{1, 2, 0}, {0, 0, 0}, 1} { Surface{1}; }\n").refine()
    mesh.save(tmp_path / "mesh.npz")
    finer = hf.read_mesh(tmp_path / "mesh.npz").refine()
    assert np.abs(radii(finer.provenance.file_points(finer.points)[measures.rim(finer)]) - 1).max() < 1e-12


@needs_gmsh
def test_a_script_that_partitions_its_mesh_keeps_its_curves():
    mesh = from_script(DISC + "Mesh 2; PartitionMesh 3;\n").refine()
    assert np.abs(radii(mesh.points[measures.rim(mesh)]) - 1).max() < 1e-12


WRITE_WITH_GMSH = """
import gmsh, sys
gmsh.initialize(readConfigFiles=False)
gmsh.open(sys.argv[1])
gmsh.model.mesh.generate(3)
gmsh.write(sys.argv[2])
"""


def written_by_gmsh(path, script):
    source = path.with_suffix(".geo")
    source.write_text(script)
    subprocess.run([sys.executable, "-c", WRITE_WITH_GMSH, source, path], check=True, capture_output=True)
    return path


DISC = OCC + "Disk(1) = {0, 0, 0, 1}; Mesh.MeshSizeMax = 0.4; "
QUADS = DISC + "Mesh.RecombineAll = 1; "
BALL = OCC + "Sphere(1) = {0, 0, 0, 1}; Mesh.MeshSizeMax = 0.5; "
EXTRUDED = "Extrude {0, 0, 2} { Surface{1}; Layers{2}; Recombine; } "


@needs_gmsh
@pytest.mark.parametrize(
    ("suffix", "script", "order", "tol"),
    [
        *((suffix, DISC, 2, 1e-4) for suffix in (".msh", ".vtk", ".inp", ".bdf", ".unv")),
        (".msh", DISC, 3, 1e-5),
        (".msh", DISC + "Mesh.SecondOrderIncomplete = 1;", 4, 1e-7),
        (".msh", QUADS, 2, 1e-4),
        (".inp", QUADS + "Mesh.SecondOrderIncomplete = 1;", 2, 1e-4),
        *((suffix, BALL, 2, 3e-3) for suffix in (".msh", ".vtk", ".inp")),
        (".msh", BALL, 3, 1e-3),
        (".msh", QUADS + EXTRUDED, 2, 1e-4),
        (".inp", DISC + EXTRUDED + "Mesh.SecondOrderIncomplete = 1;", 2, 1e-4),
    ],
)
def test_cells_of_higher_order_give_their_boundary(suffix, script, order, tol, tmp_path):
    path = written_by_gmsh(tmp_path / f"part{suffix}", f"{script} Mesh.ElementOrder = {order};\n")
    with pytest.warns(UserWarning, match="cut |corners") as notes:
        mesh = hf.read_mesh(path)
    assert "for the curved boundary" in str(notes[-1].message)
    points = rim(mesh.refine().refine() if mesh.dim == 2 else mesh.refine())
    levels = cylinder_level(points - [0, 0, 1]) if EXTRUDED in script else radii(points) - 1
    assert np.abs(levels).max() < tol


def test_an_archive_keeps_the_boundary_and_other_formats_say_so(tmp_path):
    mesh = hf.meshes.annulus(0.5).refine()
    mesh.save(tmp_path / "mesh.npz")
    for copy in hf.read_mesh(tmp_path / "mesh.npz"), pickle.loads(pickle.dumps(mesh)):
        assert np.array_equal(copy.refine().points, mesh.refine().points)
    with pytest.warns(UserWarning, match="not the curved boundary"):
        mesh.save(tmp_path / "mesh.vtu")
    assert hf.read_mesh(tmp_path / "mesh.vtu").refine().measure == pytest.approx(mesh.measure)


def test_an_archive_keeps_the_values_of_a_function(tmp_path):
    mesh = hf.meshes.disc(0.5)
    for u in hf.solve(mesh, 0.5, accuracy=0.05), hf.interpolate(mesh, unit_sphere, degree=2):
        u.save(tmp_path / "u.npz")
        assert np.array_equal(hf.read_function(tmp_path / "u.npz")(0.99 * CIRCLE), u(0.99 * CIRCLE))


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("points", lambda x: 2 * x, "not that of these points"),
        ("boundary offsets", lambda x: x[1:], "do not fit together"),
        ("boundary sides", lambda x: x + 99, "out of range"),
    ],
)
def test_a_changed_archive_is_refused(name, change, message, tmp_path):
    hf.meshes.disc(0.5).save(tmp_path / "mesh.npz")
    with np.load(tmp_path / "mesh.npz") as archive:
        arrays = dict(archive)
    np.savez(tmp_path / "mesh.npz", **arrays | {name: change(arrays[name])})
    with pytest.raises(ValueError, match=message):
        hf.read_mesh(tmp_path / "mesh.npz")


# Solutions


@pytest.mark.parametrize("mesh", [hf.meshes.disc(1.0), hf.meshes.disc(0.3, grading=5)], ids=["hexagon", "layers"])
def test_a_solution_reaches_the_true_boundary_and_ends_there(mesh):
    u = hf.solve(mesh, 0.5)
    assert u((1 - 1e-9) * CIRCLE).min() > 0
    assert u((1 - 1e-9) * CIRCLE).max() < 1e-4
    assert not u((1 + 1e-8) * CIRCLE).any()
    drawn = u.plot().collections[0].get_paths()[0].vertices
    assert 1 - 1e-9 < radii(drawn).max() < 1 + 1e-9


def test_any_other_function_keeps_its_values_and_goes_on_to_the_true_boundary():
    u = hf.interpolate(hf.meshes.disc(0.5), unit_sphere, degree=2)
    for radius in 0.9, 0.999:
        np.testing.assert_allclose(u(radius * CIRCLE), radius**2 - 1, atol=1e-13)
    assert not u(1.001 * CIRCLE).any()


@pytest.mark.parametrize(("h", "grading", "degree"), [(0.5, 1, 1), (0.4, 6, 2), slow(0.15, 7, 3)])
def test_an_estimate_counts_the_polygon(h, grading, degree):
    u = hf.solve(hf.meshes.disc(h, grading), 0.5, degree=degree, estimate=True)
    assert u.error == pytest.approx(math.sqrt(1 - u.energy / (4 / 3)), rel=0.1)


@needs_gmsh
@pytest.mark.parametrize("accuracy", [4e-2, slow(1e-2)])
@pytest.mark.parametrize("kind", sweep_curves.IN_THE_PLANE)
def test_accuracy_in_the_plane(kind, accuracy):
    outcome = sweep_curves.run(kind, accuracy, seed=0)
    assert outcome.holds, outcome


@pytest.mark.slow
def test_accuracy_on_the_ball():
    outcome = sweep_curves.run(sweep_curves.ball_by_level, 0.2, seed=0)
    assert outcome.holds, outcome


@pytest.mark.slow
@pytest.mark.parametrize("s", [0.2, 0.8])
def test_values_and_slopes_at_the_circle(s):
    exact, energy = ball_solution(2, s)
    u = hf.solve(hf.meshes.disc(0.5), s, accuracy=1e-3)
    assert u.energy == pytest.approx(energy, rel=1e-6)
    assert u.distance(exact) < 1e-3 * u.norm()
    np.testing.assert_allclose(u(0.999 * CIRCLE), exact(0.999 * CIRCLE), rtol=1e-2)
    np.testing.assert_allclose(u.normal_derivative(CIRCLE), 2**s * exact(0 * CIRCLE), rtol=1e-2)


@pytest.mark.parametrize("s", [0.5, slow(0.25)])
def test_pohozaevs_identity_on_an_ellipse(s):
    axes = np.array([1, 0.25])
    u = hf.solve(hf.meshes.ellipse(0.5, axes), s, accuracy=5e-3)
    angles = np.linspace(0, 2 * np.pi, 500, endpoint=False)
    units = np.column_stack([np.cos(angles), np.sin(angles)])
    slopes = u.normal_derivative(axes * units)
    # Along an ellipse, x·n times the length of an arc is a b times its angle.
    outflow = math.gamma(1 + s) ** 2 * np.mean(slopes**2) * 2 * np.pi * axes.prod()
    assert outflow == pytest.approx((2 + 2 * s) * ellipse_energy(s, *axes), rel=1e-2)
    np.testing.assert_allclose(slopes, ellipse_factor(s, *axes) * (2 * radii(units / axes)) ** s, rtol=3e-2)


@pytest.mark.parametrize("accuracy", [3e-2, slow(3e-3)])
def test_eigenvalues_of_the_disc(accuracy):
    records = json.loads((DATA / "ball_eigenvalues.json").read_text())
    (true,) = (each for each in records if (each["dim"], each["s"]) == (2, 0.5))
    values, _ = hf.eigenpairs(hf.meshes.disc(0.5), 0.5, 3, accuracy=accuracy)
    np.testing.assert_allclose(values, [true["first"], true["second"], true["second"]], rtol=accuracy**2)


@pytest.mark.parametrize("has_terms", [False, slow(True)])
def test_data_need_only_be_defined_on_their_own_side(has_terms):
    """The polygon crosses the circle."""

    def solution(one):
        terms = {"reaction": one, "nonlinear": lambda x, u: one(x) * u**2, "drift": lambda x: one(x)[:, None] * x / 9}
        return hf.solve(
            hf.meshes.disc(0.5), 0.5, lambda x: one(x) + x[:, 0], accuracy=5e-2, **(terms if has_terms else {})
        )

    u = solution(lambda x: np.where(unit_sphere(x) < 0, 1, np.nan))
    assert radii(u.mesh.points).max() > 1
    assert np.array_equal(u.values, solution(lambda x: np.ones(len(x))).values)


def test_exterior_data_jump_at_the_true_boundary():
    u = hf.solve(hf.meshes.disc(0.5), 0.5, 0.0, exterior=lambda x: 1.0 * (unit_sphere(x) > 0), accuracy=5e-2)
    np.testing.assert_allclose(u(np.vstack([0.5 * CIRCLE, (1 - 1e-9) * CIRCLE])), 1, rtol=1e-3)


def test_values_at_the_mesh_points_hold_up_to_the_true_boundary():
    mesh = hf.meshes.disc(0.5)
    assert hf.solve(mesh, 0.5, np.ones(len(mesh.points)), accuracy=3e-2).energy == pytest.approx(4 / 3, rel=9e-4)


@pytest.mark.slow
def test_a_narrow_peak_beside_the_boundary_is_not_distorted():
    peak = truth.gaussian(2, 0.5, 0.015)
    u = hf.solve(hf.meshes.disc(0.5), 0.5, lambda x: peak.f(x - [0.88, 0.235]), accuracy=2e-2)
    assert 0.67 < u.error / abs(1 - u.energy / peak.energy) ** 0.5 < 2
    assert u.error < 2e-2


@pytest.mark.slow
def test_a_source_by_the_boundary_gets_more_sides_there():
    def peak(x):
        return np.exp(-200 * ((x - [0.9, 0]) ** 2).sum(axis=1))

    u, fine = (hf.solve(hf.meshes.disc(0.5), 0.5, peak, accuracy=each) for each in (4e-2, 1e-2))
    assert u.energy == pytest.approx(fine.energy, rel=4e-2**2)
    vertices = fine.mesh.provenance.boundary.vertices
    assert (vertices[:, 0] > 0.8).sum() > 1.5 * (vertices[:, 0] < -0.8).sum()


@pytest.mark.parametrize(
    ("words", "domain"),
    [
        ("disc:0.5", "on a polygon of 12 sides"),
        ("lshape:0.25", "on a polygon of 6 sides"),
        ("cube:0.5", "on a polyhedron of 6 faces"),
        ("annulus:0.5 --accuracy 0.1", "on the curved domain"),
        ("ring.vtu --accuracy 0.1", "on a polygon of 12 sides"),
        ("ring.vtu --accuracy 0.1 --level x^2+y^2-1", "on the curved domain"),
        ("ring.vtu --refine all --level x^2+y^2-1", "on a polygon of 24 sides"),
    ],
)
def test_the_command_names_its_domain(words, domain, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    hf.meshes.disc(0.5).curved(None).save("ring.vtu")
    assert cli.main(["solve", "-s", "0.5", *words.split()]) == 0
    assert domain in capsys.readouterr().out


# A domain within the mesh


@pytest.mark.parametrize("dim", [1, 2, slow(3)])
def test_a_predicate_cuts_the_cells_that_it_runs_through(dim):
    box = [hf.meshes.interval(0.01), hf.meshes.square(0.05), hf.meshes.cube(0.17)][dim - 1]
    radius = 0.737
    u = hf.solve(box, 0.5, np.ones(len(box.points)), domain=lambda x: radii(x) < radius)
    checked(u.mesh)
    is_inside = radii(u.mesh.points[u.mesh.cells].mean(axis=1)) < radius
    volume = [2, np.pi, 4 / 3 * np.pi][dim - 1] * radius**dim
    assert u.mesh.volumes[is_inside].sum() == pytest.approx(volume, rel=[1e-12, 2e-3, 3e-2][dim - 1])
    assert not u.values[radii(u.mesh.points) > radius].any()
    assert u.energy == pytest.approx(ball_solution(dim, 0.5)[1] * radius ** (dim + 1), rel=[4e-3, 2e-2, 0.12][dim - 1])


@pytest.mark.parametrize("edge", [0.52, slow(0.6), slow(0.73)])
def test_the_corners_of_a_predicate_are_found_within_cells(edge):
    def square(x):
        return np.abs(x).max(axis=1) < edge

    u = hf.solve(hf.meshes.square(0.25), 0.5, domain=square, accuracy=3e-2)
    assert u.energy == pytest.approx(truth.constant("square", 0.5).energy * edge**3, rel=2e-3)


def test_a_format_without_the_curve_warns_for_a_solution_that_needs_it(tmp_path):
    mesh = hf.meshes.disc(0.5)
    with pytest.warns(UserWarning, match="not the curved boundary"):
        hf.solve(mesh, 0.5, accuracy=0.2).save(tmp_path / "u.vtu")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        hf.solve(mesh, 0.5).save(tmp_path / "u.vtu")
