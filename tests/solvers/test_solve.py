import pickle

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg as spla

import operators as ops
import oplowrank as olr
from tests.helpers import bare, cauchy, definite, fgn, random, residual, rq, spied


def solved(A, M, b, /, **options):
    """The solution for the operator A, once it is seen to be one for its matrix M."""
    solution = olr.solve(A, b, rng=0, **options)
    assert np.all(residual(M, solution.x, b) <= (1e-4 if M.dtype.char in "fF" else 1e-8))
    return solution


def exponential(x):
    return np.exp(-np.abs(np.subtract.outer(x, x)))


def test_it_finds_hss_structure(dtype, rng):
    M = exponential(np.linspace(0, 300, 900)) @ exponential(np.linspace(0, 300, 900))
    M = (M * np.exp(0.3j * np.subtract.outer(*[np.arange(900)] * 2))) if dtype.kind == "c" else M
    if dtype.char in "fF":
        M = M + 0.01 * np.eye(900)
    A, widths = spied(M := M.astype(dtype), psd=True)
    solution = solved(A, M, b := random(rng, 900, dtype))
    assert solution.method.startswith("CG with an HSS preconditioner")
    assert solution.products == sum(widths) < 200

    again = solved(A, M, b[::-1], M=solution.preconditioner)
    assert again.iterations <= 5
    assert again.method == "CG with the given preconditioner."


def test_it_finds_outliers_in_any_order(rng):
    U = random(rng, (1500, 100)) * np.geomspace(1, 1e-2, 100)
    M = U @ U.T + np.diag(1e-2 * (1 + rng.random(1500)))
    solution = solved(bare(M, psd=True), M, random(rng, 1500))
    assert "Nyström" in solution.method
    assert solution.products < 400


def test_it_finds_a_bad_scaling(rng):
    d = 10 ** rng.uniform(-2, 2, 400)
    M = d[:, None] * definite(rng, 400) * d
    solution = solved(bare(M, psd=True), M, random(rng, 400))
    assert "diagonal scaling" in solution.method
    assert solution.products < 150


def test_points_give_the_order(rng):
    x = rng.random(1000)
    M, b = exponential(x) + 1e-5 * np.eye(1000), random(rng, 1000)
    assert solved(bare(M, psd=True), M, b, points=x).products < 200
    K = ops.Kernel(lambda X, Y: np.exp(-np.abs(np.subtract.outer(X, Y))), x).shift(1e-5)
    assert solved(K, M, b, points=x).iterations < 20
    with pytest.raises(ValueError, match="points must have shape"):
        olr.solve(M, b, points=x[1:])


def test_it_tightens_a_weak_preconditioner(rng):
    t = np.arange(1000) / 20  # the first iterations show little of this condition number, 5e10
    M = scipy.linalg.toeplitz(np.exp(-(t**2))) + 1e-9 * np.eye(1000)
    solution = olr.solve(bare(M, psd=True), b := random(rng, 1000), rtol=1e-4, rng=0)
    assert residual(M, solution.x, b) <= 1e-4
    assert solution.method.count("an HSS preconditioner") == 2
    assert solution.products < 400


def shuffled_laplacian(rng):
    order = rng.permutation(12**3)
    return sp.csr_array(ops.laplacian((12, 12, 12)))[order][:, order]


@pytest.mark.parametrize(
    "make",
    [shuffled_laplacian]
    + [lambda rng, c=c: definite(rng, 500, condition=c) for c in (2, 100, 1e3, 1e4)],
)
def test_looking_in_vain_costs_less_than_iterating(make, rng):
    M = make(rng)
    (A, ours), (B, plain), b = spied(M, psd=True), spied(M, psd=True), random(rng, M.shape[0])
    solution = solved(A, M, b)
    spla.cg(B, b, rtol=1e-8)
    assert solution.products == sum(ours) <= 2 * sum(plain) + 20
    assert solution.method.startswith("Plain CG, because no preconditioner would pay")


