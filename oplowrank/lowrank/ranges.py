"""Range finders: an orthonormal Q with A ≈ Q Qᴴ A, grown a block at a time. A is m x n.

The numbers are those of the algorithms in Halko, Martinsson and Tropp (2011).
"""

import math
from itertools import count

import numpy as np

from oplowrank.lowrank.source import Source
from oplowrank.numerics.dense import Array, ct, eps, norm2
from oplowrank.numerics.orthogonal import Basis, orthonormalize
from oplowrank.numerics.parallel import CHUNK, if_small, spread
from oplowrank.numerics.products import PANEL, by_columns, matrix_product

TAIL = 8  # the last columns of a sample, which show how much is left
_SETTLED = 0.01  # a step that raises no singular value by this share of itself is the last
_DEEPEST = 7  # shifted steps that a block takes unasked, on the way to a tolerance


class Finder:
    """What has been gathered of A, in `width` columns Q. The estimates only guide the search."""

    cost = 2  # products for each new column
    finishing = 0  # and for each column in post-processing
    growth = 1.0  # the widest block, over the width so far

    def __init__(self, source: Source, power_iters: int | None = None) -> None:
        self.source, self.power_iters = source, power_iters
        self.Q = np.empty((source.m, 0), source.dtype)
        self.R = np.empty((0, 0), source.dtype)
        self.norm = 0.0  # of A
        self.residual = math.inf  # the norm of what has been missed
        self.noise_gain = 1.0  # of noise in `residual`, over noise in a product with a unit vector

    @property
    def width(self) -> int:
        return int(self.Q.shape[1])

    def grow(self, columns: int, fresh: bool = False) -> None:
        """Add columns. With `fresh`, some of them have to come from a new sketch."""
        raise NotImplementedError

    def _extend(self, basis: Basis) -> Array:
        """Add to the triangular factor R. Returns its new columns."""
        new = np.vstack([basis.C, basis.R])
        self.R = np.hstack([np.vstack([self.R, np.zeros(basis.C.shape[::-1])]), new])
        return new


class Projection(Finder):
    """Keeps AᴴQ = V R too, with orthonormal V, so that Q Qᴴ A = Q Rᴴ Vᴴ."""

    def __init__(self, source: Source, power_iters: int | None = None) -> None:
        super().__init__(source, power_iters)
        self.V = np.empty((source.n, 0), source.dtype)

    def _basis(self, Y: Array) -> Array:
        return orthonormalize(Y, self.source.rng, against=self.Q).Q

    def _append(self, Q: Array) -> Basis:
        basis = orthonormalize(self.source.times(Q, adjoint=True), self.source.rng, against=self.V)
        self.Q, self.V = beside(self.Q, Q), beside(self.V, basis.Q)
        new = self._extend(basis)
        self.norm, self.residual = max(self.norm, norm2(new)), norm2(new[:, -TAIL:])
        return basis


class Subspace(Projection):
    """Algorithm 4.1, or 4.5 if the sketch is a fast one; 4.4 with power steps; 4.2 as it grows."""

    def __init__(self, source: Source, power_iters: int | None = None) -> None:
        super().__init__(source, power_iters)
        self.cost = 2 + 2 * (power_iters or 0)

    def grow(self, columns: int, fresh: bool = False) -> None:
        A = self.source
        Q = self._basis(A.sample(A.draw(columns)))
        for _ in range(self.power_iters or 0):
            Q = self._basis(A.times(orthonormalize(A.times(Q, adjoint=True), A.rng).Q))
        self._append(Q)


