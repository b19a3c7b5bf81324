import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp
import scipy.sparse.linalg as spla

import operators as ops
import oplowrank as olr
from tests.helpers import bare, random, spied

FORMS = [np.asarray, np.asfortranarray, sp.csr_array, bare]


def problem(rng, m, n, condition=10.0, rank=None, dtype=float):
    """A of norm 1, a unit x in its row space, and a unit vector orthogonal to its range."""
    k, wide = rank or min(m, n), np.promote_types(dtype, float)
    U, V = (np.linalg.qr(random(rng, (size, min(size, k + 1)), wide)).Q for size in (m, n))
    A = (U[:, :k] * np.geomspace(1, 1 / condition, k)) @ V[:, :k].conj().T
    x = V[:, :k] @ random(rng, k, wide)
    return A.astype(dtype), x / la.norm(x), U[:, k] if k < m else np.zeros(m)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("m", "n", "rank"), [(900, 20, 20), (900, 20, 7), (20, 900, 20), (20, 900, 7), (20, 20, 20)]
)
def test_the_least_solution_of_any_shape_and_rank(m, n, rank, form, dtype, rng):
    A, x, r = problem(rng, m, n, rank=rank, dtype=dtype)
    solution = olr.lstsq(form(A), (A @ x + r).astype(dtype), rng=0)
    assert (solution.x.dtype, solution.rank, solution.converged) == (dtype, rank, True)
    assert la.norm(solution.x - x) <= 300 * np.finfo(dtype).eps


@pytest.mark.parametrize("form", [np.asarray, bare])
@pytest.mark.parametrize("size", [0, 1e-8, 1e-3, 1])
@pytest.mark.parametrize("condition", [1e4, 1e8, 1e12])
def test_as_accurate_as_lapack(condition, size, form, rng):
    A, x, r = problem(rng, 2000, 40, condition)
    b = A @ x + size * r
    # An error lies mostly along one vector, so in one run it can be small by chance.
    orders = [rng.permutation(len(A)) for _ in range(4)]
    theirs = la.norm([la.lstsq(A[p], b[p])[0] - x for p in orders]) / 2
    ours = olr.lstsq(form(A), b, rng=0).x
    assert la.norm(ours - x) <= 10 * theirs
    # The backward error, by the estimate of Karlson and Waldén with the true SVD.
    (U, s, _), R = la.svd(A, full_matrices=False), b - A @ ours
    assert la.norm(s * (U.T @ R) / np.hypot(s * la.norm(ours), la.norm(R))) <= 1e-15


@pytest.mark.parametrize("scale", [1, 1e-150, 1e150])
@pytest.mark.parametrize("condition", [1e8, 1e12])
def test_a_wide_ill_conditioned_system_is_backward_stable(condition, scale, rng):
    A, x, _ = problem(rng, 30, 1500, condition)
    found = olr.lstsq(scale * A, A @ x, rng=0).x * scale
    assert la.norm(A @ (found - x)) <= 1e-14
    assert la.norm(found - x) <= 1e-15 * condition


def test_columns_in_different_units(rng):
    A, x, r = problem(rng, 900, 10)
    units = np.geomspace(1e-30, 1e30, 10)
    np.testing.assert_allclose(olr.lstsq(A * units, A @ x + r, rng=0).x * units, x, atol=1e-13)


@pytest.mark.parametrize("method", ["auto", "sketch_and_solve", "lu", "lsqr"])
def test_right_hand_sides_of_any_shape_and_size(method, rng):
    M, x, _ = problem(rng, 600, 8)
    scales = np.array([1, 0, 1e-170, 1e170, 1j, 1])
    A, widths = spied(M)
    solution = olr.lstsq(A, np.outer(M @ x, scales), method=method, rng=0)
    np.testing.assert_allclose(solution.x, np.outer(x, scales), rtol=1e-9)
    assert solution.products == sum(widths)
    assert solution.history.shape == (solution.iterations + 1, 6)
    for shape in [(), (1,), (0,)]:
        zero = olr.lstsq(A, np.zeros((600, *shape)), method=method)
        assert (zero.x.shape, np.shape(zero.residual), zero.products) == ((8, *shape), shape, 0)
    empty = olr.lstsq(0 * M, M @ x, method=method, rng=0)
    assert (empty.x.any(), empty.residual) == (False, pytest.approx(1))


def test_the_least_problems():
    assert olr.lstsq([[2]], [1]).x == pytest.approx([0.5])
    assert olr.lstsq([[1], [1]], [1, 3]).x == pytest.approx([2])
    assert olr.lstsq([[1, 1]], [2]).x == pytest.approx([1, 1])
    assert olr.lstsq(np.zeros((3, 0)), np.ones(3)).x.shape == (0,)
    assert olr.lstsq(np.zeros((0, 3)), np.ones(0)).x.tolist() == [0, 0, 0]


