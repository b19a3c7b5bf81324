"""Dense least squares whose rows and columns may differ in size without limit.

The rank is that of the equilibrated matrix. The sizes then come back as weights, of the residual
on one side and of the length of x on the other. Each side takes a pivoted QR factorization that
goes through the rows from the heaviest to the lightest.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np
import scipy.linalg as la

from oplowrank.core.adapters.matrix import Matrix
from oplowrank.numerics.dense import Array, DType, ct, double, eps
from oplowrank.solvers.columns import column_norms
from oplowrank.solvers.lstsq.problem import Fit, Problem, tolerable_growth, tolerable_loss
from oplowrank.solvers.lstsq.scaling import as_units, equilibrate, is_consistent, row_lengths

_CLASS = 16  # weights within this factor are taken together
_ROUNDS = 3  # of refinement: each can uncover entries of x that are 1 / eps times smaller
_PLAIN_GROWTH = 512  # a rare category among dummies causes this much, in any units
_ENTRY_ROUNDING, _FACTOR_ROUNDING = 4, 30  # over eps: singular values that each of them can cause
_NOISE_MARGIN = 4  # between what counts as zero and what must not
_COPIES = 7  # of A that are alive at once


def default_rcond(dtype: DType) -> float:
    """The rounding of the entries, and that of a factorization in double precision."""
    return _ENTRY_ROUNDING * eps(dtype) + _FACTOR_ROUNDING * eps(double(dtype))


def graded_bytes(shape: tuple[int, int], dtype: DType) -> int:
    return _COPIES * math.prod(shape) * double(dtype).itemsize


def graded_qr(Z: Array, weights: Array, noise: float) -> tuple[Array, Array, Array]:
    """Q, R and a unitary G with diag(weights) Z G = Q R, accurate in each row, however light.

    A heavy row that depends on heavier ones must do so exactly, or its rounding would outweigh
    the light rows. So G turns Z into a staircase, in which what is below `noise` is set to zero.
    """
    k = Z.shape[1]
    L, G = Z.copy(), np.eye(k, dtype=Z.dtype)
    classes = np.floor((np.log(weights.max()) - np.log(weights)) / math.log(_CLASS))
    pivots: list[int] = []
    for level in np.unique(classes):
        rows, done = np.flatnonzero(classes == level), len(pivots)
        if done == k:
            break
        rotation, triangle, order = la.qr(ct(L[rows, done:]), pivoting=True)
        L[:, done:], G[:, done:] = L[:, done:] @ rotation, G[:, done:] @ rotation
        pivots.extend(rows[order[: np.count_nonzero(np.abs(triangle.diagonal()) > noise)]])
        L[rows, len(pivots) :] = 0
    order = np.r_[pivots, np.setdiff1d(np.arange(len(L)), pivots)].astype(int)
    Q, R = la.qr(weights[order, None] * L[order, : len(pivots)], mode="economic")
    return Q[np.argsort(order)], R, G[:, : len(pivots)]


def _noise(sigma: Array, rows: int, dtype: DType) -> float:
    """What may be set to zero in U Σ or V Σ, without harm to the fit or a loss of rank."""
    return float(min(tolerable_loss(dtype) * sigma[0], sigma[-1] / math.sqrt(rows)) / _NOISE_MARGIN)


def spoils_fit(growth: float, dtype: DType) -> bool:
    """Whether an x whose terms are this many times larger than they need be is too inexact."""
    return not growth <= max(tolerable_growth(dtype), _PLAIN_GROWTH)


def right_inverse(V: Array, sigma: Array, D: Array, dtype: DType) -> tuple[Array, bool]:
    """A P with Σ Vᴴ D P = I, and whether it is the shortest.

    It is, unless the shortest needs terms so large that their rounding would spoil a fit.
    """
    P = V / sigma / D[:, None]
    if len(sigma) in (0, len(V)) or D.min() == D.max():
        return P, True
    Q, R, G = graded_qr(V * sigma, D, _noise(sigma, len(V), dtype))
    if len(R) == len(sigma):
        shortest = Q @ la.solve_triangular(R, ct(G), trans="C")
        growth = column_norms(D[:, None] * shortest * sigma).max()
        if not spoils_fit(growth, dtype):
            return shortest, True
    return P, False


def solve_graded(problem: Problem) -> Fit:
    """Factor all of A, whose rows are never mixed with much heavier ones."""
    dtype, rng, M = problem.A.dtype, problem.rng, problem.A.stored()
    M = problem.A.to_dense() if M is None else M
    problem = dataclasses.replace(problem, A=Matrix(M, hermitian=False))
    rows, D = equilibrate(problem)
    M = M if isinstance(M, np.ndarray) else M.toarray()
    U, sigma, Vh = la.svd(M / rows[:, None] / D, full_matrices=False, overwrite_a=True)
    k = int(np.count_nonzero(sigma > default_rcond(dtype) * sigma[0]))
    U, sigma, V = U[:, :k], sigma[:k], ct(Vh[:k])
    V[~M.any(axis=0)] = 0  # exactly, or the unknown of an empty column would move
    P, shortest = right_inverse(V, sigma, D, dtype)

    X = problem.X0.astype(double(problem.B.dtype))
    for _ in range(_ROUNDS):
        X += P @ (ct(U) @ (problem.residual(X) / rows[:, None]))
    if 0 < k < len(M) and (weighted := ~is_consistent(problem, X, D)).any():
        Q, R, G = graded_qr(U * sigma, rows, _noise(sigma, len(U), dtype))
        for _ in range(_ROUNDS):
            C = G @ la.solve_triangular(R, ct(Q) @ problem.residual(X)[:, weighted])
            X[:, weighted] += P @ (sigma[:, None] * C)

    lengths = as_units(row_lengths(problem.A, np.ones(len(M)), rng, adjoint=True))
    words = "A factorization of all of A, as its rows or columns differ widely in size"
    return problem.direct_fit(X, lengths, words, k)._replace(shortest=shortest)
