"""For an operator that offers only products, a preconditioner takes only those that pay."""

import functools

import numpy as np
import pytest

import oplowrank as olr
from examples.schur_complement import schur
from tests.helpers import bare, cauchy, fgn, norm, random, residual, rq


@functools.cache
def rough():
    S = schur(1024, 33).to_dense()
    return (S + S.T) / 2


@pytest.mark.parametrize("seed", range(3))
def test_a_rough_schur_complement_takes_few_products(seed, rng):
    A, b = olr.counted(bare(rough(), psd=True)), random(rng, 1024)
    M = olr.preconditioners.hss(A, rng=seed)
    assert (M.products, M.psd, M.regularization) == (A.products, True, 0)
    assert residual(rough(), olr.cg(A, b, M=M).x, b) <= 1e-8
    assert A.products <= 85
    solution = olr.solve(bare(rough(), psd=True), b, rng=seed)
    assert residual(rough(), solution.x, b) <= 1e-8
    assert solution.products <= 120
    assert 0 < solution.preconditioner.error < np.inf


def test_a_draft_has_a_true_bound_and_is_saved_with_it(dtype, tmp_path):
    K = fgn(900, dtype)
    M = olr.preconditioners.hss(bare(K, psd=True), rng=0)
    error = norm(np.linalg.inv(M @ np.eye(900)) - K)
    assert error <= M.error <= 50 * error
    olr.save(tmp_path / "M.npz", M)
    assert olr.load(tmp_path / "M.npz").error == M.error


@pytest.mark.parametrize("options", [{"rtol": 1e-8}, {"atol": 1e-9}, {}])
def test_a_tolerance_that_is_asked_for_is_met_and_so_is_the_default_of_an_array(options):
    K = fgn(1500)
    M = olr.preconditioners.hss(bare(K, psd=True) if options else K, rng=0, **options)
    assert M.error <= 1e-8 * norm(K)


def test_where_no_draft_serves_its_samples_are_not_lost(rng):
    K, b = rq(2000) - 0.99e-4 * np.eye(2000), random(rng, 2000)
    K = K + np.cos(np.subtract.outer(*[np.arange(2000)] * 2) / 3) * K
    drafted, full = (
        olr.preconditioners.hss(bare(K, psd=True), rng=0, **options)
        for options in ({}, {"rtol": 1e-8})
    )
    assert drafted.error <= 1e-8 * norm(K)
    assert drafted.products <= full.products + 12
    assert np.vdot(b, drafted @ b) > 0


def test_a_draft_does_not_hide_one_small_negative_eigenvalue():
    w, V = np.linalg.eigh(K := fgn(600))
    K = K - (w[-1] + 1e-3) * np.outer(V[:, -1], V[:, -1])
    for seed in range(4):
        with pytest.raises(olr.NotPositiveDefiniteError, match="operator A is not positive"):
            olr.preconditioners.hss(bare(K, hermitian=True), rng=seed)


def test_a_draft_serves_gmres_too(rng):
    K, b = cauchy(800) + 5 * np.eye(800), random(rng, 800)
    M = olr.preconditioners.hss(bare(K), rng=0)
    assert M.products < olr.preconditioners.hss(bare(K), rtol=1e-8, rng=0).products
    assert residual(K, M @ b, b) < 0.1