def test_it_gives_up_on_ranks_that_do_not_level_off(rng):
    blocks = (definite(rng, size, condition=3e3) for size in (450, 550))
    M = scipy.linalg.block_diag(*blocks)  # of rank 0 across the cut that it looks at
    (A, ours), (B, plain), b = spied(M, psd=True), spied(M, psd=True), random(rng, 1000)
    assert "ranks did not level off" in solved(A, M, b).method
    spla.cg(B, b, rtol=1e-8)
    assert sum(ours) <= 2 * sum(plain)


def test_the_last_resort_is_the_whole_matrix(rng):
    M = random(rng, (120, 120))
    A = olr.from_function(M.shape, matmat=M.dot)
    solution = solved(A, M, random(rng, 120))
    assert "Without an adjoint" in solution.method
    assert solution.products < 3 * 120


@pytest.mark.parametrize("kind", [float, complex])
def test_the_iteration_suits_the_operator(kind, rng):
    P, b = definite(rng, 300, kind, 3), random(rng, (300, 2), kind)
    signs = np.sign(np.arange(300) % 2 - 0.5)
    for M, start, end in [
        (P, "Plain CG", "pay."),
        (P / 10 + np.diag(signs), "Plain MINRES", "not positive definite."),
        (P + np.triu(P, 1), "Plain GMRES", "not Hermitian."),
    ]:
        A, widths = spied(M)
        solution = solved(A, M, b)
        assert solution.method.startswith(start)
        assert solution.method.endswith(end)
        assert solution.products == sum(widths)


def test_a_saddle_point_is_not_taken_for_singular(rng):
    B = sp.eye_array(2000, 3000) + sp.eye_array(2000, 3000, k=700) / 2
    M = sp.block_array([[sp.eye_array(3000), B.T], [B, None]]).tocsr()
    b = np.r_[np.zeros(3000), random(rng, 2000)]  # so that bᴴ A b = 0
    assert "MINRES" in solved(bare(M, hermitian=True), M, b).method


def test_hss_serves_indefinite_and_nonsymmetric_operators(rng):
    for M in (cauchy(800, complex), -rq(800)):
        solution = solved(bare(M), M, random(rng, 800))
        assert solution.method.startswith("GMRES with an HSS preconditioner")
        assert solution.products < 400


def test_it_uses_what_the_operator_offers(rng):
    c, r, L = random(rng, 600), random(rng, 600), ops.laplacian((20, 30))
    H, T = olr.hss(rq(600), rng=0), ops.Toeplitz(fgn(600)[0])
    for A, M, words in [
        (T, fgn(600), "own preconditioner"),
        (ops.Toeplitz(c, r), scipy.linalg.toeplitz(c, r), "own factor()"),
        (H, H.to_dense(), "own factor()"),
        (olr.aslinearoperator(L).shift(1), L + sp.eye_array(600), "Sparse LU"),
        (rq(600), rq(600), "Cholesky"),
    ]:
        solution = solved(A, M, random(rng, 600))
        assert words in solution.method.partition(",")[0]
        assert solution.iterations < 60


def test_a_large_sparse_matrix_gets_multigrid(rng):
    L = ops.laplacian((300, 300))
    solution = solved(L, L, random(rng, 90_000))
    assert "multigrid" in solution.method
    assert solution.iterations < 100


@pytest.mark.parametrize("diagonal", [np.zeros(300), np.sin(np.arange(300))])
def test_a_bad_preconditioner_is_dropped(diagonal, rng):
    M = definite(rng, 300)
    solved(bare(M, psd=True), M, random(rng, 300), M=np.diag(diagonal))


def test_a_singular_system_is_solved_if_it_can_be(rng):
    N = ops.laplacian((12, 12), boundary="neumann")
    for A in (N, N.toarray(), bare(N, psd=True)):
        solved(A, N, N @ random(rng, 144))
        with pytest.raises(olr.SingularError, match="olr.lstsq") as caught:
            olr.solve(A, np.ones(144), rng=0)
        assert isinstance(caught.value, olr.ConvergenceError)
        assert not pickle.loads(pickle.dumps(caught.value)).solution.converged
        assert not olr.solve(A, np.ones(144), strict=False, rng=0).converged


