import numpy as np
import pylops
import pytest
import scipy.sparse.linalg as spla

import oplowrank as olr
from oplowrank.testing import check_operator
from tests.helpers import cauchy, fgn

N = 150


def in_place(X):
    X *= 2
    return X


def read_only(X):
    Y = 2 * X
    Y.flags.writeable = False
    return Y


def one_buffer(X, buffers={}):  # noqa: B006
    return np.multiply(X, 2, out=buffers.setdefault((X.shape, X.dtype), np.empty_like(X)))


def as_subclass(function):
    class Users(olr.LinearOperator):
        hermitian = True

        def _matmat(self, X):
            return function(X)

    return Users(float, (N, N))


WRAPPERS = [
    lambda f: olr.from_function((N, N), matmat=f, hermitian=True),
    lambda f: olr.from_function((N, N), matvec=f, hermitian=True),
    lambda f: olr.aslinearoperator(spla.LinearOperator((N, N), f, matmat=f, dtype=float), psd=True),
    as_subclass,
]
ALGORITHMS = [
    lambda A: A @ np.ones(N),
    lambda A: olr.norm(A, rng=0),
    lambda A: olr.error_bound(A, np.eye(N), rng=0),
    lambda A: olr.check_adjoint(A, rng=0),
    lambda A: olr.hss(A, rng=0),
    lambda A: olr.preconditioners.hss(A, rng=0),
    lambda A: olr.cg(A, np.ones(N)),
]


@pytest.mark.parametrize("wrap", WRAPPERS)
@pytest.mark.parametrize(
    ("function", "factor"), [(in_place, 2), (read_only, 2), (one_buffer, 2), (lambda X: X, 1)]
)
def test_careless_callbacks_give_right_results(wrap, function, factor):
    A, M = wrap(function), factor * np.eye(N)
    check_operator(A, M)
    np.testing.assert_allclose(olr.hss(A, rng=0).to_dense(), M, atol=1e-12)
    np.testing.assert_allclose(olr.cg(A, np.ones(N), M=A).x, 1 / factor)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("wrap", WRAPPERS)
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda X: X[1:], "returned shape"),
        (lambda X: X + np.nan, "returned NaN"),
        (lambda X: X + np.inf, "infinity"),
        (lambda X: 1j * X, "returned complex"),
    ],
)
def test_wrong_results_are_caught_at_the_call(algorithm, wrap, function, message):
    with pytest.raises(ValueError, match=message):
        algorithm(wrap(function))


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("error", [KeyboardInterrupt(), ZeroDivisionError("the user's")])
def test_exceptions_come_through_unchanged(algorithm, error):
    def fail(X):
        raise error

    with pytest.raises(type(error)) as caught:
        algorithm(WRAPPERS[0](fail))
    assert caught.value is error


def test_a_vector_function_gets_vectors_and_a_real_one_real_numbers():
    w = np.arange(1.0, 5.0)

    def product(x):
        assert (x.ndim, x.dtype.kind) == (1, "f")
        return w * x

    foreign = spla.LinearOperator((4, 4), product, product, dtype=float)
    for A in (olr.from_function((4, 4), matvec=product, rmatvec=product), foreign):
        check_operator(A, np.diag(w))
    check_operator(2 * foreign + foreign.H, np.diag(3 * w))


@pytest.mark.parametrize("algorithm", [*ALGORITHMS[1:6], lambda A: olr.aslinearoperator(A).H])
@pytest.mark.parametrize(
    "wrap",
    [
        lambda f: olr.from_function((N, N), matmat=f),
        lambda f: olr.from_function((N, N), matvec=f).shift(1)[::-1, :] @ olr.identity(N),
        lambda f: spla.LinearOperator((N, N), f, dtype=float),
        lambda f: 2 * spla.LinearOperator((N, N), f, dtype=float),
    ],
)
def test_a_missing_adjoint_is_named_before_any_product(algorithm, wrap):
    with pytest.raises(TypeError, match="rmatmat.*hermitian=True"):
        algorithm(wrap(lambda X: pytest.fail("a product was spent")))


@pytest.mark.parametrize("n", [5, 300])
@pytest.mark.parametrize("algorithm", [olr.check_adjoint, olr.hss])
def test_a_false_adjoint_is_named(algorithm, n):
    C, K = cauchy(n, complex), fgn(n)
    with pytest.raises(ValueError, match="adjoint is wrong"):
        algorithm(olr.from_function((n, n), matmat=C.dot, rmatmat=C.T.dot, dtype=complex), rng=0)
    for M in (C + C.T, K + 1e-5 * C.real):
        with pytest.raises(ValueError, match="not Hermitian"):
            algorithm(olr.from_function((n, n), matmat=M.dot, dtype=M.dtype, hermitian=True), rng=0)


def test_an_affine_function_is_named():
    with pytest.raises(ValueError, match="not linear"):
        olr.check_adjoint(WRAPPERS[0](lambda X: X + 100), rng=3)


def test_rounding_in_long_sums_is_not_taken_for_asymmetry():
    assert olr.check_adjoint(olr.identity(10**6), rng=0)


def test_pylops_without_an_adjoint():
    A = pylops.FunctionOperator(lambda x: pytest.fail("a product was spent"), 1000, 1000)
    with pytest.raises(TypeError, match="rmatmat"):
        olr.hss(A)
