import copy
import pickle
import struct
from functools import cache

import numpy as np
import pytest
from cases import DATA, kernel_matrix, point_cloud, spectral_norm

import pyhfrac as hf
from pyhfrac.matrix.archive import container

KINDS = {
    "h": lambda H: H,
    "h2": lambda H: hf.H2Matrix.from_hmatrix(H, tol=1e-4),
    "lu": lambda H: hf.lu(H, tol=1e-4),
    "cholesky": lambda H: hf.cholesky(H, tol=1e-4),
    "skeleton-lu": lambda H: hf.lu(KINDS["h2"](H), tol=1e-4),
    "skeleton-cholesky": lambda H: hf.cholesky(KINDS["h2"](H), tol=1e-4),
}
CASES = [(kind, "definite") for kind in KINDS] + [(kind, "skewed") for kind in KINDS if "cholesky" not in kind]
each_case = pytest.mark.parametrize(("kind", "kernel"), CASES)


def sample_points(n=40):
    return np.column_stack([np.arange(n) * 0.618034 % 1, np.arange(n) * 0.414214 % 0.2])


@cache
def sample(kind, kernel, n=40):
    """The files in data/format_1 and data/format_2 hold these."""
    points = sample_points(n)
    partition = hf.Partition.from_points(points, leaf_size=5, toolkit="builtin")
    return KINDS[kind](hf.HMatrix.from_dense(kernel_matrix(kernel, points), partition, tol=1e-4))


def behaviour(obj):
    """Runs each native routine that reads the object."""
    X = np.random.default_rng(0).standard_normal((obj.shape[0], 5))
    if hasattr(obj, "solve"):
        parts = [obj.solve(X), obj.solve(X[:, 0]), obj.inv.T @ X, obj.L @ X, obj.U @ X, obj.logdet()]
    else:
        parts = [obj @ X, obj @ X[:, 0], obj.T @ X, obj.toarray(), obj.max_rank, len(obj.partition.far)]
    return np.concatenate([np.ravel(part) for part in [*parts, obj.nbytes]])


@each_case
@pytest.mark.parametrize("n", [1, 4, 300])
def test_round_trip_is_exact(kind, kernel, n, tmp_path):
    obj, first, second = sample(kind, kernel, n), tmp_path / "größe 1.hf", tmp_path / "no extension"
    hf.save(first, obj)
    loaded = hf.load(str(first))
    assert repr(loaded) == repr(obj) and np.array_equal(behaviour(loaded), behaviour(obj))
    hf.save(second, loaded)
    assert first.read_bytes() == second.read_bytes() and set(tmp_path.iterdir()) == {first, second}


@pytest.mark.parametrize("path", sorted(DATA.glob("format_*/*")), ids=lambda path: path.stem)
def test_files_of_each_version_open(path):
    kind, kernel = path.stem.split("_")[:2]
    obj, M = hf.load(path), kernel_matrix(kernel, sample_points())
    if kind in ("h", "h2"):
        assert spectral_norm(obj.toarray() - M) <= 2e-4 * spectral_norm(M)
    else:
        assert spectral_norm(obj.solve(M) - np.eye(40)) <= 2e-4 * np.linalg.cond(M)


@each_case
def test_a_file_gets_the_first_version_that_has_its_kind(kind, kernel, tmp_path):
    hf.save(path := tmp_path / "A", sample(kind, kernel))
    assert path.read_bytes()[8:12] == struct.pack("<I", 2 if "skeleton" in kind else 1)


@pytest.mark.parametrize("format", ["h", "h2"])
def test_a_loaded_matrix_can_be_factored_and_inverted(format, tmp_path):
    operator = hf.FractionalLaplacian(hf.meshes.lshape(0.08), 0.6)
    hf.save(tmp_path / "A", operator.assemble(format))
    A = hf.load(tmp_path / "A")
    exact = np.linalg.inv(operator.assemble("dense", 1e-8))
    for result in (
        hf.inverse(A, tol=1e-6, format=format),
        hf.cholesky(A, tol=1e-9),
        hf.lu(A, rank=14 if format == "h" else 36),
    ):
        hf.save(tmp_path / "B", result)
        B = hf.load(tmp_path / "B")
        assert spectral_norm(getattr(B, "inv", B) @ np.eye(len(exact)) - exact) <= 1e-6 * spectral_norm(exact)
    assert operator.assemble(format, partition=A.partition).nbytes == A.nbytes


def test_repeated_points_and_blocks_of_rank_zero(tmp_path):
    points = point_cloud("repeated", 400)
    H = hf.HMatrix.from_dense(kernel_matrix("compact", points), hf.Partition.from_points(points, leaf_size=8), tol=1e-8)
    for make in KINDS.values():
        hf.save(tmp_path / "A", obj := make(H))
        assert np.array_equal(behaviour(hf.load(tmp_path / "A")), behaviour(obj))


