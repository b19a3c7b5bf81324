"""Beside the fastest peers, by default and at their best settings. `make bench` installs them."""

import functools
import statistics
import tracemalloc
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg.interpolative
import scipy.sparse as sp
import scipy.sparse.linalg as spla

import operators as ops
import oplowrank as olr
from benchmarks.cases.lowrank import SLOW_101, distance, svd_error
from benchmarks.report import Report, data_file, interleaved
from examples import co2_gaussian_process as gp


class Entry(NamedTuple):
    seconds: float
    error: float


def contest(
    report: Report,
    rounds: int,
    error: Callable[[Any], float],
    works: dict[str, Callable[[int], Any]],
) -> dict[str, Entry]:
    """Prints each work's median time, its median error, and the memory that NumPy gave it."""
    entries = {}
    for (name, work), (errors, seconds) in zip(
        works.items(), interleaved(rounds, *works.values(), keep=error), strict=True
    ):
        entries[name] = Entry(seconds, statistics.median(errors))
        tracemalloc.start()
        work(0)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        report.line(
            f"{name:<44}{seconds:>7.2f} s   error {entries[name].error:<10.4g}{peak / 1e6:>6.0f} MB"
        )
    return entries


def _best(entries: dict[str, Entry], prefix: str, error: float) -> float:
    """The least time among the settings that are as accurate."""
    return min(
        e.seconds for name, e in entries.items() if name.startswith(prefix) and e.error <= error
    )


def peers_slow(report: Report) -> None:
    """Rank 100 of `slow`. The error is over σ_101, and has to be within 1.01."""
    import fbpca
    import librla
    from sklearn.utils.extmath import randomized_svd

    A = ops.gallery.slow()

    def sklearn(**options: Any) -> Callable[[int], Any]:
        return lambda seed: randomized_svd(A, 100, random_state=seed, **options)

    def facebook(**options: Any) -> Callable[[int], Any]:
        return lambda seed: np.random.seed(seed) or fbpca.pca(A, 100, raw=True, **options)  # noqa: NPY002

    def rla(**options: Any) -> Callable[[int], Any]:
        return lambda seed: librla.svd_sketch(A, 100, rng=np.random.default_rng(seed), **options)

    entries = contest(
        report,
        5,
        lambda F: svd_error(A, F) / SLOW_101,
        {
            "ours": lambda seed: olr.svd(A, 100, rng=seed),
            "peer: scikit-learn": sklearn(),
            "peer: scikit-learn, 2 steps, 20 more": sklearn(n_iter=2, n_oversamples=20),
            "peer: scikit-learn, 1 step, 60 more": sklearn(n_iter=1, n_oversamples=60),
            "peer: fbpca": facebook(),
            "peer: fbpca, 1 step, 60 more": facebook(n_iter=1, l=160),
            "peer: librla": rla(),
            "peer: librla, 1 step, 60 more": rla(power_iter=1, extra_samples=60),
            "peer: PROPACK": lambda seed: spla.svds(A, 100, tol=1e-2, solver="propack", rng=seed),
        },
    )
    for name, work in {  # the others take only arrays, and spend (2 + 2 steps) columns
        "ours": lambda A: olr.svd(A, 100, rng=0),
        "librla": lambda A: librla.svd_sketch(A, 100, rng=np.random.default_rng(0)),
        "PROPACK": lambda A: spla.svds(A, 100, tol=1e-2, solver="propack", rng=0),
    }.items():
        work(counted := olr.counted(A))
        report.note(f"products: {name}", counted.products)
    ours = entries["ours"]
    report.at_most("our error", ours.error, 1.01)
    report.at_least(
        "speed-up on scikit-learn", entries["peer: scikit-learn"].seconds / ours.seconds, 4.5
    )
    report.at_least("on the best as accurate", _best(entries, "peer", 1.01) / ours.seconds, 1.5)


