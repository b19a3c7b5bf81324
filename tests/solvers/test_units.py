"""Units and penalties do not change the answer of `solve`."""

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as spla

import operators as ops
import oplowrank as olr
from benchmarks import elements
from benchmarks.cases import systems
from tests.helpers import bare, definite, random, residual


def error(x, truth):
    return np.max(np.linalg.norm(x - truth, axis=0) / np.linalg.norm(truth, axis=0))


def forward_only(M):
    return olr.from_function(M.shape, matmat=M.dot, dtype=M.dtype)


def pinned(m, penalty):
    """A Laplacian whose first line of nodes is held at the values of x, with x and b."""
    held = np.arange(m * m) < m
    A = sp.csr_array(ops.laplacian((m, m)) + sp.diags_array(penalty * held))
    x = 1 + np.cos(np.arange(m * m) / 50)
    return A, x, A @ x


@pytest.mark.parametrize("start", range(0, 40, 10))
def test_a_sample_of_the_survey(start):
    outcomes = [systems.trial(seed, largest=0, public=False) for seed in range(start, start + 10)]
    assert systems.faults(outcomes) == ([], [])
    assert max(outcome.error for outcome in outcomes) < 1e-6


@pytest.mark.parametrize("penalty", [1e3, 1e8, 1e15, 1e30, 1e60])
@pytest.mark.parametrize("form", [sp.csr_array, bare, forward_only, lambda M: bare(M, psd=True)])
def test_a_penalty(penalty, form):
    A, x, b = pinned(30, penalty)
    solution = olr.solve(form(A), b, rng=0)
    assert error(solution.x, x) < 1e-6
    assert solution.products < 400


@pytest.mark.parametrize("M", [None, olr.preconditioners.jacobi, olr.preconditioners.amg])
def test_a_first_guess_that_meets_only_the_penalty(M):
    A, x, b = pinned(30, 1e30)
    x0 = np.where(b > 1e20, x, 0)
    assert residual(A, x0, b) < 1e-15
    assert error(olr.solve(bare(A, psd=True), b, x0=x0, M=M and M(A), rng=0).x, x) < 1e-6
    with pytest.raises(olr.ConvergenceError, match="only the largest rows"):
        olr.solve(A, b, x0=x0, maxiter=0)


def test_cg_keeps_to_the_plain_residual():
    A, _, b = pinned(30, 1e30)
    assert olr.cg(A, b).iterations == 1


def test_a_penalty_does_not_hide_that_a_function_is_not_hermitian():
    A, b, _ = elements.convection(12).system("penalty")
    solution = olr.solve(bare(A), b, rng=0)
    assert "not Hermitian" in solution.method
    assert error(solution.x, np.linalg.solve(A.toarray(), b)) < 1e-6


@pytest.mark.parametrize("side", ["rows", "unknowns", "both"])
@pytest.mark.parametrize("form", [np.asarray, bare])
def test_every_dtype_and_several_columns(side, form, dtype, rng):
    K, X = definite(rng, 60, dtype), random(rng, (60, 3), dtype)
    d = (10 ** rng.uniform(-5, 5, (60, 1))).astype(np.finfo(dtype).dtype)
    left, right = d ** (side != "unknowns"), d ** (side != "rows")
    solution = olr.solve(form(left * K * right.T), left * (K @ X), rng=0)
    assert solution.x.dtype == dtype
    assert error(right * solution.x, X) < (1e-3 if dtype.char in "fF" else 1e-7)


@pytest.mark.parametrize("viscosity", [1e-20, 1e-9, 1, 1e21])
def test_both_fields_of_a_flow_are_right_and_minres_finds_them(viscosity):
    K, b, pressure = elements.stokes(5).system("elimination")
    truth, d = np.linalg.solve(K.toarray(), b), np.sqrt(viscosity) ** (1 - 2 * pressure)
    A = sp.csr_array(K * d[:, None] * d)
    solution = olr.solve(bare(A, hermitian=True), d * b, rng=0)
    assert "MINRES" in solution.method
    for field in (pressure, ~pressure):
        assert error((d * solution.x)[field], truth[field]) < 1e-6


def test_a_positive_definite_preconditioner_keeps_minres():
    K, b, pressure = elements.stokes(8).system("elimination")
    mass = sp.eye_array(np.count_nonzero(pressure)) / 64
    M = olr.preconditioners.direct(sp.block_diag([K[~pressure][:, ~pressure], mass]).toarray())
    solution = olr.solve(bare(K, hermitian=True), b, M=M, rng=0)
    assert solution.method.startswith("MINRES with the given")
    assert solution.iterations < 150
    assert error(solution.x, spla.spsolve(K.tocsc(), b)) < 1e-6


def test_a_field_that_is_small_in_both_its_rows_and_its_unknowns():
    K, b, half = elements.convection(24).system("identity")
    d = 1e12 ** (2 * half - 1)
    solution = olr.solve(sp.csr_array(K * d[:, None] / d), d * b, rng=0)
    assert error(solution.x / d, np.linalg.solve(K.toarray(), b)) < 1e-12


