"""Step 1 of `nullification`, for the side of A: fit the near blocks, and sample the far ones.

A wide Gaussian Ω_N is well conditioned, so X = Y Ω_N⁺ comes from the normal equations. They lose
two or three digits, which one refinement brings back.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from oplowrank.hierarchical.trees.admissibility import Neighbourhood
from oplowrank.hierarchical.trees.stacks import Stack, groups, places_of, starts_of
from oplowrank.numerics.cholesky import right_solver
from oplowrank.numerics.dense import Array, ct, left_singular
from oplowrank.numerics.grouped import Grouped, Views
from oplowrank.numerics.parallel import CHUNK, each
from oplowrank.numerics.small import Factorizations

_SUBTREE, _TASKS = 64, 4  # the most nodes in one task, and the fewest tasks
_GRAM_ENTRIES = 8 * CHUNK  # of the nodes that are fitted together, to stay in the largest cache


class FitOptions(NamedTuple):
    least: float  # singular value that matters
    refine: bool  # whether X gets a step of iterative refinement
    la: Factorizations


class Near:
    """The near pairs (i, j) of a level in rising order, and where the rows of j lie within N(i)."""

    def __init__(self, neighbourhood: Neighbourhood, rows: Array) -> None:
        self._keys = np.sort(neighbourhood.near.i * len(rows) + neighbourhood.near.j)
        self.i, self.j = np.divmod(self._keys, len(rows))
        self.M = neighbourhood.near_rows(rows)
        self.widths = rows[self.j]
        self.offsets = starts_of(self.widths) - starts_of(self.M)[self.i]

    def find(self, i: Array, j: Array) -> Array:
        return np.asarray(self._keys.searchsorted(i * len(self.M) + j))

    def of(self, nodes: Array) -> Array:
        """The pairs of some consecutive nodes."""
        return np.arange(*self.i.searchsorted([nodes[0], nodes[-1] + 1]))

    def twice(self, pairs: Array) -> tuple[Array, Array]:
        """All p <= q among these pairs that have one i: the upper blocks of its Gram matrix."""
        counts = self.i.searchsorted(self.i[pairs], "right") - pairs
        p = pairs.repeat(counts)
        return p, p + np.arange(len(p)) - starts_of(counts).repeat(counts)

    def columns(self, X: Views, pairs: Array) -> Views:
        """For each pair, the columns of its X that belong to j."""
        return X.right(self.offsets[pairs]).left(self.widths[pairs])


class Fit(NamedTuple):
    rotated: Views  # Pᵢᴴ Xᵢⱼ for each near pair
    P: Views
    spectra: Array  # for each node, the far blocks' singular values, to the scale of an entry of Ω


def fit_level(
    tests: Sequence[Views], images: Sequence[Views], near: Near, options: FitOptions, blas: Grouped
) -> Fit:
    """For all nodes, from Ω and Y in parts that belong side by side."""
    rows, dtype = images[0].rows, images[0].data.dtype
    rotated, P = Views.empty(rows, near.M, dtype), Stack.empty(rows, rows, dtype)
    spectra = np.zeros((len(rows), rows.max()))

    def fit_subtree(subtree: Array) -> None:
        Omega = (_TestsByKernels if blas.compiled else _Tests)(tests, near, subtree, blas)
        runs = np.cumsum(near.M[subtree] ** 2) // _GRAM_ENTRIES
        for nodes in np.split(subtree, 1 + np.flatnonzero(np.diff(runs))):
            Y = blas.hstack([part[nodes] for part in images])
            X = Views.empty(Y.rows, near.M[nodes], dtype)
            Omega.nullify(nodes, Y, X, options.refine)
            far = Stack(Y.data, Y.rows, Y.cols)
            for alike in groups([far]):
                i, m = nodes[alike], Y.rows[alike[0]]
                scaled = far[alike] / np.sqrt(Y.cols[0] - near.M[i])[:, None, None]
                P[i], spectra[i, :m] = left_singular(scaled, options.least, options.la.eigh)
            blas.multiply(P.views()[nodes].H, X, rotated[nodes])

    size = max(1, min(_SUBTREE, len(rows) // _TASKS))
    each(fit_subtree, list(np.arange(len(rows)).reshape(-1, size)))
    return Fit(near.columns(rotated[near.i], np.arange(len(near.i))), P.views(), spectra)


class _Tests:
    """Ω around a subtree, whose nodes have most blocks of their Gram matrices in common."""

    def __init__(self, parts: Sequence[Views], near: Near, subtree: Array, blas: Grouped) -> None:
        self._near, self._blas = near, blas
        self._around = np.unique(near.j[pairs := near.of(subtree)])
        around = [part[self._around] for part in parts]
        self._Omega = around[0] if len(around) == 1 else blas.hstack(around)
        self._adjoint = blas.hstack([self._Omega.H])  # a copy, for BLAS's quickest small kernels
        self._keys = np.unique(self._key(*near.twice(pairs)))
        j, k = np.divmod(self._keys, len(self._around))
        self._shared = blas.product(self._Omega[j], self._adjoint[k])

    def nullify(self, nodes: Array, Ys: Views, Xs: Views, refine: bool) -> None:
        """For each of some consecutive nodes, set X = Y Ω_N⁺ and take X Ω_N from Y."""
        pairs, (Omegas, shared) = self._near.of(nodes), self._matrices
        blocks = map(shared.__getitem__, self._find(*self._near.twice(pairs)).tolist())
        lists = np.split(self._place(pairs), 1 + np.flatnonzero(np.diff(self._near.i[pairs])))
        for N, Y, X in zip(lists, Ys.matrices(), Xs.matrices(), strict=True):
            Omega = np.concatenate([Omegas[j] for j in N])
            gram = np.empty((len(Omega),) * 2, Y.dtype)
            for done, rows in enumerate(places_of(self._Omega.rows[N])):
                np.concatenate(list(islice(blocks, len(N) - done)), 1, gram[rows, rows.start :])
            times_inverse = right_solver(gram)
            X[...] = times_inverse(Y @ ct(Omega))
            Y -= X @ Omega
            if refine:
                X += (correction := times_inverse(Y @ ct(Omega)))
                Y -= correction @ Omega

    @cached_property
    def _matrices(self) -> tuple[list[Array], list[Array]]:
        return self._Omega.matrices(), self._shared.matrices()

    def _place(self, pairs: Array) -> Array:
        """Where in Ω the node j of each pair is."""
        return np.asarray(self._around.searchsorted(self._near.j[pairs]))

    def _key(self, p: Array, q: Array) -> Array:
        return self._place(p) * len(self._around) + self._place(q)

    def _find(self, p: Array, q: Array) -> Array:
        """Where among the shared blocks that between the nodes j of two pairs is."""
        return np.asarray(self._keys.searchsorted(self._key(p, q)))


class _TestsByKernels(_Tests):
    """The same steps, each for all nodes and block by block, so that the interpreter is idle."""

    def nullify(self, nodes: Array, Ys: Views, Xs: Views, refine: bool) -> None:
        near, blas, pairs = self._near, self._blas, self._near.of(nodes)
        i, j, (p, q) = near.i[pairs] - nodes[0], self._place(pairs), near.twice(pairs)
        grams = Views.empty(Xs.cols, Xs.cols, Ys.data.dtype)
        rows = grams[near.i[p] - nodes[0]].below(near.offsets[p]).above(near.widths[p])
        blas.assign(self._shared[self._find(p, q)], near.columns(rows, q))
        divide = blas.right_solver(grams)

        def step(X: Views) -> None:
            blas.multiply(Ys[i], self._adjoint[j], blocks := near.columns(X[i], pairs))
            divide(X)
            blas.multiply(blocks, self._Omega[j], Ys[i], add=-1)

        step(Xs)
        if refine:
            step(corrections := Views.empty(Xs.rows, Xs.cols, Ys.data.dtype))
            for X, correction in zip(Xs.matrices(), corrections.matrices(), strict=True):
                X += correction
