import numpy as np
import pytest
import scipy.io
import scipy.sparse.linalg as spla

import oplowrank as olr
from tests.helpers import bare, cauchy, fgn, random, residual, rq, spied


@pytest.mark.parametrize(
    "options", [{"rtol": rtol} for rtol in (10, 0.5, 1e-2, 1e-4, 1e-8)] + [{"rank": 0}, {"rank": 3}]
)
def test_definite_at_any_tolerance(options, rng):
    K, b = rq(500), random(rng, 500)
    A = olr.counted(bare(K, psd=True))
    M = olr.preconditioners.hss(A, rng=0, **options)
    assert M.products == A.products
    assert np.linalg.eigvalsh(M.to_dense())[0] > 0
    assert residual(K, olr.cg(A, b, M=M).x, b) <= 1e-8


def test_it_shifts_only_when_it_must(rng):
    assert olr.preconditioners.hss(rq(800), rtol=1e-2, rng=0).regularization > 0
    for K, rtol in ((fgn(800), 1e-4), (rq(800), 1e-8)):
        M, b = olr.preconditioners.hss(K, rtol=rtol, rng=0), random(rng, 800)
        assert M.regularization == 0
        assert olr.cg(K, b, M=M).iterations <= 5
        assert residual(K, spla.cg(K, b, M=M, rtol=1e-8, maxiter=5)[0], b) <= 1e-8


def test_a_singular_operator_still_gets_a_definite_one(dtype):
    M = olr.preconditioners.hss(np.ones((300, 300), dtype), rng=0)
    assert M.regularization > 0
    assert np.ones(300) @ (M @ np.ones(300)).real > 0


def test_the_operator_is_blamed_when_it_is_at_fault():
    with pytest.raises(olr.NotPositiveDefiniteError, match="operator A is not positive definite"):
        olr.preconditioners.hss(fgn(300) - np.eye(300), rng=0)
    with pytest.raises(olr.NotPositiveDefiniteError, match="hermitian=True"):
        olr.preconditioners.hss(cauchy(300), definite=True, rng=0)


@pytest.mark.parametrize("name", ["bcsstk03.mtx", "494_bus.mtx", "nos2.mtx", "mhd1280b.mtx"])
def test_real_matrices(name, data, rng):
    A = scipy.io.mmread(data(name), spmatrix=False)
    b = A @ random(rng, A.shape[0])
    solution = olr.cg(A, b, M=olr.preconditioners.hss(A, rtol=1e-12, rng=0))
    assert solution.iterations <= 5
    assert residual(A.toarray(), solution.x, b) <= 1e-8


@pytest.mark.parametrize("form", ["stored", "function"])
@pytest.mark.parametrize("hermitian", [True, False])
def test_equilibration_saves_the_small_rows(form, hermitian, rng):
    d = 10 ** rng.uniform(-4, 4, (2, 400))
    K = d[0, :, None] * (fgn(400) if hermitian else cauchy(400)) * d[1 - hermitian]
    A, widths = spied(K, psd=hermitian)
    M = olr.preconditioners.hss(K if form == "stored" else A, rtol=1e-8, rng=0)
    assert form == "stored" or M.products == sum(widths)
    _, right = M.scaling
    error = (M @ K - np.eye(400)) * right / right[:, None]
    assert np.linalg.norm(error, 2) < 1e-2
    assert olr.preconditioners.hss(fgn(400), rng=0).scaling is None


def test_points_give_the_order(rng):
    x = rng.random(600)
    K = np.exp(-np.abs(np.subtract.outer(x, x))) + 1e-3 * np.eye(600)
    M = olr.preconditioners.hss(bare(K, psd=True), points=x, rng=0)
    assert (max(M.ranks), olr.cg(K, x, M=M).iterations <= 2) == (2, True)


def test_an_indefinite_operator_gets_one_for_gmres(rng):
    K, b = fgn(300) - np.eye(300), random(rng, 300)
    M = olr.preconditioners.hss(K, definite=False, rng=0)
    assert residual(K, M @ b, b) < 1e-4


def test_no_products_go_into_a_scaling_that_the_tolerance_makes_harmless(rng):
    d = np.geomspace(1, 1e-4, 600)
    M = d[:, None] * fgn(600) * d
    loose, tight = (
        olr.preconditioners.hss(bare(M, psd=True), rtol=rtol, rng=0) for rtol in (1e-3, 1e-8)
    )
    assert loose.scaling is not None
    assert tight.scaling is None
    assert olr.cg(M, random(rng, 600), M=tight).iterations <= 4
