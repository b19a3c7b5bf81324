"""The gallery against closed forms, quadrature, and the figures of its sources."""

import subprocess
import sys
from decimal import Decimal, localcontext

import numpy as np
import pytest
import scipy.integrate
import scipy.io
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import svdvals

import oplowrank as olr
from examples import resistor_lattice, schur_complement
from operators import gallery


def dense(A):
    return olr.aslinearoperator(A).to_dense()


def test_importing_the_gallery_loads_nothing_slow():
    code = (
        "import sys, operators; operators.gallery.shaw(3); "
        "assert not {'scipy.spatial', 'scipy.ndimage', 'pyamg', 'dask'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=f"{gallery.__path__[0]}/../..")


def test_shaw_is_the_published_matrix(data):
    problem = scipy.io.loadmat(data("shaw_200.mat"), squeeze_me=True)["Problem"]
    assert_allclose(gallery.shaw(200), problem["A"].item(), rtol=0, atol=1e-15)
    assert_allclose(svdvals(gallery.shaw(200)), problem["svals"].item(), rtol=0, atol=1e-14)


@pytest.mark.parametrize(
    ("name", "rank"),
    {
        "wing": 4,
        "baart": 6,
        "inverse_laplace": 25,
        "foxgood": 10,
        "shaw": 12,
        "gravity": 25,
    }.items(),
)
def test_the_numerical_ranks_are_those_of_pan_et_al(name, rank):
    assert np.count_nonzero(svdvals(getattr(gallery, name)()) > 1e-6) == rank


@pytest.mark.parametrize("n", [1, 2, 20])
def test_baart_holds_the_integrals_over_boxes(n):
    h, i, j = np.pi / n, n - 1, n // 3
    integral = scipy.integrate.dblquad(
        lambda t, s: np.exp(s * np.cos(t)), i * h / 2, (i + 1) * h / 2, j * h, (j + 1) * h
    )[0]
    assert gallery.baart(n)[i, j] == pytest.approx(integral / np.sqrt(h * h / 2), rel=1e-9)


def test_the_midpoint_rules_integrate_their_kernels():
    t = (np.arange(500) + 0.5) / 500
    assert_allclose(gallery.wing(500).sum(axis=1), -np.expm1(-t) / (2 * t), rtol=1e-5)
    assert_allclose(gallery.foxgood(500) @ t, ((1 + t**2) ** 1.5 - t**3) / 3, rtol=1e-5)
    pull = 4 * (t / np.hypot(t, 0.25) + (1 - t) / np.hypot(1 - t, 0.25))
    assert_allclose(gallery.gravity(500).sum(axis=1), pull, rtol=1e-5)


def test_inverse_laplace_survives_the_underflow_of_its_weights():
    t, w = np.polynomial.laguerre.laggauss(40)
    s = np.arange(1, 41)[:, None] / 4
    assert_allclose(gallery.inverse_laplace(40), w * np.exp((1 - s) * t), rtol=1e-9, atol=1e-300)
    assert_allclose(gallery.inverse_laplace(1000).sum(axis=1), 100 / np.arange(1, 1001), rtol=1e-8)


def test_fgn_is_evaluated_without_cancellation():
    T = gallery.fgn(100_001)
    with localcontext(prec=50):
        for k in (0, 3, 4, 100_000):
            left, middle, right = (Decimal(abs(j)) ** Decimal("1.8") for j in (k - 1, k, k + 1))
            exact = float((left - 2 * middle + right) / 2)
            assert T.entries([k], [0]).item() == pytest.approx(exact, rel=1e-14)


@pytest.mark.parametrize("make", [gallery.fgn, gallery.rq])
@pytest.mark.parametrize("n", [1, 3, 300])
def test_the_covariances_are_definite_as_flagged(make, n):
    assert make(n).psd
    assert np.linalg.eigvalsh(dense(make(n)))[0] > 9e-5


def test_prescribed_singular_values(dtype):
    A = gallery.with_spectrum((30, 20), [3, 2, 0.5], dtype=dtype)
    assert (A.shape, A.dtype, bool(A.imag.any())) == ((30, 20), dtype, dtype.kind == "c")
    assert_allclose(svdvals(A)[:4], [3, 2, 0.5, 0], atol=30 * np.finfo(dtype).eps)


def test_the_spectra_of_the_reference_problems():
    j = np.arange(1, 451)
    assert_allclose(svdvals(gallery.slow(450)), 100 / (9 + j) ** 2, atol=1e-14)
    assert_allclose(svdvals(dense(gallery.fast(450))), 10 ** (-(j - 1) / 20), atol=1e-14)


@pytest.mark.parametrize(
    "make",
    [
        gallery.slow,
        gallery.fast,
        gallery.random_toeplitz,
        gallery.dead_leaves,
        lambda n, **seed: gallery.sparse(n, 0.1, **seed),
        lambda n, **seed: gallery.factor_gaussian(n, 3, **seed),
        lambda n, **seed: gallery.spikes(n, 3, **seed),
        lambda n, **seed: gallery.schur(n, 5, **seed),
    ],
)
def test_a_seed_decides_the_matrix(make):
    assert_array_equal(dense(make(40)), dense(make(40, rng=0)))
    assert not np.allclose(dense(make(40)), dense(make(40, rng=1)))


def test_a_sketch_of_the_same_seed_is_independent_of_the_matrix():
    A, S = gallery.with_spectrum(400, [1]), olr.sketches.Gaussian(400, 1, rng=0).to_dense()
    assert max(np.linalg.norm(A @ S), np.linalg.norm(A.T @ S)) < 4  # its own vector would give 20


def test_the_singular_values_of_woolfe_et_al():
    assert_allclose(svdvals(gallery.rational())[31:36:2], [4.06e-13, 5.57e-14, 7.45e-15], rtol=0.02)
    steps = np.repeat(0.01 ** np.arange(7), [10] * 6 + [5])
    assert_allclose(svdvals(gallery.staircase(256)), np.pad(steps, (0, 191)), atol=1e-14)
    s = svdvals(dense(gallery.spikes(50, 20)))
    assert s[0] == pytest.approx(1)
    assert s[19] > 1e-6 > 2e-10 > s[20] > 1e-14 > s[21]


def test_the_ridge_has_the_published_entries_and_norm():
    R = gallery.ridge()
    expected = [[1 / (4 / 32768 + 5 + 1 - 1700 / 3)], [1 / (1 / 32768 + 5 + 2 - 1700 / 3)]]
    assert_allclose(R.entries([2, 3], [4]), expected)  # j = 3 and 4, k = 5
    assert round(svdvals(R.entries(slice(1200), slice(600)))[0]) == 903


def test_the_single_layer_has_the_fourier_series_of_the_logarithm():
    m = np.arange(1, 21)
    for radius, nodes, window in ((2, 8, np.sinc(m / 200)), (3, 1, 1)):
        pairs = np.repeat(window / (2 * m * float(radius) ** m * np.log(radius)), 2)
        s = svdvals(dense(gallery.single_layer(200, radius, nodes=nodes)))
        assert_allclose(s[:41], [1, *pairs], atol=1e-14)


def test_the_lattice_has_the_size_and_rank_of_pans_table():
    B = dense(gallery.resistor_lattice(101, 53))
    assert (B.shape, np.count_nonzero(svdvals(B) > 1e-5)) == ((400, 208), 43)
    assert B.min() >= 0
    assert_allclose(B.sum(axis=1), 1)


def test_the_examples_define_the_same_operators():
    assert_allclose(dense(gallery.schur(30, 7)), dense(schur_complement.schur(30, 7)))
    assert_allclose(dense(gallery.resistor_lattice(12, 4)), dense(resistor_lattice.transfer(12, 4)))


def test_pivoting_does_not_reveal_the_rank_of_kahans_matrix():
    K = gallery.kahan(100)
    _, R, order = scipy.linalg.qr(K, pivoting=True)
    assert_array_equal(order, np.arange(100))
    assert abs(R[-1, -1]) > 1e9 * svdvals(K)[-1]


def test_the_patch_graph_against_all_pairs(rng):
    image = 40 * rng.random((6, 7))
    padded = np.pad(image, 2, "symmetric")
    x = np.array([padded[i : i + 5, j : j + 5].ravel() for i in range(6) for j in range(7)])
    W = np.exp(-((x[:, None] - x) ** 2).sum(axis=2) / 50**2)
    kept = W >= np.sort(W, axis=1)[:, [-7]]
    W *= kept | kept.T
    A = gallery.patch_graph(image)
    assert_allclose(A.toarray(), W / np.sqrt(np.outer(W.sum(axis=1), W.sum(axis=1))))
    assert olr.aslinearoperator(A).hermitian
    assert_allclose(svdvals(gallery.patch_graph(np.ones((4, 4))).toarray())[0], 1)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: gallery.shaw(0), "n must be at least 1"),
        (lambda: gallery.baart(2.5), "n must be an integer"),
        (lambda: gallery.with_spectrum((3, 2), [1, 1, 1]), "at most 2"),
        (lambda: gallery.with_spectrum(3, [-1]), "not negative"),
        (lambda: gallery.with_spectrum(3, [1], dtype=int), "dtype"),
        (lambda: gallery.with_spectrum((3, 3, 3), [1]), "one size or two"),
        (lambda: gallery.factor_gaussian(3, 4), "exceeds 3"),
        (lambda: gallery.kahan(5, 1.2), "less than 1"),
        (lambda: gallery.delta(3, 0, 3), "outside"),
        (lambda: gallery.spikes(3, 3), "at least 4"),
        (lambda: gallery.staircase(300), "power of two"),
        (lambda: gallery.single_layer(10, 1), "more than 1"),
        (lambda: gallery.resistor_lattice(10, 5), "both even"),
        (lambda: gallery.resistor_lattice(10, 10), "at least 12"),
        (lambda: gallery.patch_graph(np.ones((4, 4, 3))), "2-D"),
        (lambda: gallery.patch_graph(np.ones((4, 4)), sigma=0), "positive"),
    ],
)
def test_bad_arguments_are_named(call, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        call()
