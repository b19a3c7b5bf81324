"""Equilibration: diagonal matrices that bring the rows and the columns of A to one size."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spla

from oplowrank.core.algebra.blocks import Diagonal
from oplowrank.core.operator.base import LinearOperator
from oplowrank.numerics.dense import Array, DType
from oplowrank.numerics.parallel import spread
from oplowrank.preconditioners._jacobi import read_diagonal
from oplowrank.preconditioners._magnitudes import PROBES, Magnitudes, nonzero

UNEVEN = 1e3  # a ratio of sizes that is worth undoing, and that a few probes cannot feign
_PASSES = 60  # enough for the slowest case, a saddle point whose fields are 1e24 apart
_ROOM = 1.001  # for rounding, in a bound on the entries of a definite matrix
_GAIN = 0.03  # in merit, below which a pass has stalled
_EVEN_EXACT, _EVEN_PROBED = 4, 300  # the ratio of sizes at which a pass has nothing left to undo
_NOISE = 6  # times the fourth root of n: the largest of n probed sizes over the least, all alike
_SHRINKING = 0.8  # of that ratio's exponent, which a pass halves unless it is only noise
_LAST_PROBES = 16  # so that the noise left in a scaling costs few iterations
# The steps for the geometric scaling. They spread a jump in units over as many layers of a mesh.
_GEOMETRIC = {"rtol": 1e-5, "maxiter": 300}
_WIDEST = 340  # its largest logarithm, so that two factors of that size do not overflow
_SPARSE, _FEW = 0.1, 2**18  # the share, or number, of nonzeros up to which an array gets it too


class Scaling(NamedTuple):
    """The diagonals of L and R in L A R. Those of a Hermitian operator are one array."""

    left: Array
    right: Array

    def _map(self, function: Any) -> "Scaling":
        left = function(self.left)
        return Scaling(left, left if self.right is self.left else function(self.right))

    def of(self, A: LinearOperator) -> LinearOperator:
        L = Diagonal(self.left.astype(np.finfo(A.dtype).dtype))
        R = L if self.right is self.left else Diagonal(self.right.astype(L.dtype))
        scaled: LinearOperator = L @ A @ R
        return scaled

    def undone(self, M: LinearOperator) -> LinearOperator:
        """R M L: the preconditioner for A, given M for L A R."""
        return Scaling(self.right, self.left).of(M)

    def inverse(self) -> "Scaling":
        return self._map(np.reciprocal)

    def diagonal(self, dtype: DType) -> LinearOperator:
        """R L, which as a preconditioner does what scaling does."""
        return Diagonal((self.left * self.right).astype(np.finfo(dtype).dtype))

    def spread(self) -> float:
        return ratio(self.left) * ratio(self.right)

    def in_powers_of_two(self) -> "Scaling":
        """Nearly as good, and applied without rounding."""
        return self._map(lambda d: np.exp2(np.round(np.log2(d))))

    def rising_from_one(self) -> "Scaling":
        """Equally good, and such that an error in L A R bounds the error in A."""
        return self._map(lambda d: d / d.min())


def ratio(sizes: Array) -> float:
    return float(sizes.max()) / float(sizes.min())


def could_be_definite(M: Any) -> bool:
    """Whether no entry of a Hermitian matrix exceeds the geometric mean of its diagonal entries."""
    diagonal = M.diagonal().real
    if not np.all(diagonal > 0):
        return False
    root = np.sqrt(diagonal)
    if sp.issparse(M):
        largest = np.ravel((abs(M) / root).max(axis=1).toarray())
    else:
        largest = np.concatenate(spread(lambda i: (abs(M[i]) / root).max(axis=1), len(M), len(M)))
    return bool(np.all(largest <= _ROOM * root))


def by_diagonal(diagonal: Array) -> Scaling:
    """For a positive definite matrix this is nearly the best there is (van der Sluis)."""
    d = 1 / np.sqrt(nonzero(diagonal.real.astype(float)))
    return Scaling(d, d)


def by_rows(rows: Array, hermitian: bool) -> Scaling:
    """What the sizes of the rows alone suggest."""
    return by_diagonal(rows) if hermitian else Scaling(1 / rows, np.ones(len(rows)))


class _Pass(NamedTuple):
    """A scaling R of the columns, and how good it is."""

    right: Array
    rows: Array  # the sizes of the rows of A R

    @property
    def merit(self) -> float:
        """log |det L A R| / n for rows of size one, less a constant. It is greatest where rows and
        columns are all of one size, and it tells apart scalings that the sizes hardly do.
        """
        return float(np.mean(np.log(self.right) - np.log(self.rows)))


def _following(A: Magnitudes, current: _Pass) -> _Pass:
    """A step of Sinkhorn and Knopp's iteration, or of Ruiz's symmetric form if A is Hermitian."""
    if A.A.hermitian:
        right = np.sqrt(current.right) / np.sqrt(current.rows)
    else:
        right = 1 / A.sizes(1 / current.rows, adjoint=True)
    return _Pass(right, A.sizes(right))


def geometric(M: Any) -> Array:
    """The R that brings the logarithms of the entries of L M R nearest zero (Curtis and Reid).

    Sinkhorn's iteration sees only the largest entries of a row, and so is slow to find out a sparse
    matrix that was scaled from both sides. This sees them all.
    """
    m, logs = M.shape[0], abs(M).astype(float)
    pattern = (logs > 0).astype(float)
    values = logs.data if sp.issparse(M) else logs
    np.log(values, out=values, where=values > 0)
    totals = np.concatenate([logs.sum(axis=1), logs.sum(axis=0)])
    counts = np.maximum(np.concatenate([pattern.sum(axis=1), pattern.sum(axis=0)]), 1)

    def product(v: Array) -> Array:  # with the matrix of the normal equations
        return np.asarray(counts * v + np.concatenate([pattern @ v[m:], pattern.T @ v[:m]]))

    normal = spla.LinearOperator((len(counts),) * 2, product, dtype=float)
    exponents, _ = spla.cg(normal, -totals, M=sp.diags_array(1 / counts), **_GEOMETRIC)
    return np.asarray(np.exp(np.clip(exponents[m:], -_WIDEST, _WIDEST)))


def _starts(A: Magnitudes) -> Iterator[_Pass]:
    """Scalings of the columns to start from: none, the one for columns alone, and the geometric."""
    M, ones = A.stored, np.ones(len(A.rows))
    yield _Pass(ones, A.rows)
    if not A.A.hermitian:
        yield _Pass(right := 1 / A.sizes(ones, adjoint=True), A.sizes(right))
    if A.exact and (sp.issparse(M) or np.count_nonzero(M) <= max(_SPARSE * M.size, _FEW)):
        yield _Pass(right := geometric(sp.csr_array(M)), A.sizes(right))


def _change(A: Magnitudes, current: _Pass, following: _Pass) -> float:
    """The logarithm of the ratio of sizes that a pass undid."""
    return float(np.ptp(np.log(following.right) - np.log(current.right))) * (1 + A.A.hermitian)


def _even_ratio(A: Magnitudes) -> float:
    """The ratio of sizes at which a pass has nothing left to undo but the noise of the probes."""
    if A.exact:
        return _EVEN_EXACT
    noise = _NOISE * len(A.rows) ** (1 / PROBES)
    # The sizes of the columns are probed after the rows were divided by theirs, noise and all.
    return float(max(_EVEN_PROBED, noise if A.A.hermitian else noise**2))


def _balanced(A: Magnitudes, most: int) -> _Pass:
    """A start that needs no pass, or else the iteration from the best, for at `most` so many."""
    even, tried = math.log(_even_ratio(A)), []
    for start in _starts(A):
        tried.append(following := _following(A, start))
        if _change(A, start, following) <= even and following.merit < start.merit + _GAIN:
            return start
    current, earlier = max(tried, key=lambda other: other.merit), math.inf
    for _ in range(most - 2 * len(tried)):
        change = _change(A, current, following := _following(A, current))
        settled = change <= even or change > _SHRINKING * earlier
        if settled and following.merit < current.merit + _GAIN:
            break
        current, earlier = following, change
    return current


def equilibrated(A: Magnitudes, budget: float = math.inf) -> Scaling:
    """A scaling from the diagonal, from the entries, or from about `budget` products."""
    op = A.A
    if A.exact and op.hermitian and (op.psd or could_be_definite(A.stored)):
        return by_diagonal(A.stored.diagonal())
    if op.psd and op.has_entries:
        return by_diagonal(read_diagonal(op))
    right, rows = np.ones(op.shape[0]), A.rows
    if op.has_adjoint:
        cost = 0 if A.exact else PROBES if op.hermitian else 2 * PROBES
        right, rows = _balanced(A, int(min(_PASSES, budget / max(cost, 1))))
    if not A.exact and ratio(right) == 1 and ratio(rows) <= UNEVEN:
        rows = np.full_like(rows, np.median(rows))  # they differ by the noise of the probes
    elif not A.exact and budget == math.inf:
        rows = A.sizes(right, probes=_LAST_PROBES)
    if op.hermitian:
        d = np.sqrt(right) / np.sqrt(rows)
        return Scaling(d, d)
    return Scaling(1 / rows, right)


def if_uneven(
    A: LinearOperator, rng: np.random.Generator, budget: float = math.inf, harmless: float = 0
) -> Scaling | None:
    """A scaling, if A needs one: from its hooks, or else for at most `budget` products.

    None of those beyond the first few goes into undoing a spread of sizes that is `harmless`.
    """
    magnitudes = Magnitudes(A, rng)
    if not magnitudes.exact and not (A.psd and A.has_entries):
        look, one_pass = (PROBES, PROBES) if A.hermitian else (2 * PROBES, 4 * PROBES)
        if budget < look + one_pass:
            return None
        sides = [magnitudes.rows]
        sides += [] if A.hermitian else [magnitudes.sizes(np.ones(A.shape[0]), adjoint=True)]
        if max(map(ratio, sides)) <= max(UNEVEN, harmless):
            return None
    scaling = equilibrated(magnitudes, budget)
    return scaling.in_powers_of_two().rising_from_one() if scaling.spread() > UNEVEN else None
