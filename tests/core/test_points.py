import numpy as np
import pytest
import scipy.sparse as sp

import oplowrank as olr
from oplowrank.testing import check_operator

N = 12
X = np.random.default_rng(0).random((N, 2))
M = np.random.default_rng(1).standard_normal((N, N, 2)) @ [1, 1j]
D = olr.diagonal(np.arange(1, N + 1) * 1j)


def function(**offers):
    return olr.from_function(
        M.shape, matmat=M.dot, rmatmat=M.conj().T.dot, dtype=complex, **({"points": X} | offers)
    )


@pytest.mark.parametrize(
    "build",
    [
        lambda A: A,
        lambda A: (-2 * A / 3).shift(1),
        lambda A: olr.aslinearoperator(M) - A,
        lambda A: A.H,
        lambda A: A.T,
        lambda A: A**2,
        lambda A: olr.counted(olr.aslinearoperator(A, psd=True)),
        lambda A: D.H @ (2 * A) @ D,
        lambda A: A @ sp.diags_array(np.arange(1.0, N + 1)),
    ],
)
def test_points_pass_through_the_algebra(build):
    np.testing.assert_array_equal(build(function()).points, X)


def test_a_principal_submatrix_has_its_own_points():
    A, i = function().shift(1), np.array([7, 2, 5])
    for B in (A[i, i], A[i, :][:, i]):
        np.testing.assert_array_equal(B.points, X[i])


def test_points_are_dropped_where_rows_and_columns_part():
    A, P = function(), sp.eye_array(N, format="csr")[::-1]
    wide = olr.from_function((N, 20), matmat=abs, rmatmat=abs, points=X)
    for B in (A[:3, 3:6], olr.aslinearoperator(P) @ A @ P, olr.kron(A, A), wide.H):
        assert B.points is None


@pytest.mark.parametrize("points", [X[1:], X.T, X[:, :0], X * np.nan, X[None], 3, ["a"] * N])
def test_bad_points_are_named(points):
    with pytest.raises((TypeError, ValueError), match="points"):
        function(points=points)


def test_a_subclass_may_mean_something_else_by_points():
    class Quadrature(olr.LinearOperator):
        points = 5

    assert Quadrature(float, (N, N))[:3, :3].shift(1).points is None


def test_entries_of_a_function_cost_no_products():
    A = olr.counted(function(entries=lambda i, j: M[np.ix_(i, j)]))
    np.testing.assert_allclose(
        A.shift(1).H.entries([3], [3, 4]), (M + np.eye(N))[3:5, 3:4].conj().T
    )
    assert A.products == 0
    check_operator(A, M)


def test_bad_entries_are_named():
    with pytest.raises(TypeError, match="entries must be a function"):
        function(entries=M)
    with pytest.raises(ValueError, match="^entries returned shape"):
        function(entries=lambda i, j: M[i, j]).entries([0, 1], [2, 3])
    with pytest.raises(TypeError, match="offers no entries"):
        function().entries([0], [0])
