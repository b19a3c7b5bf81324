"""The sizes of the rows and columns of A, and whether they matter."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from oplowrank.core.adapters.matrix import Matrix
from oplowrank.core.operator.base import LinearOperator
from oplowrank.core.operator.composite import Composite
from oplowrank.numerics.dense import Array, DType, binary_scale, double, eps, frobenius, gaussian
from oplowrank.preconditioners._magnitudes import Magnitudes, nonzero
from oplowrank.preconditioners._scaling import geometric, ratio
from oplowrank.solvers.lstsq.problem import ROUNDING, Problem

UNEVEN = 32  # a ratio of sizes that costs enough digits to be worth undoing
_PROBES = 16  # products that estimate the lengths of a function's rows, each to about 20%
_PROBE_SIZES = 0.5, 1.4  # of their entries: of mean square one, and unequal, so that none cancel
_FEW_PROBES = 4  # enough where only a mean over the rows is read
_SCATTER = 3  # the factor by which chance alone can move one of many such estimates
_PANEL = 2**16  # entries of an array that are scaled at once
_SWEEPS = 4  # of Sinkhorn's iteration: more would not rescue a bad start


class Scaled(Composite):
    """A with its rows and columns divided by these sizes."""

    def __init__(self, A: LinearOperator, rows: Array, columns: Array, dtype: DType) -> None:
        super().__init__([A], A.shape, dtype=dtype)
        self._A, self._sizes = A, (rows[:, None], columns[:, None])

    def _product(self, X: Array, adjoint: bool) -> Array:
        first, last = self._sizes[not adjoint], self._sizes[adjoint]
        return np.asarray(self._A._apply(X / first, adjoint) / last, X.dtype)

    def _assemble(self, matrices: list[Any]) -> Any:
        return matrices[0] * (1 / self._sizes[0]) * (1 / self._sizes[1].T)


def _lengths(M: Array) -> Array:
    """The length of each row, without overflow or underflow."""
    M = np.abs(M).astype(float, copy=False)
    largest = nonzero(M.max(axis=1, initial=0))
    M /= largest[:, None]
    return np.asarray(largest * np.sqrt(np.einsum("ij,ij->i", M, M)))


def _sparse_lengths(M: Any, x: Array) -> Array:
    """The same for a sparse M diag(x)."""
    M, largest = M.tocoo(copy=False), np.zeros(M.shape[0])
    entries = np.abs(M.data) * x[M.col]
    np.maximum.at(largest, M.row, entries)
    entries /= nonzero(largest)[M.row]
    return np.asarray(largest * np.sqrt(np.bincount(M.row, entries**2, len(largest))))


def row_lengths(
    A: LinearOperator, x: Array, rng: np.random.Generator, adjoint: bool = False
) -> Array:
    """Those of A diag(x), or of Aᴴ diag(x). They are estimates if A is not stored."""
    if (M := A.stored()) is None:
        scale = float(binary_scale(x))
        signs = rng.choice([-1.0, 1.0], (len(x), _PROBES))
        probes = signs * rng.uniform(*_PROBE_SIZES, signs.shape)
        Y = A._apply(probes * (x / scale)[:, None], adjoint)
        return _lengths(Y) * (scale / math.sqrt(_PROBES))
    M = M.T if adjoint else M
    if sp.issparse(M):
        return _sparse_lengths(M, x)
    step = 1 + _PANEL // len(x)
    return np.concatenate([_lengths(M[i : i + step] * x) for i in range(0, len(M), step)])


def column_lengths(A: LinearOperator, rng: np.random.Generator) -> Array:
    """Estimates that may differ by chance alone are made equal, or they would slow LSQR."""
    D = row_lengths(A, np.ones(A.shape[0]), rng, adjoint=True)
    if A.stored() is None and D.any():
        typical = np.median(D[D > 0])
        D[(typical / _SCATTER < D) & (typical * _SCATTER > D)] = typical
    return D


def as_units(lengths: Array) -> Array:
    """Lengths to divide by. An empty column gets the least, so that its x cannot dominate D x."""
    return np.where(lengths > 0, lengths, nonzero(lengths).min())


def spread(sizes: Array) -> float:
    """The largest size over the least that is not zero."""
    return ratio(nonzero(sizes))


def stiffness(
    T: LinearOperator, D: Array, directions: list[Array], rng: np.random.Generator
) -> float:
    """How many times more T D⁻¹ would stretch these directions if its rows had one length.

    For directions that T shrinks the most, this is the share of its condition number that is due
    to the weights of its rows. A method that mixes the rows loses that factor in accuracy.
    """
    blocks = [gaussian(rng, len(D), _FEW_PROBES, double(T.dtype))]
    blocks += [V * math.sqrt(len(D)) / frobenius(V) for V in directions if V.any()]
    X = np.hstack(blocks) / D[:, None]
    Y = T._apply((X / binary_scale(X)).astype(np.result_type(T.dtype, np.float32)))
    typical, *weak = np.hsplit(Y / binary_scale(Y), np.cumsum([V.shape[1] for V in blocks[:-1]]))
    rows = _lengths(typical)
    if not rows.any():
        return 1.0
    ratios = [
        (frobenius(W / nonzero(rows)[:, None]) / math.sqrt(np.count_nonzero(rows)))
        / (frobenius(W) / frobenius(rows) + eps(T.dtype))
        for W in weak
    ]
    return max([1.0, *ratios])


def expected_sizes(x: Array, D: Array) -> Array:
    """Against these an error in x is small both in the user's units and in those of D x."""
    return np.asarray(np.minimum(np.abs(x).max(), np.abs(D * x).max() / D))


