"""Large sparse problems, which must never be made dense."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import oplowrank as olr
from benchmarks.cases import fits
from oplowrank.solvers.lstsq import methods
from tests.helpers import bare, random


@pytest.fixture(autouse=True)
def _no_sketch(monkeypatch):
    monkeypatch.setattr(methods, "by_sketch", lambda *_: pytest.fail("A was made dense"))


def close(x, truth, rtol):
    assert la.norm(x - truth) <= rtol * la.norm(truth)


def differences(n):
    return sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(n - 1, n), format="csr")


@pytest.mark.parametrize("decades", [0, 12])
def test_fixed_effects_with_every_dummy(decades, dtype, rng):
    A, b = fits.regression(3000, (250, 12))
    units = 10 ** rng.uniform(-decades, decades, A.shape[1])
    if np.dtype(dtype).kind == "c":
        units = units * np.exp(1j * np.arange(len(units)))
    solution = olr.lstsq((A * units).astype(dtype), b.astype(dtype), rng=0)
    x, _, rank, _ = la.lstsq(A.toarray(), b, cond=1e-10)
    assert (solution.rank, solution.products < 600) == (rank, True)
    close(A @ (solution.x * units), A @ x, 1000 * np.finfo(dtype).eps)
    if not decades:
        close(solution.x * units, x, 3000 * np.finfo(dtype).eps)


@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_long_sums_do_not_lead_into_the_null_space(precision, rng):
    """The residual is sorted, so the sums in its gradient are far longer than their results."""
    m = 60_000
    groups = sp.csr_array((np.ones(m), (np.arange(m), np.arange(m) % 300)))
    A = sp.hstack([sp.csr_array(np.ones((m, 1))), groups], format="csr", dtype=precision)
    b = np.sort(random(rng, m, precision)) + 1
    means = b.astype(float).reshape(-1, 300).mean(axis=0)
    x = np.r_[means.sum() / 301, means - means.sum() / 301]
    close(olr.lstsq(bare(A), b, method="lsqr", rng=0).x, x, 3000 * np.finfo(precision).eps)


def test_many_redundant_columns_beside_a_large_one(rng):
    pairs = sp.csr_array((np.ones(1200), (np.arange(1200), np.arange(1200) % 120)))
    A = sp.hstack([pairs, 3 * pairs, sp.csr_array(z := random(rng, (1200, 1)))], format="csr")
    units, b = np.r_[np.ones(240), 1e9], random(rng, 1200) + z[:, 0]
    close(olr.lstsq(A * units, b, rng=0).x * units, la.lstsq(A.toarray(), b, cond=1e-10)[0], 1e-12)


@pytest.mark.parametrize("kind", ["wide", "redundant columns", "redundant rows", "dense row"])
@pytest.mark.parametrize("phase", [1, 1j])
def test_what_is_slow_for_lsqr_is_factored(kind, phase, rng):
    D, X = differences(n := 3000), random(rng, (n, 2))
    X -= X.mean(axis=0)
    blocks = {
        "wide": [[D]],
        "redundant columns": [[D], [D]],
        "redundant rows": [[sp.vstack([D, D[:5]]), sp.csr_array((n + 4, 100))]],
        "dense row": [[D], [sp.csr_array(np.ones((1, n)))]],
    }[kind]
    A = sp.block_array(blocks, format="csr")
    turns = phase ** np.arange(A.shape[1])
    X = np.r_[X, np.zeros((A.shape[1] - n, 2))]
    B = A @ X
    if kind.startswith("redundant"):  # two copies of an equation disagree
        B[[0, n - 1]] += [[1], [-1]]
    solution = olr.lstsq(A * turns, B, rng=0)
    close(solution.x * turns[:, None], X, 1e-10)
    assert solution.iterations < 200


def test_a_spline_whose_normal_equations_are_singular_to_rounding(rng):
    n = 20_000
    second = differences(n - 1) @ differences(n)
    A = sp.vstack([second, sp.eye_array(n, format="csr")[[0, n // 3, n - 1]]])
    x = np.cos(np.arange(n) / 3000)
    close(olr.lstsq(A, A @ x, rng=0).x, x, 1e-7)


@pytest.mark.parametrize("weight", [1e6, 1e12])
def test_fixed_effects_of_which_half_are_heavily_weighted(weight, rng):
    Z = sp.csr_array((np.ones(3000), (np.arange(3000), np.arange(3000) % 300)))
    A, b = sp.hstack([sp.csr_array(np.ones((3000, 1))), Z], format="csr"), random(rng, 3000)
    weights = weight ** (np.arange(3000) % 2)  # constant in each group, so they change nothing
    means = b.reshape(-1, 300).mean(axis=0)
    x = np.r_[means.sum() / 301, means - means.sum() / 301]
    close(olr.lstsq(A * weights[:, None], weights * b, rng=0).x, x, 1e-10)


@pytest.mark.parametrize("method", ["auto", "lsqr"])
@pytest.mark.parametrize(
    ("precision", "damp", "rtol"),
    [(np.float64, 1e-4, 1e-11), (np.float64, 1e-6, 1e-11), (np.float32, 1e-2, 1e-4)],
)
def test_weak_damping_of_redundant_dummies(precision, damp, rtol, method, rng):
    A, b = fits.regression(3000, (250, 12))
    A, b, x0 = A.astype(precision), b.astype(precision), random(rng, A.shape[1], precision)
    U, s, Vh = la.svd(dense := A.toarray().astype(float), full_matrices=False)
    filters = np.where(s > 1e-10, s / (s**2 + damp**2), 0)
    x = x0 + Vh.T @ (filters * (U.T @ (b - dense @ x0)))
    solution = olr.lstsq(A, b, damp=damp, x0=x0, method=method, rng=0)
    close(solution.x, x, rtol)
    assert solution.method == "LSQR"


def test_the_null_space_of_fixed_effects_takes_few_products():
    A, b = fits.regression(10_000, (500, 30))
    solution = olr.lstsq(A, b, rng=0)
    assert solution.rank == A.shape[1] - 4
    assert solution.products < 5 * solution.iterations