def peers_slow_others(report: Report) -> None:
    """Two other slow spectra, against the best peers of `slow`. The error is in the worst value."""
    from sklearn.utils.extmath import randomized_svd

    j = np.arange(1000)
    for shape, s, k in ((12_000, 3000), (5 + j) ** -1.5, 100), ((5000, 5000), 1 / (1 + j), 50):
        A = ops.gallery.with_spectrum(shape, s)

        def sklearn(A: np.ndarray = A, k: int = k, **options: Any) -> Callable[[int], Any]:
            return lambda seed: randomized_svd(A, k, random_state=seed, **options)[1]

        report.line(f"{shape[0]:,} x {shape[1]:,}, rank {k}")
        works = {"ours": lambda seed, A=A, k=k: olr.svd(A, k, rng=seed).s, "peer": sklearn()}
        for steps, more in (1, k), (2, k // 2), (3, k // 4):
            works[f"peer: {steps} steps, {more} more"] = sklearn(n_iter=steps, n_oversamples=more)
        entries = contest(report, 3, lambda found, s=s[:k]: np.abs(found / s - 1).max(), works)
        ours = entries["ours"]
        report.at_most("our error", ours.error, 0.01)
        report.at_least("speed-up on scikit-learn", entries["peer"].seconds / ours.seconds, 4.5)
        report.at_least("on the best as accurate", _best(entries, "peer", 0.01) / ours.seconds, 1.5)


def peers_fast(report: Report) -> None:
    """`fast` as a bare function, to rtol 1e-8. The error is over the tolerance."""
    import librla

    M, scipy_svd = ops.gallery.fast(), scipy.linalg.interpolative.svd
    A = olr.counted(olr.from_function(M.shape, matmat=M.matmat, rmatmat=M.rmatmat))

    def by_scipy(rtol: float, seed: int) -> tuple:
        U, s, V = scipy_svd(A, rtol, rng=seed)
        return U, s, V.T

    def rla(**options: Any) -> Callable[[int], Any]:
        return lambda seed: librla.svd_sketch(A, 1e-8, rng=np.random.default_rng(seed), **options)

    works = {
        "ours": lambda seed: olr.svd(A, rtol=1e-8, rng=seed),
        "librla": rla(),
        "librla, told a block size of 200": rla(block_size=200),
        "SciPy": lambda seed: by_scipy(1e-8, seed),
        "SciPy, asked for 1e-10": lambda seed: by_scipy(1e-10, seed),
    }
    entries = contest(report, 5, lambda F: svd_error(M, F) / 1e-8, works)
    for name, work in works.items():
        before = A.products
        work(0)
        report.note(f"products: {name}", A.products - before)
    report.at_most("our error", entries["ours"].error, 1)
    for name in list(works)[1:]:
        report.at_least(f"speed-up on {name}", entries[name].seconds / entries["ours"].seconds, 4)


def peers_fast_dense(report: Report) -> None:
    """`fast` multiplied out, whose products cost ten times as much, against librla."""
    import librla

    thin = ops.gallery.fast()
    M = thin.to_dense()
    for name, A in {
        "an array behind SciPy's aslinearoperator": spla.aslinearoperator(M),
        "functions that multiply by it": spla.LinearOperator(
            M.shape, M.dot, M.T.dot, M.dot, float, M.T.dot
        ),
    }.items():
        report.line(name)
        works = {
            "ours": lambda seed, A=A: olr.svd(A, rtol=1e-8, rng=seed),
            "librla": lambda seed, A=A: librla.svd_sketch(A, 1e-8, rng=np.random.default_rng(seed)),
        }
        entries = contest(report, 5, lambda F: svd_error(thin, F) / 1e-8, works)
        report.at_most("our error", entries["ours"].error, 1)
        report.at_least("speed-up", entries["librla"].seconds / entries["ours"].seconds, 4)


def peers_sparse(report: Report) -> None:
    """Rank 50 of `sparse`, with two power steps."""
    import fbpca
    from sklearn.utils.extmath import randomized_svd

    A = ops.gallery.sparse()
    entries = contest(
        report,
        5,
        lambda F: svd_error(A, F, 1e-2),
        {
            "ours": lambda seed: olr.svd(A, 50, power_iters=2, rng=seed),
            "scikit-learn": lambda seed: randomized_svd(A, 50, n_iter=2, random_state=seed),
            "fbpca": lambda seed: np.random.seed(seed) or fbpca.pca(A, 50, True, 2, 60),  # noqa: NPY002
        },
    )
    ours, theirs = entries["ours"], entries["scikit-learn"]
    report.at_most("our error over scikit-learn's", ours.error / theirs.error, 1)
    report.at_least("speed-up on scikit-learn", theirs.seconds / ours.seconds, 3)


def peers_lu(report: Report) -> None:
    """Our LU and those of Shabat et al. against our SVD: rank 100 of `slow`, one power step."""
    A = ops.gallery.slow()
    works = {
        "SVD": functools.partial(olr.svd, A, 100, power_iters=1),
        "LU": functools.partial(olr.lu, A, 100, power_iters=1),
        "pivoted LU": functools.partial(olr.lu, A, 100, power_iters=1, method="pivoted"),
        "fast pivoted LU (no step)": functools.partial(olr.lu, A, 100, method="fast_pivoted"),
    }
    runs = interleaved(25, *(lambda seed, work=work: work(rng=seed) for work in works.values()))
    ((svd, *_), svd_seconds), *lus = runs
    for name, ((F, *_), seconds) in zip(list(works)[1:], lus, strict=True):
        error = distance(A, F.L[np.argsort(F.row_perm)], F.U[:, np.argsort(F.col_perm)])
        report.note(f"error of {name} over that of SVD", error / svd_error(A, svd))
        report.note(f"products of {name} less those of SVD", F.products - svd.products)
        if name == "LU":
            report.at_most("time of LU over that of SVD", seconds / svd_seconds, 1)
        else:
            report.note(f"time of {name} over that of SVD", seconds / svd_seconds)


def peers_co2(report: Report) -> None:
    """`co2`: compress, factor, log det and solve. The error is that of log det."""
    if not (path := data_file("co2-ppm-daily.csv")):
        return
    import george
    from george import kernels as k

    days, y = gp.read(path)
    kernel = (
        66**2 * k.ExpSquaredKernel(67**2)
        + 2.4**2 * k.ExpSquaredKernel(90**2) * k.ExpSine2Kernel(gamma=2 / 1.3**2, log_period=0)
        + 0.66**2 * k.RationalQuadraticKernel(log_alpha=np.log(0.78), metric=1.2**2)
        + 0.18**2 * k.ExpSquaredKernel(0.134**2)
    )

    def hodlr(**options: Any) -> float:
        solver = george.HODLRSolver(kernel, **options)
        solver.compute(days[:, None] / 365.25, np.full(len(y), np.sqrt(gp.NOISE)))
        solver.apply_inverse(y)
        return solver.log_determinant

    entries = contest(
        report,
        5,
        lambda logdet: abs(logdet + 32350.3468),
        {
            "ours": lambda seed: gp.fit(gp.covariance(days), y, seed)[1],
            "george": lambda seed: hodlr(seed=seed),
            "george, tol 1e-10": lambda seed: hodlr(tol=1e-10, seed=seed),
        },
    )
    report.at_most("our error", entries["ours"].error, 0.01)
    report.at_least("speed-up", entries["george, tol 1e-10"].seconds / entries["ours"].seconds, 2.5)


def peers_amg(report: Report) -> None:
    """Grid Laplacians to 1e-8, set-up included. The error is the residual over that."""
    rough = np.random.default_rng(0).uniform(-1, 1, (2, 501, 501))
    for name, A in {
        "400 x 400": ops.laplacian((400, 400)),
        "500 x 500, with coefficients from 0.1 to 10": ops.laplacian(
            (500, 500), coefficients=(10 ** rough[0, :, 1:], 10 ** rough[1, 1:])
        ),
    }.items():
        report.line(name)
        _multigrid(report, sp.csr_matrix(A))


def _multigrid(report: Report, A: sp.csr_matrix) -> None:
    import pyamg

    b = np.random.default_rng(0).standard_normal(A.shape[0])

    def classical(**options: Any) -> Callable[[int], Any]:
        return lambda _: pyamg.ruge_stuben_solver(A, **options).solve(b, tol=1e-8, accel="cg")

    entries = contest(
        report,
        5,
        lambda x: np.linalg.norm(b - A @ x) / np.linalg.norm(b) / 1e-8,
        {
            "ours: solve": lambda seed: olr.solve(A, b, rng=seed).x,
            "ours: cg with amg": lambda _: olr.cg(A, b, M=olr.preconditioners.amg(A)).x,
            "PyAMG": lambda _: pyamg.solve(A, b, tol=1e-8, verb=False),
            "PyAMG, Ruge-Stüben with CG": classical(),
            "PyAMG, the same with a second pass": classical(CF=("RS", {"second_pass": True})),
        },
    )
    best = _best(entries, "PyAMG", 1)
    report.at_most("solve, over PyAMG at its best", entries["ours: solve"].seconds / best, 1.1)


CASES = {
    case.__name__: case
    for case in (
        peers_slow,
        peers_slow_others,
        peers_fast,
        peers_fast_dense,
        peers_sparse,
        peers_lu,
        peers_co2,
        peers_amg,
    )
}
