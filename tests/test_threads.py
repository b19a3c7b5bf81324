"""One operator or factor may serve several threads at once, and a forked process."""

import multiprocessing
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

import operators as ops
import oplowrank as olr
from tests.helpers import fgn

N = 1024


@pytest.fixture(scope="module")
def operators():
    """Each with a matrix that it equals, or is the inverse of."""
    L, K = ops.laplacian((32, 32)), fgn(N)
    T, x = ops.Toeplitz(K[0]), np.linspace(0, 1, N)
    H, E = olr.hss(T, rtol=1e-12, rng=0), np.exp(-np.abs(np.subtract.outer(x, x)))
    return [
        (olr.counted(T), K, False),
        (H, K, False),
        (H.factor(), K, True),
        ((-H).factor(), -K, True),
        (T.factor(), K, True),
        (ops.Kernel(lambda X, Y: np.exp(-np.abs(np.subtract.outer(X, Y))), x), E, False),
        (ops.SparseInverse(L), L, True),
        (ops.SparseInverse(L, solver="amg"), L, True),
        (olr.preconditioners.direct(L), L, True),
        (olr.kron(sp.eye_array(32), K[:32, :32]) + L, np.kron(np.eye(32), K[:32, :32]) + L, False),
    ]


@pytest.fixture(autouse=True)
def _two_threads():
    with threadpool_limits(2):
        yield


def error(A, M, inverse, seed, width=8):
    X = np.random.default_rng(seed).standard_normal((N, width))
    return np.abs(M @ (A @ X) - X if inverse else A @ X - M @ X).max()


def test_several_threads_at_once(operators):
    before = operators[0][0].products
    with ThreadPoolExecutor(4) as pool:
        for case in operators:
            assert max(pool.map(lambda seed, case=case: error(*case, seed), range(8))) < 1e-7
    assert operators[0][0].products == before + 64


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_after_a_fork(operators):
    def work():
        """Wide enough to start the library's threads."""
        assert error(*operators[0], 0, 300) < 1e-7
        assert max(error(*case, 0) for case in operators) < 1e-7
        assert olr.hss(operators[0][0], rng=0).error < 1e-5

    work()
    child = multiprocessing.get_context("fork").Process(target=work, daemon=True)
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # BLAS's threads
        child.start()
    child.join(120)
    assert child.exitcode == 0
