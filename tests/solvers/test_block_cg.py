import numpy as np
import pytest

import oplowrank as olr
from tests.helpers import definite, random, residual, spied


def test_the_columns_share_one_product_and_one_search_space(dtype, rng):
    M, B = definite(rng, 240, dtype, 300), random(rng, (240, 24), dtype)
    A, widths = spied(M, psd=True)
    solution = olr.cg(A, B, rtol=1e-4)
    assert np.all(residual(M, solution.x, B) <= 1e-4)
    assert len(widths) <= solution.iterations + 2
    assert solution.iterations < olr.cg(M, B[:, 0], rtol=1e-4).iterations / 4
    assert dtype.char in "fF" or solution.iterations <= 240 / 24 + 1  # the space is full by then


def test_dependent_columns_cost_no_products(rng):
    M = definite(rng, 200, condition=100)
    B = random(rng, (200, 3)) @ random(rng, (3, 40))
    A, widths = spied(M, psd=True)
    assert np.all(residual(M, olr.cg(A, B).x, B) <= 1e-8)
    assert max(widths[:-1]) == 3


@pytest.mark.parametrize("preconditioned", [False, True])
@pytest.mark.parametrize("k", [2, 7, 45, 70])
def test_it_does_not_break_down(k, preconditioned, rng):
    M, b = definite(rng, 60, complex, 1e5), random(rng, 60, complex)
    krylov = np.column_stack([np.linalg.matrix_power(M, j % 5) @ b for j in range(k)])
    nearly = b[:, None] + 1e-7 * random(rng, (60, k))
    mixed = np.column_stack([np.linalg.eigh(M)[1][:, -1], random(rng, (60, k - 1))])
    inverse = np.linalg.inv(M + 1e-3 * np.eye(60)) if preconditioned else None
    for B in (krylov, nearly, mixed):
        assert np.all(residual(M, olr.cg(M, B, M=inverse, maxiter=5000).x, B) <= 1e-8)


@pytest.mark.parametrize("k", [1, 5])
def test_the_condition_estimate(k, rng):
    d, B = np.geomspace(1, 1e3, 300), random(rng, (300, k))
    for M, condition in ((None, 1e3), (np.diag(1e9 / np.sqrt(d)), 1e3**0.5)):
        assert 0.7 * condition <= olr.cg(np.diag(d), B, M=M).condition <= 1.001 * condition
    assert olr.cg(np.eye(300), B).condition == pytest.approx(1)
    assert olr.cg(np.eye(300), 0 * B).condition is None


def test_the_operator_at_fault_is_named(rng):
    P, B = definite(rng, 60, condition=100), random(rng, (60, 4))
    indefinite = P - 0.05 * np.eye(60)
    for A, M, message in [
        (indefinite, None, "operator A is not positive definite"),
        (P + np.triu(random(rng, (60, 60)), 1) / 100, None, "operator A is not Hermitian"),
        (P, indefinite, "preconditioner M is not positive definite"),
    ]:
        with pytest.raises(olr.NotPositiveDefiniteError, match=message):
            olr.cg(A, B, M=M)