class Shifted(Projection):
    """Power steps with AᴴA - αI, as in dashSVD (Feng, Yu, Xie and Tang 2024).

    Up to half of the least squared singular value of the block, a shift keeps the order of the
    wanted ones, and damps the others more. That recovers about half of what Krylov iteration gains,
    without its wide basis, which is the greater cost where products are cheap.
    """

    def __init__(self, source: Source, power_iters: int | None = None) -> None:
        super().__init__(source, power_iters)
        self.steps = _DEEPEST if power_iters is None else power_iters
        self.cost = 2 + 2 * self.steps

    def grow(self, columns: int, fresh: bool = False) -> None:
        A, steps, before = self.source, self.steps, np.zeros(columns)
        X = orthonormalize(by_columns(A.draw(columns).to_dense(), A.dtype), A.rng).Q
        while steps and A.expendable and not self.width and (found := _squared(A, X)):
            Y, s = found
            X *= s[-1] ** 2 / 2
            Y -= X
            X = orthonormalize(Y, A.rng).Q
            steps -= 1
        for step in count():
            Q, R, _ = orthonormalize(A.times(X), A.rng, against=self.Q)
            with if_small(R):
                W, s, Zh = np.linalg.svd(R)
            if step == steps or self._settled(before, s):
                self._append(Q)
                return
            # (AᴴA - αI) X R⁻¹ = AᴴQ - X αR⁻¹, where α = s[-1]² / 2.
            Y, before = A.times(Q, adjoint=True), s
            del Q  # which makes room for the next
            if s[-1]:
                Y -= matrix_product(X, ct(Zh) * (s[-1] / s * s[-1] / 2) @ ct(W))
            X = orthonormalize(Y, A.rng).Q

    def _settled(self, before: Array, s: Array) -> bool:
        """Whether to stop, if a step has raised the singular values of AX from `before` to s."""
        moving = s - before > _SETTLED * s + 10 * eps(self.source.counted.dtype) * s[0]
        return self.power_iters is None and not moving[: max(len(s) - TAIL, len(s) // 2, 1)].any()


def _squared(A: Source, X: Array) -> tuple[Array, Array] | None:
    """AᴴAX and the singular values of AX, in panels so narrow that AX never leaves the cache.

    With no basis of AX in between, the norm and the condition number are squared. If either proves
    too much, the products were in vain, and the answer is None.
    """
    op, Y = A.counted.H if A.flipped else A.counted, np.empty_like(X)
    info = np.finfo(op.dtype)

    def task(j: slice) -> None:
        Y[:, j] = op._apply(op._apply(X[:, j].astype(op.dtype, order="C")), adjoint=True)

    with np.errstate(all="ignore"):
        spread(task, X.shape[1], CHUNK // PANEL)
        gram = matrix_product(ct(X), Y)
        if not info.tiny**0.5 < np.trace(gram).real < info.max**0.5:
            return None
    with if_small(gram):
        squares = np.linalg.eigvalsh(gram)[::-1]
    return (Y, np.sqrt(squares)) if squares[-1] > info.eps**0.5 * squares[0] else None


class Combination(Projection):
    """Pan's Amendment 1: a multiplier that failed is added to the next, so the sample stays narrow.

    The sample of the sum is the sum of the samples, so none is drawn twice.
    """

    def __init__(self, source: Source, power_iters: int | None = None) -> None:
        super().__init__(source, power_iters)
        self.Y: Array | None = None

    def grow(self, columns: int, fresh: bool = False) -> None:
        A = self.source
        Y, _ = A.normalized_sample(A.draw(self.width or columns))
        self.Y = Y if self.Y is None else self.Y + Y
        self.Q, self.V, self.R = self.Q[:, :0], self.V[:, :0], self.R[:0, :0]
        self._append(self._basis(self.Y.copy()))


class Whole(Projection):
    """All of A, for when samples would cost as much. What a `Projection` knows is kept."""

    def __init__(self, known: Finder) -> None:
        super().__init__(A := known.source)
        if A.m > A.n:
            self.Q, R, _ = orthonormalize(A.columns(np.arange(A.n)), A.rng)
            self.V, self.R = np.eye(A.n, dtype=A.dtype), ct(R)
        elif isinstance(known, Projection) and known.width:
            self.Q, self.V, self.R = known.Q, known.V, known.R
            if known.width < A.m:
                self._append(np.linalg.qr(known.Q, mode="complete").Q[:, known.width :])
        else:
            self.Q = np.eye(A.m, dtype=A.dtype)
            self.V, self.R, _ = orthonormalize(ct(A.rows(np.arange(A.m))), A.rng)
        self.norm, self.residual = norm2(self.R), 0.0

    @staticmethod
    def price(known: Finder) -> int:
        """In products."""
        A = known.source
        return A.n if A.m > A.n else A.m - known.width * isinstance(known, Projection)


def beside(X: Array, Y: Array) -> Array:
    return np.hstack([X, Y]) if X.size else Y