@pytest.mark.parametrize(
    "sketch", [None, "gaussian", "srft", "srht", "count_sketch", "asph", olr.sketches.Rademacher]
)
def test_sketch_and_solve_comes_near_the_least_residual(sketch, rng):
    A, x, r = problem(rng, 4096, 10)
    options = {"method": "sketch_and_solve", "sketch": sketch, "sketch_size": 300, "rng": 0}
    solution = olr.lstsq(A, A @ x + r, **options)
    assert 1.0001 < la.norm(A @ (solution.x - x) - r) < 1.05
    assert solution.iterations == 0


def test_sketch_and_solve_solves_the_sketched_problem(rng):
    A, b, S = random(rng, (500, 6)), random(rng, 500), olr.sketches.Gaussian(500, 60, rng=0)
    found = olr.lstsq(A, b, method="sketch_and_solve", sketch=S, rng=0).x
    np.testing.assert_allclose(found, la.lstsq(S.H @ A, S.H @ b)[0])


@pytest.mark.parametrize("method", ["auto", "sketch_and_solve"])
def test_a_sketch_that_misses_a_row_is_replaced(method, rng):
    A = np.eye(3000, 12)
    solution = olr.lstsq(A, A @ np.ones(12), method=method, sketch="subsample", rng=0)
    np.testing.assert_allclose(solution.x, 1)
    assert "missed" in solution.method


@pytest.mark.parametrize("options", [{"rank": 6}, {"rank": 9}, {"method": "lu"}])
@pytest.mark.parametrize("shape", [(200, 50), (50, 200)])
def test_lu_gives_a_sparse_minimizer(shape, options, dtype, rng):
    A, x, r = problem(rng, *shape, rank=6, dtype=dtype)
    solution = olr.lstsq(bare(A), (A @ x + r).astype(dtype), rng=0, **options)
    assert np.count_nonzero(solution.x) <= options.get("rank", 6)
    assert la.norm(A @ (solution.x - x)) <= 1000 * np.finfo(dtype).eps


def test_rcond_truncates(rng):
    A, b = problem(rng, 40, 30, 1e10)[0], random(rng, 40)
    solution, (x, _, rank, _) = olr.lstsq(A, b, rcond=1e-3, rng=0), la.lstsq(A, b, cond=1e-3)
    assert solution.rank == rank
    np.testing.assert_allclose(solution.x, x)


def test_a_large_easy_problem_needs_no_sketch(rng):
    A = sp.vstack([sp.eye_array(2500), ops.laplacian(2500)]).tocsr()
    solution = olr.lstsq(A, b := random(rng, 5000), rng=0)
    assert (solution.method, solution.products < 400) == ("LSQR", True)
    assert la.norm(A.T @ (b - A @ solution.x)) <= 1e-13 * la.norm(b)


def test_entries_are_used_in_place_of_products(rng):
    t, centres = rng.random(2000), np.linspace(0, 1, 100)
    K = ops.Kernel(lambda X, Y: np.exp(-20 * np.abs(np.subtract.outer(X, Y))), t, centres)
    solution = olr.lstsq(K, np.sin(9 * t), rng=0)
    np.testing.assert_allclose(solution.x, la.lstsq(K.to_dense(), np.sin(9 * t))[0], atol=1e-10)
    assert solution.products < 100


