"""The small kernels under the H² algorithms, against LAPACK."""

import numpy as np
import pytest

from oplowrank.numerics import cholesky
from oplowrank.numerics.dense import gaussian, left_singular


@pytest.mark.parametrize("dtype", "dD")
@pytest.mark.parametrize("least", [1e-3, 1e-7, 3e-8, 1e-9, 3e-11, 1e-11, 1e-14])
def test_left_singular_is_right_down_to_the_least_value_asked_for(least, dtype):
    rng, truth = np.random.default_rng(0), np.geomspace(1, 1e-16, 40)
    P, Q = (np.linalg.qr(gaussian(rng, n, 40, np.dtype(dtype))).Q for n in (40, 300))
    X = P * truth @ Q.T
    U, values = left_singular(X, least)
    k = np.sum(truth > least)
    np.testing.assert_allclose(values[:k], truth[:k], rtol=0.1)
    np.testing.assert_allclose(U.conj().T @ U, np.eye(40), atol=1e-13)
    assert np.linalg.norm(U[:, k:].conj().T @ X, 2) <= 1.5 * least


@pytest.mark.parametrize("by_ctypes", [True, False])
@pytest.mark.parametrize("dtype", "fdFD")
def test_right_solver(dtype, by_ctypes, monkeypatch):
    if not by_ctypes:
        monkeypatch.setattr(cholesky, "_routine", lambda name, dtype: None)
    X, B = np.split(gaussian(np.random.default_rng(0), 37, 90, np.dtype(dtype)), [30])
    G, B = X @ X.conj().T, B[:, :30]
    expected = B @ np.linalg.inv(G)
    np.testing.assert_allclose(cholesky.right_solver(np.triu(G))(B.copy()), expected, atol=1e-6)
    with pytest.raises(np.linalg.LinAlgError):
        cholesky.right_solver(-G)
