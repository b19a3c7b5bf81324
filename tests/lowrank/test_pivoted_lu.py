"""Algorithms 4.1 and 4.4 of Shabat et al."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import oplowrank as olr
from tests.helpers import Spy, bare, distance, norm, random, with_spectrum

S = 0.6 ** np.arange(80)


@pytest.fixture(params=["pivoted", "fast_pivoted"])
def method(request):
    return request.param


def test_it_is_the_published_formula(method, rng):
    M, G, k = with_spectrum(rng, (90, 80), 0.9 ** np.arange(80)), random(rng, (80, 13)), 10
    Y = M @ G
    PLy = scipy.linalg.lu(Y, permute_l=True)[0][:, :k]
    F = olr.lu(spy := olr.counted(M), k, method=method, sketch=G, certify=False, rng=0)
    if method == "fast_pivoted":
        J = scipy.linalg.qr(Y.T, pivoting=True)[2][:13]
        M = Y @ np.linalg.solve(Y[J], M[J])
    np.testing.assert_allclose(F.to_dense(), PLy @ np.linalg.pinv(PLy) @ M, atol=1e-13)
    assert spy.products == 13 + (k if method == "pivoted" else 13) + 5  # with the test of M


def test_the_factors_and_the_bound(method, dtype, rng):
    spy = Spy(M := with_spectrum(rng, (120, 80), S, dtype))
    F = olr.lu(spy.op, 12, method=method, rng=0)
    assert (F.dtype, F.rank, F.products) == (dtype, 12, spy.products)
    error = norm(M[F.row_perm][:, F.col_perm] - np.tril(F.L) @ np.triu(F.U))
    assert error <= F.error <= 2.6 * error
    assert error <= 15 * S[12]


def test_power_steps_lower_the_error(rng):
    M = with_spectrum(rng, (300, 200), 1 / np.arange(1, 201))
    plain, powered = (olr.lu(M, 20, method="pivoted", power_iters=q, rng=0) for q in (0, 2))
    assert distance(M, powered) < 1.2 / 21 < distance(M, plain)


@pytest.mark.parametrize("scale", [0, 1e-170, 1, 1e170])
@pytest.mark.parametrize("shape", [(1, 1), (1, 37), (37, 1), (4, 3), (60, 13), (13, 60)])
def test_any_shape_rank_and_scale(method, shape, scale, rng):
    for rank in {1, min(shape)}:
        M = scale * with_spectrum(rng, shape, np.ones(rank), complex)
        F = olr.lu(bare(M), min(shape), method=method, rng=0)
        assert distance(M, F) <= F.error <= 1e-11 * scale
    assert olr.lu(M, 0, method=method, rng=0).error >= scale


@pytest.mark.parametrize("rtol", [None, 1e-8])
@pytest.mark.parametrize("sketch", ["subsample", "asph"])
def test_a_lone_entry_is_not_missed(method, sketch, rtol):
    M = sp.csr_array(([3.0], ([137], [137])), shape=(300, 300))
    F = olr.lu(M, 1, rtol=rtol, method=method, sketch=sketch, rng=1)
    assert np.linalg.norm(M - F.to_dense()) <= F.error < 3e-8


def test_the_worst_case_of_partial_pivoting(method):
    """The first sketch makes L the matrix itself, whose condition number is about 2⁶⁰."""
    M = np.eye(60) - np.tri(60, k=-1)
    F = olr.lu(M, 60, rtol=1e-8, method=method, sketch=np.eye(60), rng=0)
    assert distance(M, F) <= F.error <= 1e-8 * norm(M)


def test_a_tolerance_is_met_or_refused(method, rng):
    spy = Spy(M := with_spectrum(rng, (120, 80), S))
    assert olr.lu(M, 30, rtol=1e-4, method=method, rng=0).error <= 1e-4
    with pytest.raises(olr.ToleranceError, match="rank=5 is a cap") as caught:
        olr.lu(spy.op, 5, rtol=1e-4, method=method, max_products=70, rng=0)
    assert distance(M, caught.value.result) <= caught.value.result.error
    assert spy.products <= 70
    with pytest.raises(olr.ToleranceError, match="too small a budget"):
        olr.lu(M, 20, method=method, max_products=50)


def test_what_it_refuses(method, rng):
    M = random(rng, (50, 50), complex)
    with pytest.raises(ValueError, match="give a rank"):
        olr.lu(M, rtol=0.1, method=method)
    with pytest.raises(ValueError, match="side='rows'"):
        olr.lu(M, 3, method=method, side="rows")
    with pytest.raises(ValueError, match="method must be one of"):
        olr.svd(M, 3, method=method)
    wrong = olr.from_function(M.shape, matmat=M.dot, rmatmat=M.T.dot, dtype=complex)
    with pytest.raises(ValueError, match="adjoint is wrong"):
        olr.lu(wrong, 3, method=method, rng=0)