def test_what_cannot_be_delivered_raises(rng):
    M, x, r = problem(rng, 600, 20, 100)

    def noisy(M):
        return lambda X: M @ X * (1 + 1e-7 * random(rng, (len(M), X.shape[1])))

    A = olr.from_function(M.shape, matmat=noisy(M), rmatmat=noisy(M.T))
    with pytest.raises(olr.ConvergenceError, match="noisy"):
        olr.lstsq(A, M @ x + r, rng=0)
    assert la.norm(olr.lstsq(A, M @ x + r, rtol=1e-5, rng=0).x - x) < 1e-3
    with pytest.raises(ValueError, match="adjoint is wrong"):
        olr.lstsq(olr.from_function(M.shape, matmat=M.dot, rmatmat=M[::-1].T.dot), r, rng=0)
    with pytest.raises(TypeError, match="rmatmat"):
        olr.lstsq(olr.from_function(M.shape, matmat=M.dot), r)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"b": np.ones(3)}, "b must have shape"),
        ({"b": np.full(40, np.inf)}, "b contains NaN"),
        ({"method": "qr"}, "method must be"),
        ({"rank": 4}, "exceeds"),
        ({"rank": -1}, "rank"),
        ({"rank": 2, "method": "lsqr"}, "rank is for"),
        ({"sketch_size": 2}, "at least 3 columns"),
        ({"sketch": "none"}, "no sketch"),
        ({"sketch": np.ones((39, 5))}, "needs 40 rows"),
        ({"sketch": [[1, 2]] * 40}, "at least 3 columns"),
        ({"rcond": -1}, "rcond"),
        ({"damp": -1}, "damp"),
        ({"damp": 1, "rank": 2}, "rank selects, takes no damp"),
        ({"x0": np.ones(4)}, "x0 must have shape"),
        ({"x0": np.ones((3, 2))}, "x0 has 2 columns"),
        ({"x0": np.full(3, np.nan)}, "x0 contains NaN"),
        ({"x0": np.ones(3), "method": "lu"}, "takes no x0"),
        ({"maxiter": -1}, "maxiter"),
        ({"maxiter": 5, "method": "sketch_and_solve"}, "takes no maxiter"),
        ({"A": np.ones((40, 50)), "method": "sketch_and_solve"}, "tall"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        olr.lstsq(**{"A": np.eye(40, 3), "b": np.ones(40), **options})


@pytest.mark.parametrize("size", [None, 700])
def test_a_surveying_problem(size, data):
    A = scipy.io.mmread(data("well1033.mtx"), spmatrix=False)
    b = scipy.io.mmread(data("well1033_b.mtx"))
    x = la.lstsq(A.toarray(), b)[0]
    assert la.norm(olr.lstsq(A, b, sketch_size=size, rng=0).x - x) <= 1e-12 * la.norm(x)


@pytest.mark.parametrize(
    ("form", "method"),
    [(np.asarray, "auto"), (sp.csr_array, "auto"), (bare, "auto"), (bare, "lsqr")],
)
@pytest.mark.parametrize("shape", [(300, 20), (20, 100)])
@pytest.mark.parametrize("damp", [0, 0.05, 30])
def test_damp_pulls_towards_x0(damp, shape, method, form, dtype, rng):
    A = problem(rng, *shape, rank=15, dtype=dtype)[0]
    B, x0 = random(rng, (shape[0], 2), dtype), random(rng, shape[1], dtype)
    U, s, Vh = la.svd(A.astype(complex))
    filtered = (U[:, :15] * (s / (s**2 + damp**2 + 1e-300))[:15]).conj().T
    X = x0[:, None] + Vh[:15].conj().T @ filtered @ (B - (A @ x0)[:, None])
    solution = olr.lstsq(form(A), B, damp=damp, x0=x0, method=method, rng=0)
    assert solution.x.dtype == dtype
    assert la.norm(solution.x - X) <= 2000 * np.finfo(dtype).eps * la.norm(X)
    residual = la.norm(B - A @ solution.x, axis=0) / la.norm(B, axis=0)
    np.testing.assert_allclose(solution.residual, residual, rtol=1e-4)


@pytest.mark.parametrize("method", ["auto", "sketch_and_solve", "lsqr"])
def test_damp_and_x0_mean_what_they_do_in_scipy(method, rng):
    A, b, x0 = random(rng, (30, 20)), random(rng, 30), random(rng, 20)
    theirs = spla.lsqr(A, b, damp=2, x0=x0, atol=1e-14, btol=1e-14, iter_lim=100)[0]
    np.testing.assert_allclose(olr.lstsq(A, b, damp=2, x0=x0, method=method, rng=0).x, theirs)


@pytest.mark.parametrize("method", ["auto", "lsqr"])
def test_a_poor_x0_costs_no_accuracy_and_a_zero_b_keeps_its_null_part(method, rng):
    A, x, r = problem(rng, 300, 10)
    found = olr.lstsq(A, A @ x + r, x0=np.full(10, 1e10), method=method, rng=0).x
    assert la.norm(found - x) < 1e-12
    assert olr.lstsq([[1, 1]], [0], x0=[3, 1], method=method, rng=0).x == pytest.approx([1, -1])


def test_rtol_and_a_good_x0_save_products(rng):
    A = bare(sp.vstack([0.1 * sp.eye_array(2500), ops.laplacian(2500)]).tocsr())
    tight = olr.lstsq(A, b := random(rng, 5000), rng=0)
    loose, warm = olr.lstsq(A, b, rtol=1e-3, rng=0), olr.lstsq(A, b, x0=tight.x, rng=0)
    assert max(loose.products, 2 * warm.products) < tight.products / 3
    assert 1e-8 < loose.backward_error <= 1e-3
    np.testing.assert_allclose(warm.x, tight.x, atol=1e-10)


@pytest.mark.parametrize("maxiter", [0, 3])
@pytest.mark.parametrize("method", ["auto", "sketch_and_precondition", "lsqr"])
def test_maxiter_bounds_the_iterations(method, maxiter, rng):
    A = sp.random_array((4000, 300), density=0.05, rng=rng)
    options = {"b": random(rng, 4000), "method": method, "maxiter": maxiter, "rng": 0}
    with pytest.raises(olr.ConvergenceError, match="maxiter"):
        olr.lstsq(A, **options)
    solution = olr.lstsq(A, strict=False, **options)
    assert (solution.iterations, solution.converged) == (maxiter, False)
