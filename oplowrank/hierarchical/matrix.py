"""The HSS matrix as an operator."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from oplowrank.core.base import LinearOperator
from oplowrank.core.dense import Array, DType, hermitian_part, stack_product
from oplowrank.core.errors import NotPositiveDefiniteError
from oplowrank.core.memory import format_bytes, require_memory
from oplowrank.core.validation import as_scalar
from oplowrank.hierarchical.cholesky import CholeskyInverse, cholesky
from oplowrank.hierarchical.tree import Level, Tree, flatten, to_children, to_parents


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
        D: Array,
        levels: Sequence[Level],
        *,
        hermitian: bool,
        dtype: DType,
        mu: complex = 0.0,
    ) -> None:
        super().__init__(dtype, (tree.n, tree.n), hermitian=hermitian)
        self._tree = tree
        self._D = D  # the leaves' diagonal blocks, (leaves, leaf_rows, leaf_rows)
        self._levels = tuple(levels)  # from the leaves to the children of the root
        self._mu = mu  # kept apart from D, so that a shift copies nothing and rounds nothing
        self.error: float | None = None
        self.products = 0

    @property
    def ranks(self) -> tuple[int, ...]:
        """The rank of each level, from the leaves up. A single leaf has rank 0."""
        return tuple(level.U.shape[2] for level in self._levels) or (0,)

    @property
    def nbytes(self) -> int:
        """The bytes stored."""
        return self._D.nbytes + sum(map(_nbytes, self._levels))

    def _sweep(self, X: Array, adjoint: bool) -> Array:
        leaves = x = self._tree.split(X)

        # Upward: what each node sends, in its own basis.
        outgoing = []
        for U, V, _, _ in self._levels:
            outgoing.append(stack_product(U if adjoint else V, x, adjoint=True))
            x = to_parents(outgoing[-1])

        # Downward: each node receives from its parent and from its sibling.
        y = np.zeros_like(x)
        for (U, V, B12, B21), x in zip(self._levels[::-1], outgoing[::-1], strict=True):
            incoming = to_children(y)
            incoming[0::2] += stack_product(B21 if adjoint else B12, x[1::2])
            incoming[1::2] += stack_product(B12 if adjoint else B21, x[0::2], adjoint=True)
            y = stack_product(V if adjoint else U, incoming)

        y += stack_product(self._D, leaves, adjoint=adjoint)
        Y = flatten(y)[: len(X)]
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

    def factor(self) -> CholeskyInverse:
        """Factor a Hermitian positive definite matrix, in time linear in n.

        Returns
        -------
        The inverse as an operator, with `solve`, `slogdet` and `sqrt`.

        Raises
        ------
        NotPositiveDefiniteError
            If this matrix is not, which a loose compression of a definite operator may well not
            be. It is never shifted: `olr.preconditioners.hss` does that.

        Examples
        --------
        >>> F = olr.hss(olr.diagonal(np.full(500, 2.0)), rng=0).factor()
        >>> bool(np.allclose(F.solve(np.ones(500)), 0.5))
        True
        >>> round(float(F.slogdet().logabsdet / np.log(2)), 6)
        500.0
        """
        return self._cholesky()

    def _cholesky(self) -> CholeskyInverse:
        """The factor of a Hermitian positive definite matrix, or NotPositiveDefiniteError."""
        if not self.hermitian:
            raise NotPositiveDefiniteError(
                "factor() needs a Hermitian positive definite matrix, and this one is not known "
                "to be Hermitian. If the operator is, declare hermitian=True before compressing it"
            )
        return cholesky(self._tree, self._D, self._levels, self._mu.real, self.dtype)

    def __repr__(self) -> str:
        error = "not checked" if self.error is None else f"<= {self.error:.2e}"
        lines = [
            super().__repr__(),
            f"error {error}, {self.products} products, {format_bytes(self.nbytes)}",
            f"{'level':>5} {'nodes':>8} {'rows':>9} {'rank':>5} {'stored':>9}",
        ]
        for i, rank in enumerate(self.ranks):
            stored = sum(map(_nbytes, self._levels[i : i + 1])) + (0 if i else self._D.nbytes)
            nodes, rows = self._tree.leaves >> i, self._tree.leaf_rows << i
            lines.append(f"{i:>5} {nodes:>8} {rows:>9} {rank:>5} {format_bytes(stored):>9}")
        return "\n".join(lines)


def _nbytes(arrays: Iterable[Array]) -> int:
    return sum({id(array): array.nbytes for array in arrays}.values())
