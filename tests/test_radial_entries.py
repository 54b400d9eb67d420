"""The entries of kernels with a horizon, a tempering or any profile, against the double integral."""

import itertools
import math

import numpy as np
import precise_radial
import pytest
import sweep
from cases import entry_error, mapped, slit, slow, spectral_norm
from scipy.special import gamma, hyp2f1, j1

import pyhfrac as hf
from pyhfrac._support import runtime
from pyhfrac.kernels import fractional, local, radial

SHEAR = np.array([[1, -0.4, 0.1], [0, 0.9, -0.3], [0.1, 0, 1.1]])
HORIZONS = [0.3, 3, 30]  # in cells
# Each has a profile, and its power less the dimension. The Gaussian has none.
SHAPES = {
    "constant": (lambda r: 1 + 0 * r, None),
    "order 0.3": (lambda r: np.exp(-0.1 * r), 0.6),
    "order 0.8": (lambda r: 1 / (1 + 0.01 * r**2), 1.6),
    "Gaussian": (lambda r: np.exp(-(r**2) / 4), None),
}


def shape_in(name, dim):
    profile, excess = SHAPES[name]
    return profile, 0 if excess is None else dim + excess


def constant_of(dim, s):
    return 4**s * s * gamma(s + dim / 2) / (np.pi ** (dim / 2) * gamma(1 - s))


def lattice(shape):
    """The mesh, and the integer place of each of its unknowns."""
    dim = len(shape)
    places = np.indices(shape).reshape(dim, -1).T
    corners = np.indices(np.subtract(shape, 1)).reshape(dim, -1).T
    cells = []
    for steps in itertools.permutations(np.eye(dim, dtype=int)):
        path = np.cumsum([np.zeros(dim, int), *steps], axis=0)
        cells.append(np.column_stack([np.ravel_multi_index((corners + each).T, shape) for each in path]))
    mesh = hf.Mesh(places @ SHEAR[:dim, :dim].T, np.vstack(cells))
    return mesh, places[mesh.dofs]


def dense(mesh, kernel, tol=None, degree=1):
    return hf.NonlocalOperator(mesh, kernel, tol, degree=degree).assemble("dense")


