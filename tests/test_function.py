"""`Function`, and the files that functions and meshes are saved in."""

import contextlib
import copy
import csv
import pickle

import numpy as np
import pytest
from cases import DATA, mapped, needs, random_mesh, slit
from scipy.integrate import quad
from scipy.spatial.transform import Rotation

import pyhfrac as hf

MESHES = {1: hf.meshes.interval(0.2, grading=2), 2: random_mesh(40, seed=0), 3: hf.meshes.ball(0.5)}
SUFFIXES = [".npz", ".NPZ", ".vtu", ".vtk", ".msh", ".dat", ".tec", ".avs", pytest.param(".xdmf", marks=needs("h5py"))]

each_mesh = pytest.mark.parametrize("mesh", MESHES.values(), ids=MESHES)


def noise(mesh, seed=0):
    return hf.interpolate(mesh, np.random.default_rng(seed).standard_normal(len(mesh.points)))


def linear(x):
    return 1 + x @ [2, -3, 5][: x.shape[1]]


def corners_of(mesh):
    """A saved tetrahedron may have its corners in another order."""
    return np.sort(mesh.cells) if mesh.dim == 3 else mesh.cells


def assert_equal(u, v, rtol=0):
    assert np.array_equal(u.mesh.points, v.mesh.points)
    assert np.array_equal(corners_of(u.mesh), corners_of(v.mesh))
    np.testing.assert_allclose(u.values, v.values, rtol=rtol, atol=0)


@each_mesh
def test_interpolation_keeps_linear_functions(mesh):
    u = hf.interpolate(mesh, linear)
    inside = mesh.points[mesh.cells].mean(axis=1)
    np.testing.assert_allclose(u(inside), linear(inside), atol=1e-13)
    assert u(np.full((1, mesh.dim), 7.0)) == 0
    assert u.degree == 1
    assert u.distance(linear) < 1e-13
    assert np.array_equal(u.coefficients, linear(mesh.points)[mesh.dofs])
    assert hf.interpolate(mesh.refine(), u).distance(linear) < 1e-13


@each_mesh
def test_coefficients_are_in_the_operators_order(mesh):
    operator = hf.FractionalLaplacian(mesh, 0.5)
    x = np.random.default_rng(0).standard_normal(operator.shape[0])
    u = operator.function(x)
    assert np.array_equal(u.coefficients, x)
    assert np.count_nonzero(u.values) == len(x)
    assert u.norm() ** 2 == pytest.approx(x @ operator.mass() @ x, rel=1e-13)
    assert u.integral() == pytest.approx(x @ operator.load(1.0), abs=1e-13)
    np.testing.assert_allclose(operator.load(u), operator.mass() @ x, atol=1e-14)


def test_integrals_have_their_exact_values():
    u = hf.interpolate(hf.meshes.square(0.5), linear)
    assert u.integral() == pytest.approx(4)
    assert u.norm() ** 2 == pytest.approx(4 + 4 * (4 + 9) / 3)
    assert u.distance(1.0) ** 2 == pytest.approx(4 * (4 + 9) / 3)
    assert u.distance(lambda x: linear(x) + x[:, 0] ** 3) ** 2 == pytest.approx(4 / 7)


@pytest.mark.parametrize("factor", [1e-200, 1e200])
def test_norms_do_not_overflow(factor):
    u = noise(MESHES[2])
    assert (factor * u).norm() / factor == pytest.approx(u.norm())
    assert (factor * u).distance(lambda x: 0 * x[:, 0]) / factor == pytest.approx(u.norm())


@each_mesh
def test_arithmetic(mesh):
    u = noise(mesh)
    v = noise(copy.deepcopy(mesh), seed=1)
    w = np.float64(2) * u - v / 4 + 1 - (-u * 3) + (5 - v)
    assert type(w) is hf.Function
    np.testing.assert_allclose(w.values, 5 * u.values - 1.25 * v.values + 6)
    assert sum([u, v]).distance(u + v) == 0
    assert u.distance(v) == (u - v).norm()


def test_a_solution_is_a_function():
    mesh = hf.meshes.disc(0.25)
    u, v = hf.solve(mesh, 0.5, [1.0, hf.interpolate(mesh, 2.0)])
    assert isinstance(u, hf.Function)
    assert u.integral() == pytest.approx(u.energy)
    assert (v - 2 * u).norm() < 1e-12
    assert_equal(pickle.loads(pickle.dumps(v - u)), v - u)


