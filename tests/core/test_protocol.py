"""A user's operator can declare all that ours do, and gets the same for it."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import operators as ops
import oplowrank as olr
from oplowrank.testing import check_operator
from tests.helpers import distance, fgn, random

TALL = 1 / np.add.outer(np.arange(1.0, 401), np.arange(300.0))
OUT_OF_CORE = {"cheap_blocks": True, "out_of_core": True, "trusted_adjoint": True}


def by_function(M, **declared):
    products = {"matmat": lambda X: M @ X, "rmatmat": lambda Y: M.conj().T @ Y}
    return olr.from_function(M.shape, dtype=M.dtype, **products | declared)


def by_subclass(M, *, psd=False, **declared):
    members = {}
    for name, value in ({"matmat": M.dot, "rmatmat": M.conj().T.dot} | declared).items():
        hook = "_" * ("matmat" in name or name == "entries") + name
        members[hook] = staticmethod(value) if callable(value) else value
    return type("Users", (olr.LinearOperator,), members)(M.dtype, M.shape, psd=psd)


@pytest.fixture(params=[by_function, by_subclass])
def make(request):
    return request.param


def both(M):
    return lambda X, Y: (M @ X, M.conj().T @ Y)


def cost(algorithm, A, *args, **options):
    A = olr.counted(A)
    algorithm(A, *args, rng=0, **options)
    return A.products, A.calls


@pytest.mark.parametrize(
    "options",
    [
        {"rank": 5},
        {"rank": 5, "method": "two_sided"},
        {"rank": 5, "sketch": olr.sketches.SRFT},
        {"rtol": 1e-6},
    ],
)
def test_out_of_core_costs_what_a_dask_array_does(make, options):
    da = pytest.importorskip("dask.array")
    ours = ops.DaskOperator(da.from_array(TALL, 200))
    users = make(TALL, matmat_and_rmatmat=both(TALL), **OUT_OF_CORE)
    assert cost(olr.svd, users, **options) == cost(olr.svd, ours, **options)
    assert cost(olr.svd, users.H, **options) == cost(olr.svd, ours.H, **options)


@pytest.mark.parametrize("hook", [False, True])
def test_both_products_in_one_pass(make, hook, dtype):
    M = (TALL * np.exp(1j * np.arange(300)) if dtype.kind == "c" else TALL).astype(dtype)
    A = olr.counted(make(M, **OUT_OF_CORE, **{"matmat_and_rmatmat": both(M)} if hook else {}))
    check_operator(A, M)
    before = A.calls
    F = olr.svd(A, 5, method="two_sided", rng=0)
    assert A.calls - before == 2 - hook
    assert distance(M, F) <= F.error <= 30 * la.svdvals(M)[5]


@pytest.mark.parametrize(
    "options", [{"rank": 5}, {"rank": 5, "method": "two_sided"}, {"rtol": 1e-6}], ids=str
)
@pytest.mark.parametrize(
    "declared",
    [
        {"cheap_blocks": True, "out_of_core": True},
        {"stored": lambda: TALL, "trusted_products": True},
    ],
    ids=["costs", "stored"],
)
def test_no_other_declaration_hides_a_wrong_adjoint(make, declared, options):
    A = make(TALL, rmatmat=lambda Y: 1.01 * TALL.T @ Y, **declared)
    for B in (A, A.H, olr.counted(A)):
        with pytest.raises(ValueError, match="the adjoint is wrong"):
            olr.svd(B, rng=0, **options)


def test_a_trusted_adjoint_costs_what_an_array_does(make):
    expected = cost(olr.svd, TALL, 5)
    assert cost(olr.svd, make(TALL, trusted_adjoint=True), 5) == expected
    assert cost(olr.svd, make(TALL), 5) > expected


def test_a_trusted_adjoint_hides_no_false_claim_of_symmetry(make):
    M = np.triu(TALL[:300])
    declared = make(M, psd=True, **OUT_OF_CORE)
    later = olr.aslinearoperator(make(M, **OUT_OF_CORE), hermitian=True)
    for A in (declared, later, olr.aslinearoperator(declared, hermitian=False)):
        with pytest.raises(ValueError, match="not Hermitian|the adjoint is wrong"):
            olr.svd(A, 5, rng=0)


def test_sketches_of_every_dtype_share_a_pass(make, rng):
    M = TALL.astype(np.float32)
    A = olr.counted(make(M, matmat_and_rmatmat=both(M), **OUT_OF_CORE))
    requests = [
        (olr.sketches.Gaussian(M.shape[not adjoint], 3, dtype=kind, rng=rng), adjoint)
        for kind in "fDdF"
        for adjoint in (True, False)
    ]
    for Y, (S, adjoint) in zip(A._samples(requests), requests, strict=True):
        assert Y.dtype == S.dtype
        np.testing.assert_allclose(Y, (M.T if adjoint else M) @ S.to_dense(), atol=1e-5)
    assert (A.products, A.calls) == (36, 1)


def test_blocks_entries_and_points_cost_what_those_of_a_kernel_do(make):
    x = np.random.default_rng(0).random(600)
    M = np.exp(-abs(np.subtract.outer(x, x)))
    ours = ops.Kernel(lambda X, Y: np.exp(-abs(np.subtract.outer(X, Y))), x, psd=True)
    users = make(M, psd=True, cheap_blocks=True, entries=lambda i, j: M[np.ix_(i, j)], points=x)
    for algorithm, options in [(olr.hss, {}), (olr.svd, {"rtol": 1e-4})]:
        assert cost(algorithm, users, **options) == cost(algorithm, ours, **options)
        assert cost(algorithm, users, **options) != cost(algorithm, make(M, psd=True), **options)


def test_solve_uses_a_stored_matrix_a_preconditioner_and_a_factorization(make, rng):
    L, T, b = sp.csr_array(ops.laplacian((20, 20))), ops.Toeplitz(fgn(400)[0]), random(rng, 400)
    for ours, M, declared in [
        (L, L, {"stored": lambda: L, "psd": True}),
        (olr.counted(T), fgn(400), {"preconditioner": T.preconditioner, "psd": True}),
        (T, fgn(400), {"preconditioner": T.preconditioner, "factor": T.factor, "psd": True}),
    ]:
        expected, found = olr.solve(ours, b, rng=0), olr.solve(make(M, **declared), b, rng=0)
        assert (found.method, found.products) == (expected.method, expected.products)
    for factor in (lambda: ops.SparseInverse(L), lambda: splu(L.tocsc())):
        A = make(L, factor=factor)
        check_operator(A, L)
        assert "factor()" in olr.solve(A, b, rng=0).method


@pytest.mark.parametrize("trusted", [False, True])
def test_trusted_products_are_not_copied(make, trusted):
    X, seen = np.ones((3, 2)), []

    def double(X):
        seen.extend([X, 2 * X])
        return seen[-1]

    Y = make(np.eye(3), matmat=double, trusted_products=trusted) @ X
    assert np.shares_memory(X, seen[0]) == np.shares_memory(Y, seen[1]) == trusted


def overwriting(X):
    X *= 2
    return X.copy()


@pytest.mark.parametrize(
    ("declared", "fault"),
    [
        ({"trusted_products": True, "matmat": overwriting}, "changed its operand"),
        ({"trusted_products": True, "matmat": lambda X: 2 * X.astype(complex)}, "dtype"),
        ({"trusted_adjoint": True, "rmatmat": lambda X: 3 * X}, "the adjoint"),
        ({"matmat_and_rmatmat": lambda X, Y: (2 * X, Y)}, "Aᴴ Y from matmat_and_rmatmat"),
        ({"entries": np.equal.outer}, "entries"),
        ({"stored": lambda: np.eye(4)}, "stored"),
        ({"preconditioner": lambda: np.eye(5)}, "preconditioner"),
        ({"factor": lambda: np.eye(4)}, "factor"),
    ],
)
def test_a_false_declaration_is_found(make, declared, fault):
    with pytest.raises(AssertionError, match=fault):
        check_operator(make(2 * np.eye(4), **declared), 2 * np.eye(4))


def test_bad_declarations_are_named():
    with pytest.raises(TypeError, match="preconditioner=lambda"):
        by_function(np.eye(2), preconditioner=olr.identity(2))
    with pytest.raises(TypeError, match="stored must be a function"):
        by_function(np.eye(2), stored=np.eye(2))
    with pytest.raises(ValueError, match="stored returned shape"):
        by_function(np.eye(2), stored=lambda: np.eye(3)).stored()
    with pytest.raises(TypeError, match="needs rmatmat"):
        by_function(TALL, rmatmat=None, matmat_and_rmatmat=both(TALL))
    for wrong, fault in [(lambda X, Y: X, "the pair"), (lambda X, Y: (X, Y), "returned shape")]:
        A = by_function(TALL, matmat_and_rmatmat=wrong, **OUT_OF_CORE)
        with pytest.raises(ValueError, match=fault):
            olr.svd(A, 5, method="two_sided", rng=0)


@pytest.mark.parametrize("on_class", [False, True])
@pytest.mark.parametrize("value", [False, True])
@pytest.mark.parametrize("name", ["has_adjoint", "has_entries", "cheap_blocks", "out_of_core"])
def test_a_subclass_may_have_these_attributes_for_its_own_ends(name, value, on_class):
    M = fgn(100)
    A = by_subclass(M, psd=True, **{name: value} if on_class else {})
    if not on_class:
        setattr(A, name, value)
    assert getattr(A, name) is value
    check_operator(A, M)
    for compress in (olr.hss, olr.svd, olr.cur):
        for B, dense in [(A, M), (1j * A, 1j * M)]:
            assert distance(dense, compress(B, rtol=1e-8, rng=0)) <= 1e-6
    np.testing.assert_allclose(M @ olr.solve(A, np.ones(100), rng=0).x, 1, rtol=1e-6)
