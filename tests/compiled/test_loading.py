"""When Numba is loaded, and that its cache, a fork and threads can do no harm."""

import multiprocessing
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import operators as ops
import oplowrank as olr
from oplowrank.hierarchical.trees import sweeps
from tests.helpers import ROOT, blas_counts, fgn, run_python

# A kernel for each package's loader, in a file of its own, which makes its cache ours to spoil.
PROGRAM = """
import numpy as np
from operators import _compiled
from oplowrank.numerics.compiled import jit

def double(x):
    return 2 * x

def tile(X, Y, weights, root, q, K):
    K[0, 0] = 7

_compiled._exponential_tile, K = tile, np.zeros((1, 1))
_compiled.tile(1)(K, K, K[0], True, (1.0,), K)
assert (jit.kernel(double)(3), K[0, 0]) == (6, 7)
found = jit._compiled(double, cache=True), _compiled.tile(1)
print(sum(len(function.stats.cache_hits) for function in found))
"""


def cache_hits(folder):
    (folder / "file").touch()
    environment = {name: value for name, value in os.environ.items() if "NUMBA" not in name}
    environment |= dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(folder / "file"))
    done = subprocess.run(
        [sys.executable, "-W", "error", folder / "program.py"],
        env=environment | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return int(done.stdout)


def test_kernels_are_cached_and_a_damaged_cache_is_passed_over(compiled, tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    assert [cache_hits(tmp_path), cache_hits(tmp_path)] == [0, 2]
    for path in tmp_path.glob("__pycache__/*.nbc"):
        path.write_bytes(path.read_bytes()[:50])
    assert cache_hits(tmp_path) == 0


def test_with_nowhere_to_write_a_cache(compiled, tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    (tmp_path / "__pycache__").touch()  # a file, which stops even the superuser
    assert cache_hits(tmp_path) == 0


def test_a_small_job_does_not_load_numba():
    run_python("""
        import sys, numpy as np, operators as ops, oplowrank as olr
        H = olr.hss(ops.gallery.fgn(10_000), rng=0)
        H.factor().solve(H @ np.ones(10_000))
        K = ops.Kernel(ops.kernels.Matern(0.2, nu=1.5), np.linspace(0, 1, 2000))
        olr.h2(K, method="products", rng=0)
        assert "numba" not in sys.modules
    """)


@pytest.mark.parametrize(
    "absent", ["sys.modules['numba'] = None", "os.environ['NUMBA_DISABLE_JIT'] = '1'"]
)
def test_a_large_job_does_without_numba(absent):
    run_python(f"""
        import os, sys
        {absent}
        import numpy as np, operators as ops, oplowrank as olr
        from oplowrank.numerics.compiled import jit
        jit.LARGE_JOB = ops._compiled.LARGE_MATRIX = 0
        K = ops.Kernel(ops.kernels.Matern(0.2, nu=0.5), np.linspace(0, 1, 500))
        assert np.allclose(olr.hss(K, rng=0).factor() @ (K @ np.ones(500)), 1)
        assert not jit._compiled.cache_info().currsize and K._compiled is None
    """)


def test_threaded_products_while_the_process_ends():
    run_python("""
        import atexit, os, numpy as np, operators as ops, scipy.linalg, threadpoolctl
        threadpoolctl.threadpool_limits(2)
        ops._compiled.LARGE_MATRIX, x = 0, np.linspace(0, 1, 600)
        K, T = ops.Kernel(ops.kernels.Matern(1, nu=0.5), x), ops.Toeplitz(np.exp(-x))
        M = scipy.linalg.toeplitz(np.exp(-x))
        K @ x
        atexit.register(os._exit, 1)
        atexit.register(lambda: np.allclose([K @ x, T @ M @ x], [M @ x, M @ M @ x]) and os._exit(0))
    """)


def solved(seed):
    F = olr.hss(ops.gallery.fgn(600), leaf_size=16, rng=0).factor()
    return F @ np.random.default_rng(seed).standard_normal(600)


@pytest.fixture
def users(compiled, monkeypatch):
    """The threads that run the kernels of a sweep, which even a small matrix shares out."""
    found, run = set(), sweeps._Run.run
    monkeypatch.setattr(sweeps, "_LARGE", 0)
    monkeypatch.setattr(sweeps, "CHUNK", 256)
    monkeypatch.setattr(
        sweeps._Run, "run", lambda *given: found.add(threading.get_ident()) or run(*given)
    )
    return found


def test_the_limit_on_threads_is_kept_and_changes_no_bit(users):
    with threadpool_limits(1):
        alone = solved(0)
        assert users == {threading.get_ident()}
    with threadpool_limits(2):
        np.testing.assert_array_equal(solved(0), alone)
        assert blas_counts() == {2}


def test_several_threads_at_once(users):
    with threadpool_limits(2), ThreadPoolExecutor(3) as pool:
        results = list(pool.map(solved, range(3)))
    for seed, x in enumerate(results):
        b = np.random.default_rng(seed).standard_normal(600)
        np.testing.assert_allclose(x, np.linalg.solve(fgn(600), b), atol=1e-4)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")
def test_a_forked_process(users):
    with threadpool_limits(2):
        expected = solved(0)
        with multiprocessing.get_context("fork").Pool(1) as pool:
            np.testing.assert_array_equal(pool.apply_async(solved, [0]).get(60), expected)
