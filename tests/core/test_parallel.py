from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import operators as ops
import oplowrank as olr
from benchmarks.problems import fgn
from oplowrank.core.parallel import CHUNK, spread


def blas_threads():
    return {info["num_threads"] for info in threadpool_info() if info["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def _two_threads():
    with threadpool_limits(2):
        if blas_threads() != {2}:
            pytest.skip("this BLAS cannot be set to two threads")
        yield


def test_blas_is_held_during_tasks_and_restored_after_ctrl_c():
    def task(chunk):
        assert blas_threads() == {1}
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        spread(task, 8, CHUNK)
    assert blas_threads() == {2}


def test_the_users_operator_keeps_its_threads():
    T, seen = ops.Toeplitz(fgn(6000)), set()

    def product(X):
        seen.update(blas_threads())
        return T @ X

    olr.preconditioners.hss(olr.from_function(T.shape, matmat=product, psd=True), rng=0)
    assert seen == {2}


def test_concurrent_compressions_agree_and_restore_blas():
    T, x = ops.Toeplitz(fgn(5000)), np.ones(5000)
    with ThreadPoolExecutor(3) as pool:
        for y in pool.map(lambda _: olr.hss(T, rng=0) @ x, range(3)):
            np.testing.assert_allclose(y, T @ x, rtol=1e-6)
    assert blas_threads() == {2}
