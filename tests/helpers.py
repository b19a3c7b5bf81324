"""Test matrices, dense truth, and a look at the process."""

import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import scipy.linalg
from threadpoolctl import threadpool_info

import oplowrank as olr
from benchmarks import problems

ROOT = Path(__file__).parents[1]


def run_python(code):
    """In a fresh process, which must succeed."""
    command = [sys.executable, "-c", textwrap.dedent(code)]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def blas_counts():
    return {info["num_threads"] for info in threadpool_info() if info["user_api"] == "blas"}


def random(rng, shape, dtype=float):
    X = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        X = X + 1j * rng.standard_normal(shape)
    return X.astype(dtype)


def definite(rng, n, dtype=float, condition=10.0):
    Q = np.linalg.qr(random(rng, (n, n), np.promote_types(dtype, float))).Q
    M = (Q * np.geomspace(1, 1 / condition, n)) @ Q.conj().T
    return ((M + M.conj().T) / 2).astype(dtype)


def fgn(n, dtype=float):
    """Hermitian positive definite, and HSS."""
    c = problems.fgn(n)
    if np.dtype(dtype).kind == "c":
        c = c * np.exp(0.3j * np.arange(n))
    return scipy.linalg.toeplitz(c).astype(dtype)


def rq(n):
    return scipy.linalg.toeplitz(problems.rq(n))


def cauchy(n, dtype=float):
    """HSS and not Hermitian, with different row and column bases."""
    i, j = np.ogrid[:n, :n]
    M = (1 + np.sin(i / 7) / 2) / (i - j + 0.5)
    return (M * np.exp(0.2j * j) if np.dtype(dtype).kind == "c" else M).astype(dtype)


def bare(M, **flags):
    """M as an operator that offers block products and nothing else."""
    adjoint = None if any(flags.values()) else lambda X: M.conj().T @ X
    return olr.from_function(M.shape, matmat=M.dot, rmatmat=adjoint, dtype=M.dtype, **flags)


def spied(M, **flags):
    """The same, and a list that receives the width of each block that it is applied to."""
    widths = []

    def product(M):
        return lambda X: widths.append(X.shape[1]) or M @ X

    adjoint = None if any(flags.values()) else product(M.conj().T)
    A = olr.from_function(M.shape, matmat=product(M), rmatmat=adjoint, dtype=M.dtype, **flags)
    return A, widths


def norm(M):
    return np.linalg.norm(M.astype(np.promote_types(M.dtype, float)), 2)


def distance(M, A):
    return norm(M.astype(np.promote_types(M.dtype, float)) - A.to_dense())


def residual(M, x, b):
    wide = np.promote_types(np.result_type(M, x, b), float)
    M, x, b = (V.astype(wide) for V in (M, x, b))
    return np.linalg.norm(b - M @ x, axis=0) / np.linalg.norm(b, axis=0)


def with_spectrum(rng, shape, s, dtype=float, hermitian=False):
    """Random singular vectors, or eigenvectors, for these values."""
    wide = np.promote_types(dtype, float)
    U, V = (np.linalg.qr(random(rng, (n, len(s)), wide)).Q for n in shape)
    if hermitian:
        M = (U * s) @ U.conj().T
        return ((M + M.conj().T) / 2).astype(dtype)
    return ((U * s) @ V.conj().T).astype(dtype)


class Spy:
    """M as `.op`, which offers block products alone. `.products` counts them at the callback."""

    def __init__(self, M, noise=0.0, **flags):
        self.M, self.products, self.calls, self.noise = M, 0, 0, noise
        self.rng = np.random.default_rng(5)
        adjoint = None if any(flags.values()) else lambda X: self.times(M.conj().T, X)
        self.op = olr.from_function(
            M.shape, matmat=lambda X: self.times(M, X), rmatmat=adjoint, dtype=M.dtype, **flags
        )

    def times(self, M, X):
        self.products += X.shape[1]
        self.calls += 1
        Y = M @ X
        return (
            Y + self.noise * np.linalg.norm(Y, axis=0) * random(self.rng, Y.shape) / len(Y) ** 0.5
        )
