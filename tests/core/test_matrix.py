import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as spla

import operators as ops
import oplowrank as olr
from oplowrank.testing import check_operator
from tests.helpers import random

M = np.array([[1, 0, 1], [1, 1, 0], [0, 0, 1]])


def read_only(X):
    X = X.astype(float)
    X.flags.writeable = False
    return X


def with_int64(X):
    S = sp.csr_array(X)
    S.indices, S.indptr = S.indices.astype(np.int64), S.indptr.astype(np.int64)
    return S


FORMS = [
    np.array,
    np.ndarray.tolist,
    np.asfortranarray,
    read_only,
    with_int64,
    lambda X: X.astype(bool),
    lambda X: X.astype(">f8"),
    lambda X: X.view(np.matrix),
    lambda X: np.repeat(X.astype(float), 2, axis=1)[:, ::2],
    sp.csr_matrix,
    *(getattr(sp, f"{name}_array") for name in ["csc", "coo", "lil", "dok", "dia", "bsr"]),
]


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_matrix_is_the_same_matrix(form):
    given = form(M.copy())
    A = olr.aslinearoperator(given)
    assert A.dtype == np.float64
    check_operator(A, M)
    check_operator(ops.SparseInverse(given), np.linalg.inv(M))
    np.testing.assert_array_equal(A.matmat(given), M @ M)
    np.testing.assert_allclose(olr.hss(given, rng=0).to_dense(), M, atol=1e-13)
    np.testing.assert_array_equal(given.toarray() if sp.issparse(given) else given, M)


@pytest.mark.parametrize("n", [1026, 1031])
@pytest.mark.parametrize("width", [7, 8, 16, 17])
def test_a_large_symmetric_array_by_strips_of_rows(n, width, rng, monkeypatch):
    monkeypatch.setattr("oplowrank.numerics.products.has_small_kernels", lambda: True)
    M, X = np.add.outer(*[rng.random(n)] * 2) ** 3, random(rng, (width, n)).T
    np.testing.assert_allclose(olr.aslinearoperator(M) @ X, M @ X, atol=1e-10)


def test_a_memory_map_is_not_copied(tmp_path):
    np.save(tmp_path / "M.npy", M.astype(float))
    mapped = np.load(tmp_path / "M.npy", mmap_mode="r")
    assert np.shares_memory(olr.aslinearoperator(mapped).stored(), mapped)


def test_repeated_sparse_entries_add_up_without_overflow_or_changing_the_input():
    S = sp.csr_array((np.int8([100, 100]), [0, 0], [0, 2]), shape=(1, 1))
    assert olr.aslinearoperator(S).to_dense() == [[200]]
    assert S.data.tolist() == [100, 100]


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_symmetry_is_detected(form, rng):
    G = random(rng, (300, 300), complex)
    rounded = (G * rng.random(300)) @ G.conj().T
    spoiled = rounded.copy()
    spoiled[-1, 3] += 1e-9
    assert olr.aslinearoperator(form(rounded)).hermitian
    assert not olr.aslinearoperator(form(rounded), hermitian=False).hermitian
    for other in (spoiled, G + G.T, 1j * np.eye(3), [[1e20, 1], [0, 1]], 1e-200 * G):
        assert not olr.aslinearoperator(form(other)).hermitian


def test_only_a_proof_makes_a_sparse_matrix_psd():
    L = ops.laplacian((4, 4), boundary="neumann")
    assert olr.aslinearoperator(L).psd
    assert not olr.aslinearoperator(L - 1e-9 * sp.eye_array(16)).psd


@pytest.mark.parametrize(
    ("given", "flags", "error", "message"),
    [
        ([[1, np.nan]], {}, ValueError, "NaN"),
        (sp.csr_array([[np.inf]]), {}, ValueError, "infinity"),
        ([1, 2], {}, ValueError, "2-D"),
        ([["a"]], {}, TypeError, "numbers"),
        (None, {}, TypeError, "NoneType"),
        (np.sin, {}, TypeError, "from_function"),
        (np.ma.masked_equal(M, 0), {}, ValueError, "masked"),
        (M, {"hermitian": True}, ValueError, "not Hermitian"),
        (sp.csr_array(M), {"psd": True}, ValueError, "not Hermitian"),
        ([[1e9, 0, 0], [0, 2, 1], [0, -1, 2]], {"psd": True}, ValueError, "not Hermitian"),
        (olr.aslinearoperator(M), {"hermitian": True}, ValueError, "not Hermitian"),
        (-np.eye(2), {"psd": True}, ValueError, "negative"),
        (np.eye(2), {"psd": True, "hermitian": False}, ValueError, "implies"),
    ],
)
def test_bad_matrices_are_refused(given, flags, error, message):
    with pytest.raises(error, match=message):
        olr.aslinearoperator(given, **flags)


@pytest.mark.parametrize("width", [3, 4, 8, 17, 256, 257])
@pytest.mark.parametrize("order", "CF")
def test_a_large_array_by_itself_and_behind_scipy(width, order, rng):
    M, X = np.asarray(random(rng, (1100, 1000)), order=order), random(rng, (1100, width))
    for A in map(olr.aslinearoperator, (M, spla.aslinearoperator(M))):
        np.testing.assert_allclose(A @ X[:1000], M @ X[:1000], atol=1e-11)
        np.testing.assert_allclose(A.H @ X, M.T @ X, atol=1e-11)


def test_the_laplacian_of_a_graph_with_many_weighted_edges_is_seen_to_be_semidefinite(rng):
    W = sp.random_array((1000, 1000), density=0.1, rng=rng, format="csr")
    assert olr.aslinearoperator(sp.diags_array((W + W.T).sum(axis=1)) - (W + W.T)).psd
