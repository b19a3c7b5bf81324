"""Files, the command, Dask and the time to import. Errors come from LAPACK or a closed form."""

import contextlib
import io
import json
import logging
import os
import signal
import statistics
import subprocess
import sys
import tempfile
import threading
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp
import scipy.sparse.linalg as spla

import operators as ops
import oplowrank as olr
from benchmarks.report import Report, data_file, interleaved, timed
from examples.schur_complement import schur
from oplowrank.cli.main import main

PUBLIC = """1138_bus.mtx.gz 1138_bus_SVD.mat 494_bus.mat 494_bus.mtx Journals.mtx bcspwr10.mtx
bcsstk03.mtx bcsstk14.mtx mhd1280b.mtx nos2.mtx plskz362.mtx shaw_200.mat well1033.mtx
well1033_b.mtx west0479.mtx young1c.mtx co2-ppm-daily.csv:value housing.csv:0,1,2,3,5,6,7,8"""


def _command(*words: object) -> dict | None:
    """The summary, or None if the command failed, which it has then explained."""
    with contextlib.redirect_stdout(io.StringIO()) as out:
        status = main([*map(str, words), "--json"])
    return None if status else json.loads(out.getvalue())


def _by_scipy(path: Path, columns: str):
    if path.suffix == ".csv":
        chosen = [1] if columns == "value" else list(map(int, columns.split(",")))
        return sp.csr_array(np.loadtxt(path, delimiter=",", skiprows=1, usecols=chosen, ndmin=2))
    if path.suffix == ".mat":
        found = scipy.io.loadmat(path, spmatrix=False)
        return sp.csr_array((found["S"]["s"] if "S" in found else found["Problem"]["A"]).item())
    return sp.csr_array(scipy.io.mmread(path, spmatrix=False), dtype=None) * 1.0


def _norm(E) -> float:
    if min(E.shape) < 20:
        return np.linalg.norm(E @ np.eye(E.shape[1]), 2)
    scale = np.linalg.norm(E @ np.random.default_rng(0).standard_normal(E.shape[1])) or 1
    return scale * spla.svds(E / scale, 1, tol=1e-3, rng=0, return_singular_vectors=False)[0]


def command(report: Report) -> None:
    """Every public matrix through compress and info, and through solve if it is square."""
    failures, bounds, residuals = 0, [], []
    with tempfile.TemporaryDirectory() as folder:
        F, b, x = (Path(folder, name) for name in ("F.npz", "b.npy", "x.npy"))
        for name, _, columns in (entry.partition(":") for entry in PUBLIC.split()):
            if not (path := data_file(name)):
                return
            source, M = f"{path}:{columns}".rstrip(":"), _by_scipy(path, columns)
            square, A = M.shape[0] == M.shape[1], spla.aslinearoperator(M)
            for form in [f"svd --rank {min(20, *M.shape)}", *["hss --rtol 1e-8"] * square]:
                made = _command("compress", source, "--as", *form.split(), "--seed=0", "-o", F)
                shown = made and _command("info", F, "--plot", F.with_suffix(".png"))
                failures += not shown or shown["error"] != made["error"]
                bounds += (
                    [_norm(A - spla.aslinearoperator(olr.load(F))) / made["error"]] if made else []
                )
            if square:  # b is in the range, as some are singular
                np.save(b, rhs := M @ np.random.default_rng(0).standard_normal(M.shape[1]))
                for more in ([], ["--preconditioner", F]):
                    failures += not _command(
                        "solve", source, "--rhs", b, "--seed=0", "-o", x, *more
                    )
                    residuals.append(np.linalg.norm(rhs - M @ np.load(x)) / np.linalg.norm(rhs))
    report.note("compressions", len(bounds))
    report.note("solves", len(residuals))
    report.at_most("runs that failed", failures, 0)
    report.at_most("worst true error over .error", max(bounds), 1)
    report.at_most("worst residual", max(residuals), 1e-8)


