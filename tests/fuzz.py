"""Feeds damaged input to a reader, which must give a sound result or a `ValueError`, promptly and in silence.

    python tests/fuzz.py gmsh load --seconds 600

Case k of a target depends on k alone, so a failure is repeated by `--first k`. test_fuzz.py runs the first cases.
"""

import argparse
import contextlib
import faulthandler
import hashlib
import itertools
import random
import re
import tempfile
import time
import traceback
import warnings
from collections import Counter
from functools import cache, partial
from pathlib import Path

import numpy as np
import samples
from cases import DATA

import pyhfrac as hf
from pyhfrac.cli import formula
from pyhfrac.matrix.archive import container
from pyhfrac.mesh.io import cleanup
from pyhfrac.mesh.io.formats import arrays

NUMBERS = [0, 1, -1, 2, 3, 4, 7, 255, 0.5, 1e-320, 1e-150, 1e150, 1e308, np.nan, np.inf, 2**31 - 1, 2**31, 2**63 - 1]
WORDS = [*map(str, NUMBERS), "", "9" * 30, "1D0", "1,5", "\n", "\r", "#", "*", ",", "=", "\0", "é", "\ufeff", "$End"]
FORMULAS = ["1 + x^2*y", "sin(pi*x) * exp(-y) / e", "max(x, y) - atan2(y, z)", "(0.3 < x <= 0.6) % gamma(-2.5)"]
SYNTAX = [*"()[]{}.,:;'\"\\@<>!~+-*/^ ", "**", "lambda", " if ", " for ", "__import__", "1j", "None", "(" * 300]


def damage(data, rng, words=WORDS):
    for _ in range(rng.choice([1, 1, 1, 2, 4])):
        parts = re.split(rng.choice([rb"([\s,=]+)", rb"([\s,=]+)", rb"(\n)", rb"(?s)(.{4})", rb"(?s)(.)"]), data)
        i, j = rng.randrange(len(parts)), rng.randrange(len(parts))
        parts[i] = rng.choice(
            [b"", parts[j], parts[i] + parts[j], parts[i] * 2, rng.randbytes(len(parts[i]))]
            + [rng.choice(words).encode()] * 3
            + [rng.choice([0, 1, -1, 2**31 - 1]).to_bytes(4, "little", signed=True)]
        )
        data = b"".join(parts[: i + 1] if rng.random() < 0.03 else parts)
    return data


def damage_array(array, rng):
    array = array.copy()
    with np.errstate(all="ignore"):
        match rng.randrange(12):
            case 0:
                return array.T
            case 1:
                return array[..., : rng.randrange(5)] if rng.random() < 0.5 else array[: rng.randrange(len(array) + 1)]
            case 2:
                return np.concatenate([array, array[..., : rng.randrange(1, 8)]], axis=-1)
            case 3:
                return array.astype(rng.choice(["<f4", "<f8", "<i4", "<i8"]))
            case 4:
                return array.ravel()
        for _ in range(rng.choice([1, 1, 2, 9]) if array.size else 0):
            i, j = rng.randrange(array.size), rng.randrange(array.size)
            values = [np.array(rng.choice(NUMBERS)), array.flat[j], array.flat[i] + rng.choice([-1, 1])]
            array.flat[i] = rng.choice(values).astype(array.dtype)
    return array


def check_mesh(mesh):
    assert 0 < mesh.measure < np.inf and np.isfinite(mesh.points).all()


@cache
def originals(word, pattern):
    written = [{path.name: path.read_bytes()} for path in sorted((DATA / "gmsh").glob(pattern))]
    return [samples.files(name) for name in (*samples.TEXT, *samples.BINARY) if name.startswith(word)] + written


def mesh_file(word, pattern, rng, folder):
    contents = rng.choice(originals(word, pattern))
    name = rng.choice(list(contents))
    check_mesh(hf.read_mesh(samples.put(folder, {**contents, name: damage(contents[name], rng)}), rng.random() < 0.8))


def tables(rng, folder):
    contents = {path.name: path.read_bytes() for path in sorted((DATA / "inputs" / "table").iterdir())}
    name = rng.choice(list(contents))
    check_mesh(hf.read_mesh(samples.put(folder, {**contents, name: damage(contents[name], rng, [*WORDS, ";", '"'])})))


def solids(rng, folder):
    pair = list(samples.hexahedra(2))
    k = rng.randrange(2)
    pair[k] = damage_array(pair[k], rng)
    (data,) = samples.saved("a.npz", np.savez, points=pair[0], cells=pair[1]).values()
    check_mesh(hf.read_mesh(samples.put(folder, {"a.npz": data})))


