import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.spatial.distance import cdist

import operators as ops
import oplowrank as olr
from tests.helpers import bare, distance, norm, random


def matern(X, Y):
    d = 4 * cdist(X.reshape(len(X), -1), Y.reshape(len(Y), -1))
    return (1 + d) * np.exp(-d)


def assert_certified(M, H, rtol):
    assert distance(M, H) <= H.error <= rtol * norm(M)


def refused(A, message, **options):
    with pytest.raises(olr.ToleranceError, match=message) as caught:
        olr.hss(A, rng=0, **options)
    return caught.value.result


CLOUDS = {
    "one": lambda rng: rng.random(1),
    "one leaf": lambda rng: rng.random((37, 2)),
    "plane": lambda rng: rng.random((307, 2)),
    "eight dimensions": lambda rng: rng.random((200, 8)),
    "duplicates": lambda rng: rng.choice(rng.random(40), 400),
    "all the same": lambda rng: np.ones((300, 2)),
    "every scale": lambda rng: 10 ** rng.uniform(-9, 2, 601),
}


@pytest.mark.parametrize("cloud", CLOUDS)
def test_one_product_certifies_it(cloud, rng):
    x = CLOUDS[cloud](rng)
    M = matern(x, x) + 0.1 * np.eye(len(x))
    for rtol in (1e-3, 1e-11):
        A = olr.counted(ops.Kernel(matern, x).shift(0.1))
        H = olr.hss(A, points=x, rtol=rtol, rng=0)
        assert_certified(M, H, rtol)
        assert (H.hermitian, A.calls, A.products) == (True, 1, H.products)
    assert H.factor().slogdet()[1] == pytest.approx(np.linalg.slogdet(M)[1], abs=1e-6)


@pytest.mark.parametrize("leaf_size", [1, 48])
def test_rows_and_columns_of_different_ranks(leaf_size, dtype, rng):
    def causal(X, Y):
        d = np.subtract.outer(X, Y)
        return ((d >= 0) / (1 + 50 * d * d) * (np.exp(1j * d) if dtype.kind == "c" else 1)).astype(
            dtype
        )

    x = rng.random(150)
    H = olr.hss(ops.Kernel(causal, x), points=x, leaf_size=leaf_size, rng=0)
    assert (H.dtype, H.hermitian) == (dtype, False)
    assert_certified(causal(x, x), H, 1e-4 if dtype.char in "fF" else 1e-8)
    assert norm(H.factor() @ H.to_dense() - np.eye(150)) < 1e4 * np.finfo(dtype).eps


@pytest.mark.parametrize("scale", [0, 1e-150, 1e150])
def test_any_scale(scale, rng):
    x = rng.random(300)
    H = olr.hss(scale * ops.Kernel(matern, x), points=x, rng=0)
    assert_certified(scale * matern(x, x), H, 1e-8)
    assert max(H.ranks) == (4 if scale else 0)


def test_without_the_check_few_entries_are_read(rng):
    x, sizes = 50 * rng.random(12_000), []

    def kernel(X, Y):
        sizes.append(len(X) * len(Y))
        return matern(X, Y)

    A = olr.counted(ops.Kernel(kernel, x))
    sizes.clear()
    H = pickle.loads(pickle.dumps(olr.hss(A, points=x, certify=False, rng=0)))
    assert (H.error, H.products, A.products) == (None, 0, 0)
    assert sum(sizes) < 0.05 * len(x) ** 2
    assert norm(H.entries(slice(40), slice(None)) - matern(x[:40], x)) < 1e-9


def test_the_check_finds_an_entry_that_the_points_do_not_predict():
    x = np.linspace(0, 1, 700)
    spike = sp.coo_array(([1.0], ([13], [601])), shape=(700, 700))
    A = olr.counted(ops.Kernel(matern, x) + spike)
    H = olr.hss(A, points=x, rng=0)
    assert_certified(matern(x, x) + spike, H, 1e-8)
    assert A.calls > 1


