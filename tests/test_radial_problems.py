"""Solutions for kernels with a horizon, a tempering or any profile."""

import json
import pickle
import shlex
from unittest import mock

import numpy as np
import pytest
import scipy.linalg
import skfem
import sweep_ewald
from cases import DATA, slow
from precise_radial import SPHERES
from scipy.special import gamma
from skfem.models.poisson import laplace, unit_load

import pyhfrac as hf
from pyhfrac.cli import main
from pyhfrac.kernels import fractional, local, radial
from pyhfrac.solvers import system

REFERENCES = json.loads((DATA / "kernels.json").read_text())
NARROW = {
    "horizon": lambda width: fractional(0.6, horizon=width),
    "constant": lambda width: radial(1.0, horizon=width),
    "tempered": lambda width: fractional(0.3, tempering=4 / width),
}


def energy_error(A, x, exact):
    return np.sqrt((x - exact) @ A @ (x - exact) / (exact @ A @ exact))


@pytest.mark.parametrize(
    "case", [REFERENCES[1], *map(slow, REFERENCES[:1] + REFERENCES[2:])], ids=lambda case: case["kernel"]
)
def test_energies_on_the_square(case):
    kernel = eval(case["kernel"], {"fractional": fractional, "radial": radial, "local": local, "np": np})
    u = hf.solve(hf.meshes.square(0.5), kernel=kernel, accuracy=1e-3)
    assert abs(u.energy / case["energy"] - 1) <= 1e-6 + case["relative_error"]


@pytest.mark.parametrize(
    ("mesh", "accuracy"),
    [(hf.meshes.interval(0.5), 1e-4), (hf.meshes.lshape(1.0), 2e-2), slow(hf.meshes.cube(1.0), 0.2)],
)
def test_the_solution_of_an_integrable_kernel_jumps(mesh, accuracy):
    """If the horizon holds the whole domain, then u is the constant 1 / (κ − |Ω|) right up to the boundary."""
    dim = mesh.dim
    height = 1 / (SPHERES[dim] * 4.0**dim / dim - mesh.measure)
    u = hf.solve(mesh, kernel=radial(1.0, horizon=4.0), accuracy=accuracy)
    error = np.sqrt(1 - u.energy / (height * mesh.measure))
    assert error <= accuracy
    assert u.error == pytest.approx(error, rel=0.25)
    assert u(np.full(dim, -0.5)) == pytest.approx(height, rel=accuracy)


def patch(degree):
    """L x² = −2 and L x³ = −6x for a normalized kernel."""
    return {"f": lambda x: -degree * (degree - 1) * x[:, 0] ** (degree - 2), "exterior": lambda x: x[:, 0] ** degree}


@pytest.mark.parametrize("name", ["horizon", "constant"])
@pytest.mark.parametrize(
    ("shape", "h", "degree", "horizon"),
    [
        *(("interval", 0.1, degree, horizon) for degree in (2, 3) for horizon in (0.07, 0.45)),
        *(("square", 0.25, degree, horizon) for degree in (2, 3) for horizon in (0.07, 0.45)),
        slow("cube", 0.5, 2, 0.07),
    ],
)
def test_patch_in_a_collar(shape, h, degree, name, horizon):
    mesh = getattr(hf.meshes, shape)(h)
    inside = np.abs(mesh.points[mesh.cells]).max(axis=(1, 2)) < 0.501
    f, g = patch(degree).values()
    tol = 1e-5 if mesh.dim == 3 else 1e-8
    # These data are their own interpolant in the collar, and the mesh ends out of sight.
    operator = hf.NonlocalOperator(mesh, NARROW[name](horizon).normalized(), degree=degree)
    u = hf.solve(mesh, kernel=operator.kernel, f=f, exterior=g, domain=inside, degree=degree, tol=tol)
    points = np.random.default_rng(0).uniform(-0.5, 0.5, (100, mesh.dim))
    assert u(points) == pytest.approx(g(points), abs=tol)