def test_it_gives_up_soon_where_there_is_no_solution(rng):
    T = ops.Toeplitz(np.exp(-((np.arange(2000) / 30) ** 2)))
    A = olr.counted(olr.from_function(T.shape, matmat=T.matmat, psd=True))
    with pytest.raises(olr.SingularError):
        olr.solve(A, random(rng, 2000), rng=0)
    assert A.products < 1000


def test_noise_is_not_sampled_without_end(rng):
    M = rq(600)
    A = olr.from_function(
        M.shape, matmat=lambda X: M @ X * (1 + 1e-6 * random(rng, X.shape)), psd=True
    )
    with pytest.raises(olr.ConvergenceError, match="noise") as caught:
        olr.solve(A, random(rng, 600), rng=0)
    assert caught.value.solution.residual < 1e-4
    assert caught.value.solution.products < 1200


def test_maxiter_bounds_all_phases_together(rng):
    M, b = rq(600), random(rng, 600)
    for maxiter in (1, 31):
        assert olr.solve(bare(M), b, maxiter=maxiter, strict=False, rng=0).iterations <= maxiter


def test_the_same_seed_gives_the_same_bits(rng):
    A, b = bare(rq(600), psd=True), random(rng, 600)
    np.testing.assert_equal(olr.solve(A, b, rng=3).x, olr.solve(A, b, rng=3).x)


DEFINITE = ["bcsstk03", "bcsstk14", "nos2", "494_bus", "mhd1280b"]


@pytest.mark.parametrize("name", [*DEFINITE, "west0479", "young1c"])
def test_real_matrices(name, data, rng):
    M = sp.csr_array(scipy.io.mmread(data(f"{name}.mtx"), spmatrix=False))
    b = M @ random(rng, M.shape[0])
    assert solved(M, M, b).iterations <= 2
    if name in DEFINITE:
        solved(bare(M, psd=True), M, b)


def test_it_iterates_on_where_samples_would_not_fit(rng, monkeypatch):
    monkeypatch.setattr("oplowrank.numerics.memory._SMALL", 0)
    monkeypatch.setattr("oplowrank.numerics.memory.available_bytes", lambda: 1e4)
    L = ops.laplacian(400)
    assert "would not fit" in solved(bare(L, psd=True), L, random(rng, 400)).method


def test_an_indefinite_operator_is_equilibrated_for_hss(rng):
    d = 10 ** rng.uniform(-3, 3, 600)
    M = d[:, None] * (fgn(600) - 0.7 * np.eye(600)) * d
    solution = solved(bare(M, hermitian=True), M, M @ random(rng, 600))
    assert solution.preconditioner.scaling is not None
    assert solution.products < 300


def test_a_large_laplacian_gets_multigrid_at_once_and_a_strip_does_not(rng):
    for grid, at_once in (((230, 230), True), ((4000, 14), False)):
        L = sp.csr_array(ops.laplacian(grid, boundary="neumann")) + 1e-3 * sp.eye_array(
            np.prod(grid)
        )
        solution = olr.solve(L, b := random(rng, L.shape[0]), rng=0)
        assert np.linalg.norm(L @ solution.x - b) <= 1e-8 * np.linalg.norm(b)
        assert ("multigrid" in solution.method and solution.iterations < 12) == at_once


def test_a_random_graph_is_left_to_cg_though_its_laplacian_is_ill_conditioned(rng):
    n = 20_000
    W = sp.coo_array((np.ones(5 * n), rng.integers(n, size=(2, 5 * n))), shape=(n, n)).tocsr()
    L = sp.diags_array((W + W.T).sum(axis=1) + 1e-2) - W - W.T
    assert "multigrid" not in olr.solve(L, random(rng, n), rng=0).method
