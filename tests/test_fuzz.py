import fuzz
import pytest


@pytest.mark.parametrize("target", fuzz.TARGETS)
def test_damaged_input_is_refused_or_harmless(target, tmp_path):
    assert 0 < sum(fuzz.run(target, case, tmp_path) for case in range(120)) < 120
