"""Rows and columns of very different sizes, with and without redundancy."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import oplowrank as olr
from benchmarks.cases import fits
from oplowrank.solvers.lstsq import methods
from tests.helpers import bare, random

FORMS = [np.asarray, sp.csr_array, bare]


def close(x, truth, rtol):
    assert la.norm(x - truth) <= rtol * la.norm(truth)


def exact(A, b):
    """The shortest minimizer, as the limit of ridge regression in rational arithmetic."""
    M = np.vectorize(Fraction, otypes=[object])(np.c_[A, b].astype(float))
    G = (M.T @ M)[:-1]
    for i in range(len(G)):
        G[i, i] += Fraction(1, 2**400)
    for i in range(len(G)):
        pivot = G[i] / G[i, i]
        G -= np.outer(G[:, i], pivot)
        G[i] = pivot
    return G[:, -1].astype(float)


def trap(rng, m=60):
    """Small integers: an intercept, every dummy, a regressor twice, another, and a zero column."""
    Z = rng.integers(-9, 10, (m, 2))
    return np.c_[np.ones(m), np.eye(4)[np.arange(m) % 4], Z[:, 0], Z, np.zeros(m)]


@pytest.mark.parametrize("start", range(0, 72, 24))
def test_a_sample_of_the_survey(start):
    outcomes = [fits.trial(seed, quick=True) for seed in range(start, start + 24)]
    assert fits.faults(outcomes) == []
    assert not [o for o in outcomes if np.isnan(o.error + o.unscaled)]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("method", ["auto", "lsqr"])
@pytest.mark.parametrize(("precision", "rtol"), [(np.float64, 1e-10), (np.float32, 1e-3)])
@pytest.mark.parametrize("seed", range(3))
def test_x_is_the_shortest_in_the_units_given(seed, precision, rtol, method, form):
    rng = np.random.default_rng(seed)
    units = 2.0 ** rng.integers(-40, 41, 9)
    A, b = (trap(rng) * units).astype(precision), random(rng, 60, precision)
    solution = olr.lstsq(form(A), b, method=method, rng=0)
    assert solution.rank == 6
    close(solution.x * units, exact(A, b) * units, rtol)
    close(solution.x, exact(A, b), rtol)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("redundant", [False, True])
def test_a_wide_system_with_columns_in_any_units(redundant, form, rng):
    A, units = rng.integers(-9, 10, (6, 10)), 2.0 ** rng.integers(-40, 41, 10)
    A = (np.r_[A, A[:1] + A[1:2]] if redundant else A) * units
    b = random(rng, len(A))
    solution = olr.lstsq(form(A), b, rng=0)
    assert solution.rank == 6
    close(solution.x * units, exact(A, b) * units, 1e-11)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("weight", [2.0**20, 2.0**40, 2.0**80])
@pytest.mark.parametrize("heavy", [[0, 1], [0, 4, 8, 12, 16, 20], range(0, 60, 2)])
def test_heavy_rows_that_contradict_each_other_leave_the_light_ones_their_say(
    heavy, weight, form, rng
):
    weights = np.where(np.isin(np.arange(60), heavy), weight, 1)
    A, b = weights[:, None] * trap(rng), weights * random(rng, 60)
    solution = olr.lstsq(form(A), b, rng=0)
    assert solution.rank == 6
    close(solution.x, exact(A, b), 1e-11)


@pytest.mark.parametrize("shape", [(300, 12), (12, 12), (12, 40)])
def test_scaled_equations_that_can_all_be_met(shape, dtype, rng):
    A, rows = random(rng, shape, dtype), np.geomspace(1e-12, 1e12, shape[0])[:, None]
    rows[1:] *= 1e-12 ** (shape[0] == 300)
    X = la.pinv(A) @ A @ random(rng, (shape[1], 2), dtype)
    solution = olr.lstsq((rows * A).astype(dtype), (rows * (A @ X)).astype(dtype), rng=0)
    assert solution.rank == 12
    close(solution.x, X, 1000 * np.finfo(dtype).eps)


def constrained(rng, n, weight):
    """Fit noisy data twice over, while every third difference is held to a value by a weight."""
    C = sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(n - 1, n), format="csr")[::3]
    y, d = random(rng, (2, n)), random(rng, C.shape[0])
    x = y.mean(axis=0)
    x += C.T @ (d - C @ x) / (2 + 2 / weight**2)
    return sp.vstack([sp.eye_array(n), sp.eye_array(n), weight * C]), np.r_[*y, weight * d], x


@pytest.mark.parametrize("weight", [1e3, 1e6, 1e12, 1e20])
def test_a_large_sparse_problem_with_constraints_as_weights(weight, rng):
    A, b, x = constrained(rng, 3000, weight)
    solution = olr.lstsq(A, b, rng=0)
    close(solution.x, x, 1e-11)
    assert "ketch" not in solution.method
    assert "all of A" not in solution.method


@pytest.mark.parametrize("weight", [1e12, 1e20])
def test_lsqr_does_not_claim_what_the_weights_hide(weight, rng):
    A, b, _ = constrained(rng, 300, weight)
    with pytest.raises(olr.ConvergenceError, match="outweigh"):
        olr.lstsq(bare(A), b, method="lsqr", rng=0)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("n", [100, 400])
def test_boundary_values_by_penalty(n, form):
    A = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    A[[0, -1], [0, -1]] = 1e20
    b = np.r_[1e20, np.zeros(n - 2), 3e20]
    close(olr.lstsq(form(A), b, rng=0).x, np.linspace(1, 3, n), 1e-10)


def test_a_warning_where_the_shortest_would_spoil_the_fit():
    """The two large columns reach the second equation only by cancelling to eight digits."""
    A = np.array([[1e12, 1e12, 0], [1e12, 1e12 + 1e4, 1], [0, 0, 0], [1e12, 1e12, 0]])
    with pytest.warns(olr.AccuracyWarning, match="shorter"):
        solution = olr.lstsq(A, b := np.array([1.0, 2, 0, 1]), rng=0)
    close(A @ solution.x, b, 1e-14)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("method", ["auto", "lsqr"])
def test_a_large_x0_for_an_empty_column_hides_no_misfit(method, form, rng):
    units = 2.0 ** np.r_[0, 0, 0, 0, 0, -30, -30, 40, -20]
    A, b, x0 = trap(rng) * units, random(rng, 60), 1 / units
    found = olr.lstsq(form(A), b, x0=x0, method=method, rng=0).x
    close(found * units, (x0 + exact(A, b - A @ x0)) * units, 1e-11)


def test_a_penalty_is_refined_where_a_copy_of_a_would_not_fit(monkeypatch):
    monkeypatch.setattr(methods, "fits", lambda _: False)
    test_boundary_values_by_penalty(100, np.asarray)


def sparse_integers(rng, shape, density):
    return rng.integers(-9, 10, shape) * (rng.random(shape) < density)


def right_or_flagged(A, b, truth, units, rtol, form=sp.csr_array, damp=0.0):
    """LSQR may warn or refuse. Returns whether it answered."""
    try:
        x = olr.lstsq(form(A), b, method="lsqr", damp=damp, rng=0).x
    except (olr.AccuracyWarning, olr.ConvergenceError):
        return False
    close(x, truth, rtol)
    close(x * units, truth * units, rtol)
    return True


def test_lsqr_on_a_wide_system_that_needs_its_short_columns():
    answered = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        units = 2.0 ** (-24 * (rng.random(14) < 0.25))
        A, b = sparse_integers(rng, (8, 14), 0.3) * units, random(rng, 8)
        answered.append(right_or_flagged(A, b, exact(A, b), units, 1e-6))
    assert any(answered)


@pytest.mark.parametrize("weight", [2.0**10, 2.0**19, 2.0**22])
def test_lsqr_counts_the_weights_twice_where_heavy_rows_leave_a_residual(weight, rng):
    weights = np.where(np.arange(60) % 20 < 1, weight, 1)
    A = np.c_[np.ones(60), rng.integers(-9, 10, (20, 4))[np.arange(60) % 20]]
    A, b = weights[:, None] * A, weights * random(rng, 60)
    assert right_or_flagged(A, b, exact(A, b), 1, 1e-6) or weight > 2**10


@pytest.mark.parametrize("form", [sp.csr_array, bare])
def test_weak_damping_beside_weights_in_single_precision(form):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        A = 2.0 ** rng.integers(-20, 21, (60, 1)) * trap(rng)
        b, damp = A @ rng.integers(-9, 10, 9), 2.0**-20
        x = exact(np.r_[A, damp * np.eye(9)], np.r_[b, np.zeros(9)])
        right_or_flagged(A.astype(np.float32), b.astype(np.float32), x, 1, 1e-2, form, damp)


def test_heavy_rows_that_make_many_columns_look_redundant():
    for seed in range(40):
        rng = np.random.default_rng(seed)
        A = sparse_integers(rng, (20, 20), 0.15) + 20 * np.eye(20)
        rows, x = 2.0 ** (20 * (np.arange(20) < 3)), rng.integers(-9, 10, 20)
        A = (rows[:, None] * A).astype(np.float32)
        assert right_or_flagged(A, (A @ x).astype(np.float32), x, 1, 1e-4)
