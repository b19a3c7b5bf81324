"""What every solver of A x = b promises, whatever its method."""

import pickle
from functools import partial
from itertools import product

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import operators as ops
import oplowrank as olr
from tests.helpers import bare, definite, random, residual, spied

GENERAL = {
    "solve": partial(olr.solve, rng=0),
    "cgnr": olr.cgnr,
    "cgne": olr.cgne,
    "accelerated_cg": partial(olr.accelerated_cg, rng=0),
}
SOLVERS = GENERAL | {"cg": olr.cg}


@pytest.fixture(params=SOLVERS)
def solver(request):
    return SOLVERS[request.param]


@pytest.fixture(params=[np.asarray, sp.csr_array, partial(bare, psd=True), bare], ids="asfb")
def form(request):
    return request.param


@pytest.mark.parametrize("psd", [False, True])
@pytest.mark.parametrize("kind", ["same", "complex128"])
def test_the_residual_is_true_and_the_products_are_counted(solver, dtype, psd, kind, rng):
    M, b = definite(rng, 70, dtype, 30), random(rng, (70, 2), dtype if kind == "same" else kind)
    A, widths = spied(M, psd=psd)
    solution = solver(A, b)
    assert solution.converged
    assert (solution.x.dtype, solution.products) == (b.dtype, sum(widths))
    assert np.all(residual(M, solution.x, b) <= (1e-4 if dtype.char in "fF" else 1e-8))
    # A function in single precision is measured in single precision, and a matrix in double.
    rounding = 3e-6 if dtype.char in "fF" else 1e-14
    np.testing.assert_allclose(solution.residual, residual(M, solution.x, b), 1e-4, rounding)
    stored = solver(M, b)
    np.testing.assert_allclose(stored.residual, residual(M, stored.x, b), 1e-4, 1e-14)
    assert solution.history.shape == (solution.iterations + 1, 2)
    np.testing.assert_equal(solution.history[[0, -1]], [[1, 1], solution.residual])
    np.testing.assert_equal(pickle.loads(pickle.dumps(solution)).x, solution.x)


@pytest.mark.parametrize("x0_shape", [(9,), (9, 1)])
@pytest.mark.parametrize("shape", [(9,), (9, 1), (9, 4), (9, 0)])
def test_the_result_is_shaped_as_b(solver, shape, x0_shape, rng):
    M, b, x0 = definite(rng, 9), random(rng, shape, complex), random(rng, x0_shape)
    for given in (M, b, x0):
        given.flags.writeable = False
    solution = solver(M, b, x0=x0, rtol=1e-12)
    assert (solution.x.shape, np.shape(solution.residual)) == (shape, shape[1:])
    np.testing.assert_allclose(solution.x, np.linalg.solve(M, b))


def test_nothing_to_do(solver, form, rng):
    M, x = definite(rng, 9), random(rng, 9)
    A = form(M)
    zero, exact = solver(A, 0 * x, x0=x), solver(A, M @ x, x0=x)
    assert (zero.iterations, zero.products, zero.residual) == (0, 0, 0)
    assert (exact.iterations, exact.products) == (0, 1)
    np.testing.assert_equal((zero.x, exact.x), (0 * x, x))
    assert solver(A, x, atol=100).iterations == 0
    idle = solver(A, x, maxiter=0, strict=False)
    assert (idle.converged, idle.residual, idle.products) == (False, 1, 0)
    with pytest.raises(olr.ConvergenceError, match="maxiter"):
        solver(A, x, maxiter=0)


def test_the_least_systems(solver):
    assert solver([[4]], [2]).x == pytest.approx([0.5])
    assert solver(np.zeros((0, 0)), np.zeros(0)).x.shape == (0,)
    assert solver(np.eye(2, dtype=bool), [True, False]).x.tolist() == pytest.approx([1, 0])


@pytest.mark.parametrize(("a", "c"), [(0, -565), (0, 565), (500, 0), (-500, 330)])
def test_scale_changes_nothing(solver, form, a, c, rng):
    M, b = definite(rng, 40, condition=3), random(rng, 40)
    solution = solver(form(np.ldexp(M, a)), np.ldexp(b, c))
    assert solution.iterations == solver(form(M), b).iterations
    assert residual(M, np.ldexp(solution.x, a - c), b) <= 1e-8


