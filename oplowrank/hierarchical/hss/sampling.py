"""The samples that a compression draws, and the budget of products and memory that they live on."""

import copy
import logging
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from oplowrank.checks.budget import Budget
from oplowrank.core.adapters.matrix import Matrix
from oplowrank.core.operator.base import LinearOperator
from oplowrank.core.operator.views import Counted
from oplowrank.hierarchical.hss.ranks import oversampling
from oplowrank.hierarchical.trees.batches import batched
from oplowrank.hierarchical.trees.stacks import Stack
from oplowrank.hierarchical.trees.tree import Tree
from oplowrank.numerics.dense import (
    Array,
    DType,
    binary_scale,
    ct,
    double,
    frobenius,
    gaussian,
    is_single,
    require_finite,
)
from oplowrank.numerics.memory import fits, format_bytes, require_memory
from oplowrank.numerics.parallel import spread
from oplowrank.sketches._primitives import Permutation
from oplowrank.sketches._sketcher import Sketcher

logger = logging.getLogger(__name__)

_STEP = 12  # the fewest columns that are worth a call
_CALL_ENTRIES = 2**22  # keeps the operator's own workspace small when n is large
_INDEPENDENT = 1e-4  # the least eigenvalue of ΩΩᴴ / s in a node; a Gaussian has about 1e-2
_COPIES = 5  # peak memory of a compression, over the size of its samples Y


class Sample(NamedTuple):
    """Some columns of Y = AΩ, or of Z = AᴴΨ, cut into the rows of each node."""

    test: Stack
    image: Stack


# The same columns for each side: of A and then of Aᴴ, or of A alone if it is Hermitian.
Batch = tuple[Sample, ...]


class Kept(NamedTuple):
    """A sample in half of the memory: Ω can be drawn again, if there is a second attempt."""

    test: Callable[[], Stack]
    image: Stack


class UnfitSketch(Exception):
    """The rows of the sketch in some node are dependent, so they cannot tell its blocks apart."""


def require_independent(*tests: Stack) -> None:
    """Given some columns of Ω in each stack, whose entries are of size 1."""

    def probe(*parts: Array) -> tuple[Array]:
        Omega = np.concatenate(parts, axis=2)
        _, m, s = Omega.shape
        return (np.linalg.cholesky(Omega @ ct(Omega) - _INDEPENDENT * s * np.eye(m))[:, :1, :1],)

    try:
        batched(probe, *tests)
    except np.linalg.LinAlgError:
        raise UnfitSketch from None


def _as_test(tree: Tree, Omega: Array) -> Stack:
    return tree.split(Omega.astype(double(Omega.dtype), copy=False))


def _gaussian_again(rng: np.random.Generator, tree: Tree, columns: int, dtype: DType) -> Stack:
    return _as_test(tree, gaussian(copy.deepcopy(rng), tree.n, columns, dtype))


def _unit(image: Array) -> float:
    """A power of two to divide samples by, so that their squares and cubes stay in range."""
    scale = float(binary_scale(image))
    return 1.0 if 1e-30 < scale < 1e30 and not is_single(image.dtype) else scale


