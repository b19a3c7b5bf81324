import contextlib
import pickle

import numpy as np
import pytest
import scipy.linalg

import operators as ops
import oplowrank as olr
from benchmarks import problems
from benchmarks.measures import symmetric_norm
from oplowrank.hierarchical.hss import methods
from tests.helpers import bare, cauchy, distance, fgn, norm, random, rq


def assert_certified(M, H, rtol):
    assert distance(M, H) <= H.error <= rtol * norm(M)


def refused(A, message, **options):
    with pytest.raises(olr.ToleranceError, match=message) as caught:
        olr.hss(A, rng=0, **options)
    return pickle.loads(pickle.dumps(caught.value)).result


@pytest.mark.parametrize("n", [1, 2, 3, 47, 49, 97, 128, 211, 601])
@pytest.mark.parametrize("matrix", [fgn, rq, cauchy])
def test_the_guarantee(matrix, n):
    M = matrix(n)
    for digits in (3, 5, 8, 10, 12):
        A = olr.counted(bare(M, hermitian=matrix is not cauchy))
        H = olr.hss(A, rtol=10.0**-digits, rng=n + digits)
        assert_certified(M, H, 10.0**-digits)
        assert H.products == A.products


@pytest.mark.parametrize("matrix", [fgn, cauchy])
def test_dtypes_and_their_default_tolerances(matrix, dtype):
    M = matrix(400, dtype)
    H = olr.hss(M, rng=0)
    assert (H.dtype, H.hermitian) == (dtype, matrix is fgn)
    assert_certified(M, H, 1e-4 if dtype.char in "fF" else 1e-8)
    assert distance(M.conj().T, H.H) <= H.error
    assert H.nbytes < M.nbytes / 2


def test_hermitian_takes_no_adjoint_and_is_exactly_hermitian():
    M = fgn(500, complex)
    A = olr.from_function(M.shape, matmat=M.dot, rmatmat=pytest.fail, dtype=complex, hermitian=True)
    H = olr.hss(A, rtol=1e-3, rng=0)
    applied = H @ np.eye(500)
    assert norm(applied - applied.conj().T) < 1e-15 * norm(M)
    np.testing.assert_array_equal(H.to_dense(), H.to_dense().conj().T)
    assert H.products < 0.7 * olr.hss(bare(M), rtol=1e-3, rng=0).products


def test_products_and_storage_grow_slowly():
    small, large = (olr.hss(problems.bare_toeplitz(problems.fgn(n)), rng=0) for n in (2048, 16384))
    assert large.products < small.products + 40 < 160
    assert large.nbytes < 9 * small.nbytes


def test_exact_ranks_are_found(rng):
    U = random(rng, (640, 5))
    M = np.diag(rng.random(640)) + U @ U.T
    assert olr.hss(M, rng=0).ranks == (5, 5, 5, 5)
    assert olr.hss(ops.laplacian(640), rtol=1e-13, rng=0).ranks == (2, 2, 2, 1)


def test_one_node_of_high_rank_is_not_missed(rng):
    M = np.eye(4096)
    M[32:64, 160:192] = random(rng, (32, 32))
    H = olr.hss(M, rng=0)
    assert H.ranks[0] == 32
    assert np.linalg.norm(M - H.to_dense()) < 1e-8


@pytest.mark.parametrize("leaf_size", [1, 2, 7, 100, 1000])
def test_leaf_sizes(leaf_size):
    M = cauchy(333)
    assert_certified(M, olr.hss(M, rtol=1e-11, leaf_size=leaf_size, rng=0), 1e-11)


def test_fixed_ranks():
    M, errors = fgn(500), []
    for rank in (0, 2, 8, 16, 30):
        H = olr.hss(M, rank=rank, rng=0)
        assert set(H.ranks) == {rank}
        errors.append(distance(M, H))
        assert errors[-1] <= H.error
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < 1e-11