def test_the_probes_find_a_kink_that_the_first_samples_miss():
    def triangle(X, Y):
        return np.maximum(0, 1 - np.abs(np.subtract.outer(X, Y)) / 0.4)

    x = np.linspace(0, 1, 500)
    H = olr.hss(ops.Kernel(triangle, x), points=x, leaf_size=16, certify=False, rng=0)
    assert distance(triangle(x, x), H) <= 1e-8 * norm(triangle(x, x))


def test_rank_alone_and_as_a_cap(rng):
    x = rng.random((300, 2))
    K, M = ops.Kernel(matern, x), matern(x, x)
    H = olr.hss(K, points=x, rank=12, rng=0)
    assert set(H.ranks) == {12}
    assert distance(M, H) <= H.error <= 2.5 * distance(M, H) < 0.01 * norm(M)
    H = refused(K, "rank=12", points=x, rank=12, rtol=1e-8)
    assert distance(M, H) <= H.error
    refused(K, "rank=12", points=x, rank=12, rtol=1e-8, certify=False)


@pytest.mark.parametrize("certify", [True, False])
def test_rounding_and_noise_are_refused_at_low_rank(certify, rng):
    def noisy(X, Y):
        return matern(X, Y) * (1 + 1e-10 * np.sin(1e9 * np.multiply.outer(X, Y)))

    x = rng.random(500)
    for kernel, rtol in ((matern, 1e-17), (noisy, 1e-13)):
        H = refused(
            ops.Kernel(kernel, x), "rounding and noise", points=x, rtol=rtol, certify=certify
        )
        assert max(H.ranks) < 16
        assert distance(kernel(x, x), H) <= (H.error or 1e-7)


@pytest.mark.parametrize("budget", [0, 1, 2, 5, 14, 40])
def test_the_budget_is_never_exceeded(budget, rng):
    x = rng.random((200, 2))
    A = olr.counted(ops.Kernel(matern, x))
    if budget < 14:
        H = refused(A, "max_products", points=x, max_products=budget)
        assert H is None or distance(matern(x, x), H) <= H.error
    else:
        assert_certified(matern(x, x), olr.hss(A, points=x, max_products=budget, rng=0), 1e-8)
    assert A.products <= budget


def test_a_false_declaration_is_named(rng):
    x = rng.random(200)
    K = ops.Kernel(lambda X, Y: X[:, None] * matern(X, Y), x)
    with pytest.raises(ValueError, match="not Hermitian"):
        olr.hss(olr.aslinearoperator(K, hermitian=True), points=x, certify=False, rng=0)


def test_entries_that_contradict_the_products_are_refused(rng):
    class Careless(ops.Kernel):
        def _entries(self, rows, cols):
            return 1.01 * super()._entries(rows, cols)

    x = rng.random(100)
    H = refused(Careless(matern, x), "disagree", points=x)
    assert distance(matern(x, x), H) <= H.error


def test_running_out_of_memory_is_a_tolerance_error(monkeypatch, rng):
    monkeypatch.setattr("oplowrank.numerics.memory._SMALL", 0)
    monkeypatch.setattr("oplowrank.numerics.memory.available_bytes", lambda: 5e6)
    refused(random(rng, (600, 600)), "memory", points=np.arange(600), method="entries")


def test_the_method_can_be_chosen(rng):
    x = rng.random(300)
    M, options = matern(x, x), {"points": x, "certify": False, "rng": 0}
    assert olr.hss(M, method="entries", **options).products == 0
    assert olr.hss(M, **options).products > 0
    assert olr.hss(ops.Kernel(matern, x), method="products", **options).products > 0
    with pytest.raises(ValueError, match="offers entries"):
        olr.hss(bare(M), method="entries", points=x)
    with pytest.raises(ValueError, match="points="):
        olr.hss(M, method="entries")
    with pytest.raises(ValueError, match="method must be"):
        olr.hss(M, method="fast")