def test_single_precision_does_not_claim_what_it_cannot_reach(solver, rng):
    L, b = ops.laplacian(200).astype("f").toarray(), random(rng, 200, "f")
    with pytest.raises(olr.ConvergenceError, match="true relative residual") as caught:
        solver(bare(L, psd=True), b, rtol=1e-7)
    solution = pickle.loads(pickle.dumps(caught.value)).solution
    assert not solution.converged
    assert residual(L, solution.x, b) > 1e-7
    stored = solver(L, b, rtol=1e-7, strict=False)
    assert stored.residual == pytest.approx(residual(L, stored.x, b))


@pytest.mark.parametrize(("name", "sign"), [("cg", 1), *product(GENERAL, [1, -1])])
def test_each_column_is_judged_alone(name, sign, rng):
    d = np.geomspace(1, 100, 100) * sign ** np.arange(100)
    B = np.eye(100)
    B[:, 0], B[:, 1], B[:, 2] = 1e-12 * random(rng, 100), 0, B[:, 3]
    X = SOLVERS[name](bare(np.diag(d), hermitian=True), B).x
    assert residual(np.diag(d), X[:, 0], B[:, 0]) <= 1e-8
    np.testing.assert_allclose(d[:, None] * X[:, 1:], B[:, 1:], atol=1e-8)
    assert not X[:, 1].any()


def test_a_kernel_without_noise_gets_the_remedy(solver, rng):
    K = scipy.linalg.toeplitz(np.exp(-((np.arange(80) / 10) ** 2)))
    for A in (K, bare(K, psd=True)):
        with pytest.raises(olr.OplowrankError, match="(residual|condition number).* is .*shift"):
            solver(A, random(rng, 80))


@pytest.mark.parametrize("name", GENERAL)
@pytest.mark.parametrize("n", [2, 200])
def test_a_toeplitz_matrix_with_a_zero_diagonal(name, n):
    T, b = ops.Toeplitz(np.eye(n)[1]), np.eye(n)[0]
    M = T.to_dense()
    for A in (T, bare(M, hermitian=True)):
        assert residual(M, GENERAL[name](A, b).x, b) <= 1e-8


@pytest.mark.parametrize("name", GENERAL)
def test_complex_symmetric_is_not_taken_for_hermitian(name, rng):
    G, b = random(rng, (30, 30), complex), random(rng, 30)
    for M in (1j * np.eye(30), 30 * np.eye(30) + G + G.T):
        for A in (M, bare(M)):
            assert residual(M, GENERAL[name](A, b).x, b) <= 1e-8


@pytest.mark.parametrize("name", GENERAL)
def test_a_false_flag_is_named(name, rng):
    M = np.eye(60) + random(rng, (60, 60)) / 5
    with pytest.raises(ValueError, match="declared Hermitian but is not"):
        GENERAL[name](bare(M, psd=True), random(rng, 60))


@pytest.mark.parametrize("name", ["cgnr", "cgne", "accelerated_cg"])
def test_a_missing_or_wrong_adjoint_is_named(name, rng):
    M, calls = np.eye(60) + random(rng, (60, 60)) / 5, []
    with pytest.raises(TypeError, match="rmatmat.*hermitian=True"):
        GENERAL[name](olr.from_function(M.shape, matmat=calls.append), M[0], x0=M[1])
    assert not calls
    with pytest.raises(ValueError, match="adjoint is wrong"):
        GENERAL[name](olr.from_function(M.shape, matmat=M.dot, rmatmat=M.dot), M[0])


def test_an_exception_from_the_function_comes_through(solver, rng):
    M, calls = definite(rng, 100, condition=1e3), []

    def matmat(X):
        calls.append(None)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return M @ X

    with pytest.raises(KeyboardInterrupt):
        solver(olr.from_function(M.shape, matmat=matmat, psd=True), M[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"b": np.ones(4)}, "b must have shape"),
        ({"b": [1, np.nan, 1]}, "b contains NaN"),
        ({"x0": np.ones((3, 2))}, "x0 has 2 columns"),
        ({"rtol": -1}, "rtol"),
        ({"maxiter": -1}, "maxiter"),
        ({"A": np.ones((3, 2))}, "square"),
        ({"A": 1e-200 * np.eye(3), "b": np.full(3, 1e200)}, "outside the range"),
    ],
)
def test_bad_arguments_are_named(solver, options, message):
    with pytest.raises(ValueError, match=message):
        solver(**{"A": np.eye(3), "b": np.ones(3), **options})
