"""The solvers and their preconditioners. Residuals are measured here, not taken from the result."""

import csv
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from scipy.spatial.distance import cdist

import operators as ops
import oplowrank as olr
from benchmarks import problems
from benchmarks.report import Report, data_file, interleaved, timed
from examples import co2_gaussian_process, schur_complement

DEFINITE = ("bcsstk03", "bcsstk14", "nos2", "494_bus", "1138_bus", "mhd1280b", "Journals")
OTHERS = ("west0479", "young1c", "plskz362")


def _worst_residual(A, x, b) -> float:
    return np.max(np.linalg.norm(b - A @ x, axis=0) / np.linalg.norm(b, axis=0))


def _bare(A):
    return olr.counted(olr.from_function(A.shape, matmat=A.dot, dtype=A.dtype, psd=True))


def _gaussian(*shape: int) -> np.ndarray:
    return np.random.default_rng(1).standard_normal(shape)


def _with_spectrum(eigenvalues: np.ndarray) -> np.ndarray:
    n = len(eigenvalues)
    Q = scipy.linalg.qr(np.random.default_rng(0).standard_normal((n, n)))[0] * eigenvalues**0.5
    return Q @ Q.T


def _housing(path: Path, step: int) -> tuple[np.ndarray, np.ndarray]:
    """The kernel without its noise term, and the standardized house values."""
    with path.open(newline="") as file:
        rows = list(csv.DictReader(file))[::step]
    points = np.array([[float(row["longitude"]), float(row["latitude"])] for row in rows])
    values = np.array([float(row["median_house_value"]) for row in rows])
    K = cdist(points, points, "sqeuclidean")
    np.exp(np.divide(K, -2 * 0.5**2, out=K), out=K)
    return K, (values - values.mean()) / values.std()


def nystrom_cg(report: Report) -> None:
    """A Gaussian kernel on every second California district, n = 10,320, with no rank given."""
    if (path := data_file("housing.csv")) is None:
        return
    K, b = _housing(path, 2)
    A = spla.LinearOperator(K.shape, lambda x: K @ x + 0.01 * x, dtype=float)

    def ours(seed: int) -> olr.Solution:
        kernel = olr.aslinearoperator(K)
        M = olr.preconditioners.nystrom(kernel, 0.01, rng=seed)
        return olr.cg(kernel.shift(0.01), b, M=M)

    [(solutions, seconds)] = interleaved(3, ours)
    plain = olr.counted(A)
    _, plain_seconds = timed(lambda: spla.cg(plain, b, rtol=1e-8))
    report.note("rank", max(s.preconditioner.rank for s in solutions))
    report.at_most("iterations", max(s.iterations for s in solutions), 25)
    report.at_most("residual", max(_worst_residual(A, s.x, b) for s in solutions), 1e-8)
    report.note("iterations of SciPy's plain CG", plain.products)
    report.note("seconds, set-up included", seconds)
    report.at_least("times faster than plain CG", plain_seconds / seconds, 8)


def solve_structured(report: Report) -> None:
    """`solve` on three HSS problems, each a bare function, for three seeds."""
    cases = {
        "schur": (schur_complement.schur(2048, 129), _gaussian(2048)),
        "rq": (problems.bare_toeplitz(problems.rq(65_536)), _gaussian(65_536)),
    }
    if (path := data_file("co2-ppm-daily.csv")) is not None:
        days, y = co2_gaussian_process.read(path)
        cases["co2"] = co2_gaussian_process.covariance(days), y
    for name, (A, b) in cases.items():
        copies = [_bare(A) for _ in range(3)]
        found = [olr.solve(B, b, rng=seed).x for seed, B in enumerate(copies)]
        report.at_most(f"{name}: products", max(B.products for B in copies), 500)
        report.at_most(f"{name}: residual", max(_worst_residual(A, x, b) for x in found), 1e-8)