def bare_arrays(rng, folder):
    pair = [rng.choice([samples.POINTS, samples.SPACE]), samples.CELLS + (first := rng.randrange(2))]
    for k in rng.choices([0, 1], k=rng.choice([1, 1, 2, 3])):
        pair[k] = damage_array(pair[k], rng)
    if not first:
        (data,) = samples.saved("a.npz", np.savez, points=pair[0], cells=pair[1]).values()
        return check_mesh(
            hf.read_mesh(samples.put(folder, {"a.npz": damage(data, rng) if rng.random() < 0.2 else data}))
        )
    if rng.random() < 0.003:  # each starts a process
        (data,) = samples.matlab(p=pair[0], t=pair[1]).values()
        return check_mesh(hf.read_mesh(samples.put(folder, {"a.mat": damage(data, rng)})))
    mesh, _ = cleanup.to_mesh(arrays.from_matlab({"p": pair[0], "t": pair[1]}), merge=True)
    return check_mesh(mesh)


def typed_formula(rng, folder):
    text = damage(rng.choice(FORMULAS).encode(), rng, WORDS + SYNTAX).decode(errors="surrogateescape")
    values = formula.parse(text)(samples.POINTS + 0.1)
    assert values.shape == (len(samples.POINTS),) and values.dtype == float and np.isfinite(values).all()


def stored_matrix(rng, folder):
    """The checksum is made right, or it would stop every case. What loads is then used."""
    source, path = rng.choice(sorted((DATA / "format_1").iterdir())), folder / "A"
    if rng.random() < 0.3:
        data, split = source.read_bytes()[:-32], rng.choice([900, 10**6])
        data = damage(data[:split], rng) + data[split:]
        path.write_bytes(data + hashlib.sha256(data).digest())
    else:
        labels, stored = container.read(source)
        for name in rng.choices(list(stored), k=rng.choice([1, 1, 2])):
            stored[name] = damage_array(stored[name], rng)
        container.write(path, labels, stored)
    obj = hf.load(path)
    with np.errstate(all="ignore"):
        X = np.ones((obj.shape[0], 5))
        for op in [obj.inv, obj.L, obj.U] if hasattr(obj, "inv") else [obj]:
            assert (op @ X).shape == (op.T @ X).shape == X.shape and len(op @ X[:, 0]) == len(X)
        if not hasattr(obj, "inv"):
            assert obj.toarray().shape == obj.shape
            with contextlib.suppress(np.linalg.LinAlgError):
                assert hf.lu(obj, rank=2).shape == obj.shape


TARGETS = {
    "gmsh": partial(mesh_file, "gmsh", "*.msh"),
    "abaqus": partial(mesh_file, "abaqus", "*.inp"),
    "triangle": partial(mesh_file, "triangle", "*.node"),
    "freefem": partial(mesh_file, "freefem", "*.freefem"),
    "off": partial(mesh_file, "off", "*.off"),
    **{word: partial(mesh_file, word, "*.none") for word in ("netgen", "comsol", "universal", "kratos", "obj", "xdmf")},
    "nastran": partial(mesh_file, "nastran", "*.bdf"),
    "ply": partial(mesh_file, ("ply", ".ply", "binary .ply"), "*.ply"),
    "dolfin": partial(mesh_file, ".xml", "*.xml"),
    "tables": tables,
    "solids": solids,
    "arrays": bare_arrays,
    "formula": typed_formula,
    "load": stored_matrix,
}


def is_deliberate(error):
    """Raised by a check of ours, rather than by NumPy on the way. The readers only put the path before it."""
    while "{path}: " in (last := traceback.extract_tb(error.__traceback__)[-1]).line and error.__context__:
        error = error.__context__
    return (
        last.line.startswith("raise") and Path(last.filename).is_relative_to(Path(hf.__file__).parent)
    ) or last.filename.endswith(".pyx")


def run(target, case, folder):
    """Whether the input was accepted."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", UserWarning)
        try:
            TARGETS[target](random.Random(case), folder)
        except ValueError as error:
            assert is_deliberate(error), f"case {case} of {target}"
            return False
        except Exception as error:
            raise AssertionError(f"case {case} of {target}") from error
    return True


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("targets", nargs="+", choices=TARGETS)
    parser.add_argument("--seconds", type=float, default=600, help="for each target")
    parser.add_argument("--first", type=int, default=0)
    arguments = parser.parse_args()
    for target in arguments.targets:
        outcomes, end = Counter(), time.monotonic() + arguments.seconds
        with tempfile.TemporaryDirectory() as folder:
            for case in itertools.takewhile(
                lambda _, end=end: time.monotonic() < end, itertools.count(arguments.first)
            ):
                faulthandler.dump_traceback_later(20, exit=True)
                outcomes[run(target, case, Path(folder))] += 1
        print(f"{target}: {outcomes[True]} accepted, {outcomes[False]} refused", flush=True)


if __name__ == "__main__":
    main()
