from functools import partial

import matplotlib
import pytest

from pyhfrac import _machine

matplotlib.use("Agg")


@pytest.fixture(params=["avx512", "avx2", "baseline"])
def simd(request):
    """Runs a test on each set of kernels."""
    request.addfinalizer(partial(_machine.select_simd, _machine.simd()))
    _machine.select_simd(request.param)
    if _machine.simd() != request.param:
        pytest.skip(f"this CPU has no {request.param}")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
