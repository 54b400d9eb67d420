"""What `solve` takes beyond one f: a reaction, exterior data, and several right-hand sides."""

import numpy as np
import pytest
import truth
from cases import matrices
from scipy.special import gamma

import pyhfrac as hf
from pyhfrac.solvers import system

MESHES = {1: hf.meshes.interval(0.005, 2), 2: hf.meshes.disc(0.125), 3: hf.meshes.ball(0.25)}


def inside(points):
    return (points**2).sum(axis=1) < 0.25


def bump(points):
    return (1 - (points**2).sum(axis=1)) * (2 + points[:, 0])


def distance(u, exact, A):
    error = u.values[u.mesh.dofs] - exact
    return np.sqrt((error @ A @ error) / (exact @ A @ exact))


@pytest.mark.parametrize("s", [0.1, 0.9])
@pytest.mark.parametrize("dim", [1, 2])
def test_reaction(dim, s):
    mesh = MESHES[dim]
    (A, M), b = matrices(mesh, s), hf.FractionalLaplacian(mesh, s).load(bump)
    for reaction in 0.5, 1e3, 1e9:
        exact = np.linalg.solve(A + reaction * M, b)
        for format in "dense", "h", "h2":
            u = hf.solve(mesh, s, bump, 1e-7, format, reaction=reaction)
            assert distance(u, exact, A + reaction * M) < 1e-7 and u.iterations <= 14


@pytest.mark.parametrize(("dim", "s", "tol"), [(1, 0.1, 1e-7), (1, 0.95, 1e-3), (2, 0.9, 1e-7), (3, 0.5, 1e-3)])
def test_exterior_data_against_dense_algebra(dim, s, tol):
    mesh = MESHES[dim]
    chosen = inside(mesh.points[mesh.cells].mean(axis=1))
    outer = mesh.cells[~chosen]
    (A, M), free = matrices(mesh, s, tol / 1e3), ~np.isin(mesh.dofs, outer)
    b, g = hf.FractionalLaplacian(mesh, s).load(3), bump(mesh.points)[mesh.dofs]
    for format, reaction in ("dense", 2), ("h2", 0), ("h", 30):
        K, exact = A + reaction * M, g * ~free
        exact[free] = np.linalg.solve(K[free][:, free], (b - K @ exact)[free])
        u = hf.solve(mesh, s, 3, tol, format, reaction=reaction, domain=chosen, exterior=bump)
        assert distance(u, exact, K) < tol and np.array_equal(u.values[mesh.dofs][~free], g[~free])


@pytest.mark.parametrize("s", [0.25, 0.75])
@pytest.mark.parametrize(
    ("domain", "grading", "sizes", "bound"),
    [
        ("interval", 1, [1 / 64, 1 / 256], 2e-4),
        ("interval", 2, [1 / 64, 1 / 256], 4e-6),
        ("disc", 1, [1 / 12, 1 / 24], 3e-3),
    ],
)
def test_the_unit_balls_solution_as_exterior_data(domain, grading, sizes, bound, s):
    """u is smooth in the domain, where it errs by h². But the interpolant of g, which behaves like dist^s, misses a
    mass of h^(1+s) at the rim of a uniform mesh, and the domain feels that."""
    errors = []
    for h in sizes:
        mesh = getattr(hf.meshes, domain)(h, grading)
        K = gamma(mesh.dim / 2) / (4**s * gamma(mesh.dim / 2 + s) * gamma(1 + s))

        def exact(x, K=K):
            return K * (1 - (x**2).sum(axis=1)) ** s  # which rounding can make NaN on the rim

        u = hf.solve(mesh, s, 1, 1e-8, domain=inside, exterior=exact)
        centres = mesh.points[mesh.cells].mean(axis=1)
        errors.append(np.sqrt(np.mean((u(centres) - exact(centres))[inside(centres)] ** 2)))
    rate = np.log(errors[0] / errors[1]) / np.log(sizes[0] / sizes[1])
    assert (2 if grading == 2 else 1 + s) - 0.03 < rate < (2.03 if grading == 2 else 1.25 + s) and errors[1] < bound