@pytest.mark.parametrize("name", NARROW)
@pytest.mark.parametrize(
    ("shape", "h", "degree", "tol"), [("interval", 0.05, 3, 1e-6), ("square", 0.2, 2, 5e-5), slow("cube", 0.7, 2, 3e-3)]
)
def test_patch_with_data_beyond_the_mesh(shape, h, degree, tol, name):
    mesh = getattr(hf.meshes, shape)(h)
    u = hf.solve(mesh, kernel=NARROW[name](0.5).normalized(), degree=degree, tol=tol / 10, **patch(degree))
    points = np.random.default_rng(0).uniform(-0.9, 0.9, (100, mesh.dim))
    assert u(points) == pytest.approx(points[:, 0] ** degree, abs=tol)


def test_exterior_data_are_needed_only_around_the_horizon():
    def g(x):
        return np.where(np.abs(x).max(axis=1) < 1.5, x[:, 0], np.nan)

    mesh = hf.meshes.square(0.1)
    u = hf.solve(mesh, kernel=fractional(0.4, horizon=0.25), f=0.0, exterior=g)
    assert u.values == pytest.approx(mesh.points[:, 0], abs=1e-5)


def test_a_slow_tail_takes_exterior_data_as_the_power_does():
    def g(x):
        return np.abs(x[:, 0]) ** 0.3 + np.exp(-((x[:, 0] - 2) ** 2))

    mesh = hf.meshes.interval(0.05)
    constant = 4**0.3 * 0.3 * gamma(0.8) / (np.pi**0.5 * gamma(0.7))
    u = hf.solve(mesh, kernel=radial(constant, power=1.6), exterior=g)
    assert u.values == pytest.approx(hf.solve(mesh, 0.3, exterior=g).values, rel=1e-6)
    with pytest.raises(ValueError, match="exterior grows"):
        hf.solve(mesh, kernel=radial(constant, power=1.6), exterior=lambda x: x[:, 0])


def local_solution(mesh):
    basis = skfem.Basis(skfem.MeshTri(mesh.points.T.copy(), mesh.cells.T.copy()), skfem.ElementTriP1())
    return skfem.solve(*skfem.condense(laplace.assemble(basis), unit_load.assemble(basis), D=basis.get_dofs()))


@pytest.mark.parametrize("name", NARROW)
def test_a_narrow_kernel_tends_to_the_laplacian(name):
    mesh = hf.meshes.lshape(0.2)
    exact = local_solution(mesh)
    errors = [
        np.abs(hf.solve(mesh, kernel=NARROW[name](width).normalized(), tol=1e-9).values - exact).max()
        for width in (1e-2, 1e-4, 1e-6)
    ]
    assert np.log10(errors[:-1]) - np.log10(errors[1:]) == pytest.approx([2, 2], abs=0.05)
    assert errors[-1] <= 1e-6


@pytest.mark.parametrize("cells", [0.3, 3])
@pytest.mark.parametrize("name", NARROW)
def test_it_does_so_while_it_shrinks_with_the_cells(name, cells):
    errors = []
    for h in 1 / 8, 1 / 16, 1 / 32:
        mesh = hf.meshes.square(h)
        errors.append(
            np.abs(hf.solve(mesh, kernel=NARROW[name](cells * h).normalized()).values - local_solution(mesh)).max()
        )
    assert np.log2(errors[1] / errors[2]) == pytest.approx(1, abs=0.15)
    assert errors[2] <= cells / 32 / 2