def solve_unstructured(report: Report) -> None:
    """`solve` on bare functions with nothing to exploit, against SciPy's plain CG."""
    order = np.random.default_rng(0).permutation(40**3)
    for name, A in {
        "condition 10": _with_spectrum(np.geomspace(1, 10, 2000)),
        "shuffled 3-D Laplacian": sp.csr_array(ops.laplacian((40, 40, 40)))[order][:, order],
        "condition 1e4": _with_spectrum(np.geomspace(1, 1e4, 2000)),
    }.items():
        b, ours, plain = _gaussian(A.shape[0]), _bare(A), _bare(A)
        x = olr.solve(ours, b, rng=0).x
        spla.cg(plain, b, rtol=1e-8)
        report.note(f"{name}: products of plain CG", plain.products)
        report.at_most(f"{name}: products", ours.products, 2 * plain.products + 20)
        report.at_most(f"{name}: residual", _worst_residual(A, x, b), 1e-8)


def solve_collection(report: Report) -> None:
    """`solve` on public sparse matrices, stored and, if positive definite, as bare functions."""
    stored, bare = [], []
    for name in DEFINITE + OTHERS:
        if (path := data_file(f"{name}.mtx" + ".gz" * (name == "1138_bus"))) is None:
            return
        A = sp.csr_array(scipy.io.mmread(path, spmatrix=False))
        b = A @ _gaussian(A.shape[0])
        stored.append(_worst_residual(A, olr.solve(A, b, rng=0).x, b))
        if name in DEFINITE:
            bare.append(_worst_residual(A, olr.solve(B := _bare(A), b, rng=0).x, b))
            report.note(f"{name}, as a function: products", B.products)
    report.at_most("worst residual, stored", max(stored), 1e-8)
    report.at_most("worst residual, as a function", max(bare), 1e-8)


def block_cg(report: Report) -> None:
    """32 right-hand sides on a dense matrix, n = 5,000. A round times 4 of SciPy's 32 calls."""
    for condition in (10, 100, 1000):
        A, B = _with_spectrum(np.geomspace(1, condition, 5000)), _gaussian(5000, 32)
        (solutions, seconds), (_, theirs) = interleaved(
            3,
            lambda _, A=A, B=B: olr.cg(A, B),
            lambda i, A=A, B=B: [spla.cg(A, b, rtol=1e-8) for b in B.T[i::8]],
        )
        name = f"condition {condition}"
        report.at_most(f"{name}: residual", _worst_residual(A, solutions[0].x, B), 1e-8)
        report.note(f"{name}: seconds", seconds)
        report.at_least(f"{name}: times faster than SciPy", 8 * theirs / seconds, 5)


def cg_iteration(report: Report) -> None:
    """A whole call of `cg` on a grid Laplacian, over its iterations, against the same of SciPy."""
    for shape, rtol, rounds in (
        ((1000,), 1e-8, 21),
        ((25, 40), 1e-8, 101),
        ((1000, 1000), 0.05, 3),
    ):
        A = sp.csr_array(ops.laplacian(shape))
        b, theirs = _gaussian(A.shape[0]), []
        spla.cg(A, b, rtol=rtol, callback=lambda _, theirs=theirs: theirs.append(None))
        (ours, seconds), (_, their_seconds) = interleaved(
            rounds,
            lambda _, A=A, b=b, rtol=rtol: olr.cg(A, b, rtol=rtol).iterations,
            lambda _, A=A, b=b, rtol=rtol: spla.cg(A, b, rtol=rtol)[1],
            pause=0,  # both use NumPy's BLAS alone, and the short runs would start cold
        )
        ratio = (seconds / ours[0]) / (their_seconds / len(theirs))
        report.note(f"grid {shape}: iterations", ours[0])
        report.at_most(f"grid {shape}: time an iteration over SciPy's", ratio, 1.2)


