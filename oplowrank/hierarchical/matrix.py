"""The HSS matrix as an operator."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from oplowrank.core.base import LinearOperator
from oplowrank.core.dense import Array, DType, double, frobenius, hermitian_part, stack_product
from oplowrank.core.errors import NotPositiveDefiniteError
from oplowrank.core.memory import format_bytes, require_memory
from oplowrank.core.validation import as_scalar
from oplowrank.hierarchical.cholesky import CholeskyInverse, cholesky
from oplowrank.hierarchical.factor import Factor, require_regular
from oplowrank.hierarchical.stacks import Stack, blockwise
from oplowrank.hierarchical.tree import Level, Tree, bases_to_root, exchange
from oplowrank.hierarchical.ulv import ulv


class HSS(LinearOperator):
    """A hierarchically semiseparable matrix. It is made by `olr.hss`, not constructed directly.

    Attributes
    ----------
    error : float or None
        A certified bound on the 2-norm distance to the operator that was compressed.
        None if the check was skipped.
    products : int
        The products that were spent on that operator, those of the check included.
    """

    _trusted = True

    def __init__(
        self,
        tree: Tree,
        D: Stack,
        levels: Sequence[Level],
        *,
        hermitian: bool,
        dtype: DType,
        mu: complex = 0.0,
    ) -> None:
        super().__init__(dtype, (tree.n, tree.n), hermitian=hermitian)
        self._tree = tree
        self._D = D  # the leaves' diagonal blocks
        self._levels = tuple(levels)  # from the leaves to the children of the root
        self._mu = mu  # kept apart from D, so that a shift copies nothing and rounds nothing
        self.error: float | None = None
        self.products = 0

    @property
    def ranks(self) -> tuple[int, ...]:
        """The largest rank of each level, from the leaves up. A single leaf has rank 0."""
        return tuple(int(level.U.cols.max()) for level in self._levels) or (0,)

    @property
    def nbytes(self) -> int:
        """The bytes stored."""
        return self._D.data.nbytes + sum(map(_nbytes, self._levels))

    def _sweep(self, X: Array, adjoint: bool) -> Array:
        levels = [level.adjoint() for level in self._levels] if adjoint else self._levels
        bases = bases_to_root(self._D, levels)

        # Upward: what each node sends, in its own basis, beside what its sibling sends.
        sent = [self._tree.split(X)]
        for level in levels:
            x = blockwise(partial(stack_product, adjoint=True), level.V, sent[-1], light=True)
            sent.append(x.to_parents())

        # Downward: the children of a node receive from it and from each other.
        def receive(U: Array, y: Array, B12: Array, B21: Array, x: Array) -> Array:
            return np.asarray(U @ y + exchange(B12, B21, x))

        def finish(U: Array, y: Array, D: Array, x: Array) -> Array:
            return np.asarray(U @ y + stack_product(D, x, adjoint=adjoint))

        y = Stack.cut(X[:0], np.zeros(1, int))
        for level, (U, _) in zip(levels[::-1], bases[:0:-1], strict=True):
            y = blockwise(receive, U, y, level.B12, level.B21, sent.pop(), light=True)
            y = y.to_children(level.U.cols)
        Y = self._tree.join(blockwise(finish, bases[0][0], y, self._D, sent.pop(), light=True))
        if self._mu:
            Y += (self._mu.conjugate() if adjoint else self._mu) * X
        return Y

    def _matmat(self, X: Array) -> Array:
        return self._sweep(X, adjoint=False)

    def _rmatmat(self, X: Array) -> Array:
        return self._sweep(X, adjoint=True)

    def to_dense(self) -> Array:
        """The matrix as a new array, Hermitian to the last bit if the operator is."""
        if not self.hermitian:
            return super().to_dense()
        n = self.shape[0]
        require_memory(3 * n * n * self.dtype.itemsize, f"forming a dense {n} x {n} matrix")
        return hermitian_part(super().to_dense())

    def shift(self, mu: complex) -> HSS:
        """H + mu I, at no cost. `.error` now bounds its distance to A + mu I."""
        mu, dtype = as_scalar(mu, self.dtype, "mu")
        shifted = HSS(
            self._tree,
            self._D,
            self._levels,
            hermitian=self.hermitian and not mu.imag,
            dtype=dtype,
            mu=self._mu + mu,
        )
        shifted.error, shifted.products = self.error, self.products
        return shifted

    def factor(self) -> Factor:
        """Factor the matrix, in time linear in n: by Cholesky if it is definite, or else by ULV.

        Returns
        -------
        The inverse as an operator, with `solve`, `slogdet` and `diagonal`, and with `sqrt` if its
        `.psd` is True, which tells that this matrix is positive definite.

        Raises
        ------
        SingularError
            If this matrix is singular to working precision. It is never shifted.

        Examples
        --------
        >>> F = olr.hss(olr.diagonal(np.full(500, 2.0)), rng=0).factor()
        >>> bool(np.allclose(F.solve(np.ones(500)), 0.5))
        True
        >>> round(float(F.slogdet().logabsdet / np.log(2)), 6)
        500.0
        """
        F: Factor | None = None
        if self.hermitian:
            with suppress(NotPositiveDefiniteError):
                F = self._cholesky()
        if F is None:
            F = ulv(self._tree, self._blocks(), self._levels, self.dtype, hermitian=self.hermitian)
        require_regular(self, F, self._size())
        return F

    def _cholesky(self) -> CholeskyInverse:
        """The factor of a Hermitian positive definite matrix, or NotPositiveDefiniteError."""
        if not self.hermitian:
            raise NotPositiveDefiniteError("the HSS matrix is not known to be Hermitian")
        return cholesky(self._tree, self._blocks(), self._levels, self.dtype)

    def _blocks(self) -> Stack:
        """The diagonal blocks with the shift, in double precision."""
        if not self._mu:
            return self._D.astype(double(self.dtype))
        data = self._D.data.astype(double(self.dtype))
        data[self._D.diagonal_places()] += self._mu
        return self._D.holding(data)

    def _size(self) -> float:
        """A cheap bound on the norm."""
        blocks = [self._D, *(B for level in self._levels for B in level[2:])]
        return abs(self._mu) + sum(frobenius(B.data) for B in blocks)

    def __repr__(self) -> str:
        error = "not checked" if self.error is None else f"<= {self.error:.2e}"
        lines = [
            super().__repr__(),
            f"error {error}, {self.products} products, {format_bytes(self.nbytes)}",
            f"{'level':>5} {'nodes':>8} {'rows':>9} {'rank':>5} {'stored':>9}",
        ]
        for i, rank in enumerate(self.ranks):
            stored = sum(map(_nbytes, self._levels[i : i + 1])) + (0 if i else self._D.data.nbytes)
            nodes, rows = self._tree.leaves >> i, self._tree.rows(i)[0]
            lines.append(f"{i:>5} {nodes:>8} {rows:>9} {rank:>5} {format_bytes(stored):>9}")
        return "\n".join(lines)


def _nbytes(stacks: Iterable[Stack]) -> int:
    return sum({id(stack): stack.data.nbytes for stack in stacks}.values())