@pytest.mark.parametrize("format", ["dense", "h", "h2"])
@pytest.mark.parametrize("name", NARROW)
def test_each_problem(name, format):
    mesh = hf.meshes.lshape(0.1)
    kernel = NARROW[name](0.35).normalized()
    operator = hf.NonlocalOperator(mesh, kernel)
    A = operator.assemble("dense")
    M = operator.mass().toarray()
    options = {"kernel": kernel, "format": format}

    def V(x):
        return 1 + 50 * x[:, 0] ** 2

    exact = np.linalg.solve(A + operator.mass(V) + operator.advection([0.3, 0]), operator.load(1.0))
    assert energy_error(A, hf.solve(mesh, reaction=V, drift=[0.3, 0], **options).coefficients, exact) <= 1e-6
    u = hf.solve(mesh, nonlinear=lambda x, u: 3 * u, **options)
    assert energy_error(A, u.coefficients, np.linalg.solve(A + 3 * M, operator.load(1.0))) <= 1e-6
    values, vectors = scipy.linalg.eigh(A, M)
    assert hf.eigenpairs(mesh, k=3, **options)[0] == pytest.approx(values[:3], rel=1e-6)
    start = hf.interpolate(mesh, lambda x: np.prod(np.sin(np.pi * x), axis=1)).coefficients
    exact = vectors @ (np.exp(-0.05 * values) * (vectors.T @ M @ start))
    last = hf.evolve(mesh, u0=operator.function(start), times=[0.05], tol=1e-4, **options)[-1].coefficients
    assert np.sqrt((last - exact) @ M @ (last - exact)) <= 1e-4 * np.sqrt(start @ M @ start)


@pytest.mark.parametrize("name", NARROW)
@pytest.mark.parametrize("cells", [0.3, 4])
def test_the_preconditioner_fits(name, cells):
    assert hf.solve(hf.meshes.disc(0.03), kernel=NARROW[name](cells * 0.03), format="h2").iterations <= 16


@pytest.mark.parametrize(
    "kernel", [fractional(0.4, tempering=5), radial(lambda r: np.exp(-25 * r**2)) + fractional(0.5) / 100]
)
def test_an_even_mesh_needs_no_compressed_matrix(kernel):
    mesh = hf.meshes.disc(0.035)
    with mock.patch.object(system, "assembled", side_effect=AssertionError):
        u = hf.solve(mesh, kernel=kernel, tol=1e-5)
    operator = hf.NonlocalOperator(mesh, kernel, 1e-9)
    A = operator.assemble("dense")
    assert energy_error(A, u.coefficients, np.linalg.solve(A, operator.load(1.0))) <= 1e-5


def test_a_kernel_that_is_no_sum_of_gaussians_still_meets_its_tolerance():
    mesh = hf.meshes.disc(0.04)
    operator = hf.NonlocalOperator(mesh, radial(lambda r: np.exp(-(((r - 0.6) / 0.1) ** 2))), 1e-8)
    A = operator.assemble("dense")
    u = hf.solve(mesh, kernel=operator.kernel, tol=1e-5)
    assert energy_error(A, u.coefficients, np.linalg.solve(A, operator.load(1.0))) <= 1e-5


@pytest.mark.parametrize("seed", [15, 24, *map(slow, [18, 26, 28, 33])])
def test_ewalds_method_meets_its_tolerance(seed):
    assert sweep_ewald.outcome(seed, scale=0.6, radial=True).share <= 1


@pytest.mark.parametrize("s", [0.2, 0.9])
@pytest.mark.parametrize(
    ("mesh", "degree"),
    [
        (hf.meshes.interval(0.05), 3),
        (hf.meshes.square(0.1), 1),
        (hf.meshes.lshape(0.5, 3), 3),
        (hf.meshes.cube(0.7), 2),
    ],
)
def test_values_are_those_of_the_power(mesh, degree, s, assembler_simd):
    dim = mesh.dim
    rng = np.random.default_rng(0)
    power = hf.FractionalLaplacian(mesh, s, degree=degree)
    x = rng.standard_normal(power.shape[0])
    on_facets = [mesh.points[:10], mesh.points[mesh.cells[:10, :2]].mean(axis=1)] * (s < 0.5)
    points = np.vstack([rng.uniform(-1.5, 1.5, (200, dim)), rng.uniform(-30, 30, (5, dim)), *on_facets])
    constant = 4**s * s * gamma(s + dim / 2) / (np.pi ** (dim / 2) * gamma(1 - s))
    values = hf.NonlocalOperator(mesh, radial(constant, power=dim + 2 * s), degree=degree).apply(x, points)
    exact = power.apply(x, points)
    assert values == pytest.approx(exact, abs=(1e-5 if dim == 3 else 1e-8) * np.abs(exact).max())


