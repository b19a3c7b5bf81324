"""From samples to an HSS matrix, a level at a time.

This is the scheme of Levitt and Martinsson (arXiv:2205.02990), made adaptive. It finds the
telescoping form A = U Â Vᴴ + D, where U, V and D are block diagonal and Â has the same form one
level up. On the rows of a node, X = Y Ω⁺ estimates the diagonal block, and Y - XΩ samples the rest
of the block row alone, which gives U. The samples of the adjoint give W and V in the same way. Then

    D = (I - UUᴴ) X + U G,    where    G = UᴴD = Uᴴ Wᴴ (I - VVᴴ),

and (VᴴΩ, UᴴY - GΩ) is a sample of Â. So D itself is not needed until the end.

A node has m rows, s samples and rank k.
"""

import logging
from collections.abc import Sequence
from functools import lru_cache, partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from oplowrank.core.progress import show_status
from oplowrank.hierarchical.hss.form import Form, Level
from oplowrank.hierarchical.hss.matrix import HSS
from oplowrank.hierarchical.hss.ranks import RankRule, oversampling, round_up
from oplowrank.hierarchical.hss.sampling import Batch, Sample, Sampler, require_independent
from oplowrank.hierarchical.trees.batches import batched, blockwise
from oplowrank.hierarchical.trees.stacks import Stack
from oplowrank.numerics.dense import Array, ct

logger = logging.getLogger(__name__)

_PILOT = 2**16  # entries in the diagonal blocks of the nodes that are examined first
_MARGIN = 4  # basis vectors beyond the expected rank, to show where the rank ends


class Fit(NamedTuple):
    """What the samples of one side say about the nodes of a level."""

    X: Stack  # m x m, the diagonal blocks
    basis: Stack  # m x min(m, width), of the block rows, by falling weight
    weights: Array  # (nodes, width), close to the block rows' singular values


class Peeled(NamedTuple):
    """One level of the telescoping form. Each list has a stack for each side."""

    bases: list[Stack]  # U and V
    G: list[Stack]  # UᴴD and VᴴDᴴ
    X: Stack


def build(sampler: Sampler, rule: RankRule) -> HSS:
    """Compress, drawing more samples whenever a level runs short of them."""
    state = _Ascent(sampler, rule)
    for _ in range(sampler.tree.depth):
        state.climb()
    return _assemble(sampler, state.peeled, state.root())


