"""How operators are multiplied by sketches."""

import numpy as np
import pytest
import scipy.sparse as sp

import operators as ops
import oplowrank as olr
from oplowrank import sketches as sk
from tests.helpers import bare, random

KINDS = [sk.Gaussian, sk.SRHT, sk.SRFT, sk.SparseSign, sk.Subsample, sk.AbridgedFourier]


class Tally:
    """A Cauchy kernel that counts its entries."""

    def __init__(self):
        self.entries = 0

    def __call__(self, X, Y):
        self.entries += len(X) * len(Y)
        return 1 / np.subtract.outer(X, Y)


class WatchedSRHT(sk.SRHT):
    columns_formed = False

    def _matmat(self, X):
        self.columns_formed |= X.shape[1] > 1
        return super()._matmat(X)


@pytest.mark.parametrize("kind", KINDS)
def test_every_route_gives_the_product(kind, dtype, rng):
    M = random(rng, (60, 60), dtype)
    thin = M * (rng.random(M.shape) < 0.1)
    A, index = olr.aslinearoperator(M), np.arange(60)
    kernel = ops.Kernel(lambda X, Y: M[np.ix_(X.astype(int), Y.astype(int))], index)
    S = kind(60, 20, rng=rng)
    for op, dense in [
        (A, M),
        (olr.aslinearoperator(sp.coo_array(M)), M),
        (olr.aslinearoperator(sp.csc_array(thin)), thin),
        (bare(M), M),
        (kernel, M),
        (olr.counted(kernel.shift(2)).H, M.conj().T + 2 * np.eye(60)),
        (A.T, M.T),
        (2j * A - bare(M) @ A, 2j * M - M @ M),
        (A[::-1, ::-1], M[::-1, ::-1]),
    ]:
        assert np.allclose((op @ S).to_dense(), dense @ S.to_dense(), atol=1e-3)
        assert np.allclose((S.H @ op).to_dense(), S.to_dense().conj().T @ dense, atol=1e-3)


def test_stored_matrices_and_kernels_are_transformed(rng):
    M = random(rng, (300, 200))
    kernel = ops.Kernel(Tally(), np.arange(300), 0.5 + np.arange(200))
    for A in (M, sp.csr_array(M), kernel, 2 * olr.counted(M), bare(M)):
        S = WatchedSRHT(200, 32, rng=0)
        (olr.aslinearoperator(A) @ S).to_dense()
        assert S.columns_formed == (type(A) is type(bare(M)))


@pytest.mark.parametrize(
    ("sketch", "touched"),
    [
        (sk.Subsample(500, 6, rng=0), 6),
        (sk.AbridgedHadamard(500, 6, rng=0), 48),
        (sk.SparseCirculant(500, 6, nonzeros=3, rng=0) + sk.Subsample(500, 6, rng=1), 24),
        (sk.Compressed(500, 6, wide="subsample", rng=0), 24),
    ],
)
def test_a_sparse_sketch_reads_only_what_it_touches(sketch, touched):
    tally = Tally()
    K = olr.counted(3 * ops.Kernel(tally, np.arange(500), 0.5 + np.arange(500)))
    for sample in (K @ sketch, sketch.H @ K):
        tally.entries = 0
        sample.to_dense()
        assert 0 < tally.entries <= 500 * touched
    assert K.products == 12
