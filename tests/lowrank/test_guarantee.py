"""True error <= .error <= tolerance, by every route."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import oplowrank as olr
from tests.helpers import Spy, bare, distance, norm, with_spectrum
from tests.lowrank.cases import FORMS, SKELETONS, SPECTRA, assert_guarantee, matrix, methods

SKETCHES = [name for name in olr.sketches.__all__ if name != "Sketch"]


@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("form", FORMS)
def test_every_spectrum_and_dtype(form, spectrum, dtype, rng):
    s, rtol = SPECTRA[spectrum]
    spy = Spy(M := matrix(form, rng, s, dtype))
    F = FORMS[form](spy.op, rtol=rtol, rng=rng)
    assert_guarantee(M, F, rtol)
    assert (F.dtype, F.products) == (dtype, spy.products)
    assert F.rank <= np.count_nonzero(s > rtol / (8 if form in SKELETONS else 1.6))


@pytest.mark.parametrize("dtype", [np.float32, complex])
@pytest.mark.parametrize(("form", "method"), [(f, m) for f in FORMS for m in methods(f)])
def test_every_method(form, method, dtype, rng):
    s, rtol = SPECTRA["fast"]
    spy = Spy(M := matrix(form, rng, s, dtype))
    F = FORMS[form](spy.op, rtol=rtol, method=method, rng=rng)
    assert_guarantee(M, F, rtol)
    assert F.products == spy.products
    assert F.rank <= 25  # 19 at the least

    F = FORMS[form](M, 10, method=method, rng=rng)
    assert F.rank == 10
    assert distance(M, F) <= F.error <= 2.6 * distance(M, F)
    assert distance(M, F) <= (5 if form in SKELETONS else 1.1) * s[10]


@pytest.mark.parametrize("sketch", SKETCHES)
def test_every_sketch(sketch, rng):
    s, rtol = SPECTRA["fast"]
    for i, form in enumerate(FORMS):
        turn = i + SKETCHES.index(sketch)
        M = matrix(form, rng, s, "fdFD"[turn % 4])
        method = methods(form)[turn % len(methods(form))]
        A = [M, sp.csr_array(M), bare(M)][turn % 3]
        F = FORMS[form](A, rtol=rtol, sketch=sketch, method=method, rng=rng)
        assert_guarantee(M, F, rtol)
        assert F.dtype == M.dtype


@pytest.mark.parametrize("rtol", [1e-3, 1e-8, 1e-12])
@pytest.mark.parametrize("form", list(FORMS)[:-1])
def test_shaw(form, rtol, data):
    problem = scipy.io.loadmat(data("shaw_200.mat"), simplify_cells=True)["Problem"]
    F = FORMS[form](problem["A"], rtol=rtol, rng=0)
    assert_guarantee(problem["A"], F, rtol)
    if form == "svd":
        assert np.abs(F.s - problem["svals"][: F.rank]).max() <= F.error
        assert problem["svals"][F.rank] <= F.error


@pytest.mark.parametrize("method", ["krylov", "shifted"])
@pytest.mark.parametrize("certify", [True, False])
@pytest.mark.parametrize(
    "s", [1 / np.arange(1, 301), 0.97 ** np.arange(300), np.maximum(0.7 ** np.arange(300), 0.02)]
)
def test_a_fixed_rank_is_nearly_optimal_unasked(s, certify, method, rng):
    M = with_spectrum(rng, (400, 300), s)
    assert distance(M, olr.svd(M, 20, method=method, certify=certify, rng=rng)) <= 1.02 * s[20]


def test_each_power_step_gains_and_a_shift_gains_more(rng):
    M = with_spectrum(rng, (400, 300), 1 / np.sqrt(np.arange(10, 310)))
    plain, shifted, krylov = (
        [distance(M, olr.svd(M, 20, method=method, power_iters=q, rng=0)) for q in range(3)]
        for method in ("subspace", "shifted", "krylov")
    )
    assert plain[0] > plain[1] > plain[2] > shifted[2] > krylov[2]


def test_power_steps_resolve_what_the_unstable_form_loses(rng):
    s = 0.1 ** np.arange(16)
    M = with_spectrum(rng, (200, 150), s)
    for method in ("subspace", "shifted"):
        assert distance(M, olr.svd(M, 12, method=method, power_iters=3, rng=0)) < 1.01 * s[12]


def test_a_large_sparse_matrix(rng):
    """Its singular values are its entries, and its blocks are tall enough to go by panels."""
    m, n = 70_000, 50_000
    s = rng.permutation(1 / np.arange(1.0, n + 1))
    M = sp.csr_array((s, (rng.permutation(m)[:n], np.arange(n))), shape=(m, n))
    F = olr.svd(M, 12, oversample=12, rng=0)
    np.testing.assert_allclose(F.s, 1 / np.arange(1, 13), rtol=5e-3)
    np.testing.assert_allclose(F.U.T @ F.U, np.eye(12), atol=1e-13)
    np.testing.assert_allclose(F.U.T @ M, F.s[:, None] * F.Vh, atol=1e-13)
    assert 1 / 13 <= F.error <= 2.6 / 13


def test_few_products_beyond_twice_the_rank(rng):
    M = with_spectrum(rng, (700, 600), 10 ** (-np.arange(200) / 10))
    F = olr.svd(bare(M), rtol=1e-8, rng=0)
    assert 80 <= F.rank <= 83
    assert F.products <= 270


def test_atol_and_a_rank_cap(rng):
    M = 1e6 * with_spectrum(rng, (200, 150), 0.5 ** np.arange(60))
    F = olr.svd(M, 40, atol=1.5, rng=0)
    assert distance(M, F) <= F.error <= 1.5
    assert F.rank == 20
    with pytest.raises(olr.ToleranceError, match="rank=10 is a cap") as caught:
        olr.svd(M, 10, atol=1.5, rng=0)
    assert 1.5 < distance(M, caught.value.result) <= caught.value.result.error < 0.01 * norm(M)


def test_failed_multipliers_are_combined(rng):
    """Each sketch of 12 columns is likely to miss one of the rows that count."""
    M = np.zeros((100, 100))
    M[:4, :] = np.kron(rng.standard_normal((4, 4)), np.eye(1, 25))
    F = olr.svd(M, 4, rtol=1e-10, method="combined", sketch="asph", rng=0)
    assert_guarantee(M, F, 1e-10)
