"""Each sketch against its definition."""

import pickle

import numpy as np
import pytest
import scipy.fft
import scipy.linalg

import oplowrank as olr
from oplowrank import sketches as sk
from oplowrank.testing import check_operator
from tests.helpers import random

KINDS = [getattr(sk, name) for name in sk.__all__ if name != "Sketch"]
FOURIER = (sk.SRFT, sk.GivensSRFT, sk.AbridgedFourier, sk.AbridgedCirculant)
FIXED = (sk.CircularShift, sk.HadamardPrimitive)


def gram(S):
    M = S.to_dense()
    return M.conj().T @ M


@pytest.mark.parametrize("kind", KINDS)
def test_conformance(kind, dtype):
    for n, l in [(1, 1), (37, 5), (16, 16)] if dtype == "float64" else [(23, 6)]:
        S = kind(n, l, dtype=dtype, rng=1)
        assert S.dtype == (np.promote_types(dtype, "complex64") if kind in FOURIER else dtype)
        check_operator(S, np.column_stack([S @ e for e in np.eye(l, dtype=dtype)]))


@pytest.mark.parametrize("kind", KINDS)
def test_wide_blocks_in_either_layout(kind, rng):
    S = kind(1031, 40, rng=rng)
    M, X = S.to_dense(), random(rng, (1031, 1100))
    expected = M.conj().T @ X
    for block in (X, np.asfortranarray(X)):
        assert np.allclose(S.H @ block, expected)
    assert np.allclose(X.T @ S, X.T @ M)
    assert np.allclose(S @ X[:40, :300], M @ X[:40, :300])


