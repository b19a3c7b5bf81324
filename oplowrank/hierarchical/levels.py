"""From samples to an HSS matrix, a level at a time.

This is the scheme of Levitt and Martinsson (arXiv:2205.02990), made adaptive. It finds the
telescoping form A = U Â Vᴴ + D, where U, V and D are block diagonal and Â has the same form one
level up. On the rows of a node, X = Y Ω⁺ estimates the diagonal block, and Y - XΩ samples the rest
of the block row alone, which gives U. The samples of the adjoint give W and V in the same way. Then

    D = (I - UUᴴ) X + UUᴴ Wᴴ (I - VVᴴ),

and (VᴴΩ, Uᴴ(Y - DΩ)) is a sample of Â.

Stacks have shape (nodes, m, .): a node has m rows, s samples and rank k.
"""

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from oplowrank.core.dense import Array, ct, hermitian_part
from oplowrank.core.parallel import spread
from oplowrank.hierarchical.matrix import HSS
from oplowrank.hierarchical.ranks import RankRule, oversampling
from oplowrank.hierarchical.sampling import Batch, Sample, Sampler
from oplowrank.hierarchical.tree import Level, to_children, to_parents

logger = logging.getLogger(__name__)

_PILOT = 2**16  # entries in the diagonal blocks of the nodes that are examined first
_MARGIN = 4  # basis vectors beyond the expected rank, to show where the rank ends


class Fit(NamedTuple):
    """What the samples of one side say about the nodes of a level."""

    X: Array  # (nodes, m, m), the diagonal blocks
    basis: Array  # (nodes, m, width), of the block rows, by falling weight
    weights: Array  # (nodes, width), close to the block rows' singular values


class Peeled(NamedTuple):
    """One level of the telescoping form."""

    U: Array
    V: Array
    D: Array


def build(sampler: Sampler, rule: RankRule) -> HSS:
    """Compress, drawing more samples whenever a level runs short of them."""
    state = _Ascent(sampler, rule)
    for _ in range(sampler.tree.depth):
        state.climb()
    return _assemble(sampler, state.peeled, state.root())