def test_rank_with_a_tolerance_is_a_cap():
    M = fgn(500)
    assert max(olr.hss(M, rank=40, rtol=1e-3, rng=0).ranks) < 15
    H = refused(M, "rank=4", rank=4, rtol=1e-10)
    assert max(H.ranks) == 4
    assert distance(M, H) <= H.error


def test_atol_and_skipping_the_check():
    M = fgn(500)
    H, unchecked = (olr.hss(M, rtol=0, atol=1e-4, certify=c, rng=0) for c in (True, False))
    assert 1e-7 < distance(M, H) <= H.error <= 1e-4
    assert unchecked.error is None
    assert unchecked.products < H.products
    assert distance(M, unchecked) <= 1e-4


@pytest.mark.parametrize(
    "M",
    [
        np.zeros((300, 300)),
        np.ones((300, 300)),
        1j * np.eye(300),
        np.diag(np.arange(300.0)),
        scipy.linalg.block_diag(*[np.ones((75, 75))] * 4),
        np.outer(np.eye(300)[3], np.eye(300)[290]),
    ],
)
def test_degenerate_matrices(M):
    assert_certified(M, olr.hss(M, rng=0), 1e-8)
    assert distance(M, olr.hss(M, rank=3, rng=0)) <= 1e-12 * norm(M)


@pytest.mark.parametrize(
    ("scale", "kind"), [(1e-150, "d"), (1e150, "d"), (2.0**-66, "f"), (2.0**66, "f")]
)
def test_scale_changes_nothing(scale, kind):
    M = cauchy(300, kind)
    H, scaled = olr.hss(M, rng=0), olr.hss(scale * M, rng=0)
    assert scaled.ranks == H.ranks
    assert distance(scale * M, scaled) <= scaled.error
    assert scaled.error / scale == pytest.approx(H.error, rel=0.01)


@pytest.mark.parametrize(("kind", "rtol"), [("f", 1e-12), ("d", 1e-17), ("d", 0)])
def test_a_tolerance_below_rounding_is_refused_soon(kind, rtol):
    M = fgn(900, kind)
    H = refused(M, "rtol=.*rounding", rtol=rtol)
    assert_certified(M, H, 100 * np.finfo(kind).eps)
    assert H.products < 250


def test_noisy_products(rng):
    M = fgn(900)
    A = olr.from_function(
        M.shape, matmat=lambda X: M @ X * (1 + 1e-6 * random(rng, X.shape)), psd=True
    )
    assert_certified(M, olr.hss(A, rtol=1e-4, rng=0), 1e-4)
    H = refused(A, "noisy", rtol=1e-10)
    assert_certified(M, H, 1e-4)
    assert H.products < 150


def test_an_inexact_inner_solver():
    L = ops.laplacian((100, 4))
    A, M = ops.SparseInverse(L, solver="amg", rtol=1e-5), np.linalg.inv(L.toarray())
    assert_certified(M, refused(A, "inner solver", rtol=1e-10), 1e-4)


def test_a_failed_check_is_followed_by_a_better_attempt(caplog):
    caplog.set_level("DEBUG", "oplowrank.checks.driver")
    M = cauchy(1200, "f")
    assert_certified(M, olr.hss(M, rtol=1e-5, rng=0), 1e-5)
    assert len(caplog.records) > 1


@pytest.mark.parametrize("hermitian", [False, True])
def test_no_structure_gives_a_right_answer_or_a_refusal(hermitian, rng):
    M = random(rng, (400, 400))
    M = M + M.T if hermitian else M
    H = olr.hss(bare(M, hermitian=hermitian), rng=0)
    assert_certified(M, H, 1e-8)
    assert H.products <= (1 if hermitian else 1.75) * 400 + 40  # the samples were put to use
    H = refused(M, "max_products.*ordering", max_products=250)
    assert distance(M, H) <= H.error


