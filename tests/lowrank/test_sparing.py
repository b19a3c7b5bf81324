"""Compression that reads little, or reads once."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp

import operators as ops
import oplowrank as olr
from tests.helpers import Spy, bare, distance, norm, with_spectrum


@pytest.mark.parametrize("sketch", ["subsample", "asph"])
@pytest.mark.parametrize("factorize", [olr.svd, olr.cur, olr.interpolative, olr.lu])
def test_a_kernel_is_compressed_from_few_entries(factorize, sketch, rng):
    n, evaluated = 20_000, []
    x, y = rng.random(n), 1.5 + rng.random(n)

    def kernel(X, Y):
        evaluated.append(len(X) * len(Y))
        return 1 / np.subtract.outer(X, Y)

    F = factorize(ops.Kernel(kernel, x, y), rtol=1e-8, sketch=sketch, certify=False, rng=0)
    assert sum(evaluated) < 1000 * n
    assert F.error is None
    truth = kernel(x[:300], y[:300])
    assert norm(F.entries(range(300), range(300)) - truth) < 1e-8 * norm(truth)


@pytest.mark.parametrize("sketch", ["ah", "af", "unit_diagonal", "sparse_circulant"])
@pytest.mark.parametrize("factorize", [olr.svd, olr.interpolative])
def test_a_sketch_of_adjacent_columns_is_not_judged_on_their_neighbours(factorize, sketch):
    x, y = np.linspace(0, 1, 600), np.linspace(2, 3, 500)
    K, M = ops.Kernel(lambda X, Y: 1 / np.subtract.outer(X, Y), x, y), 1 / np.subtract.outer(x, y)
    F = factorize(K, rtol=1e-8, sketch=sketch, certify=False, rng=0)
    assert distance(M, F) <= 1e-8 * norm(M)
    assert F.products < 300


def test_an_entry_that_only_one_sketch_sees_does_not_cast_doubt_on_the_adjoint():
    evaluated = []

    def kernel(X, Y):
        evaluated.append(len(X) * len(Y))
        return np.outer(X == 77, Y == 3) * 1.0

    K = ops.Kernel(kernel, np.arange(1000), hermitian=False)
    olr.svd(K, 1, sketch=olr.sketches.UnitDiagonal(1000, 12, rng=0), certify=False, rng=0)
    assert sum(evaluated) < 40 * 1000


@pytest.mark.parametrize("method", ["two_sided", "one_pass", "two_sketch"])
def test_one_pass_is_one_call_a_side(method, rng):
    spy = Spy(M := with_spectrum(rng, (300, 200), np.ones(8)))
    F = olr.svd(spy.op, 8, method=method, certify=False, rng=0)
    assert spy.calls == 2
    assert distance(M, F) < 1e-12


@pytest.mark.parametrize("sketch", ["gaussian", "srft", "sparse_sign"])
def test_streaming_by_rows_updates_and_merging(sketch, dtype, rng):
    s = 0.5 ** np.arange(60)
    M = with_spectrum(rng, (211, 150), s, dtype)
    first, second = (
        olr.StreamingSketch(M.shape, 20, sketch=sketch, dtype=dtype, rng=3) for _ in "ab"
    )
    first.add_rows(100, M[100:] / 2)
    first.add_rows(0, sp.csr_array(M[:100] / 2))
    second.add(bare(M / 2))
    first.merge(pickle.loads(pickle.dumps(second)))
    F = first.svd(rtol=1e-4)
    assert distance(M, F) <= F.error <= 1e-4
    assert (F.dtype, F.rank <= 17) == (dtype, True)
    F = first.svd(6)
    assert distance(M, F) <= min(F.error, 1.01 * s[6])


def test_streaming_counts_the_rounding_of_pieces_that_cancel(rng):
    M, large = with_spectrum(rng, (90, 80), np.ones(3)), 1e9 * rng.random((90, 80))
    stream = olr.StreamingSketch(M.shape, 3, rng=0)
    for piece in (large, M, -large):
        stream.add(piece)
    F = stream.svd()
    assert 1e-9 < distance(M, F) <= F.error


def test_streaming_refuses_what_does_not_fit_and_loses_nothing(rng):
    M = with_spectrum(rng, (90, 80), 0.9 ** np.arange(80))
    stream = olr.StreamingSketch(M.shape, 5, rng=0)
    stream.add(M)
    before = stream.svd().to_dense()
    for match, act in {
        "dimension mismatch": lambda: stream.add(M.T),
        "does not fit": lambda: stream.add_rows(85, M[:10]),
        "complex": lambda: stream.add(1j * M),
        "NaN": lambda: stream.add(np.nan * M),
        "same integer seed": lambda: stream.merge(olr.StreamingSketch(M.shape, 5, rng=1)),
        "sketched for": lambda: stream.svd(6),
    }.items():
        with pytest.raises((ValueError, TypeError), match=match):
            act()
    np.testing.assert_array_equal(stream.svd().to_dense(), before)
    with pytest.raises(olr.ToleranceError, match="higher rank") as caught:
        stream.svd(rtol=1e-3)
    assert distance(M, caught.value.result) <= caught.value.result.error
