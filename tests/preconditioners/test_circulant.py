import numpy as np
import pytest
import scipy.linalg as la
from scipy.sparse.linalg import gmres

import operators as ops
import oplowrank as olr
from benchmarks import problems
from oplowrank.testing import check_operator
from tests.helpers import random, residual


@pytest.mark.parametrize("n", [1, 2, 16, 45])
def test_its_eigenvalues_are_tapered_rayleigh_quotients(n, dtype, rng):
    c, r = random(rng, (2, n), dtype)
    c[0] += 2 * n
    F = la.dft(n, "sqrtn").conj()
    V = F * np.sin(np.pi * np.arange(1, n + 1) / (n + 1))[:, None] ** 2
    quotients = np.diag(V.conj().T @ la.toeplitz(c, r) @ V) / la.norm(V, axis=0) ** 2
    inverse = (F / quotients) @ F.conj().T
    inverse = inverse if dtype.kind == "c" else inverse.real
    check_operator(ops.Toeplitz(c, r).preconditioner(), inverse.astype(dtype))


@pytest.mark.parametrize("n", [1, 13, 16])
def test_a_circulant_gets_its_inverse(n, dtype, rng):
    c = random(rng, n, dtype)
    inverse = la.inv(la.circulant(c) + 20 * np.eye(n, dtype=dtype))
    check_operator(ops.Circulant(c).shift(20).preconditioner(), inverse)


@pytest.mark.parametrize("mu", [0.5, -2, 1j, np.float64(3)])
def test_a_shift_keeps_the_structure(mu, dtype, rng):
    c, r = random(rng, (2, 9), dtype)
    T = ops.Toeplitz(c, r).shift(mu)
    check_operator(T, la.toeplitz(c, r) + mu * np.eye(9, dtype=dtype))
    assert T.preconditioner() is not None
    assert not ops.Toeplitz([2, 1]).shift(-1.5).psd


@pytest.mark.parametrize("n", [2000, 2003])
@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_it_is_definite_and_strong(n, scale, rng):
    c, b = problems.rq(n), random(rng, n)
    T = ops.Toeplitz(scale * c)
    M = T.preconditioner()
    solution = olr.cg(T, b, M=M)
    assert M.psd
    assert solution.iterations <= 60  # T. Chan's takes over 300
    assert residual(la.toeplitz(c), scale * solution.x, b) <= 1.01e-8


def test_rounding_does_not_make_it_indefinite(dtype):
    M = ops.Toeplitz(np.exp(-((np.arange(500) / 20) ** 2)).astype(dtype)).preconditioner()
    assert M.psd


@pytest.mark.parametrize(
    ("c", "r"), [([0, 1], [0, 1]), ([1.5, -1], [1.5, -1]), ([2, -1.5], [2, -0.5])]
)
def test_indefinite_and_nonsymmetric_matrices(c, r, rng):
    c, r, b = np.pad(c, (0, 398)), np.pad(r, (0, 398)), random(rng, 400)
    T = ops.Toeplitz(c, r)
    x, _ = gmres(T, b, M=T.preconditioner(), rtol=1e-10, restart=10, maxiter=1)
    assert residual(la.toeplitz(c, r), x, b) <= 1e-8


def test_there_is_none_without_an_inverse():
    assert ops.Toeplitz([1, 2], [1, 2, 3]).preconditioner() is None
    assert ops.Toeplitz([0, 0]).preconditioner() is None
