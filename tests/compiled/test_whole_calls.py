"""What a user calls, with the kernels, against the same without them and against dense truth."""

import copy
import pickle

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.gaussian_process import kernels as sklearn
from threadpoolctl import threadpool_limits

import operators as ops
import oplowrank as olr
from oplowrank.hierarchical.trees import block_sparse, sweeps
from tests.helpers import bare, cauchy, distance, fgn, norm, random, residual

N = 700
POINTS = np.random.default_rng(0).random((N, 2))


@pytest.fixture(autouse=True)
def _in_several_parts(monkeypatch):
    monkeypatch.setattr(sweeps, "_LARGE", 0)
    monkeypatch.setattr(sweeps, "CHUNK", 256)
    monkeypatch.setattr(block_sparse, "_TASK", 256)


def uneven(matrix, dtype):
    """Its ranks differ from node to node, and are zero in a decoupled part."""
    M = matrix(N, dtype)
    M[:100, 100:] = M[100:, :100] = 0
    return M


def in_the_plane(hermitian, dtype):
    M = np.exp(-5 * cdist(POINTS, POINTS)) + np.eye(N)
    phases = np.exp(1j * POINTS[:, 0]) if dtype.kind == "c" else 1 + POINTS[:, 0]
    return (phases.conj()[:, None] * M * (phases if hermitian else 1)).astype(dtype)


def both_ways(compiled, A, X):
    """A X with the kernels and without. An operator keeps its plan, so each gets a copy."""
    results = []
    for on in (True, False):
        compiled(on)
        results.append(copy.deepcopy(A) @ X)
    return results


@pytest.mark.parametrize("width", [1, 2, 3])
@pytest.mark.parametrize("matrix", [fgn, cauchy])
def test_hss(matrix, width, compiled, dtype, rng):
    M, X = uneven(matrix, dtype), random(rng, (N, width), dtype)
    H = olr.hss(bare(M, hermitian=matrix is fgn), leaf_size=20, rng=0)
    assert distance(M, H) <= H.error
    dense, rounding = H.to_dense(), 30 * np.finfo(dtype).eps * norm(M) * np.abs(X).max()
    for A, truth in ((H, dense @ X), (H.H, dense.conj().T @ X)):
        for Y in both_ways(compiled, A, X):
            assert Y.dtype == dtype
            np.testing.assert_allclose(Y, truth, rtol=0, atol=rounding)


def test_its_cholesky_factor(compiled, dtype, rng):
    H, b = olr.hss(uneven(fgn, dtype), rtol=1e-5, leaf_size=20, rng=0), random(rng, N, dtype)
    F, dense, before = H.factor(), H.to_dense(), b.copy()
    for x in both_ways(compiled, F, b):
        assert norm((dense @ x - b)[:, None]) <= 5 * np.finfo(dtype).eps * norm(dense) * N**0.5
    np.testing.assert_array_equal(b, before)
    truth = np.linalg.slogdet(dense.astype(np.promote_types(dtype, float))).logabsdet
    assert F.slogdet().logabsdet == pytest.approx(truth, rel=1e3 * float(np.finfo(dtype).eps))


@pytest.mark.parametrize("scale", [1e-150, 1, 1e150])
def test_the_factor_is_backward_stable_at_any_scale_and_condition(scale, compiled, rng):
    x = np.sort(rng.random(N))
    M = scale * (np.exp(-(np.subtract.outer(x, x) ** 2) / 1e-4) + 1e-10 * np.eye(N))
    H, b = olr.hss(M, rtol=1e-13, rng=0), random(rng, N)
    F, dense = H.factor(), H.to_dense() / scale
    y = scale * (F @ b)
    assert F.psd
    assert np.linalg.norm(dense @ y - b) <= 1e-15 * norm(dense) * np.linalg.norm(y)


@pytest.mark.parametrize("hermitian", [True, False])
def test_h2(hermitian, compiled, dtype, rng):
    M, X = in_the_plane(hermitian, dtype), random(rng, (N, 2), dtype)
    H = olr.h2(bare(M, hermitian=hermitian), points=POINTS, rtol=1e-2, leaf_size=8, rng=0)
    assert H.products < N  # so it was not simply read
    assert distance(M, H) <= H.error <= 1e-2 * norm(M)
    dense, rounding = H.to_dense(), 30 * np.finfo(dtype).eps * norm(M) * np.abs(X).max()
    for A, truth in ((H, dense @ X), (H.H, dense.conj().T @ X)):
        for Y in both_ways(compiled, A, X):
            np.testing.assert_allclose(Y, truth, rtol=0, atol=rounding)