def test_a_domain_without_data_is_a_smaller_mesh():
    mesh = MESHES[2]
    chosen = inside(mesh.points[mesh.cells].mean(axis=1))

    def f(points):
        return np.sqrt(0.25 - (points**2).sum(axis=1))  # defined within the domain alone

    expected = hf.solve(hf.Mesh(mesh.points, mesh.cells[chosen]), 0.5, f)
    for domain in inside, chosen:
        u = hf.solve(mesh, 0.5, f, domain=domain)
        assert u.values == pytest.approx(expected.values, abs=1e-7) and u.energy == pytest.approx(expected.energy)


def test_values_that_end_with_the_mesh_are_reported():
    mesh = MESHES[2]
    with pytest.warns(UserWarning, match="exterior reaches 1 on the boundary of the mesh") as caught:
        u = hf.solve(mesh, 0.5, 0, format="h2", domain=inside, exterior=np.ones(len(mesh.points)))
    assert 0.4 < u([0, 0]) < 0.7
    assert caught[0].filename == __file__


@pytest.mark.parametrize("g", [2.0, lambda x: 2.0, lambda x: np.full(len(x), 2)])
@pytest.mark.parametrize("domain", [inside, lambda x: x[:, 0] < 2])
def test_a_constant_in_a_collar_holds_beyond_the_mesh(g, domain):
    assert hf.solve(MESHES[2], 0.5, 0, domain=domain, exterior=g).distance(2.0) < 1e-8


@pytest.mark.parametrize("options", [{}, {"degree": 2, "estimate": True}, {"accuracy": 1e-2}, {"drift": 0.3}])
@pytest.mark.parametrize("width", [0.6, 3.0])
def test_a_function_in_a_collar_holds_beyond_the_mesh(width, options):
    """On the rim it is 0.06 or 0.9. With the drift, the load has its term too."""

    def g(x):
        return np.exp(-((x[:, 0] / width) ** 2))

    def f(x):
        return truth.gaussian(1, 0.6, width).f(x) - 2 * options.get("drift", 0) * x[:, 0] / width**2 * g(x)

    u = hf.solve(hf.meshes.interval(0.05), 0.6, f, domain=inside, exterior=g, **options)
    assert u.distance(g) < 2e-3
    assert u.error is None or u.error < 1e-2


@pytest.mark.parametrize("format", ["dense", "h2"])
def test_several_right_hand_sides_share_one_assembly(format, monkeypatch):
    mesh = MESHES[2]
    sources = [2.0, bump, mesh.points[:, 0] * 1e-200, 0]
    expected = [hf.solve(mesh, 0.5, f, format=format).values for f in sources]
    calls, assemble = [], system.assembled
    monkeypatch.setattr(system, "assembled", lambda *args, **options: calls.append(1) or assemble(*args, **options))
    for u, values in zip(hf.solve(mesh, 0.5, sources, format=format), expected, strict=True):
        np.testing.assert_allclose(u.values, values, atol=1e-9 * np.abs(values).max())
    assert calls == [1]
    across, _ = hf.solve(mesh, 0.5, mesh.points, format=format)
    np.testing.assert_allclose(across.values, expected[2] * 1e200, atol=1e-9)
    assert hf.solve(mesh, 0.5, mesh.points.T, format=format)[0].energy == pytest.approx(across.energy)
    assert [type(u) for u in hf.solve(mesh, 0.5, (bump,), domain=inside, exterior=bump)] == [hf.Solution]
    for single in mesh.points[:, :1], mesh.points[:, :1].tolist(), mesh.points[:, 0].tolist():
        assert hf.solve(mesh, 0.5, single).energy == pytest.approx(across.energy)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reaction": np.nan}, "reaction must lie"),
        ({"exterior": np.ones(len(MESHES[2].points))}, "give a function of points, or domain="),
        ({"domain": lambda x: x[:, 0] > 2}, "holds no cell"),
        ({"domain": lambda x: x[:, 0] > 0.9}, "no interior vertex"),
        ({"domain": lambda x: x[:, 0] - 0.5}, "true or false"),
        ({"domain": lambda x: x < 0}, "one boolean for each of 384 cells"),
        ({"domain": "plate"}, "'plate' is no physical group of cells; the mesh has none"),
        ({"domain": lambda x: x[:, 0] < 2, "exterior": bump}, "need a collar"),
        ({"domain": inside, "exterior": [1, 2]}, "exterior must be a number or one value for each"),
        ({"f": [1.0, 2.0]}, "one value for each of 217 mesh points"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        hf.solve(MESHES[2], 0.5, **options)