class _Ascent:
    """The finished levels, and the samples of the level above them, whose nodes have m rows."""

    def __init__(self, sampler: Sampler, rule: RankRule) -> None:
        self.sampler, self.rule = sampler, rule
        self.peeled: list[Peeled] = []
        self.batches = list(sampler.batches)
        self.m = sampler.tree.leaf_rows

    def climb(self) -> None:
        fits, k = self._fit_level()
        logger.debug("level %d: %d rows a node, rank %d", len(self.peeled), self.m, k)
        self.peeled.append(_peel(fits, k))
        self.batches = [_lift(self.peeled[-1], self.batches)]
        self.m = 2 * k

    def root(self) -> Array:
        """The mean of both sides' estimates, which is exactly Hermitian if they are one."""
        self._provide(0)
        X = [fit.X for fit in self._fit(slice(None), 0)]
        return X[0] / 2 + ct(X[-1]) / 2

    def _provide(self, k: int) -> bool:
        """Try to have the samples that rank k needs. New ones rise through the finished levels."""
        needed = self.m + k + oversampling(self.m)
        new = self.sampler.grow(needed)
        for level in self.peeled if new else ():
            new = [_lift(level, new)]
        self.batches += new
        return self.sampler.width >= needed

    def _fit(self, nodes: slice, width: int) -> list[Fit]:
        refine, dither = self.rule.is_delicate(), self.rule.planned(len(self.peeled)) / 200
        return [
            _fit([Sample(Omega[nodes], Y[nodes]) for Omega, Y in side], width, refine, dither)
            for side in zip(*self.batches, strict=True)
        ]

    def _fit_level(self) -> tuple[list[Fit], int]:
        """The fits of all nodes, and their rank. A few nodes show first what the level needs."""
        m, rule, height = self.m, self.rule, len(self.peeled)
        nodes = self.sampler.tree.leaves >> height
        pilots = min(16, max(2, _PILOT // max(m * m, 1)))
        stride = nodes // pilots | 1  # odd, to meet both left and right children
        k = min(m // 2, rule.cap) if height else rule.first_guess(m)
        while True:
            provided = self._provide(k)
            spare = self.sampler.width - m
            widest, trusted = min(m, spare), spare - oversampling(m)
            fits = self._fit(slice(stride // 2, None, stride), widest)
            threshold = rule.threshold(_spectra(fits), height)
            k = rule.rank(_spectra(fits), threshold)
            if stride > 1 and (k <= trusted or not provided):
                for width in (min(widest, k + _MARGIN), min(widest, 2 * k + 16), widest):
                    fits = self._fit(slice(None), width)
                    k = rule.rank(_spectra(fits), threshold)
                    if k <= width - 2 or k == rule.cap or width == widest:
                        break
            if k <= trusted:
                return fits, k
            if not provided:
                return fits, self._make_do(_spectra(fits), trusted)
            if k >= spare - 2:  # the true rank may be any amount higher
                k = min(m, 2 * k, rule.cap)

    def _make_do(self, spectra: Array, trusted: int) -> int:
        """The rank to take when there will be no more samples, leaving enough for later levels."""
        self.sampler.starved = True
        s = self.sampler.width
        k = max(0, min(trusted, (s - oversampling(s)) // 3))
        if k < spectra.shape[1]:  # the error is now of this size, so more effort would be wasted
            dropped = 1.5 * float(spectra[:, k].max())
            self.rule = self.rule.after_dropping(dropped, len(self.peeled))
            k = min(k, self.rule.rank(spectra, dropped))
        return k


def _spectra(fits: list[Fit]) -> Array:
    return np.concatenate([fit.weights for fit in fits])


def _gather(samples: Sequence[Sample], i: slice) -> tuple[Array, Array]:
    """All columns of Ω and of Y for some nodes."""
    if len(samples) == 1:
        return samples[0].test[i], samples[0].image[i]
    test, image = ([X[i] for X in stacks] for stacks in zip(*samples, strict=True))
    return np.concatenate(test, axis=2), np.concatenate(image, axis=2)


def _fit(samples: Sequence[Sample], width: int, refine: bool, dither: float) -> Fit:
    nodes, m, _ = samples[0].test.shape
    s, dtype = sum(sample.test.shape[2] for sample in samples), samples[0].test.dtype
    X, basis = np.empty((nodes, m, m), dtype), np.empty((nodes, m, width), dtype)
    squares = np.empty((nodes, width))
    # A node of lower rank than its level would get its spare basis vectors from rounding errors,
    # and the ranks above would change with the operator's units. This pattern decides instead.
    pattern = dither * np.random.default_rng(0).standard_normal((m, s))

    def task(i: slice) -> None:
        Omega, Y = _gather(samples, i)

        # A wide Gaussian is well conditioned. The normal equations lose two or three digits, and
        # one refinement brings them back.
        inverse = np.linalg.inv(Omega @ ct(Omega))
        np.matmul(Y @ ct(Omega), inverse, out=X[i])
        Y = Y - X[i] @ Omega
        if refine:
            correction = Y @ ct(Omega) @ inverse
            X[i] += correction
            Y -= correction @ Omega
        Y += pattern

        # The columns of Y are random, so QR needs no pivoting to reveal the rank. One step of
        # subspace iteration then comes close to the SVD, at a fraction of its cost.
        Q = np.linalg.qr(Y[:, :, :width]).Q
        Q = basis[i] = np.linalg.qr(Y @ (ct(Y) @ Q)).Q
        rows = (ct(Q) @ Y).view(np.float64)
        squares[i] = np.einsum("nij,nij->ni", rows, rows)

    spread(task, nodes, m * s)
    variance = 2 if dtype.kind == "c" else 1  # of an entry of Ω
    return Fit(X, basis, np.sqrt(squares / (variance * max(s - m, 1))))


def _peel(fits: list[Fit], k: int) -> Peeled:
    hermitian = len(fits) == 1
    bases = [fit.basis[:, :, :k].copy() for fit in fits]
    D = fits[0].X  # overwritten

    def task(i: slice) -> None:
        U, V, X, W = bases[0][i], bases[-1][i], fits[0].X[i], fits[-1].X[i]
        UHWH = ct(W @ U)
        block = X + U @ (UHWH - UHWH @ V @ ct(V) - ct(U) @ X)
        D[i] = hermitian_part(block) if hermitian else block

    spread(task, len(D), D[0].size)
    return Peeled(bases[0], bases[-1], D)


def _lift(level: Peeled, batches: list[Batch]) -> Batch:
    """The samples of the next level up."""
    nodes, m, k = level.U.shape
    s = sum(batch[0].test.shape[2] for batch in batches)
    sides = list(zip(*batches, strict=True))
    lifted = [Sample(*np.empty((2, nodes, k, s), level.D.dtype)) for _ in sides]

    def task(i: slice) -> None:
        U, V, D = level.U[i], level.V[i], level.D[i]
        for samples, (test, image) in zip(sides, lifted, strict=True):
            Omega, Y = _gather(samples, i)
            np.matmul(ct(V), Omega, out=test[i])
            np.matmul(ct(U), Y - D @ Omega, out=image[i])
            if len(sides) == 2:
                U, V, D = V, U, ct(D)

    spread(task, nodes, m * s)
    return tuple(Sample(to_parents(test), to_parents(image)) for test, image in lifted)


def _assemble(sampler: Sampler, peeled: list[Peeled], root: Array) -> HSS:
    """Push the diagonal blocks down to the leaves, which leaves a quarter to store above them."""
    tree, dtype, hermitian = sampler.tree, sampler.A.dtype, sampler.A.hermitian
    levels, D = [], sampler.scale * root
    for U, V, own in reversed(peeled):
        k = U.shape[2]
        B12 = D[:, :k, k:].astype(dtype)
        B21 = B12 if hermitian else ct(D[:, k:, :k]).astype(dtype, order="C")
        inherited = to_children(np.concatenate([D[:, :k, :k], D[:, k:, k:]], axis=1))
        D = _inherit(Peeled(U, V, own), inherited, sampler.scale)
        stored = U.astype(dtype, copy=False)
        levels.append(Level(stored, stored if hermitian else V.astype(dtype, copy=False), B12, B21))
    levels.reverse()

    padding = tree.is_padding()
    for rows in (D, D.swapaxes(1, 2), *(levels[0][:2] if levels else ())):
        rows[padding] = 0
    return HSS(tree, D.astype(dtype, copy=False), levels, hermitian=hermitian, dtype=dtype)


def _inherit(level: Peeled, inherited: Array, scale: float) -> Array:
    """The true diagonal blocks of a level, given those of Â. They overwrite its D."""
    U, V, D = level

    def task(i: slice) -> None:
        block = scale * D[i] + U[i] @ inherited[i] @ ct(V[i])
        D[i] = hermitian_part(block) if V is U else block

    spread(task, len(D), D[0].size)
    return D