def test_a_solution_that_decays_costs_no_more():
    A = sp.csr_array(pinned(40, 1e20)[0] + sp.eye_array(1600))
    spread, local = (
        olr.solve(bare(A, psd=True), b, rng=0) for b in (np.ones(1600), np.eye(1, 1600, 820)[0])
    )
    assert local.products < 1.3 * spread.products


def test_the_scaling_serves_again(rng):
    A, x, b = pinned(30, 1e12)
    first = olr.solve(bare(A, psd=True), b, rng=0)
    again = olr.solve(bare(A, psd=True), 2 * b, M=first.preconditioner, rng=0)
    assert error(again.x, 2 * x) < 1e-6
    assert again.method == "CG with the given preconditioner."


def test_the_factors_of_superlu_serve_as_m(rng):
    A, b = sp.csc_array(ops.laplacian((20, 20))), random(rng, 400)
    for solver in (olr.cg, olr.solve, olr.cgnr):
        assert solver(A, b, M=spla.splu(A)).iterations == 1


def test_an_asymmetry_that_shows_only_after_scaling_blames_no_flag(rng):
    K = definite(rng, 60)
    K[30:, 30:] += np.triu(random(rng, (30, 30))) / 10
    d = np.repeat([1, 1e-20], 30)
    x = random(rng, 60)
    solution = olr.solve(bare(d[:, None] * K * d), d * (K @ x), rng=0)
    assert "not Hermitian" in solution.method
    assert error(d * solution.x, x) < 1e-6


@pytest.mark.parametrize("term", [0, 0.01j, -0.08, "wind"])
def test_a_penalty_that_ties_two_unknowns(term):
    n, lines = 400, 20 * np.arange(20)
    extra = 0.3 * (np.eye(n) - np.eye(n, k=-1)) if term == "wind" else term * np.eye(n)
    B, C = ops.laplacian((20, 20)).toarray() + extra, np.eye(n)[lines + 12] - np.eye(n)[lines + 3]
    A, x = sp.csr_array(B + 1e10 * C.T @ C), None
    for load in (
        np.full(n, 0.01),
        0.01 + np.abs(C).sum(axis=0),
    ):  # the second starts from the first
        with_multipliers = np.block([[B, C.T], [C, np.zeros((20, 20))]])
        truth = np.linalg.solve(with_multipliers, np.r_[load, np.ones(20)])[:n]
        x = olr.solve(bare(A), load + 1e10 * C.sum(axis=0), x0=x, rng=0).x
        assert error(x, truth) < 1e-3


def test_scaling_does_not_spoil_a_clustered_spectrum(rng):
    U, b = rng.lognormal(0, 1.5, (2000, 5)), random(rng, 2000)
    A = olr.from_function((2000, 2000), matmat=lambda X: X + U @ (U.T @ X), psd=True)
    solution = olr.solve(A, b, rng=0)
    assert solution.products < 40
    assert error(solution.x, b - U @ np.linalg.solve(np.eye(5) + U.T @ U, U.T @ b)) < 1e-8


def test_a_scaling_that_proves_slower_is_dropped(rng):
    K, I = ops.laplacian((10, 10, 10)), sp.eye_array(1000)
    M, x = sp.block_array([[K + I, 0.3 * I], [0.1 * I, K]]), random(rng, 2000)
    d = np.repeat([1, 1e-10], 1000)
    solution = olr.solve(forward_only(sp.csr_array(M * d[:, None] / d)), d * (M @ x), rng=0)
    assert solution.products < 400
    assert error(solution.x / d, x) < 1e-8


def test_the_noise_of_probes_is_not_taken_for_a_scaling():
    A = sp.diags_array([-0.1, 1.2, -0.05], offsets=[-1, 0, 1], shape=(50_000, 50_000)).tocsr()
    solution = olr.solve(bare(A), np.sin(np.arange(50_000)), rng=0)
    assert solution.method.startswith("Plain GMRES")
    assert solution.products < 30


def test_a_stall_in_a_hidden_field_is_not_put_down_to_noise():
    K, b, half = elements.convection(18).system("penalty")
    truth = np.linalg.solve(K.toarray(), b)
    for d in (1e6 ** (2 * half - 1), 1e6 ** (1 - 2 * half)):
        solution = olr.solve(bare(sp.csr_array(K * d[:, None] * d)), d * b, rng=0)
        assert error(d * solution.x, truth) < 1e-7


@pytest.mark.parametrize("symmetric", [True, False])
def test_noise_in_the_large_rows_is_no_reason_to_refuse(symmetric, rng):
    d = np.repeat([1, 1e6], 300)[:, None]
    M = d * (ops.laplacian(600) + sp.eye_array(600)).toarray() * d.T**symmetric

    def noisy(X):
        Y = M @ X
        return Y * (1 + 1e-11 * random(rng, Y.shape))

    x = random(rng, 600) / d[:, 0] ** symmetric
    solution = olr.solve(olr.from_function(M.shape, matmat=noisy), M @ x, rng=0)
    assert error(solution.x, x) < 1e-7
    assert solution.products < 600
