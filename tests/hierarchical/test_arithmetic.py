import functools
import pickle

import numpy as np
import pytest
import scipy.sparse as sp

import oplowrank as olr
from oplowrank.testing import check_operator
from tests.helpers import bare, cauchy, distance, fgn, norm, random, rq

N = 131
ORDER = np.random.default_rng(0).permutation(N)


@functools.cache
def compressed(matrix, dtype=float, rtol=1e-4):
    """A shuffled matrix in double precision, and its compression."""
    M = matrix(N, dtype)[np.ix_(ORDER, ORDER)]
    H = olr.hss(M, points=ORDER, rtol=rtol, leaf_size=20, rng=0)
    return M.astype(np.promote_types(dtype, float)), H


def adjoint(M):
    return M.conj().T if isinstance(M, np.ndarray) else M.H


# Functions of a Hermitian matrix, a general one, a real diagonal and two factors.
# Beside each is whether its result is Hermitian.
EXPRESSIONS = {
    "multiple": (lambda S, G, D, L, R: -S * 3 / 2, True),
    "complex multiple": (lambda S, G, D, L, R: (1 + 2j) * S, False),
    "adjoint": (lambda S, G, D, L, R: adjoint(2j * G), False),
    "diagonal": (lambda S, G, D, L, R: 2 * S + D, True),
    "complex diagonal": (lambda S, G, D, L, R: adjoint(G) - 1j * D, False),
    "low rank": (lambda S, G, D, L, R: S - 2 * L @ R, False),
    "hermitian low rank": (lambda S, G, D, L, R: S + L @ adjoint(L), True),
    "several terms": (lambda S, G, D, L, R: S + (L @ R + adjoint(L @ R) + D), True),
    "sum": (lambda S, G, D, L, R: 1j * S - adjoint(G), False),
    "hermitian sum": (lambda S, G, D, L, R: sum([S, S + D]), True),
    "hermitian part": (lambda S, G, D, L, R: G + adjoint(G), True),
}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_it_stays_hss_and_keeps_its_bound(name, dtype, rng):
    (S, HS), (G, HG) = compressed(fgn, dtype), compressed(cauchy, dtype)
    d = rng.random(N).astype(np.finfo(dtype).dtype)
    L, R = random(rng, (N, 3), dtype) / 8, random(rng, (3, N), dtype) / 8
    expression, hermitian = EXPRESSIONS[name]
    H = expression(HS, HG, olr.diagonal(d), *map(olr.aslinearoperator, (L, R)))
    exact = expression(HS.to_dense(), HG.to_dense(), np.diag(d), L, R)
    assert (type(H), H.hermitian, H.dtype) == (olr.HSS, hermitian, exact.dtype)

    rounding = 50 * np.finfo(dtype).eps * norm(exact)
    assert distance(exact, H) <= rounding
    assert norm(H.entries(ORDER[:50], slice(None)) - exact[ORDER[:50]]) <= rounding
    assert np.abs(H.diagonal() - exact.diagonal()).max() <= rounding
    x = H.factor() @ d
    assert np.linalg.norm(exact @ x - d) <= rounding * np.linalg.norm(x)
    truth = expression(S, G, np.diag(d), *(X.astype(S.dtype) for X in (L, R)))
    assert distance(truth, H) <= H.error <= 4 * (HS.error + HG.error)


def test_a_variant_conforms():
    _, H = compressed(cauchy, complex)
    check_operator(
        (2j * H.shift(1j)).H.shift(3), (2j * H.to_dense() - 2 * np.eye(N)).conj().T + 3 * np.eye(N)
    )


@pytest.mark.parametrize("scale", [1e-150, 1, 1e150])
def test_the_bound_covers_rounding_and_cancellation(scale, rng):
    M, H = compressed(cauchy, rtol=1e-13)
    L, R = 1e4 * random(rng, (N, 2)), 1e4 * random(rng, (2, N))
    restored = (scale * H).add_lowrank(scale * L, R).add_lowrank(L, -scale * R)
    assert 1e3 * scale * H.error < distance(scale * M, restored) <= restored.error
    assert set((scale * H - scale * H).ranks) == {0}


