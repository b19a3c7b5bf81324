"""`A.points` is the default of `points=`, and does no harm where it carries no geometry."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import operators as ops
import oplowrank as olr
from tests.helpers import distance, norm


def exponential(X, Y):
    return np.exp(-cdist(X.reshape(len(X), -1), Y.reshape(len(Y), -1)))


@pytest.mark.parametrize("shape", [(600,), (600, 2)])
@pytest.mark.parametrize("compress", [olr.hss, olr.preconditioners.hss])
def test_the_points_of_a_kernel_need_not_be_passed(compress, shape, rng):
    x = rng.random(shape)
    A = 2 * ops.Kernel(exponential, x).shift(0.1)
    told, untold = (compress(A, rtol=1e-4, rng=0, **given) for given in ({"points": x}, {}))
    assert (untold.ranks, untold.products) == (told.ranks, told.products)
    assert compress(A, rtol=1e-4, method="entries", rng=0).products <= told.products


def test_a_compression_offers_its_points(rng):
    x = rng.random(500)
    H = olr.hss(exponential(x, x), points=x, rng=0)
    for variant in (H, 2 * H.shift(1), H + H, H.recompress(1e-3)):
        np.testing.assert_array_equal(variant.points, x)
    assert max(olr.hss(H @ H, rng=0).ranks) <= 4


def test_points_that_would_spoil_a_good_order_are_not_used(rng):
    t = np.linspace(0, 5, 900)
    x = np.column_stack([t, 100 * rng.standard_normal((900, 6))])
    A = ops.Kernel(lambda X, Y: exponential(X[:, 0], Y[:, 0]), x)
    for options in ({}, {"rank": 2}, {"certify": False}):
        H = olr.hss(A, rng=0, **options)
        assert max(H.ranks) == 2
        assert distance(exponential(t, t), H) < 1e-8 * norm(exponential(t, t))


def test_a_grid_in_raster_order_is_still_reordered():
    x = np.indices((32, 32)).reshape(2, -1).T / 32
    A = ops.Kernel(exponential, x)
    assert olr.hss(A, rtol=1e-4, rng=0).ranks == olr.hss(A, points=x, rtol=1e-4, rng=0).ranks


@pytest.mark.parametrize("options", [{}, {"certify": False}, {"rank": 5}])
def test_indices_do_not_hide_a_lone_entry(options):
    M = exponential(*[np.arange(1500) / 50] * 2)
    M[333, 1234] = M[1234, 333] = 1
    A = ops.Kernel(lambda i, j: M[np.ix_(i.astype(int), j.astype(int))], np.arange(1500))
    assert np.linalg.norm(M - olr.hss(A, rng=0, **options).to_dense()) < 1e-5


def test_the_order_given_is_tried_when_points_that_nothing_could_test_fail(rng):
    M = exponential(*[np.linspace(0, 5, 500)] * 2)
    A = olr.from_function(M.shape, matmat=M.dot, hermitian=True, points=rng.random(500))
    assert max(olr.hss(A, rtol=1e-8, rank=6, rng=0).ranks) == 2