def _contests() -> Iterator[tuple[str, Any, np.ndarray, dict[str, Callable[[], Any]]]]:
    """A problem's name, A, b, and the ways to a preconditioner for it."""
    P, plain = olr.preconditioners, {"plain": lambda: None}
    for name, widths in (("fgn", [1]), ("rq", [1, 32])):
        T = ops.Toeplitz(getattr(problems, name)(65_536))
        ways = {"circulant": T.preconditioner, "HSS": lambda T=T: P.hss(T, rng=0)}
        for k in widths:
            yield (
                f"{name}, k = {k}",
                T,
                _gaussian(65_536, k),
                (plain if name == "fgn" else {}) | ways,
            )
    for shape, widths in (((400, 400), [1, 32]), ((32, 32, 32), [1])):
        L = ops.laplacian(shape)
        ways = {"AMG": lambda L=L: P.amg(L), "sparse LU": lambda L=L: P.direct(L)}
        for k in widths:
            name = f"{len(shape)}-D Laplacian, k = {k}"
            yield name, L, _gaussian(L.shape[0], k), (plain if k == 1 else {}) | ways
    S = schur_complement.schur(1024, 65)
    yield "schur", S, _gaussian(1024, 1), plain | {"HSS": lambda: P.hss(S, rng=0)}
    if (path := data_file("housing.csv")) is not None:
        K, b = _housing(path, 3)
        A = K + 0.01 * np.eye(len(K))
        ways = {"Nyström": lambda: P.nystrom(K, 0.01, rng=0), "Cholesky": lambda: P.direct(A)}
        yield "housing", A, b, plain | ways


def which_solver(report: Report) -> None:
    """CG with each preconditioner that applies, set-up included, and `solve`, for k columns."""
    for name, A, b, ways in _contests():
        for way, make in ways.items():
            found, seconds = timed(lambda A=A, b=b, make=make: olr.cg(A, b, M=make()))
            products = found.products + getattr(found.preconditioner, "products", 0)
            report.note(f"{name}: {way} ({products} products), seconds", seconds)
        found, seconds = timed(lambda A=A, b=b: olr.solve(A, b, rng=0))
        report.note(f"{name}: solve ({found.products} products), seconds", seconds)
        print(f"    {found.method}")


def _least_squares(m: int, n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A of norm 1 and condition 1e8, a unit x, and a unit vector orthogonal to the range of A."""
    rng = np.random.default_rng(0)
    G = rng.standard_normal((m, n + 1))
    W = np.linalg.inv(scipy.linalg.cholesky(G.T @ G))  # G W is orthonormal, as G is nearly so
    V, x = scipy.linalg.qr(rng.standard_normal((n, n)))[0], rng.standard_normal(n)
    return G @ (W[:, :n] * np.geomspace(1, 1e-8, n) @ V), x / np.linalg.norm(x), G @ W[:, n]


def lstsq(report: Report) -> None:
    """Least squares, 200,000 x 1,000 at condition 1e8, for three sizes of the residual."""
    A, x, r = _least_squares(200_000, 1000)
    sizes = (0, 1e-6, 1e-2)
    B = np.column_stack([A @ x + size * r for size in sizes])
    (theirs, *_), their_seconds = timed(lambda: scipy.linalg.lstsq(A, B))
    report.note("seconds of scipy.linalg.lstsq", their_seconds)
    for size, b, y in zip(sizes, B.T.copy(), theirs.T, strict=True):
        ours, seconds = timed(lambda b=b: olr.lstsq(A, b, rng=0))
        ratio = np.linalg.norm(ours.x - x) / np.linalg.norm(y - x)
        report.note(f"residual {size:g}: iterations", ours.iterations)
        report.at_most(f"residual {size:g}: forward error over LAPACK's", ratio, 10)
        report.at_least(f"residual {size:g}: times faster", their_seconds / seconds, 2)

    if (path := data_file("well1033.mtx")) and (rhs := data_file("well1033_b.mtx")):
        A, b = scipy.io.mmread(path, spmatrix=False), scipy.io.mmread(rhs)
        x = scipy.linalg.lstsq(A.toarray(), b)[0]
        found = (olr.lstsq(A, b, sketch_size=size, rng=0).x for size in (None, 700))
        distance = max(np.linalg.norm(y - x) for y in found) / np.linalg.norm(x)
        report.at_most("well1033: distance from LAPACK's solution", distance, 1e-12)


CASES = {
    case.__name__: case
    for case in (
        nystrom_cg,
        solve_structured,
        solve_unstructured,
        solve_collection,
        block_cg,
        cg_iteration,
        which_solver,
        lstsq,
    )
}