@pytest.mark.parametrize("name", ["svd", "eigh", "nystrom", "lu", "cur"])
def test_a_low_rank_result_brings_its_own_error(name, rng):
    (M, H), L = compressed(fgn), random(rng, (N, 20)) / 2.0 ** np.arange(20)
    term = getattr(olr, name)(L @ L.T, 6, rng=0)
    for total in (H + term, term + H):
        assert isinstance(total, olr.HSS)
        assert total.hermitian >= term.hermitian
        assert distance(H.to_dense() + term.to_dense(), total) < 1e-11
        assert H.error < distance(M + L @ L.T, total) <= total.error


def test_ranks_do_not_grow_in_a_loop(dtype):
    M, H = compressed(fgn, dtype)
    total = sum([H] * 12)
    assert max(total.ranks) <= max(H.ranks) + 1
    assert distance(12 * M, total) <= total.error


def test_any_other_sum_is_lazy_and_right(rng):
    M, H = compressed(cauchy)
    G = random(rng, (N, N))
    for B in (G, bare(G), sp.csr_array(G), olr.hss(G, rng=0), olr.aslinearoperator(G) ** 2):
        dense = olr.aslinearoperator(B).to_dense()
        for total, sign in ((H + B, 1), (H - B, -1), (-(B - H), -1)):
            assert not isinstance(total, olr.HSS)
            assert distance(M + sign * dense, total) <= H.error
    with pytest.raises(ValueError, match="shapes"):
        H + np.eye(3)
    with pytest.raises(TypeError, match="shift"):
        H - 1


def test_products_keep_their_flags():
    (_, H), D = compressed(cauchy, complex), olr.diagonal(np.arange(N))
    for gram in (H.H @ H, 2 * H.H @ H, (2j * H).H @ (2j * H), (H + D).H @ (H + D)):
        assert gram.psd
    for other in (H @ H, 1j * H.H @ H, H.H @ H.shift(1), H.H @ (H + D), H + 2 * H.H):
        assert not other.hermitian
    assert distance(2j * H.to_dense() @ H.shift(1).to_dense(), 2j * H @ H.shift(1)) < 1e-12


def test_an_unchecked_term_leaves_no_bound():
    checked, unchecked = (olr.hss(fgn(100), certify=c, rng=0) for c in (True, False))
    for H in (checked + unchecked, 2 * unchecked.H, unchecked.recompress(0.1)):
        assert H.error is None


@pytest.mark.parametrize("n", [1, 7, 100])
def test_plain_factors(n, rng):
    H, L = olr.hss(fgn(n), rng=0), random(rng, (n, 9), complex)
    for left, right, hermitian in (
        (L, L.T, False),
        (L * np.arange(9), L.conj().T, True),
        (L[:, :0], L.T[:0], True),
    ):
        total = pickle.loads(pickle.dumps(H.add_lowrank(left, right)))
        assert total.hermitian == hermitian
        assert distance(fgn(n) + left @ right, total) <= total.error
    with pytest.raises(ValueError, match="shapes"):
        H.add_lowrank(L, L)
    with pytest.raises(ValueError, match="right contains NaN"):
        H.add_lowrank(L, np.nan * L.T)


@pytest.mark.parametrize("matrix", [rq, cauchy])
def test_recompress_is_as_good_as_compressing_again(matrix):
    M = matrix(500)
    H, size = olr.hss(M, rtol=1e-12, rng=0), norm(M)
    for rtol in (0.5, 1e-3, 1e-8):
        R = H.recompress(rtol)
        assert distance(M, R) <= R.error <= rtol * size
        assert R.nbytes <= olr.hss(M, rtol=rtol, rng=0).nbytes
        assert (R.hermitian, R.products) == (H.hermitian, H.products)
    assert H.recompress(0, atol=1e-3).error <= 1e-3
    assert distance(H.to_dense(), H.recompress(0)) == 0


def test_recompress_below_the_error_keeps_it(dtype):
    M, H = compressed(cauchy, dtype, 1e-2)
    R = H.recompress(3e-5)
    assert distance(M, R) <= R.error <= H.error + 3e-5 * norm(M)


def test_recompress_by_rank():
    M, H = compressed(cauchy)
    R = H.recompress(rank=4)
    assert set(R.ranks) == {4}
    assert distance(M, R) <= R.error
    with pytest.raises(olr.ToleranceError, match="rank=4") as caught:
        H.recompress(1e-4, rank=4)
    assert distance(M, caught.value.result) <= caught.value.result.error
    with pytest.raises(ValueError, match="rtol"):
        H.recompress(-1)