@each_mesh
def test_distance_to_a_refinement_is_exact(mesh):
    coarse = noise(mesh.curved(None))
    fine = noise(coarse.mesh.refine(), seed=1)
    exact = (hf.interpolate(fine.mesh, coarse) - fine).norm()
    assert coarse.distance(fine) == pytest.approx(exact, rel=1e-12)
    assert fine.distance(coarse) == pytest.approx(exact, rel=1e-12)


def test_distance_counts_both_domains():
    left = hf.interpolate(hf.meshes.square(0.25), 1.0)
    right = hf.interpolate(mapped(hf.meshes.square(0.5), lambda x: x + np.array([1, 0])), 3.0)
    assert left.distance(right) ** 2 == pytest.approx(2 * 1 + 2 * 4 + 2 * 9)


@pytest.mark.parametrize("s", [0.1, 0.5, 0.9])
def test_distance_to_a_singular_function(s):
    u = hf.interpolate(hf.meshes.interval(0.25), lambda x: (1 - x[:, 0] ** 2) ** s)
    square, _ = quad(lambda x: (u(x) - (1 - x**2) ** s) ** 2, -1, 1, points=u.mesh.points[:, 0], limit=500)
    assert u.distance(lambda x: (1 - x[:, 0] ** 2) ** s) == pytest.approx(np.sqrt(square), rel=1e-3)


def test_l2_error_falls_at_the_known_rate():
    """For s = ½ the exact solution is √(1 − x²), and the error falls like h, up to a logarithm."""
    sizes = [0.04, 0.02, 0.01, 0.005]
    errors = [hf.solve(hf.meshes.interval(h), 0.5).distance(lambda x: np.sqrt(1 - x[:, 0] ** 2)) for h in sizes]
    assert 0.9 < np.polyfit(np.log(sizes), np.log(errors), 1)[0] < 1.05
    assert errors[-1] < 3e-3


