import numpy as np
import pytest
import scipy.linalg as la

import operators as ops
import oplowrank as olr
from benchmarks import problems
from oplowrank.testing import check_operator
from tests.helpers import norm, random


@pytest.mark.parametrize("n", [1, 2, 3, 128, 263])
def test_against_lapack(n, dtype, rng):
    c, r = random(rng, (2, n), dtype)
    M, F = la.toeplitz(c, r).astype(np.promote_types(dtype, float)), ops.Toeplitz(c, r).factor()
    assert F.dtype == F.slogdet().sign.dtype == dtype
    check_operator(F, np.linalg.inv(M))
    atol = 1e-6 if dtype.char == "F" else 1e-10
    np.testing.assert_allclose(F.slogdet(), np.linalg.slogdet(M), rtol=0, atol=atol)


def gaussian(n, condition):
    c = np.exp(-((np.arange(n) / 20) ** 2))
    c[0] += 35 / condition
    return c, c


@pytest.mark.parametrize(
    ("c", "r"),
    [
        ([0.0, 1], [0.0, 1]),
        (np.eye(600)[1], np.eye(600)[1]),  # every other leading minor is zero
        (np.eye(301)[1], np.eye(301)[-1]),  # a cyclic shift
        (np.ones(600), np.eye(600)[0]),
        (1j ** np.arange(500) * np.cos(np.arange(500) ** 2),) * 2,
        gaussian(700, 1e7),
        gaussian(700, 1e13),
        (1e150 * problems.rq(300), 1e150 * problems.fgn(300)),
        (1e-150 * problems.rq(300), 1e-150 * problems.fgn(300)),
    ],
)
def test_the_backward_error_is_rounding(c, r, rng):
    M, F = la.toeplitz(c, r), ops.Toeplitz(c, r).factor()
    size = norm(M)
    B = np.column_stack([random(rng, len(M)), M @ random(rng, len(M)) / size, np.zeros(len(M))])
    for A, inverse in ((M, F), (M.conj().T, F.H)):
        X = inverse @ B
        assert np.all(la.norm(B - A @ X, axis=0) <= 2e-15 * la.norm(size * X, axis=0))
    assert F.slogdet().sign == pytest.approx(np.linalg.slogdet(M).sign)


def test_the_size_of_the_right_hand_side_changes_nothing(rng):
    F, b = ops.Toeplitz(problems.fgn(200)).factor(), random(rng, 200)
    X = F.solve(np.outer(b, [1, 2.0**-900, 2.0**900]))
    np.testing.assert_array_equal(X, np.outer(X[:, 0], [1, 2.0**-900, 2.0**900]))


@pytest.mark.parametrize("condition", [1e3, 1e12])
def test_a_large_matrix_is_compressed_as_tightly_as_it_needs(condition, monkeypatch, rng):
    monkeypatch.setattr("operators._toeplitz_inverse._LARGE", 100)
    c, _ = gaussian(600, condition)
    M, F, b = la.toeplitz(c), ops.Toeplitz(c).factor(), random(rng, 600)
    assert la.norm(b - M @ F.solve(b)) <= 2e-15 * norm(M) * la.norm(F.solve(b))
    assert F.slogdet()[1] == pytest.approx(np.linalg.slogdet(M)[1], abs=1e-13 * condition + 1e-8)


@pytest.mark.parametrize(
    ("c", "r"),
    [
        ([0], [0]),
        (np.zeros(300), None),
        (np.ones(300), None),
        (np.eye(301)[1], None),
        (np.eye(300)[1], np.zeros(300)),
        (np.cos(np.arange(400)), None),
        (np.eye(900)[0], np.eye(900)[0] - 2 * np.eye(900)[1]),
    ],
)
def test_a_singular_matrix_is_refused(c, r):
    with pytest.raises(olr.SingularError, match="Toeplitz"):
        ops.Toeplitz(c, r).factor()


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="square"):
        ops.Toeplitz([1, 2], [1, 2, 3]).factor()
    F = ops.Toeplitz([2, 1]).factor()
    with pytest.raises(ValueError, match="b contains NaN"):
        F.solve([1, np.nan])
    with pytest.raises(ValueError, match="NaN"):
        F @ [1, np.inf]
    with pytest.raises(ValueError, match="shape"):
        F.solve([1, 2, 3])
