"""Numbers of two doubles, and what is computed in them, against exact arithmetic."""

import re
from fractions import Fraction
from pathlib import Path

import mpmath
import numpy as np
import pytest

import pyhfrac as hf
from pyhfrac._support.doubled import Doubled
from pyhfrac.assembly.powers import logarithm_table, power_table
from pyhfrac.assembly.quadrature import gauss_rule
from pyhfrac.mesh.cells import simplices

mp = mpmath.mp.clone()
mp.dps = 60


def exact(numbers):
    return np.array(
        [Fraction(high) + Fraction(low) for high, low in zip(numbers.high.ravel(), numbers.low.ravel(), strict=True)]
    )


def test_no_source_uses_long_double():
    """Its width differs between machines."""
    sources = [
        path for path in Path(hf.__file__).parent.rglob("*") if re.fullmatch(r"\.(pyx?|pxd|h|c|cpp)", path.suffix)
    ]
    pattern = r"long double|np\.longdouble|float128|LDBL_"
    assert len(sources) > 100 and [path.name for path in sources if re.search(pattern, path.read_text())] == []


def test_arithmetic_has_thirty_digits():
    x, y = (Doubled(values) / 3 for values in np.random.default_rng(0).uniform(1, 2, (2, 50)))
    a, b = exact(x), exact(y)
    for computed, true in (x + y, a + b), (x - y, a - b), (x * y, a * b), (x / y, a / b), (2 / y - 1, 2 / b - 1):
        assert np.abs(exact(computed) - true).max() < 1e-30


@pytest.mark.parametrize("beta", [-0.48, -1e-13, 0.0, 0.3])
def test_tables_of_powers(beta):
    tables = power_table(-1.5, beta, 2.0**-200, 2.0**90), logarithm_table(beta, 2.0**-200, 2.0**90, unit=4.0)
    for place in np.random.default_rng(0).integers(len(tables[0].values), size=40).tolist():
        x = mp.mpf(2) ** (place // 128 - 200) * (1 + mp.mpf(place % 128 + 0.5) / 128)
        values = x ** (mp.mpf(-1.5) - beta), mp.expm1(beta * mp.log(x / 4)) / beta if beta else mp.log(x / 4)
        for table, value in zip(tables, values, strict=True):
            assert table.values[place] == float(value)


@pytest.mark.parametrize("n", [1, 7, 25])
def test_gauss_rules(n):
    points, weights = map(exact, gauss_rule(n))
    assert abs((weights * points ** (2 * n - 1)).sum() * 2 * n - 1) < 1e-27


@pytest.mark.parametrize("dim", [2, 3])
def test_a_thin_cell_keeps_the_digits_of_its_volume(dim):
    rng = np.random.default_rng(0)
    points = rng.random((dim + 1, dim)) * [1e-11, 1, 1][:dim] @ np.linalg.qr(rng.random((dim, dim)))[0]
    cells = np.arange(dim + 1)[None]
    matrix = mp.matrix(np.column_stack([np.ones(dim + 1), points]).tolist())
    volume = abs(mp.det(matrix)) / mp.factorial(dim)
    gradients = np.array((volume * matrix**-1).tolist(), float)[1:].T
    assert hf.Mesh(points, cells).measure == pytest.approx(float(volume), rel=1e-15, abs=0)
    np.testing.assert_allclose(simplices.gradients(points, cells)[0], gradients, rtol=1e-15)