def reading(report: Report) -> None:
    """A Matrix Market file of 2 million entries, against SciPy's reader, which checks less."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "A.mtx")
        scipy.io.mmwrite(path, sp.random_array((10**5, 10**5), density=2e-4, rng=0))
        (_, seconds), (_, theirs) = interleaved(
            3, lambda _: olr.read_matrix(path), lambda _: scipy.io.mmread(path).tocsr()
        )
    report.note("seconds", seconds)
    report.note("time over SciPy's", seconds / theirs)


def tables(report: Report) -> None:
    """The peak of memory over the file's size, for tables of 10 MB.

    A digit and its comma become 8 bytes, so the result alone is 4 times the size of such a file.
    """
    kinds = {
        "18 decimals": ("", ",".join(["-1.234567890123456789e+00"] * 10)),
        "labels and a header": (",lon,lat,h\n", "site,12.3456,23.4567,34.5678"),
        "decimal commas": ("lon;lat;h\n", "12,3456;23,4567;34,5678"),
        "two digits a cell": ("", ",".join(["17"] * 100)),
        "one digit a cell": ("", ",".join("7" * 1000)),
        "one digit a line": ("", "7"),
        "50 long lines": ("", ",".join(["17"] * 66_666)),
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "A.csv")
        for kind, (header, row) in kinds.items():
            path.write_text(header + f"{row}\n" * round(1e7 / (len(row) + 1)), newline="\n")
            nbytes, seconds = timed(lambda: olr.read_matrix(path).nbytes)
            tracemalloc.start()
            olr.read_matrix(path)
            peak, size = tracemalloc.get_traced_memory()[1], path.stat().st_size
            tracemalloc.stop()
            if nbytes < 4 * size:
                report.at_most(f"{kind}: memory over size", peak / size, 4)
            else:
                report.note(f"{kind}: memory over size", peak / size)
                report.at_most("  MB beyond the result", (peak - nbytes) / 1e6, 1)
            report.note("  seconds", seconds)


def _rows(start: int, stop: int, n: int) -> np.ndarray:
    """Some rows of a matrix whose singular values fall fast."""
    return 1 / np.add.outer(np.arange(start, stop) + 1.0, np.arange(n))


def mapped(report: Report) -> None:
    """A 2 GB .npy file through the command, in a process that may allocate 1 GB (Linux)."""
    limited = (
        "import resource, sys, tracemalloc; from oplowrank.cli.main import main;"
        "resource.setrlimit(resource.RLIMIT_DATA, (10**9, 10**9)); tracemalloc.start();"
        "status = main(); print(tracemalloc.get_traced_memory()[1]); sys.exit(status)"
    )
    for dtype, (m, n) in [("float64", (25_000, 10_000)), ("int32", (25_000, 20_000))]:
        with tempfile.TemporaryDirectory() as folder:
            path, output = Path(folder, "A.npy"), Path(folder, "F.npz")
            M = np.lib.format.open_memmap(path, "w+", dtype, (m, n))
            for start in range(0, m, 500):
                M[start : start + 500] = 1e9 * _rows(start, start + 500, n)
            M.flush()
            line = ["-c", limited, "compress", path, "--as=svd", "--rtol=1e-4", "-o", output]
            printed, seconds = timed(
                lambda line=line: subprocess.check_output([sys.executable, *line, "--seed=0"])
            )
            F = olr.load(output)
            error = np.linalg.norm(M[::100] - F.entries(slice(0, m, 100), slice(None)), 2)
            report.note(f"{dtype}: seconds", seconds)
            report.at_most(
                "  peak of the arrays in memory, in MB", int(printed.split()[-1]) / 1e6, 200
            )
            report.at_most("  error in every 100th row, over .error", error / F.error, 1)


def importing(report: Report) -> None:
    """What `import oplowrank` adds to `import scipy.sparse.linalg`, with cached bytecode."""
    code = (
        "import scipy.sparse.linalg, time; start = time.perf_counter(); import oplowrank;"
        "print(time.perf_counter() - start)"
    )
    with tempfile.TemporaryDirectory() as cache:
        env = os.environ | {"PYTHONPYCACHEPREFIX": cache, "PYTHONDONTWRITEBYTECODE": ""}
        runs = [subprocess.check_output([sys.executable, "-c", code], env=env) for _ in range(8)]
    report.at_most("seconds", statistics.median(map(float, runs[1:])), 0.15)


@contextlib.contextmanager
def _cluster(workers: int, **options):
    from distributed import Client, LocalCluster

    with (
        tempfile.TemporaryDirectory() as spill,
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={
                "dashboard": False,
                "dashboard_address": "127.0.0.1:0",
            },  # any free port
            local_directory=spill,
            silence_logs=logging.CRITICAL,
            **options,
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


def workers(report: Report) -> None:
    """`schur` over one single-threaded Dask worker and over two, of which one is then killed."""
    S = schur(2048, 129)
    X = np.random.default_rng(0).standard_normal((2048, 80))
    with _cluster(1) as one, _cluster(2) as two:
        A1, A2 = ops.Distributed(S, one), ops.Distributed(S, two)
        for A in (A1, A2):
            A @ X[:, :16]  # each worker factors its copy
        (_, alone), (_, shared) = interleaved(3, lambda _: A1 @ X, lambda _: A2 @ X)
        report.note("seconds for 80 samples on one worker", alone)
        report.at_least("times faster on two", alone / shared, 1.6)
        (H1, alone), (H2, shared) = interleaved(
            3, lambda seed: olr.hss(A1, rng=seed), lambda seed: olr.hss(A2, rng=seed)
        )
        report.note("the same, for all of hss", alone / shared)
        gaps = [abs(F @ X - G @ X).max() for F, G in zip(H1, H2, strict=True)]
        report.at_most("difference between the results", max(gaps), 0)

        victim = min(two.run(os.getpid).values())
        threading.Timer(shared / 3, os.kill, (victim, signal.SIGKILL)).start()
        H, seconds = timed(lambda: olr.hss(A2, rng=0))
        assert victim not in two.run(os.getpid, on_error="ignore").values()
        report.note("seconds with a worker killed midway", seconds)
        report.at_most("difference from that result", abs(H @ X - H1[0] @ X).max(), 0)


ROWS, COLUMNS, CHUNK, RANK = 250_000, 4_000, 2_500, 20


def _chunk(block_id: tuple[int, int], columns: int = COLUMNS) -> np.ndarray:
    """The first columns of a chunk. They are Gaussian, and the j-th is scaled by 1 / j²."""
    G = np.random.default_rng(block_id[0]).standard_normal((columns, CHUNK))
    G /= np.arange(1, columns + 1)[:, None] ** 2
    return G.T


def _excess(U: np.ndarray, s: np.ndarray, Vh: np.ndarray) -> float:
    """The error over the least possible, in the 200 columns outside which A is 100 times less."""
    A = np.vstack([_chunk((i, 0), 200) for i in range(ROWS // CHUNK)])
    E = A - (U * s) @ Vh[:, :200]
    return np.sqrt(np.linalg.eigvalsh(E.T @ E)[-1] / np.linalg.eigvalsh(A.T @ A)[-1 - RANK])


def larger_than_memory(report: Report) -> None:
    """The SVD of rank 20 of an 8 GB array on two workers of 1 GB, against Dask's."""
    import dask
    import dask.array as da

    chunks = ((CHUNK,) * (ROWS // CHUNK), (COLUMNS,))
    array = da.map_blocks(_chunk, chunks=chunks, meta=np.empty((0, 0)))

    def run(name: str, svd) -> tuple[float, float]:
        with _cluster(2, memory_limit="1GB"):
            factors, seconds = timed(svd)
        report.note(f"{name}: seconds", seconds)
        report.note("  percent of error beyond the least", percent := 100 * (_excess(*factors) - 1))
        return seconds, percent

    def theirs(steps: int) -> tuple:
        return dask.compute(*da.linalg.svd_compressed(array, RANK, n_power_iter=steps, seed=0))

    for steps, method in enumerate(["two_sided", "auto"]):
        A = ops.DaskOperator(array)
        seconds, percent = run(method, partial(olr.svd, A, RANK, method=method, rng=0))
        report.note("  passes, the check included", A.passes)
        peer = run(f"svd_compressed, {steps} power steps", partial(theirs, steps))
        report.at_most("our error over theirs", (100 + percent) / (100 + peer[1]), 1.001)
        report.at_least("times faster", peer[0] / seconds, 1)


CASES = {
    case.__name__: case
    for case in (command, reading, tables, mapped, importing, workers, larger_than_memory)
}