class Sampler:
    """Draws samples of A / `scale` on demand, in double precision, and keeps them all.

    Once the samples would cost nearly as much as the whole matrix, it reads the matrix instead.
    `source` is then that copy, and further samples are free.
    """

    def __init__(self, A: Counted, tree: Tree, sketcher: Sketcher, budget: Budget) -> None:
        self.A, self.tree, self.sketcher, self.rng = A, tree, sketcher, sketcher.rng
        self.budget = budget
        self.source: LinearOperator = A
        self.sides = 1 if A.hermitian else 2
        self.kept: list[list[Kept]] = []
        self.untaken: list[Batch] | None = []  # the same with Ω, until the first build
        self.width = 0
        self.scale = 0.0  # until the first sample
        self.shortage: str | None = None  # why a request was last turned down
        self.starved = False  # whether that cost a level some of its rank

    @property
    def structured(self) -> bool:
        return not self.sketcher.is_gaussian

    def try_sketch(self, width: int) -> None:
        """Turn to Gaussian samples at once if the leaves show, for no product, that it must be."""
        if self.structured:
            try:
                require_independent(
                    self.tree.split(self._sketch(copy.copy(self.sketcher), width)[1])
                )
            except UnfitSketch:
                logger.info("the sketch has dependent rows in a leaf: sampling by Gaussian ones")
                self.sketcher.use_gaussian()

    def start_over(self) -> bool:
        """Replace the samples by Gaussian ones, if the budget allows."""
        m = self.tree.leaf_rows
        width, affordable = m + oversampling(m), self.budget.spare
        if self.source is self.A and affordable < self.sides * width:
            return False
        logger.info("the sketch has failed: starting over with Gaussian samples")
        self.sketcher.use_gaussian()
        self.kept, self.width, self.shortage, self.starved = [], 0, None, False
        self.grow(width)
        return True

    def grow(self, width: int) -> list[Batch]:
        """Bring the samples to `width` columns, or as near as can be. Returns the new batches."""
        if width <= self.width:
            return []
        n, affordable = self.tree.n, self.budget.spare
        goal = max(width, self.width + _STEP)
        if self.source is self.A and self._reading_pays(goal) and n - self._reusable <= affordable:
            self._read_matrix()
        if self.source is self.A:
            goal = int(min(goal, self.width + max(affordable, 0) // self.sides))
            if goal < width:
                self.shortage = self.budget.spent
        if not self.kept:
            require_memory(self._bytes(goal), f"sampling an operator of order {n}")
        elif not fits(self._bytes(goal) - self._bytes(self.width) / 2):  # the rest is held already
            self.shortage = f"more samples would need {format_bytes(self._bytes(goal))} of memory"
            return []

        calls = (
            1
            if self.A.cheap_blocks
            else math.ceil((goal - self.width) / max(16, _CALL_ENTRIES // n))
        )
        edges = np.linspace(self.width, goal, calls + 1).astype(int)
        new = [self._draw(int(columns)) for columns in np.diff(edges) if columns]
        logger.debug("%d samples a side, %d products", self.width, self.A.products)
        return new

    def take(self) -> list[Batch]:
        """All samples so far, for a build."""
        batches, self.untaken = self._batches(), None
        return batches

    def _batches(self) -> list[Batch]:
        return self.untaken or [
            tuple(Sample(test(), Y) for test, Y in sides) for sides in self.kept
        ]

    def first(self, columns: int) -> list[tuple[Array, Array]]:
        """The first columns of Ω and of AΩ as plain blocks, for each side."""
        join = self.tree.to_caller
        blocks = ([join(X.tall()[:, :columns]) for X in side] for side in self._batches()[0])
        return [(np.ascontiguousarray(test), image * self.scale) for test, image in blocks]

    def _bytes(self, width: int) -> int:
        return _COPIES * self.sides * self.tree.n * width * double(self.A.dtype).itemsize

    def _draw(self, columns: int) -> Batch:
        # The adjoint goes first, so that a missing one wastes no product.
        sides = [self._draw_side(columns, side == 1) for side in reversed(range(self.sides))][::-1]
        self.kept.append([kept for _, kept in sides])
        batch = tuple(Sample(test, kept.image) for test, kept in sides)
        if self.untaken is not None:
            self.untaken.append(batch)
        self.width += columns
        return batch

    def _draw_side(self, columns: int, adjoint: bool) -> tuple[Stack, Kept]:
        tree, dtype = self.tree, self.A.dtype
        if self.structured:
            S, Omega, gain = self._sketch(self.sketcher, columns)
            image, again = gain * self.source._sample(S, adjoint), partial(tree.split, Omega)
        else:
            again = partial(_gaussian_again, copy.deepcopy(self.rng), tree, columns, dtype)
            Omega = gaussian(self.rng, tree.n, columns, dtype)
            image = self.source._apply(Omega, adjoint)
        self.scale = self.scale or _unit(image)
        return _as_test(tree, Omega), Kept(again, self._stack(tree.to_tree(image)))

    def _sketch(self, sketcher: Sketcher, columns: int) -> tuple[LinearOperator, Array, float]:
        """A sketch, its entries at the size of Gaussian ones, and the factor between the two.

        Neighbouring rows of a subsampled transform are nearly dependent, so they are shuffled.
        """
        n, dtype = self.tree.n, self.A.dtype
        S = sketcher.draw(n, columns)
        if sketcher.instance is None and not isinstance(S.stored(), np.ndarray):
            S = Permutation(n, n, dtype=dtype, rng=self.rng) @ S
        entries = S.to_dense().astype(double(dtype), copy=False)
        variance = 2 if dtype.kind == "c" else 1
        gain = math.sqrt(variance * entries.size) / (frobenius(entries) or 1.0)
        return S, gain * entries, gain

    @property
    def _reusable(self) -> int:
        """The samples that are sure to be independent, and so spare products in `_read_matrix`."""
        return 0 if self.structured else self.width

    def _stack(self, image: Array) -> Stack:
        """Scale and lay out by rows in one pass, in pieces that can be transposed in cache."""
        if self.scale == 1 and image.flags.c_contiguous and not is_single(image.dtype):
            require_finite(image)
            return Stack.cut(image, self.tree.rows())
        n, columns = image.shape
        rows = np.empty((n, columns), double(image.dtype))

        def task(i: slice) -> None:
            require_finite(image[i])
            np.divide(image[i], self.scale, out=rows[i], dtype=rows.dtype)

        spread(task, n, 2 * columns + 1)  # odd, since power-of-two strides thrash the cache
        return Stack.cut(rows, self.tree.rows())

    def _reading_pays(self, width: int) -> bool:
        """Whether `width` samples and the reserve would cost about as much as the whole matrix."""
        n = self.tree.n
        cost = self.sides * (width - self.width) + self.budget.reserve
        return self.width <= 0.75 * n and (cost >= n - self.width or width > 0.75 * n)

    def _read_matrix(self) -> None:
        """Apply A to the identity, or to the orthogonal complement of the samples so far."""
        n, s, dtype = self.tree.n, self._reusable, self.A.dtype
        logger.debug("reading the whole matrix, after %d samples", s)
        if s == 0:
            dense = self.A.to_dense()
        else:
            require_memory(self._bytes(n), f"reading a dense {n} x {n} matrix")
            Omega, Y = (
                np.hstack([self.tree.join(X) for X in stacks])
                for stacks in zip(*(batch[0] for batch in self._batches()), strict=True)
            )
            Q, R = np.linalg.qr(Omega, mode="complete")
            known = self.scale * ct(np.linalg.solve(ct(R[:s]), ct(Y)))  # A Q[:, :s]
            rest = self.A._apply(Q[:, s:].astype(dtype))
            dense = (np.hstack([known, rest]) @ ct(Q)).astype(dtype)
        self.source = Matrix(dense, hermitian=False)