def test_every_truncation_and_every_altered_byte_is_noticed(tmp_path):
    hf.save(path := tmp_path / "A", sample("h2", "definite", 7))
    data = path.read_bytes()
    for place in range(len(data)):
        path.write_bytes(data[:place])
        with pytest.raises(ValueError, match="truncated" if place else "empty"):
            hf.load(path)
        path.write_bytes(data[:place] + bytes([data[place] ^ 1 << place % 8]) + data[place + 1 :])
        with pytest.raises(ValueError, match=r"damaged|truncated|newer|not a file from"):
            hf.load(path)
    path.write_bytes(data + b"\n")
    with pytest.raises(ValueError, match="damaged"):
        hf.load(path)


def test_newer_and_foreign_files(tmp_path):
    hf.save(path := tmp_path / "A", sample("h", "definite"))
    data = path.read_bytes()
    path.write_bytes(data[:8] + struct.pack("<I", 3) + data[12:])
    with pytest.raises(ValueError, match=r"version 3 is newer.*upgrade"):
        hf.load(path)
    for foreign in pickle.dumps(sample("h", "definite")), (DATA / "lshape.npz").read_bytes():
        path.write_bytes(foreign)
        with pytest.raises(ValueError, match=r"not a file from pyhfrac\.save"):
            hf.load(path)
    with pytest.raises(FileNotFoundError):
        hf.load(tmp_path / "missing")


@each_case
def test_a_right_checksum_does_not_let_wrong_tables_through(kind, kernel, tmp_path):
    hf.save(path := tmp_path / "A", sample(kind, kernel))
    (labels, arrays), rng, refused = container.read(path), np.random.default_rng(0), 0
    for name, array in arrays.items():
        for wrong in [array[:-1], array.astype(np.int32 if array.dtype.kind == "f" else float), None]:
            changed = {key: value for key, value in {**arrays, name: wrong}.items() if value is not None}
            container.write(path, labels, changed)
            with pytest.raises(ValueError, match="inconsistent"):
                hf.load(path)
        for _ in range(30 if array.dtype.kind != "f" else 0):
            wrong = array.copy()
            wrong.flat[rng.integers(array.size)] += rng.choice([-1000, -1, 1, 7, np.iinfo(array.dtype).max // 2])
            container.write(path, labels, {**arrays, name: wrong})
            try:
                loaded = hf.load(path)
            except ValueError:
                refused += 1
            else:  # A far block may still lie within the array, and a step that eliminates nothing reads no table.
                assert "table" in name or name in ("neighbours", "offsets", "runs", "stages")
                assert len(behaviour(loaded)) == len(behaviour(sample(kind, kernel)))
    assert refused > 150


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def interrupted(arrays):
        yield b"some"
        raise KeyboardInterrupt

    (path := tmp_path / "A").write_bytes(b"old")
    monkeypatch.setattr(container, "_chunks", interrupted)
    with pytest.raises(KeyboardInterrupt):
        hf.save(path, sample("h", "definite"))
    assert path.read_bytes() == b"old" and list(tmp_path.iterdir()) == [path]


def test_saving_keeps_links_and_permissions(tmp_path):
    (path := tmp_path / "A").touch(0o600)
    (link := tmp_path / "link").symlink_to(path)
    hf.save(link, sample("h", "definite"))
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600 and hf.load(path).shape == (40, 40)


def test_bad_arguments_to_save(tmp_path):
    A = sample("h", "definite")
    with pytest.raises(TypeError, match="not ndarray"):
        hf.save(tmp_path / "A", np.eye(3))
    with pytest.raises(TypeError, match="the path comes first"):
        hf.save(A, tmp_path / "A")
    with pytest.raises(FileNotFoundError, match="does not exist"):
        hf.save(tmp_path / "nowhere" / "A", A)
    with pytest.raises(IsADirectoryError):
        hf.save(tmp_path, A)


each_copy = pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda obj: pickle.loads(pickle.dumps(obj))])


@each_case
@each_copy
def test_matrices_survive_copying(kind, kernel, duplicate):
    obj = sample(kind, kernel, 300)
    expected = behaviour(obj)  # first, so that whatever it caches is copied too
    assert np.array_equal(behaviour(duplicate(obj)), expected) and repr(duplicate(obj)) == repr(obj)
    assert len(pickle.dumps(obj)) < 1.5 * obj.nbytes + 100_000


@each_copy
def test_meshes_operators_and_solutions_survive_copying(duplicate):
    u, x = hf.solve(hf.meshes.disc(0.2), 0.5), [[0.1, 0.3], [-0.5, 0.2]]
    expected, operator = u(x), hf.FractionalLaplacian(u.mesh, 0.5)
    A = operator.assemble("dense")
    twin = duplicate(u)
    assert np.array_equal(twin(x), expected) and twin.energy == u.energy and not twin.mesh.points.flags.writeable
    assert np.array_equal(hf.solve(duplicate(u.mesh), 0.5).values, u.values)
    assert np.array_equal(duplicate(operator).assemble("dense"), A)
    assert np.array_equal(duplicate(operator.assemble("h2").T) @ A[0], operator.assemble("h2") @ A[0])
