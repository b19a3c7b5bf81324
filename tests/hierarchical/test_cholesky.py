import numpy as np
import pytest
import scipy.linalg

import operators as ops
import oplowrank as olr
from oplowrank.testing import check_operator
from tests.helpers import cauchy, fgn, norm, random, rq


@pytest.mark.parametrize(
    ("n", "leaf_size"), [(1, 8), (2, 1), (5, 1), (33, 2), (67, 8), (128, 16), (257, 48), (401, 30)]
)
def test_against_lapack(n, leaf_size, dtype):
    H = olr.hss(fgn(n, dtype), rtol=1e-4, leaf_size=leaf_size, rng=0)
    M, F = H.to_dense().astype(np.promote_types(dtype, float)), H.factor()
    rounding = 500 * float(np.finfo(dtype).eps)
    check_operator(F, np.linalg.inv(M), rtol=rounding)
    sign, logdet = F.slogdet()
    assert sign == 1
    assert logdet == pytest.approx(np.linalg.slogdet(M)[1], abs=n * rounding)
    np.testing.assert_allclose(F.diagonal(), np.linalg.inv(M).diagonal(), rounding)
    W = F.sqrt()
    dense = W.to_dense()
    assert (W.shape, W.dtype) == (M.shape, dtype)
    assert norm(dense @ dense.conj().T - M) <= rounding * norm(M)
    check_operator(W, dense, rtol=rounding)


def test_the_determinant_of_second_differences_is_n_plus_one():
    F = olr.hss(ops.laplacian(9001), rtol=1e-13, rng=0).factor()
    assert F.slogdet().logabsdet == pytest.approx(np.log(9002), abs=1e-6)


@pytest.mark.parametrize("condition", [1e4, 1e8, 1e12])
def test_the_backward_error_is_rounding(condition, rng):
    K = scipy.linalg.toeplitz(np.exp(-((np.arange(700) / 40) ** 2)))
    H = olr.hss(K, rtol=1e-13, rng=0).shift(norm(K) / condition)
    M, F = H.to_dense(), H.factor()
    for b in (random(rng, 700), M @ random(rng, 700)):
        x = F.solve(b)
        assert np.linalg.norm(b - M @ x) <= 1e-14 * norm(K) * np.linalg.norm(x)
    W = F.sqrt().to_dense()
    assert norm(W @ W.T - M) <= 1e-14 * norm(K)


@pytest.mark.parametrize("scale", [1e-150, 1, 1e150])
def test_rank_zero_levels_at_any_scale(scale):
    d = scale * np.linspace(1, 2, 301)
    H = olr.hss(olr.diagonal(d), rng=0)
    F = H.factor()
    assert set(H.ranks) == {0}
    np.testing.assert_allclose(F.solve(d), 1)
    np.testing.assert_allclose(np.diag((F.sqrt() @ F.sqrt().H).to_dense()), d)
    assert F.slogdet()[1] == pytest.approx(np.log(d).sum())


@pytest.mark.parametrize(("M", "cause"), [(-fgn(200), "indefinite"), (cauchy(200), "Hermitian")])
def test_what_is_not_definite_has_no_square_root(M, cause):
    F = olr.hss(M, rng=0).factor()
    assert not F.psd
    with pytest.raises(olr.NotPositiveDefiniteError, match=cause):
        F.sqrt()


def test_an_indefinite_compression_is_not_shifted():
    H = olr.hss(rq(800), rtol=1e-2, rng=0)
    M, F = H.to_dense(), H.factor()
    assert np.linalg.eigvalsh(M)[0] < 0
    assert not F.psd
    assert norm(F @ M - np.eye(800)) < 1e-6


def test_solve_refuses_a_bad_right_hand_side():
    F = olr.hss(np.eye(3), rng=0).factor()
    with pytest.raises(ValueError, match="NaN"):
        F.solve([1, np.nan, 0])
    with pytest.raises(ValueError, match="shape"):
        F.solve([1, 2])
