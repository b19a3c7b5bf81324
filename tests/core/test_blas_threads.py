"""Holding BLAS, with the real one and with stand-ins for those of other machines."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from types import SimpleNamespace

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from operators import _threads
from operators._common import by_panels
from oplowrank.numerics import blas_threads
from oplowrank.numerics.parallel import each, one_thread, thread_limit
from tests.helpers import blas_counts, run_python


class Blas:
    """A controller of threadpoolctl. As in MKL, a thread's own setting of 0 means the default."""

    def __init__(self, per_thread, internal_api="other"):
        self.state = threading.local() if per_thread else SimpleNamespace()
        self.default, self.internal_api = 4, internal_api

    def get_num_threads(self):
        return getattr(self.state, "threads", 0) or self.default

    def set_num_threads(self, threads):
        previous, self.state.threads = getattr(self.state, "threads", 0), threads
        return previous

    num_threads = property(get_num_threads)


@pytest.fixture
def install(monkeypatch):
    def install(*controllers):
        libraries = list(map(blas_threads._Library, controllers))
        monkeypatch.setattr(blas_threads, "_libraries", lambda: libraries)
        monkeypatch.setattr(_threads, "_libraries", lambda: controllers)

    return install


@pytest.fixture
def elsewhere():
    """Calls a function on one other thread, which lives on between the calls."""
    with ThreadPoolExecutor(1) as pool:
        yield lambda function, *args: pool.submit(function, *args).result()


@pytest.fixture
def _real_blas_at_two():
    with threadpool_limits(2):
        if blas_counts() != {2}:
            pytest.skip("this BLAS cannot be set to two threads")
        yield


@pytest.mark.parametrize("per_thread", [False, True])
def test_overlapping_holds_last_to_their_ends_and_no_longer(per_thread, install, elsewhere):
    install(blas := Blas(per_thread))
    second = ExitStack()
    with one_thread():
        elsewhere(second.enter_context, one_thread())
        assert (blas.num_threads, thread_limit()) == (1, 4)
    assert (elsewhere(blas.get_num_threads), elsewhere(thread_limit)) == (1, 4)
    elsewhere(second.close)
    assert blas.num_threads == elsewhere(blas.get_num_threads) == 4


@pytest.mark.usefixtures("_real_blas_at_two")
def test_the_real_blas_is_restored_by_a_thread_that_did_not_hold_it_first(elsewhere):
    before, second = elsewhere(blas_counts), ExitStack()
    with one_thread():
        elsewhere(second.enter_context, one_thread())
    assert elsewhere(blas_counts) == {1}
    elsewhere(second.close)
    assert (blas_counts(), elsewhere(blas_counts)) == ({2}, before)


def test_a_thread_that_has_held_blas_does_not_keep_others_from_limiting_it():
    run_python("""
        import os
        os.environ["OPENBLAS_NUM_THREADS"] = "2"
        from concurrent.futures import ThreadPoolExecutor
        from threadpoolctl import threadpool_limits
        from oplowrank.numerics.parallel import each
        from tests.helpers import blas_counts
        with ThreadPoolExecutor(1) as pool:
            pool.submit(each, abs, range(5)).result()
            with threadpool_limits(1):
                assert blas_counts() <= {1}
    """)


@pytest.mark.parametrize("limit", [1, 2])
def test_a_limit_that_ends_during_a_hold_stays_ended(limit, install, elsewhere):
    install(blas := Blas(per_thread=False))
    blas.set_num_threads(limit)
    with one_thread():
        elsewhere(blas.set_num_threads, 4)
    assert blas.num_threads == 4


def test_each_of_our_threads_holds_a_setting_of_its_own(install):
    install(Blas(per_thread=False), mkl := Blas(per_thread=True, internal_api="mkl"))
    together = threading.Barrier(3, timeout=30)
    assert each(lambda _: (together.wait(), mkl.num_threads)[1], range(3)) == [1, 1, 1]
    mkl.default = 7
    assert mkl.num_threads == 7


def test_the_threads_of_a_product_inherit_the_callers_limit(install):
    install(blas := Blas(per_thread=True))
    blas.set_num_threads(2)
    assert (by_panels(lambda X: X * blas.num_threads, np.ones((1, 6)), 1, 1) == 2).all()


@pytest.mark.parametrize(
    ("variables", "threads"),
    [
        ({}, 12),
        ({"OMP_NUM_THREADS": "3"}, 3),
        ({"OMP_NUM_THREADS": "64"}, 12),
        ({"OMP_NUM_THREADS": " 4,2"}, 4),
        ({"OMP_NUM_THREADS": "5", "VECLIB_MAXIMUM_THREADS": "2"}, 2),
        ({"OMP_NUM_THREADS": "", "MKL_NUM_THREADS": "0", "BLIS_NUM_THREADS": "all"}, 12),
    ],
    ids=str,
)
@pytest.mark.parametrize("module", [blas_threads, _threads])
def test_without_a_blas_the_environment_decides(module, variables, threads, install, monkeypatch):
    install()
    monkeypatch.setattr(module, "_usable_cores", lambda: 12)
    for name in blas_threads._LIMIT_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert module.thread_limit() == threads


@pytest.mark.parametrize("module", [blas_threads, _threads])
def test_cores_outside_the_affinity_mask_are_not_counted(module, monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 48)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {5}, raising=False)
    assert module._usable_cores.__wrapped__() == 1