@pytest.mark.parametrize("name", ["horizon", "constant"])
@pytest.mark.parametrize(("shape", "h", "degree"), [("interval", 0.1, 3), ("square", 0.1, 3), ("cube", 0.5, 2)])
def test_values_on_a_patch(shape, h, degree, name):
    mesh = getattr(hf.meshes, shape)(h)
    operator = hf.NonlocalOperator(mesh, NARROW[name](0.3).normalized(), degree=degree)
    f, g = patch(degree).values()
    points = np.random.default_rng(0).uniform(-0.19, 0.19, (50, mesh.dim))
    assert operator.apply(g, points) == pytest.approx(f(points), abs=1e-5 if mesh.dim == 3 else 1e-9)
    assert operator.apply(g, np.full(mesh.dim, 1.31)) == 0


def test_studies_and_pickles():
    kernel = fractional(0.5, horizon=1.2, tempering=1)
    study = hf.studies.rank_study(hf.meshes.square(0.08), ranks=[1, 4, 8, 12], methods=["svd"], kernel=kernel)
    assert study.rate("svd") > 5
    operator = hf.NonlocalOperator(hf.meshes.square(0.5), kernel)
    assert np.array_equal(pickle.loads(pickle.dumps(operator)).assemble("dense"), operator.assemble("dense"))


@pytest.mark.parametrize(
    ("options", "kernel"),
    [
        ("-s 0.6 --horizon 0.4 --tempering 2", fractional(0.6, horizon=0.4, tempering=2)),
        ("--kernel 'exp(-r^2)' --tempering 1 --power 1", radial(lambda r: np.exp(-(r**2) - r), power=1)),
        ("--kernel 1 --horizon 0.3 --normalized", radial(1.0, horizon=0.3).normalized()),
    ],
)
def test_the_command(options, kernel, capsys, tmp_path):
    def figures(line):
        assert main([*shlex.split(f"{line} {options} --json"), "--plot", str(tmp_path / "u.png")]) == 0
        return json.loads(capsys.readouterr().out)

    mesh = hf.meshes.square(0.25)
    assert figures("solve square:0.25")["energy"] == pytest.approx(hf.solve(mesh, kernel=kernel).energy, rel=1e-6)
    assert figures("eigenpairs square:0.25 -k 1")["eigenvalues"] == pytest.approx(
        hf.eigenpairs(mesh, k=1, kernel=kernel)[0]
    )
    assert figures("evolve square:0.25 --u0 1 --times 0.1")["max"][0] == pytest.approx(
        hf.evolve(mesh, u0=1.0, times=[0.1], kernel=kernel)[0].values.max()
    )
    A = hf.NonlocalOperator(mesh, kernel).assemble("dense")
    assert figures("inverse square:0.25 --ranks 1,2")["inverse_norm"] == pytest.approx(
        1 / np.linalg.eigvalsh(A)[0], rel=0.03
    )
    assert len(figures("compare square:0.25 --refinements 0 --tols 1e-4 --formats h,h2")["rows"]) == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--kernel 'exp(-x)'", "no formula in r"),
        ("-s 0.5 --power 1", "--power belongs to --kernel"),
        ("--kernel 1", "not integrable"),
    ],
)
def test_refusals_of_the_command(options, message, capsys):
    assert main(shlex.split(f"solve square:0.5 {options}")) == 1
    assert message in capsys.readouterr().err
