"""What each factorization promises of its factors."""

import numpy as np
import pytest
import scipy.linalg

import operators as ops
import oplowrank as olr
from oplowrank.testing import check_operator
from tests.helpers import bare, distance, norm, random
from tests.lowrank.cases import FORMS, matrix

S = np.array([5, 4, 3, 2, 1.0])


def close(X, Y):
    np.testing.assert_allclose(X, Y, rtol=0, atol=300 * np.finfo(X.dtype).eps)


def orthonormal(Q):
    close(Q.conj().T @ Q, np.eye(Q.shape[1]))


@pytest.mark.parametrize("form", FORMS)
def test_a_result_is_an_operator(form, dtype, rng):
    M = matrix(form, rng, S, dtype, (60, 45))
    F = FORMS[form](M, 5, rng=0)
    check_operator(F, M)
    assert 0 < F.nbytes < M.nbytes / 3
    assert f"rank 5, error <= {F.error:.2e}, {F.products} products" in repr(F)


@pytest.mark.parametrize("side", ["columns", "rows"])
def test_the_factors(side, dtype, rng):
    M = matrix("svd", rng, S, dtype, (60, 45))
    U, s, Vh = olr.svd(M, 5, side=side, rng=0)
    close(s, S)
    close(U * s @ Vh, M)
    orthonormal(U)
    orthonormal(Vh.conj().T)

    F = olr.range_finder(M, 5, side=side, rng=0)
    orthonormal(F.Q)
    close(F.Q @ (F.Q.conj().T @ M), M)

    F = olr.qr(M, 5, side=side, rng=0)
    orthonormal(F.Q)
    close(F.Q @ np.triu(F.R), M[:, F.perm])
    assert np.all(np.diff(np.abs(F.R.diagonal())) <= 0)

    F = olr.lu(M, 5, side=side, rng=0)
    close(np.tril(F.L) @ np.triu(F.U), M[F.row_perm][:, F.col_perm])

    F = olr.interpolative(bare(M), 5, side=side, rng=0)
    close(M[:, F.indices] @ F.coefficients, M)
    np.testing.assert_array_equal(F.coefficients[:, F.indices], np.eye(5))
    F = olr.interpolative(bare(M), 5, axis=0, side=side, rng=0)
    close(F.coefficients @ M[F.indices], M)

    F = olr.cur(bare(M), 5, side=side, rng=0)
    close(M[:, F.cols] @ F.U @ M[F.rows], M)


@pytest.mark.parametrize("form", ["eigh", "nystrom"])
def test_eigenpairs(form, dtype, rng):
    M = matrix(form, rng, S, dtype, (60, 60))
    w, V = F = FORMS[form](bare(M), 8, rng=0)
    close(w, np.pad(S * ([1, -1, 1, -1, 1] if form == "eigh" else 1), (0, 3)))
    close(V * w, M @ V)
    orthonormal(V)
    assert (F.hermitian, F.psd) == (True, form == "nystrom")


def test_what_is_not_hermitian_or_not_semidefinite_is_refused(rng):
    G = random(rng, (80, 80), complex)
    for M in (G.real, G + G.T, 1j * np.eye(80)):
        for A in (M, bare(M)):
            with pytest.raises(ValueError, match="not Hermitian"):
                olr.eigh(A, 5, rng=0)
    with pytest.raises(ValueError, match="square"):
        olr.nystrom(G[:50], 5)
    with pytest.raises(olr.NotPositiveDefiniteError, match="eigh"):
        olr.nystrom(G + G.conj().T, 5, rng=0)


@pytest.mark.parametrize("method", ["auto", "extraction"])
@pytest.mark.parametrize("n", [30, 90])
def test_coefficients_are_at_most_two_on_kahans_matrix(n, method):
    K = ops.gallery.kahan(n)
    R = scipy.linalg.qr(K, pivoting=True)[1]
    assert np.abs(np.linalg.solve(R[:-1, :-1], R[:-1, -1])).max() > 100  # by pivoting alone
    for M, axis in ((K, 1), (K.T, 0)):
        F = olr.interpolative(M, n - 1, axis=axis, method=method, rng=0)
        assert np.abs(F.coefficients).max() <= 2
        assert distance(M, F) <= np.sqrt(4 * n) * np.linalg.svd(K).S[-1] + 1e-14 * norm(K)


@pytest.mark.parametrize("factorize", [olr.interpolative, olr.svd])
def test_one_sample_of_an_exact_rank_loses_only_a_few_roundings(factorize):
    M = ops.gallery.with_spectrum(300, [1, 1e-10, 1e-11, 1e-12, 1e-13])
    options = {"method": "extraction", "side": "rows", "oversample": 45, "certify": False}
    errors = [distance(M, factorize(M, 5, rng=seed, **options)) for seed in range(9)]
    assert np.median(errors) < 5 * np.finfo(float).eps
