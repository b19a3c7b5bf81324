"""Positive definite HSS problems. Errors and residuals are measured with SciPy."""

import statistics

import numpy as np
import scipy.linalg
import scipy.sparse.linalg as spla

import operators as ops
import oplowrank as olr
from benchmarks import problems
from benchmarks.measures import alone, peak, symmetric_norm
from benchmarks.report import Report, data_file, interleaved, product_against_dense, timed
from examples import co2_gaussian_process, schur_complement


def _residual(A, x, b) -> float:
    return np.linalg.norm(b - A @ x) / np.linalg.norm(b)


def _least_ritz_value(M) -> float:
    """On a block Krylov space. The inverse of an indefinite compression has large negative ones."""
    blocks = [np.random.default_rng(0).standard_normal((M.shape[0], 16))]
    for _ in range(5):
        blocks.append(np.linalg.qr(M @ blocks[-1]).Q)
    Q = np.linalg.qr(np.hstack(blocks)).Q
    return np.linalg.eigvalsh(Q.T @ (M @ Q))[0]


def co2(report: Report) -> None:
    """A Gaussian process on 18,304 readings, at rtol 1e-11, against dense Cholesky."""
    if not (path := data_file("co2-ppm-daily.csv")):
        return
    gp = co2_gaussian_process
    days, y = gp.read(path)
    lags = gp.kernel(np.arange(days[-1] + 1))
    K = np.empty((len(y), len(y)))
    for row, day in zip(K, days, strict=True):
        row[:] = lags[np.abs(days - day)]
    K[np.diag_indices_from(K)] += gp.NOISE

    def ours(seeds: range) -> list:
        return [timed(lambda s=seed: gp.fit(gp.covariance(days), y, s)) for seed in seeds]

    def dense(copy: np.ndarray) -> float:
        factor = scipy.linalg.cho_factor(copy.T, overwrite_a=True, check_finite=False)
        scipy.linalg.cho_solve(factor, y, check_finite=False)
        return 2 * np.log(factor[0].diagonal()).sum()

    runs, copy = ours(range(3)), K.copy()
    logdet, dense_time = timed(lambda: dense(copy))
    runs += ours(range(3, 6))
    fits, seconds = [fit for fit, _ in runs], statistics.median(time for _, time in runs)
    report.note("dense log det, less -32350.3468", logdet + 32350.3468)
    report.at_most("log det error", max(abs(d + 32350.3468) for _, d, _ in fits), 0.01)
    report.at_most("CG iterations", max(s.iterations for _, _, s in fits), 4)
    report.at_most(
        "residual, by the dense matrix", max(_residual(K, s.x, y) for *_, s in fits), 1e-8
    )
    report.note("products", max(H.products + s.products for H, _, s in fits))
    report.note("seconds to compress, factor and solve", seconds)
    report.note("seconds for dense Cholesky, assembly aside", dense_time)
    report.at_least("speed-up", dense_time / seconds, 20)


def schur(report: Report) -> None:
    """The Schur complement of a 2048 x 129 diffusion problem, against SciPy's plain CG."""
    S, set_up = timed(lambda: schur_complement.schur(2048, 129))
    b = np.random.default_rng(1).standard_normal(2048)

    def ours(seed: int) -> tuple[int, np.ndarray]:
        A = olr.counted(S)
        x = olr.cg(A, b, M=olr.preconditioners.hss(A, rng=seed), rtol=1e-8).x
        return A.products, x

    [(runs, seconds)] = interleaved(3, ours)
    plain = olr.counted(S)
    _, plain_time = timed(lambda: spla.cg(plain, b, rtol=1e-8))
    report.at_most("products in all", max(products for products, _ in runs), 85)
    report.at_most("residual", max(_residual(S, x, b) for _, x in runs), 1e-8)
    report.note("products of plain CG", plain.products)
    report.note("seconds to compress, factor and solve", seconds)
    report.note("seconds for plain CG", plain_time)
    report.at_least("speed-up", plain_time / seconds, 6)
    report.at_least("speed-up, sparse LU in both", (plain_time + set_up) / (seconds + set_up), 6)


