"""HSS beyond definite problems on a line. The truth comes from LAPACK, SuperLU or the entries."""

import statistics
import tracemalloc

import numpy as np
import scipy.io
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from scipy.spatial.distance import cdist

import operators as ops
import oplowrank as olr
from benchmarks.report import Report, data_file, interleaved, timed
from examples import boundary_integral


def _relative(x: np.ndarray, truth: np.ndarray) -> float:
    return np.linalg.norm(x - truth) / np.linalg.norm(truth)


def integral(report: Report) -> None:
    """Laplace and Helmholtz boundary integral equations on a star, n = 4,000, at rtol 1e-12."""
    curve = boundary_integral.star(4000)
    for equation in (boundary_integral.laplace, boundary_integral.helmholtz):
        problem, name = equation(curve), equation.__name__
        M, u = problem.A.entries(slice(None), slice(None)), problem.field(curve.z)
        H = olr.hss(problem.A, points=curve.z, rtol=1e-12, rng=0)
        F, exact, (sign, logdet) = H.factor(), np.linalg.solve(M, u), np.linalg.slogdet(M)
        x, ours = F.solve(u), F.slogdet()
        report.note(f"{name}: largest rank", max(H.ranks))
        report.note(f"{name}: field error of LAPACK", boundary_integral.field_error(problem, exact))
        report.at_most(f"{name}: field error", boundary_integral.field_error(problem, x), 1e-11)
        report.at_most(f"{name}: solution against LAPACK", _relative(x, exact), 1e-10)
        difference = max(abs(ours.sign - sign), abs(ours.logabsdet - logdet))
        report.at_most(f"{name}: slogdet against LAPACK", difference, 1e-9)


