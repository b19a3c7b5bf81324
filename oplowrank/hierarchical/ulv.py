"""ULV factorization of any nonsingular HSS matrix (Chandrasekaran, Gu and Pals, 2006).

Complete a node's basis U to a unitary Q, so that the last m - k rows of Qᴴ H touch no other node.
Their LQ factorization gives a unitary P with

    Qᴴ D P = [ S  C ],    Qᴴ U = [ R ],    Pᴴ V = [ V̂ ].
             [ 0  L ]            [ 0 ]            [ Z ]

The last m - k unknowns z follow from the triangle L. What they add to the node's own rows, C z, and
what they send to the others, s = Zᴴ z, move to the right-hand side. That leaves an HSS matrix with
blocks S, R and V̂, in which siblings merge. Only unitary transformations touch the matrix, so no
pivoting is needed.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from oplowrank.core.dense import Array, DType, ct, double
from oplowrank.hierarchical.factor import Factor, SlogdetResult, singular
from oplowrank.hierarchical.form import Form, exchange, merge, nest
from oplowrank.hierarchical.stacks import Stack, adjoint_times, batched, blockwise
from oplowrank.hierarchical.tree import Tree


class Step(NamedTuple):
    """The elimination of one level, whose nodes each keep k of their m rows."""

    Q: Stack  # m x m
    L: Stack  # (m - k) x (m - k)
    C: Stack  # k x (m - k)
    Z: Stack  # (m - k) x k
    P: Stack  # m x m


class Link(NamedTuple):
    """Where the s of a pair of siblings goes: into each other's rows, and on to their parent."""

    B12: Stack  # R₁ B12
    B21: Stack  # B21 R₂ᴴ
    V: Stack  # the parent's, as in the matrix


def ulv(tree: Tree, form: Form, dtype: DType, *, hermitian: bool) -> "ULVInverse":
    """Factor a matrix that is given in double precision. The result has `dtype`.

    The bases need not be orthonormal.
    """
    D, levels = form
    steps, links, bases = [], [], form.bases()
    U, V = bases[0]
    for height in range(len(bases)):
        *step, S, R, kept = batched(_eliminate, D, U, V, heavy=True)
        steps.append(Step(*(stack.astype(dtype) for stack in step)))
        L = steps[-1].L
        if not L.data[L.diagonal_places()].all():
            raise singular(dtype, hermitian)
        if height < len(levels):
            level, (U, V) = levels[height], bases[height + 1]
            B12, B21, *blocks = batched(_couple, *level[2:], *R.siblings(), *kept.siblings())
            links.append(Link(B12.astype(dtype), B21.astype(dtype), V.astype(dtype)))
            D, U, V = merge(S, *blocks), nest(R, U), nest(kept, V)
    return ULVInverse(tree, steps, links, hermitian=hermitian)


def _eliminate(D: Array, U: Array, V: Array) -> tuple[Array, ...]:
    """Q, L, C, Z and P, and then S, R and V̂, for a batch of nodes."""
    m, k = D.shape[1], min(U.shape[1:])
    Q, R = np.linalg.qr(U, mode="complete")
    D = ct(Q) @ D
    P, triangle = np.linalg.qr(ct(D[:, k:]), mode="complete")
    P = np.roll(P, k, axis=2)
    top, V = D[:, :k] @ P, ct(P) @ V
    return (
        Q,
        ct(triangle[:, : m - k]),
        top[:, :, k:],
        V[:, k:],
        P,
        top[:, :, :k],
        R[:, :k],
        V[:, :k],
    )


def _couple(
    B12: Array, B21: Array, R1: Array, R2: Array, V1: Array, V2: Array
) -> tuple[Array, ...]:
    """The couplings of a link, and the blocks between the siblings' kept rows and unknowns."""
    B12, B21 = R1 @ B12, B21 @ ct(R2)
    return B12, B21, B12 @ ct(V2), V1 @ B21


def _substitute(T: Array, B: Array, *, lower: bool) -> Array:
    """T⁻¹ B for a batch of triangles: a row of all of them at a time, unless they are few."""
    count, m, _ = T.shape
    X = np.empty(B.shape, np.promote_types(T.dtype, B.dtype))
    if count < m / 2:
        for j in range(count):
            X[j] = solve_triangular(T[j], B[j], lower=lower, check_finite=False)
        return X
    for i in range(m) if lower else reversed(range(m)):
        known = slice(i) if lower else slice(i + 1, m)
        X[:, i] = (B[:, i] - (T[:, i, None, known] @ X[:, known])[:, 0]) / T[:, i, i, None]
    return X


def _reduce(Q: Array, L: Array, C: Array, Z: Array, b: Array, s: Array) -> tuple[Array, ...]:
    """The right-hand side of the kept rows, what the node sends so far, and its unknowns z."""
    b, k = adjoint_times(Q, b), C.shape[1]
    z = _substitute(L, b[:, k:], lower=True)
    return b[:, :k] - C @ z, s + adjoint_times(Z, z), z


def _reduce_adjoint(Q: Array, L: Array, C: Array, Z: Array, b: Array, s: Array, z: Array) -> Array:
    z = z + Z @ s - adjoint_times(C, b)
    z = _substitute(L.swapaxes(1, 2), z.conj(), lower=False).conj()
    return np.asarray(Q @ np.concatenate([b, z], axis=1))


def _send(B12: Array, B21: Array, V: Array, b: Array, s: Array) -> tuple[Array, Array]:
    """The b and s of the parents, from those of their children."""
    return b - exchange(B12, B21, s), adjoint_times(V, s)


