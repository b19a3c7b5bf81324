"""What breaks libraries like this one."""

import numpy as np
import pytest
import scipy.sparse as sp

import oplowrank as olr
from tests.helpers import Spy, bare, distance, norm, random
from tests.lowrank.cases import FORMS, HERMITIAN, SPECTRA, assert_guarantee, matrix, methods

FAST = SPECTRA["fast"][0]


@pytest.fixture(params=FORMS)
def form(request):
    return request.param


def some_methods(form):
    """The default, and two that change with the form."""
    turn, (default, *others) = list(FORMS).index(form), methods(form)
    return [default, *(others[(turn + i) % len(others)] for i in (-1, 2))]


def factors(F):
    return [X for X in vars(F).values() if isinstance(X, np.ndarray)]


@pytest.mark.parametrize("shape", [(1, 1), (1, 37), (37, 1), (4, 3), (101, 13), (13, 101)])
def test_any_shape_and_full_rank(form, shape, rng):
    M = matrix(form, rng, 1 + rng.random(min(shape)), complex, shape)
    for method in some_methods(form):
        F = FORMS[form](bare(M), min(shape), method=method, oversample=500, rng=0)
        assert distance(M, F) <= F.error <= 1e-12
        assert_guarantee(M, FORMS[form](bare(M), rtol=1e-10, method=method, rng=0), 1e-10)


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"rank": 5}, "rank 5 exceeds 4"),
        ({"rank": -1}, "rank"),
        ({"rank": 2.5}, "rank"),
        ({"rank": 1e-6}, "rtol="),
        ({"rtol": -1}, "rtol"),
        ({"rtol": np.nan}, "rtol"),
        ({}, "rank, or a tolerance"),
        ({"rank": 1, "method": "fast"}, "method must be one of"),
        ({"rank": 1, "sketch": "normal"}, "no sketch 'normal'"),
        ({"rank": 1, "sketch": np.ones((7, 2))}, "dimension mismatch"),
        ({"rank": 1, "method": "one_pass", "power_iters": 1}, "no power steps"),
        ({"rank": 1, "n_iter": 2}, "n_iter"),
    ],
)
def test_wrong_arguments_cost_no_product(form, options, match):
    spy = Spy(np.eye(4))
    with pytest.raises((ValueError, TypeError), match=match):
        FORMS[form](spy.op, **options)
    assert spy.products == 0


@pytest.mark.parametrize("value", [0, 1])
def test_constant_matrices(form, value):
    M = np.full((70, 70), value)
    for method in some_methods(form):
        F = FORMS[form](M, 3, method=method, rng=0)
        assert F.rank == 3
        assert distance(M, F) <= F.error <= 1e-11 * value
        assert all(np.isfinite(X).all() for X in factors(F))
        for name in {"Q", "eigenvectors", "U" if form == "svd" else ""} & set(vars(F)):
            np.testing.assert_allclose(getattr(F, name).T @ getattr(F, name), np.eye(3), atol=1e-14)
        F = FORMS[form](M, rtol=1e-8, method=method, rng=0)
        assert F.rank == value
        np.testing.assert_allclose(F @ np.ones(70), 70 * value)


@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_scale_changes_nothing(form, scale, rng):
    M = matrix(form, rng, FAST)
    for method in some_methods(form):
        F, G = (FORMS[form](bare(c * M), rtol=1e-6, method=method, rng=0) for c in (1, scale))
        assert G.rank == F.rank
        assert norm(M - G.to_dense() / scale) == pytest.approx(distance(M, F), rel=0.05)


@pytest.mark.parametrize("method", ["subspace", "shifted", "krylov"])
def test_power_steps_do_not_overflow_single_precision(method, rng):
    M = 1e10 * matrix("svd", rng, FAST, np.float32)
    assert distance(M, olr.svd(M, 8, power_iters=6, method=method, rng=0)) < 1.001e10 * FAST[8]


@pytest.mark.parametrize(
    ("dtype", "noise", "cause"), [("f", 0, "rounding"), ("d", 1e-6, "products are noisy")]
)
def test_a_tolerance_out_of_reach_is_refused_soon(form, dtype, noise, cause, rng):
    spy = Spy(M := matrix(form, rng, FAST, dtype, (500, 500)), noise)
    with pytest.raises(olr.ToleranceError, match=f"rtol=.*{cause}") as caught:
        FORMS[form](spy.op, rtol=1e-12, rng=0)
    assert spy.products < 400
    assert_guarantee(M, caught.value.result, 1e-4)


