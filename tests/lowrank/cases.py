"""The factorizations and spectra that the tests cross."""

import functools

import numpy as np

import oplowrank as olr
from tests.helpers import distance, norm, with_spectrum

FORMS = {
    "svd": olr.svd,
    "range_finder": olr.range_finder,
    "qr": olr.qr,
    "lu": olr.lu,
    "column id": olr.interpolative,
    "row id": functools.partial(olr.interpolative, axis=0),
    "cur": olr.cur,
    "eigh": olr.eigh,
    "nystrom": olr.nystrom,
}
HERMITIAN = ("eigh", "nystrom")
SKELETONS = ("column id", "row id", "cur")

_j = np.arange(160)
SPECTRA = {  # each with a tolerance that leaves something to compress
    "fast": (0.6**_j, 1e-4),
    "slow": (1 / (1 + _j) ** 2, 2e-3),
    "stepped": (0.03 ** (_j // 12), 2e-4),
    "flat": (np.where(_j < 10, 1, 1e-3), 2e-2),
}


def methods(form):
    shared = ["krylov", "subspace", "shifted", "one_pass"]
    if form in HERMITIAN:
        return shared + ["extraction"] * (form == "eigh")
    return [*shared, "extraction", "two_sided", "two_sketch"]


def matrix(form, rng, s, dtype=float, shape=(190, 170)):
    """One that suits the factorization. For `eigh` it is indefinite."""
    if form not in HERMITIAN:
        return with_spectrum(rng, shape, s, dtype)
    signs = (-1) ** np.arange(len(s)) if form == "eigh" else 1
    return with_spectrum(rng, (max(shape),) * 2, signs * s, dtype, hermitian=True)


def assert_guarantee(M, F, rtol):
    assert distance(M, F) <= F.error <= rtol * norm(M)
