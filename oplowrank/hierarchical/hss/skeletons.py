"""From entries to nested bases, by recursive skeletonization (Martinsson and Rokhlin, 2005).

A node's block row is interpolated from a few of its own rows, its skeleton: A[rows, :] is close to
X A[skeleton, :]. The candidates of a parent are the skeletons of its children, and the coupling of
two siblings is the block of A between their skeletons. X is found from a sample of the columns.

A row or column that stands for many others is weighted by the norm of its basis vector, so that
what is dropped is measured as in the whole matrix, in the Frobenius norm.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from oplowrank.core.operator.base import LinearOperator
from oplowrank.hierarchical.hss.form import Form, Level
from oplowrank.hierarchical.trees.neighbours import Surroundings, View
from oplowrank.hierarchical.trees.stacks import Stack
from oplowrank.numerics.dense import Array, double, eps, hermitian_part
from oplowrank.numerics.memory import require_memory
from oplowrank.numerics.parallel import CHUNK, spread

_GATHERED = 2**22  # entries that are evaluated before threads work on them
_COPIES = 12  # peak memory of a build, over the m x m entries of each node of a level

# Noise shows as a low, flat tail of the pivots. The tail starts after this share of them, has at
# least so many, and falls by less than this factor.
_TAIL_START, _TAIL_LENGTH, _TAIL_FALL = 0.75, 4, 1.3
_NOISE_MARGIN = 2  # a pivot has to exceed the noise by this factor to count as rank


class Skeleton(NamedTuple):
    indices: Array
    weights: Array

    @classmethod
    def union(cls, parts: Iterable["Skeleton"]) -> "Skeleton":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class Interpolation(NamedTuple):
    X: Array  # candidates x rank
    skeleton: Skeleton
    dropped: float


def interpolate(
    block: Array, rows: Skeleton, weights: Array, threshold: float, cap: int
) -> Interpolation:
    """Interpolate the `rows` of a block, whose columns have `weights`, by pivoted QR."""
    m, rounding = len(block), eps(block.dtype)
    R = (block * rows.weights[:, None] * weights).T
    if np.abs(R).max(initial=0) < np.finfo(float).tiny:
        return Interpolation(block[:, :0], Skeleton(rows.indices[:0], rows.weights[:0]), 0.0)
    _, R, order = la.qr(R, mode="raw", pivoting=True, overwrite_a=True, check_finite=False)
    largest = float(abs(R[0, 0]))
    R /= largest
    pivots = np.abs(R.diagonal())
    residuals = np.sqrt(np.append(np.cumsum(np.sum(np.abs(R[::-1]) ** 2, axis=1))[::-1], 0))

    # A higher rank would not remove rounding, nor the noise of a kernel that loses digits.
    tail = pivots[int(_TAIL_START * m) :]
    flat = len(tail) >= _TAIL_LENGTH and tail[0] < min(_TAIL_FALL * tail[-1], math.sqrt(rounding))
    noise = _NOISE_MARGIN * max(rounding, tail[0] if flat else 0)
    k = min(int(np.sum(residuals * largest > threshold)), int(np.sum(pivots > noise)), cap)

    X = np.empty((m, k), R.dtype)
    X[order[:k]] = np.eye(k)
    X[order[k:]] = la.solve_triangular(R[:k, :k], R[:k, k:], check_finite=False).T
    X *= rows.weights[order[:k]]
    skeleton = Skeleton(rows.indices[order[:k]], np.linalg.norm(X, axis=0))
    return Interpolation(X / rows.weights[:, None], skeleton, largest * residuals[k])


def skeletonize(
    A: LinearOperator, around: Surroundings, tolerance: float, cap: int
) -> tuple[Form, float]:
    """The blocks of A, and an estimate of what they leave out, which is meant to be `tolerance`.

    The bases are not orthonormal, and a node's U and V may differ in rank.
    """
    tree, dtype = around.tree, double(A.dtype)
    indices = tree.indices()
    leaves = [Skeleton(i, np.ones(len(i))) for i in np.split(indices, tree.rows().cumsum()[:-1])]
    blocks = (A.entries(leaf.indices, leaf.indices).astype(dtype) for leaf in leaves)
    D = Stack.of([hermitian_part(block) if A.hermitian else block for block in blocks])

    sides = [A] if A.hermitian else [A, A.H]
    candidates, levels, dropped = [leaves] * len(sides), [], []
    for height in range(tree.depth):
        entries = sum(len(node.indices) ** 2 for side in candidates for node in side)
        require_memory(_COPIES * entries * dtype.itemsize, f"level {height} of the compression")
        threshold = tolerance / math.sqrt(2 * tree.depth * len(candidates[0]))
        found = [
            _level(_samples(side, rows, cols, around.views(height), indices), threshold, cap)
            for side, rows, cols in zip(sides, candidates, candidates[::-1], strict=True)
        ]
        dropped += [node.dropped for node in found[0] + found[-1]]
        bases = [Stack.of([node.X for node in side]).astype(dtype) for side in found]
        skeletons = [[node.skeleton for node in side] for side in found]
        B = [
            _couplings(side, rows[0::2], cols[1::2]).astype(dtype)
            for side, rows, cols in zip(sides, skeletons, skeletons[::-1], strict=True)
        ]
        levels.append(Level(bases[0], bases[-1], B[0], B[-1]))
        candidates = [
            [Skeleton.union(side[j : j + 2]) for j in range(0, len(side), 2)] for side in skeletons
        ]
    return Form(D, levels), math.hypot(*dropped)


Sampled = tuple[Array, Skeleton, Array]  # the first arguments of `interpolate`


def _samples(
    A: LinearOperator,
    rows: list[Skeleton],
    cols: list[Skeleton],
    views: Iterable[View],
    indices: Array,
) -> Iterator[Sampled]:
    for own, view in zip(rows, views, strict=True):
        far = Skeleton(indices[view.far], view.weights)
        outside = Skeleton.union([far, *(cols[node] for node in view.neighbours)])
        yield A.entries(own.indices, outside.indices), own, outside.weights


def _level(samples: Iterator[Sampled], threshold: float, cap: int) -> list[Interpolation]:
    """Interpolate over threads, in turns with reading entries on the caller's thread alone."""
    found: list[Interpolation] = []
    waiting: list[Sampled] = []

    def finish() -> None:
        def task(i: slice) -> list[Interpolation]:
            return [interpolate(*sample, threshold, cap) for sample in waiting[i]]

        size = max((block.size for block, _, _ in waiting), default=CHUNK)
        found.extend(node for chunk in spread(task, len(waiting), size) for node in chunk)
        waiting.clear()

    gathered = 0
    for sample in samples:
        waiting.append(sample)
        gathered += sample[0].size
        if gathered > _GATHERED:
            finish()
            gathered = 0
    finish()
    return found


def _couplings(A: LinearOperator, rows: list[Skeleton], cols: list[Skeleton]) -> Stack:
    return Stack.of([A.entries(i.indices, j.indices) for i, j in zip(rows, cols, strict=True)])