def check_on_a_lattice(dim, name, horizon, tols, panels):
    profile, power = shape_in(name, dim)
    mesh, places = lattice((int(min(horizon, 30)) + 5, *[4] * (dim - 1)))
    offsets = places - places[0]
    distances = np.linalg.norm(offsets @ SHEAR[:dim, :dim].T, axis=1)
    cols = np.unique([0, 1, 2, len(places) // 2, *np.argsort(np.abs(distances - min(horizon, 8)))[:3]])
    shear = SHEAR[:dim, :dim]
    exact = [precise_radial.lattice_entry(offsets[j], shear, profile, power, horizon, panels) for j in cols]
    for tol in tols:
        row = hf.NonlocalOperator(mesh, radial(profile, power=power, horizon=horizon), tol).entries([0], cols)[0]
        assert np.abs(row - exact).max() <= tol * exact[0]


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("horizon", HORIZONS)
@pytest.mark.parametrize("name", SHAPES)
def test_entries_on_a_line(name, horizon, degree):
    rng = np.random.default_rng(degree)
    knots = np.cumsum(rng.uniform(0.2, 1.8, int(horizon) + 6))
    mesh = hf.Mesh(knots, np.column_stack([np.arange(len(knots) - 1), np.arange(1, len(knots))]))
    profile, power = shape_in(name, 1)
    operator = hf.NonlocalOperator(mesh, radial(profile, power=power, horizon=horizon), degree=degree)
    A = operator.assemble("dense")
    basis = [operator.function(x) for x in np.eye(len(A))]
    for i in 0, len(mesh.dofs) * (degree > 1):
        # The largest entries lie beside the diagonal, and the smallest at the horizon.
        ordered = np.argsort(np.abs(A[i]))[-np.count_nonzero(A[i]) :]
        for j in {*ordered[:3], *ordered[-3:], len(A) - 1}:
            cells = np.isin(operator.space.cell_unknowns(), [i, j]).any(axis=1)
            ends = knots[np.unique(mesh.cells[cells])]
            exact = precise_radial.line_entry(basis[i], basis[j], ends, profile, power, horizon)
            assert abs(A[i, j] - exact) <= 1e-10 * math.sqrt(A[i, i] * A[j, j])


@pytest.mark.parametrize(
    ("name", "horizon"),
    [
        *zip(["order 0.8", "constant", "order 0.3", "Gaussian"], [*HORIZONS, math.inf], strict=True),
        *(slow(name, 0.3) for name in ("constant", "order 0.3")),
        *(slow(name, 3) for name in ("order 0.3", "order 0.8", "Gaussian")),
        *(slow(name, 30) for name in ("constant", "order 0.8")),
    ],
)
@pytest.mark.parametrize("dim", [2, 3])
def test_entries_on_a_lattice(dim, name, horizon):
    check_on_a_lattice(dim, name, horizon, [1e-4, 1e-7, 1e-10] if dim == 2 else [1e-3, 1e-6], 150 if dim == 2 else 14)


def test_entries_with_each_instruction_set(assembler_simd):
    check_on_a_lattice(2, "order 0.3", 3, [1e-7], 40)
    mesh = hf.meshes.cube(1.0)
    exact = hf.FractionalLaplacian(mesh, 0.4, 1e-8, degree=2).assemble("dense")
    assert entry_error(dense(mesh, radial(constant_of(3, 0.4), power=3.8), degree=2), exact) <= 1e-6


SPACES = {
    "graded line": (hf.meshes.interval(0.1, grading=8), 3),
    "disc": (hf.meshes.disc(0.1), 1),
    "thin hats": (hf.meshes.square(0.5, grading=6), 1),
    "thin cubics": (mapped(hf.meshes.square(0.7, grading=8), lambda x: x @ [[0.8, 0.6], [-0.6, 0.8]]), 3),
    "slit": (slit(0.0), 2),
    "ball": (hf.meshes.ball(0.6), 1),
    "quadratic cube": (hf.meshes.cube(0.7), 2),
}


@pytest.mark.parametrize("s", [slow(0.05), 0.3, slow(0.5), 0.9])
@pytest.mark.parametrize("place", SPACES)
def test_limits_are_the_fractional_laplacian(place, s):
    """A horizon beyond the domain only takes away a multiple of the mass matrix."""
    mesh, degree = SPACES[place]
    dim = mesh.dim
    power = hf.FractionalLaplacian(mesh, s, 1e-8 if dim == 3 else 1e-11, degree=degree)
    exact = power.assemble("dense")
    tol = 1e-6 if dim == 3 else 1e-10
    lost = precise_radial.SPHERES[dim] * constant_of(dim, s) * 50.0 ** (-2 * s) / (2 * s)
    assert entry_error(dense(mesh, fractional(s, horizon=50), degree=degree) + lost * power.mass(), exact) <= tol
    assert entry_error(dense(mesh, radial(constant_of(dim, s), power=dim + 2 * s), degree=degree), exact) <= tol
    if s > 0.4:
        assert entry_error(dense(mesh, fractional(s, tempering=1e-13), degree=degree), exact) <= tol


@pytest.mark.parametrize(
    "kernel", [fractional(0.2, horizon=0.6), fractional(0.7, horizon=0.05), radial(1.0, horizon=0.9)]
)
@pytest.mark.parametrize(("name", "h", "degree"), [("lshape", 0.7, 2), ("lshape", 1.0, 3), slow("cube", 1.0, 2)])
def test_bubbles_have_the_energy_of_their_parts(name, h, degree, kernel):
    """That ties the higher degrees to the hats of the lattices, since a horizon cuts the finer cells elsewhere."""
    mesh = sweep.jittered(getattr(hf.meshes, name)(h), 0.3, np.random.default_rng(0))
    coarse = hf.NonlocalOperator(mesh, kernel, degree=degree)
    fine = hf.NonlocalOperator(mesh.refine(), kernel, degree=degree)
    P = np.column_stack(
        [hf.interpolate(fine.mesh, coarse.function(x), degree).coefficients for x in np.eye(coarse.shape[0])]
    )
    A = coarse.assemble("dense")
    assert entry_error(P.T @ fine.assemble("dense") @ P, A) <= 20 * coarse.tol
    hats = len(mesh.dofs)
    assert entry_error(A[:hats, :hats], dense(mesh, kernel)) <= 2 * coarse.tol


def test_a_constant_kernel_on_cut_panels():
    """Its Chebyshev coefficients all vanish, but the polynomials on a short panel still need their points."""
    mesh = mapped(hf.meshes.lshape(1.0, 4.75), lambda points: points * [14.7, 1])
    kernel = radial(1.0, horizon=2.3)
    assert entry_error(dense(mesh, kernel, 1e-10, 3), dense(mesh, kernel, 1e-5, 3)) <= 1e-5


@pytest.mark.parametrize("seed", [2, 15, 23, *map(slow, [9, 21, 33, 52, 67])])
def test_no_tol_is_missed_in_silence(seed):
    problem = sweep.Problem(seed, scale=0.3, radial=True)
    cases = list(problem.cases())
    assert len(cases) == 12
    assert not [case for case in cases if case.silent_miss]


COMPRESSED = {
    "short": fractional(0.6, horizon=0.01),
    "horizon": fractional(0.25, horizon=0.9),
    "tempered": fractional(0.75, tempering=3),
    "sum": radial(1.0, horizon=0.3).normalized() + radial(lambda r: np.exp(-4 * r**2)) + 0.01 * local(),
}


@pytest.mark.parametrize("name", COMPRESSED)
@pytest.mark.parametrize("format", ["h", "h2"])
def test_compressed_matrices_and_their_factors(name, format):
    operator = hf.NonlocalOperator(hf.meshes.lshape(0.05), COMPRESSED[name])
    A = operator.assemble("dense")
    H = operator.assemble(format, 1e-7, operator.partition(leaf_size=16))
    weights = A.diagonal() ** -0.5
    assert spectral_norm((H.toarray() - A) * weights * weights[:, None]) <= 1e-7
    b = operator.load(1.0)
    exact = np.linalg.solve(A, b)
    assert hf.cholesky(H, tol=1e-9).solve(b) == pytest.approx(exact, abs=1e-4 * exact.max())
    assert hf.inverse(H, tol=1e-7) @ b == pytest.approx(exact, abs=1e-4 * exact.max())


@pytest.mark.parametrize(("centre", "width"), [(0, 0.05), (0, 0.1), (0.35, 0.08), (2.0, 0.5)])
def test_nested_bases_find_a_far_field_that_lies_in_few_columns(centre, width):
    operator = hf.NonlocalOperator(
        hf.meshes.disc(0.055), radial(lambda r: np.exp(-(((r - centre) / width) ** 2))), 1e-12
    )
    A = operator.assemble("dense")
    weights = A.diagonal() ** -0.5
    for tol in 1e-8, 1e-9, 1e-10:
        H = operator.assemble("h2", tol, operator.partition(leaf_size=8))
        assert spectral_norm((H.toarray() - A) * weights * weights[:, None]) <= tol


@pytest.mark.parametrize("format", ["h", "h2"])
def test_blocks_beyond_the_horizon_take_no_memory(format, tmp_path):
    sizes = []
    for h in 1e-3, 1e-4:
        A = hf.NonlocalOperator(hf.meshes.interval(h), fractional(0.5, horizon=5 * h)).assemble(format)
        sizes.append(A.nbytes / A.shape[0])
    assert sizes[1] <= 1.5 * sizes[0]
    hf.save(tmp_path / "A.npz", A)
    x = np.cos(np.arange(A.shape[0]))
    assert np.array_equal(hf.load(tmp_path / "A.npz") @ x, A @ x)


def test_a_partition_that_straddles_the_horizon_is_refused():
    mesh = hf.meshes.interval(0.002)
    with pytest.raises(ValueError, match=r"straddle the horizon 0\.5"):
        hf.NonlocalOperator(mesh, fractional(0.5, horizon=0.5)).assemble(
            "h", 1e-6, hf.FractionalLaplacian(mesh, 0.5).partition()
        )


def test_entries_do_not_depend_on_the_threads():
    results = []
    for threads in 1, 2:
        with runtime.thread_limit(threads):
            results.append(dense(hf.meshes.disc(0.06), fractional(0.4, horizon=0.3), 1e-6))
    assert np.array_equal(*results)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_entries_in_any_unit(scale):
    mesh = hf.meshes.disc(0.3)
    A = dense(mapped(mesh, lambda x: scale * x), fractional(0.3, horizon=0.7 * scale, tempering=2 / scale))
    assert entry_error(A / scale**1.4, dense(mesh, fractional(0.3, horizon=0.7, tempering=2))) <= 2e-10


def test_symbols():
    xi = np.geomspace(1e-2, 1e5, 15)
    exact = -2 * np.pi * constant_of(2, 0.3) * gamma(-0.6) * 2**0.6 * (hyp2f1(-0.3, 0.2, 1, -(xi**2) / 4) - 1)
    assert fractional(0.3, tempering=2).symbol(xi, 2) == pytest.approx(exact, rel=1e-9)
    assert radial(1.0, horizon=0.5).symbol(xi, 2) == pytest.approx(np.pi / 4 * (1 - 4 * j1(xi / 2) / xi), rel=1e-9)
    assert radial(1.0, horizon=0.5).symbol(xi, 1) == pytest.approx(1 - 2 * np.sin(xi / 2) / xi, rel=1e-9)
    gaussian = -(np.pi**1.5) * np.expm1(-(xi**2) / 4)
    assert radial(lambda r: np.exp(-(r**2))).symbol(xi, 3) == pytest.approx(gaussian, rel=1e-9)
    assert radial(constant_of(3, 0.02), power=3.04).symbol(xi, 3) == pytest.approx(xi**0.04, rel=1e-9)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_normalized_kernel_starts_like_the_laplacian(dim):
    kernel = (fractional(0.9, horizon=2) + 3 * radial(lambda r: np.exp(-r), power=0.5) + local()).normalized()
    assert kernel.symbol(1e-5, dim) == pytest.approx(1e-10, rel=1e-8)


def test_kernels_are_values():
    assert fractional(0.5, horizon=math.inf, tempering=0) == fractional(0.5)
    assert radial(np.exp, horizon=1) == radial(np.exp, horizon=1.0) != radial(np.exp, horizon=2)
    assert radial(np.polynomial.Polynomial([1, -1]), horizon=1) != radial(1.0, horizon=1)
    kernel = 2 * fractional(0.25, horizon=0.5, tempering=3) + radial(1, power=1, horizon=2).normalized()
    assert eval(repr(kernel)) == kernel
    operator = hf.NonlocalOperator(hf.meshes.square(0.5), radial(1.0, power=3, horizon=1))
    assert operator.kernel == radial(1.0, power=3, horizon=1)
    assert operator.kernel.order == 0.5
    # In 3D the same kernel is of the order 0.
    assert hf.NonlocalOperator(hf.meshes.cube(1.0), operator.kernel).kernel.order == 0


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: radial(lambda r: 1 - r, horizon=2), ValueError, r"negative at r = 1\."),
        (lambda: radial(-1.0, horizon=2), ValueError, "profile .* must lie in"),
        (lambda: radial(lambda r: 1.0 * (r < 0.7), horizon=1), ValueError, r"not smooth between r = 0\.[57]"),
        (lambda: radial(lambda r: np.maximum(1 - r, 0) ** 2), ValueError, "not smooth .* horizon="),
        (lambda: radial(lambda r: np.abs(r - 0.3), horizon=1), ValueError, "not smooth"),
        (lambda: radial(1.0, power=4, horizon=1), ValueError, "too singular in 2D"),
        (lambda: radial(lambda r: r**-4.0, horizon=1), ValueError, "singular at r = 0.* power"),
        (lambda: radial(lambda r: r, power=3.5, horizon=1), ValueError, "vanishes at r = 0"),
        (lambda: radial(1.0, power=2), ValueError, "tail .* not integrable in 2D"),
        (lambda: radial(lambda r: 1 / (1 + r)), ValueError, "tail .* not integrable"),
        (lambda: radial(lambda r: np.sqrt(1 - r)), ValueError, "not finite"),
        (lambda: radial(lambda r: 0 * r), ValueError, "zero everywhere"),
        (lambda: radial(lambda r: 1j * r, horizon=1), ValueError, "real number"),
        (lambda: radial(math.exp, horizon=1), TypeError, "must take an array of distances"),
        (lambda: radial("exp(-r)"), TypeError, "real number"),
        (lambda: fractional(0.5).normalized(), ValueError, "∫ r² γ is infinite"),
        (lambda: radial(lambda r: (1 + r) ** -4.0).normalized(), ValueError, "∫ r² γ is infinite in 2D"),
        (lambda: fractional(0.5, horizon=0), ValueError, "horizon"),
        (lambda: fractional(0.5, tempering=-1), ValueError, "tempering"),
    ],
)
def test_refusals(make, error, message):
    with pytest.raises(error, match=message):
        hf.solve(hf.meshes.square(0.5), kernel=make())


