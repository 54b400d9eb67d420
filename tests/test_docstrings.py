"""Every public name has a docstring, and each example in one gives what it says."""

import doctest
import importlib
import inspect
import pkgutil

import numpy as np
import pytest
from cases import needs_gmsh

import pyhfrac as hf

NAMES = [module.name for module in pkgutil.walk_packages(hf.__path__, "pyhfrac.")]
MODULES = [importlib.import_module(name) for name in NAMES if not name.rpartition(".")[2].startswith("_")]
EXAMPLES = [test for module in MODULES for test in doctest.DocTestFinder().find(module) if test.examples]

PUBLIC = [getattr(hf, name) for name in hf.__all__ if not inspect.ismodule(getattr(hf, name))]
PUBLIC += [getattr(hf.meshes, name) for name in hf.meshes.__all__]
PUBLIC += [getattr(hf.kernels, name) for name in hf.kernels.__all__]
PUBLIC += [hf.studies.rank_study, hf.comparison.compare_formats]


@pytest.mark.parametrize(
    "test", [pytest.param(test, id=test.name, marks=[needs_gmsh] * ("polygon" in test.name)) for test in EXAMPLES]
)
def test_example(test, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test.globs = {"hf": hf, "np": np}
    report = []
    doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test, out=report.append)
    assert not report, "".join(report)


@pytest.mark.parametrize("public", PUBLIC, ids=lambda public: public.__name__)
def test_public_names_are_documented(public):
    text = inspect.getdoc(public)
    assert "Examples\n--------" in text
    if inspect.isfunction(public):
        assert all(name in text.partition("Parameters\n")[2] for name in inspect.signature(public).parameters)
        return
    for name, member in vars(public).items():
        if not name.startswith("_") and (callable(member) or isinstance(member, property | classmethod)):
            assert inspect.getdoc(getattr(public, name)), name


@pytest.mark.parametrize("public", PUBLIC, ids=lambda public: public.__name__)
def test_help_opens_with_a_short_signature(public):
    members = [member for name, member in vars(public).items() if not name.startswith("_")]
    for function in public, *filter(inspect.isfunction, members):
        assert len(str(inspect.signature(function))) < 600, function
