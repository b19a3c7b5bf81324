import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg as spla

import operators as ops
import oplowrank as olr
from tests.helpers import definite, random, residual


def test_the_residual_is_true_and_the_products_are_counted(dtype, rng):
    M, b = definite(rng, 80, dtype, 100), random(rng, (80, 3), dtype)
    A = olr.counted(olr.from_function(M.shape, matmat=M.dot, dtype=dtype))  # no flag, no adjoint
    iterates = []
    solution = olr.cg(A, b, callback=iterates.append)
    assert solution.converged
    assert (solution.x.dtype, solution.products) == (dtype, A.products)
    # A function in single precision is measured in single precision, and a matrix in double.
    rounding = 10 * np.finfo(dtype).eps if dtype.char in "fF" else 0
    np.testing.assert_allclose(solution.residual, residual(M, solution.x, b), 1e-5, rounding)
    stored = olr.cg(M, b)
    np.testing.assert_allclose(stored.residual, residual(M, stored.x, b), rtol=1e-5)
    assert np.all(solution.residual <= (1e-4 if dtype.char in "fF" else 1e-8))
    assert len(iterates) == solution.iterations == len(solution.history) - 1
    np.testing.assert_allclose(solution.history[3], residual(M, iterates[2], b), rtol=1e-4)


def test_it_ends_in_as_many_steps_as_there_are_eigenvalues(rng):
    d = np.repeat([1.0, 3, 10, 50], 25)
    assert olr.cg(np.diag(d), random(rng, 100)).iterations == 4
    assert olr.cg(np.diag(d), random(rng, 100), M=np.diag(1 / d)).iterations == 1


def test_it_takes_the_steps_that_scipy_takes(rng):
    A, M, b = definite(rng, 60, complex, 1e3), definite(rng, 60, complex), random(rng, 60, complex)
    ours = olr.cg(A, b, M=M, maxiter=10, strict=False)
    np.testing.assert_allclose(ours.x, spla.cg(A, b, M=M, maxiter=10)[0], rtol=1e-9)


@pytest.mark.parametrize(("a", "c"), [(1, 1e-170), (1, 1e170), (1e150, 1), (1e-150, 1e100)])
def test_scale_changes_nothing(a, c, rng):
    M, b = definite(rng, 50), random(rng, 50)
    solution = olr.cg(a * M, c * b)
    assert solution.iterations == olr.cg(M, b).iterations
    assert residual(M, solution.x * (a / c), b) <= 1e-8


def test_single_precision_does_not_claim_what_it_cannot_reach(rng):
    L, b = ops.laplacian(200).astype("f"), random(rng, 200, "f")
    with pytest.raises(olr.ConvergenceError, match="stalled") as caught:
        olr.cg(L, b, rtol=1e-7)
    solution = pickle.loads(pickle.dumps(caught.value)).solution
    assert not solution.converged
    assert solution.residual == pytest.approx(residual(L.toarray(), solution.x, b))


def test_each_column_is_judged_alone(rng):
    d = np.geomspace(1, 1e3, 100)
    B = np.eye(100)
    B[:, 0], B[:, 1], B[:, 2] = 1e-12 * random(rng, 100), 0, B[:, 3]
    solution = olr.cg(np.diag(d), B)
    assert residual(np.diag(d), solution.x[:, 0], B[:, 0]) <= 1e-8
    np.testing.assert_allclose(solution.x[:, 1:], B[:, 1:] / d[:, None], atol=1e-12)
    assert solution.products < solution.iterations + 2 * 100


def test_the_operator_at_fault_is_named(rng):
    P, b = definite(rng, 40, condition=100), random(rng, 40)
    indefinite, skewed = P - 0.05 * np.eye(40), P + np.triu(random(rng, (40, 40)), 1) / 100
    for A, M, message in [
        (indefinite, None, "operator A is not positive definite"),
        (-P, P, "operator A is not positive definite"),
        (skewed, None, "operator A is not Hermitian"),
        (1j * P, None, "operator A is not Hermitian"),
        (P, indefinite, "preconditioner M is not positive definite"),
    ]:
        with pytest.raises(olr.NotPositiveDefiniteError, match=message):
            olr.cg(A, b, M=M)
    with pytest.raises(olr.ConvergenceError, match="M is not Hermitian"):
        olr.cg(P, b, M=np.eye(40) + 20 * (skewed - skewed.T), maxiter=50)


def test_noise_is_not_taken_for_asymmetry(rng):
    P, b = definite(rng, 50), random(rng, 50)
    A = olr.from_function(P.shape, matmat=lambda X: P @ X * (1 + 1e-5 * random(rng, X.shape)))
    assert residual(P, olr.cg(A, b, rtol=1e-3).x, b) < 1.1e-3


def test_a_kernel_without_noise_gets_the_remedy(rng):
    K = scipy.linalg.toeplitz(np.exp(-((np.arange(200) / 20) ** 2)))
    with pytest.raises(olr.ConvergenceError, match="residual is .*shift"):
        olr.cg(K, random(rng, 200))


@pytest.mark.parametrize("kind", "fd")
def test_a_singular_operator_is_named(kind):
    with pytest.raises(olr.ConvergenceError, match="singular to working precision"):
        olr.cg(np.diag(np.r_[0, np.linspace(1, 2, 199)]).astype(kind), np.ones(200, kind))


def test_a_preconditioner_does_not_make_a_semidefinite_operator_look_indefinite(rng):
    K = scipy.linalg.toeplitz(np.exp(-((np.arange(200) / 28) ** 2)))
    with pytest.raises(olr.ConvergenceError, match="shift"):
        olr.cg(K, random(rng, 200), M=olr.preconditioners.hss(K, rng=0))


def test_extreme_scales_of_the_other_arguments():
    A = np.diag([1.0, 3])
    np.testing.assert_allclose(olr.cg(A, [1e-170, 3e-170], x0=[1, 1]).x, 1e-170)
    np.testing.assert_allclose(olr.cg(A, [1, 3], M=1e-170 * np.eye(2)).x, 1)
    assert olr.cg(A, [1, 1e-170], rtol=0, strict=False).residual < 1e-100


def test_bad_arguments_of_its_own():
    with pytest.raises(ValueError, match="M has shape"):
        olr.cg(np.eye(3), np.ones(3), M=np.eye(4))
    with pytest.raises(TypeError, match="callback"):
        olr.cg(np.eye(3), np.ones(3), callback=[])


def test_a_vector_that_is_updated_in_pieces(dtype, rng):
    d, b = np.geomspace(1, 10, 25_001), random(rng, 25_001, dtype)
    x = olr.cg(olr.diagonal(d.astype(dtype)), b, M=olr.diagonal(d**-0.5)).x
    assert np.linalg.norm(d * x - b) <= (1e-4 if dtype.char in "fF" else 1e-8) * np.linalg.norm(b)


def test_a_direction_without_curvature_shows_an_indefinite_operator():
    with pytest.raises(olr.NotPositiveDefiniteError, match="A is not positive definite"):
        olr.cg([[0, 1], [1, 0]], [1, 0])


def test_overflow_is_named():
    with pytest.raises(ValueError, match="overflow"), np.errstate(over="ignore"):
        olr.cg(np.full((50, 50), 1e307), np.ones(50))
