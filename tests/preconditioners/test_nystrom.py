import numpy as np
import pytest
from scipy.spatial.distance import cdist

import oplowrank as olr
from oplowrank.preconditioners import nystrom
from tests.helpers import bare, definite, random, residual, spied


@pytest.fixture
def K(rng):
    x = rng.random((600, 2))
    return np.exp(-20 * cdist(x, x, "sqeuclidean"))


def condition(M, A):
    L = np.linalg.cholesky(M.to_dense())
    eigenvalues = np.linalg.eigvalsh(L.conj().T @ A @ L)
    return eigenvalues[-1] / eigenvalues[0]


@pytest.mark.parametrize("mu", [1, 1e-2, 1e-6])
def test_it_finds_its_rank(K, mu):
    A, widths = spied(K, psd=True)
    M, eigenvalues = nystrom(A, mu, rng=0), np.linalg.eigvalsh(K)
    assert M.products == sum(widths) == M.rank
    assert condition(M, K + mu * np.eye(600)) < 28  # the bound of the paper's Theorem 5.1
    assert M.rank <= 2 * np.ceil(1.5 * np.sum(eigenvalues / (eigenvalues + mu))) + 1  # its rank


def test_it_is_the_formula_of_the_paper(K):
    M = nystrom(K, 0.1, rank=40, rng=0)
    U, d = M.eigenvectors, M.eigenvalues + 0.1
    np.testing.assert_allclose(U.T @ U, np.eye(40), atol=1e-12)
    expected = d[-1] * (U / d) @ U.T + np.eye(600) - U @ U.T
    np.testing.assert_allclose(d[-1] * M.to_dense(), expected, atol=1e-12)
    assert np.linalg.eigvalsh(K - (U * M.eigenvalues) @ U.T)[0] > -1e-10


def test_another_shift_is_free(K):
    A, widths = spied(K, psd=True)
    M = nystrom(A, 1e-4, rng=0)
    for mu in (1e-4, 1e-2, 10):
        assert condition(M.with_mu(mu), K + mu * np.eye(600)) < 28
    assert (M.mu, sum(widths)) == (1e-4, M.rank)


def test_a_shift_inside_the_operator_is_found(K):
    A = K + 1e-3 * np.eye(600)
    M = nystrom(bare(A), 0, rng=0)
    assert M.rank < 300
    assert condition(M, A) < 28


def test_spectra_that_end_or_do_not_decay(rng):
    b = random(rng, 300)
    for A in (np.zeros((300, 300)), np.ones((300, 300)), np.eye(300)):
        M = nystrom(A, 1e-3, rng=0)
        assert M.rank <= 32
        assert olr.cg(A + 1e-3 * np.eye(300), b, M=M).iterations <= 2
    A = definite(rng, 300)
    M = nystrom(A, 0, max_rank=50, rng=0)
    assert M.rank <= 50
    assert residual(A, olr.cg(A, b, M=M).x, b) <= 1e-8


def test_faults_are_named(K):
    for A, mu, message in [
        (-K, 1e-3, "not positive semidefinite"),
        (np.triu(K), 1e-3, "not Hermitian"),
        (0 * K, 0, "is zero"),
    ]:
        with pytest.raises(olr.NotPositiveDefiniteError, match=message):
            nystrom(bare(A), mu, rng=0)
    for options in ({"mu": -1}, {"rank": 601}, {"rank": 0}, {"rank": 5, "max_rank": 4}):
        with pytest.raises(ValueError, match="|".join(options)):
            nystrom(K, **{"mu": 1, **options})
