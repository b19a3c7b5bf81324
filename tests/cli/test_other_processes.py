"""The command with workers that start afresh, and on a console with few letters."""

import io
import json
import os
import subprocess
import sys

import numpy as np
import pytest

import oplowrank as olr
from oplowrank.cli.main import main
from tests.helpers import ROOT

PRODUCT = """
import multiprocessing, numpy as np, oplowrank as olr, operators as ops
from concurrent.futures import ProcessPoolExecutor
print("chatter")
def product(X):
    return np.arange(1.0, 7)[:, None] * X
"""
WORKERS = {
    "a pool of the user's own": """
pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
A = olr.from_function((6, 6), matmat=lambda X: pool.submit(product, X).result(), psd=True)
""",
    "a pool with an initializer": """
ready = False
def prepare():
    global ready
    ready = True
def when_ready(X):
    return ready * product(X)
def A():
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), prepare)
    return ops.Distributed(olr.from_function((6, 6), matmat=when_ready, psd=True), pool)
""",
    "a cluster that cannot read the file": """
import os, distributed
os.remove(__file__)
local = {"host": "127.0.0.1", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
client = distributed.Client(n_workers=1, dashboard_address=None, local_directory=".", **local)
A = ops.Distributed(olr.from_function((6, 6), matmat=product, psd=True), client)
""",
}


@pytest.mark.parametrize("workers", WORKERS)
def test_the_functions_of_a_model_reach_workers(workers, tmp_path):
    (tmp_path / "my.model-2.py").write_text(PRODUCT + WORKERS[workers])
    (tmp_path / "load.py").write_text("b = [1.0] * 6")
    line = "-m oplowrank solve my.model-2.py:A --rhs load.py:b -o x.npy --seed 0 --json"
    done = subprocess.run(
        [sys.executable, *line.split()],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["converged"]
    np.testing.assert_allclose(np.load(tmp_path / "x.npy"), 1 / np.arange(1, 7), rtol=1e-6)


def test_letters_that_the_console_lacks_are_escaped(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "ascii"))
    np.save("A.npy", np.eye(3))
    assert main(["compress", "A.npy", "--as=qr", "--rank=2", "-o", "σ.npz"]) == 0
    assert olr.load("σ.npz").rank == 2
    with pytest.raises(SystemExit, match="0"):
        main(["solve", "--help"])
    console.flush()
    assert rb"\u03c3.npz" in console.buffer.getvalue()
    assert rb"Nystr\xf6m" in console.buffer.getvalue()
