"""Pan's section 6.3: iterating on a compression, and CG on the normal equations."""

import numpy as np
import pytest

import oplowrank as olr
from tests.helpers import bare, cauchy, random, residual, spied


def concentrated(rng, dtype, width=0.0, hermitian=True, n=400):
    """One cluster of singular values of this width, and 6 outliers."""
    Q = np.linalg.qr(random(rng, (n, n), np.promote_types(dtype, float))).Q
    M = (Q * np.r_[np.geomspace(3, 100, 6), 1 + width * rng.random(n - 6)]) @ Q.conj().T
    return (M if hermitian else M * rng.choice([-1, 1], n)).astype(dtype)


@pytest.mark.parametrize("inner", ["factor", "cg", "cgnr", "cgne"])
def test_one_compression_serves_many_solves(inner, dtype, rng):
    hermitian = inner in ("factor", "cg")
    M, B = concentrated(rng, dtype, hermitian=hermitian), random(rng, (400, 3), dtype)
    A, widths = spied(M, psd=hermitian)
    H = olr.hss(A, rng=0)
    assert max(H.ranks) == 6  # Theorem 6.3
    widths.clear()
    solution = olr.accelerated_cg(A, B, H=H, inner=inner)
    assert np.all(residual(M, solution.x, B) <= (1e-4 if dtype.char in "fF" else 1e-8))
    assert solution.products == sum(widths) <= 3 * 4


@pytest.mark.parametrize("inner", ["factor", "cg"])
def test_the_true_operator_corrects_a_loose_compression(inner, rng):
    M, b = concentrated(rng, float, width=1e-2), random(rng, 400)
    solution = olr.accelerated_cg(bare(M, psd=True), b, rank=6, inner=inner, rtol=1e-12, rng=0)
    assert residual(M, solution.x, b) <= 1e-12
    assert 2 < solution.iterations < 12
    assert solution.products < 80


def test_what_is_wrong_with_the_compression_is_named(rng):
    M, b = random(rng, (200, 200)), random(rng, 200)
    with pytest.raises(olr.ConvergenceError, match="too loose"):
        olr.accelerated_cg(M, b, rank=2, rng=0)
    with pytest.raises(olr.NotPositiveDefiniteError, match="inner='cgnr'"):
        olr.accelerated_cg(cauchy(200), b, inner="cg", rng=0)
    H = olr.hss(np.eye(200), rng=0)
    for options, error, message in [
        ({"inner": "qr"}, ValueError, "inner must be"),
        ({"H": M}, TypeError, "result of olr.hss"),
        ({"H": H, "rank": 2}, ValueError, "not both"),
        ({"H": olr.hss(np.eye(20), rng=0)}, ValueError, "does not match"),
    ]:
        with pytest.raises(error, match=message):
            olr.accelerated_cg(M, b, **options)


def test_each_kind_of_normal_equations_minimizes_its_own_norm(rng):
    M, x = random(rng, (30, 30), complex) + 8 * np.eye(30), random(rng, 30, complex)
    b, gram = M @ x, M.conj().T @ M
    powers = [np.linalg.matrix_power(gram, j) @ M.conj().T @ b for j in range(4)]
    Q = np.linalg.qr(np.column_stack(powers)).Q
    for solver, best in [
        (olr.cgnr, Q @ np.linalg.lstsq(M @ Q, b)[0]),
        (olr.cgne, Q @ (Q.conj().T @ x)),
    ]:
        solution = solver(bare(M), b, maxiter=4, strict=False)
        np.testing.assert_allclose(solution.x, best, atol=1e-9)


@pytest.mark.parametrize("solver", [olr.cgnr, olr.cgne])
def test_normal_equations_with_a_preconditioner(solver, rng):
    M, b = cauchy(100), random(rng, 100)
    assert solver(M, b).condition == pytest.approx(np.linalg.cond(M), rel=0.05)
    solution = solver(M, b, M=np.linalg.inv(M + 1e-4 * random(rng, (100, 100))))
    assert solution.iterations <= 4
    assert residual(M, solution.x, b) <= 1e-8
    with pytest.raises(olr.ConvergenceError, match="singular"):
        solver(np.diag([1.0, 2, 0]), np.ones(3))
