import numpy as np
import pytest

import oplowrank as olr
from oplowrank.checks.norms import norm_from_above
from tests.helpers import bare, norm, random

SPECTRA = {
    "flat": np.ones(80),
    "linear": np.linspace(1, 0, 80),
    "hidden spike": np.r_[1, np.full(79, 0.3)],
    "rank one": np.eye(80)[0],
    "zero": np.zeros(80),
}


@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
def test_the_norm_is_bracketed(spectrum, scale, dtype, rng):
    U, V = (np.linalg.qr(random(rng, (n, 80), dtype)).Q for n in (120, 80))
    M = ((U * SPECTRA[spectrum]) @ V * scale).astype(dtype)
    true, rounding = norm(M), 20 * np.finfo(dtype).eps
    for seed in range(5):
        assert true / 1.01 <= olr.norm(bare(M), rng=seed) <= true * (1 + rounding)
        assert true <= olr.error_bound(bare(M), 0 * M, rng=seed) <= 2.5 * true * (1 + rounding)


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (9, 1)])
@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_degenerate_shapes_and_extreme_scales(shape, scale, rng):
    M = random(rng, shape)
    assert olr.norm(scale * M, rng=0) / scale == pytest.approx(norm(M))
    assert norm(M) <= olr.error_bound(2 * scale * M, scale * M, rng=0) / scale <= 2.5 * norm(M)


def test_the_failure_rate_is_the_stated_one():
    """A spike over a floor is the worst case: the bound fails whenever it is allowed to."""
    A, rng = olr.diagonal(np.r_[1, np.full(50, 1e-3)]), np.random.default_rng(0)
    bounds = np.array([norm_from_above(A, rng, failure=0.1, max_products=2) for _ in range(1000)])
    assert 0.07 < np.mean(bounds < 1) < 0.12


def test_a_norm_near_underflow():
    A = olr.diagonal(np.r_[1e-37, np.zeros(9999)].astype("f"))
    assert olr.norm(A, rng=0) / 1e-37 == pytest.approx(1, rel=0.01)
