"""The preconditioners that read a stored matrix or its entries."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp

import operators as ops
import oplowrank as olr
from benchmarks import elements
from oplowrank.preconditioners import amg, direct, jacobi
from tests.helpers import bare, definite, random, residual, spied


def test_jacobi_pays_for_the_diagonal_only_if_it_must(rng):
    M = random(rng, (150, 150), complex)
    A, widths = spied(M)
    for given, products in (
        (M, 0),
        (sp.coo_array(M), 0),
        (olr.aslinearoperator(M) * 1, 0),
        (A, 150),
    ):
        found = jacobi(given)
        np.testing.assert_allclose(found.to_dense(), np.diag(1 / M.diagonal()))
        assert found.products == products
    with pytest.raises(ValueError, match="max_products"):
        jacobi(A, max_products=100)
    assert sum(widths) == 150


@pytest.mark.parametrize("make", [jacobi, amg])
def test_a_zero_on_the_diagonal_is_named(make):
    with pytest.raises(ValueError, match="entry 1 "):
        make(sp.csr_array([[1, 1], [1, 0]]))


@pytest.mark.parametrize("make", [amg, direct])
def test_any_sparse_type_gives_the_same(make, rng):
    L, b = sp.csr_array(ops.laplacian((15, 15))), random(rng, 225)
    long = sp.csr_array((L.data, L.indices.astype(np.int64), L.indptr.astype(np.int64)))
    for other in (long, L.astype(np.int8), sp.lil_matrix(L), L.todia(), L.tobsr()):
        np.testing.assert_equal(make(other) @ b, make(L) @ b)
    with pytest.raises(TypeError, match="stored"):
        make(bare(L))


def test_multigrid_leaves_the_global_generator_alone(rng):
    L, b = ops.laplacian((30, 30)), random(rng, 900)
    before = np.random.get_state()  # noqa: NPY002
    for A in (L, L @ L):  # classical coarsening, and aggregation
        np.testing.assert_equal(amg(A) @ b, amg(A) @ b)
    np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002


def test_multigrid_does_not_slow_down_with_size_or_jumps(rng):
    for m in (30, 120):
        L = ops.laplacian((m, m), coefficients=10 ** rng.uniform(-2, 2, (m, m)))
        assert olr.cg(L, random(rng, m * m), M=amg(L)).iterations <= 15


def test_multigrid_on_a_singular_or_negative_matrix(rng):
    N = ops.laplacian((30, 30), boundary="neumann")
    b = N @ random(rng, 900)
    assert residual(N, olr.cg(N, b, M=amg(N), maxiter=15).x, b) <= 1e-8
    np.testing.assert_allclose(amg(-N) @ b, -(amg(N) @ b))


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sp.csr_array])
@pytest.mark.parametrize("kind", [float, complex])
def test_direct_is_the_inverse_however_it_is_scaled(form, kind, rng):
    P, d = definite(rng, 40, kind), 10 ** rng.uniform(-30, 30, (2, 40))
    for M, left, right in ((P, d[0], d[0]), (P - 0.2 * np.eye(40), d[0] ** 0, d[0] ** 0), (P, *d)):
        found = direct(form(left[:, None] * M * right))
        scaled_back = right[:, None] * found.to_dense() * left
        np.testing.assert_allclose(scaled_back, np.linalg.inv(M), atol=1e-9)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_direct_on_a_singular_matrix(form, rng):
    with pytest.raises(olr.SingularError, match="lstsq"):
        direct(form(np.ones((3, 3))))
    assert direct(form(random(rng, (40, 30)) @ random(rng, (30, 40)))).condition > 1e14
    assert 1e5 < direct(form(definite(rng, 20, condition=1e6))).condition < 1e7


def test_multigrid_keeps_the_rigid_motions_of_elasticity(rng):
    model = elements.elasticity(40)
    A, b, _ = model.system("elimination")
    modes = elements.rigid_motions(40)[~model.fixed]
    plain, informed = (olr.cg(A, b, M=amg(A, near_nullspace=B)) for B in (None, modes))
    assert informed.iterations <= min(25, plain.iterations / 3)
    redundant = np.c_[1e9 * modes, modes.sum(axis=1)]
    assert olr.cg(A, b, M=amg(A, near_nullspace=redundant)).iterations <= 25
    for bad in (modes[1:], 0 * modes, np.nan * modes):
        with pytest.raises(ValueError, match="near_nullspace"):
            amg(A, near_nullspace=bad)


def test_multigrid_prints_nothing():
    script = """if True:
        import numpy as np, scipy.sparse as sp, operators as ops, oplowrank as olr
        L, rng = ops.laplacian((40, 40)), np.random.default_rng(0)
        rows = sp.diags_array(10 ** rng.uniform(-12, 12, 1600))
        for A in (rows @ L, L - 2 * sp.eye_array(1600), L - 3.5 * sp.eye_array(1600)):
            try:
                olr.preconditioners.amg(A)
            except ValueError as error:
                assert "broke down" in str(error)"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert not run.stdout + run.stderr


def with_dense_lines(name, kind):
    N = ops.laplacian(2000 if "chain" in name else (45, 45), boundary="neumann").astype(kind)
    ones = sp.csr_array(np.full((1, N.shape[0]), 1 + 1j if kind is complex else 1))
    if "bordered" in name:
        return sp.block_array([[N, ones.T], [ones, None]], format="csr")
    M = sp.vstack([ones, sp.csr_array(N)[1:]], format="csr")
    return M.T if "column" in name else M


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("name", ["chain row", "chain column", "row", "bordered", "bordered chain"])
def test_dense_rows_and_columns_do_not_fill_the_factors(name, kind, rng):
    M = with_dense_lines(name, kind)
    found, X = pickle.loads(pickle.dumps(direct(M))), random(rng, (M.shape[0], 2), kind)
    assert found.nbytes < 10 * M.nnz * (M.dtype.itemsize + 4)
    np.testing.assert_allclose(found @ (M @ X), X, atol=1e-7)
    np.testing.assert_allclose(found.H @ (M.conj().T @ X), X, atol=1e-7)
    assert "Sparse LU" in olr.solve(M, X, rng=0).method


@pytest.mark.parametrize("seed", range(20))
def test_a_structurally_singular_matrix(seed):
    rng = np.random.default_rng(seed)
    M = random(rng, (9, 9)) * (rng.random((9, 9)) < 0.5)
    M[np.ix_(rng.permutation(9)[:4], rng.permutation(9)[:6])] = 0
    with pytest.raises(olr.SingularError):
        direct(sp.csr_array(M))


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("n", [40, 41, 48, 49])
def test_cholesky_by_panels(n, kind, rng, monkeypatch):
    monkeypatch.setattr("oplowrank.preconditioners._dense_lu._WHOLE", 40)
    monkeypatch.setattr("oplowrank.preconditioners._dense_lu._PANEL", 16)
    P = definite(rng, n, kind)
    for M, method in ((P, "Cholesky"), (P - 0.101 * np.eye(n), "LU")):
        assert direct(M).method == method
        np.testing.assert_allclose(direct(M).to_dense(), np.linalg.inv(M), atol=1e-7)
