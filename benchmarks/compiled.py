"""The cases whose times depend on the extra `fast` are run with it, and then without it."""

import os
import subprocess
import sys
from importlib.util import find_spec

import numpy as np

import operators as ops
import oplowrank as olr

BOTH_WAYS = {
    *("fgn", "fgn_rougher", "rq_large", "scaling", "memory", "housing", "matern", "toeplitz"),
    *("log", "green", "log_times", "interface", "slab", "spot", "koala", "scattered"),
    "kernel_product",
}


def is_installed() -> bool:
    return find_spec("numba") is not None and os.environ.get("NUMBA_DISABLE_JIT", "0") == "0"


def fill_cache() -> None:
    """Compile the kernels, so that no case is charged for it."""
    H = olr.hss(ops.gallery.fgn(80_000), rng=0)
    H.factor() @ np.ones(80_000)
    points = np.indices((150, 150)).reshape(2, -1).T
    ops.Kernel(ops.kernels.Gaussian(1), points).entries([0], [0])
    h = 1 / (1 + np.hypot(*np.ogrid[-149:150, -149:150]))
    olr.h2(ops.Convolution(h, (150, 150)), method="products", rtol=1e-4, rng=0)


def run_without(name: str) -> None:
    """In a process of its own. The targets are meant for the extra, so no miss counts."""
    command = [sys.executable, "-m", "benchmarks", name]
    print(flush=True)
    subprocess.run(command, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}, check=False)
