"""Products and solves by subtrees, which only large matrices would otherwise reach."""

import pickle

import numpy as np
import pytest
import scipy.linalg

import oplowrank as olr
from oplowrank.hierarchical.trees import sweeps
from tests.helpers import random


@pytest.fixture(autouse=True)
def _small_subtrees(monkeypatch):
    monkeypatch.setattr(sweeps, "CHUNK", 64)
    monkeypatch.setattr(sweeps, "_LARGE", 0)


def uneven(definite, dtype, rng):
    """Leaves of two sizes, and ranks that differ from node to node."""
    M = scipy.linalg.toeplitz(0.5 ** np.arange(403)).astype(dtype)
    for start in range(0, 380, 110):
        W = random(rng, (45, 1 + start // 30), dtype) / 8
        M[start : start + 45, start : start + 45] += W @ W.conj().T
    M *= 1 if definite else 1 + rng.random(403)
    H = olr.hss(M, rtol=1e-13, leaf_size=13, rng=rng).recompress(1e-12)
    assert len(set(H._form.levels[1].U.cols)) > 1
    return M, H


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("definite", [True, False])
def test_products_and_solves_agree_with_lapack(definite, dtype, rng):
    M, H = uneven(definite, dtype, rng)
    F, inverse = H.factor(), np.linalg.inv(M)
    for width in 1, 2, 9:
        X = random(rng, (width, 403), dtype).T
        X.flags.writeable = False
        for A, dense in (H, M), (F, inverse):
            np.testing.assert_allclose(A @ X, dense @ X, rtol=0, atol=1e-9)
            np.testing.assert_allclose(A.H @ X, dense.conj().T @ X, rtol=0, atol=1e-9)
    assert len(H._sweeps[0]._plans[1][0]) > 2


def test_the_square_root_and_its_adjoint(rng):
    M, H = uneven(True, complex, rng)
    W, X = H.factor().sqrt(), random(rng, (403, 3), complex)
    np.testing.assert_allclose(W @ (W.H @ X), M @ X, rtol=0, atol=1e-9)


def test_variants_share_their_plans(rng):
    M, H = uneven(False, float, rng)
    loaded, x = pickle.loads(pickle.dumps(H)), random(rng, 403)
    np.testing.assert_allclose(loaded.shift(1).H @ x, M.T @ x + x, rtol=0, atol=1e-9)
    assert loaded._sweeps[1]._plans


def test_plans_are_not_pickled(rng):
    M, H = uneven(True, float, rng)
    x = random(rng, 403)
    for A, dense in (H, M), (H.factor(), np.linalg.inv(M)):
        before = len(pickle.dumps(A))
        first, _ = A @ x, A @ (2 * x)
        data = pickle.dumps(A)
        assert len(data) < before + 1000
        np.testing.assert_array_equal(pickle.loads(data) @ x, first)
        np.testing.assert_allclose(first, dense @ x, rtol=0, atol=1e-8)
