import numpy as np
import pytest
import scipy.linalg as la

import operators as ops
from oplowrank.testing import check_operator
from tests.helpers import random


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize(("m", "n"), [(1, 1), (1, 6), (6, 1), (2, 2), (16, 16), (13, 13), (7, 23)])
def test_scipys_conventions(m, n, kind, rng):
    c, r = random(rng, m, kind), random(rng, n, kind)
    check_operator(ops.Toeplitz(c, r), la.toeplitz(c, r))
    check_operator(ops.Toeplitz(c.real, r), la.toeplitz(c.real + 0 * c, r))
    check_operator(ops.Toeplitz(c), la.toeplitz(c))
    check_operator(ops.Hankel(c, r), la.hankel(c, r))
    check_operator(ops.Hankel(c), la.hankel(c))
    check_operator(ops.Circulant(c), la.circulant(c))


def test_flags():
    assert ops.Toeplitz([2, 1j]).hermitian
    assert not ops.Toeplitz([2j, 1]).hermitian
    assert not ops.Toeplitz([2, 1j], [2, 1j]).hermitian
    assert ops.Circulant([3, 1, 1]).psd
    assert ops.Circulant([2.5, -1, *[0] * 14, -1]).psd  # of a length that the FFT pads
    assert not ops.Toeplitz([0, 1]).psd
    assert ops.Hankel([1, 2]).hermitian
    assert not ops.Hankel([1, 2j]).hermitian


def test_many_panels(rng):
    c, r, X = random(rng, 150_000), random(rng, 1000), random(rng, (1000, 15))
    np.testing.assert_allclose(ops.Toeplitz(c, r) @ X, la.matmul_toeplitz((c, r), X), atol=1e-10)


def test_the_column_is_copied():
    c = np.array([2.0, 1.0])
    T = ops.Toeplitz(c)
    c[:] = 0
    check_operator(T, [[2, 1], [1, 2]])


@pytest.mark.parametrize("kind", [ops.Toeplitz, ops.Circulant, ops.Hankel])
@pytest.mark.parametrize("c", [[], [[1, 2], [3, 4]], [1, np.nan], ["a"]])
def test_bad_columns_are_named(kind, c):
    with pytest.raises((ValueError, TypeError), match="^c "):
        kind(c)