def test_noise_below_the_tolerance_is_harmless(form, rng):
    M = matrix(form, rng, FAST)
    assert_guarantee(M, FORMS[form](Spy(M, 1e-8).op, rtol=1e-5, rng=0), 1e-5)


@pytest.mark.parametrize("sketch", ["subsample", "asph", "countsketch"])
def test_a_lone_entry_is_not_missed(form, sketch):
    M = sp.csr_array(([3.0], ([137], [137])), shape=(300, 300))
    for method in some_methods(form):
        for options in ({"rtol": 1e-8}, {"rank": 1}):
            F = FORMS[form](M, sketch=sketch, method=method, rng=1, **options)
            assert np.linalg.norm(M - F.to_dense()) <= F.error < 3e-8


@pytest.mark.parametrize("budget", [10, 45, 70, 110])
def test_a_budget_is_never_exceeded(form, budget, rng):
    M = matrix(form, rng, SPECTRA["slow"][0])
    for method in some_methods(form):
        spy = Spy(M)
        with pytest.raises(olr.ToleranceError, match="max_products") as caught:
            FORMS[form](spy.op, rtol=1e-6, method=method, max_products=budget, rng=0)
        assert spy.products <= budget
        if (F := caught.value.result) is not None:
            assert distance(M, F) <= F.error


def test_a_missing_or_wrong_adjoint(form, rng):
    M = random(rng, (90, 90), complex)
    lacking = olr.counted(olr.from_function(M.shape, matmat=M.dot, dtype=complex))
    if form not in HERMITIAN:
        with pytest.raises(TypeError, match="rmatmat.*hermitian=True"):
            FORMS[form](lacking, 3)
        assert lacking.products == 0
    unconjugated = olr.from_function(M.shape, matmat=M.dot, rmatmat=M.T.dot, dtype=complex)
    for A in (unconjugated, bare(M, hermitian=True)):
        for method in some_methods(form):
            with pytest.raises(ValueError, match="adjoint is wrong|not Hermitian"):
                FORMS[form](A, 3, method=method, rng=0)


def test_input_in_any_guise_and_the_same_seed(form, rng):
    B = rng.integers(-3, 4, (40, 4))
    M = B @ B.T
    state, expected = np.random.get_state()[1].copy(), FORMS[form](1.0 * M, 4, rng=7)  # noqa: NPY002
    frozen = np.repeat(1.0 * M, 2, axis=1)[:, ::2]
    frozen.flags.writeable = False
    for A in (M, M.tolist(), frozen):
        np.testing.assert_equal(factors(FORMS[form](A, 4, rng=7)), factors(expected))
    for A in (np.asfortranarray(M), sp.dok_array(M)):
        np.testing.assert_allclose(FORMS[form](A, 4, rng=7).to_dense(), M, atol=1e-11)
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_entries_that_are_not_finite_are_told_from_huge_ones(value):
    M = np.full((5, 4), 1e308)
    assert olr.aslinearoperator(M).shape == (5, 4)
    M[3, 2] = value
    with pytest.raises(ValueError, match="NaN or infinity"):
        olr.svd(M, 1)


def test_samples_that_cannot_fit_are_refused():
    A = olr.from_function((10**8, 10**8), matmat=lambda X: X, psd=True)
    with pytest.raises(MemoryError, match="TB"):
        olr.svd(A, 1000)


def test_a_sketch_may_be_nested_lists(rng):
    M, S = rng.random((40, 30)), rng.standard_normal((30, 4))
    Q = olr.range_finder(M, 4, method="subspace", sketch=S.tolist(), certify=False, rng=0).Q
    np.testing.assert_allclose(Q @ (Q.T @ M @ S), M @ S)


def test_the_rounding_of_long_sums_is_not_blamed_on_the_adjoint_of_an_array():
    M = 1 / np.add.outer(np.arange(1, 1501), np.arange(100))
    for seed in range(26):
        F = olr.svd(M, rtol=1.5e-14, rng=seed)
        assert distance(M, F) <= F.error