U = noise(MESHES[2])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: U + noise(U.mesh.refine()), ValueError, "different meshes"),
        (lambda: U * U, TypeError, "not piecewise linear"),
        (lambda: U + U.values, TypeError, None),
        (lambda: U / 0, ZeroDivisionError, "zero"),
        (lambda: U * np.nan, ValueError, "number"),
        (lambda: U.distance(noise(MESHES[1])), ValueError, "1D"),
        (lambda: U.distance(U.coefficients), ValueError, "mesh point"),
        (lambda: hf.Function(U.mesh, U.coefficients), ValueError, "FractionalLaplacian.function"),
        (lambda: hf.FractionalLaplacian(U.mesh, 0.5).function(U.values), ValueError, "interpolate"),
        (lambda: hf.interpolate(U.mesh, 1.0, degree=7), ValueError, "degree"),
        (lambda: hf.interpolate(U.mesh, lambda x: np.full(len(x), np.inf)), ValueError, "finite|inf"),
        (lambda: hf.interpolate(1.0, U.mesh), TypeError, "Mesh"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


@each_mesh
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_saved_function_comes_back_equal(mesh, suffix, tmp_path):
    for u in hf.solve(mesh, 0.3, tol=1e-2), 1e-9 * noise(mesh):
        u.save(tmp_path / f"u{suffix}")
        # meshio writes 15 digits of a field in AVS-UCD.
        assert_equal(hf.read_function(tmp_path / f"u{suffix}"), u, rtol=1e-14 * (suffix == ".avs"))
    assert len(list(tmp_path.iterdir())) == 1


@each_mesh
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_saved_mesh_comes_back_equal(mesh, suffix, tmp_path):
    mesh.curved(None).save(tmp_path / f"mesh{suffix}")
    back = hf.read_mesh(tmp_path / f"mesh{suffix}")
    assert np.array_equal(back.points, mesh.points)
    assert np.array_equal(corners_of(back), corners_of(mesh))


@each_mesh
def test_table(mesh, tmp_path):
    u = noise(mesh)
    u.save(tmp_path / "u.csv")
    header, *rows = csv.reader((tmp_path / "u.csv").read_text().splitlines())
    assert header == [*"xyz"[: mesh.dim], "u"]
    assert np.array_equal(np.array(rows, float), np.column_stack([mesh.points, u.values]))
    with pytest.raises(ValueError, match="no cells"):
        hf.read_function(tmp_path / "u.csv")
    with pytest.raises(ValueError, match="cannot hold the cells"):
        mesh.save(tmp_path / "mesh.csv")


def test_missing_field_lists_the_others(tmp_path):
    np.savez(tmp_path / "f.npz", points=U.mesh.points, cells=U.mesh.cells, heat=U.values)
    assert_equal(hf.read_function(tmp_path / "f.npz", "heat"), U)
    with pytest.raises(ValueError, match="no point field 'u'; it has 'heat'"):
        hf.read_function(tmp_path / "f.npz")


@pytest.mark.parametrize("suffix", [".npz", ".vtu"])
@pytest.mark.parametrize("options", [{}, {"exterior": 1.0}, {"exterior": 1.0, "degree": 3}])
def test_slit_stays_open(suffix, options, tmp_path):
    u = hf.solve(slit(0), 0.7, **options)
    u.save(tmp_path / f"u{suffix}")
    back = hf.read_function(tmp_path / f"u{suffix}")
    assert_equal(back, u)
    assert np.array_equal(back.coefficients, u.coefficients)


def test_a_slit_in_another_programs_file_stays_open(tmp_path):
    u = hf.solve(slit(0), 0.7)
    np.savez(tmp_path / "u.npz", points=u.mesh.points, cells=u.mesh.cells, u=u.values)
    with pytest.warns(UserWarning, match="slit"):
        assert_equal(hf.read_function(tmp_path / "u.npz"), u)


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("flat", [hf.meshes.interval(0.5), hf.meshes.lshape(0.5)], ids=repr)
def test_a_tilted_mesh_keeps_its_coordinates(flat, suffix, tmp_path):
    in_space = 3 + flat.points @ Rotation.random(random_state=1).as_matrix()[: flat.dim]
    np.savez(tmp_path / "tilted.npz", points=in_space, cells=flat.cells)
    mesh = hf.read_mesh(tmp_path / "tilted.npz").refine(lambda x: x[:, 0] > 0.3)
    u = hf.solve(mesh, 0.5, lambda x: 2 + x[:, 0], degree=2 if suffix in (".npz", ".vtu") else 1)
    u.save(tmp_path / f"u{suffix}")
    mesh.save(tmp_path / f"mesh{suffix}")
    assert (hf.read_function(tmp_path / f"u{suffix}") - u).norm() < 1e-14
    np.testing.assert_allclose(hf.read_mesh(tmp_path / f"mesh{suffix}").points, mesh.points, atol=1e-14)


def test_saved_coordinates_give_way_if_the_points_have_changed(tmp_path):
    flat = hf.meshes.square(0.5)
    np.savez(tmp_path / "a.npz", points=flat.points @ [[0.6, 0, 0.8], [0, 1, 0]], cells=flat.cells)
    hf.read_mesh(tmp_path / "a.npz").save(tmp_path / "b.npz")
    with np.load(tmp_path / "b.npz") as saved:
        np.savez(tmp_path / "c.npz", **{**saved, "points": 2 * saved["points"]})
    assert hf.read_mesh(tmp_path / "c.npz").measure == pytest.approx(16)


@pytest.mark.parametrize("suffix", [".vtu", ".vtk", ".msh"])
def test_saved_tetrahedra_are_upright_and_refine_alike(suffix, tmp_path):
    mesh = hf.meshes.cube(1.0)
    mesh.save(tmp_path / f"a{suffix}")
    back = hf.read_mesh(tmp_path / f"a{suffix}")
    corners = back.points[back.cells]
    assert np.linalg.det(corners[:, 1:] - corners[:, :1]).sum() / 6 == pytest.approx(8)
    cells = [np.unique(np.sort(each.refine().refine().cells), axis=0) for each in (mesh, back)]
    assert np.array_equal(*cells)


@pytest.mark.parametrize("degree", [1, 2])
def test_points_in_no_cell_have_the_functions_value(degree):
    square = hf.meshes.square(0.25)
    idle = [[0.1, 0.05], [0.125, 0.0], [3.0, 0.0]]
    mesh = hf.Mesh(np.vstack([square.points, idle]), square.cells)
    operator = hf.FractionalLaplacian(mesh, 0.5, degree=degree)
    functions = [
        hf.solve(mesh, 0.5, degree=degree, exterior=1.0),
        hf.eigenpairs(mesh, 0.5, 1, degree=degree)[1][0],
        hf.evolve(mesh, 0.5, 1.0, [0.1], degree=degree, step=0.1)[0],
        hf.interpolate(mesh, lambda x: 1 + x[:, 0] ** 2, degree),
        operator.function(np.ones(operator.shape[0])),
    ]
    for u in functions:
        assert u.values[-3] > 0.1
        assert u.values[-3:] == pytest.approx(u(idle), abs=1e-14)


def test_a_pickle_holds_no_tables():
    u = hf.solve(hf.meshes.disc(0.25), 0.5, degree=2, domain=lambda x: np.hypot(*x.T) < 0.5)
    size = len(pickle.dumps(u))
    value = u([0.1, 0.2])
    assert u.coefficients.any()
    assert len(pickle.dumps(u)) == size
    again = pickle.loads(pickle.dumps(u))
    assert (again([0.1, 0.2]), repr(again)) == (value, repr(u))


@pytest.mark.filterwarnings("ignore:.*merged")
def test_solution_on_a_merged_mesh_comes_back_equal(tmp_path):
    square = hf.meshes.square(0.5)
    soup = square.points[square.cells].reshape(-1, 2)
    np.savez(tmp_path / "soup.npz", points=soup, cells=np.arange(len(soup)).reshape(-1, 3))
    u = hf.solve(hf.read_mesh(tmp_path / "soup.npz"), 0.5)
    u.save(tmp_path / "u.vtu")
    back = hf.read_function(tmp_path / "u.vtu")
    assert_equal(back, u)
    assert np.array_equal(back.coefficients, u.coefficients)


@pytest.mark.parametrize("suffix", [".npz", ".vtu"])
def test_tilted_plane_is_saved_where_it_was(suffix, tmp_path):
    flat = hf.meshes.lshape(0.5)
    points = Rotation.from_rotvec([0.3, 0.5, 0.2]).apply(np.pad(flat.points, [(0, 0), (0, 1)])) + 2
    np.savez(tmp_path / "tilted.npz", points=points, cells=flat.cells)
    u = hf.solve(hf.read_mesh(tmp_path / "tilted.npz"), 0.5)
    u.save(tmp_path / f"u{suffix}")
    assert hf.read_function(tmp_path / f"u{suffix}").distance(u) < 1e-12


def groups_of(mesh):
    return {key: sorted(cells) for key, cells in mesh.provenance.groups.items()}


@pytest.mark.filterwarnings("ignore:.*(quadrilaterals|count once)")
@pytest.mark.parametrize(
    ("suffix", "kept"), [(".npz", [1, "both", 2]), (".msh", [1, "both"]), (".vtu", [1]), (".dat", [])]
)
def test_groups_are_saved_or_named(suffix, kept, tmp_path):
    """Group 2 lies within group 1, whose name is "both"."""
    mesh = hf.read_mesh(DATA / "gmsh" / "order1_2.2.msh")
    with contextlib.nullcontext() if 2 in kept else pytest.warns(UserWarning, match="cannot hold the physical groups"):
        mesh.save(tmp_path / f"mesh{suffix}")
    assert groups_of(hf.read_mesh(tmp_path / f"mesh{suffix}")) == {key: groups_of(mesh)[key] for key in kept}


def test_signed_functions_get_a_map_that_is_white_at_zero():
    mesh = hf.meshes.disc(0.25)
    signed = hf.interpolate(mesh, lambda x: x[:, 0] + 0.5).plot().collections[0]
    positive = hf.solve(mesh, 0.5).plot().collections[0]
    assert signed.get_cmap().name == "RdBu_r"
    assert signed.norm(0) == pytest.approx(0.5)
    assert positive.get_cmap().name == "viridis"


@pytest.mark.parametrize("dim", [2, 3])
def test_plot_passes_its_style_on(dim):
    ax = noise(MESHES[dim]).plot(cmap="magma", vmin=-9, vmax=9, colorbar=False)
    assert ax.collections[0].get_cmap().name == "magma"
    assert ax.collections[0].get_clim() == (-9, 9)
    assert ax.figure.axes == [ax]


def test_a_clipped_colour_bar_has_no_tick_beyond_its_levels():
    contours = noise(MESHES[2]).plot(vmin=-0.25, vmax=0.47).collections[0]
    ticks = contours.colorbar.get_ticks()
    assert contours.extend == "both"
    assert contours.levels[0] <= ticks[0] < ticks[-1] <= contours.levels[-1]


def test_curve_takes_a_label():
    (line,) = noise(MESHES[1]).plot(label="noise", color="red").get_legend_handles_labels()[0]
    assert (line.get_label(), line.get_color()) == ("noise", "red")


def test_domain_is_outlined():
    mesh = hf.meshes.square(0.25)
    whole = hf.solve(mesh, 0.5).plot()
    part = hf.solve(mesh, 0.5, domain=lambda x: np.abs(x).max(axis=1) < 0.5).plot()

    def outlined_squares(ax):
        radii = np.abs(np.concatenate([line.get_xydata() for line in ax.lines])).max(axis=1)
        return set(radii[np.isfinite(radii)].round(9))

    assert outlined_squares(whole) == {1}
    assert outlined_squares(part) == {0.5, 1}
