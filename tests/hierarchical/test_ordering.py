import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from scipy.spatial.distance import cdist

import operators as ops
import oplowrank as olr
from oplowrank.testing import check_operator
from tests.helpers import bare, cauchy, distance, fgn, norm, random


@pytest.mark.parametrize("matrix", [fgn, cauchy])
@pytest.mark.parametrize("n", [1, 5, 307])
def test_the_permutation_never_shows(matrix, n, rng):
    p = rng.permutation(n)
    M = matrix(n, complex)[np.ix_(p, p)]
    H = olr.hss(bare(M, hermitian=matrix is fgn), points=p, rtol=1e-12, rng=0)
    assert H.nbytes <= 1.1 * olr.hss(matrix(n, complex), rtol=1e-12, rng=0).nbytes
    assert distance(M, H) <= H.error <= 1e-12 * norm(M)
    check_operator(H, M)
    F, inverse = H.factor(), np.linalg.inv(M)
    check_operator(F, inverse)
    np.testing.assert_allclose(F.slogdet(), np.linalg.slogdet(M), atol=1e-10)
    np.testing.assert_allclose(H.diagonal(), M.diagonal())
    np.testing.assert_allclose(F.diagonal(), inverse.diagonal())
    if matrix is fgn:
        assert distance(M, F.sqrt() @ F.sqrt().H) < 1e-12 * norm(M)


def test_a_matrix_that_is_read_whole_is_ordered_too(rng):
    M, x = random(rng, (150, 150)), rng.random(150)
    assert distance(M, olr.hss(bare(M), points=x, rng=0)) < 1e-10


@pytest.mark.parametrize("jitter", [0, 1e-9])
def test_ties_and_outliers_do_not_interleave_the_points(jitter, rng):
    """Most points lie on one line across the widest axis."""
    x = np.column_stack([50 * (np.arange(600) > 400) + jitter * rng.random(600), rng.random(600)])
    x[0], x = (1e7, 0), rng.permutation(x)
    assert max(olr.hss(bare(np.exp(-cdist(x, x)), psd=True), points=x, rng=0).ranks) <= 6


def test_the_place_and_units_of_the_points_change_nothing(rng):
    x = rng.integers(0, 30, (200, 2))
    M = np.exp(-cdist(x, x, "sqeuclidean") / 400)
    H = olr.hss(M, points=x, rng=0).to_dense()
    for same in (x + 1_700_000_000, x * 2.0**600, x * 2.0**-600, x @ [1, 1j], x.tolist()):
        np.testing.assert_array_equal(olr.hss(M, points=same, rng=0).to_dense(), H)


def test_a_few_needy_nodes_do_not_set_the_storage(rng):
    n = 2048
    plain = sp.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(n, n)).toarray()
    needy, G = plain.copy(), random(rng, (128, 128))
    needy[:128, :128] += G @ G.T
    small, large = (olr.hss(bare(M, psd=True), rng=0) for M in (plain, needy))
    assert max(large.ranks) >= 64
    assert large.nbytes < 1.4 * small.nbytes
    assert large.factor().nbytes < 1.6 * small.factor().nbytes
    np.testing.assert_allclose(large.factor() @ needy[:, :3], np.eye(n, 3), atol=1e-9)


def test_a_sparse_matrix_is_ordered_by_its_graph(rng):
    p = rng.permutation(1500)
    path = sp.lil_array(ops.laplacian(1500))
    path[0, :] = 1  # a dense row must not hide the path
    for M, rank in ((path.tocsr(), 4), (ops.laplacian((150, 10)), 24)):
        shuffled = M[p][:, p]
        H = olr.hss(shuffled, rng=0)
        assert max(H.ranks) <= rank
        assert np.linalg.norm(H.to_dense() - shuffled.toarray()) < 1e-9


@pytest.mark.parametrize("name", ["west0479", "young1c", "plskz362", "mhd1280b"])
def test_real_matrices_reach_the_residual_of_sparse_lu(name, data, rng):
    A = sp.csc_array(scipy.io.mmread(data(f"{name}.mtx"), spmatrix=False))
    b = random(rng, A.shape[0], A.dtype)
    goal = 100 * np.linalg.norm(b - A @ spla.splu(A).solve(b))
    M = olr.hss(A, rtol=1e-12, rng=0).factor()
    x, _ = spla.gmres(A, b, M=M, rtol=0, atol=goal / 10, restart=10, maxiter=4)
    assert np.linalg.norm(b - A @ x) <= goal


@pytest.mark.parametrize(
    "points", [[1, 2], np.ones((3, 0)), np.ones((3, 2, 2)), [0, np.nan, 1], ["a", "b", "c"], 1.0]
)
def test_bad_points_are_named(points):
    with pytest.raises((ValueError, TypeError), match="points"):
        olr.hss(np.eye(3), points=points)
