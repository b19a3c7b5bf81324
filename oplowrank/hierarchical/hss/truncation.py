"""New bases for an HSS matrix: orthonormal ones, and ones of lower rank.

With orthonormal bases, the block row of a node is its basis, times a small weight W, times
orthonormal rows. The weights are found from the root down, and the SVDs that they give truncate
from the leaves up, as in Börm's recompression of H²-matrices. What two nodes drop has orthogonal
ranges, so the squares of the first dropped singular values add up to a bound.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from oplowrank.hierarchical.building.thresholds import last_above
from oplowrank.hierarchical.hss.form import Level, between, nest
from oplowrank.hierarchical.hss.ranks import round_up
from oplowrank.hierarchical.trees.batches import batched, blockwise
from oplowrank.hierarchical.trees.stacks import Stack
from oplowrank.numerics.dense import Array, ct
from oplowrank.numerics.small import Factorizations

# Given a height and the bases U of each side, it returns for each the new Q and R, with U ≈ Q R.
Choice = Callable[[int, list[Stack]], list[list[Stack]]]


def _sides(levels: Sequence[Level]) -> int:
    return 1 if all(level.V is level.U and level.B21 is level.B12 for level in levels) else 2


def _rebase(levels: Sequence[Level], choose: Choice) -> list[Level]:
    sides, rebased = _sides(levels), []
    R: Sequence[Stack] = ()
    for height, level in enumerate(levels):
        bases = list(level[:sides])
        Q, R = zip(*choose(height, list(map(nest, R, bases)) if R else bases), strict=True)
        B = list(map(between, R, level[2 : 2 + sides], R[::-1]))
        rebased.append(Level(Q[0], Q[-1], B[0], B[-1]))
    return rebased


def orthonormalize(levels: Sequence[Level]) -> list[Level]:
    """The same matrix with orthonormal bases, and with one rank for the U and V of each node."""

    def qr(U: Array, k: int) -> tuple[Array, Array]:
        Q, R = np.linalg.qr(np.pad(U, [(0, 0), (0, 0), (0, k - U.shape[2])]))
        return Q, R[:, :, : U.shape[2]]

    def choose(_: int, bases: list[Stack]) -> list[list[Stack]]:
        return [batched(qr, U, np.maximum(bases[0].cols, bases[-1].cols)) for U in bases]

    return _rebase(levels, choose)


def trim(levels: Sequence[Level], ranks: Sequence[Array], la: Factorizations) -> list[Level]:
    """Orthonormal bases of these ranks, from ones whose columns come in order of weight."""

    def first_columns(height: int, U: Array, k: int) -> tuple[Array, Array]:
        Q = U[:, :, :k]
        if height:  # its children have lost some of their columns, and it as many rows
            Q, _ = la.qr(Q, k)
        return Q, ct(Q) @ U

    def choose(height: int, bases: list[Stack]) -> list[list[Stack]]:
        k = np.minimum(ranks[height], bases[0].rows)
        return [batched(partial(first_columns, height), U, k) for U in bases]

    if all(np.array_equal(k, level.U.cols) for k, level in zip(ranks, levels, strict=True)):
        return list(levels)
    return _rebase(levels, choose)


def _weights(levels: Sequence[Level]) -> list[Stack]:
    """For each node, a W with the singular values and the left vectors of its block row."""

    def condense(*blocks: Array) -> Array:
        return ct(np.asarray(np.linalg.qr(ct(np.concatenate(blocks, axis=2)), mode="r")))

    weights: list[Stack] = []
    inherited: list[Stack] = []
    for height in reversed(range(len(levels))):
        U, _, B12, B21 = levels[height]
        W = blockwise(condense, Stack.interleave(B12, blockwise(ct, B21)), *inherited)
        weights.insert(0, W)
        if height:
            inherited = [blockwise(np.matmul, U, W).to_children(levels[height - 1].U.cols)]
    return weights


def truncate(
    levels: Sequence[Level], tolerance: float | None, cap: int, floor: float = 0.0
) -> tuple[list[Level], float]:
    """Lower ranks for orthonormal bases, and a bound on the 2-norm of the change.

    It is within `tolerance`, unless ranks exceed `cap` or singular values are below `floor`.
    Without a tolerance, every rank is `cap`.
    """
    sides = [levels, [level.adjoint() for level in levels]][: _sides(levels)]
    weights = [_weights(side) for side in sides]
    dropped: list[list[float]] = [[] for _ in sides]

    def choose(height: int, bases: list[Stack]) -> list[list[Stack]]:
        rows = bases[0].rows

        def svd(U: Array, W: Array) -> tuple[Array, Array]:
            Q, values, _ = np.linalg.svd(U @ W)
            spectra = np.zeros((len(U), 1, rows.max() + 1))
            spectra[:, 0, : values.shape[1]] = values
            return Q, spectra

        def project(U: Array, Q: Array, k: int) -> tuple[Array, Array]:
            return Q[:, :, :k], ct(Q[:, :, :k]) @ U

        found = [
            batched(svd, U, W[height], heavy=True) for U, W in zip(bases, weights, strict=True)
        ]
        spectra = np.array([values.tall() for _, values in found])
        threshold = -math.inf
        if tolerance is not None:
            threshold = max(floor, tolerance / (2 * math.sqrt(len(levels) * len(rows))))
        ranks = round_up(np.minimum(last_above(spectra.max(axis=0), threshold), cap), rows)
        for side, values in zip(dropped, spectra, strict=True):
            side += values[np.arange(len(rows)), ranks].tolist()
        return [batched(project, U, Q, ranks) for U, (Q, _) in zip(bases, found, strict=True)]

    truncated = _rebase(levels, choose)
    return truncated, math.hypot(*dropped[0]) + math.hypot(*dropped[-1])