def schur_products(report: Report) -> None:
    """Products to 1e-8 on three Schur complements as bare functions: the worst of five seeds."""
    for length, width, seed in (2048, 129, 0), (3000, 33, 1), (8192, 17, 2):
        S, counts, worst = schur_complement.schur(length, width, seed), [], 0.0
        b = np.random.default_rng(1).standard_normal(length)
        for rng in range(5):
            A, B = (olr.counted(olr.from_function(S.shape, matmat=S.dot, psd=True)) for _ in "AB")
            x = olr.cg(A, b, M=olr.preconditioners.hss(A, rng=rng)).x
            worst = max(worst, _residual(S, x, b), _residual(S, olr.solve(B, b, rng=rng).x, b))
            counts.append((A.products, B.products))
        by_cg, by_solve = np.max(counts, axis=0)
        report.at_most(f"{length} x {width}: preconditioners.hss and cg", by_cg, 85)
        report.at_most(f"{length} x {width}: solve", by_solve, 120)
        report.at_most(f"{length} x {width}: residual", worst, 1e-8)


def _compress_fgn(n: int) -> tuple[float, ...]:
    """Seconds, bytes stored, peak bytes before and after, and samples. For a process of its own."""
    before = peak()
    A, widths = ops.gallery.fgn(n), []
    B = olr.from_function(A.shape, matmat=lambda X: widths.append(X.shape[1]) or A @ X, psd=True)
    H, seconds = timed(lambda: olr.hss(B, rtol=1e-8, rng=0))
    return seconds, H.nbytes, before, peak(), sum(width for width in widths if width > 2)


def fgn(report: Report) -> None:
    """Fractional noise through `ops.Toeplitz`, n = 131,072, rtol 1e-8."""
    _toeplitz(report, problems.fgn(131_072))


def fgn_rougher(report: Report) -> None:
    """The same with an exponent of 1.7 in place of 1.8, which gives higher ranks."""
    _toeplitz(report, problems.fractional_noise(131_072, 1.7))


def rq_large(report: Report) -> None:
    """The same for `rq`, whose ranks are low at the leaves and grow quickly."""
    _toeplitz(report, problems.rq(131_072))


def _toeplitz(report: Report, c: np.ndarray) -> None:
    n, rng, inside = len(c), np.random.default_rng(0), []
    X, W = rng.standard_normal((n, 160)), rng.standard_normal((144, 144))

    class Timed(ops.Toeplitz):
        def _matmat(self, X: np.ndarray) -> np.ndarray:
            Y, seconds = timed(lambda: ops.Toeplitz._matmat(self, X))
            inside[-1] += seconds
            return Y

    A, T, tall = Timed(c), ops.Toeplitz(c), X[:, :144].copy()
    (results, seconds), (_, by_scipy), (_, by_ours), (_, unit) = interleaved(
        5,
        lambda seed: inside.append(0.0) or olr.hss(A, rtol=1e-8, rng=seed),
        lambda _: scipy.linalg.matmul_toeplitz(c, X).shape,
        lambda _: (T @ X).shape,
        lambda _: (tall @ W).shape,
    )
    norm = symmetric_norm(lambda x: scipy.linalg.matmul_toeplitz(c, x), n)
    errors = [
        symmetric_norm(lambda x, H=H: scipy.linalg.matmul_toeplitz(c, x) - H @ x, n)
        for H in results
    ]
    report.at_most("products", max(H.products for H in results), 145)
    report.at_most("MB stored", max(H.nbytes for H in results) / 1e6, 80)
    ratios = [error / H.error for error, H in zip(errors, results, strict=True)]
    report.at_most("true error / .error", max(ratios), 1)
    report.at_most(".error / norm", max(H.error for H in results) / norm, 1e-8)
    report.note("seconds to compress", seconds)
    report.at_most("over matmul_toeplitz on 160 vectors", seconds / by_scipy, 0.8)
    report.at_least("speed-up of ops.Toeplitz on those", by_scipy / by_ours, 4)
    report.note("seconds for a 131,072 x 144 x 144 product", unit)
    outside = seconds - statistics.median(inside)
    report.at_most("time outside the operator, over that", outside / unit, 8)

    H, F = results[0], results[0].factor()
    (_, factoring), (_, unit) = interleaved(
        7, lambda _: H.factor().shape, lambda _: (tall @ W).shape
    )
    report.at_most("time to factor, over that", factoring / unit, 2)
    for name, op, target in (("a product", H, 2.7), ("a solve", F, 3)):
        product_against_dense(report, name, op, c, target)


