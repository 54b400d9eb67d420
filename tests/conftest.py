import matplotlib
import pytest

from pyhfrac import _machine

matplotlib.use("Agg")


@pytest.fixture(params=["avx2", "baseline"])
def simd(request):
    """Runs a test on each set of kernels."""
    before = _machine.uses_avx2()
    if _machine.select_avx2(request.param == "avx2") != (request.param == "avx2"):
        pytest.skip("this CPU has no AVX2")
    yield
    _machine.select_avx2(before)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
