"""Fixtures for the tests, and for the examples in docstrings and docs."""

import os
from pathlib import Path

import numpy as np
import pytest

import operators as ops
import oplowrank as olr
from operators import _compiled
from oplowrank.numerics.compiled import jit

# Absolute, because some tests change the working folder.
DATA = os.path.abspath(folder) if (folder := os.environ.get("OPLOWRANK_DATA")) else None

os.environ["MPLBACKEND"] = "agg"  # the examples open no windows


def pytest_addoption(parser):
    parser.addoption("--compiled", action="store_true", help="compiled kernels at every size")


def pytest_configure(config):
    if config.getoption("--compiled"):
        jit.LARGE_JOB = _compiled.LARGE_MATRIX = 0
        if not jit.pays(0):
            raise pytest.UsageError("--compiled needs Numba: install the extra `fast`")


@pytest.fixture(autouse=True)
def _usual_imports(doctest_namespace, request):
    doctest_namespace.update(np=np, olr=olr, ops=ops)
    if isinstance(request.node, pytest.DoctestItem):  # the examples write where they run
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))


@pytest.fixture
def compiled(monkeypatch):
    """A switch: ``compiled(True)`` gives the compiled kernels at every size, and False at none."""
    if not jit.pays(jit.LARGE_JOB):
        pytest.skip("needs Numba: install the extra `fast`")

    def switch(on):
        monkeypatch.setattr(jit, "LARGE_JOB", 0 if on else np.inf)
        monkeypatch.setattr(_compiled, "LARGE_MATRIX", 0 if on else np.inf)

    switch(True)
    return switch


@pytest.fixture
def rng():
    return np.random.default_rng(2718)


@pytest.fixture(params=["float32", "float64", "complex64", "complex128"])
def dtype(request):
    return np.dtype(request.param)


@pytest.fixture
def data():
    """The path of a public data file, by its name."""

    def find(name):
        if not DATA or not Path(DATA, name).exists():
            pytest.skip(f"needs {name}: set OPLOWRANK_DATA to a folder that holds it")
        return Path(DATA, name)

    return find
