import multiprocessing
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import operators as ops
import oplowrank as olr
from benchmarks.problems import fgn
from oplowrank.numerics.parallel import CHUNK, each, spread
from tests.helpers import blas_counts


@pytest.fixture(autouse=True)
def _two_threads():
    with threadpool_limits(2):
        if blas_counts() != {2}:
            pytest.skip("this BLAS cannot be set to two threads")
        yield


def test_blas_is_held_during_tasks_and_restored_after_ctrl_c():
    def task(chunk):
        assert blas_counts() == {1}
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        spread(task, 8, CHUNK)
    assert blas_counts() == {2}


def test_the_users_operator_keeps_its_threads():
    T, seen = ops.Toeplitz(fgn(6000)), set()

    def product(X):
        seen.update(blas_counts())
        return T @ X

    olr.preconditioners.hss(olr.from_function(T.shape, matmat=product, psd=True), rng=0)
    assert seen == {2}


def test_concurrent_compressions_agree_and_restore_blas():
    T, x = ops.Toeplitz(fgn(5000)), np.ones(5000)
    with ThreadPoolExecutor(3) as pool:
        for y in pool.map(lambda _: olr.hss(T, rng=0) @ x, range(3)):
            np.testing.assert_allclose(y, T @ x, rtol=1e-6)
    assert blas_counts() == {2}


def on_both_threads(task):
    """The results of `task` on the caller's thread and on a helper's, which wait for each other."""
    both = threading.Barrier(2, timeout=30)
    return each(lambda _: (both.wait(), task())[1], range(2))


def test_a_fault_on_a_helper_reaches_the_caller():
    caller = threading.get_ident()
    with pytest.raises(ZeroDivisionError):
        on_both_threads(lambda: 1 / (threading.get_ident() == caller))
    assert blas_counts() == {2}
    assert len(set(on_both_threads(threading.get_ident))) == 2


def test_a_task_may_spread_work_itself():
    sums = on_both_threads(lambda: sum(spread(lambda i: sum(range(50)[i]), 50, CHUNK // 4)))
    assert sums == [1225, 1225]


def count_threads():
    return len(set(on_both_threads(threading.get_ident)))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork here")
@pytest.mark.filterwarnings("ignore:.*is multi-threaded")  # by the test runner's own threads
def test_parent_and_child_both_have_helpers_after_a_fork():
    assert count_threads() == 2
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(count_threads).get(60) == 2
    assert count_threads() == 2
