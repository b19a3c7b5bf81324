import sys

import numpy as np
import pytest
import scipy.linalg as la
from matplotlib.figure import Figure

import operators as ops
import oplowrank as olr
from tests.helpers import cauchy, fgn

HILBERT = la.hilbert(60)


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.mark.parametrize("make", [lambda H: H, olr.HSS.factor], ids=["matrix", "factor"])
@pytest.mark.parametrize("M", [fgn(203), cauchy(203) + 9 * np.eye(203), np.eye(3)], ids=range(3))
def test_the_blocks_tile_the_matrix_and_bound_its_ranks(M, make, ax):
    H = olr.hss(M, rtol=1e-4, rng=0)
    assert olr.plot.hss(make(H), ax=ax) is ax
    dense, covered = H.to_dense(), np.zeros(M.shape)
    for collection in ax.collections:
        ranks = collection.get_array()
        for k, path in enumerate(collection.get_paths()):
            (left, top), (right, bottom) = path.get_extents().get_points().astype(int)
            covered[top:bottom, left:right] += 1
            assert (ranks is None) == (top == left)
            if ranks is not None:
                rank = np.linalg.matrix_rank(dense[top:bottom, left:right], 1e-12)
                assert rank <= ranks[k] <= 2 * rank
    assert np.all(covered == 1)


@pytest.mark.parametrize("compress", [olr.svd, olr.nystrom, olr.lu, olr.cur])
def test_the_band_holds_the_true_spectrum(compress, ax):
    F, true = compress(HILBERT, 5, rng=0), la.svdvals(HILBERT)
    values, error = olr.plot.spectrum(F, ax=ax).lines
    np.testing.assert_allclose(values.get_ydata(), la.svdvals(F.to_dense())[:5])
    assert true[5] <= error.get_ydata()[0] == F.error
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert np.all((band[9:4:-1] <= true[:5]) & (true[:5] <= band[:5]))


def test_negative_eigenvalues_no_check_and_rank_zero(ax):
    F = olr.eigh(np.diag([4.0, -2, 1, 0]), 3, certify=False, rng=0)
    values, negative = olr.plot.spectrum(F, ax=ax).lines
    np.testing.assert_allclose(values.get_ydata(), [4, 2, 1])
    np.testing.assert_allclose(negative.get_xydata(), [[2, 2]])
    empty = olr.plot.spectrum(olr.lu(0 * HILBERT, rtol=0.1, rng=0), ax=Figure().subplots())
    assert not len(empty.lines[0].get_ydata())


def test_histories_side_by_side(ax):
    A = ops.laplacian(30)
    one, many = olr.cg(A, np.ones(30)), olr.cg(A, np.eye(30, 3), maxiter=4, strict=False)
    first, second = olr.plot.convergence({"one": one}, many, ax=ax).lines
    np.testing.assert_array_equal(first.get_ydata(), one.history)
    assert second.get_ydata()[-1] == many.residual.max()
    assert first.get_label() == f"one: {one.products} products"
    assert second.get_label() == f"CG: {many.products} products, not converged"
    assert ax.get_yscale() == "log"


@pytest.mark.parametrize("name", olr.plot.__all__)
def test_a_wrong_argument_is_named(name):
    with pytest.raises(TypeError, match=f"plot.{name} needs .* not ndarray"):
        getattr(olr.plot, name)(HILBERT)


def test_without_matplotlib_it_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"oplowrank\[plot\]"):
        olr.plot.spectrum(olr.svd(HILBERT, 2, rng=0))