def _send_adjoint(B12: Array, B21: Array, V: Array, b: Array, s: Array) -> Array:
    return np.asarray(V @ s - exchange(B21, B12, b))


def _expand(P: Array, x: Array, z: Array) -> Array:
    return np.asarray(P @ np.concatenate([x, z], axis=1))


def _expand_adjoint(P: Array, x: Array, k: int) -> tuple[Array, Array]:
    x = adjoint_times(P, x)
    return x[:, :k], x[:, k:]


class ULVInverse(Factor):
    """The inverse of an HSS matrix that is not positive definite."""

    def __init__(
        self, tree: Tree, steps: Sequence[Step], links: Sequence[Link], *, hermitian: bool
    ) -> None:
        super().__init__(steps[0].Q.data.dtype, (tree.n, tree.n), hermitian=hermitian)
        self._tree = tree
        self._steps, self._links = tuple(steps), tuple(links)  # the root has a step and no link

    @property
    def nbytes(self) -> int:
        return sum(stack.data.nbytes for part in self._steps + self._links for stack in part)

    def _matmat(self, X: Array) -> Array:
        b, ranks = self._tree.split(X), self._steps[0].Z.cols
        s, solved = Stack.cut(np.zeros((ranks.sum(), X.shape[1]), X.dtype), ranks), []
        for step, link in zip(self._steps, (*self._links, None), strict=True):
            b, s, z = batched(_reduce, *step[:4], b, s, light=True)
            solved.append(z)
            if link:
                b, s = batched(_send, *link, b.to_parents(), s.to_parents(), light=True)

        x = b  # which is empty, since the root keeps nothing
        for step, z in zip(self._steps[::-1], solved[::-1], strict=True):
            x = blockwise(_expand, step.P, x.to_children(step.C.rows), z, light=True)
        return self._tree.join(x)

    def _rmatmat(self, X: Array) -> Array:
        x, solved = self._tree.split(X), []
        for step in self._steps:
            x, z = batched(_expand_adjoint, step.P, x, step.C.rows, light=True)
            solved.append(z)
            x = x.to_parents()

        b = s = x  # which is empty
        for step, link in zip(self._steps[::-1], (None, *self._links[::-1]), strict=True):
            if link:
                s = blockwise(_send_adjoint, *link, b, s, light=True).to_children(step.Z.cols)
                b = b.to_children(step.C.rows)
            b = blockwise(_reduce_adjoint, *step[:4], b, s, solved.pop(), light=True)
        return self._tree.join(b)

    def slogdet(self) -> SlogdetResult:
        def phase(Q: Array, P: Array) -> Array:
            signs = np.linalg.slogdet(Q).sign * np.linalg.slogdet(P).sign.conj()
            return np.asarray(signs[:, None, None])

        wide = double(self.dtype)
        pivots = np.concatenate([L.data[L.diagonal_places()] for _, L, *_ in self._steps])
        pivots = pivots.astype(wide)
        phases = [blockwise(phase, step.Q, step.P).data for step in self._steps]
        sign = np.concatenate([np.sign(pivots), *phases]).prod()
        sign = np.sign(sign.real if self.hermitian else sign)
        return SlogdetResult(self.dtype.type(sign), np.log(np.abs(pivots)).sum())

    def diagonal(self) -> Array:
        """From the root down. When the right-hand side is zero outside a node, its unknowns solve
        T x = K b + J s, from which the other unknowns have been eliminated by rotations.

        To pass down T⁻¹K and T⁻¹J instead would square the condition number.
        """

        def whole(
            Q: Array, L: Array, C: Array, Z: Array, P: Array, T: Array, K: Array, J: Array
        ) -> tuple[Array, Array, Array]:
            """The system of a node, from that of the rows it kept."""
            k, below = T.shape[1], [(0, 0), (0, L.shape[1]), (0, 0)]
            top = np.block([T, K @ C - J @ ct(Z)]) @ ct(P)
            return (
                np.concatenate([top, L @ ct(P[:, :, k:])], axis=1),
                np.concatenate([K @ ct(Q[:, :, :k]), ct(Q[:, :, k:])], axis=1),
                np.pad(J, below),
            )

        def parts(B12: Array, B21: Array, V: Array, T: Array, K: Array, J: Array) -> list[Array]:
            """The systems of the rows that the two children kept."""
            k, sent = B12.shape[1], B21.shape[1]
            (T1, T2), (K1, K2) = np.split(T, [k], axis=2), np.split(K, [k], axis=2)
            J1, J2 = J @ ct(V[:, :sent]) - K2 @ ct(B21), J @ ct(V[:, sent:]) - K1 @ B12
            N1, N2 = (ct(np.linalg.qr(X, mode="complete").Q[:, :, X.shape[2] :]) for X in (T2, T1))
            return [N1 @ T1, N1 @ K1, N1 @ J1, N2 @ T2, N2 @ K2, N2 @ J2]

        system = batched(whole, *self._steps[-1], *[Stack.of([np.empty((0, 0), self.dtype)])] * 3)
        for step, link in zip(self._steps[-2::-1], self._links[::-1], strict=True):
            children = batched(parts, *link, *system)
            system = batched(whole, *step, *map(Stack.interleave, children[:3], children[3:]))
        G = blockwise(np.linalg.solve, *system[:2])
        d = self._tree.to_caller(G.data[G.diagonal_places()])
        return (d.real if self.hermitian else d).astype(self.dtype)
