"""The shortcuts for large stored matrices, on spectra that are known."""

import numpy as np
import pytest
import scipy.sparse as sp

import oplowrank as olr
from oplowrank.checks import certificate
from tests.helpers import norm, random

N, RANK, NONZERO = 18_000, 30, 150


@pytest.mark.parametrize(
    ("dtype", "scale", "side"),
    [
        ("d", 1, "columns"),
        ("D", 1, "rows"),
        ("f", 1, "rows"),
        ("d", 1e170, "columns"),
        ("d", 1e-170, "columns"),
        ("F", 1e25, "columns"),
    ],
)
@pytest.mark.parametrize("decay", [0.93, 0.7])
def test_power_steps_of_a_sparse_matrix(decay, dtype, scale, side, rng):
    """Squaring would lose the small singular values of the faster decay, or leave the range."""
    s = decay ** np.arange(NONZERO)
    rows, cols = rng.permutation(N + 500)[:NONZERO], rng.permutation(N)[:NONZERO]
    entries = (scale * s * np.sign(random(rng, NONZERO, dtype))).astype(dtype)
    A = olr.counted(sp.csr_array((entries, (rows, cols)), shape=(N + 500, N)))
    F = olr.svd(A, RANK, power_iters=2, side=side, rng=rng)
    assert F.products == A.products
    np.testing.assert_allclose(F.s / scale, s[:RANK], rtol=0.02)
    error = norm(np.diag(entries) - F.U[rows] * F.s @ F.Vh[:, cols])
    assert error <= min(1.02 * s[RANK] * scale, F.error)
    assert F.error <= 2.6 * error + 5 * np.finfo(dtype).eps * scale


@pytest.mark.parametrize("options", [{"rank": 10}, {"rtol": 0.05}])
def test_an_array_beyond_the_cache_is_checked_in_blocks(options, rng):
    s = 1 / np.arange(1, 61)
    U, V = (np.linalg.qr(random(rng, (n, 60))).Q for n in (4200, 4000))
    F = olr.svd(U * s @ V.T, rng=rng, **options)
    error = norm(np.diag(s) - U.T @ F.U * F.s @ (F.Vh @ V))
    assert error <= F.error <= min(2.6 * error, options.get("rtol", 1))


def test_a_stored_matrix_is_audited_where_rounding_could_show(rng, monkeypatch):
    audited, audit = [], certificate.audit
    monkeypatch.setattr(certificate, "audit", lambda *a, **k: audited.append(1) or audit(*a, **k))
    M = random(rng, (300, 8)) @ random(rng, (8, 200))
    olr.svd(M, 4, rng=rng)
    assert not audited
    F = olr.svd(M, 8, rng=rng)
    assert audited == [1]
    assert norm(M - F.to_dense()) <= F.error <= 1e-13 * norm(M)