@pytest.mark.parametrize("budget", range(0, 240, 17))
def test_the_budget_is_never_exceeded(budget):
    for M in (fgn(30), fgn(700), cauchy(150)):
        A = olr.counted(M)
        try:
            H = olr.hss(A, max_products=budget, rng=budget)
            assert_certified(M, H, 1e-8)
        except olr.ToleranceError as error:
            H = error.result
            assert H is None or distance(M, H) <= H.error
        assert A.products <= budget


def test_samples_that_cannot_fit_are_refused_before_any_product():
    A = olr.from_function((10**11, 10**11), matmat=pytest.fail, hermitian=True)
    with pytest.raises(MemoryError, match="TB"):
        olr.hss(A)


def test_running_out_of_memory_on_the_way_is_a_tolerance_error(monkeypatch, rng):
    monkeypatch.setattr("oplowrank.numerics.memory.available_bytes", lambda: 8e7)
    refused(ops.Toeplitz(random(rng, 10_000)), "MB of memory")


def test_seeds():
    M, state = cauchy(200), np.random.get_state()[1].copy()  # noqa: NPY002
    first, again, other = (olr.hss(M, rng=seed).to_dense() for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


@pytest.mark.parametrize(
    "options",
    [
        {"rank": -1},
        {"rank": 1.5},
        {"rank": 5},
        {"rtol": -1},
        {"rtol": np.nan},
        {"atol": "0"},
        {"leaf_size": 0},
        {"max_products": 1e3},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        olr.hss(np.eye(4), **options)


def test_a_rectangle_is_refused():
    with pytest.raises(ValueError, match="square"):
        olr.hss(np.ones((4, 3)))


@pytest.mark.parametrize(
    ("kind", "size", "rtol"), [("f", 3e-5, 1e-4), ("d", 1e-13, 1e-12), ("d", 1e-9, 1e-8)]
)
def test_a_slightly_false_declaration_does_not_break_the_bound(kind, size, rtol):
    M = np.eye(300, dtype=kind)
    M[5, 200] = size
    for seed in range(12):
        with contextlib.suppress(ValueError, olr.ToleranceError):  # refusing it is right too
            assert_certified(M, olr.hss(bare(M, hermitian=True), rtol=rtol, rng=seed), rtol)


def test_asymmetry_far_below_the_tolerance_is_let_pass(rng):
    M = fgn(300) + 1e-7 * random(rng, (300, 300))
    assert_certified(M, olr.hss(bare(M, hermitian=True), rtol=1e-2, rng=0), 1e-2)


def test_a_difference_that_cancels_meets_an_absolute_tolerance():
    K = fgn(300)
    H = olr.hss(ops.Toeplitz(K[0]) - K, atol=1e-6, rng=0)
    assert norm(H.to_dense()) <= H.error <= 1e-6


def test_without_the_check_only_a_known_miss_is_refused(rng):
    D = np.diag(np.arange(1.0, 1001))
    assert distance(D, olr.hss(D, max_products=55, certify=False, rng=0)) < 1e-9
    refused(fgn(1000), "budget", max_products=55, certify=False)
    noisy = olr.from_function(
        D.shape, matmat=lambda X: D @ X + 1e-3 * random(rng, X.shape), psd=True
    )
    refused(noisy, "noisy", certify=False)


def test_a_deep_tree_is_stored_with_lower_ranks_than_its_build_takes(monkeypatch):
    A, c = ops.gallery.fgn(16_384), problems.fgn(16_384)
    H = olr.hss(A, rtol=1e-4, leaf_size=8, rng=0)
    monkeypatch.setattr(methods, "trim", lambda levels, *_: levels)
    assert H.nbytes < 0.95 * olr.hss(A, rtol=1e-4, leaf_size=8, rng=0).nbytes
    error = symmetric_norm(lambda x: scipy.linalg.matmul_toeplitz(c, x) - H @ x, len(c))
    assert error <= H.error <= 1e-4 * symmetric_norm(A.dot, len(c))
    for U in (level.U.matrix(0) for level in H._form.levels):
        np.testing.assert_allclose(U.T @ U, np.eye(U.shape[1]), atol=1e-14)