def memory(report: Report) -> None:
    """The peak memory of the whole process, for `fgn` at n = 1,048,576."""
    n = 2**20
    seconds, _, _, most, samples = alone(_compress_fgn, n)
    report.note("seconds", seconds)
    report.note("GB", most / 1e9)
    report.note("samples", samples)
    report.at_most("over the size of the samples", most / (8 * n * samples), 3)


def rq(report: Report) -> None:
    """An ill-conditioned covariance, n = 65,536, whose loose compressions are indefinite."""
    n = 65_536
    c, b = problems.rq(n), np.random.default_rng(0).standard_normal(n)
    A = ops.Toeplitz(c)
    for rtol in (1e-2, 1e-4, 1e-8):
        M = olr.preconditioners.hss(A, rtol=rtol, rng=0)
        least = _least_ritz_value(M)
        solution = olr.cg(A, b, M=M, rtol=1e-8)
        residual = np.linalg.norm(b - scipy.linalg.matmul_toeplitz(c, solution.x))
        report.note(f"rtol {rtol:g}: shift", M.regularization)
        report.at_least(f"rtol {rtol:g}: least Ritz value of M", least, 0)
        report.at_most(f"rtol {rtol:g}: residual", residual / np.linalg.norm(b), 1e-8)
        if rtol > 1e-8:
            report.note(f"rtol {rtol:g}: CG iterations", solution.iterations)
    report.at_most("rtol 1e-08: CG iterations", solution.iterations, 5)


def covariances(report: Report) -> None:
    """True error <= .error <= rtol * norm for fgn and rq, against dense matrices."""
    sizes = dict.fromkeys((1, 2, 3, 5, 17, 47, 48, 49, 64, 97, 101, 128, 211, 499), 10)
    sizes |= {1000: 4, 1009: 4, 2503: 2, 4999: 1, 5000: 1}
    slack, used = [], []
    for column in (problems.fgn, problems.rq):
        for n, seeds in sizes.items():
            dense, A = scipy.linalg.toeplitz(column(n)), problems.bare_toeplitz(column(n))

            def norm(E: np.ndarray) -> float:
                large = len(E) > 500
                return (
                    symmetric_norm(E.dot, len(E)) if large else np.abs(np.linalg.eigvalsh(E)).max()
                )

            size = norm(dense)
            for rtol in np.repeat(10.0 ** -np.arange(3, 13), seeds):
                H = olr.hss(A, rtol=rtol, rng=len(used))
                slack.append(norm(dense - H.to_dense()) / H.error)
                used.append(H.error / (rtol * size))
    report.note("compressions", len(used))
    report.at_most("worst true error / .error", max(slack), 1)
    report.at_most("worst .error / (rtol * norm)", max(used), 1)
    report.note("median .error / true error", 1 / statistics.median(slack))


def scaling(report: Report) -> None:
    """fgn at n = 100,000 and 1,000,000, each run in a fresh process."""
    runs = [[alone(_compress_fgn, n) for n in (100_000, 1_000_000)] for _ in range(3)]
    small, large = np.median(runs, axis=0)
    report.note("seconds at 100,000", small[0])
    report.note("seconds at 1,000,000", large[0])
    report.note("GB at the peak at 1,000,000", large[3] / 1e9)
    report.at_most("growth of time", large[0] / small[0], 15)
    report.at_most("growth of storage", large[1] / small[1], 15)
    growth = (large[3] - large[2]) / (small[3] - small[2])
    report.at_most("growth of peak memory, imports aside", growth, 15)


def unstructured(report: Report) -> None:
    """A random Toeplitz matrix, n = 131,072, which has no HSS structure."""
    A = olr.counted(ops.Toeplitz(np.random.default_rng(0).standard_normal(131_072)))

    def refused() -> bool:
        try:
            olr.hss(A, rng=0)
        except olr.ToleranceError:
            return True
        return False

    raised, seconds = timed(refused)
    report.at_least("ToleranceError raised", raised, 1)
    report.at_most("products, against the default budget", A.products, 542)
    report.note("seconds", seconds)


CASES = {
    case.__name__: case
    for case in (
        co2,
        schur,
        schur_products,
        fgn,
        fgn_rougher,
        rq_large,
        rq,
        covariances,
        scaling,
        memory,
        unstructured,
    )
}
