"""Products and copies of views, by NumPy and by the kernels, against slices of plain arrays."""

import numpy as np
import pytest

from oplowrank.numerics import grouped as module
from oplowrank.numerics.grouped import Grouped, Views, grouped
from tests.helpers import random

COUNT, SIDE = 60, 12


@pytest.fixture(params=["numpy", "compiled"])
def blas(request, monkeypatch):
    monkeypatch.setattr(module, "_TASK", 500)
    if request.param == "numpy":
        return Grouped()
    request.getfixturevalue("compiled")
    return grouped(0)


def inside(rng, rows, cols, dtype, adjoint=False):
    """An array, views of these shapes within its matrices, and the same as slices."""
    rows, cols = (cols, rows) if adjoint else (rows, cols)
    whole, (top, left) = random(rng, (COUNT, SIDE, SIDE), dtype), rng.integers(4, size=(2, COUNT))
    views = Views.cut(whole.reshape(-1, SIDE), np.full(COUNT, SIDE))
    views = views.below(top).above(rows).right(left).left(cols)
    places = zip(whole, top, rows, left, cols, strict=True)
    slices = [M[i : i + m, j : j + n] for M, i, m, j, n in places]
    return (whole, views.H, [M.conj().T for M in slices]) if adjoint else (whole, views, slices)


@pytest.mark.parametrize("adjoints", [(False, False), (True, False), (False, True), (True, True)])
@pytest.mark.parametrize("add", [0, 1, -1])
def test_multiply(blas, adjoints, add, dtype, rng):
    m, k, n = rng.integers(9, size=(3, COUNT))  # empty ones too
    targets = np.sort(rng.integers(COUNT, size=COUNT)) if add else np.arange(COUNT)
    _, A, As = inside(rng, m[targets], k, dtype, adjoints[0])
    _, B, Bs = inside(rng, k, n[targets], dtype, adjoints[1])
    whole, C, Cs = inside(rng, m, n, dtype)
    before = whole.copy()
    for a, b, target in zip(As, Bs, targets, strict=True):
        Cs[target][...] = Cs[target] + add * a @ b if add else a @ b
    expected, whole[...] = whole.copy(), before
    blas.multiply(A, B, C[targets], add)
    np.testing.assert_allclose(whole, expected, rtol=0, atol=200 * np.finfo(dtype).eps)


def test_hstack_and_assign(blas, dtype, rng):
    m, k, n = rng.integers(9, size=(3, COUNT))
    (_, A, As), (_, B, Bs) = inside(rng, m, k, dtype), inside(rng, m, n, dtype, adjoint=True)
    C = blas.hstack([A, B])
    blas.assign(C, C, 0.5)
    for a, b, c in zip(As, Bs, C.matrices(), strict=True):
        np.testing.assert_array_equal(c, np.hstack([a, b]) / 2)


@pytest.mark.parametrize("orders", [[0, 1, 23, 24, 25, 48, 100, 7], [512], [513, 5]])
def test_right_solver(blas, orders, dtype, rng):
    M, m = np.array(orders), np.resize([3, 1, 40, 0, 9], len(orders))
    G, B = Views.empty(M, M, dtype), Views.empty(m, M, dtype)
    truth = [random(rng, b.shape, dtype) for b in B.matrices()]
    for g, b, x in zip(G.matrices(), B.matrices(), truth, strict=True):
        Omega = random(rng, (len(g), 2 * len(g)), dtype)
        g[...] = Omega @ Omega.conj().T
        b[...] = x @ g
        g[np.tril_indices_from(g, -1)] = np.nan
    blas.right_solver(G)(B)
    for b, x in zip(B.matrices(), truth, strict=True):
        np.testing.assert_allclose(b, x, rtol=0, atol=500 * np.finfo(dtype).eps)


def test_an_indefinite_matrix_gets_no_right_solver(blas):
    G = Views.cut(np.diag(np.arange(30.0, -10, -1)), np.array([40]))
    with pytest.raises(np.linalg.LinAlgError, match="not positive definite"):
        blas.right_solver(G)


def test_a_kernel_is_given_no_view_that_would_leave_its_array(compiled):
    two, blas = np.array([2]), grouped(0)
    A = Views.cut(np.ones((2, 2)), two)
    with pytest.raises(IndexError, match="beyond its array"):
        blas.product(A.below(two - 1).above(two), A)
    with pytest.raises(ValueError, match="do not match"):
        blas.product(A.left(two - 1), A)
