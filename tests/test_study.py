import json

import numpy as np
import pytest
from cases import DATA, ROOT, slow

import pyhfrac as hf
from pyhfrac.studies import ranks as studies

CASES = json.loads((DATA / "rank_study.json").read_text())


@pytest.mark.parametrize(
    "case",
    [slow(c) if "lshape" in c["mesh"] and c["s"] != 0.5 else c for c in CASES],
    ids=lambda c: f"{c['mesh']}-{c['s']}",
)
def test_the_papers_experiment(case):
    mesh = hf.read_mesh(ROOT / "examples" / "meshes" / case["mesh"])
    study = studies.rank_study(mesh, case["s"], case["ranks"], methods=["svd"])
    assert (len(study.partition.far), len(study.partition.near)) == (case["far"], case["near"])
    assert study.inverse_norm == pytest.approx(case["inverse_norm"], rel=1e-3)
    np.testing.assert_allclose([point.error.value for point in study.measurements], case["errors"], rtol=0.05)
    assert 8 < study.rate("svd") < 11


def test_three_curves_with_memory():
    study = studies.rank_study(hf.meshes.disc(0.06), 0.5, [8, 2, 4])
    curves = study.curves()
    assert list(curves) == ["svd", "arithmetic", "lu"] and not study.notes
    for method, points in curves.items():
        assert [point.rank for point in points] == [2, 4, 8] and study.rate(method) > 8
        assert points[0].nbytes < points[1].nbytes < points[2].nbytes
    assert len(study.plot().lines) == 4 and len(study.plot_memory().lines) == 3


def test_svd_is_left_out_when_dense_is_too_large(monkeypatch):
    monkeypatch.setattr(studies, "LARGEST_DENSE", 100)
    study = studies.rank_study(hf.meshes.disc(0.1), 0.5, [2])
    assert list(study.curves()) == ["arithmetic", "lu"] and "SVD) is left out" in study.notes[0]
    assert study.rate("lu") is None
    with pytest.raises(ValueError, match="arithmetic"):
        studies.rank_study(hf.meshes.disc(0.1), 0.5, methods=["svd"])


def test_the_factors_of_an_h2_matrix_join_the_study():
    mesh = hf.meshes.disc(0.06)
    study = studies.rank_study(mesh, 0.5, [2, 6, 12], methods=["skeleton", "lu"], tol=1e-10)
    assert set(study.curves()) == {"skeleton", "lu"} and study.rate("skeleton") > 5
    A = hf.FractionalLaplacian(mesh, 0.5).assemble("h2", 1e-10, study.partition)
    exact = np.linalg.inv(A.toarray())
    for point in study.curves()["skeleton"]:
        error = np.linalg.norm(exact - hf.cholesky(A, rank=point.rank).solve(np.eye(len(exact))), 2)
        assert point.error.lower <= error <= point.error.upper
    assert len(study.plot().lines) == 3


def test_the_factors_of_an_h2_matrix_join_the_comparison():
    comparison = hf.comparison.compare_formats(hf.meshes.disc(0.05), 0.5, [1e-3, 1e-6], ["skeleton", "h2"])
    coarse, fine = (row for row in comparison.rows if row.format == "skeleton")
    assert len(comparison.rows) == 6 and coarse.matrix == "inverse" and "skeleton" in str(comparison)
    assert fine.error < coarse.error / 100 and fine.error < 1e-6
    assert fine.bytes > coarse.bytes and fine.max_rank > coarse.max_rank
    assert len(comparison.plot().axes) == 3
