"""The dense kernels under the range finders, at sizes that take each of their routes."""

import numpy as np
import pytest
import scipy.sparse as sp

from oplowrank.numerics.orthogonal import orthonormalize
from oplowrank.numerics.products import matrix_product
from tests.helpers import norm, random, with_spectrum


@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
@pytest.mark.parametrize("s", [np.ones(20), 0.1 ** np.arange(20), np.ones(3), np.zeros(1)])
@pytest.mark.parametrize(("m", "dtype"), [(30, float), (200, complex)])
def test_a_basis_for_any_rank_and_scale(m, dtype, s, scale, rng):
    old = np.linalg.qr(random(rng, (m, 10), dtype)).Q
    Y = with_spectrum(rng, (m, 20), s, dtype) + old @ random(rng, (10, 20), dtype)
    Q, R, C = orthonormalize(scale * Y, rng, against=old)
    both = np.hstack([old, Q])
    assert norm(both.conj().T @ both - np.eye(30)) < 3e-14
    assert norm(old @ (C / scale) + Q @ (R / scale) - Y) < 1e-14 * norm(Y)


@pytest.mark.parametrize("order", "CF")
def test_tall_blocks(order, rng):
    Y = np.asarray(random(rng, (60_000, 20), complex) * 0.5 ** np.arange(20), order=order)
    Q, R, _ = orthonormalize(Y.copy(order), rng)
    assert norm(Q.conj().T @ Q - np.eye(20)) < 3e-14
    np.testing.assert_allclose(Q @ R, Y, atol=1e-13)

    M = sp.random_array((30_000, 60_000), density=1e-4, rng=rng, format="csr")
    np.testing.assert_allclose(matrix_product(M, Y), M @ Y, atol=1e-13)
