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
from typing import NamedTuple

import numpy as np

from oplowrank.core.dense import Array, ct, hermitian_part, stack_product
from oplowrank.core.parallel import spread
from oplowrank.hierarchical.matrix import HSS
from oplowrank.hierarchical.ranks import RankRule, oversampling
from oplowrank.hierarchical.sampling import Batch, Sample, Sampler
from oplowrank.hierarchical.tree import Level, to_parents

logger = logging.getLogger(__name__)


class Fit(NamedTuple):
    """What the samples of one side say about the nodes of a level."""

    X: Array  # (nodes, m, m), the diagonal blocks
    basis: Array  # (nodes, m, min(m, s - m)), of the block rows, by falling weight
    weights: Array  # (nodes, min(m, s - m)), close to the block rows' singular values


class Peeled(NamedTuple):
    """One level of the telescoping form."""

    U: Array
    V: Array
    D: Array


def build(sampler: Sampler, rule: RankRule) -> HSS:
    """Compress, drawing more samples whenever a level runs short of them."""
    tree = sampler.tree
    peeled: list[Peeled] = []
    batches = list(sampler.batches)  # of the level at hand

    def fit_with(m: int, k: int) -> list[Fit]:
        for batch in sampler.grow(m + k + oversampling(m)):
            for level in peeled:
                batch = _lift(level, batch)
            batches.append(batch)
        return [_fit([batch[side] for batch in batches]) for side in range(sampler.sides)]

    m, k = tree.leaf_rows, rule.first_guess(tree.leaf_rows)
    for height in range(tree.depth):
        while True:
            asked = m + k + oversampling(m)
            fits = fit_with(m, k)
            k = max(rule.rank(fit.weights, height) for fit in fits)
            resolved = sampler.width - m - oversampling(m)  # the largest rank that can be trusted
            if k <= resolved or sampler.width < asked:
                break
            if k >= sampler.width - m - 2:  # the true rank may be any amount higher
                k = min(m, 3 * k // 2, rule.cap)
        k = max(0, min(k, resolved))
        logger.debug("level %d: %d rows a node, rank %d", height, m, k)
        peeled.append(_peel(fits, k))
        del fits
        for i, batch in enumerate(batches):
            batches[i] = _lift(peeled[-1], batch)
        m = 2 * k

    X = [fit.X for fit in fit_with(m, 0)]
    return _assemble(sampler, peeled, (X[0] + ct(X[-1])) / 2)


def _fit(samples: list[Sample]) -> Fit:
    nodes, m, _ = samples[0].test.shape
    s = sum(sample.test.shape[2] for sample in samples)
    width, dtype = min(m, s - m) if nodes > 1 else 0, samples[0].test.dtype
    fit = Fit(
        np.empty((nodes, m, m), dtype), np.empty((nodes, m, width), dtype), np.empty((nodes, width))
    )
    variance = 2 if dtype.kind == "c" else 1  # of an entry of Ω

    def task(i: slice) -> None:
        Omega = np.concatenate([sample.test[i] for sample in samples], axis=2)
        Y = np.concatenate([sample.image[i] for sample in samples], axis=2)

        # A wide Gaussian is well conditioned: the normal equations, refined once, are as good as QR.
        pseudoinverse = ct(Omega) @ np.linalg.inv(Omega @ ct(Omega))
        X = Y @ pseudoinverse
        X += (Y - X @ Omega) @ pseudoinverse
        Y -= X @ Omega

        # The columns of Y are random, so QR needs no pivoting to reveal the rank. One step of
        # subspace iteration then comes close to the SVD, at a third of its cost.
        Q = np.linalg.qr(Y[:, :, :width]).Q
        Q = np.linalg.qr(Y @ ct(ct(Q) @ Y)).Q
        rows = (ct(Q) @ Y).view(np.float64)
        fit.X[i], fit.basis[i] = X, Q
        fit.weights[i] = np.sqrt(np.einsum("nij,nij->ni", rows, rows) / (variance * (s - m)))

    spread(task, nodes, m * s)
    return fit


def _peel(fits: list[Fit], k: int) -> Peeled:
    hermitian = len(fits) == 1
    bases = [fit.basis[:, :, :k].copy() for fit in fits]
    D = np.empty_like(fits[0].X)

    def task(i: slice) -> None:
        U, V, X, W = bases[0][i], bases[-1][i], fits[0].X[i], fits[-1].X[i]
        UHWH = ct(W @ U)
        block = X + U @ (UHWH - UHWH @ V @ ct(V) - ct(U) @ X)
        D[i] = hermitian_part(block) if hermitian else block

    spread(task, len(D), D[0].size)
    return Peeled(bases[0], bases[-1], D)


def _lift(level: Peeled, batch: Batch) -> Batch:
    """The samples of the next level up."""
    nodes, m, k = level.U.shape
    s = batch[0].test.shape[2]
    lifted = [Sample(*np.empty((2, nodes, k, s), level.D.dtype)) for _ in batch]

    def task(i: slice) -> None:
        U, V, D = level.U[i], level.V[i], level.D[i]
        for (Omega, Y), (test, image) in zip(batch, lifted, strict=True):
            np.matmul(ct(V), Omega[i], out=test[i])
            np.matmul(ct(U), Y[i] - D @ Omega[i], out=image[i])
            U, V, D = V, U, ct(D)  # for the adjoint's side

    spread(task, nodes, m * s)
    return tuple(Sample(to_parents(test), to_parents(image)) for test, image in lifted)


def _assemble(sampler: Sampler, peeled: list[Peeled], root: Array) -> HSS:
    """Push the diagonal blocks down to the leaves, which leaves a quarter to store above them."""
    tree, dtype, hermitian = sampler.tree, sampler.A.dtype, sampler.A.hermitian
    inside = ~tree.is_padding()[:, :, None]

    def finish(block: Array) -> Array:
        return np.ascontiguousarray(sampler.scale * block, dtype)

    levels, D = [], root
    while peeled:
        U, V, own = peeled.pop()
        nodes, _, k = U.shape
        B12 = finish(D[:, :k, k:])
        B21 = B12 if hermitian else finish(ct(D[:, k:, :k]))
        inherited = np.stack([D[:, :k, :k], D[:, k:, k:]], axis=1).reshape(nodes, k, k)
        D = own
        D += stack_product(stack_product(U, inherited), ct(V))
        if not peeled:
            U *= inside
            V *= inside
        U = U.astype(dtype, copy=False)
        levels.append(Level(U, U if hermitian else V.astype(dtype, copy=False), B12, B21))
    D *= inside & ct(inside)
    D = finish(hermitian_part(D) if hermitian else D)
    return HSS(tree, D, levels[::-1], hermitian=hermitian, dtype=dtype)
