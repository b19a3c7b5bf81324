import numpy as np
import pylops
import pytest
import scipy.sparse.linalg as spla

import oplowrank as olr
from oplowrank.testing import check_operator

N = 80
G = np.random.default_rng(0).standard_normal((N, N))
M = (G @ G.T / N + np.eye(N)).astype(np.float32)


def strict(X):
    assert X.dtype in (np.float32, np.complex64)
    return M @ X


def undeclared():
    return olr.from_function(M.shape, matmat=lambda X: M @ X.astype(np.float32), psd=True)


SINGLE = [
    lambda: olr.from_function(M.shape, matmat=strict, dtype=np.float32, psd=True),
    lambda: olr.from_function(M.shape, matvec=strict, rmatvec=strict, dtype=np.complex64),
    lambda: spla.LinearOperator(M.shape, strict, strict, dtype=np.float32),
    lambda: pylops.FunctionOperator(strict, strict, N, N, dtype="float32"),
]


@pytest.mark.parametrize("make", SINGLE)
def test_a_single_precision_function_gets_nothing_else(make):
    A, b = olr.aslinearoperator(make(), psd=True), G[0]
    check_operator(A, M)
    for solver in (olr.cg, olr.solve, olr.lstsq):
        np.testing.assert_allclose(M @ solver(A, b).x, b, atol=2e-3)


@pytest.mark.parametrize("make", SINGLE)
def test_operands_may_lie_outside_the_range_of_single_precision(make):
    sizes = np.array([1e-200, 1e-42, 1, 1e39, 1e200])
    Y = olr.aslinearoperator(make()) @ (G[:, :5] * sizes)
    np.testing.assert_allclose(Y / sizes, M @ G[:, :5], atol=1e-5)


def test_a_product_beyond_double_precision_is_refused():
    A = olr.from_function((1, 1), matmat=lambda X: 1e30 * X, dtype=np.float32)
    with pytest.raises(ValueError, match="overflow"):
        A @ [1e300]


def test_the_coarsest_part_sets_the_precision():
    stored, function = olr.aslinearoperator(M), SINGLE[0]()
    assert olr.counted(stored @ stored.shift(1))._precision == np.float64
    for A in (function, function + G, olr.counted(olr.kron(G, function)).H[:5, :7]):
        assert A._precision == np.float32


def test_single_precision_that_was_not_declared_is_noticed():
    A = olr.counted(undeclared().shift(1))
    assert A._precision == np.float64
    assert (A @ G[0]).dtype == np.float64
    assert A._precision == np.float32
    assert "dtype=np.float32" in A._precision_note


@pytest.mark.parametrize("compress", [olr.svd, olr.eigh, olr.hss])
@pytest.mark.parametrize("certify", [True, False])
def test_a_compression_that_fails_names_undeclared_single_precision(compress, certify):
    K = (1 / (1 + np.add.outer(*[np.arange(400)] * 2))).astype(np.float32)
    A = olr.from_function(K.shape, matmat=lambda X: K @ X.astype(np.float32), psd=True)
    with pytest.raises(olr.ToleranceError, match="returns single precision.*dtype=np.float32"):
        compress(A, rtol=1e-10, certify=certify, rng=0)