def housing(report: Report) -> None:
    """A Gaussian kernel on 20,640 districts in file order, at rtol 1e-8, against dense Cholesky."""
    if not (path := data_file("housing.csv")):
        return
    table = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(0, 1, 8))
    x, b, n = table[:, :2], (table[:, 2] - table[:, 2].mean()) / table[:, 2].std(), len(table)

    def kernel(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
        return np.exp(-cdist(X, Y, "sqeuclidean") / (2 * 0.5**2))

    def ours(certify: bool, seed: int) -> tuple[olr.HSS, olr.LinearOperator]:
        H = olr.hss(ops.Kernel(kernel, x).shift(0.01), points=x, certify=certify, rng=seed)
        return H, H.factor()

    def assemble() -> np.ndarray:
        K = np.empty((n, n))
        for start in range(0, n, 16):
            K[start : start + 16] = kernel(x[start : start + 16], x)
        K[np.diag_indices(n)] += 0.01
        return K

    runs = {certify: [timed(lambda c=certify: ours(c, 0))] for certify in (True, False)}
    K, assembly = timed(assemble)
    solutions = [olr.cg(K, b, M=F) for [((_, F), _)] in runs.values()]
    _, cholesky = timed(lambda: scipy.linalg.cho_factor(K.T, overwrite_a=True, check_finite=False))
    report.note("dense log det, less -93702.2748", 2 * np.log(K.diagonal()).sum() + 93702.2748)
    report.note("seconds to assemble", assembly)
    report.note("seconds for dense Cholesky", cholesky)
    report.at_most("CG iterations", max(solution.iterations for solution in solutions), 5)
    for certify, target in ((True, 2), (False, 6)):
        runs[certify].append(timed(lambda c=certify: ours(c, 1)))
        results, times = zip(*runs[certify], strict=True)
        label, seconds = f"certify={certify}", statistics.median(times)
        error = max(abs(F.slogdet().logabsdet + 93702.2748) for _, F in results)
        report.at_most(f"{label}: log det error", error, 0.01)
        report.at_most(
            f"{label}: % of dense", max(100 * H.nbytes / K.nbytes for H, _ in results), 5
        )
        report.note(f"{label}: seconds to compress and factor", seconds)
        report.at_least(f"{label}: speed-up", (assembly + cholesky) / seconds, target)


def matern(report: Report) -> None:
    """A Matérn 5/2 kernel on 200,000 scattered points on a line, at rtol 1e-8, unchecked."""
    n, rng, sizes = 200_000, np.random.default_rng(0), []
    x, rows = 100 * rng.random(n), rng.choice(n, 100, replace=False)

    def kernel(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
        sizes.append(len(X) * len(Y))
        d = np.sqrt(5) * np.abs(np.subtract.outer(X, Y))
        return (1 + d + d * d / 3) * np.exp(-d)

    H, seconds = timed(lambda: olr.hss(ops.Kernel(kernel, x), points=x, certify=False, rng=1))
    report.at_most("% of the entries evaluated, Kernel's own too", 100 * sum(sizes) / n**2, 1)
    exact = kernel(x[rows], x)
    report.at_most("error on 100 rows", _relative(H.entries(rows, slice(None)), exact), 1e-8)
    report.note("seconds", seconds)
    report.note("MB stored", H.nbytes / 1e6)


def _superfast(c: np.ndarray, r: np.ndarray, B: np.ndarray) -> tuple:
    """Solutions, seconds for the first and for each further one, and peak bytes."""
    tracemalloc.start()  # NumPy reports its arrays to it
    F, factoring = timed(ops.Toeplitz(c, r).factor)
    first, seconds = timed(lambda: F.solve(B[0]))
    [(others, further)] = interleaved(len(B) - 1, lambda j: F.solve(B[j + 1]))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return [first, *others], factoring + seconds, further, peak


def toeplitz(report: Report) -> None:
    """A Toeplitz matrix with Gaussian entries, n = 131,072, against Levinson's recursion."""
    c, r, *B = np.random.default_rng(0).standard_normal((8, 131_072))
    X, first, further, peak = _superfast(c, r, B)
    levinson, seconds = timed(lambda: scipy.linalg.solve_toeplitz((c, r), B[0]))

    def residual(x: np.ndarray, b: np.ndarray) -> float:
        return _relative(scipy.linalg.matmul_toeplitz((c, r), x), b)

    report.at_most("residual", max(map(residual, X, B)), 1e-11)
    report.note("residual of solve_toeplitz", residual(levinson, B[0]))
    report.note("seconds for solve_toeplitz", seconds)
    report.note("seconds to factor and solve", first)
    report.note("seconds for each further solve", further)
    report.at_least("speed-up, for one right-hand side", seconds / first, 1)
    report.at_least("speed-up, for each further one", seconds / further, 30)
    report.at_most("GB allocated at the peak", peak / 1e9, 4)


def sparse_ulv(report: Report) -> None:
    """Sparse matrices at the default rtol, as M for three cycles of SciPy's GMRES, against splu."""
    for name in ("west0479", "young1c", "plskz362", "mhd1280b"):
        if not (path := data_file(f"{name}.mtx")):
            continue
        A = sp.csc_array(scipy.io.mmread(path, spmatrix=False))
        b = np.random.default_rng(0).standard_normal(A.shape[0]).astype(A.dtype)
        x, _ = spla.gmres(A, b, M=olr.hss(A, rng=0).factor(), rtol=1e-16, maxiter=3)
        ratio = _relative(A @ x, b) / _relative(A @ spla.splu(A).solve(b), b)
        report.at_most(f"{name}: residual over that of splu", ratio, 100)


def dimensions(report: Report) -> None:
    """exp(-distance) on uniform points in the unit interval, square and cube, at rtol 1e-6."""
    for d in (1, 2, 3):
        for n in (1000, 4000, 16_000)[: 3 if d < 3 else 2]:
            x = np.random.default_rng(0).random((n, d))
            H = olr.hss(
                ops.Kernel(lambda X, Y: np.exp(-cdist(X, Y)), x), points=x, rtol=1e-6, rng=0
            )
            report.note(f"{d}-D, n = {n}: largest rank", max(H.ranks))
            report.note(f"{d}-D, n = {n}: % of dense", 100 * H.nbytes / (8 * n * n))


CASES = {
    case.__name__: case for case in (integral, housing, matern, toeplitz, sparse_ulv, dimensions)
}
