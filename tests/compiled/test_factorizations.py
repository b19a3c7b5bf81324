"""Stacks of small factorizations, by NumPy and by the kernels, against their definitions."""

import numpy as np
import pytest

from oplowrank.numerics.dense import ct
from oplowrank.numerics.small import Factorizations, factorizations
from tests.helpers import random


@pytest.fixture(params=["numpy", "compiled"])
def la(request):
    if request.param == "numpy":
        return Factorizations()
    request.getfixturevalue("compiled")
    return factorizations(0)


def awkward(rng, m, k, dtype):
    """Random, zero, of rank one, graded, triangular already, and near both ends of the range."""
    A, info = random(rng, (7, m, k), dtype), np.finfo(dtype)
    A[1], A[2], A[4] = 0, A[2, :, :1] @ A[2, :1] if k else 0, np.triu(A[4])
    A[3] *= np.geomspace(1, info.tiny**0.7, m)[:, None] if m else 1
    A[5] *= info.max**0.9
    A[6] *= info.tiny**0.9
    return A


def close(X, Y, dtype, size=1.0):
    """To a few eps, relative to the size of each matrix."""
    allowed = 8 * np.finfo(dtype).eps * max(X.shape[1:], default=1) ** 0.5
    return np.all(np.abs(X - Y) <= allowed * size)


def largest(A):
    return np.abs(A).max(axis=(1, 2), keepdims=True, initial=0)


@pytest.mark.parametrize(
    "shape", [(0, 0), (1, 0), (1, 1), (5, 0), (7, 7), (9, 4), (32, 20), (128, 9), (129, 9)]
)
@pytest.mark.parametrize("complete", [False, True])
def test_qr(la, shape, complete, dtype, rng):
    (m, k), A = shape, awkward(rng, *shape, dtype)
    Q, R = la.qr(A, m if complete else k)
    assert (Q.shape, R.shape, Q.dtype) == ((7, m, m if complete else k), (7, k, k), dtype)
    assert close(ct(Q) @ Q, np.eye(Q.shape[2]), dtype)
    assert close(Q[:, :, :k] @ R, A, dtype, largest(A))
    assert not np.tril(R, -1).any()
    twin = np.linalg.qr(A[:1], mode="r")
    assert close(np.abs(R[:1]), np.abs(twin), dtype, 10 * largest(twin))


@pytest.mark.parametrize("m", [0, 1, 2, 3, 8, 9, 25, 64, 65])
def test_eigh(la, m, dtype, rng):
    A = awkward(rng, m, m, dtype)
    Q = np.linalg.qr(A[0]).Q
    repeated = Q * (np.arange(m) % 2).astype(dtype) @ ct(Q)
    wilkinson = np.diag(np.abs(np.arange(m) - m // 2)) + 2 * np.eye(m, k=1)
    A = np.concatenate([A, np.array([repeated, wilkinson, np.eye(m)], dtype)])
    A = A / 2 + ct(A) / 2
    values, V = la.eigh(A)
    assert (V.dtype, values.dtype) == (dtype, np.finfo(dtype).dtype)
    assert close(ct(V) @ V, np.eye(m), dtype, 2)
    truth = np.linalg.eigvalsh(A)[:, None]
    assert close(values[:, None], truth, dtype, largest(truth))
    assert close(V * values[:, None] @ ct(V), A, dtype, largest(truth))


def test_eigh_does_not_invent_values_for_nan(compiled):
    A = np.ones((1, 5, 5))
    A[0, 3, 1] = A[0, 1, 3] = np.nan
    with pytest.raises(np.linalg.LinAlgError):
        factorizations(0).eigh(A)


@pytest.mark.parametrize("m", [0, 1, 8, 9, 37, 64, 65])
def test_definite_inverse(la, m, dtype, rng):
    Omega = random(rng, (3, m, 2 * m), dtype)
    G = Omega @ ct(Omega)
    X = la.definite_inverse(G.copy())
    assert X.dtype == dtype
    assert close(X, np.linalg.inv(G), dtype, largest(X))


def test_an_indefinite_matrix_gets_no_definite_inverse(la):
    with pytest.raises(np.linalg.LinAlgError, match="not positive definite"):
        la.definite_inverse(np.array([np.eye(2), [[1.0, 2.0], [2.0, 1.0]]]))