def test_an_expansion_allows_for_the_near_ends_of_two_supports():
    """Between the centres of these hats the kernel is below 1e-30, but not between their ends."""
    knots = np.arange(12.0)
    mesh = hf.Mesh(knots, np.column_stack([np.arange(11), np.arange(1, 12)]))
    profile = lambda r: np.exp(-((r / 0.35) ** 2))  # noqa: E731
    operator = hf.NonlocalOperator(mesh, radial(profile), 1e-12)
    A = operator.assemble("dense")
    hats = [operator.function(x) for x in np.eye(len(A))]
    exact = precise_radial.line_entry(hats[0], hats[3], knots, profile, 0, math.inf)
    assert abs(exact) > 1e-10 * A[0, 0]
    assert A[0, 3] == pytest.approx(exact, abs=1e-12 * A[0, 0])


def test_long_edges_that_converge_within_a_short_horizon():
    """The line of one edge meets the other beyond its end, which lies out of sight."""
    problem = sweep.Problem(2048, scale=0.5, radial=True)
    for tol in 1e-6, 1e-9:
        assert entry_error(dense(problem.mesh, problem.kernel, tol), problem.A) <= tol


def test_a_short_edge_beside_a_long_one_sees_the_kernel_change():
    mesh = mapped(hf.meshes.square(0.25, grading=3), lambda points: points * [1e4, 1])
    kernel = fractional(0.98, tempering=0.02)
    exact = hf.NonlocalOperator(mesh, kernel, 1e-10).assemble("dense")
    for tol in 3e-5, 1e-5, 3e-6:
        assert entry_error(hf.NonlocalOperator(mesh, kernel, tol).assemble("dense"), exact) <= tol
