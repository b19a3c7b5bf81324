import pickle

import numpy as np
import pytest
import scipy.sparse as sp

import oplowrank as olr
from oplowrank.testing import check_operator
from tests.helpers import bare, definite, random

GENERAL, HERMITIAN, PSD = (False, False), (True, False), (True, True)


@pytest.mark.parametrize(
    ("expression", "flags"),
    [
        (lambda B, H, P: P + 2 * P, PSD),
        (lambda B, H, P: P - P / 2, HERMITIAN),
        (lambda B, H, P: H + P, HERMITIAN),
        (lambda B, H, P: -P, HERMITIAN),
        (lambda B, H, P: 1j * P, GENERAL),
        (lambda B, H, P: P.shift(1), PSD),
        (lambda B, H, P: P.shift(-1), HERMITIAN),
        (lambda B, H, P: P.shift(1j), GENERAL),
        (lambda B, H, P: P.T, PSD),
        (lambda B, H, P: B + B.H, HERMITIAN),
        (lambda B, H, P: B + B.T, GENERAL),
        (lambda B, H, P: B - B.H, GENERAL),
        (lambda B, H, P: 2 * B.H @ B, PSD),
        (lambda B, H, P: (1j * B).H @ (1j * B), PSD),
        (lambda B, H, P: (1j * B.H) @ (1j * B), HERMITIAN),
        (lambda B, H, P: B.T @ B, GENERAL),
        (lambda B, H, P: B @ P @ B.H, PSD),
        (lambda B, H, P: B @ H @ B.H, HERMITIAN),
        (lambda B, H, P: (B + P).H @ P @ (B + P), PSD),
        (lambda B, H, P: H @ P, GENERAL),
        (lambda B, H, P: H**2, PSD),
        (lambda B, H, P: H**3, HERMITIAN),
        (lambda B, H, P: P[[3, 1, 1], [3, 1, 1]], PSD),
        (lambda B, H, P: P[:3, 1:4], GENERAL),
        (lambda B, H, P: olr.kron(P, P), PSD),
        (lambda B, H, P: olr.kron(P, H), HERMITIAN),
        (lambda B, H, P: olr.block([[P, None], [None, P]]), PSD),
        (lambda B, H, P: olr.block([[P, B], [B.H, None]]), HERMITIAN),
        (lambda B, H, P: olr.block([[P, B], [B, P]]), GENERAL),
        (lambda B, H, P: olr.counted(P), PSD),
    ],
)
def test_flags_survive_where_they_are_true(expression, flags, rng):
    G = random(rng, (6, 6), complex)
    A = expression(bare(G), bare(G + G.conj().T, hermitian=True), bare(G @ G.conj().T, psd=True))
    assert (A.hermitian, A.psd) == flags
    check_operator(A, A @ np.eye(A.shape[1]))  # holds the flags against the eigenvalues


def test_a_sparse_restriction_keeps_the_flags(rng):
    P, R = definite(rng, 9), sp.eye_array(9, format="csr")[[0, 4, 5]]
    A = R @ bare(P, psd=True) @ R.T
    assert A.psd
    check_operator(A, P[np.ix_([0, 4, 5], [0, 4, 5])])


def test_arrays_on_either_side(rng):
    M, X = random(rng, (4, 4), complex), random(rng, (4, 4), complex)
    A = bare(M)
    np.testing.assert_allclose(X @ A, X @ M)
    np.testing.assert_allclose(X[0] @ A, X[0] @ M)
    check_operator(X - A, X - M)
    check_operator(np.float64(2) * A + X, 2 * M + X)


def test_long_loops_do_not_nest(rng):
    d = rng.random((2000, 3))
    total, product = sum(olr.diagonal(row) for row in d), olr.identity(3)
    for _ in range(1200):
        product = (olr.diagonal([1, -1, 1]) @ product).H
    np.testing.assert_allclose(pickle.loads(pickle.dumps(total)) @ np.ones(3), d.sum(axis=0))
    np.testing.assert_array_equal(product.to_dense(), np.eye(3))


@pytest.mark.parametrize(
    "key", [slice(None, None, -2), [-1, 0, 0], np.arange(5) % 2 == 0, np.uint8([4, 1]), []]
)
def test_submatrices(key, rng):
    M = random(rng, (5, 5), complex)
    index = np.arange(5)[key]
    check_operator(olr.aslinearoperator(M)[key, 1:][:, ::2], M[index][:, 1::2])
    check_operator(bare(M)[np.ix_(index, index)], M[np.ix_(index, index)])


def test_hooks_pass_through_the_algebra(rng):
    M = sp.random_array((5, 5), density=0.6, rng=rng, dtype=complex)
    counter = olr.counted(M)
    A = olr.block([[olr.kron(counter.T, olr.identity(2))[::2, 1:6], 2 * counter.H.shift(1)]])
    D = M.toarray()
    dense = np.hstack([np.kron(D.T, np.eye(2))[::2, 1:6], 2 * (D.conj().T + np.eye(5))])
    np.testing.assert_allclose(A.entries([4, 0], slice(None)), dense[[4, 0]])
    np.testing.assert_allclose(A.stored().toarray(), dense)
    assert counter.products == 0
    assert (counter + bare(D)).stored() is None
    with pytest.raises(TypeError, match="no entries"):
        (counter + bare(D)).entries([0], [0])


def test_counting():
    A = olr.counted(np.ones((3, 2)))
    _ = A @ np.ones(2), A.H @ np.ones((3, 4)), np.ones(3) @ A, A @ np.ones(2, complex)
    assert (A.products, A.calls) == (8, 4)


@pytest.mark.parametrize(
    ("mistake", "error", "message"),
    [
        (lambda A: A + 1, TypeError, "shift"),
        (lambda A: A + A.H, ValueError, "shapes"),
        (lambda A: A @ A, ValueError, "shapes"),
        (lambda A: A @ np.ones(3), ValueError, "shape"),
        (lambda A: A.matvec(np.ones((2, 2))), ValueError, "one vector"),
        (lambda A: A.shift(1), ValueError, "square"),
        (lambda A: np.nan * A, ValueError, "NaN"),
        (lambda A: A[[3], :], IndexError, "size 3"),
        (lambda A: A[[0.5], :], TypeError, "integers"),
        (lambda A: olr.block([[A, A.H]]), ValueError, "row 0"),
        (lambda A: olr.aslinearoperator(A, hermitian=True), ValueError, "square"),
    ],
)
def test_mistakes_are_named(mistake, error, message):
    with pytest.raises(error, match=message):
        mistake(olr.aslinearoperator(np.ones((3, 2))))


def test_to_dense_refuses_what_cannot_fit():
    for A in (olr.identity(10**6), olr.aslinearoperator(sp.eye_array(10**6))):
        with pytest.raises(MemoryError, match="8 TB"):
            A.to_dense()


def test_transposes_cancel_and_division_keeps_its_digits():
    A = olr.diagonal([3j])
    for _ in range(2000):
        A = A.T
    assert (A / np.float32(3)) @ [1] == 1j
