import numpy as np
import pytest
import scipy.linalg

import operators as ops
import oplowrank as olr
from oplowrank.testing import check_operator
from tests.helpers import cauchy, fgn, norm, random


def indefinite(n, dtype=float):
    signs = np.where(np.arange(n) % 3, 1, -1)
    return (fgn(n, dtype) / 50 + np.diag(signs)).astype(dtype)


@pytest.mark.parametrize(("n", "leaf_size"), [(1, 8), (2, 1), (5, 1), (33, 2), (67, 8), (257, 48)])
@pytest.mark.parametrize("matrix", [cauchy, indefinite])
def test_against_lapack(matrix, n, leaf_size, dtype):
    H = olr.hss(matrix(n, dtype), rtol=1e-4, leaf_size=leaf_size, rng=0)
    M, F = H.to_dense().astype(np.promote_types(dtype, float)), H.factor()
    inverse, rounding = np.linalg.inv(M), 200 * float(np.finfo(dtype).eps)
    assert (F.dtype, F.hermitian) == (dtype, H.hermitian)
    check_operator(F, inverse, rtol=rounding)
    np.testing.assert_allclose(F.slogdet(), np.linalg.slogdet(M), rtol=0, atol=n * rounding)
    np.testing.assert_allclose(F.diagonal(), inverse.diagonal(), rtol=0, atol=rounding)


def test_a_real_matrix_with_a_complex_shift():
    H = olr.hss(fgn(150), rng=0).shift(-1 + 0.5j)
    M, F = H.to_dense(), H.factor()
    check_operator(F, np.linalg.inv(M))
    np.testing.assert_allclose(F.slogdet(), np.linalg.slogdet(M))


@pytest.mark.parametrize("n", [2, 101, 102, 103])
def test_singular_diagonal_blocks_and_the_sign_of_a_permutation(n):
    for M, swaps in ((np.roll(np.eye(n), 1, axis=0), n - 1), (np.eye(n)[::-1], n // 2)):
        F = olr.hss(M, rtol=1e-12, leaf_size=8, rng=0).factor()
        assert norm(F.to_dense() - M.T) < 1e-12
        assert F.slogdet() == ((-1) ** swaps, pytest.approx(0, abs=1e-11))


@pytest.mark.parametrize("condition", [1e4, 1e8, 1e12])
@pytest.mark.parametrize("kind", ["indefinite", "real", "complex"])
def test_the_backward_error_is_rounding(kind, condition, rng):
    K = scipy.linalg.toeplitz(np.exp(-((np.arange(600) / 40) ** 2)))
    K += norm(K) / condition * np.eye(600)
    phases = {"indefinite": 1, "real": rng.choice([-1, 1], 600), "complex": 1j ** rng.random(600)}
    H = olr.hss(-K * phases[kind], rtol=3e-14, certify=False, rng=0)
    M, F = H.to_dense(), H.factor()
    for A, inverse in ((M, F), (M.conj().T, F.H)):
        for b in (random(rng, 600), A @ random(rng, 600)):
            x = inverse @ b
            assert np.linalg.norm(b - A @ x) <= 4e-15 * norm(K) * np.linalg.norm(x)


@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_any_scale(scale):
    for M in (cauchy(201), np.diag(np.linspace(-1, 2, 201))):
        F = olr.hss(scale * M, rtol=1e-12, rng=0).factor()
        sign, logdet = np.linalg.slogdet(M)
        assert norm(scale * F.to_dense() @ M - np.eye(201)) < 1e-9
        assert F.slogdet() == (sign, pytest.approx(logdet + 201 * np.log(scale)))


def repeated_row(n):
    M = cauchy(n, complex)
    M[n - 3] = M[2]
    return M


@pytest.mark.parametrize(
    "M",
    [
        np.zeros((1, 1)),
        np.zeros((200, 200)),
        np.ones((200, 200)),
        np.ones((200, 200), "f"),
        np.diag(np.arange(200.0) - 77),
        np.eye(200, k=1),
        np.eye(200) - 2 * np.eye(200, k=1),  # no pivot is small
        np.eye(1500) - 2 * np.eye(1500, k=-1),  # the inverse overflows
        np.eye(201, k=1) - np.eye(201, k=-1),
        ops.laplacian(500, boundary="neumann"),
        ops.laplacian((20, 20), boundary="neumann"),
        repeated_row(40),
        1e150 * repeated_row(40),
        1e-150 * repeated_row(40),
    ],
)
def test_a_singular_matrix_is_refused(M):
    with pytest.raises(olr.SingularError, match="shift"):
        olr.hss(M, rng=0).factor()


def test_a_singular_hermitian_matrix_is_not_definite_either():
    with pytest.raises(olr.NotPositiveDefiniteError):
        olr.hss(np.ones((60, 60)), rng=0).factor()


@pytest.mark.parametrize("skew", [0, 1])
def test_the_diagonal_of_an_ill_conditioned_inverse(skew, rng):
    x = np.sort(rng.random(80)).repeat(5)
    M = np.exp(-50 * np.subtract.outer(x, x) ** 2) * (1 + skew * np.sin(9 * x))
    M += skew * random(rng, (400, 3)) @ random(rng, (3, 400))
    H = olr.hss(M, rtol=1e-13, leaf_size=8, rng=0).shift(1e-7)
    truth = np.linalg.inv(dense := H.to_dense()).diagonal()
    allowed = 2e-15 * np.linalg.cond(dense) * np.abs(truth).max()
    assert np.abs(H.factor().diagonal() - truth).max() <= allowed < 1e-2 * np.abs(truth).max()