def hides_entries(X: Array, D: Array) -> bool:
    """Whether an error that is small beside D x can be large beside x, as under a penalty."""
    largest = np.abs(D[:, None] * X).max(axis=0)
    return bool(np.any(largest / D.min() > UNEVEN * np.abs(X).max(axis=0)))


def term_sizes(problem: Problem, X: Array, D: Array) -> Array:
    """For each entry of B - A X, the size of the terms that it sums."""
    sizes = [row_lengths(problem.A, expected_sizes(x, D), problem.rng) for x in X.T]
    return np.asarray(np.column_stack(sizes) + np.abs(problem.B))


def is_consistent(problem: Problem, X: Array, D: Array) -> Array:
    """For each column, whether every equation holds to rounding, so that no weight matters."""
    sizes = term_sizes(problem, X, D)
    ratios = np.abs(problem.residual(X)) / np.where(sizes > 0, sizes, 1)
    return np.asarray(np.sqrt(np.mean(ratios**2, axis=0)) <= ROUNDING * eps(problem.A.dtype))


def equilibrate(problem: Problem) -> tuple[Array, Array]:
    """Sizes of the rows and of the columns, by which A divides into a well-scaled matrix.

    Scaling the rows first is wrong if the columns are in odd units, and the reverse. So there are
    several candidates, and the one that leaves the entries largest, in the geometric mean, wins.
    B counts as a column: where A alone leaves the scaling open, that keeps D x of one size.
    """
    A, rng, (m, n) = problem.A, problem.rng, problem.A.shape
    counts, starts = [np.ones(m), np.ones(n)], []
    if (M := A.stored()) is not None:
        b = np.abs(problem.B).max(axis=1, keepdims=True)
        M = sp.hstack([M, sp.csr_array(b)], format="csr") if sp.issparse(M) else np.hstack([M, b])
        A = Matrix(M, hermitian=False)
        counts = [np.maximum((M != 0).sum(axis=axis), 1) for axis in (1, 0)]
        starts = [1 / geometric(M)]
    magnitudes = Magnitudes(A, rng)

    def sizes(others: Array, adjoint: bool) -> Array:  # the mean size of the entries
        sums = magnitudes.times(1 / nonzero(others)[:, None], adjoint, _PROBES)
        return np.asarray(sums[:, 0] / counts[adjoint])

    candidates = []
    for columns in [np.ones(A.shape[1]), sizes(np.ones(m), True), *starts]:
        for _ in range(_SWEEPS):
            rows = sizes(columns, False)
            columns = sizes(rows, True)
        sides = zip((rows, columns), counts, strict=True)
        score = sum(np.average(np.log2(s[s > 0]), weights=w[s > 0]) for s, w in sides if s.any())
        candidates.append((score, nonzero(rows * np.sqrt(counts[0]))))
    rows = min(candidates, key=lambda candidate: candidate[0])[1]
    return rows, as_units(row_lengths(problem.A, 1 / rows, rng, adjoint=True))