def test_h2_refines_its_fit_near_rounding(compiled):
    x = np.linspace(0, 1, N)
    H = olr.h2(bare(M := fgn(N), psd=True), points=x, rtol=1e-13, rng=0)
    assert H.products < N / 2
    assert distance(M, H) <= 1e-13 * norm(M)


def test_a_factor_in_single_precision_takes_a_vector_in_double(compiled, rng):
    H, b = olr.hss(fgn(N, np.float32), rng=0), random(rng, N, complex)
    assert residual(H.to_dense(), H.factor() @ b, b) < 1e-4


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5, 3.5, 4.5, 1, np.inf])
@pytest.mark.parametrize("length", [0.3, (0.1, 2.0)])
def test_covariances_against_scikit_learn(nu, length, compiled, dtype, rng):
    x = POINTS[:420].astype(np.finfo(dtype).dtype)
    K = ops.Kernel(ops.kernels.Matern(length, nu=nu, variance=3), x)
    truth, X = 3 * sklearn.Matern(length, nu=nu)(x.astype(float)), random(rng, (420, 2), dtype)
    np.testing.assert_allclose(K.to_dense(), truth, rtol=200 * np.finfo(dtype).eps, atol=1e-20)
    for Y in both_ways(compiled, K, X):
        assert Y.dtype == dtype
        np.testing.assert_allclose(Y, truth @ X, rtol=0, atol=3000 * np.finfo(dtype).eps)


@pytest.mark.parametrize("n", [1, 33, 255, 256, 257, 513, 768, 801])
@pytest.mark.parametrize("nu", [0.5, 2.5, np.inf])
def test_the_product_with_one_vector(n, nu, compiled, dtype, rng):
    x, v = rng.random((n, 3)).astype(np.finfo(dtype).dtype), random(rng, n, dtype)
    K = ops.Kernel(ops.kernels.Matern((0.3, 1, 2), nu=nu, variance=3), x)
    truth = 3 * sklearn.Matern((0.3, 1, 2), nu=nu)(x.astype(float))
    with threadpool_limits(1):
        alone = K @ v
    with threadpool_limits(2):
        np.testing.assert_array_equal(K @ v, alone)
    for y in both_ways(compiled, K, v):
        assert y.dtype == dtype
        np.testing.assert_allclose(y, truth @ v, rtol=0, atol=3000 * np.finfo(dtype).eps)


def test_a_kernel_in_single_precision_is_one_matrix_for_vectors_and_blocks(compiled, rng):
    K = ops.Kernel(ops.kernels.Matern(0.3, nu=1.5), POINTS.astype(np.float32))
    v = rng.standard_normal(N)
    np.testing.assert_allclose(K @ v, K.to_dense() @ v, rtol=0, atol=1e-12)


def test_a_product_between_two_sets_of_points(compiled, rng):
    (x, y), v = rng.random((2, 300, 2)), rng.standard_normal(300)
    K, truth = ops.Kernel(ops.kernels.Matern(0.3, nu=1.5), x, y), sklearn.Matern(0.3, nu=1.5)(x, y)
    np.testing.assert_allclose([K @ v, K.T @ v], [truth @ v, v @ truth], rtol=0, atol=1e-12)


@pytest.mark.parametrize("unit", [1e-200, 1, 1e200])
def test_the_exponential_is_right_down_to_underflow_in_any_unit(unit, compiled):
    z = np.concatenate([[0, 1e-20], np.linspace(1e-3, 700, 5000), [720, 1e3, 1e90]])
    K = ops.Kernel(ops.kernels.Matern(unit, nu=0.5), unit * z, [0.0]).to_dense()[:, 0]
    allowed = 3 * np.finfo(float).eps * (1 + z) * np.exp(-z) + 1e-307
    assert K[0] == 1
    assert np.all(np.abs(K - np.exp(-z)) <= allowed)


def test_a_pickle_of_a_kernel_serves_without_numba(compiled):
    K = ops.Kernel(ops.kernels.Gaussian(0.3), POINTS)
    y = K @ POINTS
    saved = pickle.dumps(K)
    assert b"CompiledMatrix" not in saved
    compiled(False)
    np.testing.assert_allclose(pickle.loads(saved) @ POINTS, y, rtol=1e-13)


def test_a_subclass_of_a_covariance_keeps_its_own_formula(compiled):
    class Doubled(ops.kernels.Gaussian):
        def _block(self, X, Y):
            return 2 * super()._block(X, Y)

    assert ops.Kernel(Doubled(0.3), POINTS).entries([5], [5]) == 2