class _Ascent:
    """The finished levels, and the samples of the next one, whose largest node has m rows."""

    def __init__(self, sampler: Sampler, rule: RankRule) -> None:
        self.sampler, self.rule = sampler, rule
        self.peeled: list[Peeled] = []
        self.batches = sampler.take()
        self.m = sampler.tree.leaf_rows

    def climb(self) -> None:
        fits, needed = self._fit_level()
        tree = self.sampler.tree
        k = round_up(needed, fits[0].X.rows, trifle=tree.n * tree.leaf_rows / 4)
        logger.debug("level %d: up to %d rows a node, rank %d", len(self.peeled), self.m, k.max())
        show_status("level %d, rank %d", len(self.peeled), k.max())
        self.peeled.append(_peel(fits, k))
        del fits  # which makes room for the next samples
        self.batches = [_lift(self.peeled[-1], self.batches)]
        self.m = int((k[0::2] + k[1::2]).max())

    def root(self) -> Array:
        """The mean of both sides' estimates, which is exactly Hermitian if they are one."""
        self._provide(0)
        X = [fit.X.matrix(0) for fit in self._fit(slice(None), 0)]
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
        fits = []
        for side in zip(*self.batches, strict=True):
            samples = [stack.select(nodes) for stack in chain(*side)]
            if self.sampler.structured:
                require_independent(*samples[0::2])
            X, basis, weights = batched(partial(_fit, width, refine, dither), *samples, heavy=True)
            fits.append(Fit(X, basis, weights.tall()))
        return fits

    def _fit_level(self) -> tuple[list[Fit], Array]:
        """The fits of all nodes, and their ranks. A few nodes show first what the level needs."""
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
            seen = rule.ranks(_spectra(fits), threshold)
            k = int(seen.max())
            if stride > 1 and (k <= trusted or not provided):
                expected = 2 * k - int(np.median(seen))  # where pilots differ, others differ more
                for width in np.minimum([expected + _MARGIN, 2 * k + 16, widest], widest).tolist():
                    fits = self._fit(slice(None), width)
                    k = int(rule.ranks(_spectra(fits), threshold).max())
                    if k <= width - 2 or k == rule.cap or width == widest:
                        break
            if k <= trusted:
                return fits, _either(rule.ranks(_spectra(fits), threshold), nodes)
            if not provided:
                return fits, _either(self._make_do(_spectra(fits), threshold, trusted), nodes)
            if k >= spare - 2:  # the true rank may be any amount higher
                k = min(m, 2 * k, rule.cap)

    def _make_do(self, spectra: Array, threshold: float, trusted: int) -> Array:
        """The ranks to take when there will be no more samples, leaving enough for later levels."""
        self.sampler.starved = True
        s = self.sampler.width
        k = max(0, min(trusted, (s - oversampling(s)) // 3))
        if k < spectra.shape[1]:  # the error is now of this size, so more effort would be wasted
            threshold = 1.5 * float(spectra[:, k].max())
            self.rule = self.rule.after_dropping(threshold, len(self.peeled))
        return np.minimum(k, self.rule.ranks(spectra, threshold))


def _spectra(fits: list[Fit]) -> Array:
    return np.concatenate([fit.weights for fit in fits])


def _either(ranks: Array, nodes: int) -> Array:
    """For each node, the larger of the ranks of its sides."""
    return np.asarray(ranks.reshape(-1, nodes).max(axis=0))


def _gather(samples: Sequence[Array]) -> tuple[Array, Array]:
    """All columns of Ω and of Y, from some of each in turn."""
    if len(samples) == 2:
        return samples[0], samples[1]
    return np.concatenate(samples[0::2], axis=2), np.concatenate(samples[1::2], axis=2)


def _fit(width: int, refine: bool, dither: float, *samples: Array) -> tuple[Array, Array, Array]:
    """X, the basis and its weights, for a batch of nodes."""
    Omega, Y = _gather(samples)
    nodes, m, s = Omega.shape

    # A wide Gaussian is well conditioned. The normal equations lose two or three digits, and one
    # refinement brings them back.
    inverse = np.linalg.inv(Omega @ ct(Omega))
    X = Y @ ct(Omega) @ inverse
    fitted = X @ Omega
    Y = np.subtract(Y, fitted, out=fitted)
    if refine:
        correction = Y @ ct(Omega) @ inverse
        X += correction
        Y -= correction @ Omega

    # The columns of Y are random, so QR needs no pivoting to reveal the rank. One step of subspace
    # iteration then comes close to the SVD, at a fraction of its cost.
    # A node of lower rank than it is given would get its spare basis vectors from rounding errors,
    # and the ranks above would change with the operator's units. The dither decides instead.
    pattern = _pattern(m, min(m, width))
    Q = np.linalg.qr(Y[:, :, : min(m, width)] + dither * pattern).Q
    Q = np.linalg.qr(Y @ (ct(Y) @ Q) + s * dither**2 * Q).Q
    rows, squares = (ct(Q) @ Y).view(np.float64), np.zeros((nodes, 1, width))
    squares[:, 0, :m] = np.einsum("nij,nij->ni", rows, rows)
    variance = 2 if Y.dtype.kind == "c" else 1  # of an entry of Ω
    return X, Q, np.sqrt(squares / (variance * max(s - m, 1)))


@lru_cache(maxsize=8)
def _pattern(m: int, k: int) -> Array:
    return np.random.default_rng(0).standard_normal((m, k))


def _peel(fits: list[Fit], ranks: Array) -> Peeled:
    def side(Q: Array, P: Array, W: Array, k: int) -> tuple[Array, Array]:
        U, V = Q[:, :, :k], P[:, :, :k]
        G = ct(U) @ ct(W)
        return U, G - G @ V @ ct(V)

    pairs = zip(fits, reversed(fits), strict=True)
    sides = [batched(side, own.basis, other.basis, other.X, ranks) for own, other in pairs]
    return Peeled([U for U, _ in sides], [G for _, G in sides], fits[0].X)


def _lift(level: Peeled, batches: list[Batch]) -> Batch:
    """The samples of the next level up."""

    def lift(U: Array, V: Array, G: Array, *samples: Array) -> tuple[Array, Array]:
        Omega, Y = _gather(samples)
        lifted = ct(U) @ Y
        lifted -= G @ Omega
        return ct(V) @ Omega, lifted

    def side(U: Stack, V: Stack, G: Stack, *samples: Sample) -> Sample:
        test, image = batched(lift, U, V, G, *chain(*samples))
        return Sample(test.to_parents(), image.to_parents())

    return tuple(map(side, level.bases, reversed(level.bases), level.G, *batches))


def _assemble(sampler: Sampler, peeled: list[Peeled], root: Array) -> HSS:
    """Push the diagonal blocks down to the leaves, which leaves a quarter to store above them."""
    dtype, hermitian, scale = sampler.A.dtype, sampler.A.hermitian, sampler.scale

    def quarters(D: Array, k: int) -> list[Array]:
        couplings = [D[:, :k, k:]] if hermitian else [D[:, :k, k:], ct(D[:, k:, :k])]
        return [D[:, :k, :k], D[:, k:, k:], *(scale * B for B in couplings)]

    def inherit(unit: float, U: Array, V: Array, G: Array, X: Array, above: Array) -> Array:
        """The true diagonal blocks of a level, times `unit`, given those of Â."""
        D: Array = U @ (G - ct(U) @ X + above @ ct(V))
        D += X
        D *= unit / 2 if hermitian else unit
        return D + ct(D) if hermitian else D

    levels: list[Level] = []
    D = Stack.of([root if peeled else scale * root])
    while peeled:
        bases, G, X = peeled.pop()
        U, V, unit = bases[0], bases[-1], 1.0 if peeled else scale
        left, right, *B = batched(quarters, D, U.cols[0::2])
        D = blockwise(partial(inherit, unit), U, V, G[0], X, Stack.interleave(left, right))
        levels.insert(0, Level(U, V, B[0], B[-1]))
    return HSS(sampler.tree, Form(D, levels), hermitian=hermitian, dtype=dtype)
