"""Drawing the samples Y = AΩ and Z = AᴴΨ, and keeping them for every build that follows."""

import copy
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from oplowrank.core.operator.base import LinearOperator
from oplowrank.hierarchical.building.sketching import draw_sketch
from oplowrank.hierarchical.trees.stacks import Stack, places_of
from oplowrank.hierarchical.trees.tree import Tree
from oplowrank.numerics.box_muller import box_muller
from oplowrank.numerics.dense import Array, DType, binary_scale, double, gaussian, require_finite
from oplowrank.numerics.parallel import spread
from oplowrank.sketches._sketcher import Sketcher


class Sample(NamedTuple):
    """Some columns of Ω and Y = AΩ, or of Ψ and Z = AᴴΨ, cut into the rows of each node."""

    test: Stack
    image: Stack


# The same columns for each side: of A and then of Aᴴ, or of A alone if it is Hermitian.
Batch = tuple[Sample, ...]


class _Kept(NamedTuple):
    """A sample in half of the memory: Ω is drawn again if there is a second build."""

    test: Callable[[], Stack]
    image: Stack


class Sampler:
    """The samples of A / `scale`, in double precision. There are `width` of them for each side."""

    def __init__(self, tree: Tree, sketcher: Sketcher, hermitian: bool) -> None:
        self.tree, self._sketcher = tree, sketcher
        self.sides = 1 if hermitian else 2
        self.width = 0
        self.scale = 0.0  # a power of two, which keeps the squares and cubes of samples in range
        self._kept: list[list[_Kept]] = []
        self._untaken: list[Batch] = []  # the last of those, with their Ω

    @property
    def structured(self) -> bool:
        return not self._sketcher.is_gaussian

    def draw(self, A: LinearOperator, columns: int, calls: int = 1) -> None:
        """So many more samples a side, in so many calls of A for each."""
        widths = [int(w) for w in np.diff(np.linspace(0, columns, calls + 1).astype(int)) if w]
        if self.structured:
            for width in widths:
                self._add(partial(self._sketched, A, width), width)
        else:
            self._add(partial(self._gaussian, A, widths), columns)

    def take(self) -> list[Batch]:
        """The samples that the current build has not had yet."""
        batches, self._untaken = self._untaken, []
        return batches

    def rewind(self) -> None:
        """Start a build, which may take all samples again."""
        self._untaken = self._batches()

    def switch_to_gaussian(self) -> None:
        """Discard the samples so far, and draw Gaussian ones from now on."""
        self._sketcher.use_gaussian()
        self._kept, self._untaken, self.width = [], [], 0

    def first(self, columns: int) -> list[tuple[Array, Array]]:
        """For each side, the first columns of Ω and of AΩ, as plain blocks."""
        join = self.tree.to_caller
        blocks = ([join(X.tall()[:, :columns]) for X in side] for side in self._batches()[0])
        return [(np.ascontiguousarray(test), image * self.scale) for test, image in blocks]

    def all_of_A(self) -> tuple[Array, Array]:
        """All columns of Ω and of AΩ, as plain blocks."""
        stacks = zip(*(batch[0] for batch in self._batches()), strict=True)
        Omega, Y = (np.hstack([self.tree.join(X) for X in parts]) for parts in stacks)
        return Omega, Y * self.scale

    def _batches(self) -> list[Batch]:
        taken = self._kept[: len(self._kept) - len(self._untaken)]
        return [tuple(Sample(test(), Y) for test, Y in sides) for sides in taken] + self._untaken

    def _add(self, draw: Callable[[bool], tuple[Stack, _Kept]], columns: int) -> None:
        # The adjoint goes first, so that a missing one wastes no product.
        sides = [draw(side == 1) for side in reversed(range(self.sides))][::-1]
        self._kept.append([kept for _, kept in sides])
        self._untaken.append(tuple(Sample(test, kept.image) for test, kept in sides))
        self.width += columns

    def _sketched(self, A: LinearOperator, columns: int, adjoint: bool) -> tuple[Stack, _Kept]:
        S, gain, Omega = draw_sketch(self._sketcher, self.tree.n, columns)
        Y = np.empty(Omega.shape, double(A.dtype))
        self._store(gain * A._sample(S, adjoint), Y)
        again = partial(self.tree.split, Omega)
        return again(), _Kept(again, Stack.cut(Y, self.tree.rows()))

    def _gaussian(self, A: LinearOperator, widths: list[int], adjoint: bool) -> tuple[Stack, _Kept]:
        tree, rng = self.tree, self._sketcher.rng
        again = partial(_gaussian_again, copy.deepcopy(rng), tree, sum(widths), A.dtype)
        Omega = _gaussian(rng, tree, sum(widths), A.dtype)
        Y = np.empty_like(Omega.tall())
        for call in places_of(widths):
            X = self._operand(Omega.tall()[:, call], A.dtype)
            self._store(A._apply(X, adjoint), Y[:, call])
        return Omega, _Kept(again, Stack.cut(Y, tree.rows()))

    def _operand(self, Omega: Array, dtype: DType) -> Array:
        """Some columns as the operator takes them: compact, and in the caller's order."""
        order = self.tree.order
        if order is None and Omega.flags.c_contiguous:
            return Omega.astype(dtype, copy=False)
        X = np.empty(Omega.shape, dtype)

        def copy_rows(i: slice) -> None:
            X[i if order is None else order[i]] = Omega[i]

        spread(copy_rows, len(X), Omega.shape[1])
        return X

    def _store(self, image: Array, Y: Array) -> None:
        """Put some products into Y, in the order of the tree and the units of the samples."""
        self.scale = self.scale or float(binary_scale(image))
        order = self.tree.order

        def store(i: slice) -> None:
            require_finite(rows := image[i if order is None else order[i]])
            np.divide(rows, self.scale, Y[i], dtype=Y.dtype)

        spread(store, len(Y), Y.shape[1])


def _gaussian(rng: np.random.Generator, tree: Tree, columns: int, dtype: DType) -> Stack:
    """In the order of the tree, and in double precision with numbers that `dtype` can hold."""
    Omega = gaussian(rng, tree.n, columns, dtype, box_muller)
    return Stack.cut(Omega.astype(double(dtype), copy=False), tree.rows())


def _gaussian_again(rng: np.random.Generator, tree: Tree, columns: int, dtype: DType) -> Stack:
    return _gaussian(copy.deepcopy(rng), tree, columns, dtype)
