"""Low-rank factorizations and sketches. Errors come from ARPACK or LAPACK, never from `.error`."""

import numpy as np
import scipy.linalg.interpolative
import scipy.sparse.linalg as spla

import operators as ops
import oplowrank as olr
from benchmarks.report import Report, interleaved, timed

SLOW_101, FAST_161 = 100 / 110**2, 1e-8  # singular values


def distance(A, left: np.ndarray, right: np.ndarray, tol: float = 1e-3) -> float:
    E = spla.aslinearoperator(A) - spla.aslinearoperator(left) @ spla.aslinearoperator(right)
    scale = np.linalg.norm(E @ np.random.default_rng(0).standard_normal(E.shape[1]))
    return scale * spla.svds(E / scale, 1, tol=tol, rng=0, return_singular_vectors=False)[0]


def svd_error(A, F, tol: float = 1e-3) -> float:
    U, s, Vh = F
    return distance(A, U * s, Vh, tol)


def fast(report: Report) -> None:
    """The SVD of a bare function, n = 4,000, to rtol 1e-8. The least rank is 160."""
    M = ops.gallery.fast()
    A = olr.from_function(M.shape, matmat=M.matmat, rmatmat=M.rmatmat)
    results = [olr.svd(A, rtol=1e-8, rng=seed) for seed in range(10)]
    report.at_most("rank", max(F.rank for F in results), 165)
    report.at_most("products", max(F.products for F in results), 450)
    report.at_most("true error over .error", max(svd_error(A, F) / F.error for F in results), 1)
    report.at_most(".error over the tolerance", max(F.error for F in results) / 1e-8, 1)


def interpolative(report: Report) -> None:
    """The ID of rank 160 of `fast` as an array, against SciPy's."""
    A, peer = ops.gallery.fast().to_dense(), scipy.linalg.interpolative
    (ours, seconds), (theirs, their_seconds) = interleaved(
        3,
        lambda seed: olr.interpolative(A, 160, rng=seed),
        lambda seed: peer.interp_decomp(A, 160, rng=seed),
    )
    report.note("seconds", seconds)
    report.at_least("times faster", their_seconds / seconds, 8)
    error = max(distance(A, A[:, F.indices], F.coefficients) for F in ours)
    report.note("error over σ_161", error / FAST_161)
    error = max(distance(A, A[:, J[:160]], peer.reconstruct_interp_matrix(J, P)) for J, P in theirs)
    report.note("the same, of SciPy", error / FAST_161)


def srht(report: Report) -> None:
    """Sampling an 8192 x 8192 array by 512 columns, against a Gaussian array that is at hand."""
    rng = np.random.default_rng(0)
    A, G = rng.standard_normal((8192, 8192)), rng.standard_normal((8192, 512))
    (_, seconds), (_, their_seconds) = interleaved(
        7, lambda seed: (A @ olr.sketches.SRHT(8192, 512, rng=seed)).shape, lambda _: (A @ G).shape
    )
    report.note("seconds", seconds)
    report.at_least("times faster", their_seconds / seconds, 4)


def sublinear(report: Report) -> None:
    """Two-sided sampling of the kernel 1 / distance between two squares of 100,000 points."""
    rng, n, evaluated = np.random.default_rng(0), 100_000, []
    x, y = rng.random((n, 2)), rng.random((n, 2)) + np.array([2, 0])

    def kernel(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
        evaluated.append(len(X) * len(Y))
        return 1 / np.hypot(X[:, :1] - Y[:, 0], X[:, 1:] - Y[:, 1])

    K, options = ops.Kernel(kernel, x, y), {"sketch": "subsample", "certify": False, "rng": 0}
    F, seconds = timed(lambda: olr.svd(K, rtol=1e-8, method="two_sided", **options))
    report.note("rank", F.rank)
    report.note("seconds", seconds)
    report.at_most("percent of the entries evaluated", 100 * sum(evaluated) / n**2, 2)
    i, j = rng.integers(n, size=(2, 100_000))
    truth = 1 / np.linalg.norm(x[i] - y[j], axis=1)
    error = np.einsum("ik,k,ki->i", F.U[i], F.s, F.Vh[:, j]) - truth
    report.at_most("error on 100,000 entries", np.linalg.norm(error) / np.linalg.norm(truth), 1e-8)


def hss_sketches(report: Report) -> None:
    """`hss` of `fgn`, n = 4,096, to rtol 1e-8, by each sketch that it keeps, with five seeds."""
    A = ops.gallery.fgn(4096)
    tolerance = 1e-8 * spla.eigsh(A, 1, v0=np.ones(4096), return_eigenvectors=False)[0]
    kept = "gaussian rademacher ternary orthonormal sparse_sign srht srft srct givens_srft"
    for name in (*kept.split(), "random_circulant", "random_toeplitz"):
        results = [olr.hss(A, sketch=name, rng=seed) for seed in range(5)]
        errors = [spla.svds(A - H, 1, tol=1e-2, rng=0)[1][0] for H in results]
        report.at_most(f"{name}: error over the tolerance", max(errors) / tolerance, 1)
        report.note(f"{name}: products", max(H.products for H in results))


CASES = {case.__name__: case for case in (fast, interpolative, srht, sublinear, hss_sketches)}