@pytest.mark.parametrize("kind", KINDS)
def test_the_seed_decides(kind):
    first, again, other = (kind(50, 20, rng=seed).to_dense() for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert np.array_equal(first, other) == (kind in FIXED)


@pytest.mark.parametrize("kind", [k for k in KINDS if not isinstance(k(2, 1).stored(), np.ndarray)])
def test_parameters_are_stored_not_entries(kind):
    S = kind(20_000, 100, rng=0)
    assert S.nbytes <= len(pickle.dumps(S)) < 0.15 * 20_000 * 100 * 8


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", [(0, 1), (5, 0), (-1, 2), (5.0, 2), (5, 2.5), (5, "2")])
def test_bad_shapes(kind, shape):
    with pytest.raises((ValueError, TypeError), match="must be"):
        kind(*shape)


def test_bad_options():
    for kind in (sk.SRHT, sk.SRFT, sk.Subsample, sk.Orthonormal, sk.RandomCirculant):
        with pytest.raises(ValueError, match="at most n = 4 columns"):
            kind(4, 5)
    with pytest.raises(ValueError, match="modulus 1"):
        sk.SparseCirculant(9, 3, f=2)
    with pytest.raises(ValueError, match="depth"):
        sk.AbridgedHadamard(9, 3, depth=-1)
    with pytest.raises(MemoryError, match="TB"):
        sk.Gaussian(10**9, 10**4)


def test_dense_distributions():
    G, R, T = (k(400, 250, rng=0).to_dense() for k in (sk.Gaussian, sk.Rademacher, sk.Ternary))
    assert [G.mean(), G.var(), (G**4).mean() / 3] == pytest.approx([0, 1, 1], abs=0.04)
    for M, values in ((R, [-1, 1]), (T, [-1, 0, 1])):
        found, counts = np.unique(M, return_counts=True)
        assert list(found) == values
        assert counts / M.size == pytest.approx(1 / len(values), abs=0.01)
    assert np.allclose(gram(sk.Orthonormal(30, 30, dtype=complex, rng=0)), np.eye(30))


@pytest.mark.parametrize(("l", "nonzeros"), [(20, 8), (3, 8), (256, 2), (7, 1)])
def test_sparse_signs(l, nonzeros):
    S = sk.SparseSign(20_000, l, nonzeros=nonzeros, rng=0) if nonzeros > 1 else None
    M, per_row = (S or sk.CountSketch(20_000, l, rng=0)).to_dense(), min(l, nonzeros)
    assert np.all(np.count_nonzero(M, axis=1) == per_row)
    assert np.allclose(np.unique(M[M != 0]), np.array([-1, 1]) / np.sqrt(per_row))
    mean = 20_000 * per_row / l
    assert np.abs(np.count_nonzero(M, axis=0) - mean).max() <= 4.5 * np.sqrt(mean)


@pytest.mark.parametrize("n", [1, 2, 7, 64, 65, 100])
def test_subsampled_transforms(n):
    """Dividing by one column removes the random diagonal, and leaves columns of the transform."""
    N = 1 << (n - 1).bit_length()
    for l in {1, n // 2 + 1, n}:
        for kind, F in [(sk.SRHT, scipy.linalg.hadamard(N)[:n]), (sk.SRFT, scipy.linalg.dft(n))]:
            M = kind(n, l, rng=n).to_dense()
            assert np.allclose(np.abs(M), l**-0.5)
            assert np.allclose(np.abs(F.conj().T @ (M / M[:, :1])).max(axis=0), n)
            assert np.linalg.matrix_rank(M) == l
        C, M = scipy.fft.idct(np.eye(n), norm="ortho", axis=0), sk.SRCT(n, l, rng=n).to_dense()
        assert np.allclose((np.abs(C).T @ np.abs(M)).max(axis=0), np.sqrt(n / l))
        for kind in (sk.SRFT, sk.SRCT, sk.GivensSRFT):
            assert np.allclose(gram(kind(n, l, rng=n)), n / l * np.eye(l))


def test_srht_is_well_conditioned_just_above_a_power_of_two():
    assert np.linalg.cond(sk.SRHT(257, 200, rng=0).to_dense()) <= np.sqrt(2)


def test_givens_srft_is_equation_4_8():
    n = 9
    S = sk.GivensSRFT(n, 4, rng=0)
    M = np.sqrt(n / 4) * S._D[:, None] * scipy.linalg.dft(n, "sqrtn")[:, S._columns]
    for rotations, order, D in zip(S._rotations, S._Pi, S._D_primes, strict=True):
        Theta = np.eye(n)[order]
        for i, z in enumerate(rotations):
            G = np.eye(n)
            G[i : i + 2, i : i + 2] = [[z.real, z.imag], [-z.imag, z.real]]
            Theta = Theta @ G
        M = D[:, None] * Theta @ M
    assert np.allclose(S.to_dense(), M)


@pytest.mark.parametrize(("n", "depth"), [(8, 0), (24, 3), (64, 2), (64, 6), (64, 9)])
def test_abridged_transforms(n, depth):
    plain = {"depth": depth, "scale": False, "permute": False}
    q = min(2**depth, n)
    H = np.kron(scipy.linalg.hadamard(q), np.eye(n // q))
    check_operator(sk.AbridgedHadamard(n, n, **plain), H)
    i, j = np.ogrid[:n, :n]
    F = (i // q == j % (n // q)) * np.exp(2j * np.pi * (i % q) * j / n)
    check_operator(sk.AbridgedFourier(n, n, **plain), F)
    scaled = sk.AbridgedHadamard(n, n, depth=depth, permute=False, rng=0).to_dense()
    assert np.array_equal(np.abs(scaled), np.abs(H))
    assert not np.array_equal(scaled, H)


@pytest.mark.parametrize("n", [9, 37, 100])
def test_abridged_transforms_are_orthogonal_and_sparse_for_any_n(n):
    for kind, scale in (
        (sk.AbridgedHadamard, 8),
        (sk.AbridgedFourier, 8),
        (sk.AbridgedCirculant, 1),
    ):
        S = kind(n, n, rng=0)
        assert np.allclose(gram(S), scale * np.eye(n))
        assert np.count_nonzero(S.to_dense(), axis=0).max() <= 8


@pytest.mark.parametrize("f", [1, -1, 1j])
def test_f_circulants_commute_with_the_shift(f):
    Z = np.eye(16, k=-1) + f * np.eye(16, k=15)
    check_operator(sk.CircularShift(16, f=f), Z)
    M = sk.SparseCirculant(16, 16, nonzeros=5, f=f, rng=0).to_dense()
    assert np.allclose(M @ Z, Z @ M)
    assert np.count_nonzero(M) == 16 * 5
    S = sk.AbridgedCirculant(16, 16, depth=4, f=f, rng=0)
    M = S.to_dense()[:, np.argsort(S._columns)]
    assert np.allclose(M @ Z, Z @ M)


def test_primitives():
    P, D = (kind(30, dtype=complex, rng=0).to_dense() for kind in (sk.Permutation, sk.UnitDiagonal))
    assert np.array_equal(P[np.argmax(P.real, axis=0)], np.eye(30))
    assert np.allclose(np.abs(D), np.eye(30))
    assert np.array_equal(sk.CircularShift(5, 3, f=0).to_dense(), np.eye(5, 3, -1))
    assert np.array_equal(sk.HadamardPrimitive(6).to_dense(), np.kron([[1, 1], [1, -1]], np.eye(3)))
    assert np.allclose(gram(sk.HadamardPrimitive(7)), 2 * np.eye(7))
    assert np.array_equal(gram(sk.Subsample(30, 29, rng=0)), np.eye(29))


@pytest.mark.parametrize("upper", [False, True])
def test_inverse_bidiagonal(upper, dtype):
    S = sk.InverseBidiagonal(12, 12, upper=upper, permute=False, dtype=dtype, rng=0)
    B = np.linalg.inv(S.to_dense())
    assert np.allclose(np.diag(B), 1)
    assert np.allclose(np.abs(B), np.eye(12) + np.eye(12, k=1 if upper else -1), atol=1e-5)


def test_toeplitz_and_circulant(dtype):
    T = sk.RandomToeplitz(21, 30, dtype=dtype, rng=0).to_dense()
    assert np.allclose(T, scipy.linalg.toeplitz(T[:, 0], T[0]), atol=1e-5)
    assert len(np.unique(np.r_[T[:, 0], T[0, 1:]].round(4))) == 50
    C = sk.RandomCirculant(21, 8, gaussian=False, dtype=dtype, rng=0).to_dense()
    assert np.allclose(C, scipy.linalg.circulant(np.sign(C[:, 0].real))[:, :8], atol=1e-5)


def test_algebra_stays_among_sketches():
    A, B, P = sk.SRHT(20, 6, rng=0), sk.AbridgedFourier(20, 6, rng=1), sk.Permutation(20, rng=2)
    a, b, p = A.to_dense(), B.to_dense(), P.to_dense()
    for S, M in [
        (A + B, a + b),
        (2 * A - B / 2, 2 * a - b / 2),
        (P @ (A + B) @ sk.Gaussian(6, 2, rng=3), p @ (a + b) @ sk.Gaussian(6, 2, rng=3).to_dense()),
        (P.H @ -A, -p.T @ a),
        (B.T, b.T),
        (P**2, p @ p),
        (B[:, 1:4], b[:, 1:4]),
    ]:
        assert isinstance(S, sk.Sketch)
        check_operator(S, M)
    assert (A.H @ A).psd
    assert not isinstance(olr.identity(20) @ A, sk.Sketch)
    assert np.allclose(sum([A] * 2000) @ np.ones(6), 2000 * a.sum(axis=1))
